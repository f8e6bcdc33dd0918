//! Which of a site's versions its retention no longer keeps. There is no I/O here.
//!
//! `promise` says how much is to be kept, and [`expired`] applies that to the dates of the versions.
//!
//! Garbage collection asks twice: first with what the index says, and then with what the files say. A version
//! expires only if both answers have it.

mod promise;

use std::collections::BTreeSet;

pub use self::promise::{Promise, Retention};
use super::VersionName;
use crate::clock::{self, MAX_DRIFT, Timestamp};

const MINUTE: i64 = 60 * 1000;
const DAY: i64 = 24 * 60 * MINUTE;
/// A version that was replaced sooner than this was a step in a burst of deploys, and `keep_within` does not hold it.
const SETTLED_AFTER: i64 = 10 * MINUTE;

/// The present, as two clocks see it.
///
/// Time counts only once both say that it has passed. Either could be wrong, and what has expired cannot be
/// brought back.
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
        let by_network = self.confirmed.saturating_sub(start).max(0);
        let slack = clock::millis(MAX_DRIFT);
        by_system >= duration && by_network.saturating_add(slack) >= duration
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

impl Dated {
    fn is_partial(&self) -> bool {
        self.number == VersionName::PARTIAL
    }

    /// When this version stopped being served, given the `next` one that is kept.
    fn time_of_replacement(&self, next: &Self) -> Timestamp {
        self.replaced_at.unwrap_or(next.published_at)
    }
}

/// Returns the numbers of the versions that nothing keeps. `versions` are oldest first.
///
/// Any one rule is enough to keep a version. The newest is always kept, whatever the promise says.
pub fn expired(versions: &[Dated], promise: Promise, pinned: Option<u64>, now: ExpiryTime) -> BTreeSet<u64> {
    let mut expired = BTreeSet::new();
    let mut days_seen = BTreeSet::new();
    let mut next: Option<&Dated> = None;

    let newest_first = versions.iter().rev().filter(|version| !version.is_partial());
    for (newer_versions, version) in newest_first.enumerate() {
        // Days are those of UTC. Going backwards, the first version that we meet of a day is its last.
        let is_last_of_its_day = days_seen.insert(version.published_at / DAY);

        if let Some(next) = next {
            let is_among_newest = newer_versions < promise.keep_versions as usize;
            let is_kept_daily = is_last_of_its_day && days_seen.len() <= promise.keep_daily as usize;
            let is_pinned = pinned == Some(version.number);
            let is_kept = is_among_newest || is_kept_daily || is_pinned || is_kept_within(version, next, promise, now);
            if !is_kept {
                expired.insert(version.number);
            }
        }
        next = Some(version);
    }

    if has_partial_copy_expired(versions, promise, now) {
        expired.insert(VersionName::PARTIAL);
    }
    expired
}

/// Whether `--keep-within` still holds the version. A site's first version counts however briefly it was served.
fn is_kept_within(version: &Dated, next: &Dated, promise: Promise, now: ExpiryTime) -> bool {
    let replaced_at = version.time_of_replacement(next);
    let served_for = replaced_at.saturating_sub(version.published_at);
    let has_settled = version.number == 1 || served_for >= SETTLED_AFTER;
    has_settled && !now.has_passed(promise.keep_within, replaced_at)
}

/// A partial copy may be all that is left of its deploy. So it stays until a whole version has followed it, and then
/// gets the same time as a version that is replaced.
fn has_partial_copy_expired(versions: &[Dated], promise: Promise, now: ExpiryTime) -> bool {
    // Its number is the lowest, so it comes first if there is one.
    let partial = match versions.first() {
        Some(first) if first.is_partial() => first,
        _ => return false,
    };

    let mut whole_versions = versions.iter().filter(|version| !version.is_partial());
    let Some(next) = whole_versions.find(|version| version.published_at > partial.published_at) else {
        return false;
    };
    now.has_passed(promise.keep_within, partial.time_of_replacement(next))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TWO_OR_A_WEEK: Promise = Promise {
        keep_versions: 2,
        keep_daily: 0,
        ..Promise::FOR_NAMED_SITES
    };

    /// What has expired at `now` of the versions 1, 2, 3 and so on, which were published at these `minutes`.
    fn expired_of(minutes: &[i64], promise: Promise, pinned: Option<u64>, now: i64) -> Vec<u64> {
        let mut versions = Vec::new();
        for (number, minute) in (1..).zip(minutes) {
            versions.push(Dated {
                number,
                published_at: minute * MINUTE,
                replaced_at: None,
            });
        }
        let now = ExpiryTime {
            system: now,
            confirmed: now,
        };
        expired(&versions, promise, pinned, now).into_iter().collect()
    }

    #[test]
    fn a_burst_of_deploys_spares_the_first_version_and_each_that_lasted() {
        let minutes = [0, 1, 2, 12, 13, 14, 15];
        assert_eq!(expired_of(&minutes, TWO_OR_A_WEEK, None, DAY), [2, 4, 5]);
        assert_eq!(expired_of(&minutes, TWO_OR_A_WEEK, Some(4), DAY), [2, 5]);

        // Version 3 was replaced at minute 12.
        let end_of_its_week = 7 * DAY + 12 * MINUTE;
        let just_before = end_of_its_week - MINUTE;
        assert_eq!(expired_of(&minutes, TWO_OR_A_WEEK, None, just_before), [1, 2, 4, 5]);
        assert_eq!(
            expired_of(&minutes, TWO_OR_A_WEEK, None, end_of_its_week),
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
        let two_on_each_of_three_days = [0, 1, 1500, 1501, 3000, 3001];
        let expired = expired_of(&two_on_each_of_three_days, promise, None, 3 * DAY);
        assert_eq!(expired, [1, 2, 3, 5]);
    }

    #[test]
    fn one_wrong_clock_expires_nothing() {
        let system_is_ahead = ExpiryTime {
            system: 100 * DAY,
            confirmed: 0,
        };
        assert!(!system_is_ahead.has_passed(DAY, 0));

        let network_is_ahead = ExpiryTime {
            system: 0,
            confirmed: 100 * DAY,
        };
        assert!(!network_is_ahead.has_passed(DAY, 0));
    }

    #[test]
    fn a_duration_of_zero_has_passed_even_if_it_starts_in_the_future() {
        let now = ExpiryTime {
            system: 0,
            confirmed: 0,
        };
        assert!(now.has_passed(0, DAY));
    }
}
