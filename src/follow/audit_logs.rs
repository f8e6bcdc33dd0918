//! Fetches each did:plc account's audit log, when its DID document has changed. Only archives need the logs, so
//! nothing waits for this.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::atproto::Did;
use crate::atproto::document::Document;
use crate::atproto::http::{Client, Fault, HttpError};
use crate::atproto::identity::{DidError, Resolver};
use crate::atproto::plc::{AuditLog, LogError};
use crate::data::store::{Store, StoreError, Topic};
use crate::disk::unblock;
use crate::work::{Backoff, Chore, LoopError, Retry};

const AT_ONCE: u32 = 4;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// After this many failures in a row, the directory is down or lacks the route, and the round ends.
const MAX_FAILURES_IN_A_ROW: u32 = 8;
/// A backfill changes thousands of documents, which need not each start a round.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(2),
    longest: Duration::from_secs(6 * 60 * 60),
};
/// `sync` goes on for this long after its sites are done, and leaves the rest to the next.
const SYNC_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
enum NoLog {
    #[error("{0}")]
    FromDirectory(String),
    /// However many of these come in a row, other accounts' logs can be had.
    #[error("{0}")]
    ForThisAccount(String),
}

pub struct AuditLogs {
    store: Arc<Store>,
    resolver: Arc<Resolver>,
    client: Client,
    /// The accounts that are not asked about again until the backoff ends.
    failed: HashSet<Did>,
}

impl AuditLogs {
    pub(super) fn new(store: &Arc<Store>, resolver: &Arc<Resolver>) -> Self {
        let client = resolver
            .client()
            .with_own_limits()
            .with_timeout(REQUEST_TIMEOUT.min(resolver.client().timeout()));
        Self {
            store: store.clone(),
            resolver: resolver.clone(),
            client,
            failed: HashSet::new(),
        }
    }

    pub async fn run(mut self) -> Result<(), LoopError> {
        let (mut chore, mut changes) = (Chore::default(), self.store.announcements.watch(Topic::Hosts));
        let mut retry = Retry::new(BACKOFF);
        loop {
            let mut retry_at = None;
            while retry_at.is_none_or(|time| Instant::now() < time) {
                let is_answering = chore.run(self.round()).await == Some(true);
                if !is_answering || !self.failed.is_empty() {
                    retry_at.get_or_insert_with(|| Instant::now() + retry.failed());
                }
                sleep(chore.rest_time(1, SHORTEST_PAUSE..=SHORTEST_PAUSE * 8)).await;
                tokio::select! {
                    _ = changes.changed(), if is_answering => {}
                    () = sleep_until(retry_at.unwrap_or_else(Instant::now)), if retry_at.is_some() => {}
                }
            }
            self.failed.clear();
        }
    }

    pub async fn run_once(mut self) -> Result<(), StoreError> {
        timeout(SYNC_PATIENCE, self.round()).await.unwrap_or(Ok(true)).map(drop)
    }

    /// Returns whether the directory answers.
    async fn round(&mut self) -> Result<bool, StoreError> {
        let (mut after, mut failures_in_a_row) = (String::new(), 0);
        while failures_in_a_row < MAX_FAILURES_IN_A_ROW {
            let mut accounts = self.store.accounts.accounts_lacking_a_log(&after, AT_ONCE).await?;
            let Some((last, _)) = accounts.last() else {
                return Ok(true);
            };
            after = last.to_string();
            accounts.retain(|(did, _)| !self.failed.contains(did));
            let logs = join_all(accounts.iter().map(|(did, document)| self.fetch(did, document))).await;
            for ((did, document), log) in accounts.into_iter().zip(logs) {
                failures_in_a_row = if matches!(log, Err(NoLog::FromDirectory(_))) {
                    failures_in_a_row + 1
                } else {
                    0
                };
                match log {
                    Ok(log) => self.store.accounts.set_audit_log(&did, &log, &document).await?,
                    Err(error) => {
                        tracing::debug!(%did, "cannot get the audit log: {error}");
                        self.failed.insert(did);
                    }
                }
            }
        }
        Ok(false)
    }

    async fn fetch(&self, did: &Did, document: &[u8]) -> Result<bytes::Bytes, NoLog> {
        let log = self
            .resolver
            .audit_log(&self.client, did)
            .await
            .map_err(|error| match error {
                DidError::Unavailable(HttpError {
                    fault: Fault::TooLarge(_),
                    ..
                }) => NoLog::ForThisAccount(error.to_string()),
                _ => NoLog::FromDirectory(error.to_string()),
            })?;
        let document = Document::parse(did, document.to_vec().into());
        let (did, key) = (
            did.clone(),
            document.map_err(|error| NoLog::ForThisAccount(error.to_string()))?.key,
        );
        // A log that fails its check is kept too: the directory has some, and asking again would not mend them.
        unblock(move || match AuditLog::check(&did, &log) {
            Ok(checked) if !checked.keys().iter().any(|authorised| authorised.is_same_as(&key)) => {
                Err(NoLog::ForThisAccount("it lacks the current key".into()))
            }
            Err(error @ LogError::Malformed) => Err(NoLog::FromDirectory(error.to_string())),
            _ => Ok(log),
        })
        .await
    }
}
