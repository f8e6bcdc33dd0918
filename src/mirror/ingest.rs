//! Stores what the stream delivers. A commit that cannot be proven from itself and what is already
//! stored queues its account for resync, so nothing here uses the network.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use url::Url;

use super::metrics::Cause;
use super::{Mirror, MirrorError};
use crate::atproto::car::{Blocks, Car};
use crate::atproto::commit::SignedCommit;
use crate::atproto::frame::{self, AccountBody, CommitBody, Kind};
use crate::atproto::mst::Walk;
use crate::atproto::{Did, Inactive, Rev};
use crate::clock::{self, Bucket};
use crate::store::{Account, AccountStatus, Applied, Reporter, Scope, StoreError};
use crate::wisp::Collection;

const INBOX_BYTES: u32 = 8 << 20;
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);
const EVENT_OVERHEAD: usize = 512;
/// Each commit is charged about ten times what it takes, so that no account gets more than a tenth
/// of our time after a burst. The rest of its commits are left to resync.
const COMMIT_COST: Duration = Duration::from_millis(10);
const COST_PER_KIB: Duration = Duration::from_micros(500);
const COMMIT_CREDIT: Duration = Duration::from_secs(30);
/// Anybody can make up a DID, and each costs a lookup. They get a burst and then this pace.
const STRANGER_PACE: Duration = Duration::from_millis(500);
const STRANGER_CREDIT: Duration = Duration::from_secs(10);
const LONGEST_STRANGER_WAIT: Duration = Duration::from_secs(10 * 60);

#[derive(Debug)]
pub enum Event {
    /// From a relay, or straight from `host`.
    Frame { kind: Kind, did: Did, is_wisp: bool, body: Vec<u8>, host: Option<Url> },
    /// Word of a change, with nothing to prove it.
    Hint { did: Did, is_wisp: bool, rev: Option<Rev> },
    /// An `#account` event that Jetstream has passed on. `None` means active.
    Status { did: Did, status: Option<Inactive> },
    /// This host's events may have been lost.
    HostGap(Url),
    /// Everything up to `seq` has been sent.
    Reached { url: Url, seq: i64 },
}

type Queued = (Event, Option<OwnedSemaphorePermit>);

/// Bounded by bytes rather than by events, since a frame may take megabytes.
#[derive(Clone)]
pub struct Inbox {
    events: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

pub fn channel() -> (Inbox, mpsc::UnboundedReceiver<Queued>) {
    let (events, receiver) = mpsc::unbounded_channel();
    (Inbox { events, room: Arc::new(Semaphore::new(INBOX_BYTES as usize)) }, receiver)
}

impl Inbox {
    pub async fn send(&self, event: Event) {
        let size = EVENT_OVERHEAD + if let Event::Frame { body, .. } = &event { body.len() } else { 0 };
        let room = self.room.clone().acquire_many_owned(u32::try_from(size).unwrap_or(u32::MAX).min(INBOX_BYTES)).await;
        if self.events.send((event, room.ok())).is_err() {
            tracing::debug!("an event arrived after ingest had stopped");
        }
    }
}

pub async fn run(mirror: Arc<Mirror>, mut events: mpsc::UnboundedReceiver<Queued>) -> Result<(), MirrorError> {
    let mut ingest = Ingest { mirror: &mirror, time_spent: HashMap::new(), strangers: Bucket::default() };
    loop {
        mirror.health.ingest.beat(Duration::MAX);
        let Some((event, _room)) = events.recv().await else { return Ok(()) };
        for failures in 0..=u32::MAX {
            mirror.health.ingest.beat(Duration::ZERO);
            let stored = ingest.store(&event).await;
            mirror.health.set_storing(stored.is_ok());
            let Err(error) = stored else { break };
            if failures == 0 {
                tracing::error!("cannot store an event: {error}");
                mirror.metrics.fail(Cause::Disk);
            }
            if !error.is_passing() {
                mirror.gap.notify_one();
                break;
            }
            mirror.health.ingest.beat(LONGEST_BACKOFF);
            tokio::time::sleep(clock::backoff(failures, LONGEST_BACKOFF)).await;
        }
    }
}

struct Ingest<'a> {
    mirror: &'a Mirror,
    time_spent: HashMap<i64, Bucket>,
    strangers: Bucket,
}

