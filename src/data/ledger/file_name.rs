//! Every kind of file that `blobs/` has, and its path there. A backup has the same files at the same paths.

use std::fmt;
use std::str::FromStr;

use super::decisions::{AccountDecisions, BackupDecisions, Decisions, Identity, MirrorDecisions, SiteDecisions};
use super::names::InvalidName;
use super::{DECISIONS, Key, VERSIONS, VersionName};
use crate::atproto::Cid;

/// Names one file of `blobs/`. It prints as its path in that directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileName {
    Mirror,
    Backups,
    Account(Key),
    Identity(Key),
    Site(Key),
    Version(VersionName),
    Blob(Cid),
}

impl FileName {
    /// The directory of all files of decisions.
    pub const DECISIONS: &str = DECISIONS;
    /// The directory of all versions' files.
    pub const VERSIONS: &str = VERSIONS;

    /// The site that a version or a file of decisions is about.
    pub fn site(self) -> Option<Key> {
        match self {
            Self::Site(key) => Some(key),
            Self::Version(name) => Some(name.site),
            Self::Mirror | Self::Backups | Self::Account(_) | Self::Identity(_) | Self::Blob(_) => None,
        }
    }

    pub fn version(self) -> Option<VersionName> {
        match self {
            Self::Version(name) => Some(name),
            _ => None,
        }
    }

    /// Whether a file of this name always has the same content.
    pub fn is_written_once(self) -> bool {
        match self {
            Self::Blob(_) => true,
            Self::Version(name) => !name.is_partial(),
            Self::Mirror | Self::Backups | Self::Account(_) | Self::Identity(_) | Self::Site(_) => false,
        }
    }

    fn from_segments(segments: &[&str]) -> Result<Self, InvalidName> {
        let name = match *segments {
            [DECISIONS, "mirror"] => Self::Mirror,
            [DECISIONS, "backups"] => Self::Backups,
            [DECISIONS, AccountDecisions::DIRECTORY, key] => Self::Account(key.parse()?),
            [DECISIONS, Identity::DIRECTORY, key] => Self::Identity(key.parse()?),
            [DECISIONS, SiteDecisions::DIRECTORY, key] => Self::Site(key.parse()?),
            [VERSIONS, _shard, version] => Self::Version(version.parse()?),
            [_shard, cid] => Self::Blob(cid.parse().map_err(|_| InvalidName)?),
            _ => return Err(InvalidName),
        };
        Ok(name)
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let of_decisions = match *self {
            Self::Blob(cid) => return write!(f, "{:02x}/{cid}", cid.digest()[0]),
            Self::Version(name) => return write!(f, "{VERSIONS}/{}/{name}", name.site.shard()),
            Self::Mirror => MirrorDecisions::name(Key::MIRROR),
            Self::Backups => BackupDecisions::name(Key::MIRROR),
            Self::Account(key) => AccountDecisions::name(key),
            Self::Identity(key) => Identity::name(key),
            Self::Site(key) => SiteDecisions::name(key),
        };
        write!(f, "{DECISIONS}/{of_decisions}")
    }
}

impl FromStr for FileName {
    type Err = InvalidName;

    fn from_str(path: &str) -> Result<Self, InvalidName> {
        let segments: Vec<&str> = path.split('/').collect();
        let name = Self::from_segments(&segments)?;

        // A file in the wrong directory, or with another spelling, is not where anybody would look for it.
        if name.to_string() == path {
            Ok(name)
        } else {
            Err(InvalidName)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::data::blobs::Blobs;
    use crate::data::ledger::Ledger;
    use crate::disk::MinFreeSpace;

    const VERSION: VersionName = VersionName {
        site: Key::MIRROR,
        epoch: 1,
        number: 2,
    };

    #[test]
    fn every_name_is_read_back_from_its_path() {
        for name in [
            FileName::Mirror,
            FileName::Backups,
            FileName::Account(Key::MIRROR),
            FileName::Identity(Key::MIRROR),
            FileName::Site(Key::MIRROR),
            FileName::Version(VERSION),
            FileName::Blob(Cid::of_blob(b"a")),
        ] {
            assert_eq!(name.to_string().parse::<FileName>().unwrap(), name);
        }
    }

    #[test]
    fn the_paths_are_those_of_the_ledger_and_the_blob_store() {
        let data = Path::new("/data");
        let ledger = Ledger::new(data);
        let cid = Cid::of_blob(b"a");

        assert_eq!(ledger.path(FileName::Version(VERSION)), ledger.version_path(VERSION));
        assert_eq!(
            ledger.path(FileName::Blob(cid)),
            Blobs::new(data, MinFreeSpace(0)).path(cid)
        );
    }

    #[test]
    fn any_other_path_is_not_ours() {
        let misplaced_blob = format!("00/{}", Cid::of_blob(b"a"));
        let misplaced_version = format!("0-versions/ff/{VERSION}");
        for path in [
            "",
            "head.json",
            "incoming/.tmp1",
            "0-decisions/sites/x",
            "../0-decisions/mirror",
            &misplaced_blob,
            &misplaced_version,
        ] {
            assert!(path.parse::<FileName>().is_err(), "{path}");
        }
    }
}
