//! Jetstream's JSON events, in its current protocol and its legacy one. They carry no proof.
//!
//! The two protocols say the same things in different shapes, and [`parse`] reads both into one [`Message`]:
//!
//! | | Current | Legacy |
//! |---|---|---|
//! | Path | `/xrpc/network.bsky.jetstream.subscribeEvents` | `/subscribe` |
//! | An event's fields | inside `payload` | at the top |
//! | A commit's fields | beside the event's | inside `commit` |
//! | Cursor | `seq` | `time_us` |

use serde::Deserialize;
use url::Url;

use super::frame::{AccountBody, Notice};
use super::{Did, Inactive, Rev, xrpc};
use crate::clock::{self, Timestamp};

/// The WebSocket subprotocol to ask for, in the current protocol.
pub const SUBPROTOCOL: &str = "xrpc.v1.json";
const METHOD: &str = "network.bsky.jetstream.subscribeEvents";
const LEGACY_PATH: &str = "/subscribe";
/// No real cursor comes near this, so an event that claims one is malformed.
const CURSOR_LIMIT: i64 = 1 << 62;

/// Returns the server's endpoint for the current protocol, or `None` if `url` has the legacy protocol's path.
pub fn current_endpoint(url: &Url) -> Option<Url> {
    if is_legacy(url) {
        return None;
    }
    Some(xrpc::endpoint(url, METHOD))
}

/// Returns the server's endpoint for the legacy protocol, which `url` may be already.
pub fn legacy_endpoint(url: &Url) -> Url {
    let mut legacy = url.clone();
    if !is_legacy(url) {
        let base_path = url.path().trim_end_matches('/');
        legacy.set_path(&format!("{base_path}{LEGACY_PATH}"));
    }
    legacy
}

pub fn is_legacy(endpoint: &Url) -> bool {
    endpoint.path().trim_end_matches('/').ends_with(LEGACY_PATH)
}

/// Asks for commits in these collections only. Other kinds of event come regardless.
pub fn filtered(endpoint: &Url, collections: &[&str]) -> Url {
    let parameter = if is_legacy(endpoint) {
        "wantedCollections"
    } else {
        "collections"
    };
    let pairs = collections.iter().map(|collection| (parameter, collection));

    let mut url = endpoint.clone();
    url.query_pairs_mut().extend_pairs(pairs);
    url
}

/// One WebSocket message from Jetstream.
#[derive(Debug)]
pub enum Message {
    Event(Event),
    Info(Notice),
    Error(Notice),
}

/// A change to one account.
#[derive(Debug, PartialEq, Eq)]
pub struct Event {
    /// Where to resume the stream: a sequence number, or Unix microseconds in the legacy protocol.
    pub cursor: i64,
    pub time: Option<Timestamp>,
    pub did: Did,
    pub change: Change,
}

/// What an event says has changed.
#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    Commit {
        collection: String,
        rev: Option<Rev>,
    },
    /// The relay's `#account` event. `None` means active.
    Account(Option<Inactive>),
    /// An identity or sync event, or a kind that we do not know.
    Other,
}

/// The union of the fields of every message type in both protocols. A commit's record is skipped unparsed.
#[derive(Deserialize)]
struct RawMessage {
    /// The current protocol wraps everything but an error in this.
    payload: Option<Box<RawMessage>>,
    /// The legacy protocol wraps `collection` and `rev` in this.
    commit: Option<Box<RawMessage>>,
    account: Option<AccountBody>,
    /// The name of an error.
    error: Option<String>,
    /// The name of a notice that is not an error.
    name: Option<String>,
    message: Option<String>,
    seq: Option<i64>,
    time: Option<String>,
    /// Unix microseconds, which are both the time and the cursor in the legacy protocol.
    time_us: Option<i64>,
    did: Option<String>,
    collection: Option<String>,
    rev: Option<String>,
}

/// Returns `None` unless `text` is a notice, or an event with a cursor and a valid DID.
pub fn parse(text: &[u8]) -> Option<Message> {
    let mut raw: RawMessage = serde_json::from_slice(text).ok()?;
    if let Some(payload) = raw.payload {
        raw = *payload;
    }

    if let Some(name) = raw.error {
        let message = raw.message;
        return Some(Message::Error(Notice { name, message }));
    }
    if let Some(name) = raw.name {
        let message = raw.message;
        return Some(Message::Info(Notice { name, message }));
    }
    raw.into_event().map(Message::Event)
}

impl RawMessage {
    fn into_event(self) -> Option<Event> {
        let cursor = self.time_us.or(self.seq)?;
        if !(0..CURSOR_LIMIT).contains(&cursor) {
            return None;
        }
        let time = match self.time_us {
            Some(microseconds) => Some(microseconds / 1000),
            None => self.time.as_deref().and_then(clock::parse),
        };
        let did = self.did.as_deref()?.parse().ok()?;
        let change = self.into_change();
        Some(Event {
            cursor,
            time,
            did,
            change,
        })
    }

    fn into_change(mut self) -> Change {
        if let Some(commit) = self.commit {
            self.collection = commit.collection;
            self.rev = commit.rev;
        }

        if let Some(collection) = self.collection {
            let rev = self.rev.and_then(|rev| rev.parse().ok());
            return Change::Commit { collection, rev };
        }
        match self.account {
            Some(account) => Change::Account(account.inactive()),
            None => Change::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event_in(text: &str) -> Event {
        match parse(text.as_bytes()) {
            Some(Message::Event(event)) => event,
            _ => panic!("no event in {text}"),
        }
    }

    #[test]
    fn both_protocols_give_the_same_event() {
        // The record is nested more deeply than serde_json would parse, and has a field named like one of ours.
        let deep = "[".repeat(500) + &"]".repeat(500);
        let commit = format!(r#""rev":"3lbbbbbbbbb22","collection":"a.b.c","rkey":"x","record":{{"error":{deep}}}"#);
        let payload = format!(r#"{{"seq":7000,"did":"did:plc:a","time":"1970-01-01T00:00:00.007Z",{commit}}}"#);
        let current = format!(r#"{{"$type":"message","payload":{payload}}}"#);
        let legacy = format!(r#"{{"did":"did:plc:a","time_us":7000,"kind":"commit","commit":{{{commit}}}}}"#);

        let expected = Event {
            cursor: 7000,
            time: Some(7),
            did: "did:plc:a".parse().unwrap(),
            change: Change::Commit {
                collection: "a.b.c".into(),
                rev: "3lbbbbbbbbb22".parse().ok(),
            },
        };
        assert_eq!(event_in(&current), expected);
        assert_eq!(event_in(&legacy), expected);
    }

    #[test]
    fn both_protocols_give_an_accounts_status() {
        let account = r#""did":"did:plc:a","account":{"active":false,"did":"did:plc:a","seq":9,"status":"takendown"}"#;
        let current = format!(r#"{{"payload":{{"seq":7,{account}}}}}"#);
        let legacy = format!(r#"{{"time_us":7,{account}}}"#);

        for text in [current, legacy] {
            let event = event_in(&text);
            assert_eq!(event.cursor, 7);
            assert_eq!(event.change, Change::Account(Some(Inactive::Takendown)));
        }
    }

    #[test]
    fn notices_are_told_from_events() {
        let error = parse(br#"{"$type":"error","error":"ConsumerTooSlow"}"#);
        assert!(matches!(error, Some(Message::Error(_))));

        let info = parse(br#"{"$type":"message","payload":{"name":"OutdatedCursor"}}"#);
        assert!(matches!(info, Some(Message::Info(_))));

        assert!(parse(b"{}").is_none());
    }
}
