//! Jetstream's JSON events, in its current protocol and its legacy one. They carry no proof.

use serde::Deserialize;
use url::Url;

use super::frame::{AccountBody, Notice};
use super::{Did, Inactive, Rev, xrpc};
use crate::clock::{self, Timestamp};

pub const SUBPROTOCOL: &str = "xrpc.v1.json";
const METHOD: &str = "network.bsky.jetstream.subscribeEvents";
const LEGACY_PATH: &str = "/subscribe";

/// Returns the server's endpoint for the current protocol, or `None` if `url` has the legacy protocol's path.
pub fn current_endpoint(url: &Url) -> Option<Url> {
    (!is_legacy(url)).then(|| xrpc::endpoint(url, METHOD))
}

pub fn legacy_endpoint(url: &Url) -> Url {
    let mut legacy = url.clone();
    if !is_legacy(url) {
        legacy.set_path(&format!("{}{LEGACY_PATH}", url.path().trim_end_matches('/')));
    }
    legacy
}

pub fn is_legacy(endpoint: &Url) -> bool {
    endpoint.path().trim_end_matches('/').ends_with(LEGACY_PATH)
}

/// Asks for commits in these collections only. Other kinds of event come regardless.
pub fn filtered(endpoint: &Url, collections: &[&str]) -> Url {
    let (mut url, key) = (
        endpoint.clone(),
        if is_legacy(endpoint) {
            "wantedCollections"
        } else {
            "collections"
        },
    );
    url.query_pairs_mut()
        .extend_pairs(collections.iter().map(|collection| (key, collection)));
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
struct Fields {
    payload: Option<Box<Fields>>,
    commit: Option<Box<Fields>>,
    account: Option<AccountBody>,
    error: Option<String>,
    name: Option<String>,
    message: Option<String>,
    seq: Option<i64>,
    time: Option<String>,
    time_us: Option<i64>,
    did: Option<String>,
    collection: Option<String>,
    rev: Option<String>,
}

pub fn parse(text: &[u8]) -> Option<Message> {
    let mut envelope: Fields = serde_json::from_slice(text).ok()?;
    let fields = envelope.payload.take().map_or(envelope, |payload| *payload);
    match (fields.error, fields.name) {
        (Some(name), _) => {
            return Some(Message::Error(Notice {
                name,
                message: fields.message,
            }));
        }
        (None, Some(name)) => {
            return Some(Message::Info(Notice {
                name,
                message: fields.message,
            }));
        }
        (None, None) => {}
    }
    let (collection, rev) = fields.commit.map_or((fields.collection, fields.rev), |commit| {
        (commit.collection, commit.rev)
    });
    Some(Message::Event(Event {
        cursor: fields
            .time_us
            .or(fields.seq)
            .filter(|cursor| (0..1 << 62).contains(cursor))?,
        time: fields
            .time_us
            .map(|micros| micros / 1000)
            .or_else(|| clock::parse(&fields.time?)),
        did: fields.did?.parse().ok()?,
        change: match (collection, fields.account) {
            (Some(collection), _) => Change::Commit {
                collection,
                rev: rev.and_then(|rev| rev.parse().ok()),
            },
            (None, Some(account)) => Change::Account(account.inactive()),
            (None, None) => Change::Other,
        },
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_protocols_give_the_same_event() {
        let deep = "[".repeat(500) + &"]".repeat(500);
        let commit = format!(r#""rev":"3lbbbbbbbbb22","collection":"a.b.c","rkey":"x","record":{{"error":{deep}}}"#);
        let current = format!(
            r#"{{"$type":"message","payload":{{"seq":7000,"did":"did:plc:a","time":"1970-01-01T00:00:00.007Z",{commit}}}}}"#
        );
        let legacy = format!(r#"{{"did":"did:plc:a","time_us":7000,"kind":"commit","commit":{{{commit}}}}}"#);
        for text in [current, legacy] {
            let Some(Message::Event(event)) = parse(text.as_bytes()) else {
                panic!("{text}")
            };
            let change = Change::Commit {
                collection: "a.b.c".into(),
                rev: "3lbbbbbbbbb22".parse().ok(),
            };
            assert_eq!(
                event,
                Event {
                    cursor: 7000,
                    time: Some(7),
                    did: "did:plc:a".parse().unwrap(),
                    change
                }
            );
        }
    }

    #[test]
    fn both_protocols_give_an_accounts_status() {
        let account = r#""did":"did:plc:a","account":{"active":false,"did":"did:plc:a","seq":9,"status":"takendown"}"#;
        for text in [
            format!(r#"{{"payload":{{"seq":7,{account}}}}}"#),
            format!(r#"{{"time_us":7,{account}}}"#),
        ] {
            let Some(Message::Event(event)) = parse(text.as_bytes()) else {
                panic!("{text}")
            };
            assert_eq!(
                (event.cursor, event.change),
                (7, Change::Account(Some(Inactive::Takendown)))
            );
        }
    }

    #[test]
    fn notices_are_told_from_events() {
        assert!(matches!(
            parse(br#"{"$type":"error","error":"ConsumerTooSlow"}"#),
            Some(Message::Error(_))
        ));
        assert!(matches!(
            parse(br#"{"$type":"message","payload":{"name":"OutdatedCursor"}}"#),
            Some(Message::Info(_))
        ));
        assert!(parse(b"{}").is_none());
    }
}
