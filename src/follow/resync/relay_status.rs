//! Asks the relay about an account, since no event tells of a takedown or a throttling from before we listened.
//!
//! The answer has two uses. A takedown hides the account. And if the relay drops the account's commits, the stream
//! will not tell of its deploys, so its PDS must be polled.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::timeout;
use url::Url;

use crate::atproto::http::Client;
use crate::atproto::xrpc::{self, Service};
use crate::atproto::{Did, Inactive};
use crate::data::store::{Account, AccountStatus, Accounts, RelayAnswer, StoreError};
use crate::follow::{EventSource, FollowConfig};
use crate::work::Mode;

/// It is short, since the account's resync waits for the answer.
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a relay that lacks `getRepoStatus`, or fails on it, is not asked again.
const PAUSE: Duration = Duration::from_secs(20);

/// The relay's last failure. Its `answer` stands in for the relay's until [`PAUSE`] is over.
struct RelayOutage {
    since: Instant,
    answer: RelayAnswer,
}

pub(super) struct RelayStatus {
    accounts: Accounts,
    client: Client,
    config: Arc<FollowConfig>,
    /// The relay that the stream is, or was last, connected to.
    relay: watch::Receiver<Url>,
    outage: Mutex<Option<RelayOutage>>,
}

impl RelayStatus {
    pub fn new(accounts: Accounts, client: Client, config: Arc<FollowConfig>, relay: watch::Receiver<Url>) -> Self {
        Self {
            accounts,
            client,
            config,
            relay,
            outage: Mutex::default(),
        }
    }

    /// Asks the relay, if this run has a use for it, and stores the status that it gives.
    pub async fn ask(&self, account: &Account) -> Result<RelayAnswer, StoreError> {
        // A takedown is always worth asking about, since nobody else can say that it has been lifted.
        if account.status.takedown.is_none() {
            if !self.is_behind_relay() && !self.config.is_whole_network() {
                return Ok(RelayAnswer::NotAsked);
            }
            if let Some(answer) = self.answer_during_outage() {
                return Ok(answer);
            }
        }

        let answer = self.request_status(&account.did).await;
        if let RelayAnswer::Status(reported) = &answer {
            self.store_status(account, reported).await?;
        }
        Ok(answer)
    }

    async fn request_status(&self, did: &Did) -> RelayAnswer {
        let url = xrpc::http_url(&self.relay.borrow());
        let relay = Service::configured(&self.client, &url);
        let Ok(reply) = timeout(TIMEOUT, relay.get_repo_status(did)).await else {
            return self.begin_outage(RelayAnswer::Unavailable);
        };

        let error = match reply {
            Ok(status) => return RelayAnswer::Status(status.inactive),
            Err(error) => error,
        };
        match Inactive::from_error(&error) {
            // From a relay, this error only means that it does not have the account.
            Some(Inactive::Deleted) => RelayAnswer::UnknownAccount,
            Some(status) => RelayAnswer::Status(Some(status)),
            None if error.suggests_missing_route() => self.begin_outage(RelayAnswer::NotAsked),
            None => self.begin_outage(RelayAnswer::Unavailable),
        }
    }

    /// Stores what the relay has reported, where `None` means active.
    async fn store_status(&self, account: &Account, reported: &Option<Inactive>) -> Result<(), StoreError> {
        let follows_jetstream = self.is_behind_relay() && matches!(self.config.source, EventSource::Jetstream(_));
        let update = |status: &mut AccountStatus| {
            // An event that has arrived since the resync started may be newer than this answer.
            if status.event_count == account.status.event_count {
                status.on_relay_answer(reported.clone(), follows_jetstream);
            }
        };
        self.accounts.update_status(&account.did, update).await
    }

    /// Starts or ends the polling of an account whose commits the relay may be dropping.
    pub async fn decide_polling(&self, account: &Account, answer: &RelayAnswer) -> Result<(), StoreError> {
        let reason = self.poll_reason(&account.did, answer).await?;
        if reason == account.poll_reason {
            return Ok(());
        }

        // An outage of the relay concerns every account alike, so it is not worth a line for each.
        if let Some(reason) = &reason
            && *answer != RelayAnswer::Unavailable
        {
            tracing::info!("polling the account's PDS, since {reason}");
        }
        self.accounts.set_poll_reason(&account.did, reason.as_deref()).await
    }

    async fn poll_reason(&self, did: &Did, answer: &RelayAnswer) -> Result<Option<String>, StoreError> {
        if !self.is_behind_relay() {
            return Ok(None);
        }
        // The status is read again, since the resync may have changed it.
        let Some(status) = self.accounts.account_status(did).await? else {
            return Ok(None);
        };
        Ok(status.poll_reason(answer))
    }

    /// Whether changes reach us through a relay, which may drop an account's commits. Jetstream is fed by one.
    fn is_behind_relay(&self) -> bool {
        match self.config.source {
            // Only the daemon reads a stream.
            EventSource::Relay | EventSource::Jetstream(_) => self.config.mode == Mode::Daemon,
            EventSource::Pds => false,
        }
    }

    fn answer_during_outage(&self) -> Option<RelayAnswer> {
        match &*self.lock_outage() {
            Some(outage) if outage.since.elapsed() < PAUSE => Some(outage.answer.clone()),
            Some(_) | None => None,
        }
    }

    /// Returns `answer`, and makes it the answer for other accounts too until the pause is over.
    fn begin_outage(&self, answer: RelayAnswer) -> RelayAnswer {
        let outage = RelayOutage {
            since: Instant::now(),
            answer: answer.clone(),
        };
        *self.lock_outage() = Some(outage);
        answer
    }

    fn lock_outage(&self) -> MutexGuard<'_, Option<RelayOutage>> {
        self.outage.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
