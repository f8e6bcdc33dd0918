//! What has been decided about the mirror, an account or a site, and that the network cannot tell us again offline.
//!
//! There are five kinds of [`Decisions`], each in a file of its own here: [`MirrorDecisions`], [`BackupDecisions`],
//! [`AccountDecisions`], [`Identity`] and [`SiteDecisions`]. `files` reads and writes them. Their fields are the keys
//! that docs/history-format.md specifies, so none may be renamed, and a new one needs `#[serde(default)]`.
//!
//! Each subject has at most one small JSON file of each kind, which is replaced whole. A subject about which
//! nothing has been decided has none, so a backfill writes few. A file is never removed, not even when its
//! decisions are undone: its revision is what overrules an older copy of the database.

mod account;
mod backups;
mod files;
mod identity;
mod mirror;
mod numbers;
mod site;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::account::{AccountDecisions, HidingStatus, StoredLabel};
pub use self::backups::{BackupAddress, BackupDecisions, BackupWrite, KnownBackup, Tally};
pub use self::files::Unsaved;
pub use self::identity::Identity;
pub use self::mirror::{BucketWriter, FORMAT, MirrorDecisions, Setup};
pub use self::site::{Newest, SiteDecisions};
use super::Key;
use super::sealed::{seal, unseal};

/// The kind of the one part that a file of decisions has.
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
    /// Rises with each change, which shows whether the file or the database has the later copy.
    pub revision: i64,
    #[serde(flatten)]
    pub decided: T,
}

/// The revision of decisions that nobody has made: a new mirror's, or a guess in the place of lost ones. Any real file
/// is later.
pub const FIRST_REVISION: i64 = 1;

/// The revision of a file of decisions of any kind. `None` if the bytes are damaged.
pub fn revision_of(bytes: &[u8]) -> Option<i64> {
    let json = unseal(PART, bytes)?;
    let fields: serde_json::Value = serde_json::from_slice(&json).ok()?;
    fields.get("revision")?.as_i64()
}

impl<T: Decisions> Revised<T> {
    /// The whole file, with its framing.
    pub fn to_bytes(&self) -> std::io::Result<Vec<u8>> {
        let json = serde_json::to_vec(self)?;
        Ok(seal(PART, &json))
    }

    /// `None` if the bytes are damaged.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let json = unseal(PART, bytes)?;
        serde_json::from_slice(&json).ok()
    }
}
