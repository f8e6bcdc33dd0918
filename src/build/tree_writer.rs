//! Decodes a site's blobs into a staged tree, and hard-links the files that have not changed.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use sha2::{Digest, Sha256};
use tokio_util::sync::CancellationToken;

use super::error::BuildError;
use crate::atproto::Cid;
use crate::clock;
use crate::data::DataDir;
use crate::data::blobs::BlobError;
use crate::data::store::Site;
use crate::data::tree::{Staged, has_content, is_intact};
use crate::disk::{At, MinFreeSpace};
use crate::limit::Limits;
use crate::wisp::charset::Utf8Check;
use crate::wisp::expand::Layout;
use crate::wisp::inventory::{DecodedFile, Inventory};
use crate::wisp::record::File;
use crate::wisp::{SitePath, decode, rules};

const BUFFER_SIZE: usize = 64 << 10;

/// Blobs that are still downloading while the tree is written.
pub struct Arrivals {
    awaited: BTreeSet<Cid>,
    /// Receives the CID of each blob once it is in the blob store. The channel closes if the downloads are abandoned.
    arrived: mpsc::Receiver<Cid>,
}

/// Tells [`Arrivals`] of each blob that has reached the blob store.
pub struct Announcer(mpsc::Sender<Cid>);

impl Arrivals {
    pub fn of(awaited: impl Iterator<Item = Cid>) -> (Announcer, Self) {
        let (sender, arrived) = mpsc::channel();
        (Announcer(sender), Self { awaited: awaited.collect(), arrived })
    }

    pub fn len(&self) -> usize {
        self.awaited.len()
    }
}

impl Announcer {
    pub fn send(&self, cid: Cid) {
        // Sending fails only if the tree writer has failed, and the writer reports its own error.
        self.0.send(cid).ok();
    }
}

