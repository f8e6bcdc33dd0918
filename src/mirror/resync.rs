//! The one remedy for doubt: asks who an account is, and proves its wisp records from its own host.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use url::Origin;

use super::identity::{self, RelayWord};
use super::lanes::{Lane, Lanes};
use super::listing::{self, ListingError};
use super::metrics::Cause;
use super::{Mirror, Mode, SYNC_ATTEMPTS};
use crate::atproto::document::Document;
use crate::atproto::identity::DidError;
use crate::atproto::mst::TreeError;
use crate::atproto::xrpc::Inactive;
use crate::clock::{self, Timestamp};
use crate::store::{Account, ResyncOutcome, StoreError};

const LONGEST_BACKOFF: Duration = Duration::from_secs(60 * 60);
/// A loose end is looked at again this many times, over some minutes, and then left to the
/// periodic reconcile.
const MAX_RECHECKS: u32 = 8;

#[derive(Default)]
pub struct Shared {
    lookups: Lanes<Origin, 16>,
    listings: Lanes<Origin, 16>,
    pub heavy: Lane<4>,
    pub identity: identity::Shared,
}

#[derive(Debug, thiserror::Error)]
enum ResyncError {
    #[error(transparent)]
    Did(#[from] DidError),
    #[error(transparent)]
    Listing(#[from] ListingError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// How far the DID document in hand can be believed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Fresh,
    /// Stored, and a newer one may exist.
    Doubtful,
    /// Stored, and no other is to be had.
    Last,
}

struct Answer {
    status: Option<Inactive>,
    /// Whether the identity, the handle or the relay's word could not be checked.
    has_loose_end: bool,
}

pub async fn run(mirror: Arc<Mirror>, id: i64, _: CancellationToken) -> Result<(), StoreError> {
    let store = &mirror.data.store;
    let account = Box::new(Box::pin(store.account_by_id(id)).await?);
    // Before anything is fetched, so that every later commit reaches ingest.
    mirror.set_known(&account.did, true);
    let started_at = clock::now();
    let retry_at = || clock::after(clock::backoff(account.attempts, LONGEST_BACKOFF));

    let outcome = match resync(&mirror, &account, started_at).await {
        Ok(Answer { status, has_loose_end }) => {
            if let Some(status) = status.as_ref().filter(|_| status != account.host_status) {
                tracing::info!(did = %account.did, "the account is {}", status.0);
            }
            let rechecks = has_loose_end && mirror.mode == Mode::Daemon && account.attempts < MAX_RECHECKS;
            ResyncOutcome::Answered { started_at, status, recheck_at: rechecks.then(retry_at) }
        }
        Err(ResyncError::Store(error) | ResyncError::Listing(ListingError::Store(error))) => return Err(error),
        Err(error) => {
            mirror.metrics.fail(match error {
                ResyncError::Did(_) => Cause::Identity,
                ResyncError::Listing(ListingError::Limit(_) | ListingError::Tree(TreeError::Limit(_))) => Cause::Limit,
                _ => Cause::Listing,
            });
            let is_made_up = matches!(error, ResyncError::Did(DidError::NotFound(_) | DidError::Unsupported(_)));
            let is_hopeless = matches!(error, ResyncError::Did(_)) && account.attempts >= MAX_RECHECKS;
            if (is_made_up || is_hopeless) && Box::pin(store.forget_stranger(id)).await? {
                mirror.set_known(&account.did, false);
                return Ok(());
            }
            if account.error.is_none() {
                tracing::warn!(did = %account.did, "cannot check the account: {error}");
            }
            ResyncOutcome::Failed { error: error.to_string(), retry_at: retry_at() }
        }
    };
    Box::pin(store.finish_resync(&account, &outcome)).await
}

/// Futures are boxed once they have a place, so that the thousands still waiting stay small.
async fn resync(mirror: &Mirror, account: &Account, started_at: Timestamp) -> Result<Answer, ResyncError> {
    let place = mirror.resyncs.lookups.enter(mirror.resolver.locate(&account.did)?.0.origin()).await;
    let (resolved, relay_word) = Box::pin(async {
        tokio::join!(mirror.resolver.document(&account.did), identity::ask_relay(mirror, account, started_at))
    })
    .await;
    drop(place);
    let relay_word = relay_word?;

    let (document, standing) = match (resolved, account.document()) {
        (Ok(document), known) => {
            if known.is_none_or(|known| known.json != document.json) {
                Box::pin(mirror.data.store.set_document(&document)).await?;
                mirror.hosts_changed.notify_one();
            }
            (Box::new(document), Standing::Fresh)
        }
        (Err(DidError::Tombstoned(_)), _) => {
            Box::pin(identity::check_handle(mirror, account, None)).await?;
            return Ok(Answer { status: Some(Inactive::deleted()), has_loose_end: false });
        }
        // An outage of the directory need not stop the mirror.
        (Err(DidError::Unavailable(error)), Some(known)) => {
            let is_gone = error.rejection().is_some_and(|said| said.status == 404) || account.attempts >= SYNC_ATTEMPTS;
            (Box::new(known), if is_gone { Standing::Last } else { Standing::Doubtful })
        }
        (Err(error), _) => return Err(error.into()),
    };
    let (status, is_handle_settled) = tokio::join!(
        list(mirror, account, &document, standing),
        identity::check_handle(mirror, account, document.claimed_handle.as_ref())
    );
    let (status, is_handle_settled) = (status?, is_handle_settled?);
    let is_relay_settled = relay_word == RelayWord::Current
        || status.is_some()
        || Box::pin(identity::outdate_relay_word(mirror, account, started_at)).await?;
    Ok(Answer { status, has_loose_end: !(standing == Standing::Fresh && is_handle_settled && is_relay_settled) })
}

/// Gives the host's reason if it serves no repository.
async fn list(
    mirror: &Mirror,
    account: &Account,
    document: &Document,
    standing: Standing,
) -> Result<Option<Inactive>, ListingError> {
    let _place = mirror.resyncs.listings.enter(document.pds.origin()).await;
    match Box::pin(listing::refresh(mirror, account, document)).await {
        Ok(()) => Ok(None),
        // A host that the account has left says the same, so only its current host is believed.
        Err(error) => match (error.account_status(), standing) {
            (Some(status), Standing::Fresh) => Ok(Some(status)),
            // Enough to hide the sites, but not to start the clock that destroys them.
            (Some(_), Standing::Last) => Ok(Inactive::unless_active(false, None)),
            _ => Err(error),
        },
    }
}
