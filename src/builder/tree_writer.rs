//! Decodes a site's blobs into a staged tree, and hard-links the files that have not changed.
//!
//! A record cannot be trusted to say how large its file is, and a small blob can inflate to any size. So the limits on
//! size and free space are checked as the bytes are written. Everything here blocks.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use tokio_util::sync::CancellationToken;

use super::arrivals::{Arrivals, ChangedFile};
use super::blueprint::least_file_size;
use super::error::BuildError;
use super::gzip_writer::GzipWriter;
use super::twins::Twins;
use crate::clock;
use crate::data::DataDir;
use crate::data::blobs::BlobError;
use crate::data::quota::Claim;
use crate::data::store::Site;
use crate::data::tree::{Staged, StagedSite, has_content, is_intact};
use crate::disk::{self, At, DiskError, MinFreeSpace};
use crate::limit::Limits;
use crate::wisp::charset::Utf8Check;
use crate::wisp::expand::Layout;
use crate::wisp::inventory::{DecodedFile, Inventory, Measurement};
use crate::wisp::record::{Content, File};
use crate::wisp::{SitePath, decode, rules};

const BUFFER_SIZE: usize = 64 << 10;

/// What a [`TreeWriter`] has made.
pub struct WrittenTree {
    pub inventory: Inventory,
    /// `None` if the served directories are already correct.
    pub tree: Option<StagedSite>,
    /// The mtime of `tree`, or else of the served directory.
    pub mtime: i64,
    pub unflushed: Vec<PathBuf>,
}

/// What a [`TreeWriter`] works with, and never changes.
#[derive(Clone, Copy)]
pub struct TreeContext<'a> {
    pub data: &'a DataDir,
    pub site: &'a Site,
    /// The site's settings record.
    pub settings: Option<&'a [u8]>,
    pub twins: &'a Twins,
    pub limits: &'a Limits,
    pub cancel: &'a CancellationToken,
    pub claim: Option<&'a Claim>,
    /// Whether to stage a directory even if the served one has the right files.
    pub needs_new_directory: bool,
}

/// Writes the staged tree for one build.
pub struct TreeWriter<'a> {
    context: TreeContext<'a>,
    /// The site's directory in the served tree.
    served: PathBuf,
    /// The mtime, in seconds, to set on the new directory and on each file that has changed.
    mtime: i64,
    /// The total decoded size of the files so far.
    files_size: u64,
    gzip_size: u64,
    /// The total size of the blobs read so far. It is limited too, since a huge blob of whitespace
    /// decodes from base64 to nothing.
    blobs_size: u64,
    /// Bytes written since free space was last measured.
    unchecked_size: u64,
    blobs_to_flush: BTreeSet<PathBuf>,
}

/// A layout's files, sorted by whether the served directory has them.
struct SortedFiles {
    /// The files that can be linked, and all directories.
    unchanged: Inventory,
    changed: Vec<ChangedFile>,
}

/// The new directories, and what they hold so far.
struct GrowingTree<'a> {
    staged: Staged,
    gzip: GzipWriter<'a>,
    inventory: Inventory,
}

/// A file that is being written.
struct OutputFile<'a> {
    path: &'a SitePath,
    handle: fs::File,
    /// The staged directory, for error messages.
    directory: &'a Path,
}

/// How the reading of a blob ended, if nothing went wrong on our side.
enum Decoded {
    Whole(Measurement),
    /// The bytes are not in the encoding that the record names.
    Invalid(io::Error),
}

impl<'a> TreeWriter<'a> {
    pub fn new(context: TreeContext<'a>) -> Self {
        // The mtime must be later than that of every earlier version, since web servers make ETags from mtime and size.
        let now_in_seconds = clock::network::date() / 1000;
        let mtime = now_in_seconds.max(context.site.directory.marks.mtime + 1);
        Self {
            context,
            served: context.data.tree.site(&context.site.name),
            mtime,
            files_size: 0,
            gzip_size: 0,
            blobs_size: 0,
            unchecked_size: 0,
            blobs_to_flush: BTreeSet::new(),
        }
    }

