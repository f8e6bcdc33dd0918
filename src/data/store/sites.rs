//! Sites: what each build starts from, and how it ended.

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
    pub directory: Directory,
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
    /// What its last good version takes in `sites/` and `gzip/`.
    pub files_size: u64,
    pub attempts: u32,
    pub error: Option<String>,
}

/// What the database knows of the site's directory in `sites/`.
#[derive(Clone, Debug, FromRow)]
pub struct Directory {
    #[sqlx(flatten)]
    pub marks: Marks,
    pub is_served: bool,
    /// Set by `verify --repair`. The builder must then hash the served files instead of trusting their size and mtime.
    pub needs_hashing: bool,
    /// Whether `changes` has a row for the directory as it is now.
    pub is_announced: bool,
    /// Whether `trees` says what it holds.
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

/// How a build ended.
#[derive(Debug)]
pub enum BuildOutcome {
    /// The disk agrees with the records.
    Current,
    /// Nothing was built, and nothing is wrong.
    Skipped,
    Deleted,
    /// A deploy may still be under way. The site is due again at this time.
    Settling(Steady),
    /// The site is due again once one of these accounts has been resynced.
    Waiting {
        accounts: Vec<Did>,
        error: Option<String>,
    },
    Failed {
        failure: Failure,
        attempts: u32,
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
    /// `None` if it should have no directory.
    pub fn expected_marks(&self) -> Option<Marks> {
        self.facts.desired().version().map(|_| self.marks)
    }
}

impl Database {
    pub(super) async fn site(&self, id: SiteId) -> Result<Site> {
        let select = select_sites!(
            "s.id, s.did, s.rkey, s.mtime, s.gzip_size > 0 AS has_gzip, s.served AS is_served,
             s.needs_hashing, s.announced_mtime = s.mtime AS is_announced, s.needs_build, s.files_size,
             s.was_named OR (s.did, s.rkey) IN (SELECT did, rkey FROM hostnames WHERE did IS NOT NULL) AS is_named,
             s.attempts, s.error, s.served_rules AS rules, s.retracted_up_to,
             (SELECT coalesce(max(number), 0) FROM versions WHERE site_id = s.id) AS newest_number,
             EXISTS (SELECT 1 FROM trees WHERE site_id = s.id) AS is_recorded,
             EXISTS (SELECT 1 FROM trees WHERE site_id = s.id AND number = v.number) AS is_of_last_good,
             EXISTS (SELECT 1 FROM versions WHERE site_id = s.id AND number = 0) AS has_partial",
            "WHERE s.id = ?"
        );
        let mut site: Site = query_as(select).bind(id).fetch_one(&self.readers).await?;
        if site.facts.last_good.is_some() {
            site.contributors = self.contributors_of(&site).await?;
        }
        Ok(site)
    }

    async fn contributors_of(&self, site: &Site) -> Result<Contributors> {
        #[derive(FromRow)]
        struct Row {
            #[sqlx(flatten)]
            account: AccountFacts,
            is_in_tree: bool,
            is_in_last_good: bool,
        }
        let select = sql!(
            "WITH in_tree AS (SELECT value AS did FROM trees, json_each(accounts) WHERE site_id = ?1)
             SELECT a.did IN in_tree AS is_in_tree,
                 EXISTS (SELECT 1 FROM version_accounts WHERE version_id = ?2 AND did = a.did) AS is_in_last_good, ",
            account_facts!(),
            " FROM accounts a WHERE a.did IN (SELECT did FROM in_tree
                 UNION SELECT did FROM versions v JOIN version_accounts ON version_id = v.id WHERE site_id = ?1)"
        );
        let mut contributors = Contributors::default();
        for row in query_as::<Row>(select)
            .bind(site.id)
            .bind(site.facts.last_good)
            .fetch_all(&self.readers)
            .await?
        {
            let is_hidden = row.account.is_withheld(site.facts.is_pinned);
            contributors.is_any_served_hidden |= is_hidden && row.is_in_tree;
            contributors.has_any_returned |= !is_hidden && row.is_in_last_good && !row.is_in_tree;
            contributors.is_any_kept_hidden |= is_hidden;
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
        write
            .run(query(sql!("DELETE FROM site_subfs WHERE site_id = ?")).bind(site_id))
            .await?;
        for Subject { did, rkey } in subjects {
            write
                .run(
                    query(sql!("INSERT INTO site_subfs (site_id, did, rkey) VALUES (?, ?, ?)"))
                        .bind(site_id)
                        .bind(did)
                        .bind(rkey),
                )
                .await?;
        }
        let unknown = sql!(
            "SELECT count(DISTINCT did) FROM site_subfs d
             WHERE site_id = ? AND NOT EXISTS (SELECT 1 FROM accounts a WHERE a.did = d.did)"
        );
        if !may_add_accounts(query_scalar(unknown).bind(site_id).fetch_one(&mut *write).await?) {
            return Ok(false);
        }
        let follow = sql!(
            "INSERT INTO accounts (did, due_at) SELECT DISTINCT did, ?2 FROM site_subfs WHERE site_id = ?1
             ON CONFLICT DO UPDATE SET followed = 1, due_at = ?2, attempts = 0 WHERE NOT followed"
        );
        let is_following_more = write.run(query(follow).bind(site_id).bind(Steady::AT_ONCE)).await? > 0;
        write
            .commit_and_announce(if is_following_more { Topic::Hosts } else { Topic::Queues })
            .await
            .map(|()| true)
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
            BuildOutcome::Skipped | BuildOutcome::Failed { is_deleted: true, .. } => {}
            // The site has a manifest again.
            _ if ended.may_count_as_deleted => {
                write.decide_site(site_id, |site| site.deleted_at = None).await?;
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

async fn record_deletion(write: &mut Write<'_>, site: SiteId) -> Result<()> {
    write
        .run(query(sql!("DELETE FROM site_subfs WHERE site_id = ?")).bind(site))
        .await?;
    let newest = write.newest(site).await?.map_or(0, |newest| newest.number);
    let delete = |site: &mut SiteDecisions| {
        site.deleted_at = site.deletion(newest).or_else(|| Some(clock::network::date()));
        site.retracted_up_to = site.retracted_up_to.max(newest);
        site.confirmed = None;
    };
    write.decide_site(site, delete).await.map(drop)
}

/// Queues a resync for a build. Skips an account that is being resynced or is backing off, since that resync will do.
async fn ask_for_resync(write: &mut Write<'_>, did: &Did) -> Result<()> {
    let request = sql!(
        "UPDATE accounts SET due_at = listed_at + ?1 WHERE did = ?2 AND followed AND NOT running
         AND (due_at IS NULL OR (error IS NULL AND due_at > listed_at + ?1))"
    );
    write
        .run(query(request).bind(clock::millis(RESYNC_GAP)).bind(did))
        .await
        .map(drop)
}
