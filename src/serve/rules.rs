//! What the server needs to know about one version of a site, beyond its files.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use cap_std::fs::Dir;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use crate::atproto::Did;
use crate::data::DataDir;
use crate::data::ledger::VersionName;
use crate::data::store::{StoreError, TreeContent};
use crate::disk::At;
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::expand::expand;
use crate::wisp::inventory::Inventory;
use crate::wisp::proof;
use crate::wisp::redirects::{self, Redirects};
use crate::wisp::settings::Settings;

/// Estimates of memory use, for the cache's bound. A path's own bytes come on top.
const BYTES_PER_FILE: usize = 256;
const BYTES_PER_DIRECTORY: usize = 64;
const BYTES_PER_SITE: usize = 4096;

const CACHE_BYTES: u64 = 48 << 20;
const CACHE_IDLE_TIME: Duration = Duration::from_secs(5 * 60);

pub type RulesCache<K> = Cache<K, Arc<Rules>>;

/// The file metadata, settings and redirects of one version of a site.
pub struct Rules {
    /// Supplies each file's content type and hash.
    pub inventory: Inventory,
    pub settings: Settings,
    pub redirects: Redirects,
}

impl Rules {
    /// An empty cache that is bounded by the memory that its entries take.
    pub fn cache<K: Hash + Eq + Send + Sync + 'static>() -> RulesCache<K> {
        // Cap each entry's weight. Otherwise a site too large for the cache would be reloaded for every request.
        let weigh = |_: &_, rules: &Arc<Self>| rules.weight().min(CACHE_BYTES as usize / 2) as u32;
        Cache::builder()
            .max_capacity(CACHE_BYTES)
            .weigher(weigh)
            .time_to_idle(CACHE_IDLE_TIME)
            .eviction_policy(EvictionPolicy::lru())
            .build()
    }

    /// For a kept version, from its file and its blobs, less the files of the `hidden` accounts. This blocks.
    pub fn of_version(
        data: &DataDir,
        site: &SiteName,
        version: VersionName,
        hidden: &BTreeSet<Did>,
    ) -> io::Result<Self> {
        let ledger = &data.store.ledger;
        let mut inventory = ledger.inventory(version).map_err(io::Error::other)?;
        let mut proofs = ledger.proofs(version).map_err(io::Error::other)?;

        // The inventory does not say which account a file came from, so the records are expanded again without theirs.
        proofs.retain(|proof| !hidden.contains(proof.did()));
        let records = proof::gather(site, &proofs, Limits::NONE).map_err(io::Error::other)?;
        let layout = expand(&records).map_err(io::Error::other)?;
        inventory.files.retain(|path, _| layout.files.contains_key(path));
        inventory.directories.retain(|path| layout.directories.contains(path));

        let mut redirects = Redirects::default();
        if let Some(file) = inventory.files.get(redirects::FILE_NAME) {
            let reader = data.blobs.read_file(file).map_err(io::Error::other)?;
            redirects = Redirects::read(reader)?;
        }
        let settings = proof::settings(site, &proofs).map_err(io::Error::other)?;
        let settings = Settings::parse(settings.as_deref());
        Ok(Self {
            inventory,
            settings,
            redirects,
        })
    }

    /// For the served version, whose directory is `root`.
    ///
    /// The database is never behind the disk, so the inventory and settings that this loads belong to the
    /// version in `root` or to the one after it.
    pub async fn load(data: &DataDir, site: &SiteName, root: &Dir) -> Result<Self, StoreError> {
        let tree = data.store.snapshot().await?.tree(site).await?;
        let TreeContent {
            inventory, settings, ..
        } = tree.unwrap_or_default();

        let mut redirects = Redirects::default();
        if root.is_file(redirects::FILE_NAME) {
            let read = root.open(redirects::FILE_NAME).and_then(Redirects::read);
            redirects = read.at("read the rules in", &data.tree.site(site))?;
        }
        let settings = Settings::parse(settings.as_deref());
        Ok(Self {
            inventory,
            settings,
            redirects,
        })
    }

    /// Roughly how many bytes of memory this takes.
    pub fn weight(&self) -> usize {
        let mut weight = BYTES_PER_SITE + self.settings.weight() + self.redirects.weight();
        for path in self.inventory.files.keys() {
            weight += BYTES_PER_FILE + path.as_str().len();
        }
        for path in &self.inventory.directories {
            weight += BYTES_PER_DIRECTORY + path.as_str().len();
        }
        weight
    }
}
