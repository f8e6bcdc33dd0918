//! Writes sites, with the commits and MST nodes that prove their content, into one CAR file.
//!
//! What goes in is chosen from one snapshot of the database. The copying, which may take hours, then reads only the
//! ledger and the blobs, since an open snapshot would keep SQLite from checkpointing its write-ahead log.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use tokio::runtime;

use super::car_writer::CarWriter;
use super::destination::Destination;
use super::format::{self, AccountEntry, PinEntry, Root, SiteEntry, VersionEntry};
use super::proven::ProvenVersion;
use super::{BackupError, Progress};
use crate::atproto::plc::{AuditLog, LogError};
use crate::atproto::{Cid, Did, Handle};
use crate::clock;
use crate::data::DataDir;
use crate::data::desired::Hidden;
use crate::data::store::{HiddenContributor, KeptSite, Snapshot, StoreError, Version};
use crate::disk::unblock;
use crate::wisp::SiteName;
use crate::wisp::proof::Proof;

pub struct Request {
    pub to: PathBuf,
    pub with_history: bool,
    pub replaces: Replace,
}

/// When a file that is in the way may be replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replace {
    Never,
    /// Only by an archive from which damage has taken nothing, since the old one may have the last sound copy.
    IfComplete,
    Always,
}

/// A summary of an archive.
#[derive(Default)]
pub struct Archived {
    pub sites: usize,
    pub blobs: usize,
    /// `None` if the file was not written, because of [`Replace::IfComplete`].
    pub bytes: Option<u64>,
    /// The accounts that an import will have to take on trust.
    pub unproven: BTreeSet<Did>,
    /// One error for each site or version that was left out because its stored data is damaged or missing.
    pub unsound: Vec<BackupError>,
    /// The accounts whose files a site lacks. The reason is `None` if they were hidden when it was published.
    pub absent_contributors: BTreeMap<(SiteName, Did), Option<Hidden>>,
}

struct ChosenSite {
    site: KeptSite,
    /// Oldest first.
    versions: Vec<ChosenVersion>,
}

struct ChosenVersion {
    version: Version,
    hidden: Vec<HiddenContributor>,
}

/// Writes the newest or pinned version of each site, or all of them. The caller must take the blob store's lock
/// before it opens `snapshot`, so that nothing that the snapshot refers to is removed.
pub async fn archive(
    data: &Arc<DataDir>,
    mut snapshot: Snapshot,
    sites: Vec<KeptSite>,
    request: Request,
    progress: &Progress,
) -> Result<Archived, BackupError> {
    let destination = Destination::prepare(&request.to, false, request.replaces != Replace::Never, data.tree.root())?;
    let mut chosen = Vec::new();
    for site in sites {
        let versions = choose_versions(&mut snapshot, &site, request.with_history).await?;
        // An estimate, since the blobs are encoded, and earlier versions add a few.
        progress.expect(versions.last().map_or(0, |last| last.version.size));
        chosen.push(ChosenSite { site, versions });
    }
    drop(snapshot);

    let mut writer = Writer {
        data: data.clone(),
        car: CarWriter::new(destination.create_file()?, &request.to)?,
        with_history: request.with_history,
        accounts: HashMap::new(),
        progress: progress.clone(),
        archived: Archived::default(),
    };
    unblock(move || {
        let root = writer.add_sites(&chosen)?;
        let Writer { car, mut archived, .. } = writer;
        archived.blobs = car.blobs;
        let would_lose = !archived.unsound.is_empty() && request.replaces == Replace::IfComplete && request.to.exists();
        if !would_lose {
            archived.bytes = Some(car.finish(root)?);
            destination.finish(&[])?;
        }
        Ok(archived)
    })
    .await
}

async fn choose_versions(
    snapshot: &mut Snapshot,
    site: &KeptSite,
    with_history: bool,
) -> Result<Vec<ChosenVersion>, StoreError> {
    let mut versions = snapshot.versions(site.id).await?;
    if !with_history && site.facts.is_pinned {
        versions.retain(|version| site.is_pinned_at(version));
    }
    let count = if with_history { format::MAX_HISTORY + 1 } else { 1 };
    let mut chosen = Vec::new();
    for version in versions.split_off(versions.len().saturating_sub(count)) {
        let mut hidden = snapshot
            .hidden_contributors(version.id, site.is_pinned_at(&version))
            .await?;
        hidden.retain(|contributor| contributor.did != site.name.did);
        chosen.push(ChosenVersion { version, hidden });
    }
    Ok(chosen)
}

fn is_damage(error: &BackupError) -> bool {
    matches!(
        error,
        BackupError::Blob(_) | BackupError::Store(StoreError::Damaged(_) | StoreError::Ledger(_))
    )
}

/// What the mirror knows of an account, beyond its proofs.
struct KnownAccount {
    handle: Option<Handle>,
    /// Its audit log, which has been written, and checked once.
    log: Option<(Cid, Result<AuditLog, LogError>)>,
}

/// All of its methods block.
struct Writer {
    data: Arc<DataDir>,
    car: CarWriter,
    with_history: bool,
    accounts: HashMap<Did, KnownAccount>,
    progress: Progress,
    archived: Archived,
}

