//! Writes sites, with all that proves them, into one CAR file.

use std::collections::{BTreeSet, HashSet};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Arc;

use super::destination::Destination;
use super::format::{self, AccountEntry, Root, SiteEntry};
use super::{BUFFER_SIZE, BackupError, Progress};
use crate::atproto::{Cid, car};
use crate::clock;
use crate::disk::{At, unblock};
use crate::mirror::DataDir;
use crate::store::blobs::BlobError;
use crate::store::{KeptSite, Snapshot};

pub struct Archived {
    pub blobs: usize,
    pub bytes: u64,
}

/// Writes the newest version of each site. The caller took the blob store's lock before `snapshot`.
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
    // The root is known only once the sites are read, and every CID has the same length.
    car::write_header(&mut writer.file, Some(Cid::of_cbor(b""))).at("write", to)?;

    let (mut entries, mut blobs) = (Vec::new(), BTreeSet::new());
    for site in sites {
        progress.go_on()?;
        let Some(version) = snapshot.versions(site.id).await?.pop() else { continue };
        let mut accounts = Vec::new();
        for stored in snapshot.proofs(version.id).await?.into_iter().filter(|stored| !stored.withheld) {
            let proof = stored.open()?;
            let (commit, json) = (proof.commit.block(), &proof.commit.document().json);
            let entry = AccountEntry {
                did: stored.did,
                handle: stored.handle,
                document: Cid::of_blob(json),
                commit: Cid::of_cbor(commit),
            };
            for (cid, block) in
                [(&entry.document, json), (&entry.commit, commit)].into_iter().chain(proof.blocks.iter())
            {
                writer.add(*cid, block).at("write", to)?;
            }
            accounts.push(entry);
        }
        blobs.extend(snapshot.inventory(version.id).await?.blobs());
        let (did, rkey, published_at) =
            (site.name.did.clone(), site.name.rkey.clone(), clock::rfc3339(version.published_at));
        let entry = SiteEntry { did, rkey, published_at, withdrawn: !site.is_servable(), accounts };
        entries.push(writer.add_value(&entry).at("write", to)?);
    }
    // The rest may take hours, and an open snapshot keeps the database's log from being folded in.
    drop(snapshot);

    let (data, to, progress) = (data.clone(), to.to_owned(), progress.clone());
    unblock(move || {
        let root = writer.add_root(&entries).at("write", &to)?;
        progress.expect(blobs.iter().filter_map(|cid| data.blobs.size(*cid)).sum());
        for cid in &blobs {
            writer.add_blob(&data, *cid, &to, &progress)?;
        }
        let bytes = writer.finish(root).at("write", &to)?;
        destination.finish(&[]).map(|()| Archived { blobs: blobs.len(), bytes })
    })
    .await
}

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

    /// Gives the file's size.
    fn finish(mut self, root: Cid) -> io::Result<u64> {
        io::Seek::rewind(&mut self.file)?;
        car::write_header(&mut self.file, Some(root))?;
        Ok(self.file.into_inner()?.metadata()?.len())
    }
}
