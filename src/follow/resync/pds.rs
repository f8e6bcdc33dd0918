//! The step of a resync that talks to the PDS: it learns whether the account is active, and has its records listed.
//!
//! The PDS has the last word on the status, but implementations give it in different ways. Most answer
//! `getRepoStatus`. Some lack that call or fail on it, and then only what they serve says anything.

use std::sync::atomic::Ordering::Relaxed;

use super::attempt::{Freshness, ResyncAttempt, WorkingDocument};
use super::error::ResyncError;
use super::listing::ListingError;
use super::{Completeness, is_failing_steadily};
use crate::atproto::document::Document;
use crate::atproto::http::HttpError;
use crate::atproto::xrpc::Service;
use crate::atproto::{Inactive, Rev};
use crate::data::store::{AccountStatus, RelayAnswer, StoreError};

/// The outcome of calling `getRepoStatus` on the PDS.
enum PdsAnswer {
    /// The account is active. Most servers also give the revision of its latest commit.
    Active(Option<Rev>),
    Inactive(Inactive),
    /// The PDS does not implement the call. The account counts as active if the PDS serves its repository.
    LacksCall,
    /// The call keeps failing. The PDS may still serve the repository, but that does not show that the
    /// account is active.
    Broken(ListingError),
}

impl ResyncAttempt<'_> {
    /// Stores the account's status and its records. The result is partial if the PDS did not give the status.
    pub async fn check_pds(
        &self,
        working: &WorkingDocument,
        relay_answer: &RelayAnswer,
    ) -> Result<Completeness, ResyncError> {
        let document = &*working.document;
        let answer = self.ask_status(document).await?;
        let is_said_to_be_active = matches!(answer, PdsAnswer::Active(_));
        let advertised_rev = match answer {
            PdsAnswer::Inactive(status) => return self.store_inactive(status, working.freshness, relay_answer).await,
            PdsAnswer::Broken(error) => return self.list_without_status(document, error).await,
            PdsAnswer::Active(rev) => {
                self.note_pds_answer();
                rev
            }
            PdsAnswer::LacksCall => None,
        };

        let lister = &self.resyncer.lister;
        let listed = lister.refresh(self.account, document, advertised_rev).await;
        // A PDS may also give the status as its reason for refusing the records.
        if let Err(error) = &listed
            && let Some(status) = error.account_status()
        {
            return self.store_inactive(status, working.freshness, relay_answer).await;
        }

        // The account is marked active only after the listing, so that a reactivated account does not
        // briefly serve sites that it has since deleted.
        if is_said_to_be_active || listed.is_ok() {
            self.note_pds_answer();
            self.store_pds_status(None, relay_answer).await?;
        }
        listed?;
        Ok(Completeness::Complete)
    }

    /// Keeps the records current although `getRepoStatus` keeps failing with `status_error`. If the listing fails
    /// too, that error is the one reported.
    async fn list_without_status(
        &self,
        document: &Document,
        status_error: ListingError,
    ) -> Result<Completeness, ResyncError> {
        let resyncer = self.resyncer;
        let listed = resyncer.lister.refresh_sparsely(self.account, document).await;
        if listed.is_err() {
            return Err(status_error.into());
        }

        resyncer.metrics.has_heard_a_pds.store(true, Relaxed);
        let did = &self.account.did;
        resyncer
            .accounts
            .update_status(did, AccountStatus::on_pds_silence)
            .await?;
        Ok(Completeness::Partial)
    }

    /// Calls `getRepoStatus`. Several PDS implementations keep serving a deactivated account's
    /// repository, so only this call reveals the status.
    async fn ask_status(&self, document: &Document) -> Result<PdsAnswer, ListingError> {
        let client = self.resyncer.resolver.client().with_timeout(self.first_timeout());
        let pds = Service::pds(&client, &document.pds);

        match pds.get_repo_status(&self.account.did).await {
            Ok(reply) => match reply.inactive {
                Some(status) if !status.is_about_syncing() => Ok(PdsAnswer::Inactive(status)),
                Some(_) | None => Ok(PdsAnswer::Active(reply.rev)),
            },
            Err(error) => self.answer_in_error(error),
        }
    }

    /// Reads a failed `getRepoStatus` as an answer, where it is one.
    fn answer_in_error(&self, error: HttpError) -> Result<PdsAnswer, ListingError> {
        if let Some(status) = Inactive::from_error(&error) {
            return Ok(PdsAnswer::Inactive(status));
        }
        if error.suggests_missing_route() {
            return Ok(PdsAnswer::LacksCall);
        }

        // Only a 500 counts. A gateway's 502 to 504 means that the whole PDS is down, so no other call would work.
        let is_internal_error = error.rejection().is_some_and(|rejection| rejection.status == 500);
        if is_internal_error && is_failing_steadily(self.account) {
            return Ok(PdsAnswer::Broken(error.into()));
        }
        Err(error.into())
    }

    /// Stores an inactive status from the PDS.
    ///
    /// A PDS that the account has moved away from also reports it as inactive. So except for a takedown, the status
    /// is fully trusted only if the DID document is fresh.
    async fn store_inactive(
        &self,
        reported: Inactive,
        freshness: Freshness,
        relay_answer: &RelayAnswer,
    ) -> Result<Completeness, ResyncError> {
        let status = match freshness {
            _ if reported == Inactive::Takendown => reported,
            Freshness::Fresh => reported,
            // This status hides the sites but, unlike `deleted`, does not start the retention period
            // after which they are removed.
            Freshness::LastKnown => Inactive::unexplained(),
            Freshness::Doubtful => return Err(ListingError::MayHaveMoved(reported).into()),
        };

        self.note_pds_answer();
        if self.account.status.pds.as_ref() != Some(&status) {
            tracing::info!("the account is {status}");
        }
        self.store_pds_status(Some(status), relay_answer).await?;
        Ok(Completeness::Complete)
    }

    /// Stores the PDS's answer, where `None` means active.
    pub async fn store_pds_status(
        &self,
        answer: Option<Inactive>,
        relay_answer: &RelayAnswer,
    ) -> Result<(), StoreError> {
        let events_at_start = self.account.status.event_count;
        let update = |status: &mut AccountStatus| {
            if status.event_count == events_at_start {
                status.on_pds_answer(answer.clone(), relay_answer);
            } else {
                // An event arrived after this resync started, so this answer may be older and must not dismiss it.
                // The event has queued another resync, which will decide.
                status.pds = answer.clone();
            }
        };
        self.resyncer.accounts.update_status(&self.account.did, update).await
    }
}
