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
    /// Whether the next head may replace one that is damaged.
    pub is_repairing: bool,
    /// How many erasures are waiting for their objects to be deleted.
    pub purges: u32,
    /// Whether the tables may describe another bucket than the one at this address.
    pub has_moved: bool,
}

impl BucketState {
    /// Why the bucket is not being kept current, if it is not.
    pub fn problem(&self) -> Option<String> {
        if self.is_active {
            return self.error.clone();
        }
        Some(format!(
            "the last `run` or `sync` had no --publish, so its readers see no changes; \
             give --publish again, or run `retire {}` if it is gone for good",
            self.url
        ))
    }

    /// Whether this data directory has never tried to write a head. A restored mirror starts like that.
    pub fn is_new(&self) -> bool {
        self.generation == 0
    }

    /// Says how publishing stands. `backlog` is from [`Uploads::bucket_backlog`].
    pub fn describe(&self, backlog: u64) -> String {
        let progress = if backlog == 0 {
            "up to date".into()
        } else {
            format!("{} behind", counted(backlog, "site"))
        };
        match self.problem() {
            Some(problem) => format!("{progress}; {problem}"),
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
    /// bucket. The publisher looks at the head, and calls [`Self::confirm_bucket`] once the tables agree with it.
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

    /// Makes this mirror the writer that a prefix's head names, as if it had missed that head.
    ///
    /// The publisher then goes on from what the head lists. If the other writer gets in a later head first, this
    /// mirror is refused again.
    pub async fn succeed_writer(&self, url: &str, endpoint: &str, writer: &str, generation: i64) -> Result<()> {
        let succeed = sql!(
            "INSERT INTO bucket (url, endpoint, writer)
             SELECT ?1, ?2, ?3
             WHERE NOT EXISTS (SELECT 1 FROM bucket);

             UPDATE bucket
             SET url = ?1, endpoint = ?2, writer = ?3, generation = ?4,
                 is_active = 1, has_moved = 1, listing_hash = NULL, error = NULL"
        );
        let succeed = query(succeed)
            .bind(url)
            .bind(endpoint)
            .bind(writer)
            .bind(generation.saturating_add(1));

        let mut write = self.database.write().await?;
        write.run(succeed).await?;
        write.save_setup().await?;
        write.commit().await
    }

    /// Has every site uploaded again, because the bucket may have been emptied. Each stays listed meanwhile, so that
    /// no visitor loses it if its objects are there after all.
    pub async fn upload_everything_again(&self) -> Result<()> {
        // No directory has the mtime 0, so every served site becomes pending.
        let again = sql!(
            "UPDATE bucket_objects SET chunks = NULL;
             UPDATE bucket_sites SET mtime = 0;
             UPDATE bucket SET listing_hash = NULL"
        );
        let mut write = self.database.write().await?;
        write.run(query(again)).await?;
        write.commit().await
    }

    /// Replaces what the tables say has been uploaded, because they describe another bucket than this one.
    ///
    /// `catalog` is what the bucket lists at present, in the JSON of docs/bucket-format.md. Those sites stay listed
    /// until their uploads end.
    pub async fn restart_bucket(&self, catalog: &str) -> Result<()> {
        // Each key of the catalog is `DID/RKEY`. No directory has the mtime 0, so every served site becomes pending.
        // A catalog does not say whose files a version has, so every account that the site has drawn on counts.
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

             UPDATE bucket_sites AS b
             SET contributors = (
                 SELECT json_group_array(DISTINCT a.did)
                 FROM sites s
                 JOIN versions v ON v.site_id = s.id
                 JOIN version_accounts a ON a.version_id = v.id
                 WHERE s.did = b.did AND s.rkey = b.rkey AND a.did <> b.did
             );

             UPDATE bucket SET listing_hash = NULL"
        );
        let restart = query(restart).bind(catalog);

        let mut write = self.database.write().await?;
        write.run(restart).await?;
        write.commit().await
    }

    /// Records that the head in the bucket is not the last one that was written.
    pub async fn doubt_head(&self) -> Result<()> {
        let doubt = query(sql!("UPDATE bucket SET listing_hash = NULL"));
        self.database.execute(doubt).await?;
        Ok(())
    }

    /// Forgets a bucket that is gone for good, with all that was uploaded to it. Nothing in it is deleted. Returns
    /// whether `url` is the address of this mirror's bucket.
    ///
    /// No publisher may be running for it.
    pub async fn retire_bucket(&self, url: &str) -> Result<bool> {
        let retire = query(sql!("DELETE FROM bucket WHERE url = ?")).bind(url);
        let forget = sql!(
            "DELETE FROM bucket_sites;
             DELETE FROM bucket_objects;
             DELETE FROM bucket_uses;
             DELETE FROM bucket_users"
        );

        let mut write = self.database.write().await?;
        if write.run(retire).await? == 0 {
            return Ok(false);
        }
        write.run(query(forget)).await?;
        write.save_setup().await?;
        write.commit().await?;
        Ok(true)
    }

    /// Records that this run does not publish. What has been uploaded is remembered, in case a later run has
    /// `--publish` again.
    pub async fn pause_bucket(&self) -> Result<()> {
        let pause = query(sql!("UPDATE bucket SET is_active = 0, error = NULL WHERE is_active"));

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
