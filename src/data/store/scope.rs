//! Which accounts and sites are followed. A site that is no longer followed stays as it is, and is not updated.

use std::sync::atomic::Ordering::Relaxed;

use super::columns::json_list;
use super::exclusions::{Exclusion, set_exclusions};
use super::retention::set_retention;
use super::site_state::{self, Reason, Sites};
use super::sql::{query, query_as, query_scalar, sql};
use super::{Accounts, Queues, Result, Targets, Write};
use crate::atproto::{Did, Handle, Rkey};
use crate::clock::Steady;
use crate::data::ledger::expiry::Retention;
use crate::wisp::SiteName;

/// An account, or one site of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub did: Did,
    pub rkey: Option<Rkey>,
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.did.fmt(f)?;
        self.rkey.iter().try_for_each(|rkey| write!(f, "/{rkey}"))
    }
}

/// What a run mirrors.
#[derive(Clone, Debug)]
pub enum Scope {
    Network,
    Targets(Vec<Target>),
}

impl Target {
    pub fn includes(&self, site: &SiteName) -> bool {
        self.did == site.did && self.rkey.as_ref().is_none_or(|rkey| *rkey == site.rkey)
    }
}

/// A site that is named as a target, and that its account does not have.
#[derive(Debug, sqlx::FromRow)]
pub struct MissingTarget {
    account: String,
    rkey: Rkey,
    /// The sites that the account does have.
    others: Option<String>,
}

impl std::fmt::Display for MissingTarget {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} has no site named {}", self.account, self.rkey)?;
        match &self.others {
            Some(others) => write!(f, "; it has {}", crate::text::excerpt(others)),
            None => f.write_str(", nor any other"),
        }
    }
}

impl Targets {
    /// Stores which accounts and sites this run follows. It also empties the resync queue, so the
    /// caller must queue the accounts that it wants checked.
    pub async fn follow(&self, scope: &Scope, exclusions: &[Exclusion], retention: Retention) -> Result<()> {
        let mut write = self.database.write().await?;
        write.run(query(sql!("DELETE FROM targets"))).await?;
        match scope {
            Scope::Network => drop(
                write
                    .run(query(sql!("INSERT INTO targets (did, rkey) VALUES ('*', '*')")))
                    .await?,
            ),
            Scope::Targets(targets) => {
                for Target { did, rkey } in targets {
                    write
                        .run(
                            query(sql!("REPLACE INTO targets (did, rkey) VALUES (?, coalesce(?, '*'))"))
                                .bind(did)
                                .bind(rkey),
                        )
                        .await?;
                    write
                        .run(query(sql!("INSERT INTO accounts (did) VALUES (?) ON CONFLICT DO NOTHING")).bind(did))
                        .await?;
                }
            }
        }
        apply_targets(&mut write).await?;
        write
            .run(query(sql!(
                "UPDATE accounts SET running = 0, due_at = NULL WHERE running OR due_at IS NOT NULL"
            )))
            .await?;
        set_retention(&mut write, retention).await?;
        site_state::create_targeted(&mut write, None).await?;
        set_exclusions(&mut write, exclusions).await?;
        write.save_setup().await?;
        // The next transaction may start before this function goes on, and must already apply a new pattern.
        self.database.may_have_exclusions.store(true, Relaxed);
        write.commit().await?;
        self.database.may_have_exclusions.store(!exclusions.is_empty(), Relaxed);
        Ok(())
    }

    pub async fn remember_target_handle(&self, handle: &Handle, did: &Did) -> Result<()> {
        self.database
            .execute(
                query(sql!("REPLACE INTO target_handles (handle, did) VALUES (?, ?)"))
                    .bind(handle)
                    .bind(did),
            )
            .await
            .map(drop)
    }

