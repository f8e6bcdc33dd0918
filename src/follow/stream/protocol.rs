//! What differs between the sources: how to subscribe, and what a message means.

use url::Url;

use super::StreamReader;
use crate::atproto::frame::{self, Kind, Notice};
use crate::atproto::http::Trust;
use crate::atproto::jetstream::{self, Change, Message};
use crate::atproto::xrpc;
use crate::clock::Timestamp;
use crate::follow::inbox::Event;
use crate::wisp::Collection;

/// The kind of server that a stream comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Relay,
    /// The same frames as a relay's, but from an account's own PDS, which may be quiet for hours.
    Pds,
    Jetstream,
}

/// The result of parsing one message. Nearly always it holds only a new sequence number.
#[derive(Default)]
pub(super) struct Reading {
    pub seq: Option<i64>,
    pub time: Option<Timestamp>,
    /// The part that must be acted on, if any. It is boxed, so that the usual `Reading` stays small.
    pub payload: Option<Box<Payload>>,
}

/// A message that must be acted on: a relevant event, or a notice from the server.
pub(super) enum Payload {
    Event(Event),
    Info(Notice),
    Error(Notice),
}

impl Protocol {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Relay => "the relay",
            Self::Pds => "the PDS",
            Self::Jetstream => "Jetstream at",
        }
    }

    pub fn trust(self) -> Trust {
        if self == Self::Pds { Trust::Network } else { Trust::Operator }
    }

    /// The URL without a cursor, and the WebSocket subprotocol.
    pub fn subscription(self, url: &Url) -> (Url, Option<&'static str>) {
        match self {
            Self::Relay | Self::Pds => {
                (xrpc::endpoint(url, atrium_api::com::atproto::sync::subscribe_repos::NSID), None)
            }
            Self::Jetstream => {
                let subprotocol = (!jetstream::is_legacy(url)).then_some(jetstream::SUBPROTOCOL);
                (jetstream::filtered(url, &Collection::ALL.map(Collection::nsid)), subprotocol)
            }
        }
    }

    /// Whether the stream's sequence numbers are consecutive, so that a skipped number shows that events were lost.
    pub fn has_consecutive_numbers(self) -> bool {
        self != Self::Jetstream
    }

    /// Parses one message. Returns `None` if it is unreadable. If it was an event, the next sequence
    /// number reveals the gap.
    pub fn read(self, message: &[u8], from: &Url, reader: &StreamReader, wants_time: bool) -> Option<Reading> {
        if self == Self::Jetstream {
            return Some(match jetstream::parse(message)? {
                Message::Info(notice) => Reading { payload: Some(Payload::Info(notice).into()), ..Reading::default() },
                Message::Error(notice) => {
                    Reading { payload: Some(Payload::Error(notice).into()), ..Reading::default() }
                }
                Message::Event(jetstream::Event { cursor, time, did, change }) => {
                    let event = match change {
                        Change::Commit { collection, rev } => {
                            let is_wisp = Collection::ALL.iter().any(|ours| ours.nsid() == collection);
                            (is_wisp && reader.wants(did.as_str(), true)).then_some(Event::Hint { did, is_wisp, rev })
                        }
                        _ if !reader.wants(did.as_str(), false) => None,
                        Change::Account(status) => Some(Event::Status { did, status }),
                        Change::Other => Some(Event::Hint { did, is_wisp: false, rev: None }),
                    };
                    Reading { seq: Some(cursor), time, payload: event.map(|event| Payload::Event(event).into()) }
                }
            });
        }

        let seen = frame::peek(message, Collection::holds)?;
        let payload = match seen.kind {
            Kind::Error => Some(Payload::Error(frame::decode(seen.body).unwrap_or_default()).into()),
            Kind::Info => Some(Payload::Info(frame::decode(seen.body).unwrap_or_default()).into()),
            Kind::Unknown => None,
            kind => {
                seen.did.filter(|did| reader.wants(did, seen.has_wanted_path)).and_then(|did| did.parse().ok()).map(
                    |did| {
                        let (is_wisp, host) = (seen.has_wanted_path, (self == Self::Pds).then(|| xrpc::http_url(from)));
                        Payload::Event(Event::Frame { kind, did, is_wisp, body: seen.body.to_vec(), host }).into()
                    },
                )
            }
        };
        Some(Reading { seq: seen.seq, time: wants_time.then(|| frame::time(seen.body)).flatten(), payload })
    }
}