    /// `previous` is what the served directory should hold. With `arrivals`, some blobs are still downloading.
    pub fn write(
        mut self,
        layout: Layout,
        previous: Option<&Inventory>,
        arrivals: Option<Arrivals>,
    ) -> Result<WrittenTree, BuildError> {
        let TreeContext { data, site, .. } = self.context;
        data.tree.check_name(&site.name)?;
        let SortedFiles { unchanged, changed } = self.sort_files(layout, previous)?;
        let gzip = GzipWriter::new(data, site, self.mtime);

        let has_work = self.context.needs_new_directory || arrivals.is_some() || !changed.is_empty();
        if !has_work && self.is_served_already(&unchanged, previous, &gzip) {
            return Ok(WrittenTree {
                inventory: unchanged,
                tree: None,
                mtime: site.directory.marks.mtime,
                unflushed: Vec::new(),
            });
        }

        self.check_space_for(&changed)?;
        let mut tree = GrowingTree {
            staged: data.tree.stage(&site.name, self.mtime)?,
            gzip,
            inventory: unchanged,
        };
        self.link_unchanged(&mut tree)?;
        self.write_changed(&mut tree, changed, arrivals)?;
        self.seal(tree)
    }

    fn sort_files(&mut self, layout: Layout, previous: Option<&Inventory>) -> Result<SortedFiles, BuildError> {
        let mut unchanged = Inventory {
            directories: layout.directories,
            ..Inventory::default()
        };
        let mut changed = Vec::new();
        for (path, owned) in layout.files {
            let file = owned.file;
            let known = previous.and_then(|previous| previous.files.get(&path));
            match known {
                Some(known) if known.content == file.content && self.is_reusable(&path, known) => {
                    self.count_file(&path, known.size)?;
                    let reused = DecodedFile {
                        mime_type: file.mime_type,
                        // A version that was stored before this was checked does not say.
                        is_utf8: known.is_utf8.or_else(|| self.check_utf8(&path)),
                        ..known.clone()
                    };
                    unchanged.files.insert(path, reused);
                }
                _ => changed.push(ChangedFile { path, file }),
            }
        }
        Ok(SortedFiles { unchanged, changed })
    }

    /// Whether the served file at this path is still the one that `file` describes.
    fn is_reusable(&self, path: &SitePath, file: &DecodedFile) -> bool {
        let served = self.served.join(path);
        if !is_intact(&served, file.size, file.modified) {
            return false;
        }
        let needs_hashing = self.context.site.directory.needs_hashing;
        !needs_hashing || has_content(&served, file, |path| fs::File::open(path))
    }

    fn check_utf8(&self, path: &SitePath) -> Option<bool> {
        let served = fs::File::open(self.served.join(path)).ok()?;
        Utf8Check::of(served).ok()
    }

    /// Whether the served directories hold these files, their gzip copies, and nothing else.
    fn is_served_already(&self, inventory: &Inventory, previous: Option<&Inventory>, gzip: &GzipWriter<'_>) -> bool {
        let TreeContext {
            data, site, settings, ..
        } = self.context;
        let directory = &site.directory;
        if directory.needs_hashing || !data.tree.holds(&site.name, Some(directory.marks)) {
            return false;
        }
        // The server caches a site's rules by its directory's mtime, so new rules need a new directory too.
        if rules::fingerprint(inventory, settings) != directory.rules {
            return false;
        }
        let has_same_files = previous.is_some_and(|previous| previous.has_content_of(inventory));
        has_same_files && inventory.files.iter().all(|(path, file)| gzip.is_current(path, file))
    }

    /// A tree of links alone is not checked, so that hidden files can be taken out on a disk that is nearly full.
    fn check_space_for(&self, files: &[ChangedFile]) -> Result<(), DiskError> {
        if files.is_empty() {
            return Ok(());
        }
        let mut least_size: u64 = 0;
        for changed in files {
            let blob_size = changed.file.blob_size.unwrap_or(0);
            least_size = least_size.saturating_add(least_file_size(blob_size));
        }
        self.context.data.check_free_space(least_size)
    }

