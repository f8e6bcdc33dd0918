//! Decodes a site's blobs into a staged tree, and hard-links the files that have not changed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use tokio_util::sync::CancellationToken;

use super::arrivals::Arrivals;
use super::error::BuildError;
use super::gzip_writer::GzipWriter;
use super::twins::Twins;
use crate::atproto::Cid;
use crate::clock;
use crate::data::DataDir;
use crate::data::blobs::BlobError;
use crate::data::quota::Claim;
use crate::data::store::Site;
use crate::data::tree::{Staged, StagedSite, has_content, is_intact};
use crate::disk::{self, At, MinFreeSpace};
use crate::limit::Limits;
use crate::wisp::charset::Utf8Check;
use crate::wisp::expand::Layout;
use crate::wisp::inventory::{DecodedFile, Inventory, Measurement};
use crate::wisp::record::{Content, File};
use crate::wisp::{SitePath, decode, rules};

const BUFFER_SIZE: usize = 64 << 10;

/// What a [`TreeWriter`] has made.
pub struct Written {
    pub inventory: Inventory,
    /// `None` if the served directories are already correct.
    pub tree: Option<StagedSite>,
    pub unflushed: Vec<PathBuf>,
}

/// Writes the staged tree for one build, and enforces the limits on size and free space as it goes.
pub struct TreeWriter<'a> {
    data: &'a DataDir,
    site: &'a Site,
    /// The site's settings record.
    settings: Option<&'a [u8]>,
    twins: &'a Twins,
    limits: Limits,
    cancel: &'a CancellationToken,
    claim: Option<&'a Claim>,
    /// The mtime, in seconds, to set on the new directory and on each file that has changed.
    pub mtime: i64,
    /// Whether to stage a directory even if the served one has the right files.
    pub needs_new_directory: bool,
    /// The total decoded size of the files so far.
    size: u64,
    gzip_size: u64,
    /// The total size of the blobs read so far. It is limited too, since a huge blob of whitespace
    /// decodes from base64 to nothing.
    read: u64,
    /// Bytes written since free space was last measured.
    unchecked: u64,
    blobs_to_flush: BTreeSet<PathBuf>,
}

impl<'a> TreeWriter<'a> {
    pub fn new(
        data: &'a DataDir,
        site: &'a Site,
        settings: Option<&'a [u8]>,
        twins: &'a Twins,
        limits: Limits,
        cancel: &'a CancellationToken,
        claim: Option<&'a Claim>,
    ) -> Self {
        // The mtime must be later than that of every earlier version, since web servers make ETags from mtime and size.
        let mtime = (clock::network::date() / 1000).max(site.directory.marks.mtime + 1);
        let blobs_to_flush = BTreeSet::new();
        Self {
            data,
            site,
            settings,
            twins,
            limits,
            cancel,
            claim,
            mtime,
            needs_new_directory: false,
            size: 0,
            gzip_size: 0,
            read: 0,
            unchecked: 0,
            blobs_to_flush,
        }
    }

