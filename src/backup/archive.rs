//! Writes sites, with the commits and MST nodes that prove their content, into one CAR file.
//!
//! What goes in is chosen from one snapshot of the database. The copying, which may take hours, then reads only the
//! ledger and the blobs, since an open snapshot would keep SQLite from checkpointing its write-ahead log.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use tokio::runtime;

use super::car_writer::CarWriter;
use super::destination::{Destination, IfExists, OutputKind};
use super::format::{self, AccountEntry, PinEntry, Root, SiteEntry, VersionEntry};
use super::proven::ProvenKeptVersion;
use super::{BackupError, Progress};
use crate::atproto::plc::{AuditLog, LogError};
use crate::atproto::{Cid, Did, Handle};
use crate::clock;
use crate::data::DataDir;
use crate::data::blobs::Blobs;
use crate::data::desired::Hidden;
use crate::data::ledger::Ledger;
use crate::data::store::{Database, HiddenContributor, KeptSite, Snapshot, StoreError, Version};
use crate::disk::unblock;
use crate::wisp::SiteName;
use crate::wisp::proof::Proof;

/// Where an archive is written, and how much it holds.
pub struct Request {
    pub to: PathBuf,
    /// Whether it holds every kept version of a site, or only the newest or pinned one.
    pub with_history: bool,
    pub replaces: Replace,
}

/// When a file that is in the way may be replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replace {
    Never,
    /// Only if damage has kept nothing out of the new archive, since the old one may have the last sound copy.
    IfComplete,
    Always,
}

impl Replace {
    fn if_exists(self) -> IfExists {
        match self {
            Self::Never => IfExists::Fail,
            Self::IfComplete | Self::Always => IfExists::Replace,
        }
    }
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

/// A site, with those of its versions that go into the archive.
struct ChosenSite {
    site: KeptSite,
    /// Oldest first.
    versions: Vec<ChosenVersion>,
}

struct ChosenVersion {
    version: Version,
    /// The other accounts that are hidden, and whose records and files are therefore left out.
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
    let destination = Destination::prepare(
        &request.to,
        OutputKind::File,
        request.replaces.if_exists(),
        data.tree.root(),
    )?;

    let mut chosen = Vec::new();
    for site in sites {
        let versions = choose_versions(&mut snapshot, &site, request.with_history).await?;
        if let Some(last) = versions.last() {
            // This is an estimate, since the blobs are encoded, and earlier versions add a few.
            progress.expect(last.version.size);
        }
        chosen.push(ChosenSite { site, versions });
    }
    drop(snapshot);

