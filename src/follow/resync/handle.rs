//! Checks that the handle in an account's DID document resolves back to the account.
//!
//! A DID document can claim any handle. Only the owner of the domain can make the handle point back, so the mirror
//! uses a handle only if both directions agree.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::Completeness;
use crate::atproto::handle::HandleError;
use crate::atproto::identity::Resolver;
use crate::atproto::{Did, Handle};
use crate::clock;
use crate::data::store::{Account, Accounts, HandleCheck, StoreError};
use crate::work::ConcurrencyLimit;

/// It is short, since the account's next resync waits for this one to end.
const TIMEOUT: Duration = Duration::from_secs(8);
/// How long a handle outlives an outage of its DNS or web server.
const GRACE: Duration = Duration::from_secs(24 * 60 * 60);
const LOOKUPS_AT_ONCE: usize = 256;

pub(super) struct HandleChecker {
    accounts: Accounts,
    resolver: Arc<Resolver>,
    lookups: ConcurrencyLimit,
}

impl HandleChecker {
    pub fn new(accounts: Accounts, resolver: Arc<Resolver>) -> Self {
        Self {
            accounts,
            resolver,
            lookups: ConcurrencyLimit::new(LOOKUPS_AT_ONCE),
        }
    }

    /// Keeps the claimed handle only if it resolves back. The result is complete if there was an answer, yes or no.
    pub async fn check(&self, account: &Account, claim: Option<&Handle>) -> Result<Completeness, StoreError> {
        let confirmed = match claim {
            Some(claim) => self.confirm(claim, &account.did).await,
            None => Ok(()),
        };
        let completeness = match confirmed {
            Ok(()) | Err(HandleError::NotFound(_)) => Completeness::Complete,
            Err(HandleError::Unavailable(..)) => Completeness::Partial,
        };

        let before = &account.handle;
        let after = next_state(before, claim, confirmed);
        if let Some(error) = &after.error
            && before.error.is_none()
        {
            tracing::warn!("{error}");
        }
        if after != *before {
            Box::pin(self.accounts.set_handle(&account.did, &after)).await?;
        }
        Ok(completeness)
    }

    /// Resolves the handle. One that leads to another account counts as not found.
    async fn confirm(&self, claim: &Handle, did: &Did) -> Result<(), HandleError> {
        let _permit = self.lookups.acquire().await;
        let lookup = Box::pin(timeout(TIMEOUT, self.resolver.handle(claim)));
        let Ok(resolved) = lookup.await else {
            return Err(HandleError::Unavailable(claim.clone(), "it timed out".into()));
        };

        if resolved? == *did {
            Ok(())
        } else {
            Err(HandleError::NotFound(claim.clone()))
        }
    }
}

/// What to store about the handle, given what was stored `before` and how the lookup went.
fn next_state(before: &HandleCheck, claim: Option<&Handle>, confirmed: Result<(), HandleError>) -> HandleCheck {
    match confirmed {
        Ok(()) => HandleCheck {
            name: claim.cloned(),
            ..HandleCheck::default()
        },
        Err(HandleError::NotFound(claim)) => HandleCheck {
            error: Some(format!("the handle {claim} does not resolve to this account")),
            ..HandleCheck::default()
        },
        Err(outage @ HandleError::Unavailable(..)) => state_during_outage(before, claim, &outage),
    }
}

/// An outage does not show that a handle is gone, so one that was confirmed is kept for [`GRACE`].
fn state_during_outage(before: &HandleCheck, claim: Option<&Handle>, outage: &HandleError) -> HandleCheck {
    let now = clock::network::date();
    let doubted_at = match before.doubted_at {
        Some(since) => since.min(now),
        None => now,
    };
    let error = Some(outage.to_string());

    let was_confirmed = before.name.as_ref() == claim;
    if was_confirmed && clock::between(doubted_at, now) < GRACE {
        HandleCheck {
            name: claim.cloned(),
            doubted_at: Some(doubted_at),
            error,
        }
    } else {
        HandleCheck {
            error,
            ..HandleCheck::default()
        }
    }
}
