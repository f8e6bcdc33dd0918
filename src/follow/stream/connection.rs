//! One connection, from its first message to its end. This is the daemon's hot loop.
//!
//! The work for each message is kept to what cannot wait: parsing it, and moving the cursor in memory. Everything
//! else is done at a tick, about once a second: reporting the cursor, the heartbeats, and noticing a silence.

use std::time::Duration;

use futures_util::{FutureExt, SinkExt, StreamExt};
use tokio::time::{Instant, MissedTickBehavior};
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::{Error as SocketError, Message};

use super::Stream;
use super::position::Position;
use super::protocol::{MessageContent, ParsedMessage};
use crate::atproto::frame::Notice;
use crate::atproto::http::{Fault, Rejection, host_of, root_cause};
use crate::atproto::socket::{self, ConnectError, Socket};
use crate::clock;
use crate::limit::LimitExceeded;

const TICK: Duration = Duration::from_secs(1);
/// A short `--stall-timeout` makes the ticks come faster, but not faster than this.
const SHORTEST_TICK: Duration = Duration::from_millis(10);
/// The tick of a resting connection. A PDS is silent most of the time, and waking up is then all that it costs.
const RESTING_TICK: Duration = Duration::from_secs(5);
/// A server may not tell us when it no longer has the events after our cursor. If no event arrives
/// within this time of connecting, we assume a gap.
const CONFIRM_WITHIN: Duration = Duration::from_secs(2);
/// The most messages that are read in a row, if they are already buffered, before the timer is checked again.
const MAX_BATCH: usize = 256;

/// Why a connection ended, or could not be made. Each message reads as a sentence after the host's name.
#[derive(Debug, thiserror::Error)]
pub(super) enum ConnectionEnd {
    #[error(transparent)]
    Unconnected(ConnectError),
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

impl ConnectionEnd {
    /// The HTTP reply with which the server turned the connection down, if it did.
    pub fn refusal(&self) -> Option<&Rejection> {
        match self {
            Self::Unconnected(ConnectError {
                fault: Fault::Status(rejection),
                ..
            }) => Some(rejection),
            _ => None,
        }
    }

    /// How long the server has asked us to stay away. It is zero if it has not.
    pub fn requested_wait(&self) -> Duration {
        match self {
            Self::Unconnected(error) => error.retry_after.unwrap_or_default(),
            _ => Duration::ZERO,
        }
    }
}

/// The state of one open connection.
pub(super) struct OpenConnection<'a> {
    position: &'a mut Position,
    stream: &'a Stream<'a>,
    stall_timeout: Duration,
    /// Whether the server has shown that it is alive since the last tick. A flag spares each frame a look at the clock.
    has_heard: bool,
    /// The last tick before which the server showed life.
    quiet_since: Instant,
    pinged_at: Instant,
    /// Whether the server has ever sent a pong on this connection.
    answers_pings: bool,
    /// Whether we resumed from a cursor and have not received an event since. See [`CONFIRM_WITHIN`].
    is_cursor_unconfirmed: bool,
    /// The frames and bytes of the current batch. They are added to the shared metrics at its end.
    uncounted_frames: u64,
    uncounted_bytes: u64,
}

impl<'a> OpenConnection<'a> {
    /// `must_confirm_cursor` is whether a silence at the start counts as a gap.
    pub fn new(position: &'a mut Position, stream: &'a Stream<'a>, must_confirm_cursor: bool) -> Self {
        let now = Instant::now();
        Self {
            position,
            stream,
            stall_timeout: stream.reader.config.stall_timeout,
            has_heard: false,
            quiet_since: now,
            pinged_at: now,
            answers_pings: false,
            is_cursor_unconfirmed: must_confirm_cursor,
            uncounted_frames: 0,
            uncounted_bytes: 0,
        }
    }

