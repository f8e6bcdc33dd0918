//! The unsigned facts about an account: its handle, and what the relay says of it.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use tokio::time::timeout;

use super::lanes::Lane;
use super::{Mirror, Mode, Source};
use crate::atproto::Handle;
use crate::atproto::identity::HandleError;
use crate::atproto::xrpc::{self, Inactive, Service};
use crate::clock::{self, Timestamp};
use crate::store::{Account, Scope, StoreError};

/// Short, since the account's next resync waits for these.
const HANDLE_TIMEOUT: Duration = Duration::from_secs(8);
const RELAY_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a handle outlives an outage of its DNS or web server.
const HANDLE_GRACE: Duration = Duration::from_secs(24 * 60 * 60);
/// How long a relay that lacks `getRepoStatus`, or hangs on it, is not asked again.
const RELAY_REST: Duration = Duration::from_secs(60);
/// How long the relay's "deactivated" or "deleted" stands against a host that says otherwise.
const RELAY_WORD_LIFETIME: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Shared {
    handle_lookups: Lane<128>,
    relay_rests_until: AtomicI64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RelayWord {
    Current,
    Unconfirmed,
}

/// Keeps the handle only if it resolves back to the account. Says whether there was an answer.
pub async fn check_handle(mirror: &Mirror, account: &Account, claim: Option<&Handle>) -> Result<bool, StoreError> {
    let is_confirmed = match claim {
        None => Some(false),
        Some(claim) => {
            let _place = mirror.resyncs.identity.handle_lookups.enter(()).await;
            match Box::pin(timeout(HANDLE_TIMEOUT, mirror.resolver.handle(claim))).await {
                Ok(Ok(did)) => Some(did == account.did),
                Ok(Err(HandleError::NotFound(_))) => Some(false),
                Ok(Err(HandleError::Unavailable(..))) | Err(_) => None,
            }
        }
    };
    let doubted_at = account.handle_doubted_at.unwrap_or_else(clock::now);
    let is_in_grace = account.handle.as_ref() == claim && clock::between(doubted_at, clock::now()) < HANDLE_GRACE;
    let (handle, doubted_at) = match is_confirmed {
        Some(true) => (claim, None),
        None if is_in_grace => (claim, Some(doubted_at)),
        _ => (None, None),
    };
    if (handle, doubted_at) != (account.handle.as_ref(), account.handle_doubted_at) {
        Box::pin(mirror.data.store.set_handle(&account.did, handle, doubted_at)).await?;
        mirror.links_changed.notify_one();
    }
    Ok(is_confirmed.is_some())
}

/// Catches a takedown by the relay, or its reversal, that the stream did not deliver.
pub async fn ask_relay(mirror: &Mirror, account: &Account, started_at: Timestamp) -> Result<RelayWord, StoreError> {
    let rests_until = &mirror.resyncs.identity.relay_rests_until;
    let uses_relay = (mirror.mode == Mode::Daemon && mirror.settings.source == Source::Relay)
        || matches!(mirror.scope, Scope::Network);
    if account.relay_status.is_none() && (!uses_relay || clock::now() < rests_until.load(Ordering::Relaxed)) {
        return Ok(RelayWord::Unconfirmed);
    }
    let relay = xrpc::http_url(&mirror.relay.borrow());
    let status =
        match timeout(RELAY_TIMEOUT, Service::configured(&mirror.client, &relay).get_repo_status(&account.did)).await {
            Ok(Ok(status)) => status,
            Ok(Err(error)) if Inactive::from_error(&error).is_some() => return Ok(RelayWord::Unconfirmed),
            Ok(Err(_)) | Err(_) => {
                rests_until.store(clock::after(RELAY_REST), Ordering::Relaxed);
                return Ok(RelayWord::Unconfirmed);
            }
        };
    if status != account.relay_status {
        mirror.data.store.set_relay_status(&account.did, status.as_ref(), started_at - 1).await?;
    }
    Ok(RelayWord::Current)
}

/// For a host that says "active" and a relay that cannot be asked: drops the relay's word where it
/// only passed on the host's. The relay's own takedown stands. Says whether the matter is settled.
pub async fn outdate_relay_word(mirror: &Mirror, account: &Account, started_at: Timestamp) -> Result<bool, StoreError> {
    let Some(word) = &account.relay_status else { return Ok(true) };
    let only_hosts_say_it = matches!(word.0.as_str(), "deactivated" | "deleted");
    let is_old = clock::between(account.relay_status_at, started_at) > RELAY_WORD_LIFETIME;
    if account.host_status == account.relay_status || (only_hosts_say_it && is_old) {
        mirror.data.store.set_relay_status(&account.did, None, account.relay_status_at).await?;
        return Ok(true);
    }
    Ok(!only_hosts_say_it)
}
