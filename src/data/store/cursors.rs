//! The position in each stream.

use sqlx::FromRow;

use super::{Result, Store};
use crate::clock::{self, Timestamp};

#[derive(Clone, Debug, FromRow)]
pub struct Cursor {
    pub url: String,
    pub seq: i64,
    pub saved_at: Timestamp,
}

impl Store {
    /// The most recently used first.
    pub async fn cursors(&self) -> Result<Vec<Cursor>> {
        Ok(sqlx::query_as("SELECT * FROM cursors ORDER BY saved_at DESC").fetch_all(&self.readers).await?)
    }

    pub async fn save_cursor(&self, url: &str, seq: i64) -> Result<()> {
        // Not through `execute`: no queue needs waking for this.
        let save = sqlx::query("REPLACE INTO cursors VALUES (?, ?, ?)").bind(url).bind(seq).bind(clock::now());
        save.execute(&self.writer).await?;
        Ok(())
    }
}