impl Writer {
    /// Returns the root.
    fn add_sites(&mut self, sites: &[ChosenSite]) -> Result<Cid, BackupError> {
        let mut entries = Vec::new();
        for site in sites {
            entries.extend(self.add_site(site)?);
        }
        if entries.is_empty()
            && let Some(error) = self.archived.unsound.pop()
        {
            return Err(error);
        }
        self.archived.sites = entries.len();
        let mut pages = Vec::new();
        for page in entries.chunks(format::SITES_PER_PAGE) {
            pages.push(self.car.add_value(&page)?);
        }
        let created_at = clock::rfc3339(clock::now());
        Ok(self.car.add_value(&Root {
            format: format::FORMAT.into(),
            version: format::VERSION,
            created_at,
            pages,
        })?)
    }

    /// Returns the site's entry, or `None` if none of its versions is sound.
    fn add_site(&mut self, ChosenSite { site, versions }: &ChosenSite) -> Result<Option<Cid>, BackupError> {
        let mut sound = Vec::new();
        for chosen in versions {
            self.progress.check_stop()?;
            match self.add_version(&site.name, chosen) {
                Ok(entry) => sound.push((&chosen.version, entry)),
                // Damage to one version must cost neither its site's others, nor the other sites, their backup.
                Err(error) if is_damage(&error) => self.archived.unsound.push(match versions.len() {
                    1 => BackupError::InSite(site.name.clone(), error.into()),
                    _ => BackupError::InVersion(site.name.clone(), chosen.version.number, error.into()),
                }),
                Err(error) => return Err(error),
            }
        }
        let Some((
            last,
            VersionEntry {
                number,
                published_at,
                accounts,
            },
        )) = sound.pop()
        else {
            return Ok(None);
        };
        let mut history = Vec::new();
        for (_, entry) in &sound {
            history.push(self.car.add_value(entry)?);
        }
        let pinned = versions.iter().find(|chosen| site.is_pinned_at(&chosen.version));
        let is_held_back = site.facts.is_pinned && !site.is_pinned_at(last);
        let is_retracted = last.number <= site.retracted_up_to && site.facts.last_good != Some(last.id);
        let entry = SiteEntry {
            did: site.name.did.clone(),
            rkey: site.name.rkey.clone(),
            published_at,
            withdrawn: !site.is_servable() || site.deleted_at.is_some() || is_held_back || is_retracted,
            deleted: site.is_deleted(),
            pin: pinned.map(|pinned| PinEntry {
                number: pinned.version.number,
                served: site.is_servable(),
            }),
            retracted_up_to: Some(site.retracted_up_to).filter(|number| self.with_history && *number > 0),
            accounts,
            number: if self.with_history { number } else { None },
            history,
        };
        Ok(Some(self.car.add_value(&entry)?))
    }

    fn add_version(&mut self, site: &SiteName, chosen: &ChosenVersion) -> Result<VersionEntry, BackupError> {
        let ChosenVersion { version, hidden } = chosen;
        let ledger = &self.data.store.ledger;
        let mut proven = ProvenVersion::read(ledger, site, version.name())?;
        let gaps = proven.missing_accounts();
        let hidden_dids = hidden.iter().map(|contributor| contributor.did.clone()).collect();
        proven
            .leave_out(site, &hidden_dids)
            .map_err(|error| ledger.damaged(version.name(), error))?;
        self.car
            .add_blobs(&self.data.blobs, &proven.signed_blobs(), &self.progress)?;

        let absent = &mut self.archived.absent_contributors;
        for did in gaps {
            absent.entry((site.clone(), did)).or_default();
        }
        for HiddenContributor { did, reason } in hidden {
            absent.insert((site.clone(), did.clone()), Some(reason.clone()));
        }
        let mut accounts = Vec::new();
        for proof in &proven.proofs {
            accounts.push(self.add_proof(proof)?);
        }
        Ok(VersionEntry {
            number: Some(version.number),
            published_at: clock::rfc3339(version.published_at),
            accounts,
        })
    }

    fn add_proof(&mut self, proof: &Proof) -> Result<AccountEntry, BackupError> {
        let did = proof.did();
        let account = match self.accounts.remove(did) {
            Some(account) => account,
            None => self.add_account(did)?,
        };
        // A sound log that lacks the commit's key is left out, since an import would refuse the whole archive. That
        // happens if the log is not current yet, or if the key was a thief's and has been undone.
        let (log, is_proven) = match &account.log {
            Some((cid, Ok(log))) if proof.commit.is_authorised_by(log) => (Some(*cid), true),
            Some((cid, Err(_))) => (Some(*cid), false),
            _ => (None, false),
        };
        if !is_proven {
            self.archived.unproven.insert(did.clone());
        }
        let commit = proof.commit.block();
        let document = &proof.commit.document().json;
        let entry = AccountEntry {
            did: did.clone(),
            handle: account.handle.clone(),
            document: Cid::of_blob(document),
            commit: Cid::of_cbor(commit),
            log,
        };
        self.accounts.insert(did.clone(), account);
        self.car.add(entry.document, document)?;
        self.car.add(entry.commit, commit)?;
        for (cid, block) in proof.blocks.iter() {
            self.car.add(*cid, block)?;
        }
        Ok(entry)
    }

    fn add_account(&mut self, did: &Did) -> Result<KnownAccount, BackupError> {
        let (handle, json) = runtime::Handle::current().block_on(async {
            let mut snapshot = self.data.store.snapshot().await?;
            let handle = snapshot.account(did).await?.and_then(|account| account.handle.name);
            Ok::<_, StoreError>((handle, snapshot.audit_log(did).await?))
        })?;
        let Some(json) = json else {
            return Ok(KnownAccount { handle, log: None });
        };
        let cid = Cid::of_blob(&json);
        self.car.add(cid, &json)?;
        Ok(KnownAccount {
            handle,
            log: Some((cid, AuditLog::check(did, &json))),
        })
    }
}
