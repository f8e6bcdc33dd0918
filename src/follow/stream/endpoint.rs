//! One subscription URL of a stream: how to connect to it, and what to do when the connection ends.
//!
//! Two things can go wrong for good, and each has its own count. A server can be down, which [`Outage`] answers with
//! longer waits. Or our cursor can be what ends each connection, which [`Endpoint::step_over`] answers by moving it.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use url::Url;

use super::Stream;
use super::connection::{ConnectionEnd, OpenConnection};
use super::position::Position;
use crate::atproto::http::host_of;
use crate::atproto::socket::{self, ConnectError, MAX_HANDSHAKE_TIME, Socket};
use crate::data::store::{Cursor, Reporter};
use crate::work::{Backoff, Cause, Retry};

const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(500),
    longest: Duration::from_secs(15),
};
/// A connection that lasted this long counts as having worked, even if it delivered no event.
const HEALTHY_AFTER: Duration = Duration::from_secs(5 * 60);
/// From this many strikes on, the cursor skips one frame.
const STRIKES_TO_SKIP: u32 = 2;
/// At this many strikes, the cursor is discarded.
const MAX_STRIKES: u32 = 4;
/// While a PDS is down, its accounts are resynced once in this many failed connections, to see whether they have moved.
const FAILURES_PER_RESYNC: u32 = 8;

/// What to do once a connection has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AfterConnection {
    /// Stay with this server.
    Reconnect,
    /// Take whichever server may be tried soonest, which may be this one.
    FailOver,
    /// The server does not know the route, so try its legacy endpoint. This needs [`LegacyFallback::Available`].
    FallBack,
}

/// Whether the server has a legacy endpoint that can be tried after this one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LegacyFallback {
    Available,
    Unavailable,
}

/// The connections that have ended since the last one that worked, that one included.
struct Outage {
    retry: Retry,
    /// Their number. It paces the log and the resyncs of a PDS's accounts, as `retry` paces the connections.
    failures: u32,
}

impl Outage {
    const NONE: Self = Self {
        retry: Retry::new(BACKOFF),
        failures: 0,
    };

    /// Counts a failure, and returns how long to wait.
    fn failed(&mut self) -> Duration {
        self.failures = self.failures.saturating_add(1);
        self.retry.failed()
    }

    /// Whether to log the first connection, or one after a failure that was logged. Only the 1st, 2nd, 4th failure
    /// and so on are, so that a long outage does not fill the log.
    fn is_worth_logging(&self) -> bool {
        self.failures == 0 || self.failures.is_power_of_two()
    }

    /// Whether a PDS's accounts are due for a resync. One failure alone is no reason, so this starts at the second.
    fn calls_for_resync(&self) -> bool {
        self.failures % FAILURES_PER_RESYNC == 2
    }
}

/// One subscription URL, with its cursor and the state of its retries.
pub(super) struct Endpoint {
    pub position: Position,
    /// Whether events may be missing between the last connection and the next.
    pub has_gap: bool,
    pub retry_at: Instant,
    /// Whether the last connection was ended only to see whether a quiet host is still there.
    was_quiet: bool,
    outage: Outage,
    /// Counts the failures that suggest that the cursor is the problem. See [`Self::step_over`].
    strikes: u32,
}

impl Endpoint {
    /// Starts from whichever of the `stored` cursors belongs to `url`.
    pub fn new(url: Url, stored: &[Cursor]) -> Self {
        let cursor = stored.iter().find(|cursor| cursor.url == url.as_str());
        Self {
            position: Position::new(url, cursor),
            // The first connection reports a gap, which starts the backfill. Because the stream is connected by
            // then, no commit can fall between the backfill and the stream.
            has_gap: true,
            retry_at: Instant::now(),
            was_quiet: false,
            outage: Outage::NONE,
            strikes: 0,
        }
    }

    /// Waits for the time to retry, connects, and reads until the connection ends.
    pub async fn read_connection(&mut self, stream: &Stream<'_>, fallback: LegacyFallback) -> AfterConnection {
        let wait = self.retry_at.saturating_duration_since(Instant::now());
        stream.heartbeat.beat(wait + MAX_HANDSHAKE_TIME);
        sleep_until(self.retry_at).await;

        let first_cursor = self.position.cursor;
        let started = Instant::now();
        let end = self.connect_and_read(stream).await;
        self.position.report(stream).await;

        // Neither of these two ends counts as a failure.
        self.was_quiet = matches!(end, ConnectionEnd::Quiet);
        if self.was_quiet {
            tracing::debug!("{} {end}; reconnecting", host_of(&self.position.url));
            self.forget_failures();
            return AfterConnection::Reconnect;
        }
        if fallback == LegacyFallback::Available && end.refusal().is_some_and(socket::lacks_route) {
            return AfterConnection::FallBack;
        }

        let has_worked = self.position.cursor != first_cursor || started.elapsed() > HEALTHY_AFTER;
        if has_worked {
            self.forget_failures();
        }
        let mut backoff = self.record_failure(stream, &end).await;
        if has_worked {
            backoff /= 2;
        }
        self.retry_at = Instant::now() + backoff.max(end.requested_wait());

        // A server that only rejects our cursor is healthy, and will soon be asked without it.
        let is_bad_request = end.refusal().is_some_and(|refusal| refusal.status == 400);
        let refuses_cursor = is_bad_request && self.position.cursor.is_some();
        let has_stalled = matches!(end, ConnectionEnd::Stalled(_));
        self.step_over(&end);

        if refuses_cursor || (has_worked && !has_stalled) {
            AfterConnection::Reconnect
        } else {
            AfterConnection::FailOver
        }
    }