    fn link_unchanged(&mut self, tree: &mut GrowingTree<'_>) -> Result<(), BuildError> {
        for path in &tree.inventory.directories {
            tree.staged.create_directory(path)?;
        }
        for (path, file) in &mut tree.inventory.files {
            let served = self.served.join(path);
            tree.staged.reuse(path, &served, file.modified)?;
            tree.gzip.add(path, file, &served, None)?;
            self.count_gzip_copy(file)?;
        }
        Ok(())
    }

    fn write_changed(
        &mut self,
        tree: &mut GrowingTree<'_>,
        changed: Vec<ChangedFile>,
        arrivals: Option<Arrivals>,
    ) -> Result<(), BuildError> {
        let mut buffer = vec![0; BUFFER_SIZE];
        let Some(mut arrivals) = arrivals else {
            return self.write_files(tree, changed, &mut buffer);
        };

        let ready = arrivals.hold_back(changed);
        self.write_files(tree, ready, &mut buffer)?;
        while let Some(released) = arrivals.wait_for_next()? {
            self.write_files(tree, released, &mut buffer)?;
        }
        Ok(())
    }

    fn write_files(
        &mut self,
        tree: &mut GrowingTree<'_>,
        files: Vec<ChangedFile>,
        buffer: &mut [u8],
    ) -> Result<(), BuildError> {
        for ChangedFile { path, file } in files {
            let mut decoded = self.write_file(&mut tree.staged, &path, file, buffer)?;

            let written_at = tree.staged.path().join(&path);
            let gzip_twin = self.context.twins.gzip_of(decoded.content);
            tree.gzip.add(&path, &mut decoded, &written_at, gzip_twin)?;
            self.count_gzip_copy(&decoded)?;
            tree.inventory.files.insert(path, decoded);
        }
        Ok(())
    }

    fn write_file(
        &mut self,
        staged: &mut Staged,
        path: &SitePath,
        file: File,
        buffer: &mut [u8],
    ) -> Result<DecodedFile, BuildError> {
        let blobs = &self.context.data.blobs;
        let content = file.content;
        self.blobs_size += blobs.size(content.blob).unwrap_or(0);
        self.context.limits.site_size.check(self.blobs_size, "the site")?;

        let handle = staged.create_file(path)?;
        let mut output = OutputFile {
            path,
            handle,
            directory: staged.path(),
        };
        let shared = self.share_twin(content, &mut output.handle);
        let measurement = match shared.at("write a file in", output.directory)? {
            Some(measurement) => {
                self.count_file(path, measurement.size)?;
                measurement
            }
            None => self.decode(content, &mut output, buffer)?,
        };

        staged.seal_file(&output.handle, self.mtime)?;
        self.blobs_to_flush.extend(blobs.flush_list(content.blob));
        Ok(measurement.of(file, self.mtime))
    }

    /// Fills `output` with the blocks of an identical file, if there is an intact one. Otherwise leaves it empty.
    fn share_twin(&self, content: Content, output: &mut fs::File) -> io::Result<Option<Measurement>> {
        let TreeContext { data, twins, .. } = self.context;
        let Some(twin) = twins.of(data, content) else {
            return Ok(None);
        };
        // A version must have all of its blobs in the store, so a twin must not cover up the loss of one.
        if data.blobs.size(content.blob).is_none() {
            return Ok(None);
        }
        let is_shared = disk::share_blocks(&twin.path, output);
        if !is_shared {
            return Ok(None);
        }

        let mut measurement = Measurement::default();
        let mut shared = io::BufReader::with_capacity(BUFFER_SIZE, &*output);
        io::copy(&mut shared, &mut measurement)?;
        if measurement.sha256() == twin.sha256 {
            return Ok(Some(measurement));
        }
        output.set_len(0)?;
        output.rewind()?;
        Ok(None)
    }

