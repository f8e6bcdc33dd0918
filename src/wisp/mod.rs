//! From wisp records to files. No network, no database.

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
    Fs,
    Subfs,
    Settings,
}

impl Collection {
    pub const ALL: [Self; 3] = [Self::Fs, Self::Subfs, Self::Settings];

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

    pub fn split_key(key: &str) -> Option<(Self, Rkey)> {
        Self::ALL.into_iter().find_map(|collection| {
            Some((
                collection,
                key.strip_prefix(collection.nsid())?.strip_prefix('/')?.parse().ok()?,
            ))
        })
    }

    /// Whether a repository key is in one of the wisp collections. This is called for every frame, so a
    /// prefix check rejects other keys quickly.
    pub fn holds(key: &str) -> bool {
        key.starts_with("place.wisp.") && Self::split_key(key).is_some()
    }

    pub fn key_ranges() -> Vec<KeyRange> {
        Self::ALL
            .map(|collection| KeyRange::collection(collection.nsid()))
            .into()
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
    pub fn parse(uri: &str) -> Option<Self> {
        let (did, key) = uri.strip_prefix("at://")?.split_once('/')?;
        let (Collection::Subfs, rkey) = Collection::split_key(key)? else {
            return None;
        };
        Some(Self {
            did: did.parse().ok()?,
            rkey,
        })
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