    pub fn write(
        mut self,
        layout: Layout,
        previous: Option<&Inventory>,
        arrivals: Option<Arrivals>,
    ) -> Result<Written, BuildError> {
        let (data, name) = (self.data, &self.site.name);
        data.tree.check_name(name)?;
        let served = data.tree.site(name);
        let mut inventory = Inventory {
            directories: layout.directories,
            ..Inventory::default()
        };
        let mut changed = Vec::new();
        for (path, owned) in layout.files {
            let known = previous.and_then(|previous| previous.files.get(&path));
            match known
                .filter(|known| known.content == owned.file.content && self.is_reusable(&served.join(&path), known))
            {
                Some(known) => {
                    self.count(&path, known.size, known.size)?;
                    let is_utf8 = known
                        .is_utf8
                        .or_else(|| fs::File::open(served.join(&path)).and_then(Utf8Check::of).ok());
                    inventory.files.insert(
                        path,
                        DecodedFile {
                            mime_type: owned.file.mime_type,
                            is_utf8,
                            ..known.clone()
                        },
                    );
                }
                None => changed.push((path, owned.file)),
            }
        }
        let is_served = !self.site.directory.needs_hashing && data.tree.holds(name, Some(self.site.directory.marks));
        let mut gzip = GzipWriter::new(data, self.site, self.mtime);
        // The server caches a site's rules by its directory's mtime, so new rules need a new directory too.
        let has_same_rules = || rules::fingerprint(&inventory, self.settings) == self.site.directory.rules;
        if is_served
            && !self.needs_new_directory
            && arrivals.is_none()
            && changed.is_empty()
            && has_same_rules()
            && previous.is_some_and(|previous| previous.has_content_of(&inventory))
            && inventory.files.iter().all(|(path, file)| gzip.is_current(path, file))
        {
            return Ok(Written {
                inventory,
                tree: None,
                unflushed: Vec::new(),
            });
        }

        if !changed.is_empty() {
            // Estimate the space needed as 3/4 of the blobs' size. Base64 is the only encoding that
            // makes a blob much larger than its file.
            let at_least = changed
                .iter()
                .map(|(_, file)| file.blob_size.unwrap_or(0) / 4 * 3)
                .fold(0, u64::saturating_add);
            data.check_free_space(at_least)?;
        }
        let mut staged = data.tree.stage(name, self.mtime)?;
        for path in &inventory.directories {
            staged.create_directory(path)?;
        }
        for (path, file) in &mut inventory.files {
            staged.reuse(path, &served.join(path), file.modified)?;
            gzip.add(path, file, &served.join(path), None)?;
            self.count_copy(file)?;
        }
        let (mut buffer, mut awaiting) = (vec![0; BUFFER_SIZE], BTreeMap::<Cid, Vec<_>>::new());
        let is_awaited = |cid: &Cid| arrivals.as_ref().is_some_and(|arrivals| arrivals.awaited.contains(cid));
        // Wait for every download, even that of a lost blob whose file has not changed, because a
        // version must have all of its blobs in the store.
        awaiting.extend(
            arrivals
                .iter()
                .flat_map(|arrivals| &arrivals.awaited)
                .map(|cid| (*cid, Vec::new())),
        );
        for (path, file) in changed.extract_if(.., |(_, file)| is_awaited(&file.content.blob)) {
            awaiting.entry(file.content.blob).or_default().push((path, file));
        }
        loop {
            for (path, file) in changed {
                let mut decoded = self.write_file(&mut staged, &path, file, &mut buffer)?;
                let twin = self.twins.gzip_of(decoded.content);
                gzip.add(&path, &mut decoded, &staged.path().join(&path), twin)?;
                self.count_copy(&decoded)?;
                inventory.files.insert(path, decoded);
            }
            let Some(arrivals) = arrivals.as_ref().filter(|_| !awaiting.is_empty()) else {
                break;
            };
            changed = awaiting
                .remove(&arrivals.arrived.recv().map_err(|_| BuildError::Superseded)?)
                .unwrap_or_default();
        }
        let mut unflushed = staged.seal()?;
        unflushed.extend(
            gzip.staged
                .as_mut()
                .map(Staged::seal)
                .transpose()?
                .into_iter()
                .flatten(),
        );
        unflushed.extend(self.blobs_to_flush);
        Ok(Written {
            inventory,
            tree: Some(StagedSite {
                files: staged,
                gzip: gzip.staged,
            }),
            unflushed,
        })
    }