    async fn connect_and_read(&mut self, stream: &Stream<'_>) -> ConnectionEnd {
        let socket = match self.connect(stream).await {
            Ok(socket) => socket,
            Err(error) => return ConnectionEnd::Unconnected(error),
        };
        self.announce_connection(stream).await;

        // After reconnecting to a quiet PDS the cursor needs no confirming, since it was valid a moment ago.
        let must_confirm_cursor =
            self.position.cursor.is_some() && stream.protocol.traits().has_consecutive_numbers && !self.was_quiet;
        let connection = OpenConnection::new(&mut self.position, stream, must_confirm_cursor);
        connection.read(socket).await
    }

    async fn connect(&self, stream: &Stream<'_>) -> Result<Socket, ConnectError> {
        let subscription = stream.protocol.subscription(&self.position.url);
        let mut url = subscription.url;
        if let Some(cursor) = self.position.cursor {
            url.query_pairs_mut().append_pair("cursor", &cursor.to_string());
        }

        let client = &stream.reader.client;
        let trust = stream.protocol.traits().trust;
        let max_frame_size = stream.reader.config.limits.frame_size.max;
        socket::connect(client, &url, trust, subscription.subprotocol, max_frame_size).await
    }

    /// Tells the log and the other loops of a new connection, and of the gap before it if there may be one.
    async fn announce_connection(&mut self, stream: &Stream<'_>) {
        let traits = stream.protocol.traits();
        let url = &self.position.url;

        if self.was_quiet {
            // Accepting a connection is the only sign of life that such a host gives.
            stream.server_heartbeat.beat(Duration::ZERO);
        } else if self.outage.is_worth_logging() {
            tracing::info!(cursor = self.position.cursor, "following {}", host_of(url));
        }
        if traits.reporter == Reporter::Relay {
            stream.reader.connected_relay.send_replace(url.clone());
        }

        // Only a cursor and consecutive numbers together can show that no event was lost.
        let would_notice_gap = self.position.cursor.is_some() && traits.has_consecutive_numbers;
        let had_gap = std::mem::take(&mut self.has_gap);
        if had_gap || !would_notice_gap {
            self.position.report_gap(stream).await;
        }
    }

    fn forget_failures(&mut self) {
        self.outage = Outage::NONE;
        self.strikes = 0;
    }

    /// Counts and reports the end of a connection. Returns the backoff that it calls for.
    async fn record_failure(&mut self, stream: &Stream<'_>, end: &ConnectionEnd) -> Duration {
        stream.reader.metrics.failures.count(Cause::Stream);
        let backoff = self.outage.failed();

        if self.outage.is_worth_logging() {
            let host = host_of(&self.position.url);
            tracing::warn!("{} {host} {end}; reconnecting", stream.protocol.noun());
        }
        if stream.protocol.traits().is_one_pds && self.outage.calls_for_resync() {
            self.position.report_gap(stream).await;
        }
        backoff
    }

    /// Moves the cursor if it seems to be why connections end.
    ///
    /// A frame that ends a connection would be replayed, and end the next one too. So each such end is a strike. The
    /// cursor first skips a frame, and is discarded if that does not help. Either is a gap.
    fn step_over(&mut self, end: &ConnectionEnd) {
        let Some(strikes) = strikes_after(end, self.strikes) else {
            return;
        };
        self.strikes = strikes;
        if strikes < STRIKES_TO_SKIP {
            return;
        }

        let cursor = match self.position.cursor {
            Some(cursor) if strikes < MAX_STRIKES => Some(cursor + 1),
            Some(_) | None => None,
        };
        self.position.skip_to(cursor);
        self.has_gap = true;
    }
}

/// The count of strikes after this end of a connection, or `None` if the end says nothing against the cursor.
fn strikes_after(end: &ConnectionEnd, strikes: u32) -> Option<u32> {
    match end {
        ConnectionEnd::Unconnected(_) => {
            let refusal = end.refusal()?;
            if refusal.name == "CursorTooOld" {
                Some(MAX_STRIKES)
            } else if refusal.status == 400 {
                // A 400 may not say why. The cursor is suspected, since it is the only part of the request that
                // we can change.
                Some(strikes.saturating_add(MAX_STRIKES / 2))
            } else {
                None
            }
        }
        ConnectionEnd::ServerError(notice) if notice.name == "FutureCursor" => Some(MAX_STRIKES),
        // The frame would be just as large the next time, so it is skipped at once.
        ConnectionEnd::TooLarge(_) => Some(strikes.saturating_add(1).max(STRIKES_TO_SKIP)),
        ConnectionEnd::ServerError(_) | ConnectionEnd::Garbled(_) => Some(strikes.saturating_add(1)),
        ConnectionEnd::Dropped(_) | ConnectionEnd::Stalled(_) | ConnectionEnd::Quiet => None,
    }
}
