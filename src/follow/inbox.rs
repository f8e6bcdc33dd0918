//! The channel from the stream's thread to ingest.
//!
//! It is bounded by bytes rather than by events, since one frame may take megabytes. When it is full, the stream
//! waits, so that no event is dropped.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use url::Url;

use crate::atproto::frame::Kind;
use crate::atproto::{Did, Inactive, Rev};
use crate::data::store::Reporter;

const CAPACITY_IN_BYTES: u32 = 8 << 20;
/// What each event counts as, apart from a frame's body. It bounds the number of small events.
const EVENT_OVERHEAD: usize = 512;

/// What the stream tells ingest.
#[derive(Debug)]
pub enum StreamEvent {
    /// A frame of a firehose.
    Frame {
        kind: Kind,
        did: Did,
        /// Whether the frame claims to change a wisp record.
        is_wisp: bool,
        body: Vec<u8>,
        reporter: Reporter,
        /// The PDS that sent the frame, or `None` if a relay did.
        host: Option<Url>,
    },
    /// Jetstream says that something has changed. It sends no proof, so this is only a reason to resync.
    Hint {
        did: Did,
        /// Whether the change is said to be to a wisp record.
        is_wisp: bool,
        /// The revision of the commit, if the change is one.
        rev: Option<Rev>,
    },
    /// An `#account` event that Jetstream has passed on.
    Status {
        did: Did,
        reporter: Reporter,
        /// `None` means that the account is active.
        status: Option<Inactive>,
    },
    /// This PDS's events may have been lost.
    HostGap(Url),
    /// Every event of this server up to `seq` has been sent, so `seq` can be saved as its cursor.
    Reached { url: Url, seq: i64 },
}

impl StreamEvent {
    /// The account that the event is about, if it is about one.
    pub fn did(&self) -> Option<&Did> {
        match self {
            Self::Frame { did, .. } | Self::Hint { did, .. } | Self::Status { did, .. } => Some(did),
            Self::HostGap(_) | Self::Reached { .. } => None,
        }
    }

    /// Whether the event claims that a wisp record has changed.
    pub fn is_wisp(&self) -> bool {
        match self {
            Self::Frame { is_wisp, .. } | Self::Hint { is_wisp, .. } => *is_wisp,
            Self::Status { .. } | Self::HostGap(_) | Self::Reached { .. } => false,
        }
    }

    /// The room that the event takes. It is never more than the whole inbox, or the event would wait for ever.
    fn size_in_inbox(&self) -> u32 {
        let body_size = match self {
            Self::Frame { body, .. } => body.len(),
            _ => 0,
        };
        let size = u32::try_from(EVENT_OVERHEAD + body_size).unwrap_or(u32::MAX);
        size.min(CAPACITY_IN_BYTES)
    }
}

/// An event that takes up room in the inbox until it is dropped.
pub struct QueuedEvent {
    pub event: StreamEvent,
    _room: Option<OwnedSemaphorePermit>,
}

/// The sending end, which the stream holds.
pub struct Inbox {
    events: mpsc::UnboundedSender<QueuedEvent>,
    /// One permit for each free byte.
    room: Arc<Semaphore>,
}

/// The receiving end, which ingest holds.
pub type InboxReceiver = mpsc::UnboundedReceiver<QueuedEvent>;

pub fn channel() -> (Inbox, InboxReceiver) {
    let (sender, receiver) = mpsc::unbounded_channel();
    let inbox = Inbox {
        events: sender,
        room: Arc::new(Semaphore::new(CAPACITY_IN_BYTES as usize)),
    };
    (inbox, receiver)
}

impl Inbox {
    /// Waits until there is room for the event, and then queues it.
    pub async fn send(&self, event: StreamEvent) {
        let size = event.size_in_inbox();
        // Acquiring fails only if the semaphore is closed, and nothing closes it.
        let room = self.room.clone().acquire_many_owned(size).await.ok();

        let sent = self.events.send(QueuedEvent { event, _room: room });
        if sent.is_err() {
            tracing::debug!("an event arrived after ingest had stopped");
        }
    }
}
