//! Reads the firehose: connects, fails over, notices gaps, and passes on the few frames that matter.
//!
//! Nothing here waits for a host, a lookup or the disk.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::{Instant, MissedTickBehavior};
use tokio_tungstenite::tungstenite::{self, Message, error::ProtocolError};
use tokio_util::sync::CancellationToken;
use url::Url;

use super::health::Loop;
use super::ingest::{Event, Inbox};
use super::metrics::Cause;
use super::{Mirror, MirrorError};
use crate::atproto::frame::{self, Kind, Notice};
use crate::atproto::http::{Trust, host_of, root_cause};
use crate::atproto::socket::{self, ConnectError, MAX_HANDSHAKE_TIME, Socket};
use crate::atproto::xrpc;
use crate::clock::{self, Timestamp};
use crate::limit::LimitExceeded;
use crate::store::Scope;
use crate::wisp::Collection;

const TICK: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// A server says nothing when a cursor is out of its window, so only an event confirms one.
const CONFIRM_WITHIN: Duration = Duration::from_secs(2);
/// Replaying more than this of what another relay has delivered costs more than reconciling.
const MAX_OVERLAP: Duration = Duration::from_secs(60 * 60);
/// Connections in a row that end at an unreadable frame before the cursor is given up.
const MAX_STRIKES: u32 = 4;

#[derive(Debug, thiserror::Error)]
enum Ended {
    #[error(transparent)]
    Unconnected(#[from] ConnectError),
    #[error("dropped the connection: {0}")]
    Dropped(String),
    #[error("sent no event for {} (--stall-timeout)", humantime::format_duration(*.0))]
    Stalled(Duration),
    #[error("sent the error {0}")]
    Complained(Notice),
    #[error("sent a broken WebSocket frame: {0}")]
    Garbled(String),
    #[error("is skipped ahead, since {0}")]
    TooLarge(LimitExceeded),
}

struct Relay {
    url: Url,
    cursor: Option<i64>,
    saved_cursor: Option<i64>,
    heard_at: Timestamp,
    /// Whether events are known to be missing between the last connection and the next.
    has_gap: bool,
    failures: u32,
    strikes: u32,
    retry_at: Instant,
}

pub async fn follow(mirror: Arc<Mirror>, inbox: Inbox, stop: CancellationToken) -> Result<(), MirrorError> {
    let stored = mirror.data.store.cursors().await?;
    let mut relays = Vec::from_iter(mirror.settings.relays.iter().map(|url| {
        let stored = stored.iter().find(|cursor| cursor.url == url.as_str());
        Relay::new(url.clone(), stored.map(|cursor| (cursor.seq, cursor.saved_at)))
    }));
    let mut last_heard = stored.first().map_or(0, |cursor| cursor.saved_at);
    stop.run_until_cancelled(async {
        while let Some(relay) = relays.iter_mut().min_by_key(|relay| relay.retry_at) {
            if clock::between(relay.heard_at, last_heard) > MAX_OVERLAP {
                relay.cursor = None;
            }
            relay.has_gap |= relay.heard_at < last_heard;
            while relay.attend(&mirror, &inbox).await {}
            last_heard = last_heard.max(relay.heard_at);
        }
    })
    .await;
    for relay in &mut relays {
        relay.save_cursor(&mirror, &inbox).await;
    }
    Ok(())
}

impl Relay {
    fn new(url: Url, stored: Option<(i64, Timestamp)>) -> Self {
        let (cursor, heard_at) = (stored.map(|(seq, _)| seq), stored.map_or(0, |(_, at)| at));
        // The first connection starts the backfill, so that no commit falls between the two.
        Self {
            url,
            cursor,
            saved_cursor: cursor,
            heard_at,
            has_gap: true,
            failures: 0,
            strikes: 0,
            retry_at: Instant::now(),
        }
    }

    /// Connects, and reads until the connection ends. Says whether to stay with this relay.
    async fn attend(&mut self, mirror: &Mirror, inbox: &Inbox) -> bool {
        mirror.health.beat(Loop::Stream, self.retry_at.saturating_duration_since(Instant::now()) + MAX_HANDSHAKE_TIME);
        tokio::time::sleep_until(self.retry_at).await;
        let start = self.cursor;
        let ended = match self.connect(mirror).await {
            Ok(socket) => self.read(socket, mirror, inbox).await,
            Err(error) => error.into(),
        };
        self.save_cursor(mirror, inbox).await;
        mirror.metrics.fail(Cause::Stream);

        let advanced = self.cursor != start;
        if advanced {
            (self.failures, self.strikes) = (0, 0);
        }
        // Said less and less often, so that a long outage does not fill the log.
        if (self.failures + 1).is_power_of_two() {
            tracing::warn!("the relay {} {ended}; reconnecting", host_of(&self.url));
        }
        let asked = if let Ended::Unconnected(error) = &ended { error.retry_after } else { None };
        let wait = clock::backoff(self.failures, LONGEST_BACKOFF) / if advanced { 4 } else { 2 };
        self.retry_at = Instant::now() + wait.max(asked.unwrap_or_default());
        self.failures = self.failures.saturating_add(1).min(u32::MAX - 1);
        self.step_over(&ended);
        advanced && !matches!(ended, Ended::Stalled(_))
    }

    /// A frame that ends the connection would be replayed, and end the next one too.
    fn step_over(&mut self, ended: &Ended) {
        self.strikes = match ended {
            Ended::Complained(notice) if notice.name == "FutureCursor" => MAX_STRIKES,
            Ended::TooLarge(_) => self.strikes.max(1) + 1,
            Ended::Complained(_) | Ended::Garbled(_) => self.strikes + 1,
            _ => return,
        };
        if self.strikes > 1 {
            self.cursor = self.cursor.filter(|_| self.strikes < MAX_STRIKES).map(|cursor| cursor + 1);
            self.has_gap = true;
        }
    }

