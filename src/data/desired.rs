//! What the served tree should hold for a site, and why. This is the only place that decides it.
//!
//! The builder, `status`, `verify` and the archives all ask [`SiteFacts::desired`]. To add a reason to hide:
//!
//! 1. Add a field to [`SiteFacts`], or to [`AccountFacts`] if it should also take the account's files out of
//!    other accounts' sites. Read it in `store/facts.rs`.
//! 2. Add a [`Hidden`] variant, return it from that struct's `hidden`, and add a row to the test below.
//! 3. Wherever the field changes, queue the sites: `Write::requeue` for one, `apply_visibility` for an account.
//! 4. Record it in the ledger with `Write::decide`, or a rebuilt database will serve the site again.

use std::fmt;

use sqlx::FromRow;

use super::store::{AccountStatus, Reporter, VersionId};
use crate::atproto::{Did, Inactive};

/// The facts about an account that decide whether its content may be served.
#[derive(Clone, Debug, Default, FromRow)]
pub struct AccountFacts {
    /// The operator has blocked the whole account.
    #[sqlx(rename = "is_account_blocked")]
    pub is_blocked: bool,
    /// A label on the whole account.
    #[sqlx(rename = "account_label")]
    pub label: Option<HidingLabel>,
    #[sqlx(flatten)]
    pub status: AccountStatus,
}

/// The facts about a site that decide what is served for it.
#[derive(Clone, Debug, Default, FromRow)]
pub struct SiteFacts {
    #[sqlx(flatten)]
    pub account: AccountFacts,
    /// The operator has blocked this one site.
    pub is_blocked: bool,
    /// A label on this one site.
    pub label: Option<HidingLabel>,
    /// The `--exclude` pattern that applies to it.
    pub excluded_by: Option<String>,
    /// The site is among the targets of the last `run` or `sync`.
    pub is_followed: bool,
    /// The account's listing proves that the site has no manifest. If the account has no listing at present, this is
    /// what the last one proved.
    pub is_deleted: bool,
    /// Its newest version was withdrawn, for example by the mirror that archived it. Its account has not been listed
    /// since, so nothing shows that the version may be served again.
    pub is_unconfirmed: bool,
    /// `purge` or `forget` is waiting for it to leave the tree.
    pub is_erasing: bool,
    /// The last version that was built whole, or imported.
    pub last_good: Option<VersionId>,
    /// The operator has pinned `last_good`, which then need not be the newest.
    pub is_pinned: bool,
    /// The last good version came from an archive, and is newer than the records that the mirror has. The store sets
    /// this for every import that no PDS has confirmed, and the builder then compares the revisions to be sure.
    pub is_import_ahead: bool,
}

/// An active label whose value is one of `--hide-label`.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct HidingLabel {
    pub labeler: Did,
    pub value: String,
}

/// What the served tree should hold for a site.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Desired {
    Nothing(Absence),
    /// Serve this version, whatever the records say.
    Version(VersionId, Frozen),
    /// Serve what the records describe. Until that has been built, serve the last good version, if there is one.
    Newest(Option<VersionId>),
}

/// Why a site is not in the served tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Absence {
    Deleted,
    BeingErased,
    Hidden(Hidden),
    /// No version was built while the site was followed.
    NeverBuilt,
}

/// Why a site stays at its last good version instead of being built from its records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frozen {
    /// The site is not among the targets, so its records may be out of date.
    NotFollowed,
    /// Newer versions are still recorded, if [`SiteFacts::without_pin`] wants the newest.
    Pinned,
    /// See [`SiteFacts::is_import_ahead`].
    ImportIsAhead,
}

/// Why content that exists may not be served. The content is kept, and is served again when the reason ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hidden {
    SiteBlocked,
    AccountBlocked,
    Labelled(HidingLabel),
    /// Holds the pattern.
    Excluded(String),
    /// The account's own PDS reports it as inactive.
    Inactive(Inactive),
    /// Holds who reported the takedown.
    TakenDown(Reporter),
    /// An `#account` event reported the account as inactive, and its PDS has not answered.
    ReportedInactive(Inactive),
    /// See [`SiteFacts::is_unconfirmed`].
    Unconfirmed,
}

impl SiteFacts {
    /// Decides what the served tree should hold. The first reason that applies wins.
    pub fn desired(&self) -> Desired {
        if self.is_erasing {
            return Desired::Nothing(Absence::BeingErased);
        }

        // A site that stays at a fixed version does not go by its records, even when they say that it is deleted.
        let goes_by_its_records = self.is_followed && !self.is_import_ahead && !self.is_pinned;
        if self.is_deleted && goes_by_its_records {
            return Desired::Nothing(Absence::Deleted);
        }

        if let Some(reason) = self.hidden() {
            return Desired::Nothing(Absence::Hidden(reason));
        }

        match self.last_good {
            Some(version) if self.is_pinned => Desired::Version(version, Frozen::Pinned),
            Some(version) if !self.is_followed => Desired::Version(version, Frozen::NotFollowed),
            Some(version) if self.is_import_ahead => Desired::Version(version, Frozen::ImportIsAhead),
            None if !self.is_followed => Desired::Nothing(Absence::NeverBuilt),
            last_good => Desired::Newest(last_good),
        }
    }

