//! The three parts of a data directory, opened together.

use std::path::Path;
use std::sync::Arc;

use crate::disk::Floor;
use crate::store::blobs::Blobs;
use crate::store::{Store, StoreError};
use crate::tree::Tree;

pub struct DataDir {
    pub store: Store,
    pub blobs: Blobs,
    pub tree: Tree,
    pub floor: Floor,
}

impl DataDir {
    /// Creates the directory if need be, locks it, and clears away what a crash left.
    pub async fn open_exclusive(path: &Path, floor: Floor) -> Result<Arc<Self>, StoreError> {
        let data = Self::around(Store::open_exclusive(path).await?, path, floor);
        data.blobs.clean_up()?;
        data.tree.prepare()?;
        Ok(data)
    }

    pub fn around(store: Store, path: &Path, floor: Floor) -> Arc<Self> {
        Arc::new(Self { store, blobs: Blobs::new(path), tree: Tree::new(path), floor })
    }
}
