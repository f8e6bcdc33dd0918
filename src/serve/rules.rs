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

/// The estimated memory use of one inventory entry, not counting its path.
const BYTES_PER_FILE: usize = 256;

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
    pub fn cache<K: Hash + Eq + Send + Sync + 'static>() -> RulesCache<K> {
        // Cap each entry's weight. Otherwise a site too large for the cache would be reloaded for every request.
        let weigh = |_: &_, rules: &Arc<Self>| rules.weight().min(CACHE_BYTES as usize / 2) as u32;
        let cache = Cache::builder()
            .max_capacity(CACHE_BYTES)
            .weigher(weigh)
            .time_to_idle(CACHE_IDLE_TIME);
        cache.eviction_policy(EvictionPolicy::lru()).build()
    }

    /// For a kept version, from its file and its blobs, less the files of the `hidden` accounts. This blocks.
    pub fn of_version(
        data: &DataDir,
        site: &SiteName,
        version: VersionName,
        hidden: &BTreeSet<Did>,
    ) -> io::Result<Self> {
        let blobs = &data.blobs;
        let mut inventory = data.store.ledger.inventory(version).map_err(io::Error::other)?;
        let mut proofs = data.store.ledger.proofs(version).map_err(io::Error::other)?;
        proofs.retain(|proof| !hidden.contains(proof.did()));
        let layout =
            expand(&proof::gather(site, &proofs, Limits::NONE).map_err(io::Error::other)?).map_err(io::Error::other)?;
        inventory.files.retain(|path, _| layout.files.contains_key(path));
        inventory.directories.retain(|path| layout.directories.contains(path));
        let read = |file| Redirects::read(blobs.read_file(file).map_err(io::Error::other)?);
        let redirects = inventory
            .files
            .get(redirects::FILE_NAME)
            .map(read)
            .transpose()?
            .unwrap_or_default();
        let settings = Settings::parse(proof::settings(site, &proofs).map_err(io::Error::other)?.as_deref());
        Ok(Self {
            inventory,
            settings,
            redirects,
        })
    }

    /// The database is never behind the disk, so the inventory and settings that this loads belong to the
    /// version in `root` or to the one after it.
    pub async fn load(data: &DataDir, site: &SiteName, root: &Dir) -> Result<Self, StoreError> {
        let TreeContent {
            inventory, settings, ..
        } = data.store.snapshot().await?.tree(site).await?.unwrap_or_default();
        let file = root
            .is_file(redirects::FILE_NAME)
            .then(|| root.open(redirects::FILE_NAME).and_then(Redirects::read));
        let redirects = file
            .transpose()
            .at("read the rules in", &data.tree.site(site))?
            .unwrap_or_default();
        Ok(Self {
            inventory,
            settings: Settings::parse(settings.as_deref()),
            redirects,
        })
    }

    /// Roughly how many bytes of memory this takes.
    pub fn weight(&self) -> usize {
        let files: usize = self
            .inventory
            .files
            .keys()
            .map(|path| BYTES_PER_FILE + path.as_str().len())
            .sum();
        let directories: usize = self
            .inventory
            .directories
            .iter()
            .map(|path| 64 + path.as_str().len())
            .sum();
        4096 + files + directories + self.settings.weight() + self.redirects.weight()
    }
}
