//! Reads a labeler's stream, and connects again whenever it ends.
//!
//! The stream does not mark the end of its replay, so we infer it. The replay has ended when a label is newer than
//! the connection, or when the stream has gone quiet and the labeler still answers a ping.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use tokio::time::{Instant, sleep, timeout};
use tokio_tungstenite::tungstenite::Message;
use tracing::Instrument;

use super::{LabelChannel, LabelFollower, LabelOutcome, LabelerError, RESOLVE_AT_MOST_EVERY, SubscriptionPhase};
use crate::atproto::Did;
use crate::atproto::frame::{self, Kind, Notice};
use crate::atproto::http::{Trust, root_cause};
use crate::atproto::label::{self, UncheckedLabel};
use crate::atproto::socket::{self, Socket};
use crate::atproto::xrpc;
use crate::clock::{Timestamp, network};
use crate::data::store::LabelerState;
use crate::work::{Backoff, LoopError, Retry};

/// The time from the start of one connection to the start of the next.
const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(30),
};
/// After this long without a label, a replay may have ended, and the labeler is pinged.
const END_OF_REPLAY: Duration = Duration::from_secs(1);
/// How often the cursor is saved if nothing else calls for that.
const SAVE_CURSOR_EVERY: Duration = Duration::from_secs(120);

/// What came of one frame.
#[derive(Default)]
struct FrameOutcome {
    has_stored_label: bool,
    /// The date that the frame's last label claims, or zero if there is none.
    last_created_at: Timestamp,
}

/// What one wait on the socket brought.
enum LabelerMessage {
    Frame(bytes::Bytes),
    /// Any other message, such as a pong.
    SignOfLife,
    Silence,
}

impl LabelFollower {
    /// Follows the stream until the loop is dropped. It fails only if the labeler's row cannot be read at the start.
    pub async fn run(self: Arc<Self>) -> Result<(), LoopError> {
        let span = tracing::error_span!("labeler", labeler = %self.did);
        self.keep_connected().instrument(span).await
    }

    async fn keep_connected(&self) -> Result<(), LoopError> {
        let mut state = self.stored_state().await?;
        let mut retry = Retry::new(BACKOFF);
        // Only a connection that has been live earns the shortest wait, so the count starts at one.
        retry.failed();

        loop {
            let started = Instant::now();
            let Err(error) = self.read_connection(&mut state).await;
            self.record_failure(&mut state, &error).await;

            let last_phase = self.phase.send_replace(SubscriptionPhase::Failing);
            if last_phase == SubscriptionPhase::Live {
                retry.succeeded();
            }
            let wait = retry.failed().saturating_sub(started.elapsed());
            sleep(wait).await;
        }
    }

    /// Stores the error for `status`, and logs the first of a series.
    async fn record_failure(&self, state: &mut LabelerState, error: &LabelerError) {
        if state.error.is_none() {
            tracing::warn!(
                "cannot follow the labeler {}, so its stored labels stand: {error}",
                self.did
            );
        }
        state.error = Some(error.to_string());

        if let Err(error) = self.labels.update_labeler(state).await {
            tracing::debug!("{error}");
        }
    }

    /// Connects, and reads until the connection ends. Its end is always an error.
    async fn read_connection(&self, state: &mut LabelerState) -> Result<Infallible, LabelerError> {
        let mut socket = self.connect(state.cursor).await?;
        let connected_at = network::date();
        self.phase.send_replace(SubscriptionPhase::Replaying);

        let mut saved_at = Instant::now();
        let mut awaits_pong = false;
        loop {
            let was_live = *self.phase.borrow() == SubscriptionPhase::Live;
            // Half of the stall timeout passes before the ping, and the other half is for the answer.
            let patience = if was_live || awaits_pong {
                self.config.stall_timeout / 2
            } else {
                END_OF_REPLAY
            };

            let mut is_live = was_live;
            let mut has_stored_label = false;
            match receive(&mut socket, patience).await? {
                LabelerMessage::Silence if awaits_pong => {
                    return Err(LabelerError::Ended("it does not answer pings".into()));
                }
                LabelerMessage::Silence => {
                    ping(&mut socket).await?;
                    awaits_pong = true;
                }
                LabelerMessage::Frame(frame) => {
                    let outcome = self.take_frame(&frame, state).await?;
                    awaits_pong = false;
                    has_stored_label = outcome.has_stored_label;
                    is_live |= outcome.last_created_at > connected_at;
                }
                LabelerMessage::SignOfLife => {
                    // The labeler has answered with no label in between, so it has none left to replay.
                    is_live |= awaits_pong;
                    awaits_pong = false;
                }
            }

            let has_become_live = is_live && !was_live;
            let has_stored_live_label = is_live && has_stored_label;
            if has_become_live || has_stored_live_label || saved_at.elapsed() > SAVE_CURSOR_EVERY {
                saved_at = Instant::now();
                let phase = if is_live {
                    SubscriptionPhase::Live
                } else {
                    SubscriptionPhase::Replaying
                };
                self.save_progress(state, phase).await?;
            }
        }
    }