/// Writes the staged tree for one build, and enforces the limits on size and free space as it goes.
pub struct TreeWriter<'a> {
    data: &'a DataDir,
    site: &'a Site,
    /// The site's settings record.
    settings: Option<&'a [u8]>,
    limits: Limits,
    cancel: &'a CancellationToken,
    /// The mtime, in seconds, to set on the new directory and on each file that has changed.
    pub mtime: i64,
    /// The total decoded size of the files so far.
    size: u64,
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
        limits: Limits,
        cancel: &'a CancellationToken,
    ) -> Self {
        // The mtime must be later than that of every earlier version, since web servers make ETags from mtime and size.
        let mtime = (clock::network::date() / 1000).max(site.directory.mtime + 1);
        let blobs_to_flush = BTreeSet::new();
        Self { data, site, settings, limits, cancel, mtime, size: 0, read: 0, unchecked: 0, blobs_to_flush }
    }

    /// Returns the new inventory and the staged tree. There is no staged tree if the served one is already correct.
    pub fn write(
        mut self,
        layout: Layout,
        previous: Option<&Inventory>,
        arrivals: Option<Arrivals>,
    ) -> Result<(Inventory, Option<Staged>), BuildError> {
        let (data, name) = (self.data, &self.site.name);
        data.tree.check_name(name)?;
        let served = data.tree.site(name);
        let mut inventory = Inventory { directories: layout.directories, ..Inventory::default() };
        let mut changed = Vec::new();
        for (path, owned) in layout.files {
            let known = previous.and_then(|previous| previous.files.get(&path));
            match known
                .filter(|known| known.content == owned.file.content && self.is_reusable(&served.join(&path), known))
            {
                Some(known) => {
                    self.count(&path, known.size, known.size)?;
                    let is_utf8 =
                        known.is_utf8.or_else(|| std::fs::File::open(served.join(&path)).and_then(Utf8Check::of).ok());
                    inventory
                        .files
                        .insert(path, DecodedFile { mime_type: owned.file.mime_type, is_utf8, ..known.clone() });
                }
                None => changed.push((path, owned.file)),
            }
        }
        let is_served = !self.site.directory.is_distrusted && data.tree.mtime(name) == Some(self.site.directory.mtime);
        // The server caches a site's rules by its directory's mtime, so new rules need a new directory too.
        let has_same_rules = || rules::fingerprint(&inventory, self.settings) == self.site.last_good.rules;
        if is_served
            && arrivals.is_none()
            && changed.is_empty()
            && has_same_rules()
            && previous.is_some_and(|previous| previous.has_content_of(&inventory))
        {
            return Ok((inventory, None));
        }

        if !changed.is_empty() {
            // Estimate the space needed as 3/4 of the blobs' size. Base64 is the only encoding that
            // makes a blob much larger than its file.
            let at_least =
                changed.iter().map(|(_, file)| file.blob_size.unwrap_or(0) / 4 * 3).fold(0, u64::saturating_add);
            data.check_free_space(at_least)?;
        }
        let mut staged = data.tree.stage(self.mtime)?;
        for path in &inventory.directories {
            staged.create_directory(path)?;
        }
        for (path, file) in &inventory.files {
            staged.reuse(path, &served.join(path), file.modified)?;
        }
        let (mut buffer, mut awaiting) = (vec![0; BUFFER_SIZE], BTreeMap::<Cid, Vec<_>>::new());
        let is_awaited = |cid: &Cid| arrivals.as_ref().is_some_and(|arrivals| arrivals.awaited.contains(cid));
        // Wait for every download, even that of a lost blob whose file has not changed, because a
        // version must have all of its blobs in the store.
        awaiting.extend(arrivals.iter().flat_map(|arrivals| &arrivals.awaited).map(|cid| (*cid, Vec::new())));
        for (path, file) in changed.extract_if(.., |(_, file)| is_awaited(&file.content.blob)) {
            awaiting.entry(file.content.blob).or_default().push((path, file));
        }
        loop {
            for (path, file) in changed {
                let decoded = self.decode(&mut staged, &path, file, &mut buffer)?;
                inventory.files.insert(path, decoded);
            }
            let Some(arrivals) = arrivals.as_ref().filter(|_| !awaiting.is_empty()) else { break };
            changed =
                awaiting.remove(&arrivals.arrived.recv().map_err(|_| BuildError::Superseded)?).unwrap_or_default();
        }
        staged.seal(std::mem::take(&mut self.blobs_to_flush))?;
        Ok((inventory, Some(staged)))
    }

    fn decode(
        &mut self,
        staged: &mut Staged,
        path: &SitePath,
        file: File,
        buffer: &mut [u8],
    ) -> Result<DecodedFile, BuildError> {
        let content = file.content;
        self.read += self.data.blobs.size(content.blob).unwrap_or(0);
        self.limits.site_size.check(self.read, "the site")?;
        let mut blob = self.data.blobs.open(content.blob)?;
        let mut output = staged.create_file(path)?;
        let (mut size, mut hasher, mut utf8) = (0, Sha256::new(), Utf8Check::default());
        let mut decoder = decode::decoder(&mut blob, content);
        let decoded = loop {
            if self.cancel.is_cancelled() {
                return Err(BuildError::Superseded);
            }
            let bytes = match decoder.read(buffer) {
                Ok(0) => break Ok(()),
                Ok(length) => &buffer[..length],
                Err(cause) => {
                    break Err(BuildError::Decode { path: path.clone(), encoding: decode::describe(content), cause });
                }
            };
            size += bytes.len() as u64;
            self.count(path, size, bytes.len() as u64)?;
            self.unchecked += bytes.len() as u64;
            if self.unchecked > MinFreeSpace::CHECK_EVERY {
                self.unchecked = 0;
                self.data.check_free_space(0)?;
            }
            hasher.update(bytes);
            utf8.update(bytes);
            output.write_all(bytes).at("write a file in", staged.path())?;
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
        decoded?;
        staged.seal_file(&output, self.mtime)?;
        self.blobs_to_flush.extend(self.data.blobs.flush_list(content.blob));
        Ok(DecodedFile {
            content,
            mime_type: file.mime_type,
            size,
            sha256: hasher.finalize().into(),
            modified: self.mtime,
            is_utf8: Some(utf8.finish()),
        })
    }

    fn is_reusable(&self, path: &Path, file: &DecodedFile) -> bool {
        is_intact(path, file)
            && (!self.site.directory.is_distrusted || has_content(path, file, |path| std::fs::File::open(path)))
    }

    fn count(&mut self, path: &SitePath, file_size: u64, added: u64) -> Result<(), BuildError> {
        self.size += added;
        self.limits.file_size.check(file_size, path.as_str())?;
        Ok(self.limits.site_size.check(self.size, "the site")?)
    }
}
