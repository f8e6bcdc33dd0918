//! The parts of the data directory that a build works with.

use std::sync::Arc;

use crate::data::DataDir;
use crate::data::ledger::Ledger;
use crate::data::store::{Builds, Database};

/// What the steps of a build may read and change. They use these parts of the store, and never `data.store`.
pub struct Workspace {
    /// For the blob store, the served tree, the quota and flushing.
    pub data: Arc<DataDir>,
    pub builds: Builds,
    /// For snapshots, and for the path of the log that a build must flush.
    pub database: Arc<Database>,
    pub ledger: Ledger,
}

impl Workspace {
    /// It is shared, because much of a build runs on blocking threads.
    pub fn of(data: Arc<DataDir>) -> Arc<Self> {
        Arc::new(Self {
            builds: data.store.builds.clone(),
            database: data.store.database.clone(),
            ledger: data.store.ledger.clone(),
            data,
        })
    }
}
