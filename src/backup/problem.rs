//! What `verify` finds, and what `verify --repair` can do about it.
//!
//! The check that finds a problem knows best what would mend it, so each problem carries its repairs.
//! `repair` runs them.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::atproto::{Cid, Did};
use crate::data::DataDir;
use crate::data::ledger::VersionName;
use crate::data::store::{DATABASE, SiteId};
use crate::data::tree::TreeFault;
use crate::wisp::SiteName;

/// One fault that `verify` found.
#[derive(Clone, Debug)]
pub struct Problem {
    /// `changed`, `missing`, `stray` or `damaged`.
    pub kind: &'static str,
    /// The affected path, relative to the data directory or to the backup.
    pub path: PathBuf,
    pub detail: Option<String>,
    /// Empty if no action is needed, or none would help.
    pub(super) repairs: Vec<Repair>,
}

/// An action that `verify --repair` takes. Actions run in the order of these variants, so that a blob is made
/// again before its served file is replaced, and a damaged one is gone before a build looks for it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Repair {
    /// Lets a web server read the directories of the served tree.
    MakeReadable,
    /// Makes the database agree with the ledger.
    CatchUp,
    /// Indexes a version again from its file.
    Reindex(SiteId, VersionName),
    /// Tries to make lost blobs again from the site's served files.
    RemakeBlobs(SiteName),
    /// Removes what is left of a lost blob, unless it has been made again.
    DiscardBlob(Cid),
    /// Removes a stray. The path is relative to the data directory.
    Remove(PathBuf),
    /// Has the account's listing fetched again.
    Relist(Did),
    /// Queues a build that hashes the site's served files instead of trusting them.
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

    /// For a path in the served tree, or among its links.
    pub(super) fn in_tree(fault: TreeFault, path: PathBuf, repairs: Vec<Repair>) -> Self {
        Self {
            kind: fault.as_str(),
            path,
            detail: None,
            repairs,
        }
    }

    pub(super) fn in_backup(kind: &'static str, path: String, detail: String) -> Self {
        Self {
            kind,
            path: path.into(),
            detail: Some(detail),
            repairs: Vec::new(),
        }
    }

    /// For a file under `blobs/` that is missing or damaged.
    pub(super) fn in_file(data: &DataDir, path: &Path, detail: String, repairs: Vec<Repair>) -> Self {
        let kind = if path.exists() { "damaged" } else { "missing" };
        // A mirror with an older schema is read through a copy, which has a ledger outside the data directory. That
        // ledger was made from the mirror's database, so the database is what gets the blame.
        let path = match path.strip_prefix(data.tree.root()) {
            Ok(relative) => relative.to_owned(),
            Err(_) => PathBuf::from(DATABASE),
        };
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
        if let Some(detail) = &self.detail {
            write!(f, ": {detail}")?;
        }
        Ok(())
    }
}
