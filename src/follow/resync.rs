//! Resyncs an account: resolves its DID, asks its PDS whether it is active, and fetches its wisp records with their
//! proof. Whenever the stored state of an account may be wrong, this is how it is corrected.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::watch;
use url::{Origin, Url};

use super::FollowConfig;
use super::handle::HandleChecker;
use super::labeler::{LabelFollower, LabelerError};
use super::listing::{self, Lister, ListingError};
use super::relay_status::RelayStatus;
use super::shared::{KnownAccounts, Metrics};
use crate::atproto::commit::CommitError;
use crate::atproto::document::Document;
use crate::atproto::identity::{DidError, Resolver};
use crate::atproto::mst::TreeError;
use crate::atproto::xrpc::{RepoStatus, Service};
use crate::atproto::{Did, Inactive, Rev};
use crate::clock::Steady;
use crate::clock::network::{self, Skew};
use crate::data::blobs::Blobs;
use crate::data::store::{Account, AccountId, AccountStatus, Failure, RelayAnswer, ResyncOutcome, Store, StoreError};
use crate::work::{Backoff, Cause, ConcurrencyLimit, KeyedConcurrencyLimit, Mode, SYNC_ATTEMPTS};

const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(60 * 60),
};
/// How many times, over some minutes, a resync is repeated if it could not check everything. After that
/// the account is left to the periodic reconcile.
const MAX_RECHECKS: u32 = 8;
/// How long the PDS has to contradict an event that reports the account as inactive. Hiding the sites
/// at once would take a healthy account offline whenever a relay repeats a stale status.
const EVENT_GRACE: Duration = Duration::from_secs(3);
/// A whole-network `sync` divides `--request-timeout` by this when it first contacts an account that
/// failed throughout the last run, since that host is most likely dead.
const DEAD_HOST_TIMEOUT_DIVISOR: u32 = 3;

/// Why a resync failed.
#[derive(Debug, thiserror::Error)]
enum ResyncError {
    #[error(transparent)]
    Did(#[from] DidError),
    #[error(transparent)]
    Listing(ListingError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("its sites wait until the labeler {0} can be asked: {1}")]
    Labeler(Did, LabelerError),
}

impl From<ListingError> for ResyncError {
    fn from(error: ListingError) -> Self {
        if let ListingError::Store(error) = error {
            Self::Store(error)
        } else {
            Self::Listing(error)
        }
    }
}

impl ResyncError {
    /// Whether the fault is this machine's.
    fn is_local(&self) -> bool {
        let is_from_the_future = matches!(self, Self::Listing(ListingError::Commit(CommitError::FromTheFuture(_))));
        self.cause() == Cause::Disk || (is_from_the_future && matches!(network::skew(), Some(Skew::Behind(_))))
    }

    fn cause(&self) -> Cause {
        match self {
            Self::Did(_) => Cause::Identity,
            Self::Labeler(..) => Cause::Stream,
            Self::Listing(ListingError::Limit(_) | ListingError::Tree(TreeError::Limit(_))) => Cause::Limit,
            Self::Listing(ListingError::Disk(_)) | Self::Store(_) => Cause::Disk,
            Self::Listing(_) => Cause::Listing,
        }
    }
}

/// How up to date the DID document that a resync uses is known to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Freshness {
    /// The document has just been resolved.
    Fresh,
    /// Resolution failed, so this is the stored document. A newer one may exist.
    Doubtful,
    /// This is the stored document, and no newer one is expected: resolution returned 404, or has failed repeatedly.
    LastKnown,
}

/// The outcome of calling `getRepoStatus` on the PDS.
enum PdsAnswer {
    Active(Option<Rev>),
    Inactive(Inactive),
    /// The PDS does not implement the call. The account counts as active if the PDS serves its repository.
    LacksCall,
    /// The call keeps failing. The PDS may still serve the repository, but that does not show that the
    /// account is active.
    Broken(ListingError),
}

