//! The data directory, which [`DataDir`] opens as a whole.
//!
//! The [`blobs`] and the [`ledger`] are what the mirror keeps, and may be the only copy of a site's history. The
//! database in [`store`] and the served [`tree`] are derived from them and from the network. [`desired`] decides what
//! that tree should hold, and [`decoding`] reads a version's files without it.
//!
//! A version comes in through `keeping`. It leaves through [`garbage`] when it expires, through [`quota`] when its room
//! is needed, or through [`erasure`] when the operator says so. Each of these orders its writes and flushes so that
//! the process may be killed between any two.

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
use self::tree::links::{LinkedSite, Links};
use crate::atproto::Cid;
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
    /// Found out on first use.
    can_share_blocks: OnceLock<bool>,
    flusher: Flusher,
}

impl DataDir {
    /// Creates the directory if need be, locks it, makes the database agree with the ledger, and clears away
    /// what a crash left.
    pub async fn open_exclusive(path: &Path, min_free_space: MinFreeSpace) -> Result<Arc<Self>, StoreError> {
        let known_damage = None;
        Self::recover(path, min_free_space, known_damage).await
    }

    /// Like [`Self::open_exclusive`]. With `known_damage`, the database is set aside and made again.
    pub async fn recover(
        path: &Path,
        min_free_space: MinFreeSpace,
        known_damage: Option<String>,
    ) -> Result<Arc<Self>, StoreError> {
        let writer_lock = Database::lock(path)?;
        let database = Database::open_exclusive(writer_lock, known_damage).await?;
        let data = Self::with_database(database, path, min_free_space);

        data.blobs.prepare()?;
        data.tree.prepare()?;
        if let Err(error) = erasure::finish_interrupted(&data, erasure::BuilderState::NotStarted).await {
            tracing::warn!("cannot finish an erasure that was interrupted: {error}");
        }
        Ok(data)
    }

    /// Wraps a database that is already open, for example without the writer's lock. Nothing on disk is touched.
    pub fn with_database(database: Database, path: &Path, min_free_space: MinFreeSpace) -> Arc<Self> {
        Arc::new(Self {
            store: Arc::new(Store::new(database)),
            blobs: Blobs::new(path, min_free_space),
            tree: Tree::new(path),
            quota: Quota::default(),
            min_free_space,
            relinking: Arc::default(),
            can_share_blocks: OnceLock::new(),
            flusher: Flusher::default(),
        })
    }

    /// Opens the same directory a second time, with a database that can only be read.
    pub async fn reopen_read_only(&self) -> Result<Arc<Self>, StoreError> {
        let root = self.tree.root();
        let database = Database::open_read_only(root).await?;
        Ok(Self::with_database(database, root, self.min_free_space))
    }

    /// Fails if writing this many bytes would leave less than `--min-free-space`.
    pub fn check_free_space(&self, about_to_write: u64) -> Result<(), DiskError> {
        self.min_free_space.check(self.tree.root(), about_to_write)
    }

    /// Whether the file system has reflinks, which let a served file share its blocks with a blob or another file.
    pub fn can_share_blocks(&self) -> bool {
        *self.can_share_blocks.get_or_init(|| self.try_sharing_blocks())
    }

    /// Tries a reflink from a temporary file in the blob store to one beside the served tree.
    fn try_sharing_blocks(&self) -> bool {
        let source = self.blobs.receive();
        let target = tempfile::tempfile_in(self.tree.root());
        match (source, target) {
            (Ok(source), Ok(target)) => disk::share_blocks(source.path(), &target),
            _ => false,
        }
    }

    /// The total size of those of the blobs that are on the disk.
    pub async fn size_of_blobs(&self, cids: Vec<Cid>) -> u64 {
        let blobs = self.blobs.clone();
        unblock(move || cids.into_iter().filter_map(|cid| blobs.size(cid)).sum()).await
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
    ///
    /// The lock covers both the reading and the writing. Otherwise a call that had read older rows could write last.
    pub async fn relink(self: &Arc<Self>) -> Result<(), StoreError> {
        let lock = self.relinking.clone().lock_owned().await;
        let links = self.links().await?;

        let data = self.clone();
        unblock(move || {
            // The guard moves into the closure, since the blocking thread keeps running even if the
            // caller is cancelled.
            let _lock = lock;
            data.tree.link(links)
        })
        .await?;
        Ok(())
    }

    /// The links and the marker files that the database calls for.
    pub async fn links(&self) -> Result<Links, StoreError> {
        let serving = &self.store.serving;
        let served = serving.served_sites().await?;
        let naming = serving.naming().await?;
        let known_names = serving.known_names().await?;

        let mut links = Links::new(known_names);
        for site in &served {
            let linked = LinkedSite {
                name: &site.name,
                handle: site.handle.as_ref(),
                has_rules: site.has_rules,
                has_gzip: site.has_gzip,
            };
            links.add_site(linked, &naming);
        }
        links.add_site_list(&naming);

        for (site, _handle) in serving.labelled_sites().await? {
            links.add_labelled(&site, &naming);
        }
        Ok(links)
    }

    /// A path at which content of the target can still be read although it is hidden, if there is one.
    ///
    /// Such content can be in three places: the site's own directory, another account's site that includes files of
    /// the target's account, and a copy of a site that stands where one of our links belongs.
    pub async fn find_hidden_content(&self, target: &Target) -> Result<Option<PathBuf>, StoreError> {
        let kept_sites = self.store.snapshot().await?.kept_sites().await?;
        for site in &kept_sites {
            let should_be_absent = target.includes(&site.name) && !site.is_servable();
            if should_be_absent && self.tree.is_unexpected(&site.name, None) {
                return Ok(Some(self.tree.site(&site.name)));
            }
        }

        let is_whole_account = target.rkey.is_none();
        if is_whole_account {
            for id in self.store.controls.served_sites_drawing_on(&target.did).await? {
                let site = self.store.builds.site(id).await?;
                if self.may_serve_hidden_files(&site) {
                    return Ok(Some(self.tree.site(&site.name)));
                }
            }
        }

        let links = self.links().await?;
        let copy = self.tree.find_copy(links)?;
        Ok(copy)
    }

    /// Whether the site's directory holds files of an account that is hidden, or cannot be shown not to.
    pub fn may_serve_hidden_files(&self, site: &Site) -> bool {
        let Some(mtime) = self.tree.mtime(&site.name) else {
            return false;
        };

        let is_as_recorded = site.directory.is_recorded && mtime == site.directory.marks.mtime;
        if is_as_recorded {
            site.contributors.is_any_served_hidden
        } else {
            // The directory is not the one that was recorded, so it could be of any version.
            site.contributors.is_any_kept_hidden
        }
    }
}
