//! Whether a build must wait for a deploy to settle. Nothing here does any I/O.
//!
//! A publisher may overwrite a site's subfs records one by one, and write the manifest last. A build in the middle of
//! that would mix two deploys. So while a subfs record is newer than the manifest, the build waits until the authors
//! have been quiet for a while.

use std::time::Duration;

use crate::atproto::Did;
use crate::clock::{Steady, Timestamp};
use crate::data::store::BuildOutcome;

/// What tells which of two records was written later.
#[derive(Clone, Copy, Debug)]
pub struct RecordAge {
    /// When the mirror last saw it change.
    pub seen_at: Steady,
    /// The date that the record claims for itself.
    pub created_at: Option<Timestamp>,
}

impl RecordAge {
    pub fn is_newer_than(self, other: Self) -> bool {
        if self.seen_at != other.seen_at {
            return self.seen_at > other.seen_at;
        }
        // Both records arrived in the same listing, so only their own dates can tell.
        match (self.created_at, other.created_at) {
            (Some(own_date), Some(other_date)) => own_date > other_date,
            _ => false,
        }
    }
}

/// An account that a build may have to wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AwaitedAccount<'a> {
    pub did: &'a Did,
    /// Why its last resync failed.
    pub error: Option<&'a str>,
}

/// What a listed account that the site draws on has done lately.
pub struct AuthorActivity<'a> {
    pub account: AwaitedAccount<'a>,
    /// When its wisp records last changed.
    pub wrote_at: Steady,
    /// When its last successful resync started.
    pub listed_at: Steady,
    /// Whether one of its subfs records is newer than the site's manifest.
    pub is_ahead: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Settlement<'a> {
    /// The records can be built.
    Settled,
    NotBefore(Steady),
    AfterResyncOf(Vec<AwaitedAccount<'a>>),
}

/// `unlisted` are the site's accounts whose records the mirror does not have. `settle` is how long the `authors` must
/// have been quiet.
pub fn settlement<'a>(
    unlisted: Vec<AwaitedAccount<'a>>,
    authors: &[AuthorActivity<'a>],
    settle: Duration,
    now: Steady,
) -> Settlement<'a> {
    if !unlisted.is_empty() {
        return Settlement::AfterResyncOf(unlisted);
    }
    let is_any_ahead = authors.iter().any(|author| author.is_ahead);
    if !is_any_ahead || settle.is_zero() {
        return Settlement::Settled;
    }

    let all_quiet_at = authors.iter().map(|author| author.wrote_at + settle).max();
    if let Some(time) = all_quiet_at
        && time > now
    {
        return Settlement::NotBefore(time);
    }

    // An author may only seem quiet, if the stream lags or there is none. A resync must confirm it.
    let mut unconfirmed = Vec::new();
    for author in authors {
        if author.is_ahead && author.listed_at < author.wrote_at + settle {
            unconfirmed.push(author.account);
        }
    }
    if unconfirmed.is_empty() {
        Settlement::Settled
    } else {
        Settlement::AfterResyncOf(unconfirmed)
    }
}

/// The outcome of a build that waits for these accounts. The first error among them becomes the site's.
pub fn waiting_for(accounts: &[AwaitedAccount<'_>]) -> BuildOutcome {
    let error = accounts.iter().find_map(|account| {
        let cause = account.error?;
        Some(format!("cannot get the records of {}: {cause}", account.did))
    });
    BuildOutcome::Waiting {
        accounts: accounts.iter().map(|account| account.did.clone()).collect(),
        error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::builder::fixtures::did;

    const SETTLE: Duration = Duration::from_millis(10);
    const NOW: Steady = Steady(100);

    fn awaited(did: &Did) -> AwaitedAccount<'_> {
        AwaitedAccount { did, error: None }
    }

    fn behind(did: &Did, wrote_at: i64, listed_at: i64) -> AuthorActivity<'_> {
        AuthorActivity {
            account: awaited(did),
            wrote_at: Steady(wrote_at),
            listed_at: Steady(listed_at),
            is_ahead: false,
        }
    }

    fn ahead(did: &Did, wrote_at: i64, listed_at: i64) -> AuthorActivity<'_> {
        AuthorActivity {
            is_ahead: true,
            ..behind(did, wrote_at, listed_at)
        }
    }

    #[test]
    fn when_a_deploy_has_settled() {
        let owner = &did("owner");
        let other = &did("other");
        for (case, authors, expected) in [
            (
                "the manifest came last",
                vec![behind(owner, 99, 0)],
                Settlement::Settled,
            ),
            (
                "a subfs record came last",
                vec![ahead(owner, 95, 0)],
                Settlement::NotBefore(Steady(105)),
            ),
            (
                "the manifest's author is still writing",
                vec![behind(owner, 99, 0), ahead(other, 50, 70)],
                Settlement::NotBefore(Steady(109)),
            ),
            (
                "quiet, but not confirmed",
                vec![behind(owner, 50, 0), ahead(other, 90, 99)],
                Settlement::AfterResyncOf(vec![awaited(other)]),
            ),
            (
                "quiet and confirmed",
                vec![behind(owner, 50, 0), ahead(other, 90, 100)],
                Settlement::Settled,
            ),
        ] {
            assert_eq!(settlement(Vec::new(), &authors, SETTLE, NOW), expected, "{case}");
        }
    }

    #[test]
    fn with_no_time_to_settle_only_an_unlisted_account_is_waited_for() {
        let owner = &did("owner");
        let other = &did("other");
        let authors = [ahead(owner, 100, 0)];
        assert_eq!(
            settlement(Vec::new(), &authors, Duration::ZERO, NOW),
            Settlement::Settled
        );
        assert_eq!(
            settlement(vec![awaited(other)], &authors, Duration::ZERO, NOW),
            Settlement::AfterResyncOf(vec![awaited(other)])
        );
    }

    #[test]
    fn a_date_counts_only_between_records_that_arrived_together() {
        let manifest = RecordAge {
            seen_at: Steady(5),
            created_at: Some(50),
        };
        for (seen_at, created_at, expected) in [
            (6, Some(1), true),
            (4, Some(99), false),
            (5, Some(51), true),
            (5, Some(50), false),
            (5, None, false),
        ] {
            let seen_at = Steady(seen_at);
            let subfs = RecordAge { seen_at, created_at };
            assert_eq!(subfs.is_newer_than(manifest), expected, "{subfs:?}");
        }
    }
}