    async fn connect(&mut self, mirror: &Mirror) -> Result<Socket, ConnectError> {
        let mut url = xrpc::endpoint(&self.url, atrium_api::com::atproto::sync::subscribe_repos::NSID);
        if let Some(cursor) = self.cursor {
            url.query_pairs_mut().append_pair("cursor", &cursor.to_string());
        }
        let socket =
            socket::connect(&mirror.client, &url, Trust::Operator, mirror.settings.limits.frame_size.max).await?;
        if self.failures == 0 || self.failures.is_power_of_two() {
            tracing::info!(cursor = self.cursor, "following {}", host_of(&self.url));
        }
        mirror.relay.send_replace(self.url.clone());
        if std::mem::take(&mut self.has_gap) || self.cursor.is_none() {
            mirror.gap.notify_one();
        }
        Ok(socket)
    }

    async fn read(&mut self, mut socket: Socket, mirror: &Mirror, inbox: &Inbox) -> Ended {
        let stall_timeout = mirror.settings.stall_timeout;
        let mut ticks = tokio::time::interval(TICK.min(stall_timeout / 4).max(Duration::from_millis(10)));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut quiet_since, mut heard, mut unconfirmed) = (Instant::now(), false, self.cursor.is_some());
        loop {
            tokio::select! {
                biased;
                _ = ticks.tick() => {
                    self.save_cursor(mirror, inbox).await;
                    if std::mem::take(&mut heard) {
                        (quiet_since, unconfirmed) = (Instant::now(), false);
                        mirror.health.heard();
                    }
                    mirror.health.beat(Loop::Stream, TICK);
                    if unconfirmed && quiet_since.elapsed() >= CONFIRM_WITHIN.min(stall_timeout) {
                        unconfirmed = false;
                        mirror.gap.notify_one();
                    }
                    if quiet_since.elapsed() >= stall_timeout {
                        return Ended::Stalled(stall_timeout);
                    }
                }
                message = socket.next() => match message {
                    Some(Ok(Message::Binary(frame))) => match self.take(&frame, mirror, !heard) {
                        Ok(Some(event)) => {
                            heard = true;
                            // The cursor must not pass an event that a stop keeps out of the inbox.
                            let cursor = std::mem::replace(&mut self.cursor, self.saved_cursor);
                            inbox.send(mirror, event).await;
                            self.cursor = cursor;
                        }
                        Ok(None) => heard = true,
                        Err(ended) => return ended,
                    },
                    Some(Ok(Message::Close(_))) | None => return Ended::Dropped("closed".into()),
                    Some(Ok(_)) => {}
                    Some(Err(error)) => return why_ended(&error, mirror),
                },
            }
        }
    }

    fn take(&mut self, frame: &[u8], mirror: &Mirror, measures_lag: bool) -> Result<Option<Event>, Ended> {
        mirror.metrics.frames.inc();
        mirror.metrics.stream_bytes.inc_by(frame.len() as u64);
        let is_wisp = |path: &str| path.starts_with("place.wisp.") && Collection::split_key(path).is_some();
        // If it was an event, the next one's number shows the gap.
        let Some(seen) = frame::glance(frame, is_wisp) else { return Ok(None) };
        if let Some(time) = measures_lag.then(|| frame::time(seen.body)).flatten() {
            mirror.metrics.lag_seconds.set(clock::between(time, clock::now()).as_secs_f64());
        }
        if let Some(seq) = seen.seq
            && let Some(last) = self.cursor.replace(seq)
            // Some servers repeat the event at the cursor.
            && !(0..=1).contains(&(seq - last))
        {
            tracing::debug!("the stream went from {last} to {seq}");
            mirror.gap.notify_one();
        }
        match seen.kind {
            Kind::Error => return Err(Ended::Complained(frame::decode(seen.body).unwrap_or_default())),
            Kind::Info => {
                let notice: Notice = frame::decode(seen.body).unwrap_or_default();
                tracing::debug!("the relay {} notes {notice}", host_of(&self.url));
                if notice.name == "OutdatedCursor" {
                    mirror.gap.notify_one();
                }
            }
            Kind::Unknown => {}
            kind => {
                let is_discovery = seen.has_wanted_path && matches!(mirror.scope, Scope::Network);
                let did = seen.did.filter(|did| is_discovery || mirror.knows(did)).and_then(|did| did.parse().ok());
                return Ok(did.map(|did| Event::Frame {
                    kind,
                    did,
                    is_wisp: seen.has_wanted_path,
                    body: seen.body.to_vec(),
                }));
            }
        }
        Ok(None)
    }

    /// Through the inbox, so that it is stored after the events that it covers.
    async fn save_cursor(&mut self, mirror: &Mirror, inbox: &Inbox) {
        if let Some(seq) = self.cursor.filter(|_| self.cursor != self.saved_cursor) {
            inbox.send(mirror, Event::Reached { url: self.url.clone(), seq }).await;
            (self.saved_cursor, self.heard_at) = (self.cursor, clock::now());
        }
    }
}

fn why_ended(error: &tungstenite::Error, mirror: &Mirror) -> Ended {
    match error {
        tungstenite::Error::Capacity(_) => Ended::TooLarge(mirror.settings.limits.frame_size.exceeded("a frame")),
        tungstenite::Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => Ended::Dropped("reset".into()),
        tungstenite::Error::Protocol(_) | tungstenite::Error::Utf8(_) => Ended::Garbled(root_cause(error)),
        _ => Ended::Dropped(root_cause(error)),
    }
}
