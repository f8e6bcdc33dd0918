//! The one remedy for doubt about an account: resolve its DID, ask its PDS whether it is active, and
//! prove its wisp records from there.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use url::Origin;

use super::lanes::{Lane, Lanes};
use super::listing::{self, ListingError};
use super::metrics::Cause;
use super::{Mirror, Mode, SYNC_ATTEMPTS, handle, relay_status};
use crate::atproto::document::Document;
use crate::atproto::identity::DidError;
use crate::atproto::mst::TreeError;
use crate::atproto::xrpc::{RepoStatus, Service};
use crate::atproto::{Inactive, Rev};
use crate::clock;
use crate::store::{Account, AccountStatus, Failure, RelayAnswer, ResyncOutcome, Scope, StoreError};

const LONGEST_BACKOFF: Duration = Duration::from_secs(60 * 60);
/// What could not be checked is tried again this many times, over some minutes. After that it is
/// left to the periodic reconcile.
const MAX_RECHECKS: u32 = 8;
/// How long the PDS has to contradict an event that calls the account inactive. Hiding the sites at
/// once would take a healthy account off the air whenever a relay repeats a stale status.
const EVENT_GRACE: Duration = Duration::from_secs(3);
/// A whole-network `sync` divides `--request-timeout` by this when it first contacts an account that
/// failed throughout the last run, since that host is most likely dead.
const IMPATIENCE: u32 = 3;

#[derive(Default)]
pub struct Shared {
    lookups: Lanes<Origin, 16>,
    listings: Lanes<Origin, 16>,
    /// Accounts whose last resync failed. Dead hosts would otherwise tie up the sockets that the rest need.
    failing: Lane<128>,
    pub heavy: Lane<4>,
    pub handle_lookups: Lane<256>,
    pub relay_outage: relay_status::Outage,
    /// Whether any PDS has answered this process. If none has, the fault is most likely at our end.
    pub has_heard_a_pds: AtomicBool,
}

#[derive(Debug, thiserror::Error)]
enum ResyncError {
    #[error(transparent)]
    Did(#[from] DidError),
    #[error(transparent)]
    Listing(ListingError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<ListingError> for ResyncError {
    fn from(error: ListingError) -> Self {
        if let ListingError::Store(error) = error { Self::Store(error) } else { Self::Listing(error) }
    }
}

impl ResyncError {
    fn cause(&self) -> Cause {
        match self {
            Self::Did(_) => Cause::Identity,
            Self::Listing(ListingError::Limit(_) | ListingError::Tree(TreeError::Limit(_))) => Cause::Limit,
            Self::Listing(ListingError::Disk(_)) | Self::Store(_) => Cause::Disk,
            Self::Listing(_) => Cause::Listing,
        }
    }
}

/// How far the DID document in hand can be believed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Freshness {
    /// Just resolved.
    Fresh,
    /// Stored, and a newer one may exist.
    Doubtful,
    /// Stored, and no other is to be had.
    Last,
}

/// What the PDS's `getRepoStatus` came to.
enum PdsAnswer {
    Active(Option<Rev>),
    Inactive(Inactive),
    /// The PDS lacks the call, so whether it serves the repository has to tell.
    LacksCall,
    /// The call keeps failing. The repository may still be served, but that does not show that it is active.
    Broken(ListingError),
}

pub async fn run(mirror: Arc<Mirror>, id: i64, _: CancellationToken) -> Result<(), StoreError> {
    let store = &mirror.data.store;
    let account = Box::new(Box::pin(store.account_by_id(id)).await?);
    // Before anything is fetched, so that every later commit reaches ingest.
    mirror.set_known(&account.did, true);
    let started_at = clock::now();
    let resync = Resync { mirror: &mirror, account: &account, has_pds_answered: false.into() };
    let (mut relay, retry_at) =
        (RelayAnswer::NotAsked, || clock::after(clock::backoff(account.attempts, LONGEST_BACKOFF)));

    let outcome = match resync.run(&mut relay).await {
        Ok(is_complete) => {
            let rechecks = !is_complete && mirror.mode == Mode::Daemon && account.attempts < MAX_RECHECKS;
            ResyncOutcome::Answered { started_at, recheck_at: rechecks.then(retry_at) }
        }
        Err(ResyncError::Store(error)) => return Err(error),
        Err(error) => {
            mirror.metrics.fail(error.cause());
            let is_made_up = matches!(error, ResyncError::Did(DidError::NotFound(_) | DidError::Unsupported(_)));
            let is_hopeless = matches!(error, ResyncError::Did(_)) && account.attempts >= MAX_RECHECKS;
            if (is_made_up || is_hopeless) && Box::pin(store.forget_stranger(id)).await? {
                mirror.set_known(&account.did, false);
                return Ok(());
            }
            if !resync.has_pds_answered.load(Relaxed) {
                Box::pin(store.update_status(&account.did, AccountStatus::on_pds_silence)).await?;
            }
            resync.log_failure(&error);
            let failure = Failure { message: error.to_string(), is_local: matches!(error.cause(), Cause::Disk) };
            ResyncOutcome::Failed { failure, retry_at: retry_at() }
        }
    };
    Box::pin(relay_status::decide_polling(&mirror, &account, &relay)).await?;
    Box::pin(store.finish_resync(&account, &outcome)).await
}

struct Resync<'a> {
    mirror: &'a Mirror,
    /// As it was when the resync started.
    account: &'a Account,
    has_pds_answered: AtomicBool,
}

impl Resync<'_> {
    /// Says whether everything could be checked: the DID document, the status and the handle.
    ///
    /// Futures are boxed once they have a place, so that the thousands still waiting stay small.
    async fn run(&self, relay: &mut RelayAnswer) -> Result<bool, ResyncError> {
        let work = async {
            let _place = match self.account.error {
                Some(_) => Some(self.mirror.resyncs.failing.enter(()).await),
                None => None,
            };
            self.check(relay).await
        };
        let uphold_event = async {
            if self.account.status.event.is_some() && !self.account.status.event_stands {
                tokio::time::sleep(EVENT_GRACE).await;
                let (store, answered) = (&self.mirror.data.store, &self.has_pds_answered);
                let uphold = |status: &mut AccountStatus| {
                    if !answered.load(Relaxed) {
                        status.on_pds_silence();
                    }
                };
                Box::pin(store.update_status(&self.account.did, uphold)).await?;
            }
            std::future::pending().await
        };
        tokio::select! {
            result = work => result,
            result = uphold_event => result,
        }
    }

