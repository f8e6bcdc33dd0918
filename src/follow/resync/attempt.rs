//! One attempt to resync one account. It takes three steps:
//!
//! 1. It resolves the DID, and asks the relay about the account meanwhile.
//! 2. It asks each labeler, so that no record is stored before a label that hides it.
//! 3. It checks the account's PDS, and confirms its handle meanwhile.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::error::ResyncError;
use super::{Completeness, Resyncer};
use crate::atproto::Inactive;
use crate::atproto::document::Document;
use crate::atproto::http::HttpError;
use crate::atproto::identity::DidError;
use crate::data::store::{Account, AccountStatus, RelayAnswer, StoreError};
use crate::work::{Mode, SYNC_ATTEMPTS};

/// How long the PDS has to contradict an event that reports the account as inactive. Hiding the sites
/// at once would take a healthy account offline whenever a relay repeats an old status.
const EVENT_GRACE: Duration = Duration::from_secs(3);
/// A whole-network `sync` divides `--request-timeout` by this when it first contacts an account that
/// failed throughout the last run, since that host is most likely dead.
const DEAD_HOST_TIMEOUT_DIVISOR: u32 = 3;

/// How up to date the DID document that a resync uses is known to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Freshness {
    /// The document has just been resolved.
    Fresh,
    /// Resolution failed, so this is the stored document. A newer one may exist.
    Doubtful,
    /// This is the stored document, and no newer one is expected: resolution returned 404, or has failed repeatedly.
    LastKnown,
}

/// The DID document that a resync goes by.
pub(super) struct WorkingDocument {
    /// It is boxed, since it is held while the resync waits for its turn at the PDS.
    pub document: Box<Document>,
    pub freshness: Freshness,
}

pub(super) struct ResyncAttempt<'a> {
    pub resyncer: &'a Resyncer,
    /// The account as it was when the resync started.
    pub account: &'a Account,
    /// Whether the PDS has said if the account is active. Two branches of [`Self::run`] share it.
    has_pds_answered: AtomicBool,
}

impl<'a> ResyncAttempt<'a> {
    pub fn new(resyncer: &'a Resyncer, account: &'a Account) -> Self {
        Self {
            resyncer,
            account,
            has_pds_answered: AtomicBool::new(false),
        }
    }

    /// Checks the DID document, the status, the records and the handle. Puts what the relay said in `relay_answer`.
    ///
    /// An event may have reported the account as inactive, and a slow PDS must not keep such an account served. So a
    /// timer runs beside the checks, even while they wait for a permit.
    pub async fn run(&self, relay_answer: &mut RelayAnswer) -> Result<Completeness, ResyncError> {
        tokio::select! {
            checked = self.check(relay_answer) => checked,
            Err(error) = self.hide_if_pds_is_slow() => Err(error.into()),
        }
    }

    pub fn has_pds_answered(&self) -> bool {
        self.has_pds_answered.load(Relaxed)
    }

    pub fn note_pds_answer(&self) {
        self.has_pds_answered.store(true, Relaxed);
        self.resyncer.metrics.has_heard_a_pds.store(true, Relaxed);
    }

    /// Lets an event's inactive status hide the account, unless the PDS answers within [`EVENT_GRACE`]. Returns only
    /// if that cannot be stored.
    async fn hide_if_pds_is_slow(&self) -> Result<Infallible, StoreError> {
        let status = &self.account.status;
        if status.event.is_some() && !status.is_hidden_by_event {
            Box::pin(tokio::time::sleep(EVENT_GRACE)).await;

            // The flag is read inside the update, since the answer may come while the update waits for the database.
            let hide_if_unanswered = |status: &mut AccountStatus| {
                if !self.has_pds_answered() {
                    status.on_pds_silence();
                }
            };
            let accounts = &self.resyncer.accounts;
            Box::pin(accounts.update_status(&self.account.did, hide_if_unanswered)).await?;
        }
        std::future::pending().await
    }

    async fn check(&self, relay_answer: &mut RelayAnswer) -> Result<Completeness, ResyncError> {
        let _failing_permit = match self.account.error {
            Some(_) => Some(self.resyncer.failing.acquire().await),
            None => None,
        };

        let working = match self.resolve_and_ask_relay(relay_answer).await {
            Ok(working) => working,
            Err(ResyncError::Did(DidError::Tombstoned(_))) => {
                return Box::pin(self.store_tombstone(relay_answer)).await;
            }
            Err(error) => return Err(error),
        };
        Box::pin(self.check_labelers()).await?;
        self.check_pds_and_handle(&working, relay_answer).await
    }

