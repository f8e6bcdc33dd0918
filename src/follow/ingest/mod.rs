//! Stores what the stream delivers, one event at a time and in the stream's order.
//!
//! Nothing here uses the network, so no slow host can hold up the stream. This file takes the events from the inbox
//! and decides what each one means. `commits` stores a commit if it can be proven from its own blocks and those
//! already stored. Whatever leaves a doubt queues the account for resync.
//!
//! Cursors come through the inbox too. So a cursor is never saved ahead of the events that it covers.

mod commits;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};
use tracing::{Instrument, Span};
use url::Url;

use self::commits::CommitProver;
use super::FollowConfig;
use super::inbox::{InboxReceiver, QueuedEvent, StreamEvent};
use super::shared::{Metrics, Shared, Triggers};
use crate::atproto::frame::{self, AccountBody, Kind};
use crate::atproto::{Did, Inactive};
use crate::clock::Steady;
use crate::data::store::{Account, AccountId, AccountStatus, Accounts, Cursors, Reporter, Store, StoreError};
use crate::work::{Backoff, Cause, Heartbeat, KeyedRateLimit, LoopError, RateLimit, Retry};

/// The wait before a write that the database refused is tried again.
const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(2),
};

/// How long a cursor may stay unsaved if only other people's events have moved it. A crash replays that much.
const SAVE_CURSORS_WITHIN: Duration = Duration::from_secs(180);

/// The rate limit on the resyncs that events ask for. Events are unsigned, so without it a relay could make
/// us flood an account's PDS.
const RESYNC_INTERVAL: Duration = Duration::from_secs(2);
const RESYNC_BURST: Duration = Duration::from_secs(14);
/// The interval doubles with each failure of the account, up to this many times. Events therefore cannot undo
/// the account's backoff.
const MAX_RESYNC_DOUBLINGS: u32 = 9;

/// The rate limit on accounts that we first meet in the stream. Anybody can make up a DID, and each costs a lookup.
const NEW_ACCOUNT_INTERVAL: Duration = Duration::from_millis(500);
const NEW_ACCOUNT_BURST: Duration = Duration::from_secs(10);
/// A new account that would wait longer than this for its turn is not stored.
const LONGEST_NEW_ACCOUNT_WAIT: Duration = Duration::from_secs(10 * 60);

/// What an event leaves to do for its account.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FollowUp {
    Nothing,
    Resync,
}

/// One piece of ingest's work.
#[derive(Clone, Copy)]
enum IngestStep<'a> {
    StoreEvent(&'a StreamEvent),
    SaveCursors,
}

pub struct Ingest {
    accounts: Accounts,
    cursors: Cursors,
    config: Arc<FollowConfig>,
    triggers: Arc<Triggers>,
    metrics: Arc<Metrics>,
    heartbeat: Arc<Heartbeat>,
    events: InboxReceiver,
    commits: CommitProver,
    resync_limits: KeyedRateLimit<AccountId>,
    new_account_limit: RateLimit,
    /// When the cursors must be saved, if any has moved.
    save_cursors_at: Option<Instant>,
    /// Whether an event has been stored since the cursors were saved, or none has been saved yet. The next cursor is
    /// then saved at once, so that no event of ours is replayed.
    saves_next_cursor: bool,
}

impl Ingest {
    pub(super) fn new(store: &Store, shared: &Shared, events: InboxReceiver, heartbeat: Arc<Heartbeat>) -> Self {
        Self {
            accounts: store.accounts.clone(),
            cursors: store.cursors.clone(),
            config: shared.config.clone(),
            triggers: shared.triggers.clone(),
            metrics: shared.metrics.clone(),
            heartbeat,
            events,
            commits: CommitProver::new(store.accounts.clone(), shared.config.limits),
            resync_limits: KeyedRateLimit::new(RESYNC_BURST),
            new_account_limit: RateLimit::new(NEW_ACCOUNT_BURST),
            save_cursors_at: None,
            saves_next_cursor: true,
        }
    }