    /// Why the site is hidden, if it is. The first reason that applies wins.
    pub fn hidden(&self) -> Option<Hidden> {
        if self.is_blocked {
            return Some(Hidden::SiteBlocked);
        }
        if let Some(label) = &self.label {
            return Some(Hidden::Labelled(label.clone()));
        }
        if let Some(reason) = self.account.withheld(self.is_pinned) {
            return Some(reason);
        }
        if let Some(pattern) = &self.excluded_by {
            return Some(Hidden::Excluded(pattern.clone()));
        }
        if self.is_unconfirmed {
            return Some(Hidden::Unconfirmed);
        }
        None
    }

    /// Like [`Self::hidden`], but leaves out the reasons that the site's author can bring about.
    pub fn moderated(&self) -> Option<Hidden> {
        // Of an account's reasons, a pinned site heeds only those that others have brought about.
        let as_if_pinned = Self {
            is_pinned: true,
            is_unconfirmed: false,
            ..self.clone()
        };
        as_if_pinned.hidden()
    }

    /// What the tree would hold if the site were not pinned.
    pub fn without_pin(&self) -> Desired {
        let unpinned = Self {
            is_pinned: false,
            // With a pin, this fact is about the pinned version, which need not be the newest.
            is_import_ahead: self.is_import_ahead && !self.is_pinned,
            ..self.clone()
        };
        unpinned.desired()
    }

    /// The label on the site or its account. Its host names then answer 451, whatever else hides it.
    pub fn any_label(&self) -> Option<&HidingLabel> {
        self.label.as_ref().or(self.account.label.as_ref())
    }
}

impl AccountFacts {
    /// Returns why the account is hidden, if it is. A hidden account's sites are removed from the
    /// served tree, and the content of its subfs records is removed from other accounts' sites.
    pub fn hidden(&self) -> Option<Hidden> {
        if self.is_blocked {
            return Some(Hidden::AccountBlocked);
        }
        if let Some(label) = &self.label {
            return Some(Hidden::Labelled(label.clone()));
        }
        if let Some(status) = &self.status.pds {
            return Some(Hidden::Inactive(status.clone()));
        }
        if let Some(reporter) = self.status.takedown {
            return Some(Hidden::TakenDown(reporter));
        }
        if let Some(status) = &self.status.event
            && self.status.is_hidden_by_event
        {
            return Some(Hidden::ReportedInactive(status.clone()));
        }
        None
    }

    /// Like [`Self::hidden`], but leaves out the reasons that the account's owner can bring about.
    ///
    /// Whoever has stolen the account can bring those about too, so a pin outlasts them.
    pub fn moderated(&self) -> Option<Hidden> {
        let mut imposed = self.clone();
        imposed.status.pds = imposed.status.pds.filter(is_imposed_by_others);
        imposed.status.event = imposed.status.event.filter(is_imposed_by_others);
        imposed.hidden()
    }

    /// Why the account's content is left out of what is served for a version, if it is. `is_pinned` says whether the
    /// operator has pinned that version.
    pub fn withheld(&self, is_pinned: bool) -> Option<Hidden> {
        if is_pinned { self.moderated() } else { self.hidden() }
    }

    pub fn is_withheld(&self, is_pinned: bool) -> bool {
        self.withheld(is_pinned).is_some()
    }
}

fn is_imposed_by_others(status: &Inactive) -> bool {
    matches!(status, Inactive::Takendown | Inactive::Suspended)
}

impl Desired {
    /// The version that belongs in the tree right now.
    pub fn version(&self) -> Option<VersionId> {
        match *self {
            Self::Nothing(_) => None,
            Self::Version(version, _) => Some(version),
            Self::Newest(last_good) => last_good,
        }
    }
}

impl fmt::Display for Absence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Deleted => f.write_str("it has been deleted"),
            Self::BeingErased => f.write_str("it is being erased"),
            Self::Hidden(reason) => reason.fmt(f),
            Self::NeverBuilt => f.write_str("no version of it has been proven"),
        }
    }
}