    let mut writer = ArchiveWriter {
        database: data.store.database.clone(),
        ledger: data.store.ledger.clone(),
        blobs: data.blobs.clone(),
        car: CarWriter::new(destination.create_file()?, &request.to)?,
        with_history: request.with_history,
        accounts: HashMap::new(),
        progress: progress.clone(),
        archived: Archived::default(),
    };
    unblock(move || {
        let root = writer.add_sites(&chosen)?;
        let ArchiveWriter { car, mut archived, .. } = writer;
        archived.blobs = car.blobs;

        let is_incomplete = !archived.unsound.is_empty();
        let must_keep_old_file = is_incomplete && request.replaces == Replace::IfComplete && request.to.exists();
        if !must_keep_old_file {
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
    let max_count = if with_history { format::MAX_HISTORY + 1 } else { 1 };
    let newest = versions.split_off(versions.len().saturating_sub(max_count));

    let mut chosen = Vec::new();
    for version in newest {
        let is_pinned = site.is_pinned_at(&version);
        let mut hidden = snapshot.hidden_contributors(version.id, is_pinned).await?;
        // A site whose own account is hidden is still archived, and is marked as withdrawn.
        hidden.retain(|contributor| contributor.did != site.name.did);
        chosen.push(ChosenVersion { version, hidden });
    }
    Ok(chosen)
}

/// Whether an error is due to damage to what is stored, as opposed to a failure of the whole command.
fn is_damage(error: &BackupError) -> bool {
    matches!(
        error,
        BackupError::Blob(_) | BackupError::Store(StoreError::Damaged(_) | StoreError::Ledger(_))
    )
}

/// Whether an import must keep the site without serving it. `last` is its last version in the archive.
fn is_withdrawn(site: &KeptSite, last: &Version) -> bool {
    let is_hidden_or_deleted = !site.is_servable() || site.deleted_at.is_some();
    // An import serves the last version, and the pin is there to keep that one from being served.
    let is_held_back = site.facts.is_pinned && !site.is_pinned_at(last);
    // The author has deleted the site since this version, and the mirror has not gone back to it.
    let is_retracted = last.number <= site.retracted_up_to && site.facts.last_good != Some(last.id);
    is_hidden_or_deleted || is_held_back || is_retracted
}

/// What the mirror knows of an account, beyond its proofs.
struct KnownAccount {
    handle: Option<Handle>,
    log: Option<WrittenLog>,
}

/// An audit log that is in the archive.
struct WrittenLog {
    cid: Cid,
    /// A log is checked once, however many versions use it.
    checked: Result<AuditLog, LogError>,
}

/// A version whose proofs and blobs are in the archive.
struct AddedVersion<'a> {
    version: &'a Version,
    entry: VersionEntry,
}

/// Writes the blocks from the leaves up, since a block's links are the hashes of what it leads to. All of its methods
/// block.
struct ArchiveWriter {
    /// Only for each account's handle and audit log.
    database: Arc<Database>,
    ledger: Ledger,
    blobs: Blobs,
    car: CarWriter,
    with_history: bool,
    accounts: HashMap<Did, KnownAccount>,
    progress: Progress,
    archived: Archived,
}

impl ArchiveWriter {
    /// Returns the root.
    fn add_sites(&mut self, sites: &[ChosenSite]) -> Result<Cid, BackupError> {
        let mut entries = Vec::new();
        for site in sites {
            if let Some(entry) = self.add_site(site)? {
                entries.push(entry);
            }
        }
        // If damage has left nothing to archive, that is a failure, and not an empty archive.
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
        let root = Root {
            format: format::FORMAT.into(),
            version: format::VERSION,
            created_at: clock::rfc3339(clock::now()),
            pages,
        };
        Ok(self.car.add_value(&root)?)
    }

    /// Returns the site's entry, or `None` if none of its versions is sound.
    fn add_site(&mut self, chosen: &ChosenSite) -> Result<Option<Cid>, BackupError> {
        let site = &chosen.site;
        let mut sound = self.add_sound_versions(chosen)?;
        // The last version is part of the site's own entry. Only the earlier ones get blocks.
        let Some(last) = sound.pop() else {
            return Ok(None);
        };
        let mut history = Vec::new();
        for earlier in &sound {
            history.push(self.car.add_value(&earlier.entry)?);
        }

        let pinned = chosen.versions.iter().find(|chosen| site.is_pinned_at(&chosen.version));
        let pin = pinned.map(|pinned| PinEntry {
            number: pinned.version.number,
            served: site.is_servable(),
        });
        let mut entry = SiteEntry {
            did: site.name.did.clone(),
            rkey: site.name.rkey.clone(),
            published_at: last.entry.published_at,
            withdrawn: is_withdrawn(site, last.version),
            deleted: site.is_deleted(),
            pin,
            retracted_up_to: None,
            accounts: last.entry.accounts,
            number: None,
            history,
        };
        if self.with_history {
            entry.number = last.entry.number;
            if site.retracted_up_to > 0 {
                entry.retracted_up_to = Some(site.retracted_up_to);
            }
        }

        let cid = self.car.add_value(&entry)?;
        Ok(Some(cid))
    }

    /// A damaged version is noted and left out. It must not cost the site's other versions, or the other sites, their
    /// backup.
    fn add_sound_versions<'a>(&mut self, site: &'a ChosenSite) -> Result<Vec<AddedVersion<'a>>, BackupError> {
        let name = &site.site.name;
        let mut sound = Vec::new();
        for chosen in &site.versions {
            self.progress.check_stop()?;
            let version = &chosen.version;
            match self.add_version(name, chosen) {
                Ok(entry) => sound.push(AddedVersion { version, entry }),
                Err(error) if is_damage(&error) => {
                    let located = if site.versions.len() == 1 {
                        BackupError::InSite(name.clone(), error.into())
                    } else {
                        BackupError::InVersion(name.clone(), version.number, error.into())
                    };
                    self.archived.unsound.push(located);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(sound)
    }

    fn add_version(&mut self, site: &SiteName, chosen: &ChosenVersion) -> Result<VersionEntry, BackupError> {
        let ChosenVersion { version, hidden } = chosen;
        let mut proven = ProvenKeptVersion::read(&self.ledger, site, version.name())?;
        let hidden_when_published = proven.missing_accounts();
        let hidden_dids = hidden.iter().map(|contributor| contributor.did.clone()).collect();
        proven
            .leave_out(site, &hidden_dids)
            .map_err(|error| self.ledger.damaged(version.name(), error))?;

        // The blobs go first, so that a version with a damaged one leaves nothing behind.
        self.car
            .add_blobs(&self.blobs, &proven.signed_blobs(), &self.progress)?;

        let absent = &mut self.archived.absent_contributors;
        for did in hidden_when_published {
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

        let mut log = None;
        let mut is_proven = false;
        if let Some(written) = &account.log {
            match &written.checked {
                Ok(sound) if proof.commit.is_authorised_by(sound) => {
                    log = Some(written.cid);
                    is_proven = true;
                }
                // A sound log that lacks the commit's key is not linked, since an import would refuse the whole
                // archive. That happens if the log is not current yet, or if the key was a thief's and has been undone.
                Ok(_) => {}
                Err(_) => log = Some(written.cid),
            }
        }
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

    /// Looks an account up in the database, and adds its audit log if the mirror has one.
    fn add_account(&mut self, did: &Did) -> Result<KnownAccount, BackupError> {
        let read_from_database = async {
            let mut snapshot = self.database.snapshot().await?;
            let account = snapshot.account(did).await?;
            let handle = account.and_then(|account| account.handle.name);
            let log_json = snapshot.audit_log(did).await?;
            Ok::<_, StoreError>((handle, log_json))
        };
        let (handle, log_json) = runtime::Handle::current().block_on(read_from_database)?;
        let Some(json) = log_json else {
            return Ok(KnownAccount { handle, log: None });
        };

        let cid = Cid::of_blob(&json);
        self.car.add(cid, &json)?;
        let checked = AuditLog::check(did, &json);
        Ok(KnownAccount {
            handle,
            log: Some(WrittenLog { cid, checked }),
        })
    }
}
