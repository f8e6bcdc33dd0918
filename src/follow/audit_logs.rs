//! Fetches the audit log of each `did:plc` account from the PLC directory, whenever its DID document has changed.
//!
//! The log is the signed history of the account's keys. Only archives need it, so no resync or build waits for this
//! loop. It works in rounds, each of which goes once through the accounts that lack a current log.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::Instrument;

use crate::atproto::Did;
use crate::atproto::document::Document;
use crate::atproto::http::{Client, Fault, HttpError};
use crate::atproto::identity::{DidError, Resolver};
use crate::atproto::plc::{AuditLog, LogError};
use crate::data::store::{Accounts, Announcements, Store, StoreError, Topic};
use crate::disk::unblock;
use crate::work::{Backoff, Chore, LoopError, Retry};

/// How many logs are fetched at the same time.
const AT_ONCE: u32 = 4;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// After this many failures in a row, the PLC directory is taken to be down or to lack the route, and the round ends.
const MAX_FAILURES_IN_A_ROW: u32 = 8;
/// The pause after a round. A backfill changes thousands of documents, which need not each start a round.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// The wait before the logs that could not be fetched are asked for again.
const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(2),
    longest: Duration::from_secs(6 * 60 * 60),
};
/// How long `sync` goes on fetching logs after its sites are done. It leaves the rest to the next run.
const SYNC_PATIENCE: Duration = Duration::from_secs(60);

/// Why an account's log could not be had.
#[derive(Debug, thiserror::Error)]
enum NoLog {
    /// The PLC directory failed, so it will probably fail for the next account too.
    #[error("{0}")]
    FromDirectory(String),
    /// The fault is in this account's log or document. It says nothing about the other accounts.
    #[error("{0}")]
    ForThisAccount(String),
}

impl From<DidError> for NoLog {
    fn from(error: DidError) -> Self {
        match error {
            DidError::Unavailable(HttpError {
                fault: Fault::TooLarge(_),
                ..
            }) => Self::ForThisAccount(error.to_string()),
            _ => Self::FromDirectory(error.to_string()),
        }
    }
}

/// How a round ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RoundEnd {
    /// Every account has had its turn, although some logs may have failed.
    Completed,
    /// The PLC directory kept failing, so the remaining accounts were not tried.
    DirectoryIsDown,
}

pub struct AuditLogs {
    accounts: Accounts,
    announcements: Announcements,
    resolver: Arc<Resolver>,
    /// It has limits of its own, so that these requests do not hold up the resyncs' lookups at the same host.
    client: Client,
    /// The accounts that are not asked about again until the backoff ends.
    failed: HashSet<Did>,
}

impl AuditLogs {
    pub(super) fn new(store: &Store, resolver: &Arc<Resolver>) -> Self {
        let request_timeout = REQUEST_TIMEOUT.min(resolver.client().timeout());
        Self {
            accounts: store.accounts.clone(),
            announcements: store.announcements.clone(),
            resolver: resolver.clone(),
            client: resolver.client().with_own_limits().with_timeout(request_timeout),
            failed: HashSet::new(),
        }
    }

    /// For the daemon: runs a round whenever a DID document changes, and retries the failures with backoff.
    pub async fn run(mut self) -> Result<(), LoopError> {
        let mut chore = Chore::default();
        // Storing a new DID document announces this topic.
        let mut new_documents = self.announcements.watch(Topic::Hosts);
        let mut retry = Retry::new(BACKOFF);
        loop {
            self.run_until_retry_is_due(&mut chore, &mut new_documents, &mut retry)
                .await;
            self.failed.clear();
        }
    }

    /// For `sync`: runs one round, for as long as [`SYNC_PATIENCE`] allows.
    pub async fn run_once(mut self) -> Result<(), StoreError> {
        match timeout(SYNC_PATIENCE, self.round()).await {
            Ok(Err(error)) => Err(error),
            Ok(Ok(_)) | Err(_) => Ok(()),
        }
    }

