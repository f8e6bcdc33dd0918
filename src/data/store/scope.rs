//! Which accounts and sites are followed.
//!
//! Each `run` or `sync` replaces the stored targets, and the `followed` columns of the accounts and the sites are
//! worked out from those. A site that the targets cease to cover stays as it is, and is not updated.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use sqlx::FromRow;

use super::exclusions::{Exclusion, set_exclusions};
use super::retention::set_retention;
use super::site_state;
use super::sql::{query, query_as, query_scalar, sql};
use super::{Result, Targets, Write};
use crate::atproto::{Did, Handle, Rkey};
use crate::data::ledger::expiry::Retention;
use crate::text::excerpt;
use crate::wisp::SiteName;

/// An account, or one site of it.
#[derive(Clone, Debug, PartialEq, Eq, FromRow)]
pub struct Target {
    pub did: Did,
    /// `None` means the whole account. The tables have `*` for that.
    pub rkey: Option<Rkey>,
}

impl Target {
    pub fn includes(&self, site: &SiteName) -> bool {
        match &self.rkey {
            Some(rkey) => self.did == site.did && *rkey == site.rkey,
            None => self.did == site.did,
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.did.fmt(f)?;
        if let Some(rkey) = &self.rkey {
            write!(f, "/{rkey}")?;
        }
        Ok(())
    }
}

/// What a run mirrors.
#[derive(Clone, Debug)]
pub enum Scope {
    Network,
    Targets(Vec<Target>),
}

/// A site that is named as a target, and that its account does not have.
#[derive(Debug, FromRow)]
pub struct MissingTarget {
    /// The account's handle, or else its DID.
    account: String,
    rkey: Rkey,
    /// The names of the sites that the account does have, separated by commas.
    others: Option<String>,
}

impl fmt::Display for MissingTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} has no site named {}", self.account, self.rkey)?;
        match &self.others {
            Some(others) => write!(f, "; it has {}", excerpt(others)),
            None => f.write_str(", nor any other"),
        }
    }
}

impl Targets {
    /// Stores which accounts and sites this run follows. It also empties the resync queue, so the
    /// caller must queue the accounts that it wants checked.
    pub async fn follow(&self, scope: &Scope, exclusions: &[Exclusion], retention: Retention) -> Result<()> {
        let mut write = self.database.write().await?;
        replace_targets(&mut write, scope).await?;
        apply_targets(&mut write).await?;

        let empty_queue = sql!("UPDATE accounts SET running = 0, due_at = NULL WHERE running OR due_at IS NOT NULL");
        write.run(query(empty_queue)).await?;

        // A new site takes the retention that is stored when it is created, and must then be matched with the patterns.
        set_retention(&mut write, retention).await?;
        site_state::create_targeted(&mut write, None).await?;
        set_exclusions(&mut write, exclusions).await?;
        write.save_setup().await?;

        // Another transaction can start as soon as this one commits, and must already apply a new pattern. So the
        // flag is set before the commit, and is only cleared after it.
        self.database.may_have_exclusions.store(true, Relaxed);
        write.commit().await?;
        self.database.may_have_exclusions.store(!exclusions.is_empty(), Relaxed);
        Ok(())
    }

    /// Stores what a handle that was given as a target resolved to, for a later start without DNS.
    pub async fn remember_target_handle(&self, handle: &Handle, did: &Did) -> Result<()> {
        let replace = sql!("REPLACE INTO target_handles (handle, did) VALUES (?, ?)");
        let replace = query(replace).bind(handle).bind(did);
        self.database.execute(replace).await?;
        Ok(())
    }

    /// Returns the account that has the handle, or else the one that had it when it was last given as a target.
    pub async fn did_of(&self, handle: &Handle) -> Result<Option<Did>> {
        let find = sql!(
            "SELECT coalesce(
                 (SELECT did FROM accounts WHERE handle = ?1),
                 (SELECT did FROM target_handles WHERE handle = ?1)
             )"
        );
        let find = query_scalar(find).bind(handle);
        Ok(find.fetch_one(&self.database.readers).await?)
    }

    /// Whether the mirror knows the account or site: it is or was mirrored, or is a target that has not appeared yet.
    pub async fn has_heard_of(&self, target: &Target) -> Result<bool> {
        let find = sql!(
            "SELECT EXISTS (SELECT 1 FROM accounts WHERE did = ?1 AND ?2 IS NULL)
                 OR EXISTS (SELECT 1 FROM sites WHERE did = ?1 AND rkey = ?2)
                 OR EXISTS (SELECT 1 FROM targets WHERE did = ?1 AND rkey = ?2)"
        );
        let find = query_scalar(find).bind(&target.did).bind(&target.rkey);
        Ok(find.fetch_one(&self.database.readers).await?)
    }

    /// Returns the named sites that do not exist. Only a listing can prove that, so an account without one has none.
    pub async fn missing_targets(&self) -> Result<Vec<MissingTarget>> {
        // A site's name starts at character 15 of its key, after `place.wisp.fs/`.
        let find = sql!(
            "SELECT coalesce(a.handle, a.did) AS account,
                    t.rkey,
                    (
                        SELECT group_concat(substr(key, 15), ', ')
                        FROM records
                        WHERE account_id = a.id AND key GLOB 'place.wisp.fs/*'
                    ) AS others
             FROM targets t JOIN accounts a USING (did)
             WHERE t.rkey <> '*'
               AND a.rev IS NOT NULL
               AND NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = t.did AND s.rkey = t.rkey)"
        );
        Ok(query_as(find).fetch_all(&self.database.readers).await?)
    }
}

/// Replaces the stored targets, and gives each named account a row.
async fn replace_targets(write: &mut Write<'_>, scope: &Scope) -> Result<()> {
    let clear = query(sql!("DELETE FROM targets"));
    write.run(clear).await?;

    match scope {
        Scope::Network => {
            let add_everything = query(sql!("INSERT INTO targets (did, rkey) VALUES ('*', '*')"));
            write.run(add_everything).await?;
        }
        Scope::Targets(targets) => {
            for Target { did, rkey } in targets {
                let add_target = sql!("REPLACE INTO targets (did, rkey) VALUES (?, coalesce(?, '*'))");
                let add_target = query(add_target).bind(did).bind(rkey);
                write.run(add_target).await?;

                let add_account = sql!("INSERT INTO accounts (did) VALUES (?) ON CONFLICT DO NOTHING");
                let add_account = query(add_account).bind(did);
                write.run(add_account).await?;
            }
        }
    }
    Ok(())
}

/// Works out which sites and accounts the stored targets cover.
///
/// An account that only an earlier version of a site draws on is followed too. That version may be pinned or
/// browsed, and must lose the account's files when it is taken down.
pub(super) async fn apply_targets(write: &mut Write<'_>) -> Result<()> {
    site_state::match_targets(write).await?;

    // The bracket says whether the account should be followed. Only the rows that differ from it are written.
    let update = sql!(
        "UPDATE accounts
         SET followed = NOT followed
         WHERE followed <> (
             EXISTS (SELECT 1 FROM targets t WHERE t.did IN ('*', accounts.did))
             OR EXISTS (
                 SELECT 1
                 FROM site_subfs d
                 JOIN sites s ON s.id = d.site_id
                 WHERE d.did = accounts.did AND s.followed
             )
             OR EXISTS (
                 SELECT 1
                 FROM version_accounts d
                 JOIN versions v ON v.id = d.version_id
                 JOIN sites s ON s.id = v.site_id
                 WHERE d.did = accounts.did AND s.followed
             )
         )"
    );
    write.run(query(update)).await?;
    Ok(())
}
