//! Stores what the stream delivers. Nothing here uses the network: if a commit cannot be proven from
//! its own blocks and those already stored, its account is queued for resync.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::FollowConfig;
use super::inbox::{Event, Inbox, Queued};
use super::shared::{Metrics, Triggers};
use crate::atproto::car::{Blocks, Car};
use crate::atproto::commit::SignedCommit;
use crate::atproto::frame::{self, AccountBody, CommitBody, Kind};
use crate::atproto::mst::{Listing, Walk};
use crate::atproto::{Did, Inactive};
use crate::clock::{self, Steady};
use crate::data::store::{Account, AccountId, AccountStatus, Applied, Reporter, Store, StoreError};
use crate::wisp::Collection;
use crate::work::{Backoff, Cause, Heartbeat, KeyedRateLimit, LoopError, RateLimit, Retry};

const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(2),
};

/// How long a cursor may stay unsaved if only other people's events have moved it. A crash replays that much.
const SAVE_CURSORS_WITHIN: Duration = Duration::from_secs(180);

/// Rate limit on proving one account's commits. The costs are about ten times the real ones, so after
/// a burst no account gets more than a tenth of our time. Its other commits are left to resync.
const COMMIT_COST: Duration = Duration::from_millis(10);
const COMMIT_COST_PER_KIB: Duration = Duration::from_micros(500);
const COMMIT_BURST: Duration = Duration::from_secs(30);

/// Rate limit on the resyncs that events ask for. Events are unsigned, so without it a relay could make
/// us flood an account's PDS.
const RESYNC_INTERVAL: Duration = Duration::from_secs(2);
const RESYNC_BURST: Duration = Duration::from_secs(14);
/// The interval doubles with each failure of the account, this many times, so that events cannot undo its backoff.
const MAX_RESYNC_DOUBLINGS: u32 = 9;

/// Rate limit on accounts that we first meet in the stream. Anybody can make up a DID, and each costs a lookup.
const NEW_ACCOUNT_INTERVAL: Duration = Duration::from_millis(500);
const NEW_ACCOUNT_BURST: Duration = Duration::from_secs(10);
const LONGEST_NEW_ACCOUNT_WAIT: Duration = Duration::from_secs(10 * 60);

pub struct Ingest {
    store: Arc<Store>,
    settings: Arc<FollowConfig>,
    triggers: Arc<Triggers>,
    metrics: Arc<Metrics>,
    heartbeat: Arc<Heartbeat>,
    events: mpsc::UnboundedReceiver<Queued>,
    /// These two are by account id.
    commits: KeyedRateLimit<AccountId>,
    resyncs: KeyedRateLimit<AccountId>,
    new_accounts: RateLimit,
    /// When the cursors must be saved, if any has moved.
    save_cursors_at: Option<Instant>,
    /// Whether an event has been stored since the cursors were saved, or none has been saved yet. The next cursor is
    /// then saved at once, so that no event of ours is replayed.
    saves_next_cursor: bool,
}

impl Ingest {
    pub(super) fn new(
        store: &Arc<Store>,
        settings: &Arc<FollowConfig>,
        triggers: &Arc<Triggers>,
        metrics: &Arc<Metrics>,
        heartbeat: Arc<Heartbeat>,
    ) -> (Self, Inbox) {
        let (inbox, events) = Inbox::new();
        let ingest = Self {
            store: store.clone(),
            settings: settings.clone(),
            triggers: triggers.clone(),
            metrics: metrics.clone(),
            heartbeat,
            events,
            commits: KeyedRateLimit::new(COMMIT_BURST),
            resyncs: KeyedRateLimit::new(RESYNC_BURST),
            new_accounts: RateLimit::new(NEW_ACCOUNT_BURST),
            save_cursors_at: None,
            saves_next_cursor: true,
        };
        (ingest, inbox)
    }

