//! Resyncs an account: checks it against its DID document and its PDS. Whenever the stored state of an account may be
//! wrong, this is how it is corrected.
//!
//! This file has the job that the queue of accounts runs. It starts an attempt, and records how that went and when
//! the next is due. The attempt is in the other files:
//!
//! | File | Does |
//! |---|---|
//! | `attempt` | resolves the DID, and runs the other steps in order |
//! | `relay_status` | asks the relay about the account |
//! | `pds` | asks the PDS whether the account is active, and stores the answer |
//! | `listing` | fetches the account's wisp records, with their proof |
//! | `handle` | confirms the account's handle |
//!
//! # Why the steps are boxed
//!
//! Thousands of resyncs can be waiting for a permit, and a future is as large as the largest step in it. Each large
//! step is therefore wrapped in `Box::pin`, so that it takes memory only while it runs.

mod attempt;
mod error;
mod handle;
mod listing;
mod pds;
mod relay_status;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tracing::Instrument;
use url::{Origin, Url};

use self::attempt::ResyncAttempt;
use self::error::ResyncError;
use self::handle::HandleChecker;
use self::listing::Lister;
use self::relay_status::RelayStatus;
use super::FollowConfig;
use super::labeler::LabelFollower;
use super::shared::{KnownAccounts, Metrics, Shared};
use crate::atproto::identity::{DidError, Resolver};
use crate::clock::Steady;
use crate::data::blobs::Blobs;
use crate::data::store::{
    Account, AccountId, AccountStatus, Accounts, Failure, RelayAnswer, ResyncOutcome, Store, StoreError,
};
use crate::work::{Backoff, ConcurrencyLimit, KeyedConcurrencyLimit, Mode};

/// The wait before a failed or incomplete resync is repeated. The account's row counts the attempts.
const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(60 * 60),
};
/// How many times, over some minutes, a resync is repeated if it could not check everything. After that
/// the account is left to the periodic reconcile.
const MAX_RECHECKS: u32 = 8;
const LOOKUPS_PER_HOST: usize = 16;
const LISTINGS_PER_HOST: usize = 16;
const FAILING_ACCOUNTS_AT_ONCE: usize = 128;

/// Whether a resync, or one step of it, got an answer to all of its questions.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Completeness {
    Complete,
    /// Something could not be checked, so it is worth trying again soon.
    Partial,
}

/// What all resyncs share. [`Resyncer::resync`] is the job for the queue of accounts.
pub struct Resyncer {
    accounts: Accounts,
    config: Arc<FollowConfig>,
    known: Arc<KnownAccounts>,
    metrics: Arc<Metrics>,
    resolver: Arc<Resolver>,
    lister: Lister,
    handles: HandleChecker,
    relay: RelayStatus,
    labelers: Vec<Arc<LabelFollower>>,
    /// Limits the concurrent lookups at each host that serves DID documents.
    lookups: KeyedConcurrencyLimit<Origin>,
    /// Limits the concurrent listings at each PDS.
    listings: KeyedConcurrencyLimit<Origin>,
    /// Limits the concurrent resyncs of accounts whose last resync failed. Dead hosts would otherwise tie
    /// up the sockets that the rest need.
    failing: ConcurrencyLimit,
}

impl Resyncer {
    pub(super) fn new(
        store: &Store,
        shared: &Shared,
        scratch: Blobs,
        resolver: Arc<Resolver>,
        connected_relay: watch::Receiver<Url>,
        labelers: Vec<Arc<LabelFollower>>,
    ) -> Self {
        let accounts = &store.accounts;
        let config = &shared.config;
        let client = resolver.client().clone();
        Self {
            accounts: accounts.clone(),
            config: config.clone(),
            known: shared.known.clone(),
            metrics: shared.metrics.clone(),
            lister: Lister::new(accounts.clone(), scratch, client.clone(), config.limits),
            handles: HandleChecker::new(accounts.clone(), resolver.clone()),
            relay: RelayStatus::new(accounts.clone(), client, config.clone(), connected_relay),
            resolver,
            labelers,
            lookups: KeyedConcurrencyLimit::new(LOOKUPS_PER_HOST),
            listings: KeyedConcurrencyLimit::new(LISTINGS_PER_HOST),
            failing: ConcurrencyLimit::new(FAILING_ACCOUNTS_AT_ONCE),
        }
    }