    /// Ends once the stream has stopped, its last event is stored, and the cursors are saved.
    pub async fn run(mut self) -> Result<(), LoopError> {
        loop {
            // A stream may have nothing for us for any length of time, so this wait never counts as being stuck.
            self.heartbeat.beat(Duration::MAX);

            if let Some(queued) = self.next_event().await {
                let span = match queued.event.did() {
                    Some(did) => tracing::error_span!("ingest", %did),
                    None => Span::none(),
                };
                let step = IngestStep::StoreEvent(&queued.event);
                self.take_with_retries(step).instrument(span).await;
            } else if self.save_cursors_at.is_some() {
                self.save_cursors_at = None;
                self.take_with_retries(IngestStep::SaveCursors).await;
            } else {
                return Ok(());
            }
        }
    }

    /// Returns `None` if it is time to save the cursors, or if the stream has stopped.
    async fn next_event(&mut self) -> Option<QueuedEvent> {
        let Some(deadline) = self.save_cursors_at else {
            return self.events.recv().await;
        };
        // `timeout_at` prefers a waiting event to its deadline, so a busy stream would put the save off for ever.
        if deadline <= Instant::now() {
            return None;
        }
        timeout_at(deadline, self.events.recv()).await.unwrap_or(None)
    }

    /// Takes one step, and repeats it for as long as its failure may pass.
    ///
    /// A full disk therefore holds up the stream until it clears, and no event is lost. An event that can never be
    /// stored is given up, and counts as a gap.
    async fn take_with_retries(&mut self, step: IngestStep<'_>) {
        let mut retry = Retry::new(BACKOFF);
        loop {
            self.heartbeat.beat(Duration::ZERO);
            let stored = match step {
                // This changes only memory, so it cannot fail and says nothing about the database.
                IngestStep::StoreEvent(StreamEvent::Reached { url, seq }) => {
                    self.move_cursor(url, *seq);
                    return;
                }
                IngestStep::StoreEvent(event) => self.store_event(event).await,
                IngestStep::SaveCursors => self.cursors.save_cursors().await,
            };
            self.saves_next_cursor = matches!(step, IngestStep::StoreEvent(_));
            self.metrics.cannot_store.store(stored.is_err(), Relaxed);

            let Err(error) = stored else { return };
            if !retry.is_failing() {
                tracing::error!("cannot store an event: {error}");
                self.metrics.failures.count(Cause::Disk);
            }
            if !error.is_transient() {
                self.triggers.gap.notify_one();
                return;
            }

            self.heartbeat.beat(BACKOFF.longest);
            sleep(retry.failed()).await;
        }
    }

    /// Moves a cursor in memory, and settles when it is saved.
    fn move_cursor(&mut self, url: &Url, seq: i64) {
        self.cursors.move_cursor(url.as_str(), seq);

        let delay = if self.saves_next_cursor {
            Duration::ZERO
        } else {
            SAVE_CURSORS_WITHIN
        };
        let deadline = Instant::now() + delay;
        self.save_cursors_at = match self.save_cursors_at {
            Some(earlier) => Some(earlier.min(deadline)),
            None => Some(deadline),
        };
    }

    async fn store_event(&mut self, event: &StreamEvent) -> Result<(), StoreError> {
        if let StreamEvent::HostGap(host) = event {
            return self.resync_accounts_on(host).await;
        }
        let Some(did) = event.did() else {
            return Ok(());
        };

        let Some(account) = self.accounts.account(did).await? else {
            if event.is_wisp() && self.config.is_whole_network() {
                self.add_account(did).await?;
            }
            return Ok(());
        };

        match self.store_for_account(&account, event).await? {
            FollowUp::Nothing => Ok(()),
            FollowUp::Resync => self.request_resync(&account).await,
        }
    }

