//! The bucket that `--publish` writes to, as a whole: its address, and the state of its head.
//!
//! This file has the one row of the table `bucket`. `bucket_sites` says which version of each site is uploaded, and
//! `bucket_objects` which objects are. docs/bucket-format.md describes the head, the catalog and the objects.

use sqlx::FromRow;

use super::sql::{query, query_as, sql};
use super::{Result, Uploads};
use crate::text::counted;

/// The row of `bucket`.
#[derive(Clone, Debug, FromRow)]
pub struct BucketState {
    pub url: String,
    pub endpoint: String,
    /// This mirror's random name, by which it knows a head for its own.
    pub writer: String,
    /// Whether the last `run` or `sync` had `--publish`.
    pub is_active: bool,
    /// The generation of the last head that this mirror has tried to write.
    pub generation: i64,
    /// The hash of what the head is known to list. `None` means that the head must be written.
    pub listing_hash: Option<String>,
    /// Why publishing is failing, if it is.
    pub error: Option<String>,
    /// Whether the next head may replace one that is damaged, or that a copy of this mirror has written.
    pub is_repairing: bool,
    /// How many erasures are waiting for their objects to be deleted.
    pub purges: u32,
    /// Whether the tables may describe another bucket than the one at this address.
    pub has_moved: bool,
}

impl BucketState {
    /// Says how publishing stands. `backlog` is from [`Uploads::bucket_backlog`].
    pub fn describe(&self, backlog: u64) -> String {
        let progress = if backlog == 0 {
            "up to date".into()
        } else {
            format!("{} behind", counted(backlog, "site"))
        };
        match &self.error {
            Some(error) => format!("{progress}; {error}"),
            None => progress,
        }
    }
}

impl Uploads {
    /// Returns `None` if no run has ever had `--publish`.
    pub async fn bucket(&self) -> Result<Option<BucketState>> {
        let select = query_as(sql!("SELECT * FROM bucket"));
        Ok(select.fetch_optional(&self.database.readers).await?)
    }

    /// Stores the address that this run publishes to. The first call also gives the mirror its name as a writer.
    ///
    /// A new address does not yet make us forget what has been uploaded, since it may be a typo, or lead to the same
    /// bucket. The publisher looks at the head, and then calls [`Self::confirm_bucket`] or [`Self::restart_bucket`].
    pub async fn set_bucket(&self, url: &str, endpoint: &str) -> Result<()> {
        let set = sql!(
            "UPDATE bucket
             SET url = ?1, endpoint = ?2, listing_hash = NULL, error = NULL, has_moved = 1
             WHERE (url, endpoint) <> (?1, ?2);

             INSERT INTO bucket (url, endpoint, writer)
             SELECT ?1, ?2, lower(hex(randomblob(16)))
             WHERE NOT EXISTS (SELECT 1 FROM bucket);

             UPDATE bucket SET is_active = 1"
        );
        let set = query(set).bind(url).bind(endpoint);

        let mut write = self.database.write().await?;
        write.run(set).await?;
        write.save_setup().await?;
        write.commit().await
    }

    /// Records that the tables describe the bucket at the current address.
    pub async fn confirm_bucket(&self) -> Result<()> {
        let confirm = query(sql!("UPDATE bucket SET has_moved = 0 WHERE has_moved"));
        self.database.execute(confirm).await?;
        Ok(())
    }

    /// Has everything uploaded again, because the bucket is not as the tables describe it.
    ///
    /// `catalog` is what the bucket lists at present, in the JSON of docs/bucket-format.md. Those sites stay listed
    /// until their uploads end.
    pub async fn restart_bucket(&self, catalog: &str) -> Result<()> {
        // Each key of the catalog is `DID/RKEY`. No directory has the mtime 0, so every served site becomes pending.
        let restart = sql!(
            "UPDATE bucket_objects SET chunks = NULL;

             DELETE FROM bucket_sites;

             INSERT INTO bucket_sites (did, rkey, mtime, number, version, size, published_at)
             SELECT substr(key, 1, instr(key, '/') - 1),
                    substr(key, instr(key, '/') + 1),
                    0,
                    0,
                    value ->> 'version',
                    value ->> 'size',
                    value ->> 'publishedAt'
             FROM json_each(?)
             WHERE value ->> 'version' IS NOT NULL;

             UPDATE bucket SET has_moved = 0, is_repairing = 1, listing_hash = NULL"
        );
        let restart = query(restart).bind(catalog);

        let mut write = self.database.write().await?;
        write.run(restart).await?;
        write.commit().await
    }

    /// Records that this run does not publish. What has been uploaded is remembered, in case a later run has
    /// `--publish` again.
    pub async fn pause_bucket(&self) -> Result<()> {
        let pause = query(sql!("UPDATE bucket SET is_active = 0 WHERE is_active"));

        let mut write = self.database.write().await?;
        let changed_rows = write.run(pause).await?;
        if changed_rows > 0 {
            write.save_setup().await?;
        }
        write.commit().await
    }

    pub async fn set_bucket_error(&self, error: Option<&str>) -> Result<()> {
        let update = query(sql!("UPDATE bucket SET error = ?1 WHERE error IS NOT ?1")).bind(error);
        self.database.execute(update).await?;
        Ok(())
    }

    /// Stores and flushes the generation of the next head. Call this before writing that head. After a crash, a head
    /// with a higher generation than ours would be taken for the work of a copy of this mirror.
    pub async fn start_generation(&self, generation: i64) -> Result<()> {
        let start = query(sql!("UPDATE bucket SET generation = ?, listing_hash = NULL")).bind(generation);

        let mut write = self.database.write().await?;
        write.run(start).await?;
        write.save_setup().await?;
        write.commit().await?;

        self.database.flush().await
    }
}
