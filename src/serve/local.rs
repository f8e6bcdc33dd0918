//! A data directory as the source of sites.
//!
//! The catalog of served sites is kept in memory, so that a request needs no query. Another process may be the one
//! that publishes, so nothing tells us of a change. The catalog is read again when it is old, and when a request asks
//! for something that it lacks.

use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use axum::response::Response;
use http::request::Parts;
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use super::catalog::{Catalog, ServeConfig};
use super::current_data::CurrentData;
use super::history::History;
use super::site::ServedDirectories;
use super::{ServeError, SiteSource};
use crate::data::DataDir;
use crate::data::store::{ServedSite, StoreError};

/// How long a catalog is used before it is read again, unless reading it is slow.
const MAX_AGE: Duration = Duration::from_secs(2);
/// On a large mirror, a catalog is used for this many times as long as it took to read. Routine reloads then take
/// about a hundredth of the time.
const MIN_AGE_PER_READ_TIME: u32 = 100;
/// A request for an unknown name forces a reload, and any visitor can send those. Reloads therefore start at least
/// this many times the last one's duration apart, or `MAX_AGE` if that is less.
const RELOAD_SPACING: u32 = 10;

/// A catalog, with when and how quickly it was read.
#[derive(Clone)]
struct LoadedCatalog {
    catalog: Arc<Catalog>,
    /// When the reading began. The catalog has every change from before then.
    read_at: Instant,
    took: Duration,
}

impl LoadedCatalog {
    fn is_fresh(&self) -> bool {
        let lifetime = MAX_AGE.max(self.took * MIN_AGE_PER_READ_TIME);
        self.read_at.elapsed() < lifetime
    }

    fn earliest_reload(&self) -> Instant {
        let spacing = MAX_AGE.min(self.took * RELOAD_SPACING);
        self.read_at + spacing
    }
}

/// Serves the sites of a data directory on this machine.
pub struct Local {
    data: Arc<CurrentData>,
    sites: Arc<ServedDirectories>,
    history: History,
    config: watch::Receiver<ServeConfig>,
    /// `None` until the first request.
    loaded: RwLock<Option<LoadedCatalog>>,
    /// Lets one request at a time reload the catalog.
    reloading: Mutex<()>,
}

impl Local {
    pub fn new(data: &Arc<DataDir>, config: watch::Receiver<ServeConfig>) -> Self {
        let current = Arc::new(CurrentData::new(data.clone()));
        let sites = Arc::new(ServedDirectories::new(data.tree.root(), current.clone()));
        let history = History::new(current.clone());
        Self {
            data: current,
            sites,
            history,
            config,
            loaded: RwLock::default(),
            reloading: Mutex::default(),
        }
    }

    fn last_loaded(&self) -> Option<LoadedCatalog> {
        self.loaded.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    async fn read_catalog(&self) -> Result<LoadedCatalog, StoreError> {
        let read_at = Instant::now();
        let config = self.config.borrow().clone();
        let data = self.data.get().await?;
        let serving = &data.store.serving;

        let sites = serving.served_sites().await?;
        let labelled = serving.labelled_sites().await?;
        let naming = serving.naming().await?;
        let catalog = Arc::new(Catalog::new(config, naming, sites, &labelled));
        Ok(LoadedCatalog {
            catalog,
            read_at,
            took: read_at.elapsed(),
        })
    }
}

impl SiteSource for Local {
    /// The catalog either suffices or was read after this call began, so a new site is never missed.
    async fn catalog(&self, suffices: impl Fn(&Catalog) -> bool + Send) -> Result<Arc<Catalog>, ServeError> {
        let asked_at = Instant::now();
        let sufficient = self.last_loaded().filter(|loaded| suffices(&loaded.catalog));
        let _reloading = match sufficient {
            Some(loaded) if loaded.is_fresh() => return Ok(loaded.catalog),
            // One request reloads an old catalog, while the others keep using it.
            Some(loaded) => match self.reloading.try_lock() {
                Ok(reloading) => reloading,
                Err(_) => return Ok(loaded.catalog),
            },
            None => self.reloading.lock().await,
        };

        if let Some(loaded) = self.last_loaded() {
            // Another request has reloaded it while this one waited for its turn.
            if loaded.read_at >= asked_at {
                return Ok(loaded.catalog);
            }
            tokio::time::sleep_until(loaded.earliest_reload()).await;
        }

        let loaded = self.read_catalog().await?;
        *self.loaded.write().unwrap_or_else(PoisonError::into_inner) = Some(loaded.clone());
        Ok(loaded.catalog)
    }

    async fn answer(&self, site: &ServedSite, request: Parts) -> Result<Option<Response>, ServeError> {
        self.sites.answer(site.name.clone(), request).await
    }

    fn history(&self) -> Option<&History> {
        Some(&self.history)
    }
}
