//! One version of a site as plain files: a directory, a `.tar.gz` or a `.zip`.
//!
//! The files are decoded from the blobs and not copied from the served tree, so any kept version can be exported.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use flate2::Compression;
use flate2::write::GzEncoder;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::destination::{Destination, IfExists, OutputKind};
use super::{BUFFER_SIZE, BackupError, Progress};
use crate::clock::{self, Timestamp};
use crate::data::DataDir;
use crate::disk::{At, PUBLIC_DIRECTORY, PUBLIC_FILE};
use crate::wisp::SitePath;
use crate::wisp::inventory::{DecodedFile, Inventory};

/// Whoever gives a name with one of these endings expects a file, and should not get a directory of that name.
const UNSUPPORTED_EXTENSIONS: [&str; 8] = [".tar", ".gz", ".xz", ".zst", ".bz2", ".7z", ".car", ".warc"];
/// From this size on, a file gets a zip's 64-bit form. Deflating can add a little, so it is well below 4 GiB.
const ZIP64_SIZE: u64 = 1 << 31;

/// What an export is written as. Each format has a [`Sink`].
#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Directory,
    TarGz,
    Zip,
}

impl Format {
    /// Chooses the format from the destination's file extension.
    fn of(path: &Path) -> Result<Self, BackupError> {
        let name = path.to_string_lossy().to_lowercase();
        if name.ends_with(".tar.gz") || name.ends_with(".tgz") {
            return Ok(Self::TarGz);
        }
        if name.ends_with(".zip") {
            return Ok(Self::Zip);
        }
        if UNSUPPORTED_EXTENSIONS.iter().any(|extension| name.ends_with(extension)) {
            let why =
                "an export is a directory, a .tar.gz, a .zip or a .wacz; end the name with / if you mean a directory";
            return Err(BackupError::BadDestination {
                path: path.to_owned(),
                why,
            });
        }
        Ok(Self::Directory)
    }

    fn output_kind(self) -> OutputKind {
        match self {
            Self::Directory => OutputKind::Directory,
            Self::TarGz | Self::Zip => OutputKind::File,
        }
    }

    /// Creates the draft. `to` is for error messages.
    fn open_sink(self, destination: &Destination, to: &Path) -> Result<Box<dyn Sink>, BackupError> {
        match self {
            Self::Directory => {
                let root = destination.draft();
                fs::create_dir(&root).at("create", to)?;
                Ok(Box::new(DirectorySink {
                    root,
                    written: Vec::new(),
                }))
            }
            Self::TarGz => {
                let output = BufWriter::with_capacity(BUFFER_SIZE, destination.create_file()?);
                let gzip = GzEncoder::new(output, Compression::default());
                Ok(Box::new(tar::Builder::new(gzip)))
            }
            Self::Zip => {
                let output = BufWriter::with_capacity(BUFFER_SIZE, destination.create_file()?);
                Ok(Box::new(ZipWriter::new(output)))
            }
        }
    }
}

/// Writes the files of `inventory` to `to`. This blocks its thread. The caller must hold the blob
/// store's lock, so that no blob is garbage-collected meanwhile.
pub fn export(
    data: &DataDir,
    inventory: &Inventory,
    to: &Path,
    force: bool,
    progress: &Progress,
) -> Result<(), BackupError> {
    let format = Format::of(to)?;
    let destination = Destination::prepare(to, format.output_kind(), IfExists::from_force(force), data.tree.root())?;
    let mut sink = format.open_sink(&destination, to)?;

    progress.expect(inventory.size());
    for path in &inventory.directories {
        sink.add_directory(path).map_err(BackupError::exporting(path))?;
    }
    for (path, file) in &inventory.files {
        progress.check_stop()?;
        let mut content = progress.watch(data.blobs.read_file(file)?);
        sink.add_file(path, file, &mut content)
            .map_err(BackupError::exporting(path))?;
    }

    let written = sink.finish().at("write", to)?;
    destination.finish(&written)
}

/// Receives the directories and then the files of a version, and writes them in one format.
trait Sink {
    fn add_directory(&mut self, path: &SitePath) -> io::Result<()>;
    fn add_file(&mut self, path: &SitePath, file: &DecodedFile, content: &mut dyn Read) -> io::Result<()>;
    /// Returns the paths inside the draft that must be flushed. A draft that is a single file has none.
    fn finish(self: Box<Self>) -> io::Result<Vec<PathBuf>>;
}

/// Returns the file's mtime, capped at the current time. After redeploys in quick succession an mtime
/// can be in the future, and tar would warn about that.
fn modified(file: &DecodedFile) -> Timestamp {
    file.modified.saturating_mul(1000).clamp(0, clock::now())
}

