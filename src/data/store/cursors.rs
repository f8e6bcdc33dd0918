//! The position in each stream.
//!
//! A cursor moves every second, and saving it that often would wear out an SD card. The daemon keeps the
//! latest in memory, and `status` asks for those through `writer_socket`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::{MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use sqlx::FromRow;

use super::sql::{query, query_as, sql};
use super::{Cursors, Database, Result};
use crate::clock::{self, Timestamp};

/// The sequence number that we have reached in one server's stream.
#[derive(Clone, Debug, FromRow, Serialize, Deserialize)]
pub struct Cursor {
    pub url: String,
    pub seq: i64,
    #[sqlx(rename = "saved_at")]
    pub reached_at: Timestamp,
}

impl Cursors {
    /// Returns the latest cursor of each stream, saved or not. The one that moved last is first.
    pub async fn cursors(&self) -> Result<Vec<Cursor>> {
        // The unsaved cursors are read first. One that is saved between the two reads is then in both, and not
        // in neither.
        let unsaved = if self.database.is_exclusive() {
            self.database.unsaved_cursors()
        } else {
            self.database.ask_writer().await
        };
        let select = query_as(sql!("SELECT * FROM cursors"));
        let saved: Vec<Cursor> = select.fetch_all(&self.database.readers).await?;

        // An unsaved cursor replaces the saved one of its stream.
        let mut by_url = BTreeMap::new();
        for cursor in saved.into_iter().chain(unsaved) {
            by_url.insert(cursor.url.clone(), cursor);
        }

        let mut cursors: Vec<Cursor> = by_url.into_values().collect();
        cursors.sort_by_key(|cursor| Reverse(cursor.reached_at));
        Ok(cursors)
    }

    /// Moves a cursor in memory only.
    pub fn move_cursor(&self, url: &str, seq: i64) {
        let cursor = Cursor {
            url: url.to_owned(),
            seq,
            reached_at: clock::now(),
        };
        self.database.lock_cursors().insert(url.to_owned(), cursor);
    }

    /// Writes the cursors that have moved since the last call.
    pub async fn save_cursors(&self) -> Result<()> {
        // This bypasses `Database::write`, which would wake the work queues for no reason.
        let mut transaction = self.database.writer.begin().await?;
        for Cursor { url, seq, reached_at } in self.database.unsaved_cursors() {
            // An update writes one page, where a replacement would write the index's too.
            let save = sql!(
                "INSERT INTO cursors (url, seq, saved_at)
                 VALUES (?1, ?2, ?3)
                 ON CONFLICT DO UPDATE SET seq = ?2, saved_at = ?3"
            );
            let save = query(save).bind(url).bind(seq).bind(reached_at);
            save.execute(&mut *transaction).await?;
        }
        transaction.commit().await?;

        self.database.lock_cursors().clear();
        Ok(())
    }
}

impl Database {
    pub(super) fn unsaved_cursors(&self) -> Vec<Cursor> {
        self.lock_cursors().values().cloned().collect()
    }

    fn lock_cursors(&self) -> MutexGuard<'_, BTreeMap<String, Cursor>> {
        self.unsaved_cursors.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
