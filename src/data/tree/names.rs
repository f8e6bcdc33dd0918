//! Where things go in the data directory.
//!
//! A site is served from `sites/DID/RKEY`. Operators point web servers at these paths, so they must never change.

use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::atproto::Did;
use crate::wisp::SiteName;

pub const SITES: &str = "sites";
/// Holds the trees that are being written, and those that await deletion.
pub const STAGING: &str = "staging";
/// Has a `sites/` and a `hosts/` of its own, with a compressed copy of each larger text file under the same name.
pub const GZIP: &str = "gzip";

/// The longest file name that the common file systems accept, in bytes.
const MAX_NAME_LENGTH: usize = 255;
/// How many bytes of a longer identifier stay in its file name.
const KEPT_PREFIX: usize = 160;

/// Returns the account's directory, relative to the data directory.
pub fn account_path(did: &Did) -> PathBuf {
    Path::new(SITES).join(file_name(did.as_str()))
}

/// Returns the site's directory, relative to the data directory.
pub fn site_path(site: &SiteName) -> PathBuf {
    account_path(&site.did).join(file_name(site.rkey.as_str()))
}

/// Returns the directory of the site's gzip copies, relative to the data directory.
pub fn gzip_path(site: &SiteName) -> PathBuf {
    Path::new(GZIP).join(site_path(site))
}

/// The start of each name in `staging/` that belongs to a site.
///
/// It is a hash of the last two names in the path, so it is the same for the site's files and for its gzip copies.
pub fn scratch_tag(site_directory: &Path) -> String {
    let site_and_account = site_directory.iter().rev().take(2);
    let names: Vec<&[u8]> = site_and_account.map(|name| name.as_encoded_bytes()).collect();
    let hash = Sha256::digest(names.join(&b'/'));
    hex::encode(&hash[..12])
}

/// Shortens an identifier that is too long for a file name to a prefix, a `+` and a hash. No DID or
/// rkey contains a `+`, so a shortened name cannot collide with a real one.
fn file_name(identifier: &str) -> String {
    if identifier.len() > MAX_NAME_LENGTH
        && let Some(prefix) = identifier.get(..KEPT_PREFIX)
    {
        let hash = hex::encode(Sha256::digest(identifier));
        return format!("{prefix}+{hash}");
    }
    identifier.to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_overlong_name_is_shortened_and_its_end_still_counts() {
        let longest = "a".repeat(255);
        assert_eq!(file_name(&longest), longest);

        let one = file_name(&format!("{longest}1"));
        let two = file_name(&format!("{longest}2"));
        assert_ne!(one, two);
        assert!(one.len() <= 255);
        assert!(one.parse::<crate::atproto::Rkey>().is_err());
    }
}
