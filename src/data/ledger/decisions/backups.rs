//! The mirror's backups, in `0-decisions/backups`.
//!
//! Each backup has a copy of this file as it was when that backup was last written to. That copy is the backup's
//! *marker*. It says whose backup it is, so that no other mirror writes there, and what the backup held at the time.

use serde::{Deserialize, Serialize};

use super::{Decisions, Revised};
use crate::clock::Timestamp;
use crate::data::ledger::Key;

/// Who this mirror is to its backups, and where they are.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BackupDecisions {
    /// A random name, which a restored mirror inherits. Empty until the first backup.
    pub mirror: String,
    /// A random name, which a restored mirror does not inherit.
    pub writer: String,
    /// If all of the mirror was restored from a backup: the revision of that backup's marker.
    pub restored_revision: Option<i64>,
    pub backups: Vec<KnownBackup>,
    /// The backups of the mirror that this one was restored from. Those that are in `backups` too have been taken over.
    pub inherited: Vec<BackupAddress>,
    /// About the backup that was written to last. In a marker, that is the backup that holds it.
    pub last_write: Option<BackupWrite>,
}

/// Where a backup is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, sqlx::FromRow)]
pub struct BackupAddress {
    /// An absolute path, or `s3://BUCKET/PREFIX`.
    pub location: String,
    /// The object store's address. Empty for a directory and for Amazon S3.
    pub endpoint: String,
}

/// One of the mirror's backups.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KnownBackup {
    #[serde(flatten)]
    pub address: BackupAddress,
    /// That of the last marker that this mirror has tried to write there. It is 0 until the backup has a marker.
    pub generation: u64,
    /// Whether it has been given as `--backup`, so that `purge` must reach it.
    pub is_kept_current: bool,
}

/// What a marker says of its own backup.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BackupWrite {
    #[serde(flatten)]
    pub address: BackupAddress,
    /// Rises with each marker. A copy of the mirror that finds a later one than its own knows that it is stale.
    pub generation: u64,
    /// When the mirror's files were listed.
    pub as_of: Timestamp,
    #[serde(flatten)]
    pub tally: Tally,
}

/// How many files a backup holds, so that the loss of one can be noticed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tally {
    /// The versions that are not gone.
    pub versions: u64,
    /// The files of decisions about sites and accounts.
    pub decisions: u64,
    /// False until the first copy has been finished.
    pub is_complete: bool,
}

impl BackupDecisions {
    pub fn find(&self, address: &BackupAddress) -> Option<&KnownBackup> {
        self.backups.iter().find(|backup| backup.address == *address)
    }

    /// The entry for a backup, which is added if there is none. The first one also gives the mirror its names.
    pub fn entry(&mut self, address: &BackupAddress) -> &mut KnownBackup {
        for name in [&mut self.mirror, &mut self.writer] {
            if name.is_empty() {
                *name = format!("{:032x}", fastrand::u128(..));
            }
        }

        let position = self.backups.iter().position(|backup| backup.address == *address);
        let index = position.unwrap_or_else(|| {
            self.backups.push(KnownBackup {
                address: address.clone(),
                generation: 0,
                is_kept_current: false,
            });
            self.backups.len() - 1
        });
        &mut self.backups[index]
    }

    /// The old mirror's backups that this one has not taken over. No erasure reaches them.
    pub fn left_to_old_mirror(&self) -> impl Iterator<Item = &BackupAddress> {
        let is_taken_over = |address: &BackupAddress| self.find(address).is_some_and(KnownBackup::is_claimed);
        self.inherited.iter().filter(move |address| !is_taken_over(address))
    }

    /// What a mirror that is restored from this marker starts with. It changes no backup until it is
    /// told to take one over. It may do that only if it `is_whole`, and was not restored for some targets alone.
    pub fn restored_from(marker: &Revised<Self>, is_whole: bool) -> Self {
        let claimed = marker.decided.backups.iter().filter(|backup| backup.is_claimed());
        Self {
            inherited: claimed.map(|backup| backup.address.clone()).collect(),
            mirror: marker.decided.mirror.clone(),
            restored_revision: is_whole.then_some(marker.revision),
            ..Self::default()
        }
    }
}

impl KnownBackup {
    /// Whether anything may have been copied there.
    pub fn is_claimed(&self) -> bool {
        self.generation > 0
    }
}

impl Decisions for BackupDecisions {
    const IF_LOST: &str = "its backups refuse it until you copy that file back from the one that was written to last";

    fn name(_: Key) -> String {
        "backups".into()
    }

    fn safest() -> Self {
        Self::default()
    }
}
