//! What a build reads about its site when it starts, and what it records when it ends.
//!
//! The builder works from one [`Site`], and answers with one [`BuildOutcome`]. `site_state` changes the site's row.
//! This file adds what goes with that in the same transaction: a deletion in the ledger, or a resync of an account.

use std::collections::BTreeSet;
use std::time::Duration;

use sqlx::FromRow;

use super::facts::{account_facts, select_sites};
use super::site_state::{self, Reason, Sites};
use super::sql::{query, query_as, query_scalar, sql};
use super::{Builds, Database, Failure, Imports, Result, SiteId, Topic, Write};
use crate::atproto::Did;
use crate::clock::{self, Steady};
use crate::data::desired::{AccountFacts, SiteFacts};
use crate::data::ledger::decisions::SiteDecisions;
use crate::data::tree::Marks;
use crate::wisp::{SiteName, Subject};

/// The minimum time between the start of an account's last resync and one that a build requests.
const RESYNC_GAP: Duration = Duration::from_secs(2);

/// The stored state of a site, as read at the start of a build.
#[derive(Clone, Debug, FromRow)]
pub struct Site {
    pub id: SiteId,
    #[sqlx(flatten)]
    pub name: SiteName,
    #[sqlx(flatten)]
    pub facts: SiteFacts,
    #[sqlx(flatten)]
    pub directory: DirectoryState,
    #[sqlx(skip)]
    pub contributors: Contributors,
    /// The number of its newest version, or 0.
    pub newest_number: u64,
    /// The number of its last version from before it was last deleted, or 0.
    pub retracted_up_to: u64,
    /// Whether it has a partial copy.
    pub has_partial: bool,
    /// Whether the records have changed since the last good version was built.
    pub needs_build: bool,
    /// Whether it has ever been a named target, or has a domain of the operator's.
    pub is_named: bool,
    /// How many bytes its last good version takes in `sites/` and `gzip/`.
    pub files_size: u64,
    /// How many of its builds have failed in a row.
    pub attempts: u32,
    /// Why its last build failed, or what it is waiting for.
    pub error: Option<String>,
}

/// What the database knows of the site's directory in `sites/`.
#[derive(Clone, Debug, FromRow)]
pub struct DirectoryState {
    #[sqlx(flatten)]
    pub marks: Marks,
    pub is_served: bool,
    /// Set by `verify --repair`. The builder must then hash the served files instead of trusting their size and mtime.
    pub needs_hashing: bool,
    /// Whether the table `changes` has a row for the directory as it is now.
    pub is_announced: bool,
    /// Whether the table `trees` says what it holds.
    pub is_recorded: bool,
    /// Whether it was made from the last good version.
    pub is_of_last_good: bool,
    /// The fingerprint of its rules, if it has any.
    pub rules: Option<Vec<u8>>,
}

/// How the accounts that a site draws on stand now, compared with when its directory was made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contributors {
    /// The directory holds files of an account that has been hidden since.
    pub is_any_served_hidden: bool,
    /// The directory leaves out an account of the last good version that is no longer hidden.
    pub has_any_returned: bool,
    /// Some kept version draws on an account that is hidden.
    pub is_any_kept_hidden: bool,
}

/// One account that a site's directory or one of its kept versions draws on.
#[derive(FromRow)]
struct ContributorUse {
    #[sqlx(flatten)]
    account: AccountFacts,
    /// Whether the directory has its files.
    is_in_tree: bool,
    /// Whether the last good version has its files.
    is_in_last_good: bool,
}

/// How a build ended.
#[derive(Debug)]
pub enum BuildOutcome {
    /// The disk agrees with the records.
    Current,
    /// Nothing was built, and nothing is wrong.
    Skipped,
    /// The author has deleted the site's manifest.
    Deleted,
    /// A deploy may still be under way. The site is due again at this time.
    Settling(Steady),
    /// The site is due again once one of these accounts has been resynced.
    Waiting { accounts: Vec<Did>, error: Option<String> },
    Failed {
        failure: Failure,
        attempts: u32,
        /// When the site is due again. With `None`, it is left idle until something queues it.
        retry_at: Option<Steady>,
        /// An account to resync, since newer records or a new PDS might mend the failure.
        resync: Option<Did>,
        /// Whether what has been downloaded is kept for the next attempt.
        keeps_downloads: bool,
        /// Whether the site is deleted, so that what failed was its withdrawal or its pin.
        is_deleted: bool,
    },
}

impl BuildOutcome {
    /// The accounts whose records the build needs afresh.
    fn accounts_to_resync(&self) -> &[Did] {
        match self {
            Self::Waiting { accounts, .. } => accounts,
            Self::Failed { resync, .. } => resync.as_slice(),
            Self::Current | Self::Skipped | Self::Deleted | Self::Settling(_) => &[],
        }
    }

