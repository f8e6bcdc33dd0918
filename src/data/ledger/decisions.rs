//! What has been decided about the mirror, an account or a site, and that the network cannot tell us again offline.
//!
//! Each subject has at most one small JSON file of each kind, which is replaced whole. A subject about which
//! nothing has been decided has none, so a backfill writes few. A file is never removed, not even when its
//! decisions are undone: its revision is what overrules an older copy of the database.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::expiry::{Numbers, Promise};
use super::sealed::{read_part, seal, unseal};
use super::{DECISIONS, Key, Ledger, LedgerError, VersionName};
use crate::atproto::{Did, Handle, Rkey};
use crate::clock::Timestamp;
use crate::disk::{self, DiskError};

/// The format of the whole ledger. [`MirrorDecisions`] carries it.
pub const FORMAT: u32 = 1;
const PART: &str = "decisions";

/// One kind of file of decisions. Its default value is what holds for a subject that has no file.
pub trait Decisions: Clone + Default + PartialEq + Serialize + DeserializeOwned + Send + 'static {
    /// Tells the operator what follows from [`Self::safest`].
    const IF_LOST: &str;

    /// The file's path in `0-decisions/`.
    fn name(key: Key) -> String;

    /// What to assume when the file is damaged and the database has no copy of it. It must neither serve
    /// what may have been withdrawn, nor remove what may have been promised.
    fn safest() -> Self;
}

/// The content of a file of decisions.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Revised<T> {
    /// Rises with each change, so that of two copies the later can be told.
    pub revision: i64,
    #[serde(flatten)]
    pub decided: T,
}

impl<T: Decisions> Revised<T> {
    pub fn to_bytes(&self) -> std::io::Result<Vec<u8>> {
        Ok(seal(PART, &serde_json::to_vec(self)?))
    }

    /// `None` if the bytes are damaged.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(&unseal(PART, bytes)?).ok()
    }
}

/// What holds for the whole mirror.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MirrorDecisions {
    pub format: u32,
    #[serde(flatten)]
    pub setup: Setup,
    /// What a site is promised, unless it has a promise of its own.
    pub retention: Promise,
    /// An erasure has begun, and some of what it erases may still be on the disk.
    pub is_erasing: bool,
}

/// What the options of the last `run` or `sync` said, as far as later commands go by it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Setup {
    /// Each is `DID/RKEY`, where either part may be `*`.
    pub targets: Vec<String>,
    /// What each handle that was given as a target last resolved to.
    pub target_handles: BTreeMap<String, String>,
    pub exclusions: Vec<String>,
    /// Each labeler's DID, with the values that hide.
    pub labelers: BTreeMap<String, Vec<String>>,
    /// Each of the operator's own domains, with its site as `DID/RKEY`. The base domain has no site.
    pub hosts: Vec<(String, Option<String>)>,
    pub bucket: Option<BucketWriter>,
}

/// The bucket that `--publish` writes to, and this mirror's name there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct BucketWriter {
    pub url: String,
    pub endpoint: String,
    pub writer: String,
    /// Of the last head that this mirror has tried to write. A copy that has fallen behind can tell so by this.
    pub generation: i64,
    pub is_active: bool,
}

impl Default for MirrorDecisions {
    fn default() -> Self {
        Self {
            format: FORMAT,
            setup: Setup::default(),
            retention: Promise::BEFORE_ANY_RUN,
            is_erasing: false,
        }
    }
}

impl Decisions for MirrorDecisions {
    const IF_LOST: &str =
        "no site is served until the next `run` or `sync`, and no version expires until you state the --keep- options";

    fn name(_: Key) -> String {
        "mirror".into()
    }

    /// Every site is excluded, until the next `run` or `sync` states the real patterns.
    fn safest() -> Self {
        let setup = Setup {
            exclusions: vec!["*/*".into()],
            ..Setup::default()
        };
        Self {
            setup,
            retention: Promise::EVERYTHING,
            ..Self::default()
        }
    }
}

/// What hides an account or one of its sites.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AccountDecisions {
    pub did: Option<Did>,
    /// The rkeys that the operator has blocked. [`Self::WHOLE_ACCOUNT`] may be among them.
    pub blocked: BTreeSet<String>,
    /// Those of `blocked` that were also erased, which an import must not bring back.
    pub purged: BTreeSet<String>,
    pub labels: Vec<StoredLabel>,
    pub status: HidingStatus,
}

impl AccountDecisions {
    pub const DIRECTORY: &str = "accounts";
    pub const WHOLE_ACCOUNT: &str = "*";

    /// Without an rkey, asks about the account as a whole.
    pub fn has_purged(&self, rkey: Option<&Rkey>) -> bool {
        self.purged.contains(Self::WHOLE_ACCOUNT) || rkey.is_some_and(|rkey| self.purged.contains(rkey.as_str()))
    }
}

/// The latest label for one subject and value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct StoredLabel {
    /// `*` for the whole account.
    pub rkey: String,
    pub labeler: String,
    pub value: String,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub is_active: bool,
}