    /// Resyncs one account. Only a failure of the database is returned. Any other is stored with the account.
    pub async fn resync(self: Arc<Self>, account_id: AccountId) -> Result<(), StoreError> {
        // The row is large too, and is held for as long as the resync waits.
        let account = Box::pin(self.accounts.account_by_id(account_id)).await?;
        let account = Box::new(account);

        let span = tracing::error_span!("resync", did = %account.did);
        self.resync_account(&account).instrument(span).await
    }

    async fn resync_account(&self, account: &Account) -> Result<(), StoreError> {
        // The stream reader drops the events of unknown accounts. This one is added before anything is fetched, so
        // that every later commit reaches ingest.
        self.known.insert(&account.did);

        let started_at = Steady::now();
        let attempt = ResyncAttempt::new(self, account);
        // The attempt fills this in, since the relay's answer is needed even if a later step fails.
        let mut relay_answer = RelayAnswer::NotAsked;

        let outcome = match attempt.run(&mut relay_answer).await {
            Ok(completeness) => ResyncOutcome::Answered {
                started_at,
                recheck_at: self.recheck_at(account, completeness),
            },
            Err(ResyncError::Store(error)) => return Err(error),
            Err(error) => {
                self.metrics.failures.count(error.cause());
                if seems_not_to_exist(account, &error) {
                    let is_forgotten = Box::pin(self.accounts.forget_unused_account(account.id)).await?;
                    if is_forgotten {
                        self.known.remove(&account.did);
                        return Ok(());
                    }
                }
                if !attempt.has_pds_answered() {
                    Box::pin(self.accounts.update_status(&account.did, AccountStatus::on_pds_silence)).await?;
                }
                self.log_failure(account, &error);
                failed_outcome(account, &error)
            }
        };

        Box::pin(self.relay.decide_polling(account, &relay_answer)).await?;
        Box::pin(self.accounts.finish_resync(account, &outcome)).await
    }

    /// When to repeat a resync that has worked, if at all.
    fn recheck_at(&self, account: &Account, completeness: Completeness) -> Option<Steady> {
        let may_recheck = self.config.mode == Mode::Daemon && account.attempts < MAX_RECHECKS;
        if completeness == Completeness::Partial && may_recheck {
            Some(next_attempt_at(account))
        } else {
            None
        }
    }

    /// Logs the first of a series of failures as a warning, and the rest at debug level.
    fn log_failure(&self, account: &Account, error: &ResyncError) {
        // An account whose DID has never resolved is eventually dropped and later rediscovered, so its
        // failures would keep looking like the first.
        let has_never_resolved =
            matches!(error, ResyncError::Did(_)) && account.document().is_none() && self.config.is_whole_network();

        if account.error.is_none() && !has_never_resolved {
            tracing::warn!("cannot check the account: {error}");
        } else {
            tracing::debug!("cannot check the account: {error}");
        }
    }
}

/// Whether the DID looks made up: it is unknown or unsupported, or it still does not resolve after many attempts.
fn seems_not_to_exist(account: &Account, error: &ResyncError) -> bool {
    match error {
        ResyncError::Did(DidError::NotFound(_) | DidError::Unsupported(_)) => true,
        ResyncError::Did(_) => account.attempts >= MAX_RECHECKS,
        _ => false,
    }
}

fn failed_outcome(account: &Account, error: &ResyncError) -> ResyncOutcome {
    let failure = Failure {
        message: error.to_string(),
        is_local: error.is_local(),
    };
    ResyncOutcome::Failed {
        failure,
        retry_at: next_attempt_at(account),
    }
}

fn next_attempt_at(account: &Account) -> Steady {
    Steady::after(BACKOFF.wait(account.attempts))
}

/// Whether the account has failed too often for its host to be merely overloaded.
fn is_failing_steadily(account: &Account) -> bool {
    account.error.is_some() && account.attempts >= 2
}
