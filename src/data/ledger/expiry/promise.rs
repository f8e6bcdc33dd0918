//! How much of a site's history is kept.
//!
//! A [`Retention`] is what the operator has stated in the `--keep-` options. A [`Promise`] has a value for every
//! option, with defaults for the rest, and is stored. The two are kept apart because a default must never shorten what
//! a site was promised before.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::DAY;
use crate::clock;

/// How much of a site's history is kept. Durations are in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Promise {
    /// How many of the newest versions are kept.
    pub keep_versions: u32,
    /// A day's last version is kept for this many days. Only days that have a version count.
    pub keep_daily: u32,
    /// How long a version is kept after it was replaced.
    pub keep_within: i64,
    /// How long the history of a deleted site is kept.
    pub keep_deleted: i64,
    /// Whether it was promised to a named target. That outranks a later run over the whole network.
    pub was_named: bool,
}

impl Promise {
    /// The defaults of a run with named targets.
    pub const FOR_NAMED_SITES: Self = Self {
        keep_versions: 10,
        keep_daily: 30,
        keep_within: 7 * DAY,
        keep_deleted: i64::MAX,
        was_named: true,
    };

    /// The defaults of a run over the whole network.
    pub const FOR_THE_NETWORK: Self = Self {
        keep_versions: 2,
        keep_daily: 0,
        keep_within: 0,
        keep_deleted: DAY,
        was_named: false,
    };

    /// What holds until a `run` or `sync` has stored a promise.
    pub const BEFORE_ANY_RUN: Self = Self {
        keep_versions: 10,
        keep_daily: 0,
        keep_within: 0,
        keep_deleted: i64::MAX,
        was_named: false,
    };

    /// Lets nothing expire. It stands in for a promise that has been lost.
    pub const EVERYTHING: Self = Self {
        keep_versions: u32::MAX,
        ..Self::BEFORE_ANY_RUN
    };

    /// The promise of a followed site after a run that promises `offered`, with the options in `stated`.
    ///
    /// Only a value that the operator states can shorten a promise, so that a run with a shorter default deletes no
    /// history. For a site that was once a named target, the run must also name it again.
    pub fn renewed(self, offered: Self, stated: Retention) -> Self {
        let has_say = offered.was_named || !self.was_named;
        // If the run has no say over this site, the options that it states count only as much as defaults.
        let binding = if has_say { stated } else { Retention::default() };

        Self {
            keep_versions: renew(self.keep_versions, offered.keep_versions, binding.versions.is_some()),
            keep_daily: renew(self.keep_daily, offered.keep_daily, binding.daily.is_some()),
            keep_within: renew(self.keep_within, offered.keep_within, binding.within().is_some()),
            keep_deleted: renew(self.keep_deleted, offered.keep_deleted, binding.deleted.is_some()),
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
    /// Whether any of the options is set.
    pub fn is_stated(&self) -> bool {
        self.versions.is_some() || self.daily.is_some() || self.within.is_some() || self.deleted.is_some()
    }

    /// Makes a promise of the stated values, and of `defaults` for the rest.
    pub fn or(self, defaults: Promise) -> Promise {
        let within = self.within().map(clock::millis);
        let deleted = self.deleted.map(clock::millis);
        Promise {
            keep_versions: self.versions.unwrap_or(defaults.keep_versions),
            keep_daily: self.daily.unwrap_or(defaults.keep_daily),
            keep_within: within.unwrap_or(defaults.keep_within),
            keep_deleted: deleted.unwrap_or(defaults.keep_deleted),
            was_named: defaults.was_named,
        }
    }

    /// `--keep-within`, as it is stated or implied. Whoever states a number of versions expects that number, and not
    /// a week's worth more.
    fn within(&self) -> Option<Duration> {
        if self.within.is_none() && self.versions.is_some() {
            return Some(Duration::ZERO);
        }
        self.within
    }
}

/// One value of a renewed promise.
fn renew<T: Ord>(promised: T, offered: T, may_shorten: bool) -> T {
    if may_shorten { offered } else { promised.max(offered) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stating_a_number_of_versions_ends_the_default_week() {
        let promised = Promise::FOR_NAMED_SITES;
        let stated = Retention {
            versions: Some(3),
            ..Retention::default()
        };

        let named_again = promised.renewed(stated.or(Promise::FOR_NAMED_SITES), stated);
        assert_eq!(named_again.keep_within, 0);

        let by_the_network = promised.renewed(stated.or(Promise::FOR_THE_NETWORK), stated);
        assert_eq!(by_the_network, promised);
    }
}
