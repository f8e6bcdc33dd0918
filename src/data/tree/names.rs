//! Where things go in the data directory.

use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::atproto::Did;
use crate::wisp::SiteName;

pub const SITES: &str = "sites";
pub const STAGING: &str = "staging";
/// Has a `sites/` and a `hosts/` of its own, with a compressed copy of each larger text file under the same name.
pub const GZIP: &str = "gzip";
const MAX_NAME_LENGTH: usize = 255;
const KEPT_PREFIX: usize = 160;

/// Returns the account's directory, relative to the data directory.
pub fn account_path(did: &Did) -> PathBuf {
    [SITES, &file_name(did.as_str())].iter().collect()
}

/// Returns the site's directory, relative to the data directory.
pub fn site_path(site: &SiteName) -> PathBuf {
    account_path(&site.did).join(file_name(site.rkey.as_str()))
}

/// Returns the directory of the site's gzip copies, relative to the data directory.
pub fn gzip_path(site: &SiteName) -> PathBuf {
    Path::new(GZIP).join(site_path(site))
}

/// How the names in `staging/` start that belong to a site. It is the same for its files and its gzip copies.
pub fn scratch_tag(site_directory: &Path) -> String {
    let account_and_site = site_directory.iter().rev().take(2).map(|name| name.as_encoded_bytes());
    hex::encode(&Sha256::digest(Vec::from_iter(account_and_site).join(&b'/'))[..12])
}

/// Shortens an identifier that is too long for a file name to a prefix, a `+` and a hash. No DID or
/// rkey contains a `+`, so a shortened name cannot collide with a real one.
fn file_name(identifier: &str) -> String {
    match identifier
        .get(..KEPT_PREFIX)
        .filter(|_| identifier.len() > MAX_NAME_LENGTH)
    {
        Some(prefix) => format!("{prefix}+{}", hex::encode(Sha256::digest(identifier))),
        None => identifier.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_overlong_name_is_shortened_and_its_end_still_counts() {
        assert_eq!(file_name(&"a".repeat(255)), "a".repeat(255));
        let [one, two] = ["1", "2"].map(|end| file_name(&("a".repeat(255) + end)));
        assert!(one != two && one.len() <= 255);
        assert!(one.parse::<crate::atproto::Rkey>().is_err());
    }
}