impl fmt::Display for Hidden {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SiteBlocked => f.write_str("the site is blocked by the operator"),
            Self::AccountBlocked => f.write_str("the account is blocked by the operator"),
            Self::Labelled(HidingLabel { labeler, value }) => write!(f, "it is labelled {value} by {labeler}"),
            Self::Excluded(pattern) => write!(f, "it is left out by --exclude {pattern}"),
            Self::Inactive(status) => write!(f, "the account is {status}"),
            Self::TakenDown(Reporter::Relay) => f.write_str("the account is takendown, says the relay"),
            Self::TakenDown(Reporter::Jetstream) => f.write_str("the account is takendown, says Jetstream"),
            Self::TakenDown(Reporter::Pds) => f.write_str("the account is takendown"),
            Self::Unconfirmed => f.write_str("it was withdrawn, and its PDS has not been asked since"),
            Self::ReportedInactive(status) => {
                write!(
                    f,
                    "the account is {status}, says the stream, and its PDS has not said otherwise"
                )
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEVEN: VersionId = VersionId::for_test(7);

    fn spam() -> HidingLabel {
        HidingLabel {
            labeler: "did:plc:labeler".parse().unwrap(),
            value: "spam".into(),
        }
    }

    /// Returns the facts of a followed site at version 7 with an active account, modified by each keyword in `words`.
    fn facts(words: &str) -> SiteFacts {
        let mut site = SiteFacts {
            is_followed: true,
            last_good: Some(SEVEN),
            ..SiteFacts::default()
        };
        for word in words.split_whitespace() {
            match word {
                "new" => site.last_good = None,
                "unfollowed" => site.is_followed = false,
                "deleted" => site.is_deleted = true,
                "imported" => site.is_import_ahead = true,
                "blocked" => site.is_blocked = true,
                "account-blocked" => site.account.is_blocked = true,
                "labelled" => site.label = Some(spam()),
                "account-labelled" => site.account.label = Some(spam()),
                "excluded" => site.excluded_by = Some("*/pr-*".into()),
                "erasing" => site.is_erasing = true,
                "unconfirmed" => site.is_unconfirmed = true,
                "pinned" => site.is_pinned = true,
                "deactivated" => site.account.status.pds = Some(Inactive::Deactivated),
                "taken-down" => site.account.status.takedown = Some(Reporter::Relay),
                "throttled" => site.account.status.relay = Some(Inactive::Throttled),
                "event" => site.account.status.event = Some(Inactive::Deleted),
                "pds-silent" => site.account.status.is_hidden_by_event = true,
                _ => panic!("{word}"),
            }
        }
        site
    }

    fn hidden(reason: Hidden) -> Desired {
        Desired::Nothing(Absence::Hidden(reason))
    }

    #[test]
    fn what_the_tree_should_hold() {
        for (words, desired) in [
            ("", Desired::Newest(Some(SEVEN))),
            ("new", Desired::Newest(None)),
            ("throttled", Desired::Newest(Some(SEVEN))),
            ("event", Desired::Newest(Some(SEVEN))),
            ("deleted", Desired::Nothing(Absence::Deleted)),
            ("deleted blocked", Desired::Nothing(Absence::Deleted)),
            ("unfollowed", Desired::Version(SEVEN, Frozen::NotFollowed)),
            ("unfollowed deleted", Desired::Version(SEVEN, Frozen::NotFollowed)),
            ("unfollowed new", Desired::Nothing(Absence::NeverBuilt)),
            ("imported", Desired::Version(SEVEN, Frozen::ImportIsAhead)),
            ("imported deleted", Desired::Version(SEVEN, Frozen::ImportIsAhead)),
            ("blocked account-blocked", hidden(Hidden::SiteBlocked)),
            ("account-blocked deactivated imported", hidden(Hidden::AccountBlocked)),
            ("labelled excluded", hidden(Hidden::Labelled(spam()))),
            ("account-labelled deactivated", hidden(Hidden::Labelled(spam()))),
            ("excluded imported", hidden(Hidden::Excluded("*/pr-*".into()))),
            (
                "pinned deleted deactivated event pds-silent",
                Desired::Version(SEVEN, Frozen::Pinned),
            ),
            (
                "pinned deactivated taken-down",
                hidden(Hidden::TakenDown(Reporter::Relay)),
            ),
            ("pinned deleted labelled", hidden(Hidden::Labelled(spam()))),
            ("pinned account-blocked", hidden(Hidden::AccountBlocked)),
            ("pinned erasing", Desired::Nothing(Absence::BeingErased)),
            ("new unconfirmed", hidden(Hidden::Unconfirmed)),
            ("deactivated new", hidden(Hidden::Inactive(Inactive::Deactivated))),
            ("taken-down unfollowed", hidden(Hidden::TakenDown(Reporter::Relay))),
            ("event pds-silent", hidden(Hidden::ReportedInactive(Inactive::Deleted))),
        ] {
            assert_eq!(facts(words).desired(), desired, "{words}");
        }
    }
}
