//! Which of a site's versions its retention no longer keeps. There is no I/O here.
//!
//! Garbage collection asks twice: first with what the index says, and then with what the files say. A version
//! expires only if both answers have it.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::VersionName;
use crate::clock::{self, MAX_DRIFT, Timestamp};

const DAY: i64 = 24 * 60 * 60 * 1000;
/// A version that was replaced sooner than this was a step in a burst of deploys, and `keep_within` does not hold it.
const SETTLED_AFTER: i64 = 10 * 60 * 1000;

/// How much of a site's history is kept. Durations are in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Promise {
    pub keep_versions: u32,
    pub keep_daily: u32,
    pub keep_within: i64,
    pub keep_deleted: i64,
    /// Whether it was promised to a named target. That outranks a later run over the whole network.
    pub was_named: bool,
}

impl Promise {
    pub const FOR_NAMED_SITES: Self = Self {
        keep_versions: 10,
        keep_daily: 30,
        keep_within: 7 * DAY,
        keep_deleted: i64::MAX,
        was_named: true,
    };
    pub const FOR_THE_NETWORK: Self = Self {
        keep_versions: 2,
        keep_daily: 0,
        keep_within: 0,
        keep_deleted: DAY,
        was_named: false,
    };
    pub const BEFORE_ANY_RUN: Self = Self {
        keep_versions: 10,
        keep_daily: 0,
        keep_within: 0,
        keep_deleted: i64::MAX,
        was_named: false,
    };
    pub const EVERYTHING: Self = Self {
        keep_versions: u32::MAX,
        ..Self::BEFORE_ANY_RUN
    };

    /// The promise of a followed site after a run that promises `offered`, with the options in `stated`.
    ///
    /// Only a value that the operator states can shorten a promise, so that a run with a shorter default deletes no
    /// history. For a site that was once a named target, the run must also name it again.
    pub fn renewed(self, offered: Self, stated: Retention) -> Self {
        fn choose<T: Ord>(old: T, new: T, may_shorten: bool) -> T {
            if may_shorten { new } else { old.max(new) }
        }
        let has_say = offered.was_named || !self.was_named;
        Self {
            keep_versions: choose(
                self.keep_versions,
                offered.keep_versions,
                has_say && stated.versions.is_some(),
            ),
            keep_daily: choose(self.keep_daily, offered.keep_daily, has_say && stated.daily.is_some()),
            keep_within: choose(
                self.keep_within,
                offered.keep_within,
                has_say && stated.within().is_some(),
            ),
            keep_deleted: choose(
                self.keep_deleted,
                offered.keep_deleted,
                has_say && stated.deleted.is_some(),
            ),
            was_named: self.was_named || offered.was_named,
        }
    }
}

/// The retention options that the operator has set. `None` means the default, which depends on whether
/// the run has named targets or mirrors the whole network.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    pub versions: Option<u32>,
    pub daily: Option<u32>,
    pub within: Option<Duration>,
    pub deleted: Option<Duration>,
}

impl Retention {
    pub fn is_stated(&self) -> bool {
        self.versions.is_some() || self.daily.is_some() || self.within.is_some() || self.deleted.is_some()
    }

    pub fn or(self, defaults: Promise) -> Promise {
        Promise {
            keep_versions: self.versions.unwrap_or(defaults.keep_versions),
            keep_daily: self.daily.unwrap_or(defaults.keep_daily),
            keep_within: self.within().map_or(defaults.keep_within, clock::millis),
            keep_deleted: self.deleted.map_or(defaults.keep_deleted, clock::millis),
            was_named: defaults.was_named,
        }
    }

    /// Whoever states a number of versions expects that number, and not a week's worth more.
    fn within(&self) -> Option<Duration> {
        self.within.or(self.versions.map(|_| Duration::ZERO))
    }
}

/// Time counts only once both of these clocks say that it has passed. Either could be wrong, and what has
/// expired cannot be brought back.
#[derive(Clone, Copy, Debug)]
pub struct ExpiryTime {
    pub system: Timestamp,
    /// The latest date that a server has given. It gets `MAX_DRIFT` of slack.
    pub confirmed: Timestamp,
}

impl ExpiryTime {
    /// Whether `duration` milliseconds have passed since `start`.
    pub fn has_passed(self, duration: i64, start: Timestamp) -> bool {
        let by_system = self.system.saturating_sub(start).max(0);
        let by_network = self
            .confirmed
            .saturating_sub(start)
            .max(0)
            .saturating_add(clock::millis(MAX_DRIFT));
        by_system.min(by_network) >= duration
    }
}

/// The dates of one kept version.
#[derive(Clone, Copy, Debug, sqlx::FromRow)]
pub struct Dated {
    pub number: u64,
    pub published_at: Timestamp,
    /// `None` if the date of the next kept version tells it.
    pub replaced_at: Option<Timestamp>,
}

/// Returns the numbers of the versions that nothing keeps. `versions` are oldest first.
pub fn expired(versions: &[Dated], promise: Promise, pinned: Option<u64>, now: ExpiryTime) -> BTreeSet<u64> {
    let mut expired = BTreeSet::new();
    let mut days = BTreeSet::new();
    let mut next: Option<&Dated> = None;
    let numbered = versions.iter().filter(|version| version.number != VersionName::PARTIAL);
    for (newer_versions, version) in numbered.clone().rev().enumerate() {
        // Days are those of UTC.
        let is_last_of_its_day = days.insert(version.published_at / DAY);
        let is_kept = match next {
            None => true,
            Some(next) => {
                newer_versions < promise.keep_versions as usize
                    || (is_last_of_its_day && days.len() <= promise.keep_daily as usize)
                    || is_kept_within(version, next, promise, now)
                    || pinned == Some(version.number)
            }
        };
        if !is_kept {
            expired.insert(version.number);
        }
        next = Some(version);
    }
    // A partial copy may be all that is left of its deploy, so it gets the same time as a version that is replaced.
    if let Some(partial) = versions
        .first()
        .filter(|version| version.number == VersionName::PARTIAL)
        && let Some(next) = numbered
            .into_iter()
            .find(|version| version.published_at > partial.published_at)
        && now.has_passed(promise.keep_within, partial.replaced_at.unwrap_or(next.published_at))
    {
        expired.insert(partial.number);
    }
    expired
}

