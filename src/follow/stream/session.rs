//! One connection, from its first message to its end. This is the daemon's hot loop.

use std::time::Duration;

use futures_util::{FutureExt, SinkExt, StreamExt};
use tokio::time::{Instant, MissedTickBehavior};
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::{Error, Message};

use super::Stream;
use super::position::Position;
use super::protocol::{Payload, Reading};
use crate::atproto::frame::Notice;
use crate::atproto::http::{host_of, root_cause};
use crate::atproto::socket::{self, ConnectError, Socket};
use crate::clock;
use crate::limit::LimitExceeded;

const TICK: Duration = Duration::from_secs(1);
/// A PDS is silent most of the time, and waking up is then all that its connection costs.
const QUIET_TICK: Duration = Duration::from_secs(5);
/// A server may not tell us when it no longer has the events after our cursor. If no event arrives
/// within this time of connecting, we assume a gap.
const CONFIRM_WITHIN: Duration = Duration::from_secs(2);
/// The most messages that are read in a row, if they are already buffered, before the timer is checked again.
const BATCH: usize = 256;

/// Why a connection ended, or could not be made.
#[derive(Debug, thiserror::Error)]
pub(super) enum Ended {
    #[error(transparent)]
    Unconnected(#[from] ConnectError),
    #[error("dropped the connection: {0}")]
    Dropped(String),
    #[error("sent nothing for {} (--stall-timeout)", humantime::format_duration(*.0))]
    Stalled(Duration),
    /// A PDS has sent nothing, and has never answered a ping. The millipds implementation behaves like
    /// that, and only a new connection shows whether it is still up.
    #[error("is quiet, and does not answer pings")]
    Quiet,
    #[error("sent the error {0}")]
    ServerError(Notice),
    #[error("sent a broken WebSocket frame: {0}")]
    Garbled(String),
    #[error("is skipped ahead, since {0}")]
    TooLarge(LimitExceeded),
}

/// The state of one open connection.
pub(super) struct Session<'a> {
    position: &'a mut Position,
    stream: &'a Stream<'a>,
    /// Whether the server has shown that it is alive since the last tick.
    has_heard: bool,
    quiet_since: Instant,
    pinged_at: Instant,
    answers_pings: bool,
    /// Whether we resumed from a cursor and have not received an event since. See `CONFIRM_WITHIN`.
    is_cursor_unconfirmed: bool,
    /// Counts of frames and bytes that have not been added to the shared metrics yet.
    frames: u64,
    bytes: u64,
}

impl<'a> Session<'a> {
    pub fn new(position: &'a mut Position, stream: &'a Stream<'a>, was_quiet: bool) -> Self {
        // After reconnecting to a quiet PDS the cursor needs no confirming, since it was valid a moment ago.
        let is_cursor_unconfirmed =
            position.cursor.is_some() && stream.protocol.traits().has_consecutive_numbers && !was_quiet;
        let now = Instant::now();
        Self {
            position,
            stream,
            has_heard: false,
            quiet_since: now,
            pinged_at: now,
            answers_pings: false,
            is_cursor_unconfirmed,
            frames: 0,
            bytes: 0,
        }
    }

    pub async fn read(mut self, mut socket: Socket) -> Ended {
        let stall_timeout = self.stream.reader.settings.stall_timeout;
        let mut ticks = tokio::time::interval(TICK.min(stall_timeout / 4).max(Duration::from_millis(10)));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // A small part of the stall timeout, so that a ping and its pong still fit well within that.
        let quiet_tick = QUIET_TICK.min(stall_timeout / 12).max(ticks.period());
        let mut is_resting = false;
        loop {
            let step = tokio::select! {
                biased;
                _ = ticks.tick() => {
                    is_resting = self.stream.protocol.traits().is_one_pds && !self.is_cursor_unconfirmed;
                    if is_resting {
                        ticks.reset_after(quiet_tick);
                    }
                    self.tick(&mut socket, stall_timeout, if is_resting { quiet_tick } else { TICK }).await
                }
                first = socket.next() => {
                    if std::mem::take(&mut is_resting) {
                        ticks.reset();
                    }
                    self.take_batch(first, &mut socket).await
                }
            };
            let metrics = &self.stream.reader.metrics;
            metrics.frames.inc_by(std::mem::take(&mut self.frames));
            metrics.stream_bytes.inc_by(std::mem::take(&mut self.bytes));
            if let Err(ended) = step {
                return ended;
            }
        }
    }

