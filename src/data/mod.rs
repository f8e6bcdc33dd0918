//! The data directory.
//!
//! The blobs and the [`ledger`] are what the mirror keeps. The database in [`store`] and the served [`tree`] are
//! derived from them and from the network. A version comes in through `keeping`, and leaves through [`garbage`] or
//! [`erasure`].

pub mod blobs;
pub mod decoding;
pub mod desired;
pub mod erasure;
mod flusher;
pub mod garbage;
mod keeping;
pub mod ledger;
pub mod quota;
pub mod store;
pub mod tree;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use tokio::sync::Mutex;

use self::blobs::Blobs;
use self::flusher::Flusher;
use self::quota::Quota;
use self::store::{Database, Site, Store, StoreError, Target};
use self::tree::Tree;
use self::tree::links::{Linked, Links};
use crate::disk::{self, DiskError, MinFreeSpace, unblock};

/// An open data directory.
pub struct DataDir {
    pub store: Arc<Store>,
    pub blobs: Blobs,
    pub tree: Tree,
    pub quota: Quota,
    min_free_space: MinFreeSpace,
    /// Makes calls to [`Self::relink`] run one at a time.
    relinking: Arc<Mutex<()>>,
    can_share_blocks: OnceLock<bool>,
    flusher: Flusher,
}

impl DataDir {
    /// Creates the directory if need be, locks it, makes the database agree with the ledger, and clears away
    /// what a crash left.
    pub async fn open_exclusive(path: &Path, min_free_space: MinFreeSpace) -> Result<Arc<Self>, StoreError> {
        Self::recover(path, min_free_space, None).await
    }

    /// Like [`Self::open_exclusive`]. With `known_damage`, the database is set aside and made again.
    pub async fn recover(
        path: &Path,
        min_free_space: MinFreeSpace,
        known_damage: Option<String>,
    ) -> Result<Arc<Self>, StoreError> {
        let database = Database::open_exclusive(Database::lock(path)?, known_damage).await?;
        let data = Self::with_database(database, path, min_free_space);
        data.blobs.prepare()?;
        data.tree.prepare()?;
        if let Err(error) = erasure::finish_interrupted(&data, erasure::Builder::NotStarted).await {
            tracing::warn!("cannot finish an erasure that was interrupted: {error}");
        }
        Ok(data)
    }

    /// Wraps a database that is already open, for example without the writer's lock. Nothing on disk is touched.
    pub fn with_database(database: Database, path: &Path, min_free_space: MinFreeSpace) -> Arc<Self> {
        let (blobs, tree) = (Blobs::new(path, min_free_space), Tree::new(path));
        Arc::new(Self {
            store: Arc::new(Store::new(database)),
            blobs,
            tree,
            quota: Quota::default(),
            min_free_space,
            relinking: Arc::default(),
            can_share_blocks: OnceLock::new(),
            flusher: Flusher::default(),
        })
    }

    pub async fn reopen_read_only(&self) -> Result<Arc<Self>, StoreError> {
        let root = self.tree.root();
        Ok(Self::with_database(
            Database::open_read_only(root).await?,
            root,
            self.min_free_space,
        ))
    }

    /// Fails if writing this many bytes would leave less than `--min-free-space`.
    pub fn check_free_space(&self, about_to_write: u64) -> Result<(), DiskError> {
        self.min_free_space.check(self.tree.root(), about_to_write)
    }

    /// Whether the file system has reflinks.
    pub fn can_share_blocks(&self) -> bool {
        *self.can_share_blocks.get_or_init(|| {
            let (source, target) = (self.blobs.receive(), tempfile::tempfile_in(self.tree.root()));
            source.is_ok_and(|source| target.is_ok_and(|target| disk::share_blocks(source.path(), &target)))
        })
    }

    /// Makes these files and directories survive a power cut. Builds that run together share the work.
    pub async fn flush(&self, paths: Vec<PathBuf>) -> Result<(), DiskError> {
        self.flusher.flush(self.tree.root(), paths).await
    }

    /// Keeps garbage collection from removing any blob until the result is dropped.
    pub async fn hold_blobs(&self) -> Result<Option<File>, DiskError> {
        let blobs = self.blobs.clone();
        unblock(move || blobs.lock_for_reading()).await
    }

    /// Makes the links and the marker files agree with the database.
    pub async fn relink(self: &Arc<Self>) -> Result<(), StoreError> {
        let lock = self.relinking.clone().lock_owned().await;
        let (links, data) = (self.links().await?, self.clone());
        let link = move || {
            // The guard moves into the closure, since the blocking thread keeps running even if the
            // caller is cancelled.
            let _lock = lock;
            data.tree.link(links)
        };
        Ok(unblock(link).await?)
    }

    /// A path at which content of the target can still be read although it is hidden, if there is one.
    pub async fn find_hidden_content(&self, target: &Target) -> Result<Option<PathBuf>, StoreError> {
        let sites = self.store.snapshot().await?.kept_sites().await?;
        let mut hidden = sites
            .iter()
            .filter(|site| target.includes(&site.name) && !site.is_servable());
        if let Some(site) = hidden.find(|site| self.tree.is_unexpected(&site.name, None)) {
            return Ok(Some(self.tree.site(&site.name)));
        }
        if target.rkey.is_none() {
            for id in self.store.controls.served_sites_drawing_on(&target.did).await? {
                let site = self.store.builds.site(id).await?;
                if self.may_serve_hidden_files(&site) {
                    return Ok(Some(self.tree.site(&site.name)));
                }
            }
        }
        Ok(self.tree.find_copy(self.links().await?)?)
    }

    /// Whether the site's directory holds files of an account that is hidden now, or cannot be shown not to.
    pub fn may_serve_hidden_files(&self, site: &Site) -> bool {
        match self.tree.mtime(&site.name) {
            None => false,
            Some(mtime) if mtime == site.directory.marks.mtime && site.directory.is_recorded => {
                site.contributors.is_any_served_hidden
            }
            // The directory is not the one that was recorded, so it could be of any version.
            Some(_) => site.contributors.is_any_kept_hidden,
        }
    }

    pub async fn links(&self) -> Result<Links, StoreError> {
        let (served, naming) = (
            self.store.serving.served_sites().await?,
            self.store.serving.naming().await?,
        );
        let sites = served.iter().map(|site| Linked {
            name: &site.name,
            handle: site.handle.as_ref(),
            has_rules: site.has_rules,
            has_gzip: site.has_gzip,
        });
        Ok(Links::to(sites, &naming, self.store.serving.known_names().await?)
            .with_labelled(&self.store.serving.labelled_sites().await?, &naming))
    }
}
