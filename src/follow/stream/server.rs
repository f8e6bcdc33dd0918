//! One of the servers that carry a stream.
//!
//! A server normally has one endpoint. A Jetstream server may speak the current protocol or only the legacy one, and
//! each has its own URL and its own cursor. Only connecting shows which it speaks.

use std::time::Duration;

use tokio::time::Instant;
use url::Url;

use super::Stream;
use super::endpoint::{AfterConnection, Endpoint, LegacyFallback};
use super::protocol::Protocol;
use crate::atproto::http::host_of;
use crate::clock::Steady;
use crate::data::store::Cursor;

/// An endpoint's cursor is discarded if others have delivered events for this long since it was
/// saved. Replaying those events would cost more than resyncing every account.
const MAX_OVERLAP: Duration = Duration::from_secs(60 * 60);

pub(super) struct StreamServer {
    preferred: Endpoint,
    legacy: Option<Endpoint>,
    /// Whether the last connection had to use the legacy endpoint. It keeps the warning from being repeated.
    has_fallen_back: bool,
}

impl StreamServer {
    pub fn new(protocol: Protocol, url: &Url, stored: &[Cursor]) -> Self {
        let urls = protocol.endpoints(url);
        Self {
            preferred: Endpoint::new(urls.preferred, stored),
            legacy: urls.legacy.map(|url| Endpoint::new(url, stored)),
            has_fallen_back: false,
        }
    }

    /// When the server may be tried again. A failure of either endpoint counts against it.
    pub fn retry_at(&self) -> Instant {
        match &self.legacy {
            Some(legacy) => self.preferred.retry_at.max(legacy.retry_at),
            None => self.preferred.retry_at,
        }
    }

    /// Reads one connection to its end. `last_heard` is when any server of this stream last delivered an event.
    ///
    /// The preferred protocol is tried first every time, so that we do not stay on the legacy one after a temporary
    /// fault, or after the server is upgraded.
    pub async fn read_connection(&mut self, stream: &Stream<'_>, last_heard: &mut Steady) -> AfterConnection {
        let Some(legacy) = &mut self.legacy else {
            return resume(&mut self.preferred, stream, LegacyFallback::Unavailable, last_heard).await;
        };

        let next = resume(&mut self.preferred, stream, LegacyFallback::Available, last_heard).await;
        if next != AfterConnection::FallBack {
            self.has_fallen_back = false;
            return next;
        }

        if !self.has_fallen_back {
            let host = host_of(&legacy.position.url);
            tracing::warn!("Jetstream at {host} lacks the current protocol; using the legacy one");
        }
        self.has_fallen_back = true;
        resume(legacy, stream, LegacyFallback::Unavailable, last_heard).await
    }

    /// Reports each of the server's cursors that has moved.
    pub async fn report_positions(&mut self, stream: &Stream<'_>) {
        self.preferred.position.report(stream).await;
        if let Some(legacy) = &mut self.legacy {
            legacy.position.report(stream).await;
        }
    }
}

/// Reads one connection of an endpoint, and allows for what other endpoints have delivered since its last one.
async fn resume(
    endpoint: &mut Endpoint,
    stream: &Stream<'_>,
    fallback: LegacyFallback,
    last_heard: &mut Steady,
) -> AfterConnection {
    let overlap = last_heard.since(endpoint.position.heard_at);
    if overlap > MAX_OVERLAP {
        endpoint.position.cursor = None;
    }
    // Each server numbers its events in its own way, so nothing shows that a change of server has lost none.
    if overlap > Duration::ZERO {
        endpoint.has_gap = true;
    }

    let next = endpoint.read_connection(stream, fallback).await;
    *last_heard = endpoint.position.heard_at.max(*last_heard);
    next
}
