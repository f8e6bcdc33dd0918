//! What `verify` finds, and what `verify --repair` can do about it.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::atproto::{Cid, Did};
use crate::data::DataDir;
use crate::data::ledger::VersionName;
use crate::data::store::{DATABASE, SiteId};
use crate::wisp::SiteName;

/// One fault that `verify` found.
#[derive(Clone, Debug)]
pub struct Problem {
    /// `changed`, `missing`, `stray` or `damaged`.
    pub kind: &'static str,
    /// The affected path, relative to the data directory.
    pub path: PathBuf,
    pub detail: Option<String>,
    pub(super) repairs: Vec<Repair>,
}

/// An action that `verify --repair` takes. Actions run in the order of these variants, so that a blob is made
/// again before its served file is replaced, and a damaged one is gone before a build looks for it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Repair {
    MakeReadable,
    CatchUp,
    Reindex(SiteId, VersionName),
    RemakeBlobs(SiteName),
    /// Removes what is left of a lost blob, unless it has been made again.
    DiscardBlob(Cid),
    Remove(PathBuf),
    Relist(Did),
    Rebuild(SiteId),
}

impl Problem {
    pub(super) fn in_database(detail: String, repair: Option<Repair>) -> Self {
        Self {
            kind: "damaged",
            path: DATABASE.into(),
            detail: Some(detail),
            repairs: repair.into_iter().collect(),
        }
    }

    /// For a file under `blobs/` that is missing or damaged.
    pub(super) fn in_file(data: &DataDir, path: &Path, detail: String, repairs: Vec<Repair>) -> Self {
        let kind = if path.exists() { "damaged" } else { "missing" };
        // A mirror with an older schema is read through a copy, whose ledger stands for its database.
        let path = path
            .strip_prefix(data.tree.root())
            .unwrap_or(Path::new(DATABASE))
            .to_owned();
        Self {
            kind,
            path,
            detail: Some(detail),
            repairs,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<7} {}", self.kind, self.path.display())?;
        self.detail.iter().try_for_each(|detail| write!(f, ": {detail}"))
    }
}