    async fn tick(&mut self, socket: &mut Socket, stall_timeout: Duration, next_in: Duration) -> Result<(), Ended> {
        self.position.report(self.stream).await;
        self.stream.heartbeat.beat(next_in);
        self.stream
            .reader
            .batching
            .set_socket_buffer(socket::receive_buffer_size(socket));
        if std::mem::take(&mut self.has_heard) {
            self.quiet_since = Instant::now();
            self.stream.server_heartbeat.beat(Duration::ZERO);
        }
        let silence = self.quiet_since.elapsed();
        if self.is_cursor_unconfirmed && silence >= CONFIRM_WITHIN.min(stall_timeout) {
            self.is_cursor_unconfirmed = false;
            self.position.report_gap(self.stream).await;
        }
        // Give up on the pong well before the stall timeout, so that the new connection is up before
        // the health check fails.
        let is_pong_overdue = self.pinged_at > self.quiet_since && self.pinged_at.elapsed() >= stall_timeout / 5;
        if is_pong_overdue && !self.answers_pings {
            return Err(Ended::Quiet);
        }
        // Only a PDS is pinged, since it may simply have no events. A relay that has stalled may still answer pings.
        if self.stream.protocol.traits().is_one_pds && silence.min(self.pinged_at.elapsed()) >= stall_timeout / 4 {
            self.pinged_at = Instant::now();
            // Do not wait for the send. A ping that cannot be sent at once goes unanswered, which the
            // timeouts then detect.
            socket
                .send(Message::Ping(Default::default()))
                .now_or_never()
                .transpose()
                .map_err(|error| self.why_ended(&error))?;
        }
        if silence >= stall_timeout {
            Err(Ended::Stalled(stall_timeout))
        } else {
            Ok(())
        }
    }

    async fn take_batch(&mut self, first: Option<Result<Message, Error>>, socket: &mut Socket) -> Result<(), Ended> {
        let mut next = first;
        for taken in 1.. {
            match next {
                Some(Ok(message @ (Message::Binary(_) | Message::Text(_)))) => {
                    let reading = self.take(&message.into_data());
                    let jumps = self.jumps_to(reading.seq);
                    if jumps || reading.payload.is_some() {
                        self.pass_on(reading.payload, jumps).await?;
                    }
                    // The cursor moves last. Otherwise a shutdown could save a cursor that is past an
                    // event not yet in the inbox.
                    let is_first = self.position.cursor.is_none();
                    self.position.cursor = reading.seq.or(self.position.cursor);
                    if is_first {
                        // Otherwise `status` would say for another second that no event has come.
                        self.position.report(self.stream).await;
                    }
                }
                Some(Ok(Message::Close(_))) | None => return Err(Ended::Dropped("closed".into())),
                Some(Ok(control)) => {
                    self.has_heard |= self.stream.protocol.traits().is_one_pds;
                    self.answers_pings |= control.is_pong();
                }
                Some(Err(error)) => return Err(self.why_ended(&error)),
            }
            let Some(ready) = (taken < BATCH).then(|| socket.next().now_or_never()).flatten() else {
                break;
            };
            next = ready;
        }
        Ok(())
    }

    fn take(&mut self, message: &[u8]) -> Reading {
        let (reader, is_first_of_tick) = (self.stream.reader, !std::mem::replace(&mut self.has_heard, true));
        (self.frames, self.bytes) = (self.frames + 1, self.bytes + message.len() as u64);
        let reading = self
            .stream
            .protocol
            .read(message, &self.position.url, reader, is_first_of_tick)
            .unwrap_or_default();
        if let Some(time) = reading.time {
            reader
                .metrics
                .lag_seconds
                .set(clock::between(time, clock::now()).as_secs_f64());
        }
        self.is_cursor_unconfirmed &= reading.seq.is_none();
        reading
    }

    /// Whether `seq` is out of sequence, which means a gap. Some servers repeat the event at the
    /// cursor; that is not a gap.
    fn jumps_to(&self, seq: Option<i64>) -> bool {
        self.stream.protocol.traits().has_consecutive_numbers
            && seq
                .zip(self.position.cursor)
                .is_some_and(|(seq, last)| !(0..=1).contains(&(seq - last)))
    }

    async fn pass_on(&mut self, payload: Option<Box<Payload>>, mut has_gap: bool) -> Result<(), Ended> {
        match payload.map(|payload| *payload) {
            Some(Payload::Error(notice)) => return Err(Ended::ServerError(notice)),
            Some(Payload::Event(event)) => self.stream.send(event).await,
            Some(Payload::Info(notice)) => {
                tracing::debug!("{} notes {notice}", host_of(&self.position.url));
                has_gap |= notice.name == "OutdatedCursor";
            }
            None => {}
        }
        if has_gap {
            self.position.report_gap(self.stream).await;
        }
        Ok(())
    }

    fn why_ended(&self, error: &Error) -> Ended {
        match error {
            Error::Capacity(_) => Ended::TooLarge(self.stream.reader.settings.limits.frame_size.exceeded("a frame")),
            Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => Ended::Dropped("reset".into()),
            Error::Protocol(_) | Error::Utf8(_) => Ended::Garbled(root_cause(error)),
            _ => Ended::Dropped(root_cause(error)),
        }
    }
}