    /// Decodes a blob into `output`, and checks the blob's hash on the way.
    ///
    /// A blob that our own disk has damaged fails to decode too, and that is not the author's fault. So the hash has
    /// the first word, and a damaged blob is removed, so that the next build downloads it again.
    fn decode(
        &mut self,
        content: Content,
        output: &mut OutputFile<'_>,
        buffer: &mut [u8],
    ) -> Result<Measurement, BuildError> {
        let blobs = &self.context.data.blobs;
        let mut blob = blobs.open(content.blob)?;
        let decoder = decode::decoder(&mut blob, content);
        let decoded = self.copy_within_limits(decoder, output, buffer)?;

        if let Err(error) = blob.finish() {
            if matches!(error, BlobError::Damaged(_)) {
                blobs.remove(content.blob)?;
            }
            return Err(error.into());
        }
        match decoded {
            Decoded::Whole(measurement) => Ok(measurement),
            Decoded::Invalid(cause) => Err(BuildError::Decode {
                path: output.path.clone(),
                encoding: decode::describe(content),
                cause,
            }),
        }
    }

    fn copy_within_limits(
        &mut self,
        mut decoder: impl Read,
        output: &mut OutputFile<'_>,
        buffer: &mut [u8],
    ) -> Result<Decoded, BuildError> {
        let mut measurement = Measurement::default();
        loop {
            if self.context.cancel.is_cancelled() {
                return Err(BuildError::Superseded);
            }
            let bytes = match decoder.read(buffer) {
                Ok(0) => return Ok(Decoded::Whole(measurement)),
                Ok(length) => &buffer[..length],
                Err(cause) => return Ok(Decoded::Invalid(cause)),
            };

            let added = bytes.len() as u64;
            self.count_bytes(output.path, measurement.size + added, added)?;
            self.watch_free_space(added)?;
            measurement.write_all(bytes).at("write a file in", output.directory)?;
            output.handle.write_all(bytes).at("write a file in", output.directory)?;
        }
    }

    fn seal(self, mut tree: GrowingTree<'_>) -> Result<WrittenTree, BuildError> {
        let mut unflushed = tree.staged.seal()?;
        let mut gzip = tree.gzip.into_staged();
        if let Some(gzip) = &mut gzip {
            unflushed.extend(gzip.seal()?);
        }
        unflushed.extend(self.blobs_to_flush);

        let staged = StagedSite {
            files: tree.staged,
            gzip,
        };
        Ok(WrittenTree {
            inventory: tree.inventory,
            tree: Some(staged),
            mtime: self.mtime,
            unflushed,
        })
    }

    fn watch_free_space(&mut self, added: u64) -> Result<(), DiskError> {
        self.unchecked_size += added;
        if self.unchecked_size > MinFreeSpace::CHECK_EVERY {
            self.unchecked_size = 0;
            self.context.data.check_free_space(0)?;
        }
        Ok(())
    }

    fn count_file(&mut self, path: &SitePath, size: u64) -> Result<(), BuildError> {
        self.count_bytes(path, size, size)
    }

    /// Counts `added` more bytes of a file that has `file_size` with them.
    fn count_bytes(&mut self, path: &SitePath, file_size: u64, added: u64) -> Result<(), BuildError> {
        let limits = self.context.limits;
        self.files_size += added;
        limits.file_size.check(file_size, path.as_str())?;
        limits.site_size.check(self.files_size, "the site")?;
        self.extend_claim()
    }

    fn count_gzip_copy(&mut self, file: &DecodedFile) -> Result<(), BuildError> {
        self.gzip_size += file.gzip_size.unwrap_or(0);
        self.extend_claim()
    }

    fn extend_claim(&self) -> Result<(), BuildError> {
        if let Some(claim) = self.context.claim {
            claim.cover(self.files_size + self.gzip_size)?;
        }
        Ok(())
    }
}
