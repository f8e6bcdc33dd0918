//! Reads the chosen source, and passes on the few events that matter.
//!
//! It has a thread of its own, so that nothing else that the daemon does can delay the socket.
//! `endpoint` connects and reconnects, `session` reads one connection, and `protocol` has all that
//! differs between the sources. `batching` keeps a busy stream cheap.

mod batching;
mod endpoint;
mod hosts;
mod position;
mod protocol;
mod session;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use url::Url;

pub use self::batching::Batching;
use self::endpoint::{Endpoint, Next};
use self::protocol::Protocol;
use super::inbox::{Event, Inbox};
use super::shared::{KnownAccounts, Metrics, Triggers};
use super::{EventSource, FollowConfig};
use crate::atproto::http::{Client, host_of};
use crate::clock::Steady;
use crate::data::store::{Cursor, Store};
use crate::work::{Heartbeat, Heartbeats, LoopError};

/// A server's cursor is discarded if other servers have delivered events for this long since it was
/// saved. Replaying those events would cost more than resyncing every account.
const MAX_OVERLAP: Duration = Duration::from_secs(60 * 60);

/// Reads the event stream, and sends the relevant events to ingest through the inbox.
pub struct StreamReader {
    /// The stream reader only reads from the store. Every write goes through the inbox, so that writes
    /// stay in stream order.
    pub(super) store: Arc<Store>,
    pub(super) client: Client,
    pub(super) settings: Arc<FollowConfig>,
    pub(super) known: Arc<KnownAccounts>,
    pub(super) inbox: Inbox,
    pub(super) triggers: Arc<Triggers>,
    pub(super) connected_relay: watch::Sender<Url>,
    pub(super) metrics: Arc<Metrics>,
    pub(super) heartbeats: Heartbeats,
    pub(super) batching: Batching,
}

impl StreamReader {
    /// Reads the stream until `stop` is cancelled. This blocks the calling thread.
    pub fn run(self, stop: &CancellationToken) -> Result<(), LoopError> {
        let reader = Arc::new(self);
        let pausing = reader.clone();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .on_thread_park(move || pausing.batching.pause(&pausing.metrics))
            .build();
        let runtime = runtime.map_err(|error| LoopError::Internal(error.to_string()))?;
        let result = runtime.block_on(async {
            match &reader.settings.source {
                EventSource::Relay => reader.follow(Protocol::Relay, &reader.settings.relays, stop).await,
                EventSource::Jetstream(urls) => reader.follow(Protocol::Jetstream, urls, stop).await,
                EventSource::Pds => hosts::follow_each(&reader, stop).await,
            }
        });
        runtime.shutdown_background();
        result
    }

    /// Follows one stream until `stop`, failing over between the servers that carry it.
    async fn follow(&self, protocol: Protocol, urls: &[Url], stop: &CancellationToken) -> Result<(), LoopError> {
        let (heartbeat, server_heartbeat) = (
            self.heartbeats.register("stream"),
            self.metrics.servers.register("server"),
        );
        let stream = Stream {
            reader: self,
            protocol,
            heartbeat,
            server_heartbeat,
        };
        let stored = self.store.cursors.cursors().await?;
        let mut servers = Vec::from_iter(urls.iter().map(|url| Server::new(protocol, url, &stored)));
        // A PDS's stream has one server, so no other can have delivered its events.
        let latest = stored.first().filter(|_| !protocol.traits().is_one_pds);
        let mut last_heard = latest.map_or(Steady::AT_ONCE, |cursor| Steady::at_date(cursor.reached_at));
        stop.run_until_cancelled(async {
            while let Some(server) = servers.iter_mut().min_by_key(|server| server.retry_at()) {
                while server.read_connection(&stream, &mut last_heard).await == Next::Reconnect {}
            }
        })
        .await;
        for server in &mut servers {
            for endpoint in std::iter::once(&mut server.preferred).chain(&mut server.legacy) {
                endpoint.position.report(&stream).await;
            }
        }
        Ok(())
    }

    /// Whether an event about this account is relevant to the mirror. `is_wisp` is whether the event
    /// names a wisp record.
    fn wants(&self, did: &str, is_wisp: bool) -> bool {
        (is_wisp && self.settings.is_whole_network()) || self.known.contains(did)
    }
}

/// What the connections of one stream share. `--source pds` has a stream for each host, and the others have one.
struct Stream<'a> {
    reader: &'a StreamReader,
    protocol: Protocol,
    /// Beats while the read loop is running, to show that it is not stuck.
    heartbeat: Arc<Heartbeat>,
    /// Beats when the server shows that it is alive, for example by sending a message.
    server_heartbeat: Arc<Heartbeat>,
}

impl Stream<'_> {
    async fn send(&self, event: Event) {
        // Sending blocks while the inbox is full. That means that ingest is stuck, which its own
        // heartbeat shows, so ours is suspended.
        self.heartbeat.beat(Duration::MAX);
        self.reader.inbox.send(event).await;
    }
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
        let (preferred, legacy) = protocol.endpoints(url);
        Self {
            preferred: endpoint(preferred),
            legacy: legacy.map(endpoint),
            has_fallen_back: false,
        }
    }

    fn retry_at(&self) -> tokio::time::Instant {
        self.legacy
            .iter()
            .map(|legacy| legacy.retry_at)
            .fold(self.preferred.retry_at, Ord::max)
    }

    /// Reads one connection to its end. The preferred protocol is tried first every time, so that we do
    /// not stay on the legacy one after a temporary fault, or after the server is upgraded.
    async fn read_connection(&mut self, stream: &Stream<'_>, last_heard: &mut Steady) -> Next {
        let next = read_connection(&mut self.preferred, stream, self.legacy.is_some(), last_heard).await;
        let was_on_legacy = std::mem::replace(&mut self.has_fallen_back, next == Next::FallBack);
        let Some(legacy) = self.legacy.as_mut().filter(|_| next == Next::FallBack) else {
            return next;
        };
        if !was_on_legacy {
            tracing::warn!(
                "Jetstream at {} lacks the current protocol; using the legacy one",
                host_of(&legacy.position.url)
            );
        }
        read_connection(legacy, stream, false, last_heard).await
    }
}

/// `last_heard` is when any server of this stream last delivered an event.
async fn read_connection(
    endpoint: &mut Endpoint,
    stream: &Stream<'_>,
    has_fallback: bool,
    last_heard: &mut Steady,
) -> Next {
    if last_heard.since(endpoint.position.heard_at) > MAX_OVERLAP {
        endpoint.position.cursor = None;
    }
    endpoint.has_gap |= last_heard.since(endpoint.position.heard_at) > Duration::ZERO;
    let next = endpoint.read_connection(stream, has_fallback).await;
    *last_heard = endpoint.position.heard_at.max(*last_heard);
    next
}
