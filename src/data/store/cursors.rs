//! The position in each stream.
//!
//! A cursor moves every second, and saving it that often would wear out an SD card. The daemon keeps the
//! latest in memory, and `status` asks for those through `writer_socket`.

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
        // In this order, a cursor that is saved meanwhile is not missed.
        let unsaved = if self.database.is_exclusive() {
            self.database.unsaved_cursors()
        } else {
            self.database.ask_writer().await
        };
        let saved: Vec<Cursor> = query_as(sql!("SELECT * FROM cursors"))
            .fetch_all(&self.database.readers)
            .await?;
        let by_url = BTreeMap::from_iter(
            saved
                .into_iter()
                .chain(unsaved)
                .map(|cursor| (cursor.url.clone(), cursor)),
        );
        let mut cursors = Vec::from_iter(by_url.into_values());
        cursors.sort_by_key(|cursor| std::cmp::Reverse(cursor.reached_at));
        Ok(cursors)
    }

    /// Moves a cursor in memory only.
    pub fn move_cursor(&self, url: &str, seq: i64) {
        self.database.unsaved().insert(
            url.to_owned(),
            Cursor {
                url: url.to_owned(),
                seq,
                reached_at: clock::now(),
            },
        );
    }

    pub async fn save_cursors(&self) -> Result<()> {
        let mut transaction = self.database.writer.begin().await?;
        for Cursor { url, seq, reached_at } in self.database.unsaved_cursors() {
            // An update writes one page, where a replacement would write the index's too.
            let save = sql!(
                "INSERT INTO cursors (url, seq, saved_at) VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET seq = ?2, saved_at = ?3"
            );
            let save = query(save).bind(url).bind(seq).bind(reached_at);
            save.execute(&mut *transaction).await?;
        }
        // This bypasses `Database::write`, which would wake the work queues for no reason.
        transaction.commit().await?;
        self.database.unsaved().clear();
        Ok(())
    }
}

impl Database {
    pub(super) fn unsaved_cursors(&self) -> Vec<Cursor> {
        self.unsaved().values().cloned().collect()
    }

    fn unsaved(&self) -> MutexGuard<'_, BTreeMap<String, Cursor>> {
        self.unsaved_cursors.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