    /// Saves the cursor and clears the error. Only then does it announce `phase` to those who wait for the replay.
    async fn save_progress(&self, state: &mut LabelerState, phase: SubscriptionPhase) -> Result<(), LabelerError> {
        state.has_caught_up |= phase == SubscriptionPhase::Live;
        state.error = None;
        self.labels.update_labeler(state).await?;
        self.phase.send_replace(phase);
        Ok(())
    }

    async fn connect(&self, cursor: i64) -> Result<Socket, LabelerError> {
        let labeler = self.identity(RESOLVE_AT_MOST_EVERY).await?;
        let base = xrpc::socket_url(&labeler.url);
        let mut url = xrpc::endpoint(&base, label::SUBSCRIBE);
        url.query_pairs_mut().append_pair("cursor", &cursor.to_string());

        let client = self.resolver.client();
        let subprotocol = None;
        let max_frame_size = self.config.limits.frame_size.max;
        let socket = socket::connect(client, &url, Trust::Network, subprotocol, max_frame_size).await?;
        Ok(socket)
    }

    /// Takes each label of a frame, and then moves the cursor in `state` past it. An unreadable frame is skipped.
    async fn take_frame(&self, frame: &[u8], state: &mut LabelerState) -> Result<FrameOutcome, LabelerError> {
        let mut outcome = FrameOutcome::default();
        let is_wanted_path = |_: &str| false;
        let Some(frame) = frame::peek(frame, is_wanted_path) else {
            return Ok(outcome);
        };

        if frame.kind == Kind::Error {
            let notice: Notice = frame::decode(frame.body).unwrap_or_default();
            if notice.name == "FutureCursor" {
                // The labeler has lost its log, and numbers its labels anew.
                state.cursor = 0;
            }
            return Err(LabelerError::Ended(notice.to_string()));
        }

        for label in UncheckedLabel::in_frame(frame.body) {
            outcome.last_created_at = label.claimed_time().unwrap_or(0);
            match self.take(&label, LabelChannel::Stream).await? {
                LabelOutcome::Ignored => {}
                LabelOutcome::Stored => outcome.has_stored_label = true,
                LabelOutcome::BadSignature(did) => self.ask_for_new_signatures(&did).await?,
            }
        }

        if let Some(seq) = frame.seq {
            state.cursor = seq;
        }
        Ok(outcome)
    }

    /// After a change of key, some labelers sign their old labels anew, but only when they are asked for them.
    async fn ask_for_new_signatures(&self, did: &Did) -> Result<(), LabelerError> {
        let is_known = self.accounts.account(did).await?.is_some();
        if is_known {
            // A failed query is no reason to give up the stream.
            self.ask_about(did).await.ok();
        }
        Ok(())
    }
}

/// Waits up to `patience` for the next message. Fails if the connection has ended.
async fn receive(socket: &mut Socket, patience: Duration) -> Result<LabelerMessage, LabelerError> {
    let Ok(next) = timeout(patience, socket.next()).await else {
        return Ok(LabelerMessage::Silence);
    };
    match next {
        None | Some(Ok(Message::Close(_))) => Err(LabelerError::Ended("it was closed".into())),
        Some(Err(error)) => Err(LabelerError::Ended(root_cause(&error))),
        Some(Ok(Message::Binary(frame))) => Ok(LabelerMessage::Frame(frame)),
        Some(Ok(_)) => Ok(LabelerMessage::SignOfLife),
    }
}

async fn ping(socket: &mut Socket) -> Result<(), LabelerError> {
    let sent = socket.send(Message::Ping(Default::default())).await;
    sent.map_err(|error| LabelerError::Ended(root_cause(&error)))
}
