//! What `status` shows of one site, and how its state and its error follow from its row.
//!
//! There is no I/O here. `status` has the query that reads these.

use sqlx::FromRow;

use crate::atproto::{Did, Handle, Rkey};
use crate::clock::Timestamp;
use crate::data::desired::{Desired, SiteFacts};
use crate::text::counted;
use crate::wisp::SiteName;

/// A site's state, as `status` shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SiteState {
    /// It is served, and is up to date or pinned.
    Live,
    /// The builder has yet to publish, update or withdraw it.
    Pending,
    /// Its last build failed. Its last good version may still be served.
    Failed,
    /// It is kept, but not served.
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
    /// How many files its last good version has. This and `bytes` are zero if it has none.
    pub files: u64,
    pub bytes: u64,
    /// The number of its last good version.
    pub version: Option<u64>,
    /// How many versions are newer than that. There are none unless it is pinned.
    pub newer_versions: u64,
    pub published_at: Option<Timestamp>,
    build_error: Option<String>,
    /// Why its account's last resync failed, if the account is followed.
    account_error: Option<String>,
    /// Whether its last build failed through a fault of this machine.
    pub has_local_fault: bool,
    /// A JSON list, from the build of its last good version.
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
        if self.served && self.build_error.is_some() {
            return self.build_error.clone();
        }
        if let Some(reason) = self.facts.hidden() {
            return Some(reason.to_string());
        }
        if let Some(error) = &self.build_error {
            return Some(error.clone());
        }

        let error = self.account_error.as_ref()?;
        Some(format!("cannot check for changes: {error}"))
    }

    /// The pin, and how far the author has moved on from it. Returns `None` if the site is not pinned.
    pub fn describe_pin(&self) -> Option<String> {
        if !self.facts.is_pinned {
            return None;
        }

        let version = self.version?;
        let behind = counted(self.newer_versions, "version");
        let pin = format!("pinned at version {version}, {behind} behind");
        match self.facts.without_pin() {
            Desired::Nothing(reason) => Some(format!("{pin}, although {reason}")),
            _ => Some(pin),
        }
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

    /// The account's handle, or else its DID.
    pub fn account(&self) -> &str {
        account_label(self.handle.as_ref(), &self.did)
    }

    pub fn warnings(&self) -> Vec<String> {
        let Some(json) = &self.warnings else {
            return Vec::new();
        };
        serde_json::from_str(json).unwrap_or_default()
    }
}

/// Returns the account's handle if it has one, and otherwise its DID.
pub(super) fn account_label<'a>(handle: Option<&'a Handle>, did: &'a Did) -> &'a str {
    match handle {
        Some(handle) => handle.as_str(),
        None => did.as_str(),
    }
}
