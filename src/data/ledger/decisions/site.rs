//! Which of a site's versions are kept and which one is served, in `0-decisions/sites/`.
//!
//! A version's own file never changes, so all that happens to it later is recorded here. That includes its end: a
//! version is gone as soon as this file says so, and its own file is removed afterwards.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Decisions;
use super::numbers::Numbers;
use crate::clock::Timestamp;
use crate::data::ledger::expiry::Promise;
use crate::data::ledger::{Key, VersionName};

/// Which of a site's versions are kept, and which one is served.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SiteDecisions {
    /// Rises when the site's whole history is removed. Every version of an earlier epoch is gone.
    pub epoch: u64,
    /// The versions of this epoch that have expired.
    pub expired: Numbers,
    /// By version number: when that version stopped being served. It is given only where the date of the next kept
    /// version does not tell.
    pub replaced_at: BTreeMap<String, Timestamp>,
    /// `None` means that of [`MirrorDecisions`].
    pub retention: Option<Promise>,
    /// The number of the version that the operator has pinned.
    pub pinned: Option<u64>,
    /// When the site was last deleted. Read it with [`Self::deletion`], since a later version overrules it.
    pub deleted_at: Option<Timestamp>,
    /// The highest version that the site had when it was last deleted. Its author has taken those back.
    pub retracted_up_to: u64,
    /// A version that is served although it is retracted or came in as withdrawn, since it has been confirmed.
    pub confirmed: Option<u64>,
    /// The operator has asked for the site to be erased, and its versions are not gone yet.
    pub is_erasing: bool,
}

/// What [`SiteDecisions::current`] needs to know of a site's newest version.
#[derive(Clone, Copy, Debug, sqlx::FromRow)]
pub struct Newest {
    pub number: u64,
    /// It came in without being served, from an archive whose mirror was not serving it.
    pub is_withdrawn: bool,
}

impl SiteDecisions {
    pub const DIRECTORY: &str = "sites";

    /// Whether the version has expired or been erased. Only then may its file be removed.
    pub fn is_gone(&self, version: VersionName) -> bool {
        let is_of_earlier_epoch = version.epoch < self.epoch;
        let has_expired = version.epoch == self.epoch && self.expired.contains(version.number);
        is_of_earlier_epoch || has_expired
    }

    /// The number of the version to serve, unless something hides the site.
    pub fn current(&self, newest: Option<Newest>) -> Option<u64> {
        if self.is_erasing {
            return None;
        }
        if self.pinned.is_some() {
            return self.pinned;
        }

        let newest = newest?;
        if self.confirmed == Some(newest.number) {
            return Some(newest.number);
        }
        let is_retracted = newest.number <= self.retracted_up_to;
        if is_retracted || newest.is_withdrawn {
            return None;
        }
        Some(newest.number)
    }

    /// When the site was deleted. A later version shows that its name is in use again.
    pub fn deletion(&self, newest_number: u64) -> Option<Timestamp> {
        if newest_number <= self.retracted_up_to {
            self.deleted_at
        } else {
            None
        }
    }

    /// When the version stopped being served, if that has been recorded.
    pub fn replacement_of(&self, number: u64) -> Option<Timestamp> {
        self.replaced_at.get(&number.to_string()).copied()
    }

    pub fn set_replacement(&mut self, number: u64, time: Timestamp) {
        self.replaced_at.insert(number.to_string(), time);
    }

    /// Ends one version of the current epoch.
    pub fn expire(&mut self, number: u64) {
        self.expired.insert(number);
        self.replaced_at.remove(&number.to_string());
    }

    /// Ends every version that the site has. A later one starts again at number 1. Only the retention stays.
    pub fn start_epoch(&mut self) {
        *self = Self {
            epoch: self.epoch + 1,
            retention: self.retention,
            ..Self::default()
        };
    }
}

impl Decisions for SiteDecisions {
    const IF_LOST: &str =
        "its site has lost any pin, keeps all versions, and is not served until its PDS has been asked";

    fn name(key: Key) -> String {
        format!("{}/{key}", Self::DIRECTORY)
    }

    /// The caller sets `epoch` and `retracted_up_to` to the highest that it finds, so that the site is
    /// served again only when its PDS has been asked.
    fn safest() -> Self {
        Self {
            retention: Some(Promise::EVERYTHING),
            ..Self::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn published(number: u64) -> Option<Newest> {
        Some(Newest {
            number,
            is_withdrawn: false,
        })
    }

    fn withdrawn(number: u64) -> Option<Newest> {
        Some(Newest {
            number,
            is_withdrawn: true,
        })
    }

    fn version(epoch: u64, number: u64) -> VersionName {
        VersionName {
            site: Key::MIRROR,
            epoch,
            number,
        }
    }

    #[test]
    fn the_newest_version_is_current_unless_it_is_withdrawn() {
        let site = SiteDecisions::default();
        assert_eq!(site.current(None), None);
        assert_eq!(site.current(published(3)), Some(3));
        assert_eq!(site.current(withdrawn(3)), None);
    }

    #[test]
    fn a_confirmation_counts_only_for_its_own_version() {
        for (confirmed, current) in [(3, Some(3)), (2, None)] {
            let site = SiteDecisions {
                confirmed: Some(confirmed),
                ..SiteDecisions::default()
            };
            assert_eq!(site.current(withdrawn(3)), current, "{site:?}");
        }
    }

    #[test]
    fn a_deletion_retracts_only_the_versions_before_it() {
        let site = SiteDecisions {
            retracted_up_to: 3,
            ..SiteDecisions::default()
        };
        assert_eq!(site.current(published(3)), None);
        assert_eq!(site.current(published(4)), Some(4));
    }

    #[test]
    fn a_pin_outranks_a_deletion_but_not_an_erasure() {
        let deleted = SiteDecisions {
            retracted_up_to: 3,
            pinned: Some(1),
            ..SiteDecisions::default()
        };
        assert_eq!(deleted.current(published(3)), Some(1));

        let erasing = SiteDecisions {
            is_erasing: true,
            pinned: Some(1),
            ..SiteDecisions::default()
        };
        assert_eq!(erasing.current(published(3)), None);
    }

    #[test]
    fn an_old_erasure_never_covers_a_later_version() {
        let mut site = SiteDecisions::default();
        site.expire(1);
        site.start_epoch();

        assert!(site.is_gone(version(0, 2)));
        assert!(!site.is_gone(version(1, 1)));
    }
}
