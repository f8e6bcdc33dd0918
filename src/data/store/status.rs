//! Queries that report on the mirror's sites and accounts, for `status` and other output.

use sqlx::FromRow;

use super::facts::select_sites;
use super::sql::{query_as, query_scalar, sql};
use super::{Builds, Reports, Result, Target, Targets};
use crate::atproto::{Did, Handle, Rkey};
use crate::clock::Timestamp;
use crate::data::desired::{Desired, SiteFacts};
use crate::text::counted;
use crate::wisp::SiteName;

/// A site's state, as `status` shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SiteState {
    Live,
    Pending,
    Failed,
    Hidden,
}

impl SiteState {
    pub const ALL: [Self; 4] = [Self::Live, Self::Pending, Self::Failed, Self::Hidden];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Live => "live",
            Self::Pending => "pending",
            Self::Failed => "failed",
            Self::Hidden => "hidden",
        }
    }
}

/// What `status` shows of one site.
#[derive(Clone, Debug, FromRow)]
pub struct SiteStatus {
    pub did: Did,
    pub rkey: Rkey,
    pub handle: Option<Handle>,
    #[sqlx(flatten)]
    pub facts: SiteFacts,
    served: bool,
    needs_build: bool,
    pub files: u64,
    pub bytes: u64,
    pub version: Option<u64>,
    /// How many versions are newer than that. There are none unless it is pinned.
    pub newer_versions: u64,
    pub published_at: Option<Timestamp>,
    build_error: Option<String>,
    account_error: Option<String>,
    /// Whether its last build failed through a fault of this machine.
    pub has_local_fault: bool,
    warnings: Option<String>,
}

impl SiteStatus {
    pub fn state(&self) -> SiteState {
        match self.facts.hidden() {
            Some(_) if self.served => SiteState::Pending,
            Some(_) => SiteState::Hidden,
            None if self.build_error.is_some() => SiteState::Failed,
            None if self.facts.is_pinned && self.served => SiteState::Live,
            None if self.needs_build || !self.served => SiteState::Pending,
            None => SiteState::Live,
        }
    }

    /// Why the site is hidden, has failed, or may be out of date.
    pub fn error(&self) -> Option<String> {
        // If a hidden site is still served, the build error matters most, since it says why the site
        // could not be removed.
        (self.build_error.clone().filter(|_| self.served))
            .or_else(|| self.facts.hidden().map(|reason| reason.to_string()))
            .or_else(|| self.build_error.clone())
            .or_else(|| {
                self.account_error
                    .as_ref()
                    .map(|error| format!("cannot check for changes: {error}"))
            })
    }

    /// The pin, and how far the account has moved on from it.
    pub fn describe_pin(&self) -> Option<String> {
        let meanwhile = if let Desired::Nothing(reason) = self.facts.without_pin() {
            format!(", although {reason}")
        } else {
            String::new()
        };
        let (version, behind) = (
            self.version.filter(|_| self.facts.is_pinned)?,
            counted(self.newer_versions, "version"),
        );
        Some(format!("pinned at version {version}, {behind} behind{meanwhile}"))
    }

    pub fn name(&self) -> SiteName {
        SiteName {
            did: self.did.clone(),
            rkey: self.rkey.clone(),
        }
    }

    /// `ACCOUNT/SITE` as a person would type it.
    pub fn label(&self) -> String {
        format!("{}/{}", self.account(), self.rkey)
    }

    pub fn account(&self) -> &str {
        account_label(self.handle.as_ref(), &self.did)
    }

    pub fn warnings(&self) -> Vec<String> {
        self.warnings
            .as_ref()
            .and_then(|list| serde_json::from_str(list).ok())
            .unwrap_or_default()
    }
}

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
    pub fn label(&self) -> String {
        format!(
            "{}/{}",
            account_label(self.handle.as_ref(), &self.name.did),
            self.name.rkey
        )
    }
}

/// Returns the account's handle if it has one, and otherwise its DID.
pub(super) fn account_label<'a>(handle: Option<&'a Handle>, did: &'a Did) -> &'a str {
    handle.map_or(did.as_str(), Handle::as_str)
}

