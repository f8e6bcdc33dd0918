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

use self::endpoint::Endpoint;
use self::protocol::Protocol;
use super::health::Pulse;
use super::ingest::Inbox;
use super::{Mirror, MirrorError, Source};
use crate::atproto::jetstream;
use crate::clock;

/// Replaying more than this of what another server has delivered costs more than reconciling.
const MAX_OVERLAP: Duration = Duration::from_secs(60 * 60);

/// Blocks until `stop`.
pub fn run(mirror: Arc<Mirror>, inbox: Inbox, stop: CancellationToken) -> Result<(), MirrorError> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| MirrorError::Internal(error.to_string()))?;
    let result = runtime.block_on(async {
        match &mirror.settings.source {
            Source::Relay => follow(&mirror, &inbox, Protocol::Relay, &mirror.settings.relays, &stop).await,
            Source::Jetstream(urls) => {
                follow(
                    &mirror,
                    &inbox,
                    Protocol::Jetstream,
                    &Vec::from_iter(urls.iter().flat_map(jetstream::endpoints)),
                    &stop,
                )
                .await
            }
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
    let mut endpoints = Vec::from_iter(
        urls.iter().map(|url| Endpoint::new(url.clone(), stored.iter().find(|cursor| cursor.url == url.as_str()))),
    );
    // A host's events come from no other stream of this run.
    let mut last_heard = stored.first().filter(|_| protocol != Protocol::Pds).map_or(0, |cursor| cursor.saved_at);
    stop.run_until_cancelled(async {
        while let Some(endpoint) = endpoints.iter_mut().min_by_key(|endpoint| endpoint.retry_at) {
            if clock::between(endpoint.heard_at, last_heard) > MAX_OVERLAP {
                endpoint.cursor = None;
            }
            endpoint.has_gap |= endpoint.heard_at < last_heard;
            while endpoint.attend(&stream).await {}
            last_heard = last_heard.max(endpoint.heard_at);
        }
    })
    .await;
    for endpoint in &mut endpoints {
        endpoint.save_cursor(&stream).await;
    }
    Ok(())
}