    /// Reads until the connection ends.
    ///
    /// A mirror may hold a connection to each of many silent hosts. So a PDS's connection rests between messages,
    /// with a slower tick, and the next message brings the usual tick back.
    pub async fn read(mut self, mut socket: Socket) -> ConnectionEnd {
        let usual_tick = (self.stall_timeout / 4).clamp(SHORTEST_TICK, TICK);
        // This is a small part of the stall timeout, so that a ping and its pong still fit well within that.
        let resting_tick = (self.stall_timeout / 12).clamp(usual_tick, RESTING_TICK);
        let mut ticks = tokio::time::interval(usual_tick);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);

        let mut is_resting = false;
        loop {
            let step = tokio::select! {
                // The tick comes first, so that a busy socket cannot starve it.
                biased;
                _ = ticks.tick() => {
                    is_resting = self.is_one_pds() && !self.is_cursor_unconfirmed;
                    let next_tick_within = if is_resting {
                        ticks.reset_after(resting_tick);
                        resting_tick
                    } else {
                        TICK
                    };
                    self.tick(&mut socket, next_tick_within).await
                }
                first = socket.next() => {
                    if is_resting {
                        is_resting = false;
                        ticks.reset();
                    }
                    self.take_batch(first, &mut socket).await
                }
            };

            self.update_metrics();
            if let Err(end) = step {
                return end;
            }
        }
    }

    fn is_one_pds(&self) -> bool {
        self.stream.protocol.traits().is_one_pds
    }

    fn update_metrics(&mut self) {
        let metrics = &self.stream.reader.metrics;
        metrics.frames.inc_by(self.uncounted_frames);
        metrics.stream_bytes.inc_by(self.uncounted_bytes);
        self.uncounted_frames = 0;
        self.uncounted_bytes = 0;
    }

    async fn tick(&mut self, socket: &mut Socket, next_tick_within: Duration) -> Result<(), ConnectionEnd> {
        self.position.report(self.stream).await;
        self.stream.heartbeat.beat(next_tick_within);

        let buffer_size = socket::receive_buffer_size(socket);
        self.stream.reader.batching.set_socket_buffer(buffer_size);

        if self.has_heard {
            self.has_heard = false;
            self.quiet_since = Instant::now();
            self.stream.server_heartbeat.beat(Duration::ZERO);
        }
        let silence = self.quiet_since.elapsed();

        if self.is_cursor_unconfirmed && silence >= CONFIRM_WITHIN.min(self.stall_timeout) {
            self.is_cursor_unconfirmed = false;
            self.position.report_gap(self.stream).await;
        }
        self.check_for_life(socket, silence)
    }

    /// Pings a PDS that has been silent, and ends a connection that has been silent for too long.
    fn check_for_life(&mut self, socket: &mut Socket, silence: Duration) -> Result<(), ConnectionEnd> {
        // The pong is given up well before the stall timeout, so that the new connection is up before
        // the health check fails.
        let awaits_pong = self.pinged_at > self.quiet_since;
        let is_pong_overdue = awaits_pong && self.pinged_at.elapsed() >= self.stall_timeout / 5;
        if is_pong_overdue && !self.answers_pings {
            return Err(ConnectionEnd::Quiet);
        }

        // Only a PDS is pinged, since it may simply have no events. A relay that has stalled may still answer pings.
        let ping_after = self.stall_timeout / 4;
        if self.is_one_pds() && silence >= ping_after && self.pinged_at.elapsed() >= ping_after {
            self.ping(socket)?;
        }

        if silence >= self.stall_timeout {
            return Err(ConnectionEnd::Stalled(self.stall_timeout));
        }
        Ok(())
    }

    /// This does not wait for the send. A ping that cannot be sent at once goes unanswered, which the timeouts
    /// then detect.
    fn ping(&mut self, socket: &mut Socket) -> Result<(), ConnectionEnd> {
        self.pinged_at = Instant::now();
        let ping = Message::Ping(Default::default());
        match socket.send(ping).now_or_never() {
            Some(Err(error)) => Err(self.why_ended(&error)),
            Some(Ok(())) | None => Ok(()),
        }
    }

    /// Takes the message that has woken us, and then those that are buffered behind it.
    async fn take_batch(
        &mut self,
        first: Option<Result<Message, SocketError>>,
        socket: &mut Socket,
    ) -> Result<(), ConnectionEnd> {
        let mut next = first;
        let mut taken = 0;
        loop {
            match next {
                Some(Ok(message @ (Message::Binary(_) | Message::Text(_)))) => {
                    let parsed = self.parse(&message.into_data());
                    self.take_message(parsed).await?;
                }
                Some(Ok(Message::Close(_))) | None => return Err(ConnectionEnd::Dropped("closed".into())),
                Some(Ok(control)) => self.take_control_message(&control),
                Some(Err(error)) => return Err(self.why_ended(&error)),
            }

            taken += 1;
            if taken == MAX_BATCH {
                return Ok(());
            }
            let Some(buffered) = socket.next().now_or_never() else {
                return Ok(());
            };
            next = buffered;
        }
    }

    /// Parses a message, and counts it for the metrics.
    fn parse(&mut self, message: &[u8]) -> ParsedMessage {
        self.uncounted_frames += 1;
        self.uncounted_bytes += message.len() as u64;

        // The lag is only a gauge, so the time of the first message after each tick is enough.
        let wants_time = !self.has_heard;
        self.has_heard = true;

        let Stream { reader, protocol, .. } = self.stream;
        let parsed = protocol
            .parse(message, &self.position.url, reader, wants_time)
            .unwrap_or_default();
        if let Some(time) = parsed.time {
            let lag = clock::between(time, clock::now());
            reader.metrics.lag_seconds.set(lag.as_secs_f64());
        }
        parsed
    }

    /// Passes on what the message has for ingest, reports a gap if it shows one, and moves the cursor.
    async fn take_message(&mut self, parsed: ParsedMessage) -> Result<(), ConnectionEnd> {
        let mut has_gap = false;
        if let Some(seq) = parsed.seq {
            self.is_cursor_unconfirmed = false;
            has_gap = self.is_out_of_sequence(seq);
        }

        if let Some(content) = parsed.content {
            match *content {
                MessageContent::Error(notice) => return Err(ConnectionEnd::ServerError(notice)),
                MessageContent::Event(event) => self.stream.send(event).await,
                MessageContent::Info(notice) => {
                    tracing::debug!("{} notes {notice}", host_of(&self.position.url));
                    has_gap |= notice.name == "OutdatedCursor";
                }
            }
        }
        if has_gap {
            self.position.report_gap(self.stream).await;
        }

        // The cursor moves last. Otherwise a shutdown could save a cursor that is past an
        // event not yet in the inbox.
        if let Some(seq) = parsed.seq {
            let is_first_event = self.position.cursor.is_none();
            self.position.cursor = Some(seq);
            if is_first_event {
                // Otherwise `status` would say until the next tick that no event has come.
                self.position.report(self.stream).await;
            }
        }
        Ok(())
    }

    fn take_control_message(&mut self, message: &Message) {
        // From a relay only events count as life, since one that has stalled may still send pings and pongs.
        if self.is_one_pds() {
            self.has_heard = true;
        }
        if message.is_pong() {
            self.answers_pings = true;
        }
    }

    /// Whether `seq` shows a gap. Some servers repeat the event at the cursor, and that is not one.
    fn is_out_of_sequence(&self, seq: i64) -> bool {
        if !self.stream.protocol.traits().has_consecutive_numbers {
            return false;
        }
        match self.position.cursor {
            Some(last) => !matches!(seq - last, 0 | 1),
            None => false,
        }
    }

    fn why_ended(&self, error: &SocketError) -> ConnectionEnd {
        match error {
            SocketError::Capacity(_) => {
                let limit = self.stream.reader.config.limits.frame_size;
                ConnectionEnd::TooLarge(limit.exceeded("a frame"))
            }
            SocketError::Protocol(ProtocolError::ResetWithoutClosingHandshake) => {
                ConnectionEnd::Dropped("reset".into())
            }
            SocketError::Protocol(_) | SocketError::Utf8(_) => ConnectionEnd::Garbled(root_cause(error)),
            _ => ConnectionEnd::Dropped(root_cause(error)),
        }
    }
}
