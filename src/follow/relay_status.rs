//! Asks the relay about an account. No event tells of a takedown or a throttling from before we listened.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::timeout;
use url::Url;

use super::{EventSource, FollowConfig};
use crate::atproto::Inactive;
use crate::atproto::http::Client;
use crate::atproto::xrpc::{self, Service};
use crate::data::store::{Account, AccountStatus, RelayAnswer, Store, StoreError};
use crate::work::Mode;

/// Short, since the account's resync waits for this.
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a relay that lacks `getRepoStatus`, or fails on it, is not asked again.
const PAUSE: Duration = Duration::from_secs(20);

pub struct RelayStatus {
    store: Arc<Store>,
    client: Client,
    settings: Arc<FollowConfig>,
    /// The relay that the stream is, or was last, connected to.
    relay: watch::Receiver<Url>,
    /// The relay's last failure, which stands in for its answers until the pause is over.
    outage: Mutex<Option<(Instant, RelayAnswer)>>,
}

impl RelayStatus {
    pub fn new(store: Arc<Store>, client: Client, settings: Arc<FollowConfig>, relay: watch::Receiver<Url>) -> Self {
        Self {
            store,
            client,
            settings,
            relay,
            outage: Mutex::default(),
        }
    }

    /// Asks, if this run has a use for the relay, and stores the answer.
    pub async fn ask(&self, account: &Account) -> Result<RelayAnswer, StoreError> {
        // A takedown is always worth asking about, since nobody else can say that it has been lifted.
        if account.status.takedown.is_none() {
            if !self.is_behind_relay() && !self.settings.is_whole_network() {
                return Ok(RelayAnswer::NotAsked);
            }
            if let Some(answer) = self.current_outage() {
                return Ok(answer);
            }
        }
        let relay = xrpc::http_url(&self.relay.borrow());
        let question = Service::configured(&self.client, &relay).get_repo_status(&account.did);
        let said = match timeout(TIMEOUT, question).await {
            Ok(Ok(status)) => status.inactive,
            Ok(Err(error)) => match Inactive::from_error(&error) {
                Some(Inactive::Deleted) => return Ok(RelayAnswer::UnknownAccount),
                Some(status) => Some(status),
                None if error.suggests_missing_route() => return Ok(self.begin_outage(RelayAnswer::NotAsked)),
                None => return Ok(self.begin_outage(RelayAnswer::Unavailable)),
            },
            Err(_) => return Ok(self.begin_outage(RelayAnswer::Unavailable)),
        };
        let follows_jetstream = self.is_behind_relay() && matches!(self.settings.source, EventSource::Jetstream(_));
        let update = |status: &mut AccountStatus| {
            if status.event_count == account.status.event_count {
                status.on_relay_answer(said.clone(), follows_jetstream);
            }
        };
        self.store.accounts.update_status(&account.did, update).await?;
        Ok(RelayAnswer::Status(said))
    }

    /// Starts or ends the polling of an account whose commits the relay may be dropping.
    pub async fn decide_polling(&self, account: &Account, relay: &RelayAnswer) -> Result<(), StoreError> {
        let reason = match self.is_behind_relay() {
            true => self
                .store
                .accounts
                .account_status(&account.did)
                .await?
                .and_then(|status| status.poll_reason(relay)),
            false => None,
        };
        if reason == account.poll_reason {
            return Ok(());
        }
        // An outage of the relay concerns every account alike, so it is not worth a line for each.
        if let Some(reason) = reason.as_ref().filter(|_| *relay != RelayAnswer::Unavailable) {
            tracing::info!(did = %account.did, "polling the account's PDS, since {reason}");
        }
        self.store
            .accounts
            .set_poll_reason(&account.did, reason.as_deref())
            .await
    }

    /// Whether changes reach us through a relay, which may drop an account's commits.
    fn is_behind_relay(&self) -> bool {
        match self.settings.source {
            EventSource::Relay | EventSource::Jetstream(_) => self.settings.mode == Mode::Daemon,
            EventSource::Pds => false,
        }
    }

    fn current_outage(&self) -> Option<RelayAnswer> {
        let last = self.outage.lock().unwrap_or_else(PoisonError::into_inner).clone();
        last.filter(|(since, _)| since.elapsed() < PAUSE)
            .map(|(_, answer)| answer)
    }

    fn begin_outage(&self, answer: RelayAnswer) -> RelayAnswer {
        *self.outage.lock().unwrap_or_else(PoisonError::into_inner) = Some((Instant::now(), answer.clone()));
        answer
    }
}