    /// Ends once the stream has stopped and its last event is stored.
    pub async fn run(mut self) -> Result<(), LoopError> {
        loop {
            self.heartbeat.beat(Duration::MAX);
            let next = match self.save_cursors_at {
                Some(deadline) if deadline <= Instant::now() => Ok(None),
                Some(deadline) => timeout_at(deadline, self.events.recv()).await,
                None => Ok(self.events.recv().await),
            };
            match next {
                Ok(Some(queued)) => self.store_with_retries(Some(&queued.event)).await,
                _ if self.save_cursors_at.take().is_some() => self.store_with_retries(None).await,
                _ => return Ok(()),
            }
        }
    }

    /// A full disk holds up the stream until it clears, so that no event is lost. `None` saves the cursors.
    async fn store_with_retries(&mut self, event: Option<&Event>) {
        let mut retry = Retry::new(BACKOFF);
        loop {
            self.heartbeat.beat(Duration::ZERO);
            let stored = match event {
                Some(Event::Reached { url, seq }) => return self.move_cursor(url, *seq),
                Some(event) => self.store_event(event).await,
                None => self.store.cursors.save_cursors().await,
            };
            self.saves_next_cursor = event.is_some();
            self.metrics.cannot_store.store(stored.is_err(), Relaxed);
            let Err(error) = stored else { return };
            if !retry.is_failing() {
                tracing::error!("cannot store an event: {error}");
                self.metrics.failures.count(Cause::Disk);
            }
            if !error.is_transient() {
                return self.triggers.gap.notify_one();
            }
            self.heartbeat.beat(BACKOFF.longest);
            tokio::time::sleep(retry.failed()).await;
        }
    }

    fn move_cursor(&mut self, url: &url::Url, seq: i64) {
        self.store.cursors.move_cursor(url.as_str(), seq);
        let deadline = Instant::now()
            + if self.saves_next_cursor {
                Duration::ZERO
            } else {
                SAVE_CURSORS_WITHIN
            };
        self.save_cursors_at = Some(self.save_cursors_at.map_or(deadline, |earlier| earlier.min(deadline)));
    }

    async fn store_event(&mut self, event: &Event) -> Result<(), StoreError> {
        let (did, is_wisp) = match event {
            Event::Frame { did, is_wisp, .. } | Event::Hint { did, is_wisp, .. } => (did, *is_wisp),
            Event::Status { did, .. } => (did, false),
            Event::Reached { .. } => return Ok(()),
            Event::HostGap(host) => {
                self.metrics.gaps.inc();
                for account in self
                    .store
                    .accounts
                    .followed_accounts()
                    .await?
                    .iter()
                    .filter(|account| account.is_on(host))
                {
                    self.request_resync(account).await?;
                }
                return Ok(());
            }
        };
        let Some(account) = self.store.accounts.account(did).await? else {
            return if is_wisp && self.settings.is_whole_network() {
                self.add_account(did).await
            } else {
                Ok(())
            };
        };
        let needs_resync = match event {
            // A PDS has no say over an account that it does not hold.
            Event::Frame { host: Some(host), .. } if !account.is_on(host) => false,
            Event::Frame {
                kind: Kind::Commit,
                body,
                ..
            } => account.followed && !self.store_commit(&account, is_wisp, body).await?,
            Event::Frame {
                kind: Kind::Account,
                body,
                reporter,
                ..
            } => {
                if let Some(said) = frame::decode::<AccountBody>(body) {
                    self.store_status(&account, *reporter, &said.inactive()).await?;
                }
                true
            }
            Event::Status { reporter, status, .. } => {
                self.store_status(&account, *reporter, status).await?;
                true
            }
            Event::Hint { rev: Some(rev), .. } => account.rev.as_ref() < Some(rev),
            _ => true,
        };
        if needs_resync {
            self.request_resync(&account).await
        } else {
            Ok(())
        }
    }

    /// This is also done for an account that is no longer followed, since its sites are still served.
    async fn store_status(
        &self,
        account: &Account,
        reporter: Reporter,
        said: &Option<Inactive>,
    ) -> Result<(), StoreError> {
        let will_pds_answer_soon = account.followed && account.error.is_none();
        let update = |status: &mut AccountStatus| {
            status.on_event(reporter, said.clone());
            if !will_pds_answer_soon {
                status.on_pds_silence();
            }
        };
        self.store.accounts.update_status(&account.did, update).await
    }

