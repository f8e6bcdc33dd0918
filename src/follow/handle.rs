//! Checks that the handle in an account's DID document resolves back to the account.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use crate::atproto::Handle;
use crate::atproto::handle::HandleError;
use crate::atproto::identity::Resolver;
use crate::clock;
use crate::data::store::{Account, HandleCheck, Store, StoreError};
use crate::work::ConcurrencyLimit;

/// Short, since the account's next resync waits for this.
const TIMEOUT: Duration = Duration::from_secs(8);
/// How long a handle outlives an outage of its DNS or web server.
const GRACE: Duration = Duration::from_secs(24 * 60 * 60);

pub struct HandleChecker {
    store: Arc<Store>,
    resolver: Arc<Resolver>,
    lookups: ConcurrencyLimit,
}

impl HandleChecker {
    pub fn new(store: Arc<Store>, resolver: Arc<Resolver>) -> Self {
        Self {
            store,
            resolver,
            lookups: ConcurrencyLimit::new(256),
        }
    }

    /// Keeps the claimed handle only if it resolves back. Returns whether there was an answer, yes or no.
    pub async fn check(&self, account: &Account, claim: Option<&Handle>) -> Result<bool, StoreError> {
        let resolved = match claim {
            None => Ok(()),
            Some(claim) => {
                let _permit = self.lookups.acquire().await;
                match Box::pin(timeout(TIMEOUT, self.resolver.handle(claim))).await {
                    Ok(Ok(did)) if did == account.did => Ok(()),
                    Ok(Ok(_)) => Err(HandleError::NotFound(claim.clone())),
                    Ok(Err(error)) => Err(error),
                    Err(_) => Err(HandleError::Unavailable(claim.clone(), "it timed out".into())),
                }
            }
        };
        let before = &account.handle;
        let found = match &resolved {
            Ok(()) => HandleCheck {
                name: claim.cloned(),
                ..HandleCheck::default()
            },
            Err(HandleError::NotFound(claim)) => {
                let error = Some(format!("the handle {claim} does not resolve to this account"));
                HandleCheck {
                    error,
                    ..HandleCheck::default()
                }
            }
            Err(outage @ HandleError::Unavailable(..)) => {
                let now = clock::network::date();
                let doubted_at = before.doubted_at.map_or(now, |since| since.min(now));
                let is_kept = before.name.as_ref() == claim && clock::between(doubted_at, now) < GRACE;
                let (name, doubted_at) = if is_kept {
                    (claim.cloned(), Some(doubted_at))
                } else {
                    (None, None)
                };
                HandleCheck {
                    name,
                    doubted_at,
                    error: Some(outage.to_string()),
                }
            }
        };
        if let Some(error) = found.error.as_ref().filter(|_| before.error.is_none()) {
            tracing::warn!(did = %account.did, "{error}");
        }
        if found != *before {
            Box::pin(self.store.accounts.set_handle(&account.did, &found)).await?;
        }
        Ok(!matches!(resolved, Err(HandleError::Unavailable(..))))
    }
}
