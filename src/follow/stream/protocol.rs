//! What differs between the sources: how to subscribe, how the server behaves, and what a message means.
//!
//! Every `match` on the protocol is exhaustive, so the compiler lists what a new one has to answer.

use atrium_api::com::atproto::sync::subscribe_repos;
use url::Url;

use super::StreamReader;
use crate::atproto::frame::{self, Kind, Notice, Peek};
use crate::atproto::http::Trust;
use crate::atproto::{Did, jetstream, xrpc};
use crate::clock::Timestamp;
use crate::data::store::Reporter;
use crate::follow::inbox::StreamEvent;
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
    /// Whether the server's address comes from the operator, or from a DID document that anybody can write.
    pub trust: Trust,
    /// Who is stored as the source of an account's status. That decides who may lift a takedown.
    pub reporter: Reporter,
    /// Whether the stream carries only one PDS's accounts. A gap then concerns only those. And the stream
    /// may be quiet for hours, so pings must show whether it is alive.
    pub is_one_pds: bool,
    /// Whether the events are numbered without holes, so that a skipped number shows that some were lost.
    pub has_consecutive_numbers: bool,
}

/// The URLs at which one server may offer its stream.
pub(super) struct EndpointUrls {
    pub preferred: Url,
    /// The URL of an older protocol to fall back on.
    pub legacy: Option<Url>,
}

/// What to ask a server for.
pub(super) struct SubscriptionRequest {
    /// It has no cursor yet.
    pub url: Url,
    /// The WebSocket subprotocol.
    pub subprotocol: Option<&'static str>,
}

/// The result of parsing one message. Nearly always it holds only a new sequence number.
#[derive(Default)]
pub(super) struct ParsedMessage {
    pub seq: Option<i64>,
    /// When the event happened, if that was read.
    pub time: Option<Timestamp>,
    /// The part that must be acted on, if any. It is boxed, so that the usual message stays small.
    pub content: Option<Box<MessageContent>>,
}

/// What a message has that must be acted on: a relevant event, or a notice from the server.
pub(super) enum MessageContent {
    Event(StreamEvent),
    Info(Notice),
    Error(Notice),
}

impl ParsedMessage {
    /// A message that is not an event, and so has no number.
    fn notice(content: MessageContent) -> Self {
        Self {
            content: Some(Box::new(content)),
            ..Self::default()
        }
    }
}

impl Protocol {
    /// The words that come before a host's name in the log.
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

    pub fn endpoints(self, url: &Url) -> EndpointUrls {
        match (self, jetstream::current_endpoint(url)) {
            (Self::Jetstream, Some(current)) => EndpointUrls {
                preferred: current,
                legacy: Some(jetstream::legacy_endpoint(url)),
            },
            (Self::Jetstream | Self::Relay | Self::Pds, _) => EndpointUrls {
                preferred: url.clone(),
                legacy: None,
            },
        }
    }

    pub fn subscription(self, endpoint: &Url) -> SubscriptionRequest {
        match self {
            Self::Relay | Self::Pds => SubscriptionRequest {
                url: xrpc::endpoint(endpoint, subscribe_repos::NSID),
                subprotocol: None,
            },
            Self::Jetstream => {
                let collections = Collection::ALL.map(Collection::nsid);
                let subprotocol = if jetstream::is_legacy(endpoint) {
                    None
                } else {
                    Some(jetstream::SUBPROTOCOL)
                };
                SubscriptionRequest {
                    url: jetstream::filtered(endpoint, &collections),
                    subprotocol,
                }
            }
        }
    }

    /// Parses one message from the endpoint at `from`. Finding a frame's time takes extra work, so that is done only
    /// if `wants_time`.
    ///
    /// Returns `None` if the message is unreadable. If it was an event, the next sequence number reveals the gap.
    pub fn parse(self, message: &[u8], from: &Url, reader: &StreamReader, wants_time: bool) -> Option<ParsedMessage> {
        match self {
            Self::Relay | Self::Pds => self.parse_frame(message, from, reader, wants_time),
            Self::Jetstream => self.parse_jetstream(message, reader),
        }
    }

    /// Nearly all frames are about other people's accounts. Those must cost no allocation.
    fn parse_frame(self, message: &[u8], from: &Url, reader: &StreamReader, wants_time: bool) -> Option<ParsedMessage> {
        let peek = frame::peek(message, Collection::holds)?;
        let content = match peek.kind {
            Kind::Error => Some(Box::new(MessageContent::Error(notice_in(peek.body)))),
            Kind::Info => Some(Box::new(MessageContent::Info(notice_in(peek.body)))),
            Kind::Unknown => None,
            Kind::Commit | Kind::Sync | Kind::Identity | Kind::Account => self.wanted_frame(&peek, from, reader),
        };
        let time = if wants_time { frame::time(peek.body) } else { None };

        Some(ParsedMessage {
            seq: peek.seq,
            time,
            content,
        })
    }

    /// Copies the frame for ingest, if it concerns the mirror.
    fn wanted_frame(self, peek: &Peek<'_>, from: &Url, reader: &StreamReader) -> Option<Box<MessageContent>> {
        let did = peek.did?;
        let is_wisp = peek.has_wanted_path;
        if !reader.wants(did, is_wisp) {
            return None;
        }

        let did = did.parse().ok()?;
        let traits = self.traits();
        let host = if traits.is_one_pds {
            Some(xrpc::http_url(from))
        } else {
            None
        };
        let event = StreamEvent::Frame {
            kind: peek.kind,
            did,
            is_wisp,
            body: peek.body.to_vec(),
            reporter: traits.reporter,
            host,
        };
        Some(Box::new(MessageContent::Event(event)))
    }

    fn parse_jetstream(self, message: &[u8], reader: &StreamReader) -> Option<ParsedMessage> {
        let parsed = match jetstream::parse(message)? {
            jetstream::Message::Info(notice) => ParsedMessage::notice(MessageContent::Info(notice)),
            jetstream::Message::Error(notice) => ParsedMessage::notice(MessageContent::Error(notice)),
            jetstream::Message::Event(event) => {
                let wanted = self.wanted_change(event.did, event.change, reader);
                ParsedMessage {
                    seq: Some(event.cursor),
                    time: event.time,
                    content: wanted.map(MessageContent::Event).map(Box::new),
                }
            }
        };
        Some(parsed)
    }

    /// What to tell ingest of a change that Jetstream reports, if it concerns the mirror.
    fn wanted_change(self, did: Did, change: jetstream::Change, reader: &StreamReader) -> Option<StreamEvent> {
        let event = match change {
            jetstream::Change::Commit { collection, rev } => {
                let is_wisp = Collection::ALL.iter().any(|ours| ours.nsid() == collection);
                if !is_wisp {
                    return None;
                }
                StreamEvent::Hint { did, is_wisp, rev }
            }
            jetstream::Change::Account(status) => StreamEvent::Status {
                did,
                reporter: self.traits().reporter,
                status,
            },
            jetstream::Change::Other => StreamEvent::Hint {
                did,
                is_wisp: false,
                rev: None,
            },
        };

        let did = event.did()?;
        if reader.wants(did.as_str(), event.is_wisp()) {
            Some(event)
        } else {
            None
        }
    }
}

/// The notice in the body of an error or `#info` frame. An unreadable one counts as empty.
fn notice_in(body: &[u8]) -> Notice {
    frame::decode(body).unwrap_or_default()
}