    /// Runs rounds until something has failed and the wait after that failure is over.
    ///
    /// One account's bad log must not hold up the others. So a new document still starts a round during the wait,
    /// unless the whole of the last round failed.
    async fn run_until_retry_is_due(
        &mut self,
        chore: &mut Chore,
        new_documents: &mut watch::Receiver<()>,
        retry: &mut Retry,
    ) {
        let mut retry_at = None;
        while retry_at.is_none_or(|time| Instant::now() < time) {
            let round_end = chore.run(self.round()).await;
            let is_completed = round_end == Some(RoundEnd::Completed);
            let has_failures = !is_completed || !self.failed.is_empty();
            if has_failures && retry_at.is_none() {
                retry_at = Some(Instant::now() + retry.failed());
            }

            sleep(chore.rest_time(1, SHORTEST_PAUSE..=LONGEST_PAUSE)).await;
            tokio::select! {
                _ = new_documents.changed(), if is_completed => {}
                () = sleep_until(retry_at.unwrap_or_else(Instant::now)), if retry_at.is_some() => {}
            }
        }
    }

    /// Goes through the accounts that lack a current log, in the order of their DIDs.
    async fn round(&mut self) -> Result<RoundEnd, StoreError> {
        let mut after = String::new();
        let mut failures_in_a_row = 0;
        while failures_in_a_row < MAX_FAILURES_IN_A_ROW {
            let mut batch = self.accounts.accounts_lacking_a_log(&after, AT_ONCE).await?;
            let Some((last_did, _)) = batch.last() else {
                return Ok(RoundEnd::Completed);
            };
            after = last_did.to_string();
            batch.retain(|(did, _)| !self.failed.contains(did));

            let fetches = batch.iter().map(|(did, document)| {
                let span = tracing::error_span!("audit_log", %did);
                self.fetch_and_report(did, document).instrument(span)
            });
            let logs = join_all(fetches).await;

            for ((did, document), log) in batch.into_iter().zip(logs) {
                match log {
                    Ok(log) => {
                        failures_in_a_row = 0;
                        self.accounts.set_audit_log(&did, &log, &document).await?;
                    }
                    Err(NoLog::ForThisAccount(_)) => {
                        failures_in_a_row = 0;
                        self.failed.insert(did);
                    }
                    Err(NoLog::FromDirectory(_)) => {
                        failures_in_a_row += 1;
                        self.failed.insert(did);
                    }
                }
            }
        }
        Ok(RoundEnd::DirectoryIsDown)
    }

    async fn fetch_and_report(&self, did: &Did, document: &[u8]) -> Result<Bytes, NoLog> {
        let log = self.fetch(did, document).await;
        if let Err(error) = &log {
            tracing::debug!("cannot get the audit log: {error}");
        }
        log
    }

    /// Fetches the log that goes with `document`, the account's stored DID document.
    async fn fetch(&self, did: &Did, document: &[u8]) -> Result<Bytes, NoLog> {
        let log = self.resolver.audit_log(&self.client, did).await?;
        let document = match Document::parse(did, document.to_vec().into()) {
            Ok(document) => document,
            Err(error) => return Err(NoLog::ForThisAccount(error.to_string())),
        };

        let did = did.clone();
        unblock(move || vet(log, &did, &document)).await
    }
}

/// Returns the log if it is worth keeping. This checks signatures, so it blocks.
fn vet(log: Bytes, did: &Did, document: &Document) -> Result<Bytes, NoLog> {
    match AuditLog::check(did, &log) {
        Ok(checked) => {
            let has_current_key = checked.keys().iter().any(|key| key.is_same_as(&document.key));
            if has_current_key {
                Ok(log)
            } else {
                Err(NoLog::ForThisAccount("it lacks the current key".into()))
            }
        }
        Err(error @ LogError::Malformed) => Err(NoLog::FromDirectory(error.to_string())),
        // A log that fails its check is kept too. The PLC directory has some, and asking again would not mend them.
        Err(_) => Ok(log),
    }
}
