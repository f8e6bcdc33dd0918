//! The three parts of a data directory, opened together.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use tokio::sync::Mutex;

use crate::disk::{DiskError, Floor, unblock};
use crate::store::blobs::Blobs;
use crate::store::{Store, StoreError};
use crate::tree::Tree;
use crate::tree::links::{Linked, Links};

pub struct DataDir {
    pub store: Store,
    pub blobs: Blobs,
    pub tree: Tree,
    pub floor: Floor,
    relinking: Arc<Mutex<()>>,
}

impl DataDir {
    /// Creates the directory if need be, locks it, and clears away what a crash left.
    pub async fn open_exclusive(path: &Path, floor: Floor) -> Result<Arc<Self>, StoreError> {
        let data = Self::around(Store::open_exclusive(path).await?, path, floor);
        data.blobs.prepare()?;
        data.tree.prepare()?;
        Ok(data)
    }

    pub fn around(store: Store, path: &Path, floor: Floor) -> Arc<Self> {
        Arc::new(Self { store, blobs: Blobs::new(path), tree: Tree::new(path), floor, relinking: Arc::default() })
    }

    /// Until this is dropped, every blob of a version that is read after it stays.
    pub async fn hold_blobs(&self) -> Result<Option<File>, DiskError> {
        let blobs = self.blobs.clone();
        unblock(move || blobs.lock_for_reading()).await
    }

    /// Makes the links and marks agree with the database.
    pub async fn relink(self: &Arc<Self>) -> Result<(), StoreError> {
        let turn = self.relinking.clone().lock_owned().await;
        let (links, data) = (self.links().await?, self.clone());
        let link = move || {
            // Held here, since this goes on even if the caller is cancelled.
            let _turn = turn;
            data.tree.link(links)
        };
        Ok(unblock(link).await?)
    }

    pub async fn links(&self) -> Result<Links, StoreError> {
        let (served, naming) = (self.store.served_sites().await?, self.store.naming().await?);
        let sites = served.iter().map(|site| Linked {
            name: &site.name,
            handle: site.handle.as_ref(),
            has_rules: site.has_rules,
        });
        Ok(Links::to(sites, &naming))
    }
}
