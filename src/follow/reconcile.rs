//! Queues accounts for resync although no event has named them, since the stream can lose events.
//!
//! | When | Which accounts |
//! |---|---|
//! | at the start, and after a gap in the stream | all |
//! | when a wrong clock has been corrected | all |
//! | all the time, at a slow pace | each once in `--reconcile-every` |
//! | more often | the polled ones, whose commits the relay drops |

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{MissedTickBehavior, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::FollowConfig;
use super::shared::{KnownAccounts, Metrics, Shared, Triggers};
use crate::clock::network;
use crate::data::store::{Accounts, Store};
use crate::work::{LoopError, RateLimit};

/// How long the backfill waits for the stream to connect before it starts without it.
const STREAM_HEAD_START: Duration = Duration::from_secs(2);
/// The time between two queued accounts. It leaves room for the resyncs that live events ask for.
const SPACING: Duration = Duration::from_millis(10);
/// The wait before queueing all accounts is tried again, if the database refused it.
const QUEUE_AGAIN_AFTER: Duration = Duration::from_secs(1);

/// The rate limit on checking every account after a gap. A stream that keeps dropping has one gap after another.
/// The interval grows with the number of accounts.
const SHORTEST_GAP_INTERVAL: Duration = Duration::from_secs(10);
const GAP_INTERVAL_PER_ACCOUNT: Duration = Duration::from_millis(300);
const GAP_BURST: u32 = 6;

/// `--reconcile-every` is cut into slices, and each slice queues its share of the accounts.
const MAX_SLICES: u32 = 512;
const SHORTEST_SLICE: Duration = Duration::from_millis(250);

/// How often a polled account is resynced on a mirror with named targets. Its site is then built within a minute.
const POLL_NAMED_EVERY: Duration = Duration::from_secs(30);
/// The same on a mirror of the whole network, where the site is then built within ten minutes.
const POLL_OTHERS_EVERY: Duration = Duration::from_secs(8 * 60);

const CHECK_CLOCK_EVERY: Duration = Duration::from_secs(5);

pub struct Reconciler {
    accounts: Accounts,
    config: Arc<FollowConfig>,
    known: Arc<KnownAccounts>,
    triggers: Arc<Triggers>,
    metrics: Arc<Metrics>,
    /// A signal to wait on. It is cancelled once every account has been queued for the first time.
    pub backfill_queued: CancellationToken,
}

impl Reconciler {
    pub(super) fn new(store: &Store, shared: &Shared) -> Self {
        Self {
            accounts: store.accounts.clone(),
            config: shared.config.clone(),
            known: shared.known.clone(),
            triggers: shared.triggers.clone(),
            metrics: shared.metrics.clone(),
            backfill_queued: CancellationToken::new(),
        }
    }

    /// Never returns, since none of its four parts does.
    pub async fn run(self) -> Result<(), LoopError> {
        let (never, ..) = tokio::join!(
            self.after_gaps(),
            self.periodically(),
            self.poll(),
            self.after_clock_corrections()
        );
        match never {}
    }

    /// Queues every account after each gap.
    ///
    /// The stream reports the time before its first connection as a gap, so the first round is the backfill. That
    /// round waits for the report, so that no commit falls between an account's resync and the start of the stream.
    async fn after_gaps(&self) -> Infallible {
        let first_gap = timeout(STREAM_HEAD_START, self.triggers.gap.notified()).await;
        if first_gap.is_err() {
            tracing::debug!("backfilling before the stream is connected");
        }

        let mut limit = RateLimit::new(Duration::ZERO);
        loop {
            self.queue_every_account().await;
            self.triggers.relist.notify_one();
            self.backfill_queued.cancel();

            let interval = self.gap_interval();
            limit.burst = interval.saturating_mul(GAP_BURST);
            limit.spend(interval);
            sleep(limit.wait()).await;

            self.triggers.gap.notified().await;
            self.metrics.gaps.inc();
            tracing::debug!("the stream may have lost events; checking every account");
        }
    }

    /// Returns only once it has worked.
    async fn queue_every_account(&self) {
        // Slice 0 of 1 holds every account.
        while let Err(error) = self.accounts.reconcile(0, 1, SPACING).await {
            tracing::debug!("cannot queue a reconcile: {error}");
            sleep(QUEUE_AGAIN_AFTER).await;
        }
    }

    fn gap_interval(&self) -> Duration {
        let account_count = u32::try_from(self.known.len()).unwrap_or(u32::MAX);
        let for_all_accounts = GAP_INTERVAL_PER_ACCOUNT.saturating_mul(account_count);
        for_all_accounts.max(SHORTEST_GAP_INTERVAL)
    }

    /// Queues each account once in `--reconcile-every`, in case an event was lost with no sign.
    async fn periodically(&self) -> Infallible {
        let period = self.config.reconcile_every;
        let slices_that_fit = period.div_duration_f64(SHORTEST_SLICE) as u32;
        let slices = slices_that_fit.clamp(1, MAX_SLICES);

        let mut ticks = tokio::time::interval(period / slices);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // The first tick comes at once, when the backfill is about to queue every account anyway.
        ticks.tick().await;

        loop {
            for slice in 0..slices {
                ticks.tick().await;
                if let Err(error) = self.accounts.reconcile(slice, slices, SPACING).await {
                    tracing::debug!("cannot queue a reconcile: {error}");
                    // This slice has missed its turn. After a gap, queueing is repeated until it works.
                    self.triggers.gap.notify_one();
                }
            }
            self.triggers.relist.notify_one();
        }
    }

    /// A clock that is behind makes us refuse good commits, so the time until its correction counts as a gap.
    async fn after_clock_corrections(&self) -> Infallible {
        let mut was_wrong = false;
        loop {
            sleep(CHECK_CLOCK_EVERY).await;

            let skew = network::skew();
            match skew {
                Some(skew) if !was_wrong => tracing::warn!("{skew}"),
                None if was_wrong => {
                    tracing::info!("this machine's clock agrees with the network's again");
                    self.triggers.gap.notify_one();
                }
                Some(_) | None => {}
            }
            was_wrong = skew.is_some();
        }
    }

    /// Queues the polled accounts. Each resync decides whether its account is one of them.
    async fn poll(&self) -> Infallible {
        let period = if self.config.is_whole_network() {
            POLL_OTHERS_EVERY
        } else {
            POLL_NAMED_EVERY
        };
        loop {
            sleep(period).await;
            if let Err(error) = self.accounts.queue_polled(SPACING).await {
                tracing::debug!("cannot queue the polled accounts: {error}");
            }
        }
    }
}