    fn write_file(
        &mut self,
        staged: &mut Staged,
        path: &SitePath,
        file: File,
        buffer: &mut [u8],
    ) -> Result<DecodedFile, BuildError> {
        let content = file.content;
        self.read += self.data.blobs.size(content.blob).unwrap_or(0);
        self.limits.site_size.check(self.read, "the site")?;
        let mut output = staged.create_file(path)?;
        let measurement = match self
            .share_twin(content, &mut output)
            .at("write a file in", staged.path())?
        {
            Some(shared) => self.count(path, shared.size, shared.size).map(|()| shared)?,
            None => self.decode(content, path, (&mut output, staged.path()), buffer)?,
        };
        staged.seal_file(&output, self.mtime)?;
        self.blobs_to_flush.extend(self.data.blobs.flush_list(content.blob));
        Ok(measurement.of(file, self.mtime))
    }

    /// Fills `output` with the blocks of an identical file, if there is an intact one. Otherwise leaves it empty.
    fn share_twin(&self, content: Content, output: &mut fs::File) -> io::Result<Option<Measurement>> {
        let twin = self
            .twins
            .of(self.data, content)
            .filter(|_| self.data.blobs.size(content.blob).is_some());
        let Some(twin) = twin.filter(|twin| disk::share_blocks(&twin.path, output)) else {
            return Ok(None);
        };
        let mut measurement = Measurement::default();
        io::copy(
            &mut io::BufReader::with_capacity(BUFFER_SIZE, &*output),
            &mut measurement,
        )?;
        if measurement.sha256() == twin.sha256 {
            return Ok(Some(measurement));
        }
        output.set_len(0).and_then(|()| output.rewind()).map(|()| None)
    }

    fn decode(
        &mut self,
        content: Content,
        path: &SitePath,
        (output, directory): (&mut fs::File, &Path),
        buffer: &mut [u8],
    ) -> Result<Measurement, BuildError> {
        let mut blob = self.data.blobs.open(content.blob)?;
        let mut measurement = Measurement::default();
        let mut decoder = decode::decoder(&mut blob, content);
        let decoded = loop {
            if self.cancel.is_cancelled() {
                return Err(BuildError::Superseded);
            }
            let bytes = match decoder.read(buffer) {
                Ok(0) => break Ok(()),
                Ok(length) => &buffer[..length],
                Err(cause) => {
                    break Err(BuildError::Decode {
                        path: path.clone(),
                        encoding: decode::describe(content),
                        cause,
                    });
                }
            };
            self.count(path, measurement.size + bytes.len() as u64, bytes.len() as u64)?;
            self.unchecked += bytes.len() as u64;
            if self.unchecked > MinFreeSpace::CHECK_EVERY {
                self.unchecked = 0;
                self.data.check_free_space(0)?;
            }
            measurement
                .write_all(bytes)
                .and_then(|()| output.write_all(bytes))
                .at("write a file in", directory)?;
        };
        drop(decoder);
        // Check the hash before reporting a decode error: a blob that our own disk has damaged is not
        // the author's fault.
        if let Err(error) = blob.finish() {
            if matches!(error, BlobError::Damaged(_)) {
                self.data.blobs.remove(content.blob)?;
            }
            return Err(error.into());
        }
        decoded.map(|()| measurement)
    }

    fn is_reusable(&self, path: &Path, file: &DecodedFile) -> bool {
        is_intact(path, file.size, file.modified)
            && (!self.site.directory.needs_hashing || has_content(path, file, |path| fs::File::open(path)))
    }

    fn count(&mut self, path: &SitePath, file_size: u64, added: u64) -> Result<(), BuildError> {
        self.size += added;
        self.limits.file_size.check(file_size, path.as_str())?;
        self.limits.site_size.check(self.size, "the site")?;
        self.cover()
    }

    fn count_copy(&mut self, file: &DecodedFile) -> Result<(), BuildError> {
        self.gzip_size += file.gzip_size.unwrap_or(0);
        self.cover()
    }

    fn cover(&self) -> Result<(), BuildError> {
        Ok(self
            .claim
            .map_or(Ok(()), |claim| claim.cover(self.size + self.gzip_size))?)
    }
}