impl Reports {
    pub async fn deleted_sites(&self) -> Result<Vec<DeletedSite>> {
        let select = sql!(
            "SELECT did, rkey, handle, s.deleted_at FROM sites s JOIN accounts USING (did)
             WHERE s.deleted_at IS NOT NULL AND EXISTS (SELECT 1 FROM versions WHERE site_id = s.id)
             ORDER BY coalesce(handle, did), rkey"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Returns the number of followed accounts plus the number of followed sites.
    pub async fn followed_count(&self) -> Result<u64> {
        let count =
            sql!("SELECT (SELECT count(*) FROM accounts WHERE followed) + (SELECT count(*) FROM sites WHERE followed)");
        Ok(query_scalar(count).fetch_one(&self.database.readers).await?)
    }

    /// Every site that has not been deleted.
    pub async fn site_statuses(&self) -> Result<Vec<SiteStatus>> {
        let select = select_sites!(
            "s.did, s.rkey, a.handle, s.served, s.needs_build, v.number AS version, v.published_at,
             (SELECT warnings FROM trees WHERE site_id = s.id AND number = v.number) AS warnings,
             iif(s.pinned, (SELECT max(number) FROM versions WHERE site_id = s.id) - v.number, 0) AS newer_versions,
             coalesce(v.files, 0) AS files, coalesce(v.size, 0) AS bytes, s.error AS build_error,
             s.error IS NOT NULL AND s.error_is_local AS has_local_fault, iif(a.followed, a.error, NULL) AS account_error",
            "WHERE s.deleted_at IS NULL OR s.needs_build OR s.pinned ORDER BY coalesce(a.handle, a.did), s.rkey"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Returns the accounts whose last resync failed, and the named targets that have been inactive
    /// from the start. Some PDSes fail every request for a deleted account, so an account that an event
    /// reported as deleted is left out. So is one that only old versions draw on.
    pub async fn failing_accounts(&self) -> Result<Vec<AccountNote>> {
        let select = sql!("SELECT did, handle, coalesce(error, 'the account is ' || pds_status) AS text,
                 error IS NOT NULL AND error_is_local AS is_local
             FROM (SELECT *, rev IS NOT NULL OR EXISTS (SELECT 1 FROM version_accounts v WHERE v.did = a.did) AS was_listed
                   FROM accounts a WHERE followed AND (error IS NOT NULL OR pds_status IS NOT NULL)) AS a
             WHERE ((error IS NOT NULL AND NOT (is_hidden_by_event AND event_status = 'deleted' AND was_listed))
                     OR (pds_status IS NOT NULL AND NOT was_listed AND did IN (SELECT did FROM targets)))
                 AND (EXISTS (SELECT 1 FROM targets t WHERE t.did IN ('*', a.did))
                     OR EXISTS (SELECT 1 FROM site_subfs d WHERE d.did = a.did)
                     OR EXISTS (SELECT 1 FROM version_accounts d JOIN sites USING (version_id) WHERE d.did = a.did))
             ORDER BY coalesce(handle, did)");
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Returns the accounts whose PDS the daemon polls, each with the reason.
    pub async fn polled_accounts(&self) -> Result<Vec<AccountNote>> {
        let select = sql!(
            "SELECT did, handle, poll_reason AS text FROM accounts
             WHERE followed AND poll_reason IS NOT NULL ORDER BY coalesce(handle, did)"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Returns the accounts that claim a handle which could not be confirmed, each with the cause.
    pub async fn unconfirmed_handles(&self) -> Result<Vec<AccountNote>> {
        let select = sql!(
            "SELECT did, handle, handle_error AS text FROM accounts
             WHERE followed AND handle_error IS NOT NULL ORDER BY coalesce(handle, did)"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }
}

impl Targets {
    /// Whether the mirror knows the account or site: it is or was mirrored, or is a target that has not appeared yet.
    pub async fn has_heard_of(&self, target: &Target) -> Result<bool> {
        let find = sql!(
            "SELECT EXISTS (SELECT 1 FROM accounts WHERE did = ?1 AND ?2 IS NULL)
             OR EXISTS (SELECT 1 FROM sites WHERE did = ?1 AND rkey = ?2)
             OR EXISTS (SELECT 1 FROM targets WHERE did = ?1 AND rkey = ?2)"
        );
        Ok(query_scalar(find)
            .bind(&target.did)
            .bind(&target.rkey)
            .fetch_one(&self.database.readers)
            .await?)
    }
}

impl Builds {
    pub async fn site_count(&self) -> Result<u32> {
        Ok(query_scalar(sql!("SELECT count(*) FROM sites"))
            .fetch_one(&self.database.readers)
            .await?)
    }
}
