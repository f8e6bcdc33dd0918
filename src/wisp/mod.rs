//! What wisp.place's records mean: which files a site has, and how its author wants them served.
//!
//! Nothing here uses the network or the database. The caller supplies the records, so a build, an import and a
//! restore all read them in the same way.
//!
//! Records become files in these steps:
//!
//! 1. [`record`] parses one manifest or subfs record.
//! 2. [`gather`] collects a manifest and every subfs record that it refers to. [`proof`] does that from the proofs
//!    that are kept with a version.
//! 3. [`expand`] turns those records into one list of paths, each a checked [`SitePath`].
//! 4. [`decode`] turns a file's blob into its bytes.
//! 5. [`inventory`] describes the decoded files. [`charset`] tells it which of them are UTF-8.
//!
//! The other parts are about serving. [`redirects`], [`settings`] and [`media`] read the three things that can give a
//! site [`rules`]. [`hostname`] gives each site and each version its host name.

pub mod charset;
pub mod decode;
pub mod expand;
pub mod gather;
pub mod hostname;
pub mod inventory;
pub mod media;
mod path;
pub mod proof;
pub mod record;
pub mod redirects;
pub mod rules;
pub mod settings;

#[cfg(test)]
mod tests;

use std::fmt;

pub use path::{PathError, SitePath};

use crate::atproto::mst::KeyRange;
use crate::atproto::{Did, Rkey};
use crate::limit::LimitExceeded;

/// The record collections that make up a wisp site.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collection {
    /// Manifests, one for each site.
    Fs,
    /// Parts of a tree of files, which a manifest or another subfs record can include.
    Subfs,
    /// How to serve the site that has the same record key.
    Settings,
}

impl Collection {
    pub const ALL: [Self; 3] = [Self::Fs, Self::Subfs, Self::Settings];

    /// The collection's name in the protocol, which calls it a namespaced identifier.
    pub fn nsid(self) -> &'static str {
        match self {
            Self::Fs => "place.wisp.fs",
            Self::Subfs => "place.wisp.subfs",
            Self::Settings => "place.wisp.settings",
        }
    }

    /// A record's key in its repository.
    pub fn key(self, rkey: &Rkey) -> String {
        format!("{}/{rkey}", self.nsid())
    }

    /// The reverse of [`Self::key`]. Returns `None` for another collection's key, and for an invalid record key.
    pub fn split_key(key: &str) -> Option<(Self, Rkey)> {
        let (nsid, rkey) = key.split_once('/')?;
        let collection = Self::ALL.into_iter().find(|collection| collection.nsid() == nsid)?;
        let rkey = rkey.parse().ok()?;
        Some((collection, rkey))
    }

    /// Whether a repository key is in one of the wisp collections. This is called for every frame, so a
    /// prefix check rejects other keys quickly.
    pub fn holds(key: &str) -> bool {
        key.starts_with("place.wisp.") && Self::split_key(key).is_some()
    }

    /// The ranges of repository keys that hold an account's wisp records.
    pub fn key_ranges() -> Vec<KeyRange> {
        Self::ALL
            .into_iter()
            .map(|collection| KeyRange::collection(collection.nsid()))
            .collect()
    }
}

/// Identifies a site by its account and the record key of its manifest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SiteName {
    pub did: Did,
    pub rkey: Rkey,
}

impl fmt::Display for SiteName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.did, self.rkey)
    }
}

/// Identifies a subfs record, as the `subject` URI of a subfs node does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Subject {
    pub did: Did,
    pub rkey: Rkey,
}

impl Subject {
    /// Parses `at://DID/place.wisp.subfs/RKEY`. A handle is not accepted in place of the DID.
    pub fn parse(uri: &str) -> Option<Self> {
        let (did, key) = uri.strip_prefix("at://")?.split_once('/')?;
        let (Collection::Subfs, rkey) = Collection::split_key(key)? else {
            return None;
        };
        let did = did.parse().ok()?;
        Some(Self { did, rkey })
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at://{}/{}", self.did, Collection::Subfs.key(&self.rkey))
    }
}

/// Why a site's records cannot be expanded into files. Only the author, or a higher limit, can fix these.
#[derive(Clone, Debug, thiserror::Error)]
pub enum SiteError {
    #[error("the manifest is malformed: {0}")]
    Manifest(record::RecordError),
    #[error("subfs record {0} is malformed: {1}")]
    Subfs(Subject, record::RecordError),
    #[error("subfs record {0} is missing")]
    MissingSubfs(Subject),
    #[error("subfs record {0} contains itself, which makes a cycle")]
    Cycle(Subject),
    #[error("{0}: conflict between two different entries at this path")]
    Conflict(SitePath),
    #[error("the site reaches into more than {} accounts, a fixed limit", gather::MAX_ACCOUNTS)]
    TooManyAccounts,
    #[error(transparent)]
    Path(#[from] PathError),
    #[error(transparent)]
    Limit(#[from] LimitExceeded),
}
