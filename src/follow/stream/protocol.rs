//! What differs between the sources: how to subscribe, how the server behaves, and what a message means.
//!
//! Every `match` on the protocol is exhaustive, so the compiler lists what a new one has to answer.

use url::Url;

use super::StreamReader;
use crate::atproto::frame::{self, Kind, Notice};
use crate::atproto::http::Trust;
use crate::atproto::jetstream::{self, Change, Message};
use crate::atproto::xrpc;
use crate::clock::Timestamp;
use crate::data::store::Reporter;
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

/// How a kind of server behaves.
pub(super) struct Traits {
    pub trust: Trust,
    /// Who is stored as the source of an account's status. That decides who may lift a takedown.
    pub reporter: Reporter,
    /// Whether the stream carries only one PDS's accounts. A gap then concerns only those, and the stream
    /// may be quiet for hours, so that pings must show whether it is alive.
    pub is_one_pds: bool,
    /// Whether the events are numbered without holes, so that a skipped number shows that some were lost.
    pub has_consecutive_numbers: bool,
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

    pub fn traits(self) -> Traits {
        match self {
            Self::Relay => Traits {
                trust: Trust::Operator,
                reporter: Reporter::Relay,
                is_one_pds: false,
                has_consecutive_numbers: true,
            },
            Self::Pds => Traits {
                trust: Trust::Network,
                reporter: Reporter::Pds,
                is_one_pds: true,
                has_consecutive_numbers: true,
            },
            Self::Jetstream => Traits {
                trust: Trust::Operator,
                reporter: Reporter::Jetstream,
                is_one_pds: false,
                has_consecutive_numbers: false,
            },
        }
    }

    /// The URL of the server's current protocol, and of an older one to fall back on.
    pub fn endpoints(self, url: &Url) -> (Url, Option<Url>) {
        match (self, jetstream::current_endpoint(url)) {
            (Self::Jetstream, Some(current)) => (current, Some(jetstream::legacy_endpoint(url))),
            (Self::Jetstream | Self::Relay | Self::Pds, _) => (url.clone(), None),
        }
    }

    /// The URL without a cursor, and the WebSocket subprotocol.
    pub fn subscription(self, url: &Url) -> (Url, Option<&'static str>) {
        match self {
            Self::Relay | Self::Pds => (
                xrpc::endpoint(url, atrium_api::com::atproto::sync::subscribe_repos::NSID),
                None,
            ),
            Self::Jetstream => {
                let subprotocol = (!jetstream::is_legacy(url)).then_some(jetstream::SUBPROTOCOL);
                (
                    jetstream::filtered(url, &Collection::ALL.map(Collection::nsid)),
                    subprotocol,
                )
            }
        }
    }

    /// Parses one message. Returns `None` if it is unreadable. If it was an event, the next sequence
    /// number reveals the gap.
    pub fn read(self, message: &[u8], from: &Url, reader: &StreamReader, wants_time: bool) -> Option<Reading> {
        match self {
            Self::Relay | Self::Pds => self.read_frame(message, from, reader, wants_time),
            Self::Jetstream => self.read_jetstream(message, reader),
        }
    }

    fn read_frame(self, message: &[u8], from: &Url, reader: &StreamReader, wants_time: bool) -> Option<Reading> {
        let frame::Peek {
            kind,
            seq,
            did,
            has_wanted_path: is_wisp,
            body,
        } = frame::peek(message, Collection::holds)?;
        let payload = match kind {
            Kind::Error => Some(Payload::Error(frame::decode(body).unwrap_or_default()).into()),
            Kind::Info => Some(Payload::Info(frame::decode(body).unwrap_or_default()).into()),
            Kind::Unknown => None,
            _ => did
                .filter(|did| reader.wants(did, is_wisp))
                .and_then(|did| did.parse().ok())
                .map(|did| {
                    let Traits {
                        reporter, is_one_pds, ..
                    } = self.traits();
                    let host = is_one_pds.then(|| xrpc::http_url(from));
                    Payload::Event(Event::Frame {
                        kind,
                        did,
                        is_wisp,
                        body: body.to_vec(),
                        reporter,
                        host,
                    })
                    .into()
                }),
        };
        Some(Reading {
            seq,
            time: wants_time.then(|| frame::time(body)).flatten(),
            payload,
        })
    }

    fn read_jetstream(self, message: &[u8], reader: &StreamReader) -> Option<Reading> {
        let notice = |payload: Payload| {
            Some(Reading {
                payload: Some(payload.into()),
                ..Reading::default()
            })
        };
        let jetstream::Event {
            cursor,
            time,
            did,
            change,
        } = match jetstream::parse(message)? {
            Message::Info(info) => return notice(Payload::Info(info)),
            Message::Error(error) => return notice(Payload::Error(error)),
            Message::Event(event) => event,
        };
        let event = match change {
            Change::Commit { collection, rev } => {
                let is_wisp = Collection::ALL.iter().any(|ours| ours.nsid() == collection);
                (is_wisp && reader.wants(did.as_str(), true)).then_some(Event::Hint { did, is_wisp, rev })
            }
            _ if !reader.wants(did.as_str(), false) => None,
            Change::Account(status) => Some(Event::Status {
                did,
                reporter: self.traits().reporter,
                status,
            }),
            Change::Other => Some(Event::Hint {
                did,
                is_wisp: false,
                rev: None,
            }),
        };
        Some(Reading {
            seq: Some(cursor),
            time,
            payload: event.map(|event| Payload::Event(event).into()),
        })
    }
}