/// What all resyncs share. [`Resyncer::resync`] is the job for the queue of accounts.
pub struct Resyncer {
    store: Arc<Store>,
    settings: Arc<FollowConfig>,
    known: Arc<KnownAccounts>,
    metrics: Arc<Metrics>,
    resolver: Arc<Resolver>,
    lister: Lister,
    handles: HandleChecker,
    relay: RelayStatus,
    labelers: Vec<Arc<LabelFollower>>,
    /// Per-host limits on concurrency: `lookups` for the host that serves the DID document, and `listings` for the PDS.
    lookups: KeyedConcurrencyLimit<Origin>,
    listings: KeyedConcurrencyLimit<Origin>,
    /// Limits concurrent resyncs of accounts whose last resync failed. Dead hosts would otherwise tie
    /// up the sockets that the rest need.
    failing: ConcurrencyLimit,
}

impl Resyncer {
    pub(super) fn new(
        store: &Arc<Store>,
        scratch: Blobs,
        resolver: Arc<Resolver>,
        relay: watch::Receiver<Url>,
        settings: &Arc<FollowConfig>,
        known: &Arc<KnownAccounts>,
        metrics: &Arc<Metrics>,
    ) -> Self {
        let client = resolver.client().clone();
        Self {
            lister: Lister::new(store.clone(), scratch, client.clone(), settings.limits),
            handles: HandleChecker::new(store.clone(), resolver.clone()),
            relay: RelayStatus::new(store.clone(), client, settings.clone(), relay),
            store: store.clone(),
            settings: settings.clone(),
            known: known.clone(),
            metrics: metrics.clone(),
            resolver,
            labelers: Vec::new(),
            lookups: KeyedConcurrencyLimit::new(16),
            listings: KeyedConcurrencyLimit::new(16),
            failing: ConcurrencyLimit::new(128),
        }
    }

    pub(super) fn asking(self, labelers: Vec<Arc<LabelFollower>>) -> Self {
        Self { labelers, ..self }
    }

    /// Thousands of resyncs can be waiting for a permit, and a future is as large as the largest step in
    /// it. The steps are therefore boxed, so that they take memory only while they run.
    pub async fn resync(self: Arc<Self>, account_id: AccountId) -> Result<(), StoreError> {
        let account = Box::new(Box::pin(self.store.accounts.account_by_id(account_id)).await?);
        // The stream reader drops events of unknown accounts. Add this one before fetching anything, so
        // that every later commit reaches ingest.
        self.known.insert(&account.did);
        let (started_at, mut relay) = (Steady::now(), RelayAnswer::NotAsked);
        let resync = Resync {
            resyncer: &self,
            account: &account,
            has_pds_answered: false.into(),
        };
        let retry_at = || Steady::after(BACKOFF.wait(account.attempts));

        let outcome = match resync.run(&mut relay).await {
            Ok(is_complete) => {
                let rechecks = !is_complete && self.settings.mode == Mode::Daemon && account.attempts < MAX_RECHECKS;
                ResyncOutcome::Answered {
                    started_at,
                    recheck_at: rechecks.then(retry_at),
                }
            }
            Err(ResyncError::Store(error)) => return Err(error),
            Err(error) => {
                self.metrics.failures.count(error.cause());
                let is_made_up = matches!(
                    error,
                    ResyncError::Did(DidError::NotFound(_) | DidError::Unsupported(_))
                );
                let is_hopeless = matches!(error, ResyncError::Did(_)) && account.attempts >= MAX_RECHECKS;
                if (is_made_up || is_hopeless)
                    && Box::pin(self.store.accounts.forget_unused_account(account_id)).await?
                {
                    self.known.remove(&account.did);
                    return Ok(());
                }
                if !resync.has_pds_answered.load(Relaxed) {
                    Box::pin(
                        self.store
                            .accounts
                            .update_status(&account.did, AccountStatus::on_pds_silence),
                    )
                    .await?;
                }
                resync.log_failure(&error);
                let failure = Failure {
                    message: error.to_string(),
                    is_local: error.is_local(),
                };
                ResyncOutcome::Failed {
                    failure,
                    retry_at: retry_at(),
                }
            }
        };
        Box::pin(self.relay.decide_polling(&account, &relay)).await?;
        Box::pin(self.store.accounts.finish_resync(&account, &outcome)).await
    }
}