/// Those reports of an account's status that hide it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct HidingStatus {
    /// Why its own PDS calls it inactive.
    pub pds: Option<String>,
    /// Who reported a takedown that has not been lifted.
    pub takedown: Option<String>,
    /// The inactive status in an event that its PDS has not answered.
    pub event: Option<String>,
    pub deleted_at: Option<Timestamp>,
}

impl Decisions for AccountDecisions {
    const IF_LOST: &str = "its account is blocked until you unblock it";

    fn name(key: Key) -> String {
        format!("{}/{key}", Self::DIRECTORY)
    }

    fn safest() -> Self {
        Self {
            blocked: [Self::WHOLE_ACCOUNT.into()].into(),
            ..Self::default()
        }
    }
}

/// What names an account offline, and proves its keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    pub handle: Option<Handle>,
    /// The handle that its DID document claims, confirmed or not. Patterns of `--exclude` match this one too.
    pub claimed_handle: Option<Handle>,
    /// The JSON of a did:plc's audit log, exactly as it was served.
    pub audit_log: Option<String>,
    /// Whether `audit_log` came from an archive, and not from the PLC directory.
    pub is_log_imported: bool,
}

impl Identity {
    pub const DIRECTORY: &str = "identities";
}

impl Decisions for Identity {
    const IF_LOST: &str = "the next `run` or `sync` fetches its handle and its audit log again";

    fn name(key: Key) -> String {
        format!("{}/{key}", Self::DIRECTORY)
    }

    fn safest() -> Self {
        Self::default()
    }
}

/// Which of a site's versions are kept, and which one is served.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SiteDecisions {
    /// Every version of an earlier epoch is gone.
    pub epoch: u64,
    /// The versions of this epoch that have expired.
    pub expired: Numbers,
    /// When a version stopped being served, where the date of the next kept version does not tell.
    pub replaced_at: BTreeMap<String, Timestamp>,
    /// `None` means that of [`MirrorDecisions`].
    pub retention: Option<Promise>,
    pub pinned: Option<u64>,
    pub deleted_at: Option<Timestamp>,
    /// The highest version that the site had when it was last deleted. Its author has taken those back.
    pub retracted_up_to: u64,
    /// A version that is served although it is retracted or came in as withdrawn, since it has been confirmed.
    pub confirmed: Option<u64>,
    /// The operator has asked for the site to be erased, and its versions are not gone yet.
    pub is_erasing: bool,
}

/// What [`SiteDecisions::current`] needs to know of a site's newest version.
#[derive(Clone, Copy, Debug, sqlx::FromRow)]
pub struct Newest {
    pub number: u64,
    pub is_withdrawn: bool,
}

impl SiteDecisions {
    pub const DIRECTORY: &str = "sites";

    /// Whether the version has expired or been erased. Only then may its file be removed.
    pub fn is_gone(&self, version: VersionName) -> bool {
        version.epoch < self.epoch || (version.epoch == self.epoch && self.expired.contains(version.number))
    }

    /// The number of the version to serve, unless something hides the site.
    pub fn current(&self, newest: Option<Newest>) -> Option<u64> {
        if self.is_erasing {
            return None;
        }
        if self.pinned.is_some() {
            return self.pinned;
        }
        let Newest { number, is_withdrawn } = newest?;
        let stands = !is_withdrawn && number > self.retracted_up_to;
        (stands || self.confirmed == Some(number)).then_some(number)
    }

    /// When the site was deleted. A later version shows that its name is in use again.
    pub fn deletion(&self, newest_number: u64) -> Option<Timestamp> {
        if newest_number <= self.retracted_up_to {
            self.deleted_at
        } else {
            None
        }
    }

    pub fn replacement_of(&self, number: u64) -> Option<Timestamp> {
        self.replaced_at.get(&number.to_string()).copied()
    }

    pub fn set_replacement(&mut self, number: u64, time: Timestamp) {
        self.replaced_at.insert(number.to_string(), time);
    }

    pub fn expire(&mut self, number: u64) {
        self.expired.insert(number);
        self.replaced_at.remove(&number.to_string());
    }

    /// Ends every version that the site has. A later one starts again at number 1.
    pub fn start_epoch(&mut self) {
        *self = Self {
            epoch: self.epoch + 1,
            retention: self.retention,
            ..Self::default()
        };
    }
}

impl Decisions for SiteDecisions {
    const IF_LOST: &str =
        "its site has lost any pin, keeps all versions, and is not served until its PDS has been asked";

    fn name(key: Key) -> String {
        format!("{}/{key}", Self::DIRECTORY)
    }

    /// The caller sets `epoch` and `retracted_up_to` to the highest that it finds, so that the site is
    /// served again only when its PDS has been asked.
    fn safest() -> Self {
        Self {
            retention: Some(Promise::EVERYTHING),
            ..Self::default()
        }
    }
}

/// A file of decisions that is about to be written.
pub struct Unsaved {
    /// From [`Decisions::name`].
    pub name: String,
    pub bytes: Vec<u8>,
}

