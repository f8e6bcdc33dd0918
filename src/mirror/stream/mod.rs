//! Reads the chosen source, and passes on the few events that matter.
//!
//! It has a thread of its own, so that nothing else that the daemon does can delay the socket.

mod endpoint;
mod hosts;
mod protocol;
mod session;

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use url::Url;

use self::endpoint::{Endpoint, Next};
use self::protocol::Protocol;
use super::health::Pulse;
use super::ingest::Inbox;
use super::{Mirror, MirrorError, Source};
use crate::atproto::http::host_of;
use crate::atproto::jetstream;
use crate::clock::{self, Timestamp};
use crate::store::Cursor;

/// Replaying more than this of what another server has delivered costs more than reconciling.
const MAX_OVERLAP: Duration = Duration::from_secs(60 * 60);

/// Blocks until `stop`.
pub fn run(mirror: Arc<Mirror>, inbox: Inbox, stop: CancellationToken) -> Result<(), MirrorError> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| MirrorError::Internal(error.to_string()))?;
    let result = runtime.block_on(async {
        match &mirror.settings.source {
            Source::Relay => follow(&mirror, &inbox, Protocol::Relay, &mirror.settings.relays, &stop).await,
            Source::Jetstream(urls) => follow(&mirror, &inbox, Protocol::Jetstream, urls, &stop).await,
            Source::Pds => hosts::follow_each(&mirror, &inbox, &stop).await,
        }
    });
    runtime.shutdown_background();
    result
}

/// What the connections of one stream share.
struct Stream<'a> {
    mirror: &'a Mirror,
    inbox: &'a Inbox,
    protocol: Protocol,
    pulse: Arc<Pulse>,
}

/// Follows one stream until `stop`, failing over between the servers that carry it.
async fn follow(
    mirror: &Mirror,
    inbox: &Inbox,
    protocol: Protocol,
    urls: &[Url],
    stop: &CancellationToken,
) -> Result<(), MirrorError> {
    let stream = Stream { mirror, inbox, protocol, pulse: mirror.health.watch_stream() };
    let stored = mirror.data.store.cursors().await?;
    let mut servers = Vec::from_iter(urls.iter().map(|url| Server::new(protocol, url, &stored)));
    // A host's events come from no other stream of this run.
    let mut last_heard = stored.first().filter(|_| protocol != Protocol::Pds).map_or(0, |cursor| cursor.saved_at);
    stop.run_until_cancelled(async {
        while let Some(server) = servers.iter_mut().min_by_key(|server| server.retry_at()) {
            while server.attend(&stream, &mut last_heard).await == Next::Reconnect {}
        }
    })
    .await;
    for server in &mut servers {
        for endpoint in std::iter::once(&mut server.preferred).chain(&mut server.legacy) {
            endpoint.save_cursor(&stream).await;
        }
    }
    Ok(())
}

/// One server of a stream. A Jetstream server has two protocols, each with a cursor of its own.
struct Server {
    preferred: Endpoint,
    legacy: Option<Endpoint>,
    has_fallen_back: bool,
}

impl Server {
    fn new(protocol: Protocol, url: &Url, stored: &[Cursor]) -> Self {
        let endpoint = |url: Url| {
            let cursor = stored.iter().find(|cursor| cursor.url == url.as_str());
            Endpoint::new(url, cursor)
        };
        let (preferred, legacy) = match jetstream::current_endpoint(url).filter(|_| protocol == Protocol::Jetstream) {
            Some(current) => (endpoint(current), Some(endpoint(jetstream::legacy_endpoint(url)))),
            None => (endpoint(url.clone()), None),
        };
        Self { preferred, legacy, has_fallen_back: false }
    }

    fn retry_at(&self) -> tokio::time::Instant {
        self.legacy.iter().map(|legacy| legacy.retry_at).fold(self.preferred.retry_at, Ord::max)
    }

    /// Reads one connection to its end. The preferred protocol is tried first every time, so that a
    /// passing fault, or a server's upgrade, does not leave us on the legacy one.
    async fn attend(&mut self, stream: &Stream<'_>, last_heard: &mut Timestamp) -> Next {
        let next = attend(&mut self.preferred, stream, self.legacy.is_some(), last_heard).await;
        let was_on_legacy = std::mem::replace(&mut self.has_fallen_back, next == Next::FallBack);
        let Some(legacy) = self.legacy.as_mut().filter(|_| next == Next::FallBack) else { return next };
        if !was_on_legacy {
            tracing::warn!("Jetstream at {} lacks the current protocol; using the legacy one", host_of(&legacy.url));
        }
        attend(legacy, stream, false, last_heard).await
    }
}

/// `last_heard` is when any server of this stream last delivered an event.
async fn attend(endpoint: &mut Endpoint, stream: &Stream<'_>, has_fallback: bool, last_heard: &mut Timestamp) -> Next {
    if clock::between(endpoint.heard_at, *last_heard) > MAX_OVERLAP {
        endpoint.cursor = None;
    }
    endpoint.has_gap |= endpoint.heard_at < *last_heard;
    let next = endpoint.attend(stream, has_fallback).await;
    *last_heard = endpoint.heard_at.max(*last_heard);
    next
}