    async fn check(&self, relay: &mut RelayAnswer) -> Result<bool, ResyncError> {
        let (mirror, account) = (self.mirror, self.account);
        let place = mirror.resyncs.lookups.enter(mirror.resolver.locate(&account.did)?.0.origin()).await;
        let (resolved, answer) =
            Box::pin(async { tokio::join!(self.resolve(), relay_status::ask(mirror, account)) }).await;
        drop(place);
        *relay = answer?;

        let (document, freshness) = match resolved {
            Err(ResyncError::Did(DidError::Tombstoned(_))) => {
                Box::pin(self.store_pds_status(Some(Inactive::Deleted), relay)).await?;
                return Ok(Box::pin(handle::check(mirror, account, None)).await?);
            }
            resolved => resolved?,
        };
        let (has_status, has_handle) = tokio::join!(
            async {
                let _place = mirror.resyncs.listings.enter(document.pds.origin()).await;
                Box::pin(self.check_pds(&document, freshness, relay)).await
            },
            handle::check(mirror, account, document.claimed_handle.as_ref())
        );
        Ok(has_status? & has_handle? && freshness == Freshness::Fresh)
    }

    async fn resolve(&self) -> Result<(Box<Document>, Freshness), ResyncError> {
        let (mirror, account) = (self.mirror, self.account);
        match (mirror.resolver.document(&account.did, self.first_timeout()).await, account.document()) {
            (Ok(document), known) => {
                if known.is_none_or(|known| known.json != document.json) {
                    mirror.data.store.set_document(&document).await?;
                    mirror.hosts_changed.notify_one();
                }
                Ok((Box::new(document), Freshness::Fresh))
            }
            // An outage of the directory need not stop the mirror.
            (Err(DidError::Unavailable(error)), Some(known)) => {
                let is_gone =
                    error.rejection().is_some_and(|said| said.status == 404) || account.attempts >= SYNC_ATTEMPTS;
                Ok((Box::new(known), if is_gone { Freshness::Last } else { Freshness::Doubtful }))
            }
            (Err(error), _) => Err(error.into()),
        }
    }

