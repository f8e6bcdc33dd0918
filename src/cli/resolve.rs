//! Turns the accounts that the user named into DIDs.
//!
//! A handle can be resolved from the mirror's database or over the network, and which is right depends on the command:
//!
//! - One that works on what the mirror has uses [`locally`] or [`known`], and so needs no network.
//! - `block` and `purge` may name an account that the mirror has never seen, and use [`anywhere`].
//! - `run` and `sync` follow whoever has the handle at present, and use [`over_network`].

use std::time::Duration;

use super::options::Options;
use super::target::{AccountName, NamedTarget};
use crate::atproto::handle::HandleError;
use crate::atproto::identity::Resolver;
use crate::atproto::{Did, Handle};
use crate::data::store::{Target, Targets};
use crate::work::Backoff;

/// How often to ask for a handle whose server cannot be reached.
const HANDLE_ATTEMPTS: u32 = 3;
const HANDLE_BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(500),
    longest: Duration::from_secs(1),
};

/// Resolves a target from the handles that the mirror has seen, without using the network.
pub async fn locally(stored: &Targets, named: &NamedTarget) -> anyhow::Result<Target> {
    let did = match &named.account {
        AccountName::Did(did) => did.clone(),
        AccountName::Handle(handle) => {
            let Some(did) = stored.did_of(handle).await? else {
                anyhow::bail!("no mirrored account has the handle {handle}; check its spelling, or give the DID");
            };
            did
        }
    };
    Ok(named.with_did(did))
}

/// Like [`locally`], but also fails if the mirror does not know the account or site.
pub async fn known(stored: &Targets, named: &NamedTarget) -> anyhow::Result<Target> {
    let target = locally(stored, named).await?;
    let is_known = stored.has_heard_of(&target).await?;
    anyhow::ensure!(is_known, "{named} is not in this mirror");
    Ok(target)
}

/// Resolves each target as [`known`] does, in the same order.
pub async fn all_known(stored: &Targets, named_targets: &[NamedTarget]) -> anyhow::Result<Vec<Target>> {
    let mut targets = Vec::new();
    for named in named_targets {
        targets.push(known(stored, named).await?);
    }
    Ok(targets)
}

/// Resolves a target from the handles that the mirror has seen, or failing that over the network.
pub async fn anywhere(options: &Options, stored: &Targets, named: &NamedTarget) -> anyhow::Result<Target> {
    if let AccountName::Handle(handle) = &named.account
        && stored.did_of(handle).await?.is_none()
    {
        // This stores the handle's DID, which is where `locally` then finds it.
        let resolver = options.resolver()?;
        resolve_handle(&resolver, stored, handle).await?;
    }
    locally(stored, named).await
}

/// Resolves a target's handle over the network. Of a DID, it only checks that the resolver could look it up.
pub async fn over_network(resolver: &Resolver, stored: &Targets, named: &NamedTarget) -> anyhow::Result<Target> {
    let did = match &named.account {
        AccountName::Did(did) => {
            resolver.locate(did)?;
            did.clone()
        }
        AccountName::Handle(handle) => resolve_handle(resolver, stored, handle).await?,
    };
    Ok(named.with_did(did))
}

/// Resolves a handle and remembers its DID. If that fails, because of an outage or a rename, falls back to the DID that
/// last had the handle, so that an unattended mirror still starts.
async fn resolve_handle(resolver: &Resolver, stored: &Targets, handle: &Handle) -> anyhow::Result<Did> {
    let known = stored.did_of(handle).await?;

    // With a DID to fall back on, the start need not wait for the outage to end.
    let is_worth_retrying = |error: &HandleError| known.is_none() && matches!(error, HandleError::Unavailable(..));
    let resolved = HANDLE_BACKOFF
        .retry(HANDLE_ATTEMPTS, is_worth_retrying, || resolver.handle(handle))
        .await;

    match resolved {
        Ok(did) => {
            if let Some(known) = known
                && known != did
            {
                tracing::warn!("{handle} has passed from {known} to {did}, which is followed from now on");
            }
            stored.remember_target_handle(handle, &did).await?;
            Ok(did)
        }
        Err(error) => {
            let Some(known) = known else {
                return Err(error.into());
            };
            tracing::warn!("{error}; going on with {known}, which had it last");
            Ok(known)
        }
    }
}
