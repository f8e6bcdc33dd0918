//! Which host name is which site: a copy of the database's answer, renewed when it may be behind.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::data::DataDir;
use crate::data::store::{ServedSite, Store, StoreError};
use crate::wisp::SiteName;
use crate::wisp::hostname::{Hostname, Naming};

const MAX_AGE: Duration = Duration::from_secs(2);
/// Requests for unknown names can keep us reloading for at most one part in this many.
const REST: u32 = 10;

/// What the options say, where it differs from what the last `run` or `sync` stored.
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

pub struct Known {
    pub naming: Naming,
    pub sites: Vec<ServedSite>,
    by_host: HashMap<Hostname, usize>,
    read_at: Instant,
    took: Duration,
}

impl Known {
    pub fn site_at(&self, host: &Hostname) -> Option<&ServedSite> {
        self.sites.get(*self.by_host.get(host)?)
    }
}

pub struct Directory {
    data: Arc<DataDir>,
    overrides: Overrides,
    known: RwLock<Option<Arc<Known>>>,
    reloading: Mutex<()>,
}

impl Directory {
    pub fn new(data: Arc<DataDir>, overrides: Overrides) -> Self {
        Self { data, overrides, known: RwLock::default(), reloading: Mutex::default() }
    }

    /// A copy that has the host, or else is newer than this call.
    pub async fn knowing(&self, host: Option<&Hostname>) -> Result<Arc<Known>, StoreError> {
        let asked_at = Instant::now();
        let has_host = self.current().filter(|known| host.is_some_and(|host| known.by_host.contains_key(host)));
        let _reloading = match has_host {
            Some(known) if known.read_at.elapsed() < MAX_AGE.max(known.took * REST * REST) => return Ok(known),
            // One request renews an old copy, and the others go on with it.
            Some(known) => match self.reloading.try_lock() {
                Ok(reloading) => reloading,
                Err(_) => return Ok(known),
            },
            None => self.reloading.lock().await,
        };
        match self.current() {
            Some(known) if known.read_at >= asked_at => return Ok(known),
            Some(known) => tokio::time::sleep_until(known.read_at + (known.took * REST).min(MAX_AGE)).await,
            None => {}
        }
        let known = Arc::new(self.read().await?);
        *self.known.write().unwrap_or_else(PoisonError::into_inner) = Some(known.clone());
        Ok(known)
    }

    fn current(&self) -> Option<Arc<Known>> {
        self.known.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    async fn read(&self) -> Result<Known, StoreError> {
        let read_at = Instant::now();
        let naming = self.overrides.clone().apply_to(&self.data.store).await?;
        let sites = self.data.store.served_sites().await?;
        let hosts = sites
            .iter()
            .enumerate()
            .flat_map(|(index, site)| naming.hosts_of(&site.name).into_iter().map(move |host| (host, index)));
        Ok(Known { by_host: hosts.collect(), naming, sites, read_at, took: read_at.elapsed() })
    }
}
