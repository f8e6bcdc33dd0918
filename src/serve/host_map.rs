//! Maps host names to sites, using an in-memory snapshot of the database that is reloaded when it may be stale.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use super::current_data::CurrentData;
use crate::data::store::{ServedSite, Store, StoreError};
use crate::wisp::SiteName;
use crate::wisp::hostname::{Hostname, Naming};

const MAX_AGE: Duration = Duration::from_secs(2);
/// A request for an unknown host forces a reload. Reloads start at least this many times the last one's
/// duration apart (capped at `MAX_AGE`), so such requests keep us reloading for about a tenth of the time at
/// most.
const RELOAD_SPACING: u32 = 10;

/// The options of a server. They can change while it runs.
#[derive(Clone, Debug)]
pub struct Settings {
    pub overrides: Overrides,
    /// Whether the base domain lists the sites.
    pub shows_index: bool,
}

/// Host-name options that take precedence over those stored by the last `run` or `sync`.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    pub base_domain: Option<Hostname>,
    pub custom: BTreeMap<Hostname, SiteName>,
}

impl Overrides {
    pub async fn apply_to(self, store: &Store) -> Result<Naming, StoreError> {
        let mut naming = store.naming().await?;
        naming.base_domain = self.base_domain.unwrap_or(naming.base_domain);
        naming.custom.extend(self.custom);
        Ok(naming)
    }
}

/// A snapshot of the served sites and their host names.
pub struct Snapshot {
    pub naming: Naming,
    pub sites: Vec<ServedSite>,
    pub shows_index: bool,
    /// Each host's index into `sites`.
    by_host: HashMap<Hostname, usize>,
    /// The hosts that answer 451.
    pub labelled: HashSet<Hostname>,
    read_at: Instant,
    /// How long the snapshot took to load.
    took: Duration,
}

impl Snapshot {
    pub fn site_at(&self, host: &Hostname) -> Option<&ServedSite> {
        self.sites.get(*self.by_host.get(host)?)
    }
}

/// Holds the current snapshot, and lets one request at a time reload it.
pub struct HostMap {
    data: Arc<CurrentData>,
    settings: watch::Receiver<Settings>,
    known: RwLock<Option<Arc<Snapshot>>>,
    reloading: Mutex<()>,
}

impl HostMap {
    pub fn new(data: Arc<CurrentData>, settings: watch::Receiver<Settings>) -> Self {
        Self { data, settings, known: RwLock::default(), reloading: Mutex::default() }
    }

    /// Returns a snapshot that either contains `host` or was loaded after this call began, so a new site is
    /// never missed.
    pub async fn snapshot_for(&self, host: Option<&Hostname>) -> Result<Arc<Snapshot>, StoreError> {
        let asked_at = Instant::now();
        let has_host = self.current().filter(|known| host.is_some_and(|host| known.by_host.contains_key(host)));
        let _reloading = match has_host {
            Some(known) if known.read_at.elapsed() < MAX_AGE.max(known.took * RELOAD_SPACING * RELOAD_SPACING) => {
                return Ok(known);
            }
            // One request reloads a stale snapshot, while the others keep using it.
            Some(known) => match self.reloading.try_lock() {
                Ok(reloading) => reloading,
                Err(_) => return Ok(known),
            },
            None => self.reloading.lock().await,
        };
        match self.current() {
            Some(known) if known.read_at >= asked_at => return Ok(known),
            Some(known) => tokio::time::sleep_until(known.read_at + (known.took * RELOAD_SPACING).min(MAX_AGE)).await,
            None => {}
        }
        let known = Arc::new(self.read().await?);
        *self.known.write().unwrap_or_else(PoisonError::into_inner) = Some(known.clone());
        Ok(known)
    }

    fn current(&self) -> Option<Arc<Snapshot>> {
        self.known.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    async fn read(&self) -> Result<Snapshot, StoreError> {
        let read_at = Instant::now();
        let (data, Settings { overrides, shows_index }) = (self.data.get().await?, { self.settings.borrow().clone() });
        let (naming, sites) = (overrides.apply_to(&data.store).await?, data.store.served_sites().await?);
        let hosts = sites
            .iter()
            .enumerate()
            .flat_map(|(index, site)| naming.hosts_of(&site.name).into_iter().map(move |host| (host, index)));
        let by_host = hosts.collect();
        let labelled = data.store.labelled_sites().await?.iter().flat_map(|site| naming.hosts_of(site)).collect();
        Ok(Snapshot { by_host, labelled, naming, sites, shows_index, read_at, took: read_at.elapsed() })
    }
}