    /// Whether the room and the blobs that the build reserved are given back.
    fn ends_reservation(&self) -> bool {
        match self {
            Self::Current | Self::Deleted => true,
            Self::Failed { keeps_downloads, .. } => !keeps_downloads,
            Self::Skipped | Self::Settling(_) | Self::Waiting { .. } => false,
        }
    }
}

/// A site that is neither being built nor queued.
#[derive(Debug, FromRow)]
pub struct IdleSite {
    pub id: SiteId,
    #[sqlx(flatten)]
    pub name: SiteName,
    #[sqlx(flatten)]
    facts: SiteFacts,
    #[sqlx(flatten)]
    marks: Marks,
}

impl IdleSite {
    /// The marks that its directory should have, or `None` if it should have no directory.
    pub fn expected_marks(&self) -> Option<Marks> {
        let should_be_served = self.facts.desired().version().is_some();
        if should_be_served { Some(self.marks) } else { None }
    }
}

impl Database {
    pub(super) async fn site(&self, id: SiteId) -> Result<Site> {
        // `v` is the site's last good version. A version with number 0 is its partial copy.
        let select = select_sites!(
            "s.id, s.did, s.rkey, s.mtime,
             s.gzip_size > 0 AS has_gzip,
             s.served AS is_served,
             s.needs_hashing,
             s.announced_mtime = s.mtime AS is_announced,
             s.needs_build, s.files_size,
             s.was_named OR (s.did, s.rkey) IN (SELECT did, rkey FROM hostnames WHERE did IS NOT NULL) AS is_named,
             s.attempts, s.error,
             s.served_rules AS rules,
             s.retracted_up_to,
             (SELECT coalesce(max(number), 0) FROM versions WHERE site_id = s.id) AS newest_number,
             EXISTS (SELECT 1 FROM trees WHERE site_id = s.id) AS is_recorded,
             EXISTS (SELECT 1 FROM trees WHERE site_id = s.id AND number = v.number) AS is_of_last_good,
             EXISTS (SELECT 1 FROM versions WHERE site_id = s.id AND number = 0) AS has_partial",
            "WHERE s.id = ?"
        );
        let select = query_as(select).bind(id);
        let mut site: Site = select.fetch_one(&self.readers).await?;

        if site.facts.last_good.is_some() {
            site.contributors = self.contributors_of(&site).await?;
        }
        Ok(site)
    }

    async fn contributors_of(&self, site: &Site) -> Result<Contributors> {
        // This gives a row for each account that is in the site's directory, or in any of its kept versions.
        let select = sql!(
            "WITH in_tree AS (SELECT value AS did FROM trees, json_each(accounts) WHERE site_id = ?1)
             SELECT a.did IN in_tree AS is_in_tree,
                 EXISTS (SELECT 1 FROM version_accounts WHERE version_id = ?2 AND did = a.did) AS is_in_last_good, ",
            account_facts!(),
            " FROM accounts a
              WHERE a.did IN (
                  SELECT did FROM in_tree
                  UNION
                  SELECT did FROM versions v JOIN version_accounts ON version_id = v.id WHERE site_id = ?1)"
        );
        let select = query_as(select).bind(site.id).bind(site.facts.last_good);
        let rows: Vec<ContributorUse> = select.fetch_all(&self.readers).await?;

        let mut contributors = Contributors::default();
        for row in rows {
            if row.account.is_withheld(site.facts.is_pinned) {
                contributors.is_any_kept_hidden = true;
                if row.is_in_tree {
                    contributors.is_any_served_hidden = true;
                }
            } else if row.is_in_last_good && !row.is_in_tree {
                contributors.has_any_returned = true;
            }
        }
        Ok(contributors)
    }
}

impl Builds {
    pub async fn site(&self, id: SiteId) -> Result<Site> {
        self.database.site(id).await
    }

