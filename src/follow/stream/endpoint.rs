//! One server of a stream: when and how to connect to it again.

use std::time::Duration;

use tokio::time::Instant;
use url::Url;

use super::Stream;
use super::position::Position;
use super::session::{Ended, Session};
use crate::atproto::http::{Fault, host_of};
use crate::atproto::socket::{self, ConnectError, MAX_HANDSHAKE_TIME, Socket};
use crate::data::store::{Cursor, Reporter};
use crate::work::{Backoff, Cause};

const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(500),
    longest: Duration::from_secs(15),
};
/// A connection that lasted this long counts as having worked, even if it delivered no event.
const HEALTHY_AFTER: Duration = Duration::from_secs(5 * 60);
/// How many connections in a row may end at an unreadable frame before the cursor is discarded.
const MAX_STRIKES: u32 = 4;
/// While a PDS is down, its accounts are resynced once in this many failed connections, to see whether they have moved.
const FAILURES_PER_RESYNC: u32 = 8;

/// What to do once a connection has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Next {
    Reconnect,
    FailOver,
    /// The server does not know the route, so try the legacy endpoint. Only returned for an endpoint
    /// that has a fallback.
    FallBack,
}

/// One subscription URL, with its cursor and the state of its retries.
pub(super) struct Endpoint {
    pub position: Position,
    /// Whether events are known to be missing between the last connection and the next.
    pub has_gap: bool,
    pub retry_at: Instant,
    /// Whether the last connection was ended only to see whether a quiet host is still there.
    was_quiet: bool,
    failures: u32,
    /// Counts the failures that suggest that the cursor is the problem. See `step_over`.
    strikes: u32,
}

impl Endpoint {
    pub fn new(url: Url, stored: Option<&Cursor>) -> Self {
        // `has_gap` starts as true, so the first connection reports a gap, which starts the backfill. Because the
        // stream is connected by then, no commit can fall between the backfill and the stream.
        Self {
            position: Position::new(url, stored),
            has_gap: true,
            retry_at: Instant::now(),
            was_quiet: false,
            failures: 0,
            strikes: 0,
        }
    }

    /// Connects, and reads until the connection ends.
    pub async fn read_connection(&mut self, stream: &Stream<'_>, has_fallback: bool) -> Next {
        stream
            .heartbeat
            .beat(self.retry_at.saturating_duration_since(Instant::now()) + MAX_HANDSHAKE_TIME);
        tokio::time::sleep_until(self.retry_at).await;
        let (first_cursor, start) = (self.position.cursor, Instant::now());
        let ended = match self.connect(stream).await {
            Ok(socket) => {
                Session::new(&mut self.position, stream, self.was_quiet)
                    .read(socket)
                    .await
            }
            Err(error) => error.into(),
        };
        self.position.report(stream).await;
        self.was_quiet = matches!(ended, Ended::Quiet);
        let refusal = match &ended {
            Ended::Unconnected(ConnectError {
                fault: Fault::Status(said),
                ..
            }) => Some(said),
            _ => None,
        };
        if self.was_quiet {
            tracing::debug!("{} {ended}; reconnecting", host_of(&self.position.url));
            (self.failures, self.strikes) = (0, 0);
            return Next::Reconnect;
        }
        if has_fallback && refusal.is_some_and(socket::lacks_route) {
            return Next::FallBack;
        }
        stream.reader.metrics.failures.count(Cause::Stream);

        let worked = self.position.cursor != first_cursor || start.elapsed() > HEALTHY_AFTER;
        if worked {
            (self.failures, self.strikes) = (0, 0);
        }
        // The warning is logged at doubling intervals, so that a long outage does not fill the log.
        if (self.failures + 1).is_power_of_two() {
            tracing::warn!(
                "{} {} {ended}; reconnecting",
                stream.protocol.noun(),
                host_of(&self.position.url)
            );
        }
        if stream.protocol.traits().is_one_pds && self.failures % FAILURES_PER_RESYNC == 1 {
            self.position.report_gap(stream).await;
        }
        let asked = if let Ended::Unconnected(error) = &ended {
            error.retry_after
        } else {
            None
        };
        let mut wait = BACKOFF.wait(self.failures);
        if worked {
            wait /= 2;
        }
        self.retry_at = Instant::now() + wait.max(asked.unwrap_or_default());
        self.failures = self.failures.saturating_add(1).min(u32::MAX - 1);
        // A server that only rejects our cursor is healthy, so do not fail over. It will be asked again
        // without the cursor.
        let refuses_cursor = self.position.cursor.is_some() && refusal.is_some_and(|said| said.status == 400);
        self.step_over(&ended);
        if refuses_cursor || (worked && !matches!(ended, Ended::Stalled(_))) {
            Next::Reconnect
        } else {
            Next::FailOver
        }
    }

    /// Moves the cursor if it seems to be why connections end. A frame that ends a connection would be
    /// replayed, and end the next one too. After a second such ending the cursor therefore skips the
    /// frame, and after `MAX_STRIKES` the cursor is discarded.
    fn step_over(&mut self, ended: &Ended) {
        self.strikes = match ended {
            Ended::Unconnected(ConnectError {
                fault: Fault::Status(said),
                ..
            }) if said.name == "CursorTooOld" => MAX_STRIKES,
            // A 400 may not say why. Suspect the cursor, since it is the only part of the request that we can change.
            Ended::Unconnected(ConnectError {
                fault: Fault::Status(said),
                ..
            }) if said.status == 400 => self.strikes.saturating_add(MAX_STRIKES / 2),
            Ended::ServerError(notice) if notice.name == "FutureCursor" => MAX_STRIKES,
            Ended::TooLarge(_) => self.strikes.max(1).saturating_add(1),
            Ended::ServerError(_) | Ended::Garbled(_) => self.strikes.saturating_add(1),
            _ => return,
        };
        if self.strikes > 1 {
            self.position.skip_to(
                self.position
                    .cursor
                    .filter(|_| self.strikes < MAX_STRIKES)
                    .map(|cursor| cursor + 1),
            );
            self.has_gap = true;
        }
    }

    async fn connect(&mut self, stream: &Stream<'_>) -> Result<Socket, ConnectError> {
        let (reader, protocol) = (stream.reader, stream.protocol);
        let (mut url, subprotocol) = protocol.subscription(&self.position.url);
        if let Some(cursor) = self.position.cursor {
            url.query_pairs_mut().append_pair("cursor", &cursor.to_string());
        }
        let socket = socket::connect(
            &reader.client,
            &url,
            protocol.traits().trust,
            subprotocol,
            reader.settings.limits.frame_size.max,
        )
        .await?;
        if self.was_quiet {
            stream.server_heartbeat.beat(Duration::ZERO);
        } else if self.failures == 0 || self.failures.is_power_of_two() {
            tracing::info!(
                cursor = self.position.cursor,
                "following {}",
                host_of(&self.position.url)
            );
        }
        if protocol.traits().reporter == Reporter::Relay {
            reader.connected_relay.send_replace(self.position.url.clone());
        }
        if std::mem::take(&mut self.has_gap)
            || self.position.cursor.is_none()
            || !protocol.traits().has_consecutive_numbers
        {
            self.position.report_gap(stream).await;
        }
        Ok(socket)
    }
}
