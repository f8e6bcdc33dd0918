//! Reads the chosen source, and passes on the few events that matter.
//!
//! The reader has a thread of its own, so that nothing else that the daemon does can delay the socket. Its parts,
//! from the outside in:
//!
//! | File | Does |
//! |---|---|
//! | `hosts` | keeps one stream for each PDS, with `--source pds`. The other sources have a single stream |
//! | this one | follows a stream, and fails over between the servers that carry it |
//! | `server` | chooses between a server's current and legacy endpoint |
//! | `endpoint` | connects to one URL, and decides when and from where to connect again |
//! | `connection` | reads one connection |
//!
//! `position` holds an endpoint's cursor, `protocol` has all that differs between the sources, and `batching` keeps
//! a busy stream cheap.

mod batching;
mod connection;
mod endpoint;
mod hosts;
mod position;
mod protocol;
mod server;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use url::Url;

use self::batching::Batching;
use self::endpoint::AfterConnection;
use self::protocol::Protocol;
use self::server::StreamServer;
use super::inbox::{Inbox, StreamEvent};
use super::shared::{KnownAccounts, Metrics, Shared, Triggers};
use super::{EventSource, FollowConfig};
use crate::atproto::http::Client;
use crate::clock::Steady;
use crate::data::store::{Accounts, Announcements, Cursor, Cursors, Store};
use crate::work::{Heartbeat, Heartbeats, LoopError};

/// Reads the event stream, and sends the relevant events to ingest through the inbox.
///
/// It only reads from the store. Every write goes through the inbox, so that writes stay in the stream's order.
pub struct StreamReader {
    accounts: Accounts,
    announcements: Announcements,
    cursors: Cursors,
    client: Client,
    config: Arc<FollowConfig>,
    known: Arc<KnownAccounts>,
    triggers: Arc<Triggers>,
    metrics: Arc<Metrics>,
    inbox: Inbox,
    /// Tells the resyncs which relay we have connected to, so that they ask the same one.
    connected_relay: watch::Sender<Url>,
    heartbeats: Heartbeats,
    batching: Batching,
}

impl StreamReader {
    pub(super) fn new(
        store: &Store,
        shared: &Shared,
        client: Client,
        inbox: Inbox,
        connected_relay: watch::Sender<Url>,
        heartbeats: Heartbeats,
    ) -> Self {
        Self {
            accounts: store.accounts.clone(),
            announcements: store.announcements.clone(),
            cursors: store.cursors.clone(),
            client,
            config: shared.config.clone(),
            known: shared.known.clone(),
            triggers: shared.triggers.clone(),
            metrics: shared.metrics.clone(),
            inbox,
            connected_relay,
            heartbeats,
            batching: Batching::default(),
        }
    }

    /// Reads the stream until `stop` is cancelled. This blocks the calling thread.
    pub fn run(self, stop: &CancellationToken) -> Result<(), LoopError> {
        let reader = Arc::new(self);
        let idle_reader = reader.clone();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .on_thread_park(move || idle_reader.batching.pause(&idle_reader.metrics))
            .build()
            .map_err(|error| LoopError::Internal(error.to_string()))?;

        let result = runtime.block_on(async {
            match &reader.config.source {
                EventSource::Relay => reader.follow(Protocol::Relay, &reader.config.relays, stop).await,
                EventSource::Jetstream(urls) => reader.follow(Protocol::Jetstream, urls, stop).await,
                EventSource::Pds => hosts::follow_each(&reader, stop).await,
            }
        });
        // Dropping the runtime would wait for its blocking tasks, and a stop must not.
        runtime.shutdown_background();
        result
    }

    /// Follows one stream until `stop`. `urls` are the servers that carry it, in order of preference.
    async fn follow(&self, protocol: Protocol, urls: &[Url], stop: &CancellationToken) -> Result<(), LoopError> {
        let stream = Stream {
            reader: self,
            protocol,
            heartbeat: self.heartbeats.register("stream"),
            server_heartbeat: self.metrics.servers.register("server"),
        };
        let stored = self.cursors.cursors().await?;
        let mut servers: Vec<StreamServer> = urls
            .iter()
            .map(|url| StreamServer::new(protocol, url, &stored))
            .collect();

        let last_heard = last_heard_before_start(protocol, &stored);
        stop.run_until_cancelled(stream.keep_reading(&mut servers, last_heard))
            .await;

        // The stop may have come between two reports, and the next start should not read those events again.
        for server in &mut servers {
            server.report_positions(&stream).await;
        }
        Ok(())
    }

    /// Whether an event about this account is relevant to the mirror. `is_wisp` is whether the event
    /// names a wisp record.
    fn wants(&self, did: &str, is_wisp: bool) -> bool {
        (is_wisp && self.config.is_whole_network()) || self.known.contains(did)
    }
}

/// When any server last delivered an event of this stream, going by the `stored` cursors, whose first is the latest.
fn last_heard_before_start(protocol: Protocol, stored: &[Cursor]) -> Steady {
    match stored.first() {
        // A PDS's stream has one server, so no other can have delivered its events.
        Some(latest) if !protocol.traits().is_one_pds => Steady::at_date(latest.reached_at),
        Some(_) | None => Steady::AT_ONCE,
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
    /// Reads from one server for as long as it works, and then from whichever may be tried soonest.
    async fn keep_reading(&self, servers: &mut [StreamServer], mut last_heard: Steady) {
        while let Some(server) = servers.iter_mut().min_by_key(|server| server.retry_at()) {
            loop {
                let next = server.read_connection(self, &mut last_heard).await;
                if next != AfterConnection::Reconnect {
                    break;
                }
            }
        }
    }

    async fn send(&self, event: StreamEvent) {
        // Sending blocks while the inbox is full. That means that ingest is stuck, which its own
        // heartbeat shows, so ours is suspended.
        self.heartbeat.beat(Duration::MAX);
        self.reader.inbox.send(event).await;
    }
}
