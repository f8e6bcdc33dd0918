//! The data directory that a server reads, opened again whenever its database has gone out of date.
//!
//! A server may read a copy that rsync keeps current. rsync replaces the database file, and an open connection would
//! go on reading the old one.

use std::sync::Arc;

use tokio::sync::Mutex;

use crate::data::DataDir;
use crate::data::store::StoreError;

/// The lock makes requests that arrive together share one reopening.
pub struct CurrentData(Mutex<Arc<DataDir>>);

impl CurrentData {
    pub fn new(data: Arc<DataDir>) -> Self {
        Self(Mutex::new(data))
    }

    /// Ask for each use, and do not keep the result.
    pub async fn get(&self) -> Result<Arc<DataDir>, StoreError> {
        let mut data = self.0.lock().await;
        if data.store.database.is_outdated() {
            *data = data.reopen_read_only().await?;
        }
        Ok(data.clone())
    }
}