    /// Stores the account's status and its records. Says whether the PDS told the status.
    async fn check_pds(
        &self,
        document: &Document,
        freshness: Freshness,
        relay: &RelayAnswer,
    ) -> Result<bool, ResyncError> {
        let list = |advertised| listing::refresh(self.mirror, self.account, document, advertised);
        let (listed, is_active) = match self.ask_status(document).await? {
            PdsAnswer::Inactive(status) => return self.store_inactive(status, freshness, relay).await,
            PdsAnswer::Active(rev) => {
                self.note_answer();
                (list(rev).await, true)
            }
            PdsAnswer::LacksCall => {
                let listed = list(None).await;
                let is_served = listed.is_ok();
                (listed, is_served)
            }
            PdsAnswer::Broken(error) => {
                listing::refresh_sparsely(self.mirror, self.account, document).await.map_err(|_| error)?;
                self.mirror.resyncs.has_heard_a_pds.store(true, Relaxed);
                self.mirror.data.store.update_status(&self.account.did, AccountStatus::on_pds_silence).await?;
                return Ok(false);
            }
        };
        if let Some(status) = listed.as_ref().err().and_then(ListingError::account_status) {
            return self.store_inactive(status, freshness, relay).await;
        }
        // After the listing, so that an account that returns does not first show what it has since deleted.
        if is_active {
            self.note_answer();
            self.store_pds_status(None, relay).await?;
        }
        Ok(listed.map(|()| true)?)
    }

    /// Several PDS implementations go on serving a deactivated repository, so only this call shows it.
    async fn ask_status(&self, document: &Document) -> Result<PdsAnswer, ListingError> {
        let client = self.mirror.client.with_timeout(self.first_timeout());
        match Service::pds(&client, &document.pds).get_repo_status(&self.account.did).await {
            Ok(RepoStatus { inactive: Some(status), .. }) if !status.is_about_syncing() => {
                Ok(PdsAnswer::Inactive(status))
            }
            Ok(RepoStatus { rev, .. }) => Ok(PdsAnswer::Active(rev)),
            Err(error) => match Inactive::from_error(&error) {
                Some(status) => Ok(PdsAnswer::Inactive(status)),
                None if error.suggests_missing_route() => Ok(PdsAnswer::LacksCall),
                None if error.is_server_error() && listing::is_failing_steadily(self.account) => {
                    Ok(PdsAnswer::Broken(error.into()))
                }
                None => Err(error.into()),
            },
        }
    }

    /// A host that the account has left calls it inactive too, so only its current host is believed.
    async fn store_inactive(
        &self,
        status: Inactive,
        freshness: Freshness,
        relay: &RelayAnswer,
    ) -> Result<bool, ResyncError> {
        let status = match (status, freshness) {
            (status @ Inactive::Takendown, _) | (status, Freshness::Fresh) => status,
            // Enough to hide the sites, but not to start the clock that destroys them.
            (_, Freshness::Last) => Inactive::unexplained(),
            (status, Freshness::Doubtful) => return Err(ListingError::MayHaveMoved(status).into()),
        };
        self.note_answer();
        if self.account.status.pds.as_ref() != Some(&status) {
            tracing::info!(did = %self.account.did, "the account is {status}");
        }
        self.store_pds_status(Some(status), relay).await?;
        Ok(true)
    }

    async fn store_pds_status(&self, answer: Option<Inactive>, relay: &RelayAnswer) -> Result<(), StoreError> {
        let asked_at = self.account.status.event_count;
        let update = |status: &mut AccountStatus| match status.event_count == asked_at {
            true => status.on_pds_answer(answer.clone(), relay),
            // The newer event has queued another resync, which will settle it.
            false => status.pds = answer.clone(),
        };
        self.mirror.data.store.update_status(&self.account.did, update).await.map(drop)
    }

    fn note_answer(&self) {
        self.has_pds_answered.store(true, Relaxed);
        self.mirror.resyncs.has_heard_a_pds.store(true, Relaxed);
    }

    /// The timeout for the requests that show whether the account's hosts are there at all.
    fn first_timeout(&self) -> Duration {
        let is_last_try = self.mirror.mode == Mode::Once && self.account.attempts + 1 >= SYNC_ATTEMPTS;
        let is_hurried = is_last_try && matches!(self.mirror.scope, Scope::Network);
        self.mirror.client.timeout() / if is_hurried { IMPATIENCE } else { 1 }
    }

    /// Only the first of a run of failures is worth a warning.
    fn log_failure(&self, error: &ResyncError) {
        // Such an account is dropped in the end and found again later, so each failure would look like its first.
        let has_never_resolved = matches!(error, ResyncError::Did(_))
            && self.account.document().is_none()
            && matches!(self.mirror.scope, Scope::Network);
        if self.account.error.is_none() && !has_never_resolved {
            tracing::warn!(did = %self.account.did, "cannot check the account: {error}");
        } else {
            tracing::debug!(did = %self.account.did, "cannot check the account: {error}");
        }
    }
}
