//! One version of a site as plain files: a directory, a `.tar.gz` or a `.zip`.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use flate2::Compression;
use flate2::write::GzEncoder;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::destination::Destination;
use super::{BUFFER_SIZE, BackupError, Progress};
use crate::clock::{self, Timestamp};
use crate::data::DataDir;
use crate::disk::{At, PUBLIC_DIRECTORY, PUBLIC_FILE};
use crate::wisp::SitePath;
use crate::wisp::inventory::{DecodedFile, Inventory};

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
        let ends_with = |ends: &[&str]| ends.iter().any(|end| name.ends_with(end));
        if ends_with(&[".tar.gz", ".tgz"]) {
            Ok(Self::TarGz)
        } else if ends_with(&[".zip"]) {
            Ok(Self::Zip)
        } else if ends_with(&[".tar", ".gz", ".xz", ".zst", ".bz2", ".7z", ".car", ".warc"]) {
            let why =
                "an export is a directory, a .tar.gz, a .zip or a .wacz; end the name with / if you mean a directory";
            Err(BackupError::BadDestination {
                path: path.to_owned(),
                why,
            })
        } else {
            Ok(Self::Directory)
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
    let destination = Destination::prepare(to, format == Format::Directory, force, data.tree.root())?;
    let output = || {
        destination
            .create_file()
            .map(|file| BufWriter::with_capacity(BUFFER_SIZE, file))
    };
    let mut sink: Box<dyn Sink> = match format {
        Format::TarGz => Box::new(tar::Builder::new(GzEncoder::new(output()?, Compression::default()))),
        Format::Zip => Box::new(ZipWriter::new(output()?)),
        Format::Directory => {
            fs::create_dir(destination.draft()).at("create", to)?;
            Box::new(Directory {
                root: destination.draft(),
                written: Vec::new(),
            })
        }
    };

    progress.expect(inventory.size());
    let blame = |path: &SitePath, cause: io::Error| BackupError::Export {
        path: path.clone(),
        cause,
    };
    for path in &inventory.directories {
        sink.add_directory(path).map_err(|cause| blame(path, cause))?;
    }
    for (path, file) in &inventory.files {
        progress.check_stop()?;
        let mut content = progress.watch(data.blobs.read_file(file)?);
        sink.add_file(path, file, &mut content)
            .map_err(|cause| blame(path, cause))?;
    }
    destination.finish(&sink.finish().at("write", to)?)
}

/// Receives the directories and then the files of a version, and writes them in one format.
trait Sink {
    fn add_directory(&mut self, path: &SitePath) -> io::Result<()>;
    fn add_file(&mut self, path: &SitePath, file: &DecodedFile, content: &mut dyn Read) -> io::Result<()>;
    /// Returns the paths to flush.
    fn finish(self: Box<Self>) -> io::Result<Vec<PathBuf>>;
}

/// Returns the file's mtime, capped at the current time. After redeploys in quick succession an mtime
/// can be in the future, and tar would warn about that.
fn modified(file: &DecodedFile) -> Timestamp {
    file.modified.saturating_mul(1000).clamp(0, clock::now())
}

/// The [`Sink`] that writes a plain directory tree.
struct Directory {
    root: PathBuf,
    written: Vec<PathBuf>,
}

impl Sink for Directory {
    fn add_directory(&mut self, path: &SitePath) -> io::Result<()> {
        self.written.push(self.root.join(path));
        fs::create_dir(self.root.join(path))
    }

    fn add_file(&mut self, path: &SitePath, file: &DecodedFile, content: &mut dyn Read) -> io::Result<()> {
        self.written.push(self.root.join(path));
        let mut output = BufWriter::with_capacity(BUFFER_SIZE, File::create_new(self.root.join(path))?);
        io::copy(content, &mut output)?;
        output
            .into_inner()?
            .set_modified(UNIX_EPOCH + Duration::from_millis(modified(file).unsigned_abs()))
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
        self.append_data(
            &mut tar_header(tar::EntryType::Directory, PUBLIC_DIRECTORY, 0, clock::now()),
            portable(path)?,
            io::empty(),
        )
    }

    fn add_file(&mut self, path: &SitePath, file: &DecodedFile, content: &mut dyn Read) -> io::Result<()> {
        self.append_data(
            &mut tar_header(tar::EntryType::Regular, PUBLIC_FILE, file.size, modified(file)),
            portable(path)?,
            content,
        )
    }

    fn finish(self: Box<Self>) -> io::Result<Vec<PathBuf>> {
        self.into_inner()?.finish()?.flush().map(|()| Vec::new())
    }
}

fn zip_options(mode: u32, modified: Timestamp) -> SimpleFileOptions {
    let time = chrono::DateTime::from_timestamp_millis(modified).and_then(|time| time.naive_utc().try_into().ok());
    SimpleFileOptions::default()
        .unix_permissions(mode)
        .last_modified_time(time.unwrap_or_default())
}

impl Sink for ZipWriter<BufWriter<File>> {
    fn add_directory(&mut self, path: &SitePath) -> io::Result<()> {
        Ok(Self::add_directory(
            self,
            format!("{}/", portable(path)?),
            zip_options(PUBLIC_DIRECTORY, clock::now()),
        )?)
    }

    fn add_file(&mut self, path: &SitePath, file: &DecodedFile, content: &mut dyn Read) -> io::Result<()> {
        // Deflating can add a little, so the 64-bit form starts well below 4 GiB.
        let options = zip_options(PUBLIC_FILE, modified(file)).large_file(file.size >= 1 << 31);
        self.start_file(portable(path)?, options.compression_method(CompressionMethod::Deflated))?;
        io::copy(content, self).map(drop)
    }

    fn finish(self: Box<Self>) -> io::Result<Vec<PathBuf>> {
        Self::finish(*self)?.flush().map(|()| Vec::new())
    }
}

/// Rejects a path that is harmless on Unix, but that Windows would unpack outside the target folder.
fn portable(path: &SitePath) -> io::Result<&str> {
    let text = path.as_str();
    let has_drive = matches!(text.as_bytes(), [letter, b':', b'/' | b'\\', ..] if letter.is_ascii_alphabetic());
    if has_drive || text.starts_with('\\') || text.split(['/', '\\']).any(|part| part == "..") {
        return Err(io::Error::other(
            "its name is not safe to unpack on Windows; export to a directory instead",
        ));
    }
    Ok(text)
}
