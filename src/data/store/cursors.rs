//! The position in each stream.

use sqlx::FromRow;

use super::{Result, Store};
use crate::clock::{self, Timestamp};

/// The sequence number that we have reached in one server's stream.
#[derive(Clone, Debug, FromRow)]
pub struct Cursor {
    pub url: String,
    pub seq: i64,
    pub saved_at: Timestamp,
}

impl Store {
    /// Returns all stored cursors, the most recently saved first.
    pub async fn cursors(&self) -> Result<Vec<Cursor>> {
        Ok(sqlx::query_as("SELECT * FROM cursors ORDER BY saved_at DESC").fetch_all(&self.readers).await?)
    }

    pub async fn save_cursor(&self, url: &str, seq: i64) -> Result<()> {
        // This bypasses `Store::execute`, which would wake the work queues for no reason.
        let save = sqlx::query("REPLACE INTO cursors VALUES (?, ?, ?)").bind(url).bind(seq).bind(clock::now());
        save.execute(&self.writer).await?;
        Ok(())
    }
}