impl Ingest<'_> {
    async fn store(&mut self, event: &Event) -> Result<(), StoreError> {
        let store = &self.mirror.data.store;
        let (did, is_wisp) = match event {
            Event::Frame { did, is_wisp, .. } | Event::Hint { did, is_wisp, .. } => (did, *is_wisp),
            Event::Status { did, .. } => (did, false),
            Event::Reached { url, seq } => return store.save_cursor(url.as_str(), *seq).await,
            Event::HostGap(host) => {
                self.mirror.metrics.gaps.inc();
                for document in store.followed_documents().await?.iter().filter(|document| document.pds == *host) {
                    store.request_resync(&document.did).await?;
                }
                return Ok(());
            }
        };
        let Some(account) = store.account(did).await? else {
            let is_discovery = is_wisp && matches!(self.mirror.scope, Scope::Network);
            return if is_discovery { self.meet(did).await } else { Ok(()) };
        };
        let is_settled = match event {
            // A host has no say over an account that it does not hold.
            Event::Frame { host: Some(host), .. } if account.document().is_none_or(|it| it.pds != *host) => true,
            Event::Frame { kind: Kind::Commit, body, .. } => {
                !account.followed || self.settles(&account, is_wisp, body).await?
            }
            Event::Frame { kind: Kind::Account, body, host, .. } => {
                if let Some(said) = frame::decode::<AccountBody>(body) {
                    let reporter = if host.is_some() { Reporter::Pds } else { Reporter::Relay };
                    self.store_status(&account, reporter, &said.inactive()).await?;
                }
                false
            }
            Event::Status { status, .. } => {
                self.store_status(&account, Reporter::Jetstream, status).await?;
                false
            }
            Event::Hint { rev: Some(rev), .. } => account.rev.as_ref() >= Some(rev),
            _ => false,
        };
        if is_settled { Ok(()) } else { store.request_resync(did).await }
    }

    /// Also for an account that is no longer followed, since its sites are still served.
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
        self.mirror.data.store.update_status(&account.did, update).await
    }

    async fn meet(&mut self, did: &Did) -> Result<(), StoreError> {
        let wait = self.strangers.wait(clock::now(), STRANGER_CREDIT);
        if !wait.is_zero() {
            // The directory tells the real ones from the rest in a few requests.
            self.mirror.relist.notify_one();
        }
        if wait <= LONGEST_STRANGER_WAIT {
            self.strangers.spend(clock::now(), STRANGER_PACE);
            self.mirror.data.store.add_account(did, clock::after(wait)).await?;
        }
        Ok(())
    }

    /// Stores the commit if it can, and says whether that leaves no doubt about the account.
    async fn settles(&mut self, account: &Account, is_wisp: bool, body: &[u8]) -> Result<bool, StoreError> {
        let (Some(rev), Some(root)) = (&account.rev, account.root) else {
            // The first listing, if it is still to come, will cover this commit.
            return Ok(!is_wisp || (account.due_at.is_some() && account.error.is_none()));
        };
        let Some(commit) = frame::decode::<CommitBody>(body) else { return Ok(false) };
        if commit.rev <= *rev {
            return Ok(true);
        }
        let spent = self.time_spent.entry(account.id).or_default();
        if account.status.is_in_doubt() || !spent.wait(clock::now(), COMMIT_CREDIT).is_zero() {
            return Ok(false);
        }
        let stored = self.mirror.data.store.tree_nodes(account.id).await?;
        let kib = u32::try_from((stored.size() + body.len() as u64) >> 10).unwrap_or(u32::MAX);
        spent.spend(clock::now(), COMMIT_COST + COST_PER_KIB * kib);
        let unproven = apply(self.mirror, account, stored, commit.blocks).await?.err();
        if let Some(reason) = &unproven {
            tracing::debug!(did = %account.did, "a commit needs a resync: {reason}");
        }
        // The records are whole even after a break, but what was lost may have been a change of
        // handle or status.
        Ok(unproven.is_none() && commit.follows(rev, root))
    }
}

/// Lists the account's wisp records anew from the commit's blocks and the stored proof. The
/// frame's `ops` play no part, so a relay gains nothing by editing them.
async fn apply(
    mirror: &Mirror,
    account: &Account,
    mut blocks: Blocks,
    car: &[u8],
) -> Result<Result<(), String>, StoreError> {
    let (store, limits) = (&mirror.data.store, &mirror.settings.limits);
    let mut prove = || -> Result<_, Box<dyn std::error::Error>> {
        let car = Car::parse(car)?;
        let commit = SignedCommit::from_car(&car, &account.document().ok_or("no key is known")?, clock::now())?;
        blocks.merge(car.blocks);
        Ok(Walk::new(commit.root(), Collection::key_ranges(), limits.account_records).finish(commit, &blocks)?)
    };
    let listing = match prove().map_err(|error| error.to_string()) {
        Ok(listing) => listing,
        Err(reason) => return Ok(Err(reason)),
    };
    Ok(match store.apply(&listing, &blocks, limits.record_bytes).await? {
        Applied::Stored | Applied::Older => Ok(()),
        Applied::Lacks(cid) => Err(format!("it lacks block {cid}")),
        Applied::Refused(exceeded) => Err(exceeded.to_string()),
    })
}
