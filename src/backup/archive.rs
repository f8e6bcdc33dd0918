//! Writes sites, with the commits and MST nodes that prove their content, into one CAR file.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Arc;

use super::destination::Destination;
use super::format::{self, AccountEntry, Root, SiteEntry};
use super::{BUFFER_SIZE, BackupError, Progress};
use crate::atproto::{Cid, car};
use crate::clock;
use crate::data::DataDir;
use crate::data::blobs::BlobError;
use crate::data::store::{KeptSite, Snapshot, StoreError};
use crate::disk::{At, unblock};

/// A summary of a finished archive.
pub struct Archived {
    pub sites: usize,
    pub blobs: usize,
    pub bytes: u64,
    /// One error for each site that was left out because its stored data is damaged or missing.
    pub unsound: Vec<BackupError>,
}

/// Writes the newest version of each site. The caller must take the blob store's lock before it opens
/// `snapshot`, so that no blob that the snapshot refers to is garbage-collected.
pub async fn archive(
    data: &Arc<DataDir>,
    mut snapshot: Snapshot,
    sites: &[KeptSite],
    (to, force): (&Path, bool),
    progress: &Progress,
) -> Result<Archived, BackupError> {
    let destination = Destination::prepare(to, false, force, data.tree.root())?;
    let mut writer =
        Writer { file: BufWriter::with_capacity(BUFFER_SIZE, destination.create_file()?), written: HashSet::new() };
    // The root CID is known only once the sites have been read, so the header gets a placeholder for
    // now. Every CID has the same length, so `finish` can overwrite it in place.
    car::write_header(&mut writer.file, Some(Cid::of_cbor(b""))).at("write", to)?;

    let (mut entries, mut blobs, mut unsound) = (Vec::new(), BTreeMap::new(), Vec::new());
    for site in sites {
        progress.check_stop()?;
        match add_site(data, &mut snapshot, site, &mut writer, to).await {
            Ok((entry, needed)) => {
                entries.push(entry);
                blobs.extend(needed.into_iter().map(|cid| (cid, site.name.clone())));
            }
            // One damaged site must not cost the others their backup.
            Err(error @ (BackupError::Blob(_) | BackupError::Store(StoreError::Damaged(_)))) => {
                unsound.push(BackupError::InSite(site.name.clone(), error.into()));
            }
            Err(error) => return Err(error),
        }
    }
    if let Some(error) = unsound.pop_if(|_| entries.is_empty()) {
        return Err(error);
    }
    // Copying the blobs may take hours, and an open snapshot keeps SQLite from checkpointing its write-ahead log.
    drop(snapshot);

    let (data, to, progress) = (data.clone(), to.to_owned(), progress.clone());
    unblock(move || {
        let root = writer.add_root(&entries).at("write", &to)?;
        progress.expect(blobs.keys().filter_map(|cid| data.blobs.size(*cid)).sum());
        for (cid, site) in &blobs {
            writer
                .add_blob(&data, *cid, &to, &progress)
                .map_err(|error| BackupError::InSite(site.clone(), error.into()))?;
        }
        let bytes = writer.finish(root).at("write", &to)?;
        destination.finish(&[]).map(|()| Archived { sites: entries.len(), blobs: blobs.len(), bytes, unsound })
    })
    .await
}

/// Writes everything of a site except its blobs. Returns the CID of its entry, and the blobs that it needs.
async fn add_site(
    data: &DataDir,
    snapshot: &mut Snapshot,
    site: &KeptSite,
    writer: &mut Writer,
    to: &Path,
) -> Result<(Cid, BTreeSet<Cid>), BackupError> {
    let version = snapshot.versions(site.id).await?.pop().ok_or(StoreError::Damaged("it has no version".into()))?;
    let (proofs, inventory) = super::verify::proven_version(snapshot, &site.name, &version).await?;
    let blobs = inventory.blobs();
    if let Some(lost) = blobs.iter().find(|cid| data.blobs.size(**cid).is_none()) {
        return Err(BlobError::Missing(*lost).into());
    }
    let mut accounts = Vec::new();
    for proof in proofs {
        let (commit, json) = (proof.commit.block(), &proof.commit.document().json);
        let handle = snapshot.account(proof.did()).await?.and_then(|account| account.handle.name);
        let entry = AccountEntry {
            did: proof.did().clone(),
            handle,
            document: Cid::of_blob(json),
            commit: Cid::of_cbor(commit),
        };
        for (cid, block) in [(&entry.document, json), (&entry.commit, commit)].into_iter().chain(proof.blocks.iter()) {
            writer.add(*cid, block).at("write", to)?;
        }
        accounts.push(entry);
    }
    let (did, rkey, published_at) =
        (site.name.did.clone(), site.name.rkey.clone(), clock::rfc3339(version.published_at));
    let entry = SiteEntry { did, rkey, published_at, withdrawn: !site.is_servable(), accounts };
    Ok((writer.add_value(&entry).at("write", to)?, blobs))
}

/// Appends blocks to the CAR file, and skips those that it has already written.
struct Writer {
    file: BufWriter<File>,
    written: HashSet<Cid>,
}

impl Writer {
    fn add(&mut self, cid: Cid, block: &[u8]) -> io::Result<()> {
        if self.written.insert(cid) {
            car::write_section_start(&mut self.file, cid, block.len() as u64)?;
            self.file.write_all(block)?;
        }
        Ok(())
    }

    fn add_value(&mut self, value: &impl serde::Serialize) -> io::Result<Cid> {
        let block = serde_ipld_dagcbor::to_vec(value).map_err(io::Error::other)?;
        let cid = Cid::of_cbor(&block);
        self.add(cid, &block).map(|()| cid)
    }

    fn add_root(&mut self, entries: &[Cid]) -> io::Result<Cid> {
        let pages =
            entries.chunks(format::SITES_PER_PAGE).map(|page| self.add_value(&page)).collect::<io::Result<_>>()?;
        self.add_value(&Root {
            format: format::FORMAT.into(),
            version: format::VERSION,
            created_at: clock::rfc3339(clock::now()),
            pages,
        })
    }

    fn add_blob(&mut self, data: &DataDir, cid: Cid, to: &Path, progress: &Progress) -> Result<(), BackupError> {
        if self.written.contains(&cid) {
            return Ok(());
        }
        let (mut blob, size) = (data.blobs.open(cid)?, data.blobs.size(cid).ok_or(BlobError::Missing(cid))?);
        car::write_section_start(&mut self.file, cid, size).at("write", to)?;
        io::copy(&mut progress.watch(&mut blob), &mut self.file).at("write", to)?;
        Ok(blob.finish()?)
    }

    /// Rewrites the header with the real root. Returns the file's size.
    fn finish(mut self, root: Cid) -> io::Result<u64> {
        io::Seek::rewind(&mut self.file)?;
        car::write_header(&mut self.file, Some(root))?;
        Ok(self.file.into_inner()?.metadata()?.len())
    }
}