    /// Returns the account that has the handle, or else the one that had it when it was last given as a target.
    pub async fn did_of(&self, handle: &Handle) -> Result<Option<Did>> {
        let find = sql!(
            "SELECT coalesce((SELECT did FROM accounts WHERE handle = ?1),
                                    (SELECT did FROM target_handles WHERE handle = ?1))"
        );
        Ok(query_scalar(find)
            .bind(handle)
            .fetch_one(&self.database.readers)
            .await?)
    }

    pub async fn missing_targets(&self) -> Result<Vec<MissingTarget>> {
        let find = sql!(
            "SELECT coalesce(a.handle, a.did) AS account, t.rkey, (
                 SELECT group_concat(substr(key, 15), ', ') FROM records
                 WHERE account_id = a.id AND key GLOB 'place.wisp.fs/*') AS others
             FROM targets t JOIN accounts a USING (did)
             WHERE t.rkey <> '*' AND a.rev IS NOT NULL
               AND NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = t.did AND s.rkey = t.rkey)"
        );
        Ok(query_as(find).fetch_all(&self.database.readers).await?)
    }
}

impl Queues {
    /// Requeues the builds that the last run left unfinished. Failed sites are included, because a
    /// restart is how a raised limit or a repaired disk takes effect.
    ///
    /// The last run's clock may have been ahead of ours, so this also moves its times out of our future.
    pub async fn resume(&self) -> Result<()> {
        let mut write = self.database.write().await?;
        for statement in [
            // An account's records all move by the same amount, since their order shows an unfinished deploy.
            sql!(
                "UPDATE records SET seen_at = seen_at - (a.wrote_at - ?1)
             FROM accounts a WHERE a.id = account_id AND a.wrote_at > ?1"
            ),
            sql!(
                "UPDATE accounts SET wrote_at = min(wrote_at, ?1), listed_at = min(listed_at, ?1)
             WHERE max(wrote_at, listed_at) > ?1"
            ),
        ] {
            write.run(query(statement).bind(Steady::now())).await?;
        }
        site_state::resume_builds(&mut write).await?;
        write.requeue(Sites::All, Reason::OptionsChanged).await?;
        write.commit().await
    }

    /// Queues the followed sites that are not up to date, beside a builder that goes on running.
    pub async fn retry_unbuilt_sites(&self) -> Result<()> {
        self.database.requeue(Sites::All, Reason::OptionsChanged).await
    }
}

impl Accounts {
    /// Follows the accounts that the `--directory` service lists, and queues those that have never been tried.
    pub async fn discover(&self, dids: &[Did]) -> Result<()> {
        let insert = sql!(
            "INSERT INTO accounts (did, due_at) SELECT value, ?2 FROM json_each(?1) WHERE true
             ON CONFLICT DO UPDATE SET due_at = ?2 WHERE due_at > ?2 AND attempts = 0 AND document IS NULL"
        );
        self.database
            .execute(
                query(insert)
                    .bind(json_list(dids.iter().map(Did::as_str)))
                    .bind(Steady::AT_ONCE),
            )
            .await
            .map(drop)
    }
}

/// Works out which sites and accounts the stored targets cover.
///
/// An account that only an earlier version of a site draws on is followed too. That version may be pinned or
/// browsed, and must lose the account's files when it is taken down.
pub(super) async fn apply_targets(write: &mut Write<'_>) -> Result<()> {
    site_state::match_targets(write).await?;
    let apply = sql!("UPDATE accounts SET followed = NOT followed WHERE followed <> (
            EXISTS (SELECT 1 FROM targets t WHERE t.did IN ('*', accounts.did))
            OR EXISTS (SELECT 1 FROM site_subfs d JOIN sites s ON s.id = d.site_id WHERE d.did = accounts.did AND s.followed)
            OR EXISTS (SELECT 1 FROM version_accounts d JOIN versions v ON v.id = d.version_id
                       JOIN sites s ON s.id = v.site_id WHERE d.did = accounts.did AND s.followed))");
    write.run(query(apply)).await.map(drop)
}