/// One resync of one account.
struct Resync<'a> {
    resyncer: &'a Resyncer,
    /// The account as it was when the resync started.
    account: &'a Account,
    has_pds_answered: AtomicBool,
}

impl Resync<'_> {
    /// Returns whether everything could be checked: the DID document, the status and the handle.
    async fn run(&self, relay: &mut RelayAnswer) -> Result<bool, ResyncError> {
        let work = async {
            let _permit = match self.account.error {
                Some(_) => Some(self.resyncer.failing.acquire().await),
                None => None,
            };
            self.check(relay).await
        };
        let uphold_event = async {
            if self.account.status.event.is_some() && !self.account.status.is_hidden_by_event {
                tokio::time::sleep(EVENT_GRACE).await;
                let (store, answered) = (&self.resyncer.store, &self.has_pds_answered);
                let uphold = |status: &mut AccountStatus| {
                    if !answered.load(Relaxed) {
                        status.on_pds_silence();
                    }
                };
                Box::pin(store.accounts.update_status(&self.account.did, uphold)).await?;
            }
            std::future::pending().await
        };
        tokio::select! {
            result = work => result,
            result = uphold_event => result,
        }
    }

    async fn check(&self, relay: &mut RelayAnswer) -> Result<bool, ResyncError> {
        let (resyncer, account) = (self.resyncer, self.account);
        let permit = resyncer
            .lookups
            .acquire(resyncer.resolver.locate(&account.did)?.0.origin())
            .await;
        let (resolved, answer) = Box::pin(async { tokio::join!(self.resolve(), resyncer.relay.ask(account)) }).await;
        drop(permit);
        *relay = answer?;

        let (document, freshness) = match resolved {
            Err(ResyncError::Did(DidError::Tombstoned(_))) => {
                Box::pin(self.store_pds_status(Some(Inactive::Deleted), relay)).await?;
                return Ok(Box::pin(resyncer.handles.check(account, None)).await?);
            }
            resolved => resolved?,
        };
        for labeler in &resyncer.labelers {
            Box::pin(labeler.check(account))
                .await
                .map_err(|error| ResyncError::Labeler(labeler.did.clone(), error))?;
        }
        let (has_status, has_handle) = tokio::join!(
            async {
                let _permit = resyncer.listings.acquire(document.pds.origin()).await;
                Box::pin(self.check_pds(&document, freshness, relay)).await
            },
            resyncer.handles.check(account, document.claimed_handle.as_ref())
        );
        Ok(has_status? & has_handle? && freshness == Freshness::Fresh)
    }

    async fn resolve(&self) -> Result<(Box<Document>, Freshness), ResyncError> {
        let (resyncer, account) = (self.resyncer, self.account);
        match (
            resyncer.resolver.document(&account.did, self.first_timeout()).await,
            account.document(),
        ) {
            (Ok(document), known) => {
                if known.is_none_or(|known| known.json != document.json) {
                    resyncer.store.accounts.set_document(&document).await?;
                }
                Ok((Box::new(document), Freshness::Fresh))
            }
            // During an outage of the PLC directory, continue with the stored document.
            (Err(DidError::Unavailable(error)), Some(known)) => {
                let is_gone =
                    error.rejection().is_some_and(|said| said.status == 404) || account.attempts >= SYNC_ATTEMPTS;
                Ok((
                    Box::new(known),
                    if is_gone {
                        Freshness::LastKnown
                    } else {
                        Freshness::Doubtful
                    },
                ))
            }
            (Err(error), _) => Err(error.into()),
        }
    }

    /// Stores the account's status and its records. Returns whether the status could be learned from the PDS.
    async fn check_pds(
        &self,
        document: &Document,
        freshness: Freshness,
        relay: &RelayAnswer,
    ) -> Result<bool, ResyncError> {
        let list = |advertised| self.resyncer.lister.refresh(self.account, document, advertised);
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
                self.resyncer
                    .lister
                    .refresh_sparsely(self.account, document)
                    .await
                    .map_err(|_| error)?;
                self.resyncer.metrics.has_heard_a_pds.store(true, Relaxed);
                self.resyncer
                    .store
                    .accounts
                    .update_status(&self.account.did, AccountStatus::on_pds_silence)
                    .await?;
                return Ok(false);
            }
        };
        if let Some(status) = listed.as_ref().err().and_then(ListingError::account_status) {
            return self.store_inactive(status, freshness, relay).await;
        }
        // The account is marked active only after the listing, so that a reactivated account does not
        // briefly serve sites that it has since deleted.
        if is_active {
            self.note_answer();
            self.store_pds_status(None, relay).await?;
        }
        Ok(listed.map(|()| true)?)
    }

    /// Calls `getRepoStatus`. Several PDS implementations keep serving a deactivated account's
    /// repository, so only this call reveals the status.
    async fn ask_status(&self, document: &Document) -> Result<PdsAnswer, ListingError> {
        let client = self.resyncer.resolver.client().with_timeout(self.first_timeout());
        match Service::pds(&client, &document.pds)
            .get_repo_status(&self.account.did)
            .await
        {
            Ok(RepoStatus {
                inactive: Some(status), ..
            }) if !status.is_about_syncing() => Ok(PdsAnswer::Inactive(status)),
            Ok(RepoStatus { rev, .. }) => Ok(PdsAnswer::Active(rev)),
            Err(error) => match Inactive::from_error(&error) {
                Some(status) => Ok(PdsAnswer::Inactive(status)),
                None if error.suggests_missing_route() => Ok(PdsAnswer::LacksCall),
                // A gateway's 502 to 504 means that the whole PDS is down, so no other call would work.
                None if error.rejection().is_some_and(|said| said.status == 500)
                    && listing::is_failing_steadily(self.account) =>
                {
                    Ok(PdsAnswer::Broken(error.into()))
                }
                None => Err(error.into()),
            },
        }
    }

    /// Stores an inactive status from the PDS. A PDS that the account has migrated away from also reports it as
    /// inactive, so except for a takedown, the status is fully trusted only if the DID document is fresh.
    async fn store_inactive(
        &self,
        status: Inactive,
        freshness: Freshness,
        relay: &RelayAnswer,
    ) -> Result<bool, ResyncError> {
        let status = match (status, freshness) {
            (status @ Inactive::Takendown, _) | (status, Freshness::Fresh) => status,
            // This status hides the sites but, unlike `deleted`, does not start the retention period
            // after which they are removed.
            (_, Freshness::LastKnown) => Inactive::unexplained(),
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
            // An event arrived after this resync started. It has queued another resync, which will
            // confirm or dismiss it.
            false => status.pds = answer.clone(),
        };
        self.resyncer
            .store
            .accounts
            .update_status(&self.account.did, update)
            .await
            .map(drop)
    }

    fn note_answer(&self) {
        self.has_pds_answered.store(true, Relaxed);
        self.resyncer.metrics.has_heard_a_pds.store(true, Relaxed);
    }

    /// Returns the timeout for the DID lookup and for `getRepoStatus`, which show whether the account's
    /// hosts are up at all.
    fn first_timeout(&self) -> Duration {
        let is_last_try = self.resyncer.settings.mode == Mode::Once && self.account.attempts + 1 >= SYNC_ATTEMPTS;
        let is_hurried = is_last_try && self.resyncer.settings.is_whole_network();
        self.resyncer.resolver.client().timeout() / if is_hurried { DEAD_HOST_TIMEOUT_DIVISOR } else { 1 }
    }

    /// Logs the first of a series of failures as a warning, and the rest at debug level.
    fn log_failure(&self, error: &ResyncError) {
        // An account whose DID has never resolved is eventually dropped and later rediscovered, so its
        // failures would keep looking like the first.
        let has_never_resolved = matches!(error, ResyncError::Did(_))
            && self.account.document().is_none()
            && self.resyncer.settings.is_whole_network();
        if self.account.error.is_none() && !has_never_resolved {
            tracing::warn!(did = %self.account.did, "cannot check the account: {error}");
        } else {
            tracing::debug!(did = %self.account.did, "cannot check the account: {error}");
        }
    }
}
