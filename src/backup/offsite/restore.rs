//! Fills an empty data directory's `blobs/` from a backup. Opening the mirror then makes all the rest from that.
//!
//! The files are gathered in `restoring/blobs`, which becomes `blobs` in one rename. So no command ever finds half of a
//! mirror, with versions and without the decisions that hide them. After a kill, the same command goes on:
//!
//! | It finds | It |
//! |---|---|
//! | `restoring/blobs` | reads the backup again, apart from the blobs that it has |
//! | `blobs`, and `restoring/outcome` | has only the database and the served tree left to make |

use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::reader::{BackupReader, BackupReport, WantedSites};
use super::{Location, OffsiteError, Result};
use crate::atproto::{Did, Handle};
use crate::backup::Progress;
use crate::clock::Timestamp;
use crate::data::blobs::Blobs;
use crate::data::ledger::decisions::{BackupDecisions, Decisions, Identity, MirrorDecisions, Revised, Unsaved};
use crate::data::ledger::{FileName, Key, Ledger, RESTORING, if_sound};
use crate::data::store::{Database, LOCK, WriterLock};
use crate::disk::{self, At, DiskError, MinFreeSpace, PRIVATE_DIRECTORY};

const OUTCOME: &str = "outcome";

/// A restore that has read the backup's decisions, and can therefore tell whose a handle is.
pub struct Restore {
    data_directory: PathBuf,
    /// The ledger in `restoring/`.
    ledger: Ledger,
    reader: BackupReader,
    _lock: WriterLock,
}

/// What a restore has to tell its user. It is saved before the rename, so that a kill cannot lose it.
#[derive(Serialize, Deserialize)]
pub struct Restored {
    /// The location and the targets. A command with others must not take this outcome for its own.
    request: String,
    pub sites: u64,
    pub versions: u64,
    pub blobs: u64,
    pub problems: Vec<String>,
    pub notices: Vec<String>,
    pub as_of: Option<Timestamp>,
}

impl Restore {
    /// The outcome of the same request, if a kill has come after its download.
    pub fn interrupted(data_directory: &Path, request: &str) -> Option<Restored> {
        let json = fs::read(data_directory.join(RESTORING).join(OUTCOME)).ok()?;
        let restored: Restored = serde_json::from_slice(&json).ok()?;
        let is_in_place = Ledger::new(data_directory).root().exists();
        (is_in_place && restored.request == request).then_some(restored)
    }

    pub async fn begin(
        data_directory: &Path,
        location: Location,
        min_free_space: MinFreeSpace,
        progress: Progress,
    ) -> Result<Self> {
        check_is_empty(data_directory)?;
        let lock = Database::lock(data_directory)?;
        // Another command may have made a mirror here since the first look, which kept us from leaving a lock file in a
        // stranger's directory.
        check_is_empty(data_directory)?;

        let staging = data_directory.join(RESTORING);
        let ledger = Ledger::new(&staging);
        let blobs = Blobs::new(&staging, min_free_space);
        disk::ensure_directory(&staging, PRIVATE_DIRECTORY)?;
        blobs.prepare()?;
        // An earlier attempt may have been killed between writing a version and checking it.
        for folder in [FileName::DECISIONS, FileName::VERSIONS] {
            disk::remove(&ledger.root().join(folder))?;
        }

        let mut reader = BackupReader::new(location, ledger.clone(), Some(blobs), progress);
        if let Err(error) = reader.read_decisions().await {
            // If these are empty, as after a mistyped location, nothing is left to go on with.
            for directory in [ledger.root(), &staging] {
                fs::remove_dir(directory).ok();
            }
            return Err(error);
        }
        Ok(Self {
            data_directory: data_directory.to_owned(),
            ledger,
            reader,
            _lock: lock,
        })
    }

    /// The account that had this handle, as far as the mirror knew.
    pub fn find_account(&self, handle: &Handle) -> Result<Option<Key>, DiskError> {
        for key in self.ledger.subjects(Identity::DIRECTORY)? {
            let identity = self.read::<Identity>(key)?;
            if identity.is_some_and(|identity| identity.decided.handle.as_ref() == Some(handle)) {
                return Ok(Some(key));
            }
        }

        let Some(mirror) = self.read::<MirrorDecisions>(Key::MIRROR)? else {
            return Ok(None);
        };
        let target = mirror.decided.setup.target_handles.get(handle.as_str());
        let did: Option<Did> = target.and_then(|did| did.parse().ok());
        Ok(did.as_ref().map(Key::of_account))
    }

