//! Whether a site needs more than a plain web server can tell from its files.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::path::Path;

use sha2::{Digest, Sha256};

use super::inventory::Inventory;
use super::media;
use super::redirects::{self, Redirects};
use super::settings::Settings;

/// A hash of the settings and the files' types. `None` for a plain site.
pub fn fingerprint(inventory: &Inventory, settings: Option<&[u8]>) -> Option<Vec<u8>> {
    let mut hasher = Sha256::new_with_prefix(settings.unwrap_or_default());
    let mut has_rules = settings.is_some() || inventory.files.contains_key(redirects::FILE_NAME);
    for (path, file) in &inventory.files {
        let (path, declared) = (path.as_str(), file.mime_type.as_deref());
        has_rules |= !media::is_implied(path, declared);
        hasher.update([path, "\0", media::content_type(path, declared), "\0"].concat());
    }
    has_rules.then(|| hasher.finalize().to_vec())
}

/// What the author should know about the rules of the site in `root`.
pub fn warnings(root: &Path, inventory: &Inventory, settings: Option<&[u8]>) -> io::Result<BTreeSet<String>> {
    let mut warnings = BTreeSet::from_iter(Settings::parse(settings).warnings);
    if inventory.files.contains_key(redirects::FILE_NAME) {
        warnings.extend(Redirects::read(File::open(root.join(redirects::FILE_NAME))?)?.warnings);
    }
    Ok(warnings)
}
