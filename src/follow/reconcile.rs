//! Queues accounts for resync although no event has named them: after a gap in the stream, at a slow
//! pace all the time, and more often where the relay drops an account's commits.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{MissedTickBehavior, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::FollowConfig;
use super::shared::{KnownAccounts, Metrics, Triggers};
use crate::clock::network;
use crate::data::store::Store;
use crate::work::{LoopError, RateLimit};

/// How long the backfill waits for the stream to connect before it starts without.
const STREAM_HEAD_START: Duration = Duration::from_secs(2);
/// The time between two queued accounts. It leaves room for the resyncs that live events ask for.
const SPACING: Duration = Duration::from_millis(10);
/// Rate limit on checking every account after a gap, since a flapping stream has one gap after another.
/// The interval grows with the number of accounts.
const GAP_INTERVAL: Duration = Duration::from_secs(10);
const GAP_INTERVAL_PER_ACCOUNT: Duration = Duration::from_millis(300);
const GAP_BURST: u32 = 6;
/// `--reconcile-every` is cut into slices, and each queues its share of the accounts.
const MAX_SLICES: u32 = 512;
const SHORTEST_SLICE: Duration = Duration::from_millis(250);
/// How often an account is resynced while the relay drops its commits. These leave time to build the
/// site within a minute and within ten.
const POLL_NAMED_EVERY: Duration = Duration::from_secs(30);
const POLL_OTHERS_EVERY: Duration = Duration::from_secs(8 * 60);
const CHECK_CLOCK_EVERY: Duration = Duration::from_secs(5);

pub struct Reconciler {
    store: Arc<Store>,
    settings: Arc<FollowConfig>,
    known: Arc<KnownAccounts>,
    triggers: Arc<Triggers>,
    metrics: Arc<Metrics>,
    /// Cancelled once every account has been queued for the first time.
    pub backfill_queued: CancellationToken,
}

impl Reconciler {
    pub(super) fn new(
        store: &Arc<Store>,
        settings: &Arc<FollowConfig>,
        known: &Arc<KnownAccounts>,
        triggers: &Arc<Triggers>,
        metrics: &Arc<Metrics>,
    ) -> Self {
        Self {
            store: store.clone(),
            settings: settings.clone(),
            known: known.clone(),
            triggers: triggers.clone(),
            metrics: metrics.clone(),
            backfill_queued: CancellationToken::new(),
        }
    }

    pub async fn run(self) -> Result<(), LoopError> {
        match tokio::join!(
            self.after_gaps(),
            self.periodically(),
            self.poll(),
            self.after_clock_corrections()
        ) {}
    }

    /// The time before the first connection counts as a gap, so the first round is the backfill.
    async fn after_gaps(&self) -> Infallible {
        if timeout(STREAM_HEAD_START, self.triggers.gap.notified()).await.is_err() {
            tracing::debug!("backfilling before the stream is connected");
        }
        let mut limit = RateLimit::new(Duration::ZERO);
        loop {
            while let Err(error) = self.store.accounts.reconcile(0, 1, SPACING).await {
                tracing::debug!("cannot queue a reconcile: {error}");
                sleep(Duration::from_secs(1)).await;
            }
            self.triggers.relist.notify_one();
            self.backfill_queued.cancel();
            let accounts = self.known.len().try_into().unwrap_or(u32::MAX);
            let interval = GAP_INTERVAL.max(GAP_INTERVAL_PER_ACCOUNT.saturating_mul(accounts));
            limit.burst = interval.saturating_mul(GAP_BURST);
            limit.spend(interval);
            sleep(limit.wait()).await;
            self.triggers.gap.notified().await;
            self.metrics.gaps.inc();
            tracing::debug!("the stream may have lost events; checking every account");
        }
    }

    async fn periodically(&self) -> Infallible {
        let period = self.settings.reconcile_every;
        let slices = (period.div_duration_f64(SHORTEST_SLICE) as u32).clamp(1, MAX_SLICES);
        let mut ticks = tokio::time::interval(period / slices);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks.tick().await;
        loop {
            for slice in 0..slices {
                ticks.tick().await;
                if let Err(error) = self.store.accounts.reconcile(slice, slices, SPACING).await {
                    tracing::debug!("cannot queue a reconcile: {error}");
                    self.triggers.gap.notify_one();
                }
            }
            self.triggers.relist.notify_one();
        }
    }

    /// A clock that is behind makes us refuse good commits, so the time until its correction is a gap.
    async fn after_clock_corrections(&self) -> Infallible {
        let mut was_wrong = false;
        loop {
            sleep(CHECK_CLOCK_EVERY).await;
            match (network::skew(), was_wrong) {
                (Some(skew), false) => tracing::warn!("{skew}"),
                (None, true) => {
                    tracing::info!("this machine's clock agrees with the network's again");
                    self.triggers.gap.notify_one();
                }
                _ => continue,
            }
            was_wrong = !was_wrong;
        }
    }

    async fn poll(&self) -> Infallible {
        let period = if self.settings.is_whole_network() {
            POLL_OTHERS_EVERY
        } else {
            POLL_NAMED_EVERY
        };
        loop {
            sleep(period).await;
            if let Err(error) = self.store.accounts.queue_polled(SPACING).await {
                tracing::debug!("cannot queue the polled accounts: {error}");
            }
        }
    }
}
