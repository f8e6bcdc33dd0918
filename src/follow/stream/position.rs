//! How far we have read in one endpoint's stream.
//!
//! The cursor moves with every frame, which is too often to store. So it is kept here, and reported to ingest from
//! time to time.

use url::Url;

use super::Stream;
use super::protocol::Protocol;
use crate::atproto::xrpc;
use crate::clock::Steady;
use crate::data::store::Cursor;
use crate::follow::inbox::StreamEvent;

/// The cursor for one subscription URL.
pub(super) struct Position {
    pub url: Url,
    /// The sequence number of the last event that has been read. It is only valid on this server.
    pub cursor: Option<i64>,
    /// The cursor that needs no report, normally because ingest has it already.
    reported_cursor: Option<i64>,
    /// When the cursor was last reported, which is about when this server last delivered an event.
    pub heard_at: Steady,
}

impl Position {
    pub fn new(url: Url, stored: Option<&Cursor>) -> Self {
        let cursor = stored.map(|stored| stored.seq);
        let heard_at = match stored {
            Some(stored) => Steady::at_date(stored.reached_at),
            None => Steady::AT_ONCE,
        };
        Self {
            url,
            cursor,
            reported_cursor: cursor,
            heard_at,
        }
    }

    /// Reports the cursor if it has moved. It goes through the inbox, so that it is stored after the
    /// events that it covers.
    pub async fn report(&mut self, stream: &Stream<'_>) {
        let Some(seq) = self.cursor else { return };
        if self.reported_cursor == Some(seq) {
            return;
        }

        let url = self.url.clone();
        stream.send(StreamEvent::Reached { url, seq }).await;
        self.reported_cursor = Some(seq);
        self.heard_at = Steady::now();
    }

    /// Moves the cursor without having read anything. The move is not reported, since that updates the
    /// timestamp and would make an old cursor look recent.
    pub fn skip_to(&mut self, cursor: Option<i64>) {
        self.cursor = cursor;
        self.reported_cursor = cursor;
    }

    /// Requests a resync of the accounts whose events may have been lost. For a PDS, those are only the
    /// accounts that it hosts.
    pub async fn report_gap(&self, stream: &Stream<'_>) {
        match stream.protocol {
            Protocol::Pds => {
                let host = xrpc::http_url(&self.url);
                stream.send(StreamEvent::HostGap(host)).await;
            }
            Protocol::Relay | Protocol::Jetstream => stream.reader.triggers.gap.notify_one(),
        }
    }
}