impl Unsaved {
    /// A backfill writes an identity for every account, and would spend its time waiting for the disk. None of them
    /// is needed to withdraw or keep anything, and the database has a copy, so the kernel may write them when it likes.
    pub fn needs_flush(&self) -> bool {
        !self.name.starts_with(Identity::DIRECTORY)
    }
}

impl Ledger {
    pub fn decisions_path(&self, name: &str) -> PathBuf {
        self.root.join(DECISIONS).join(name)
    }

    /// Whether the ledger holds all that a database could be made from. The mirror's own file is written last
    /// when a database from before the ledger is moved into it.
    pub fn is_complete(&self) -> bool {
        self.decisions_path(&MirrorDecisions::name(Key::MIRROR)).exists()
    }

    /// `None` if nothing has been decided.
    pub fn decisions<T: Decisions>(&self, key: Key) -> Result<Option<Revised<T>>, LedgerError> {
        let path = self.decisions_path(&T::name(key));
        let json = match read_part(&path, PART) {
            Err(LedgerError::Missing(_)) => return Ok(None),
            json => json?,
        };
        let parsed = serde_json::from_slice(&json);
        parsed.map(Some).map_err(|error| LedgerError::Damaged {
            path,
            cause: error.to_string(),
        })
    }

    /// The ledger's format, which can be read even if a newer release has changed the rest.
    pub fn format(&self) -> Option<u64> {
        let json = read_part(&self.decisions_path(&MirrorDecisions::name(Key::MIRROR)), PART).ok()?;
        serde_json::from_slice::<serde_json::Value>(&json)
            .ok()?
            .get("format")?
            .as_u64()
    }

    /// The subjects that have a file in one of the directories of `0-decisions/`.
    pub fn subjects(&self, directory: &str) -> Result<BTreeSet<Key>, DiskError> {
        let key_of = |path: &PathBuf| path.file_name()?.to_str()?.parse::<Key>().ok();
        Ok(disk::children(&self.decisions_path(directory))?
            .iter()
            .filter_map(key_of)
            .collect())
    }

    /// Replaces these files, and returns when they would survive a power cut.
    pub fn save(&self, files: Vec<Unsaved>) -> Result<(), DiskError> {
        let mirror = MirrorDecisions::name(Key::MIRROR);
        let (last, first): (Vec<Unsaved>, Vec<Unsaved>) = files.into_iter().partition(|file| file.name == mirror);
        // The mirror's retention may only get shorter once each site that relied on it has its own.
        self.save_together(first)?;
        self.save_together(last)
    }

    fn save_together(&self, files: Vec<Unsaved>) -> Result<(), DiskError> {
        let mut drafts = Vec::new();
        let mut unflushed = Vec::new();
        for file in &files {
            let draft = self.write_temporary(&file.bytes)?;
            if file.needs_flush() {
                unflushed.push(draft.to_path_buf());
            }
            drafts.push(draft);
        }
        disk::flush_all(&self.root, &unflushed)?;

        let mut directories = BTreeSet::new();
        for (file, draft) in files.iter().zip(drafts) {
            let changed = self.put_in_place(draft, &self.decisions_path(&file.name))?;
            if file.needs_flush() {
                directories.extend(changed);
            }
        }
        disk::flush_all(&self.root, &Vec::from_iter(directories))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn which_version_is_current() {
        let site = SiteDecisions::default;
        let newest = |number, is_withdrawn| Some(Newest { number, is_withdrawn });
        for (decided, newest, current) in [
            (site(), None, None),
            (site(), newest(3, false), Some(3)),
            (site(), newest(3, true), None),
            (
                SiteDecisions {
                    confirmed: Some(3),
                    ..site()
                },
                newest(3, true),
                Some(3),
            ),
            (
                SiteDecisions {
                    confirmed: Some(2),
                    ..site()
                },
                newest(3, true),
                None,
            ),
            (
                SiteDecisions {
                    retracted_up_to: 3,
                    ..site()
                },
                newest(3, false),
                None,
            ),
            (
                SiteDecisions {
                    retracted_up_to: 3,
                    ..site()
                },
                newest(4, false),
                Some(4),
            ),
            (
                SiteDecisions {
                    retracted_up_to: 3,
                    pinned: Some(1),
                    ..site()
                },
                newest(3, false),
                Some(1),
            ),
            (
                SiteDecisions {
                    is_erasing: true,
                    pinned: Some(1),
                    ..site()
                },
                newest(3, false),
                None,
            ),
        ] {
            assert_eq!(decided.current(newest), current, "{decided:?}");
        }
    }

    #[test]
    fn an_old_erasure_never_covers_a_later_version() {
        let version = |epoch, number| VersionName {
            site: Key::MIRROR,
            epoch,
            number,
        };
        let mut site = SiteDecisions::default();
        site.expire(1);
        site.start_epoch();
        assert!(site.is_gone(version(0, 2)));
        assert!(!site.is_gone(version(1, 1)));
    }
}
