//! The first pass: indexes what holds for the whole mirror.
//!
//! That is the default promise, the [`Setup`] and the backups. Nearly every start finds them indexed already, so they
//! are compared before anything is written.

use super::CatchUp;
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{BackupDecisions, BucketWriter, MirrorDecisions, Setup};
use crate::data::ledger::expiry::Promise;
use crate::data::store::Result;
use crate::data::store::backups::index_backups;
use crate::data::store::retention::{index_default_promise, indexed_default_promise};
use crate::data::store::sql::{query, query_as, sql};

/// What the later steps need to know of the first pass.
pub(super) struct IndexedMirror {
    /// The promise of each site that has none of its own.
    pub default_promise: Promise,
    /// Whether the targets, exclusions or host names may have changed.
    pub has_new_setup: bool,
}

impl CatchUp<'_> {
    pub(super) async fn mirror(&mut self) -> Result<IndexedMirror> {
        let mirror = self.mirror_decisions().await?;

        let select = query_as(indexed_default_promise());
        let indexed_promise: Option<Promise> = select.fetch_optional(&mut *self.write).await?;
        if indexed_promise != Some(mirror.retention) {
            index_default_promise(&mut self.write, mirror.retention).await?;
        }

        let has_new_setup = !self.is_setup_indexed(&mirror.setup).await?;
        if has_new_setup {
            self.index_setup(&mirror.setup).await?;
        }

        if let Some(backups) = self.reconcile::<BackupDecisions>(&[Key::MIRROR]).await?.pop() {
            index_backups(&mut self.write, &backups.decided).await?;
        }

        Ok(IndexedMirror {
            default_promise: mirror.retention,
            has_new_setup,
        })
    }

    /// Returns the mirror's decisions, and gives it a file if it has none.
    async fn mirror_decisions(&mut self) -> Result<MirrorDecisions> {
        let mut reconciled = self.reconcile::<MirrorDecisions>(&[Key::MIRROR]).await?;
        if let Some(mirror) = reconciled.pop() {
            return Ok(mirror.decided);
        }

        // Only a new mirror has neither the file nor any version. One that has versions has lost the file.
        let decided = if self.version_files.is_empty() {
            MirrorDecisions::default()
        } else {
            self.warn_and_guess(Key::MIRROR)
        };
        self.save_first_revision(Key::MIRROR, decided).await
    }

    /// Whether the tables agree with the mirror's file. They may rightly be ahead of it in two ways.
    async fn is_setup_indexed(&mut self, filed: &Setup) -> Result<bool> {
        let mut indexed = self.write.setup().await?;

        // `block` remembers a handle without writing the file, so the tables may have more of those.
        indexed.target_handles = filed.target_handles.clone();

        // `index_bucket` leaves the generation one ahead.
        if let Some(indexed_bucket) = &mut indexed.bucket
            && let Some(filed_bucket) = &filed.bucket
        {
            indexed_bucket.generation = indexed_bucket.generation.min(filed_bucket.generation);
        }

        Ok(indexed == *filed)
    }

    async fn index_setup(&mut self, setup: &Setup) -> Result<()> {
        // `?1` is the setup as JSON. A site is written there as `DID/RKEY`, which `substr` and `instr` split.
        //
        // A labeler that is new, or whose hiding values have changed, starts at cursor 0. Its history must be read
        // again, since only the labels on known accounts are in the ledger. `WHERE true` keeps SQLite from taking
        // the `ON` that follows it for part of a join.
        let index = sql!(
            "DELETE FROM targets;
             INSERT INTO targets (did, rkey)
             SELECT substr(value, 1, instr(value, '/') - 1), substr(value, instr(value, '/') + 1)
             FROM json_each(?1, '$.targets');

             INSERT OR IGNORE INTO accounts (did)
             SELECT did FROM targets WHERE did <> '*';

             REPLACE INTO target_handles (handle, did)
             SELECT key, value FROM json_each(?1, '$.targetHandles');

             DELETE FROM exclusions;
             INSERT INTO exclusions (pattern)
             SELECT value FROM json_each(?1, '$.exclusions');

             DELETE FROM labelers
             WHERE did NOT IN (SELECT key FROM json_each(?1, '$.labelers'));
             INSERT INTO labelers (did, hidden_values)
             SELECT key, value FROM json_each(?1, '$.labelers') WHERE true
             ON CONFLICT DO UPDATE
                 SET hidden_values = excluded.hidden_values, cursor = 0, has_caught_up = 0
                 WHERE hidden_values <> excluded.hidden_values;

             DELETE FROM hostnames;
             INSERT INTO hostnames (name, did, rkey)
             SELECT name, substr(site, 1, instr(site, '/') - 1), substr(site, instr(site, '/') + 1)
             FROM (SELECT value ->> 0 AS name, value ->> 1 AS site FROM json_each(?1, '$.hosts'))"
        );
        let setup_json = serde_json::json!(setup).to_string();
        let index = query(index).bind(setup_json);
        self.write.run(index).await?;

        if let Some(bucket) = &setup.bucket {
            self.index_bucket(bucket).await?;
        }
        Ok(())
    }

    async fn index_bucket(&mut self, bucket: &BucketWriter) -> Result<()> {
        // The table has one row at most. It is replaced only if it is about another bucket or another writer.
        let index = sql!(
            "DELETE FROM bucket
             WHERE (url, endpoint, writer) <> (?1, ?2, ?3);

             INSERT INTO bucket (url, endpoint, writer)
             SELECT ?1, ?2, ?3
             WHERE NOT EXISTS (SELECT 1 FROM bucket);

             UPDATE bucket SET is_active = ?4"
        );
        let index = query(index)
            .bind(&bucket.url)
            .bind(&bucket.endpoint)
            .bind(&bucket.writer)
            .bind(bucket.is_active);
        self.write.run(index).await?;

        // A database that has missed a head does not know what the bucket holds. So it gets a generation that no
        // head has. The publisher then takes the bucket for one that has moved: it keeps the sites listed, and
        // uploads them again.
        let restart = sql!(
            "UPDATE bucket
             SET generation = ?1 + 1, has_moved = 1, listing_hash = NULL
             WHERE generation < ?1"
        );
        let restart = query(restart).bind(bucket.generation);
        self.write.run(restart).await?;
        Ok(())
    }
}
