//! What the files of the ledger are called.
//!
//! A name is made from a hash, not from the DID and the rkey. It therefore has a fixed length, is safe on a file
//! system that folds case, and does not tell what an erased site was called.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use crate::atproto::Did;
use crate::wisp::SiteName;

/// How many bytes of a SHA-256 make a [`Key`].
const KEY_LENGTH: usize = 20;

#[derive(Debug, thiserror::Error)]
#[error("it is not a name that the mirror gives to a file")]
pub struct InvalidName;

/// Reads the last name in `path` as a [`Key`] or a [`VersionName`]. `None` means that the file is not one of ours.
pub(super) fn parse_file_name<T: FromStr>(path: &Path) -> Option<T> {
    let name = path.file_name()?.to_str()?;
    name.parse().ok()
}

/// Stands for an account or a site in a file's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key([u8; KEY_LENGTH]);

impl Key {
    /// For the mirror's own decisions, of which there is only one file.
    pub const MIRROR: Self = Self([0; KEY_LENGTH]);

    pub fn of_account(did: &Did) -> Self {
        Self::of(did.as_str())
    }

    pub fn of_site(site: &SiteName) -> Self {
        Self::of(&site.to_string())
    }

    fn of(text: &str) -> Self {
        let hash = Sha256::digest(text);
        let mut key = [0; KEY_LENGTH];
        key.copy_from_slice(&hash[..KEY_LENGTH]);
        Self(key)
    }

    /// Version files are spread over 256 directories, as blobs are.
    pub(super) fn shard(self) -> String {
        hex::encode(&self.0[..1])
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl FromStr for Key {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let mut key = [0; KEY_LENGTH];
        hex::decode_to_slice(text, &mut key).map_err(|_| InvalidName)?;
        Ok(Self(key))
    }
}

/// Identifies a version's file. Names sort by site, and then from the oldest version to the newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VersionName {
    pub site: Key,
    /// How many times all of the site's history had been removed before. Numbers start again in each epoch.
    pub epoch: u64,
    pub number: u64,
}

impl VersionName {
    /// The number of a site's partial copy, which holds what could be had of a deploy that could not be built whole.
    pub const PARTIAL: u64 = 0;

    pub fn is_partial(self) -> bool {
        self.number == Self::PARTIAL
    }
}

impl fmt::Display for VersionName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.site, self.epoch, self.number)
    }
}

impl FromStr for VersionName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let fields: Vec<&str> = text.split('.').collect();
        let [site, epoch, number] = fields[..] else {
            return Err(InvalidName);
        };

        let name = Self {
            site: site.parse()?,
            epoch: epoch.parse().map_err(|_| InvalidName)?,
            number: number.parse().map_err(|_| InvalidName)?,
        };

        // Another spelling, such as "01", would give one version two files.
        if name.to_string() == text {
            Ok(name)
        } else {
            Err(InvalidName)
        }
    }
}
