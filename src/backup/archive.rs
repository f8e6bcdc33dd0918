//! Writes sites, with the commits and MST nodes that prove their content, into one CAR file.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::destination::Destination;
use super::format::{self, AccountEntry, Root, SiteEntry, VersionEntry};
use super::{BUFFER_SIZE, BackupError, Progress};
use crate::atproto::plc::{AuditLog, LogError};
use crate::atproto::{Cid, Did, car};
use crate::clock;
use crate::data::DataDir;
use crate::data::blobs::BlobError;
use crate::data::store::{KeptSite, Snapshot, StoreError, Version};
use crate::disk::{At, unblock};
use crate::wisp::SiteName;
use crate::wisp::proof::Proof;

/// A summary of a finished archive.
pub struct Archived {
    pub sites: usize,
    pub blobs: usize,
    pub bytes: u64,
    /// How many accounts an import will have to take on trust.
    pub unproven: usize,
    /// One error for each site or version that was left out because its stored data is damaged or missing.
    pub unsound: Vec<BackupError>,
}

/// Writes the newest or pinned version of each site, or `with_history` all. The caller must take the blob store's lock before it opens
/// `snapshot`, so that no blob that the snapshot refers to is garbage-collected.
pub async fn archive(
    data: &Arc<DataDir>,
    mut snapshot: Snapshot,
    sites: &[KeptSite],
    with_history: bool,
    (to, force): (&Path, bool),
    progress: &Progress,
) -> Result<Archived, BackupError> {
    let destination = Destination::prepare(to, false, force, data.tree.root())?;
    let mut writer = Writer {
        file: BufWriter::with_capacity(BUFFER_SIZE, destination.create_file()?),
        written: HashSet::new(),
        path: to.to_owned(),
        logs: HashMap::new(),
        unproven: BTreeSet::new(),
    };
    // The root CID is known only once the sites have been read, so the header gets a placeholder for
    // now. Every CID has the same length, so `finish` can overwrite it in place.
    car::write_header(&mut writer.file, Some(Cid::of_cbor(b""))).at("write", to)?;

    let (mut entries, mut blobs, mut unsound) = (Vec::new(), BTreeMap::new(), Vec::new());
    for site in sites {
        progress.check_stop()?;
        match writer.add_site(data, &mut snapshot, site, with_history, &mut unsound).await {
            Ok((entry, needed)) => {
                entries.push(entry);
                blobs.extend(needed.into_iter().map(|cid| (cid, site.name.clone())));
            }
            // One damaged site must not cost the others their backup.
            Err(error) if is_damage(&error) => {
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
        let unproven = std::mem::take(&mut writer.unproven).len();
        let bytes = writer.finish(root).at("write", &to)?;
        destination.finish(&[]).map(|()| Archived {
            sites: entries.len(),
            blobs: blobs.len(),
            bytes,
            unproven,
            unsound,
        })
    })
    .await
}

fn is_damage(error: &BackupError) -> bool {
    matches!(error, BackupError::Blob(_) | BackupError::Store(StoreError::Damaged(_)))
}

type WrittenLog = (Cid, Result<AuditLog, LogError>);

/// Appends blocks to the CAR file, and skips those that it has already written.
struct Writer {
    file: BufWriter<File>,
    path: PathBuf,
    written: HashSet<Cid>,
    /// Each account's audit log, checked once, if it has one.
    logs: HashMap<Did, Option<WrittenLog>>,
    unproven: BTreeSet<Did>,
}

impl Writer {
    /// Writes everything of a site except its blobs. Returns the CID of its entry, and the blobs that it needs.
    async fn add_site(
        &mut self,
        data: &DataDir,
        snapshot: &mut Snapshot,
        site: &KeptSite,
        with_history: bool,
        unsound: &mut Vec<BackupError>,
    ) -> Result<(Cid, BTreeSet<Cid>), BackupError> {
        let mut versions = snapshot.versions(site.id).await?;
        let pinned = site.facts.last_good.filter(|_| site.facts.is_pinned);
        versions.retain(|version| with_history || pinned.is_none_or(|pinned| pinned == version.id));
        let mut blobs = BTreeSet::new();
        let (last, VersionEntry { number, published_at, accounts }) = loop {
            let last = versions.pop().ok_or(StoreError::Damaged("it has no version".into()))?;
            match self.add_version(data, snapshot, site, &last, &mut blobs).await {
                // Damage to the newest version must not cost the site its history.
                Err(error) if is_damage(&error) && with_history && !versions.is_empty() => {
                    unsound.push(BackupError::InVersion(site.name.clone(), last.number, error.into()))
                }
                entry => break (last, entry?),
            }
        };
        let mut history = Vec::new();
        for version in versions.iter().rev().take(if with_history { format::MAX_HISTORY } else { 0 }).rev() {
            match self.add_version(data, snapshot, site, version, &mut blobs).await {
                Ok(entry) => history.push(self.add_value(&entry).at("write", &self.path)?),
                Err(error) if is_damage(&error) => {
                    unsound.push(BackupError::InVersion(site.name.clone(), version.number, error.into()))
                }
                Err(error) => return Err(error),
            }
        }
        let (SiteName { did, rkey }, number) = (site.name.clone(), number.filter(|_| with_history));
        let entry = SiteEntry {
            did,
            rkey,
            published_at,
            // An import must not serve what a pin is holding back.
            withdrawn: !site.is_servable()
                || site.deleted_at.is_some()
                || pinned.is_some_and(|pinned| pinned != last.id),
            accounts,
            number,
            history,
        };
        Ok((self.add_value(&entry).at("write", &self.path)?, blobs))
    }

    async fn add_version(
        &mut self,
        data: &DataDir,
        snapshot: &mut Snapshot,
        site: &KeptSite,
        version: &Version,
        blobs: &mut BTreeSet<Cid>,
    ) -> Result<VersionEntry, BackupError> {
        let (proofs, inventory) = super::verify::proven_version(snapshot, &site.name, version).await?;
        if let Some(lost) = inventory.blobs().into_iter().find(|cid| data.blobs.size(*cid).is_none()) {
            return Err(BlobError::Missing(lost).into());
        }
        blobs.extend(inventory.blobs());
        let mut accounts = Vec::new();
        for proof in proofs {
            let (commit, json) = (proof.commit.block(), &proof.commit.document().json);
            let entry = AccountEntry {
                did: proof.did().clone(),
                handle: snapshot.account(proof.did()).await?.and_then(|account| account.handle.name),
                document: Cid::of_blob(json),
                commit: Cid::of_cbor(commit),
                log: self.add_log(snapshot, &proof).await?,
            };
            for (cid, block) in
                [(&entry.document, json), (&entry.commit, commit)].into_iter().chain(proof.blocks.iter())
            {
                self.add(*cid, block).at("write", &self.path)?;
            }
            accounts.push(entry);
        }
        Ok(VersionEntry { number: Some(version.number), published_at: clock::rfc3339(version.published_at), accounts })
    }

    /// A sound log that lacks the commit's key is left out, since an import would refuse the whole archive. That
    /// happens if the log is not current yet, or if the key was a thief's and has been undone.
    async fn add_log(&mut self, snapshot: &mut Snapshot, proof: &Proof) -> Result<Option<Cid>, BackupError> {
        let did = proof.did();
        if !self.logs.contains_key(did) {
            let json = snapshot.audit_log(did).await?;
            json.iter().try_for_each(|json| self.add(Cid::of_blob(json), json)).at("write", &self.path)?;
            self.logs.insert(did.clone(), json.map(|json| (Cid::of_blob(&json), AuditLog::check(did, &json))));
        }
        let (link, is_proven) = match self.logs.get(did).and_then(Option::as_ref) {
            Some((cid, Ok(log))) if proof.commit.is_authorised_by(log) => (Some(*cid), true),
            Some((cid, Err(_))) => (Some(*cid), false),
            _ => (None, false),
        };
        self.unproven.extend((!is_proven).then(|| did.clone()));
        Ok(link)
    }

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
