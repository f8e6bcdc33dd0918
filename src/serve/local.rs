//! A data directory as the source of sites. Its catalog is kept in memory, and read again when it may be stale.

use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use axum::response::Response;
use http::request::Parts;
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use super::catalog::{Catalog, ServeConfig};
use super::current_data::CurrentData;
use super::history::History;
use super::site::Sites;
use super::{ServeError, SiteSource};
use crate::data::DataDir;
use crate::data::store::{ServedSite, StoreError};

const MAX_AGE: Duration = Duration::from_secs(2);
/// A request for an unknown name forces a reload. Reloads start at least this many times the last one's
/// duration apart (capped at `MAX_AGE`), so such requests keep us reloading for about a tenth of the time at
/// most.
const RELOAD_SPACING: u32 = 10;

#[derive(Clone)]
struct Loaded {
    catalog: Arc<Catalog>,
    read_at: Instant,
    took: Duration,
}

pub struct Local {
    data: Arc<CurrentData>,
    sites: Arc<Sites>,
    history: History,
    settings: watch::Receiver<ServeConfig>,
    loaded: RwLock<Option<Loaded>>,
    /// Lets one request at a time reload the catalog.
    reloading: Mutex<()>,
}

impl Local {
    pub fn new(data: &Arc<DataDir>, settings: watch::Receiver<ServeConfig>) -> Self {
        let current = Arc::new(CurrentData::new(data.clone()));
        let (sites, history) = (
            Arc::new(Sites::new(data.tree.root(), current.clone())),
            History::new(current.clone()),
        );
        Self {
            data: current,
            sites,
            history,
            settings,
            loaded: RwLock::default(),
            reloading: Mutex::default(),
        }
    }

    fn current(&self) -> Option<Loaded> {
        self.loaded.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    async fn read(&self) -> Result<Loaded, StoreError> {
        let (read_at, settings) = (Instant::now(), { self.settings.borrow().clone() });
        let store = &self.data.get().await?.store;
        let (sites, labelled) = (
            store.serving.served_sites().await?,
            store.serving.labelled_sites().await?,
        );
        let catalog = Arc::new(Catalog::new(settings, store.serving.naming().await?, sites, &labelled));
        Ok(Loaded {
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
        let sufficient = self.current().filter(|known| suffices(&known.catalog));
        let _reloading = match sufficient {
            Some(known) if known.read_at.elapsed() < MAX_AGE.max(known.took * RELOAD_SPACING * RELOAD_SPACING) => {
                return Ok(known.catalog);
            }
            // One request reloads a stale catalog, while the others keep using it.
            Some(known) => match self.reloading.try_lock() {
                Ok(reloading) => reloading,
                Err(_) => return Ok(known.catalog),
            },
            None => self.reloading.lock().await,
        };
        match self.current() {
            Some(known) if known.read_at >= asked_at => return Ok(known.catalog),
            Some(known) => tokio::time::sleep_until(known.read_at + (known.took * RELOAD_SPACING).min(MAX_AGE)).await,
            None => {}
        }
        let known = self.read().await?;
        *self.loaded.write().unwrap_or_else(PoisonError::into_inner) = Some(known.clone());
        Ok(known.catalog)
    }

    async fn answer(&self, site: &ServedSite, request: Parts) -> Result<Option<Response>, ServeError> {
        self.sites.answer(site.name.clone(), request).await
    }

    fn history(&self) -> Option<&History> {
        Some(&self.history)
    }
}
