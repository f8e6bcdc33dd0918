//! Asks the relay about an account. No event tells of a takedown or a throttling from before we listened.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::{Mirror, Mode, Source};
use crate::atproto::Inactive;
use crate::atproto::xrpc::{self, Service};
use crate::store::{Account, AccountStatus, RelayAnswer, Scope, StoreError};

/// Short, since the account's resync waits for this.
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a relay that lacks `getRepoStatus`, or fails on it, is not asked again.
const PAUSE: Duration = Duration::from_secs(20);

/// The relay's last failure, which stands in for its answers until the pause is over.
#[derive(Default)]
pub struct Outage(Mutex<Option<(Instant, RelayAnswer)>>);

impl Outage {
    fn current(&self) -> Option<RelayAnswer> {
        let last = self.0.lock().unwrap_or_else(PoisonError::into_inner).clone();
        last.filter(|(since, _)| since.elapsed() < PAUSE).map(|(_, answer)| answer)
    }

    fn begin(&self, answer: RelayAnswer) -> RelayAnswer {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some((Instant::now(), answer.clone()));
        answer
    }
}

/// Whether changes reach us through a relay, as they also do with Jetstream.
fn is_behind_relay(mirror: &Mirror) -> bool {
    mirror.mode == Mode::Daemon && mirror.settings.source != Source::Pds
}

/// Asks, if this run has a use for the relay, and stores the answer.
pub async fn ask(mirror: &Mirror, account: &Account) -> Result<RelayAnswer, StoreError> {
    let outage = &mirror.resyncs.relay_outage;
    // A takedown is always worth asking about, since nobody else can say that it has been lifted.
    if account.status.takedown.is_none() {
        if !is_behind_relay(mirror) && !matches!(mirror.scope, Scope::Network) {
            return Ok(RelayAnswer::NotAsked);
        }
        if let Some(answer) = outage.current() {
            return Ok(answer);
        }
    }
    let relay = xrpc::http_url(&mirror.relay.borrow());
    let said = match timeout(TIMEOUT, Service::configured(&mirror.client, &relay).get_repo_status(&account.did)).await {
        Ok(Ok(status)) => status.inactive,
        Ok(Err(error)) => match Inactive::from_error(&error) {
            Some(Inactive::Deleted) => return Ok(RelayAnswer::UnknownAccount),
            Some(status) => Some(status),
            None if error.suggests_missing_route() => return Ok(outage.begin(RelayAnswer::NotAsked)),
            None => return Ok(outage.begin(RelayAnswer::Unavailable)),
        },
        Err(_) => return Ok(outage.begin(RelayAnswer::Unavailable)),
    };
    let follows_jetstream = mirror.mode == Mode::Daemon && matches!(mirror.settings.source, Source::Jetstream(_));
    let update = |status: &mut AccountStatus| {
        if status.event_count == account.status.event_count {
            status.on_relay_answer(said.clone(), follows_jetstream);
        }
    };
    mirror.data.store.update_status(&account.did, update).await?;
    Ok(RelayAnswer::Status(said))
}

/// Starts or ends the polling of an account whose commits the relay may be dropping.
pub async fn decide_polling(mirror: &Mirror, account: &Account, relay: &RelayAnswer) -> Result<(), StoreError> {
    let store = &mirror.data.store;
    let reason = match is_behind_relay(mirror) {
        true => store.account_status(&account.did).await?.and_then(|status| status.poll_reason(relay)),
        false => None,
    };
    if reason == account.poll_reason {
        return Ok(());
    }
    // An outage of the relay concerns every account alike, so it is not worth a line for each.
    if let Some(reason) = reason.as_ref().filter(|_| *relay != RelayAnswer::Unavailable) {
        tracing::info!(did = %account.did, "polling the account's PDS, since {reason}");
    }
    store.set_poll_reason(&account.did, reason.as_deref()).await
}
