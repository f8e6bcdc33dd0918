//! What `run` and `sync` share: signals, resolving targets, and opening the mirror.

use std::sync::Arc;

use futures_util::StreamExt;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::options::Options;
use super::target::{AccountName, NamedTarget};
use crate::atproto::http::Client;
use crate::atproto::identity::{HandleError, Resolver};
use crate::atproto::{Did, Handle};
use crate::mirror::{DataDir, Mirror, Mode};
use crate::store::{Scope, Store, Target};

const CONCURRENT_LOOKUPS: usize = 16;
const WANTED_OPEN_FILES: u64 = 16_384;

/// Cancelled by SIGTERM or SIGINT.
pub fn stop_signal() -> std::io::Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = CancellationToken::new();
    let on_signal = stop.clone().drop_guard();
    tokio::spawn(async move {
        let _on_signal = on_signal;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    });
    Ok(stop)
}

pub struct Opened {
    pub mirror: Arc<Mirror>,
    /// Why some targets are left out.
    pub unresolved: Vec<String>,
}

/// A daemon needs all of its targets; `sync` goes on with those that resolve.
pub async fn open(options: &Options, named: &[NamedTarget], mode: Mode) -> anyhow::Result<Opened> {
    raise_open_file_limit();
    let (network, settings) = (&options.network, options.settings()?);
    let client = Arc::new(Client::new(network.allow_private_hosts, network.request_timeout)?);
    let resolver = Resolver::new(client.clone(), network.plc.clone(), network.handle_resolver.clone());
    let data = DataDir::open_exclusive(&options.data_dir()?, options.floor()).await?;

    let lookups = futures_util::stream::iter(named).map(async |target| {
        let did = match &target.account {
            AccountName::Did(did) => resolver.locate(did).map(|_| did.clone())?,
            AccountName::Handle(handle) => resolve(&resolver, &data.store, handle).await?,
        };
        anyhow::Ok(Target { did, rkey: target.rkey.clone() })
    });
    let (mut targets, mut unresolved) = (Vec::new(), Vec::new());
    for result in lookups.buffered(CONCURRENT_LOOKUPS).collect::<Vec<_>>().await {
        match result {
            Ok(target) => targets.push(target),
            Err(error) => unresolved.push(error.to_string()),
        }
    }
    if !unresolved.is_empty() && (mode == Mode::Daemon || targets.is_empty()) {
        data.store.close().await;
        anyhow::bail!(unresolved.join("; "));
    }
    let scope = if named.is_empty() { Scope::Network } else { Scope::Targets(targets) };
    Ok(Opened { mirror: Mirror::open(data, settings, scope, mode, client, resolver).await?, unresolved })
}

/// A handle that resolved before keeps its meaning through an outage or a rename, so that an
/// unattended mirror still starts.
async fn resolve(resolver: &Resolver, store: &Store, handle: &Handle) -> anyhow::Result<Did> {
    let known = store.did_of(handle).await?;
    let mut resolved = resolver.handle(handle).await;
    for failures in 0..2 {
        if known.is_none() && matches!(resolved, Err(HandleError::Unavailable(..))) {
            tokio::time::sleep(crate::clock::backoff(failures, std::time::Duration::MAX) / 2).await;
            resolved = resolver.handle(handle).await;
        }
    }
    match (resolved, known) {
        (Ok(did), known) => {
            if let Some(known) = known.filter(|known| *known != did) {
                tracing::warn!("{handle} has passed from {known} to {did}, which is followed from now on");
            }
            store.remember_target_handle(handle, &did).await?;
            Ok(did)
        }
        (Err(error), Some(known)) => {
            tracing::warn!("{error}; going on with {known}, which had it last");
            Ok(known)
        }
        (Err(error), None) => Err(error.into()),
    }
}

/// The usual soft limit of 1,024 is less than a backfill's sockets and files.
fn raise_open_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(WANTED_OPEN_FILES);
    if limit.current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit })
    {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}

/// Named sites that do not exist, in words.
pub async fn missing_targets(store: &Store) -> anyhow::Result<Vec<String>> {
    let describe = |(account, rkey, others): (String, _, Option<String>)| match others {
        Some(others) => format!("{account} has no site named {rkey}; it has {}", crate::text::excerpt(&others)),
        None => format!("{account} has no site named {rkey}, nor any other"),
    };
    Ok(store.missing_targets().await?.into_iter().map(describe).collect())
}