fn is_kept_within(version: &Dated, next: &Dated, promise: Promise, now: ExpiryTime) -> bool {
    let replaced_at = version.replaced_at.unwrap_or(next.published_at);
    let has_settled = version.number == 1 || replaced_at.saturating_sub(version.published_at) >= SETTLED_AFTER;
    has_settled && !now.has_passed(promise.keep_within, replaced_at)
}

/// A set of version numbers, as inclusive ranges in rising order. Between two ranges lies a number that is still
/// kept or was never used, so the set does not grow with the number of deploys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Numbers(Vec<[u64; 2]>);

impl Numbers {
    pub fn contains(&self, number: u64) -> bool {
        self.0.iter().any(|[first, last]| (*first..=*last).contains(&number))
    }

    pub fn highest(&self) -> u64 {
        self.0.last().map_or(0, |[_, last]| *last)
    }

    pub fn insert(&mut self, number: u64) {
        self.0.push([number, number]);
        self.0.sort_unstable();
        let mut merged: Vec<[u64; 2]> = Vec::new();
        for [first, last] in self.0.drain(..) {
            match merged.last_mut() {
                Some([_, end]) if first <= end.saturating_add(1) => *end = last.max(*end),
                _ => merged.push([first, last]),
            }
        }
        self.0 = merged;
    }

    /// The partial copy's number is the only one that is ever used again.
    pub fn remove_partial(&mut self) {
        if let Some([first @ VersionName::PARTIAL, _]) = self.0.first_mut() {
            *first += 1;
        }
        self.0.retain(|[first, last]| first <= last);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: i64 = 60 * 1000;
    const TWO_OR_A_WEEK: Promise = Promise {
        keep_versions: 2,
        keep_daily: 0,
        ..Promise::FOR_NAMED_SITES
    };

    fn expired_of(minutes: &[i64], promise: Promise, pinned: Option<u64>, now: i64) -> Vec<u64> {
        let dated = |(minute, number): (&i64, u64)| Dated {
            number,
            published_at: minute * MINUTE,
            replaced_at: None,
        };
        let versions = Vec::from_iter(minutes.iter().zip(1..).map(dated));
        Vec::from_iter(expired(
            &versions,
            promise,
            pinned,
            ExpiryTime {
                system: now,
                confirmed: now,
            },
        ))
    }

    #[test]
    fn a_burst_of_deploys_spares_the_first_version_and_each_that_lasted() {
        let minutes = [0, 1, 2, 12, 13, 14, 15];
        assert_eq!(expired_of(&minutes, TWO_OR_A_WEEK, None, DAY), [2, 4, 5]);
        assert_eq!(expired_of(&minutes, TWO_OR_A_WEEK, Some(4), DAY), [2, 5]);
        assert_eq!(
            expired_of(&minutes, TWO_OR_A_WEEK, None, 7 * DAY + 11 * MINUTE),
            [1, 2, 4, 5]
        );
        assert_eq!(
            expired_of(&minutes, TWO_OR_A_WEEK, None, 7 * DAY + 12 * MINUTE),
            [1, 2, 3, 4, 5]
        );
    }

    #[test]
    fn the_last_version_of_each_of_the_last_days_is_kept() {
        let promise = Promise {
            keep_versions: 1,
            keep_daily: 2,
            ..Promise::FOR_THE_NETWORK
        };
        assert_eq!(
            expired_of(&[0, 1, 1500, 1501, 3000, 3001], promise, None, 3 * DAY),
            [1, 2, 3, 5]
        );
    }

    #[test]
    fn one_wrong_clock_expires_nothing() {
        assert!(
            !ExpiryTime {
                system: 100 * DAY,
                confirmed: 0
            }
            .has_passed(DAY, 0)
        );
        assert!(
            !ExpiryTime {
                system: 0,
                confirmed: 100 * DAY
            }
            .has_passed(DAY, 0)
        );
        assert!(
            ExpiryTime {
                system: 0,
                confirmed: 0
            }
            .has_passed(0, DAY)
        );
    }

    #[test]
    fn stating_a_number_of_versions_ends_the_default_week() {
        let stated = Retention {
            versions: Some(3),
            ..Retention::default()
        };
        assert_eq!(
            Promise::FOR_NAMED_SITES
                .renewed(stated.or(Promise::FOR_NAMED_SITES), stated)
                .keep_within,
            0
        );
        let by_the_network = Promise::FOR_NAMED_SITES.renewed(stated.or(Promise::FOR_THE_NETWORK), stated);
        assert_eq!(by_the_network, Promise::FOR_NAMED_SITES);
    }

    #[test]
    fn expired_numbers_merge_into_ranges() {
        let mut numbers = Numbers::default();
        for number in [5, 2, 0, 3, 1, 3, 7, 6] {
            numbers.insert(number);
        }
        assert_eq!(numbers.0, [[0, 3], [5, 7]]);
        numbers.remove_partial();
        assert_eq!(numbers.0, [[1, 3], [5, 7]]);
    }
}
