//! What hides an account or its sites, in `0-decisions/accounts/`.
//!
//! Labels and statuses come from the network. They are kept here all the same, because a mirror that is restored
//! offline must not serve what had been withdrawn.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Decisions;
use crate::atproto::{Did, Rkey};
use crate::clock::Timestamp;
use crate::data::ledger::Key;

/// What hides an account or one of its sites.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AccountDecisions {
    /// The file's name is a hash, so only this says whose file it is.
    pub did: Option<Did>,
    /// The rkeys that the operator has blocked. [`Self::WHOLE_ACCOUNT`] may be among them.
    pub blocked: BTreeSet<String>,
    /// Those of `blocked` that were also erased, which an import must not bring back.
    pub purged: BTreeSet<String>,
    pub labels: Vec<StoredLabel>,
    pub status: HidingStatus,
}

impl AccountDecisions {
    pub const DIRECTORY: &str = "accounts";
    /// Stands in the place of an rkey for all of the account's sites.
    pub const WHOLE_ACCOUNT: &str = "*";

    /// Whether the site has been purged, by itself or with its account. Without an rkey, asks about the account
    /// as a whole.
    pub fn has_purged(&self, rkey: Option<&Rkey>) -> bool {
        if self.purged.contains(Self::WHOLE_ACCOUNT) {
            return true;
        }
        rkey.is_some_and(|rkey| self.purged.contains(rkey.as_str()))
    }
}

/// The latest label for one subject and value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct StoredLabel {
    /// `*` for the whole account.
    pub rkey: String,
    /// The labeler's DID.
    pub labeler: String,
    pub value: String,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub is_active: bool,
}

/// Those reports of an account's status that hide it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct HidingStatus {
    /// Why its own PDS calls it inactive.
    pub pds: Option<String>,
    /// Who reported a takedown that has not been lifted.
    pub takedown: Option<String>,
    /// The inactive status in an event that its PDS has not answered.
    pub event: Option<String>,
    /// When the account was deleted.
    pub deleted_at: Option<Timestamp>,
}

impl Decisions for AccountDecisions {
    const IF_LOST: &str = "its account is blocked until you unblock it";

    fn name(key: Key) -> String {
        format!("{}/{key}", Self::DIRECTORY)
    }

    fn safest() -> Self {
        Self {
            blocked: BTreeSet::from([Self::WHOLE_ACCOUNT.to_owned()]),
            ..Self::default()
        }
    }
}