    /// Reads the versions and blobs of the targets, or with none of all sites, and puts `blobs/` in its place.
    pub async fn download(mut self, targets: Vec<WantedSites>, request: String) -> Result<Restored> {
        let report = self.reader.read_all(targets.clone()).await?;
        for target in targets {
            let is_found = self.reader.findings.sites.values().any(|site| target.includes(site));
            // A target's versions may all be damaged, and the report then says more than this error would.
            if !is_found && report.problems.is_empty() {
                return Err(OffsiteError::NoSuchTarget(target.label));
            }
        }

        self.drop_decisions_of_unwanted_sites()?;
        self.disown()?;
        let restored = Restored::of(report, request);
        self.put_in_place(&restored)?;
        Ok(restored)
    }

    /// Removes what is left of `restoring/`, once the mirror has been opened and its sites are served.
    pub fn end(data_directory: &Path) -> Result<(), DiskError> {
        disk::remove(&data_directory.join(RESTORING))
    }

    /// They pin and expire versions that this mirror does not have. If it follows such a site later, it starts afresh.
    fn drop_decisions_of_unwanted_sites(&self) -> Result<(), DiskError> {
        let mut directories = Vec::new();
        for site in &self.reader.findings.unwanted_sites {
            let path = self.ledger.path(FileName::Site(*site));
            disk::remove(&path)?;
            directories.extend(path.parent().map(Path::to_owned));
        }
        directories.dedup();
        disk::flush_all(self.ledger.root(), &directories)
    }

    /// Makes the mirror a stranger to the old one's backups and bucket. A restore may be only a trial, so it must not
    /// write to those until it is told to take them over.
    fn disown(&self) -> Result<(), DiskError> {
        let mut files = Vec::new();
        match self.read::<BackupDecisions>(Key::MIRROR)? {
            Some(mut marker) => {
                let is_whole = self.reader.findings.unwanted_sites.is_empty();
                marker.decided = BackupDecisions::restored_from(&marker, is_whole);
                files.push(self.revised(marker)?);
            }
            None => disk::remove(&self.ledger.path(FileName::Backups))?,
        }

        if let Some(mut mirror) = self.read::<MirrorDecisions>(Key::MIRROR)?
            && let Some(bucket) = &mut mirror.decided.setup.bucket
        {
            bucket.generation = 0;
            files.push(self.revised(mirror)?);
        }
        self.ledger.save(files)
    }

    fn read<T: Decisions>(&self, key: Key) -> Result<Option<Revised<T>>, DiskError> {
        Ok(if_sound(self.ledger.decisions(key))?.flatten())
    }

    fn revised<T: Decisions>(&self, mut changed: Revised<T>) -> Result<Unsaved, DiskError> {
        let name = T::name(Key::MIRROR);
        changed.revision = changed.revision.saturating_add(1);
        let bytes = changed.to_bytes().at("write", &self.ledger.decisions_path(&name))?;
        Ok(Unsaved { name, bytes })
    }

    fn put_in_place(&self, restored: &Restored) -> Result<(), DiskError> {
        let outcome = self.data_directory.join(RESTORING).join(OUTCOME);
        let json = serde_json::to_vec(restored).at("write", &outcome)?;
        fs::write(&outcome, json).at("write", &outcome)?;
        disk::flush(&outcome)?;

        let destination = Ledger::new(&self.data_directory);
        fs::rename(self.ledger.root(), destination.root()).at("create", destination.root())?;
        disk::flush(&self.data_directory)
    }
}

impl Restored {
    fn of(report: BackupReport, request: String) -> Self {
        Self {
            request,
            sites: report.sites,
            versions: report.versions,
            blobs: report.blobs,
            problems: report.problems.iter().map(ToString::to_string).collect(),
            notices: report.notices,
            as_of: report.as_of,
        }
    }
}

fn check_is_empty(data_directory: &Path) -> Result<()> {
    // The data directory may be the top of a disk of its own.
    let is_harmless = |path: &PathBuf| [RESTORING, LOCK, "lost+found"].iter().any(|name| path.ends_with(name));
    if disk::children(data_directory)?.iter().all(is_harmless) {
        Ok(())
    } else {
        Err(OffsiteError::NotEmpty(data_directory.to_owned()))
    }
}
