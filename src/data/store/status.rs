//! The queries that report on the mirror's sites and accounts, for `status`, the metrics and the operator's page.
//!
//! They only read. Each list is sorted by the name that a person sees, which is the handle if there is one.

use sqlx::FromRow;

use super::facts::select_sites;
use super::site_status::account_label;
use super::sql::{query_as, query_scalar, sql};
use super::{Builds, Reports, Result, SiteStatus};
use crate::atproto::{Did, Handle};
use crate::clock::Timestamp;
use crate::wisp::SiteName;

/// Something that `status` has to say about a followed account.
#[derive(Clone, Debug, FromRow)]
pub struct AccountNote {
    pub did: Did,
    pub handle: Option<Handle>,
    pub text: String,
    /// Whether the note reports a fault on this machine.
    #[sqlx(default)]
    pub is_local: bool,
}

impl AccountNote {
    /// The account's handle, or else its DID.
    pub fn label(&self) -> &str {
        account_label(self.handle.as_ref(), &self.did)
    }
}

/// A deleted site that still has a version, and so can be exported.
#[derive(Clone, Debug, FromRow)]
pub struct DeletedSite {
    #[sqlx(flatten)]
    pub name: SiteName,
    pub handle: Option<Handle>,
    pub deleted_at: Timestamp,
}

impl DeletedSite {
    /// `ACCOUNT/SITE` as a person would type it.
    pub fn label(&self) -> String {
        let account = account_label(self.handle.as_ref(), &self.name.did);
        format!("{account}/{}", self.name.rkey)
    }
}

impl Reports {
    pub async fn deleted_sites(&self) -> Result<Vec<DeletedSite>> {
        let select = sql!(
            "SELECT did, rkey, handle, s.deleted_at
             FROM sites s JOIN accounts USING (did)
             WHERE s.deleted_at IS NOT NULL AND EXISTS (SELECT 1 FROM versions WHERE site_id = s.id)
             ORDER BY coalesce(handle, did), rkey"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Returns the number of followed accounts plus the number of followed sites.
    pub async fn followed_count(&self) -> Result<u64> {
        let count = sql!(
            "SELECT (SELECT count(*) FROM accounts WHERE followed)
                  + (SELECT count(*) FROM sites WHERE followed)"
        );
        Ok(query_scalar(count).fetch_one(&self.database.readers).await?)
    }

    /// Every site that has not been deleted. A deleted one is included while it is pinned, or still needs a build.
    pub async fn site_statuses(&self) -> Result<Vec<SiteStatus>> {
        let select = select_sites!(
            "s.did,
             s.rkey,
             a.handle,
             s.served,
             s.needs_build,
             v.number AS version,
             v.published_at,
             (SELECT warnings FROM trees WHERE site_id = s.id AND number = v.number) AS warnings,
             iif(s.pinned, (SELECT max(number) FROM versions WHERE site_id = s.id) - v.number, 0) AS newer_versions,
             coalesce(v.files, 0) AS files,
             coalesce(v.size, 0) AS bytes,
             s.error AS build_error,
             s.error IS NOT NULL AND s.error_is_local AS has_local_fault,
             iif(a.followed, a.error, NULL) AS account_error",
            "WHERE s.deleted_at IS NULL OR s.needs_build OR s.pinned
             ORDER BY coalesce(a.handle, a.did), s.rkey"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Returns the accounts whose last resync failed, and the named targets that have been inactive from the start.
    ///
    /// Two kinds of failing account are left out. Some PDSes fail every request for a deleted account, so the first is
    /// an account that we once had, and that an event has reported as deleted. The second is an account that only old
    /// versions draw on.
    pub async fn failing_accounts(&self) -> Result<Vec<AccountNote>> {
        let select = sql!(
            "SELECT did,
                    handle,
                    coalesce(error, 'the account is ' || pds_status) AS text,
                    error IS NOT NULL AND error_is_local AS is_local
             FROM (
                 SELECT *,
                        rev IS NOT NULL OR EXISTS (SELECT 1 FROM version_accounts v WHERE v.did = a.did) AS was_listed
                 FROM accounts a
                 WHERE followed AND (error IS NOT NULL OR pds_status IS NOT NULL)
             ) AS a ",
            // Something is wrong with the account.
            "WHERE (
                 (error IS NOT NULL AND NOT (is_hidden_by_event AND event_status = 'deleted' AND was_listed))
                 OR (pds_status IS NOT NULL AND NOT was_listed AND did IN (SELECT did FROM targets))
             ) ",
            // It matters, because it is a target, or a site's present records or last good version draw on it.
            "AND (
                 EXISTS (SELECT 1 FROM targets t WHERE t.did IN ('*', a.did))
                 OR EXISTS (SELECT 1 FROM site_subfs d WHERE d.did = a.did)
                 OR EXISTS (SELECT 1 FROM version_accounts d JOIN sites USING (version_id) WHERE d.did = a.did)
             )
             ORDER BY coalesce(handle, did)"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Returns the accounts whose PDS the daemon polls, each with the reason.
    pub async fn polled_accounts(&self) -> Result<Vec<AccountNote>> {
        let select = sql!(
            "SELECT did, handle, poll_reason AS text
             FROM accounts
             WHERE followed AND poll_reason IS NOT NULL
             ORDER BY coalesce(handle, did)"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Returns the accounts that claim a handle which could not be confirmed, each with the cause.
    pub async fn unconfirmed_handles(&self) -> Result<Vec<AccountNote>> {
        let select = sql!(
            "SELECT did, handle, handle_error AS text
             FROM accounts
             WHERE followed AND handle_error IS NOT NULL
             ORDER BY coalesce(handle, did)"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }
}

impl Builds {
    /// How many sites have a row, whether or not they are followed or served.
    pub async fn site_count(&self) -> Result<u32> {
        let count = query_scalar(sql!("SELECT count(*) FROM sites"));
        Ok(count.fetch_one(&self.database.readers).await?)
    }
}