/// The [`Sink`] that writes a plain directory tree.
struct DirectorySink {
    root: PathBuf,
    written: Vec<PathBuf>,
}

impl Sink for DirectorySink {
    fn add_directory(&mut self, path: &SitePath) -> io::Result<()> {
        let target = self.root.join(path);
        fs::create_dir(&target)?;
        self.written.push(target);
        Ok(())
    }

    fn add_file(&mut self, path: &SitePath, file: &DecodedFile, content: &mut dyn Read) -> io::Result<()> {
        let target = self.root.join(path);
        let mut output = BufWriter::with_capacity(BUFFER_SIZE, File::create_new(&target)?);
        io::copy(content, &mut output)?;

        let created = output.into_inner()?;
        let since_epoch = Duration::from_millis(modified(file).unsigned_abs());
        created.set_modified(UNIX_EPOCH + since_epoch)?;
        self.written.push(target);
        Ok(())
    }

    fn finish(self: Box<Self>) -> io::Result<Vec<PathBuf>> {
        Ok(self.written)
    }
}

fn tar_header(kind: tar::EntryType, mode: u32, size: u64, modified: Timestamp) -> tar::Header {
    let mut header = tar::Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode(mode);
    header.set_uid(0);
    header.set_gid(0);
    header.set_size(size);
    header.set_mtime(modified.unsigned_abs() / 1000);
    header
}

impl Sink for tar::Builder<GzEncoder<BufWriter<File>>> {
    fn add_directory(&mut self, path: &SitePath) -> io::Result<()> {
        let mut header = tar_header(tar::EntryType::Directory, PUBLIC_DIRECTORY, 0, clock::now());
        self.append_data(&mut header, portable(path)?, io::empty())
    }

    fn add_file(&mut self, path: &SitePath, file: &DecodedFile, content: &mut dyn Read) -> io::Result<()> {
        let mut header = tar_header(tar::EntryType::Regular, PUBLIC_FILE, file.size, modified(file));
        self.append_data(&mut header, portable(path)?, content)
    }

    fn finish(self: Box<Self>) -> io::Result<Vec<PathBuf>> {
        let gzip = self.into_inner()?;
        let mut output = gzip.finish()?;
        output.flush()?;
        Ok(Vec::new())
    }
}

fn zip_options(mode: u32, modified: Timestamp) -> SimpleFileOptions {
    let time = zip_time(modified).unwrap_or_default();
    SimpleFileOptions::default()
        .unix_permissions(mode)
        .last_modified_time(time)
}

/// Returns `None` for a time that a zip cannot hold, such as one before 1980.
fn zip_time(time: Timestamp) -> Option<zip::DateTime> {
    let time = chrono::DateTime::from_timestamp_millis(time)?;
    time.naive_utc().try_into().ok()
}

impl Sink for ZipWriter<BufWriter<File>> {
    fn add_directory(&mut self, path: &SitePath) -> io::Result<()> {
        let name = format!("{}/", portable(path)?);
        let options = zip_options(PUBLIC_DIRECTORY, clock::now());
        // This is `ZipWriter`'s own method of the same name.
        Self::add_directory(self, name, options)?;
        Ok(())
    }

    fn add_file(&mut self, path: &SitePath, file: &DecodedFile, content: &mut dyn Read) -> io::Result<()> {
        let options = zip_options(PUBLIC_FILE, modified(file))
            .large_file(file.size >= ZIP64_SIZE)
            .compression_method(CompressionMethod::Deflated);
        self.start_file(portable(path)?, options)?;
        io::copy(content, self)?;
        Ok(())
    }

    fn finish(self: Box<Self>) -> io::Result<Vec<PathBuf>> {
        // This is `ZipWriter`'s own method of the same name.
        let mut output = Self::finish(*self)?;
        output.flush()?;
        Ok(Vec::new())
    }
}

/// Rejects a path that is harmless on Unix, but that Windows would unpack outside the target folder.
fn portable(path: &SitePath) -> io::Result<&str> {
    let text = path.as_str();
    let has_drive = matches!(text.as_bytes(), [letter, b':', b'/' | b'\\', ..] if letter.is_ascii_alphabetic());
    let is_absolute = has_drive || text.starts_with('\\');
    let leads_upward = text.split(['/', '\\']).any(|part| part == "..");
    if is_absolute || leads_upward {
        return Err(io::Error::other(
            "its name is not safe to unpack on Windows; export to a directory instead",
        ));
    }
    Ok(text)
}
