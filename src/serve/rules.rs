//! What the server needs to know about one version of a site, beyond its files.

use cap_std::fs::Dir;

use crate::data::DataDir;
use crate::data::store::StoreError;
use crate::disk::At;
use crate::wisp::SiteName;
use crate::wisp::inventory::Inventory;
use crate::wisp::redirects::{self, Redirects};
use crate::wisp::settings::Settings;

/// The estimated memory use of one inventory entry, not counting its path.
const BYTES_PER_FILE: usize = 256;

/// The file metadata, settings and redirects of one version of a site.
pub struct Rules {
    /// Supplies each file's content type and hash.
    pub inventory: Inventory,
    pub settings: Settings,
    pub redirects: Redirects,
}

impl Rules {
    /// The database is never behind the disk, so the inventory and settings that this loads belong to the
    /// version in `root` or to the one after it.
    pub async fn load(data: &DataDir, site: &SiteName, root: &Dir) -> Result<Self, StoreError> {
        let (inventory, settings) = data.store.serving_details(site).await?;
        let file =
            root.is_file(redirects::FILE_NAME).then(|| root.open(redirects::FILE_NAME).and_then(Redirects::read));
        let redirects = file.transpose().at("read the rules in", &data.tree.site(site))?.unwrap_or_default();
        Ok(Self { inventory, settings: Settings::parse(settings.as_deref()), redirects })
    }

    /// Roughly how many bytes of memory this takes.
    pub fn weight(&self) -> usize {
        let files: usize = self.inventory.files.keys().map(|path| BYTES_PER_FILE + path.as_str().len()).sum();
        4096 + files + self.redirects.weight()
    }
}