    async fn resolve_and_ask_relay(&self, relay_answer: &mut RelayAnswer) -> Result<WorkingDocument, ResyncError> {
        let document_host = {
            let (url, _trust) = self.resyncer.resolver.locate(&self.account.did)?;
            url.origin()
        };
        let permit = self.resyncer.lookups.acquire(document_host).await;
        let (resolved, answer) = Box::pin(async {
            let ask_relay = self.resyncer.relay.ask(self.account);
            tokio::join!(self.resolve(), ask_relay)
        })
        .await;
        drop(permit);

        *relay_answer = answer?;
        resolved
    }

    /// Resolves the DID, and stores the document if it has changed.
    async fn resolve(&self) -> Result<WorkingDocument, ResyncError> {
        let resolver = &self.resyncer.resolver;
        let resolved = resolver.document(&self.account.did, self.first_timeout()).await;
        let stored = self.account.document();

        match (resolved, stored) {
            (Ok(document), stored) => {
                let has_changed = stored.is_none_or(|stored| stored.json != document.json);
                if has_changed {
                    self.resyncer.accounts.set_document(&document).await?;
                }
                Ok(WorkingDocument {
                    document: Box::new(document),
                    freshness: Freshness::Fresh,
                })
            }
            // During an outage of the PLC directory, the resync goes on with the stored document.
            (Err(DidError::Unavailable(outage)), Some(stored)) => Ok(WorkingDocument {
                document: Box::new(stored),
                freshness: self.freshness_during(&outage),
            }),
            (Err(error), _) => Err(error.into()),
        }
    }

    fn freshness_during(&self, outage: &HttpError) -> Freshness {
        let is_not_found = outage.rejection().is_some_and(|rejection| rejection.status == 404);
        if is_not_found || self.account.attempts >= SYNC_ATTEMPTS {
            Freshness::LastKnown
        } else {
            Freshness::Doubtful
        }
    }

    /// A tombstoned DID has no PDS to ask and claims no handle. Its account counts as deleted.
    async fn store_tombstone(&self, relay_answer: &RelayAnswer) -> Result<Completeness, ResyncError> {
        self.store_pds_status(Some(Inactive::Deleted), relay_answer).await?;
        let completeness = self.resyncer.handles.check(self.account, None).await?;
        Ok(completeness)
    }

    async fn check_labelers(&self) -> Result<(), ResyncError> {
        for labeler in &self.resyncer.labelers {
            if let Err(error) = Box::pin(labeler.check(self.account)).await {
                return Err(ResyncError::Labeler(labeler.did.clone(), error));
            }
        }
        Ok(())
    }

    /// Runs both checks to their end, even if one of them fails.
    async fn check_pds_and_handle(
        &self,
        working: &WorkingDocument,
        relay_answer: &RelayAnswer,
    ) -> Result<Completeness, ResyncError> {
        let claimed_handle = working.document.claimed_handle.as_ref();
        let (status, handle) = tokio::join!(
            async {
                let _permit = self.resyncer.listings.acquire(working.document.pds.origin()).await;
                Box::pin(self.check_pds(working, relay_answer)).await
            },
            self.resyncer.handles.check(self.account, claimed_handle)
        );

        match (status?, handle?, working.freshness) {
            (Completeness::Complete, Completeness::Complete, Freshness::Fresh) => Ok(Completeness::Complete),
            _ => Ok(Completeness::Partial),
        }
    }

    /// Returns the timeout for the DID lookup and for `getRepoStatus`, which show whether the account's
    /// hosts are up at all.
    pub fn first_timeout(&self) -> Duration {
        let config = &self.resyncer.config;
        let request_timeout = self.resyncer.resolver.client().timeout();

        let is_last_try = config.mode == Mode::Once && self.account.attempts + 1 >= SYNC_ATTEMPTS;
        if is_last_try && config.is_whole_network() {
            request_timeout / DEAD_HOST_TIMEOUT_DIVISOR
        } else {
            request_timeout
        }
    }
}