    async fn request_resync(&self, account: &Account) -> Result<(), StoreError> {
        let failures = if account.error.is_some() {
            account.attempts.min(MAX_RESYNC_DOUBLINGS)
        } else {
            0
        };
        let wait = self.resyncs.with(account.id, |limit| {
            if failures == 0 {
                // An account that has recovered need not wait out the long intervals of its failures.
                limit.cap_wait(RESYNC_INTERVAL * 2);
            }
            limit.wait()
        });
        if self
            .store
            .accounts
            .request_resync(&account.did, Steady::after(wait))
            .await?
        {
            self.resyncs
                .with(account.id, |limit| limit.spend(RESYNC_INTERVAL * (1 << failures)));
        }
        Ok(())
    }

    async fn add_account(&mut self, did: &Did) -> Result<(), StoreError> {
        let wait = self.new_accounts.wait();
        if !wait.is_zero() {
            // In a flood of made-up accounts, the directory finds the real ones in a few requests.
            self.triggers.relist.notify_one();
        }
        if wait <= LONGEST_NEW_ACCOUNT_WAIT {
            self.new_accounts.spend(NEW_ACCOUNT_INTERVAL);
            self.store.accounts.add_account(did, Steady::after(wait)).await?;
        }
        Ok(())
    }

    /// Stores the commit if it can be proven. Returns whether that leaves no doubt about the account.
    async fn store_commit(&self, account: &Account, is_wisp: bool, body: &[u8]) -> Result<bool, StoreError> {
        let (Some(rev), Some(root)) = (&account.rev, account.root) else {
            // The account's first resync, if it is still to come, will cover this commit.
            return Ok(!is_wisp || (account.due_at.is_some() && account.error.is_none()));
        };
        let Some(commit) = frame::decode::<CommitBody>(body) else {
            return Ok(false);
        };
        if commit.rev <= *rev {
            return Ok(true);
        }
        if account.status.is_in_doubt() || !self.commits.with(account.id, |limit| limit.wait()).is_zero() {
            return Ok(false);
        }
        let mut blocks = self.store.accounts.tree_nodes(account.id).await?;
        let kib = u32::try_from((blocks.size() + body.len() as u64) >> 10).unwrap_or(u32::MAX);
        self.commits
            .with(account.id, |limit| limit.spend(COMMIT_COST + COMMIT_COST_PER_KIB * kib));

        let fault = match self
            .prove(account, commit.blocks, &mut blocks)
            .map_err(|error| error.to_string())
        {
            Ok(listing) => match self
                .store
                .accounts
                .apply(&listing, &blocks, self.settings.limits.record_bytes)
                .await?
            {
                // The records are complete even if a commit was lost before this one. But a change of
                // handle or status may have been lost with it.
                Applied::Stored | Applied::Older => return Ok(commit.follows(rev, root)),
                Applied::Lacks(cid) => format!("it lacks block {cid}"),
                Applied::Refused(exceeded) => exceeded.to_string(),
            },
            Err(fault) => fault,
        };
        tracing::debug!(did = %account.did, "a commit needs a resync: {fault}");
        Ok(false)
    }

    /// Lists the account's wisp records anew, from the commit's CAR and the stored tree nodes in `blocks`.
    /// The frame's list of `ops` is unsigned and plays no part, so a relay gains nothing by editing it.
    fn prove(&self, account: &Account, car: &[u8], blocks: &mut Blocks) -> Result<Listing, Box<dyn std::error::Error>> {
        let car = Car::parse(car)?;
        let commit = SignedCommit::from_car(&car, &account.document().ok_or("no key is known")?, clock::now())?;
        blocks.merge(car.blocks);
        let walk = Walk::new(
            commit.root(),
            Collection::key_ranges(),
            self.settings.limits.account_records,
        );
        Ok(walk.finish(commit, blocks)?)
    }
}
