//! A site's rules: whatever a plain web server cannot tell from its files. That means `_redirects`, a settings
//! record or an unusual content type.
//!
//! nginx and Caddy serve a site without rules straight from the disk, and pass any other to the daemon.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::path::Path;

use sha2::{Digest, Sha256};

use super::inventory::Inventory;
use super::media;
use super::redirects::{self, Redirects};
use super::settings::Settings;

/// Returns a hash of the settings and the files' content types, or `None` if the site has no rules.
///
/// Both can change while every file keeps its bytes, and the hash is how a build notices that. The text of
/// `_redirects` is not hashed, since a change to it is a change to a file.
pub fn fingerprint(inventory: &Inventory, settings: Option<&[u8]>) -> Option<Vec<u8>> {
    let mut hasher = Sha256::new_with_prefix(settings.unwrap_or_default());
    let mut has_rules = settings.is_some() || inventory.files.contains_key(redirects::FILE_NAME);

    for (path, file) in &inventory.files {
        let path = path.as_str();
        let content_type = file.content_type(path);
        if !media::is_implied(path, &content_type) {
            has_rules = true;
        }
        hasher.update([path, "\0", &content_type, "\0"].concat());
    }

    if has_rules {
        Some(hasher.finalize().to_vec())
    } else {
        None
    }
}

/// Returns the warnings about the settings and the `_redirects` file of the site in `root`.
pub fn warnings(root: &Path, inventory: &Inventory, settings: Option<&[u8]>) -> io::Result<BTreeSet<String>> {
    let settings = Settings::parse(settings);
    let mut warnings = BTreeSet::from_iter(settings.warnings);

    if inventory.files.contains_key(redirects::FILE_NAME) {
        let file = File::open(root.join(redirects::FILE_NAME))?;
        let redirects = Redirects::read(file)?;
        warnings.extend(redirects.warnings);
    }
    Ok(warnings)
}
