//! The channel from the stream's thread to ingest.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use url::Url;

use crate::atproto::frame::Kind;
use crate::atproto::{Did, Inactive, Rev};
use crate::data::store::Reporter;

const CAPACITY_IN_BYTES: u32 = 8 << 20;
const EVENT_OVERHEAD: usize = 512;

#[derive(Debug)]
pub enum Event {
    /// A firehose frame, from a relay or straight from `host`. `is_wisp` says that it names a wisp record.
    Frame {
        kind: Kind,
        did: Did,
        is_wisp: bool,
        body: Vec<u8>,
        reporter: Reporter,
        host: Option<Url>,
    },
    /// Jetstream says that something has changed. It sends no proof, so this is only a reason to resync.
    Hint { did: Did, is_wisp: bool, rev: Option<Rev> },
    /// An `#account` event that Jetstream has passed on. `None` means active.
    Status {
        did: Did,
        reporter: Reporter,
        status: Option<Inactive>,
    },
    /// This PDS's events may have been lost.
    HostGap(Url),
    /// Every event of this server up to `seq` has been sent, so `seq` can be saved as its cursor.
    Reached { url: Url, seq: i64 },
}

/// An event, which takes up room in the inbox until it is dropped.
pub struct Queued {
    pub event: Event,
    _room: Option<OwnedSemaphorePermit>,
}

/// The sending end. It is bounded by bytes rather than by events, since a frame may take megabytes.
pub struct Inbox {
    events: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

impl Inbox {
    pub fn new() -> (Self, mpsc::UnboundedReceiver<Queued>) {
        let (events, receiver) = mpsc::unbounded_channel();
        (
            Self {
                events,
                room: Arc::new(Semaphore::new(CAPACITY_IN_BYTES as usize)),
            },
            receiver,
        )
    }

    pub async fn send(&self, event: Event) {
        let size = EVENT_OVERHEAD
            + if let Event::Frame { body, .. } = &event {
                body.len()
            } else {
                0
            };
        let size = u32::try_from(size).unwrap_or(u32::MAX).min(CAPACITY_IN_BYTES);
        let _room = self.room.clone().acquire_many_owned(size).await.ok();
        if self.events.send(Queued { event, _room }).is_err() {
            tracing::debug!("an event arrived after ingest had stopped");
        }
    }
}
