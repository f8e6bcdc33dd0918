//! A site's rules: whatever a plain web server cannot tell from its files. That means `_redirects`, a
//! settings record or an unusual content type.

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
pub fn fingerprint(inventory: &Inventory, settings: Option<&[u8]>) -> Option<Vec<u8>> {
    let mut hasher = Sha256::new_with_prefix(settings.unwrap_or_default());
    let mut has_rules = settings.is_some() || inventory.files.contains_key(redirects::FILE_NAME);
    for (path, file) in &inventory.files {
        let (path, content_type) = (path.as_str(), file.content_type(path.as_str()));
        has_rules |= !media::is_implied(path, &content_type);
        hasher.update([path, "\0", &content_type, "\0"].concat());
    }
    has_rules.then(|| hasher.finalize().to_vec())
}

/// Returns the warnings about the settings and the `_redirects` file of the site in `root`.
pub fn warnings(root: &Path, inventory: &Inventory, settings: Option<&[u8]>) -> io::Result<BTreeSet<String>> {
    let mut warnings = BTreeSet::from_iter(Settings::parse(settings).warnings);
    if inventory.files.contains_key(redirects::FILE_NAME) {
        warnings.extend(Redirects::read(File::open(root.join(redirects::FILE_NAME))?)?.warnings);
    }
    Ok(warnings)
}