    /// Stores which subfs records a site references, directly or indirectly, and starts following their accounts.
    ///
    /// `may_add_accounts` receives the number of those accounts that the mirror has never seen. If it
    /// returns false, nothing is stored and this returns false too.
    pub async fn set_subjects(
        &self,
        site_id: SiteId,
        subjects: &BTreeSet<Subject>,
        may_add_accounts: impl FnOnce(u32) -> bool,
    ) -> Result<bool> {
        let mut write = self.database.write().await?;

        clear_subjects(&mut write, site_id).await?;
        for Subject { did, rkey } in subjects {
            let insert = sql!("INSERT INTO site_subfs (site_id, did, rkey) VALUES (?, ?, ?)");
            let insert = query(insert).bind(site_id).bind(did).bind(rkey);
            write.run(insert).await?;
        }

        let count = sql!(
            "SELECT count(DISTINCT did)
             FROM site_subfs d
             WHERE site_id = ? AND NOT EXISTS (SELECT 1 FROM accounts a WHERE a.did = d.did)"
        );
        let count = query_scalar(count).bind(site_id);
        let unknown_accounts: u32 = count.fetch_one(&mut *write).await?;
        if !may_add_accounts(unknown_accounts) {
            // Dropping the transaction rolls it back.
            return Ok(false);
        }

        // An account that is new, or was not followed, is queued for a resync. Any other is left as it is.
        let follow = sql!(
            "INSERT INTO accounts (did, due_at)
             SELECT DISTINCT did, ?2 FROM site_subfs WHERE site_id = ?1
             ON CONFLICT DO UPDATE
                 SET followed = 1, due_at = ?2, attempts = 0
                 WHERE NOT followed"
        );
        let follow = query(follow).bind(site_id).bind(Steady::AT_ONCE);
        let newly_followed = write.run(follow).await?;

        let topic = if newly_followed > 0 {
            Topic::Hosts
        } else {
            Topic::Queues
        };
        write.commit_and_announce(topic).await?;
        Ok(true)
    }

    /// Records how a build ended. If the site changed during the build, which a set `due_at` shows, the
    /// outcome is discarded and the site is built again.
    pub async fn finish_build(&self, site_id: SiteId, outcome: &BuildOutcome) -> Result<()> {
        let mut write = self.database.write().await?;
        let ended = site_state::end_build(&mut write, site_id).await?;
        if ended.is_superseded {
            return write.commit().await;
        }

        match outcome {
            BuildOutcome::Deleted => record_deletion(&mut write, site_id).await?,
            // Neither of these shows that a deleted site has come back.
            BuildOutcome::Skipped | BuildOutcome::Failed { is_deleted: true, .. } => {}
            // Any other outcome means that the site has a manifest again.
            _ if ended.may_count_as_deleted => {
                write.decide_site(site_id, |decided| decided.deleted_at = None).await?;
            }
            _ => {}
        }

        for did in outcome.accounts_to_resync() {
            ask_for_resync(&mut write, did).await?;
        }

        site_state::record_outcome(&mut write, site_id, outcome).await?;
        if outcome.ends_reservation() {
            site_state::release_reservation(&mut write, site_id).await?;
        }
        write.commit_and_announce(Topic::Garbage).await
    }

    pub async fn idle_sites(&self) -> Result<Vec<IdleSite>> {
        let select = select_sites!(
            "s.id, s.did, s.rkey, s.mtime, s.gzip_size > 0 AS has_gzip",
            "WHERE NOT s.running AND s.due_at IS NULL"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Queues a site, so that the builder compares it with the disk.
    pub async fn recheck_site(&self, id: SiteId) -> Result<()> {
        self.database.requeue(Sites::Ids(&[id]), Reason::DiskDiffers).await
    }
}

impl Imports {
    /// Queues a site, so that the builder compares it with its records.
    pub async fn reconsider(&self, id: SiteId) -> Result<()> {
        let mut write = self.database.write().await?;
        write.requeue(Sites::Ids(&[id]), Reason::Reindexed).await?;
        write.commit().await
    }
}

async fn clear_subjects(write: &mut Write<'_>, site: SiteId) -> Result<()> {
    let clear = query(sql!("DELETE FROM site_subfs WHERE site_id = ?")).bind(site);
    write.run(clear).await?;
    Ok(())
}

/// Records in the ledger that the author has deleted the site, and so has taken back all of its versions.
async fn record_deletion(write: &mut Write<'_>, site: SiteId) -> Result<()> {
    clear_subjects(write, site).await?;

    let newest_number = write.newest_number(site).await?;
    let delete = |decided: &mut SiteDecisions| {
        // A site that counts as deleted already keeps its date, or each build would start `--keep-deleted` again.
        if decided.deletion(newest_number).is_none() {
            decided.deleted_at = Some(clock::network::date());
        }
        decided.retracted_up_to = decided.retracted_up_to.max(newest_number);
        decided.confirmed = None;
    };
    write.decide_site(site, delete).await?;
    Ok(())
}

/// Queues a resync for a build. Skips an account that is being resynced or is backing off, since that resync will do.
async fn ask_for_resync(write: &mut Write<'_>, did: &Did) -> Result<()> {
    // `listed_at` is when the last good resync started. A resync that is queued already is only brought forward.
    let request = sql!(
        "UPDATE accounts
         SET due_at = listed_at + ?1
         WHERE did = ?2
           AND followed
           AND NOT running
           AND (due_at IS NULL OR (error IS NULL AND due_at > listed_at + ?1))"
    );
    let request = query(request).bind(clock::millis(RESYNC_GAP)).bind(did);
    write.run(request).await?;
    Ok(())
}