    /// Stores as much of an event about a known account as can be believed without asking its PDS.
    async fn store_for_account(&self, account: &Account, event: &StreamEvent) -> Result<FollowUp, StoreError> {
        match event {
            // A PDS has no say over an account that it does not hold.
            StreamEvent::Frame { host: Some(host), .. } if !account.is_on(host) => Ok(FollowUp::Nothing),
            StreamEvent::Frame {
                kind: Kind::Commit,
                is_wisp,
                body,
                ..
            } => {
                if !account.followed {
                    return Ok(FollowUp::Nothing);
                }
                self.commits.store(account, *is_wisp, body).await
            }
            StreamEvent::Frame {
                kind: Kind::Account,
                body,
                reporter,
                ..
            } => {
                if let Some(report) = frame::decode::<AccountBody>(body) {
                    self.store_status(account, *reporter, &report.inactive()).await?;
                }
                Ok(FollowUp::Resync)
            }
            StreamEvent::Status { reporter, status, .. } => {
                self.store_status(account, *reporter, status).await?;
                Ok(FollowUp::Resync)
            }
            StreamEvent::Hint { rev: Some(hinted), .. } => match &account.rev {
                Some(stored) if stored >= hinted => Ok(FollowUp::Nothing),
                Some(_) | None => Ok(FollowUp::Resync),
            },
            // The other events, such as `#identity` and `#sync`, only say that something has changed.
            _ => Ok(FollowUp::Resync),
        }
    }

    /// Stores what an `#account` event has reported, where `None` means active.
    ///
    /// This is also done for an account that is not followed any more, since its sites are still served.
    async fn store_status(
        &self,
        account: &Account,
        reporter: Reporter,
        reported: &Option<Inactive>,
    ) -> Result<(), StoreError> {
        // The PDS normally gets a moment to deny the report. Without that prospect, the report takes effect at once.
        let will_pds_answer_soon = account.followed && account.error.is_none();
        let update = |status: &mut AccountStatus| {
            status.on_event(reporter, reported.clone());
            if !will_pds_answer_soon {
                status.on_pds_silence();
            }
        };
        self.accounts.update_status(&account.did, update).await
    }

    /// Queues the accounts of a PDS whose stream has had a gap.
    async fn resync_accounts_on(&self, host: &Url) -> Result<(), StoreError> {
        self.metrics.gaps.inc();
        let followed = self.accounts.followed_accounts().await?;
        for account in &followed {
            if account.is_on(host) {
                self.request_resync(account).await?;
            }
        }
        Ok(())
    }

    /// Queues the account for as soon as its rate limit allows.
    async fn request_resync(&self, account: &Account) -> Result<(), StoreError> {
        let doublings = if account.error.is_some() {
            account.attempts.min(MAX_RESYNC_DOUBLINGS)
        } else {
            0
        };
        let wait = self.resync_limits.with(account.id, |limit| {
            if doublings == 0 {
                // An account that has recovered need not wait out the long intervals of its failures.
                limit.cap_wait(RESYNC_INTERVAL * 2);
            }
            limit.wait()
        });

        // If the account is due by then anyway, the event causes no further resync and so costs nothing.
        let is_newly_queued = self.accounts.request_resync(&account.did, Steady::after(wait)).await?;
        if is_newly_queued {
            let cost = RESYNC_INTERVAL * 2_u32.pow(doublings);
            self.resync_limits.with(account.id, |limit| limit.spend(cost));
        }
        Ok(())
    }

    /// Starts to follow an account that the stream has named, as far as the rate limit allows.
    async fn add_account(&mut self, did: &Did) -> Result<(), StoreError> {
        let wait = self.new_account_limit.wait();
        if !wait.is_zero() {
            // In a flood of made-up accounts, the directory finds the real ones in a few requests.
            self.triggers.relist.notify_one();
        }
        if wait <= LONGEST_NEW_ACCOUNT_WAIT {
            self.new_account_limit.spend(NEW_ACCOUNT_INTERVAL);
            self.accounts.add_account(did, Steady::after(wait)).await?;
        }
        Ok(())
    }
}
