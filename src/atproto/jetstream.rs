//! Jetstream's JSON events, in its current protocol and its legacy one. They carry no proof.

use serde::Deserialize;
use url::Url;

use super::frame::Notice;
use super::{Did, Rev, xrpc};
use crate::clock::{self, Timestamp};

pub const SUBPROTOCOL: &str = "xrpc.v1.json";
const METHOD: &str = "network.bsky.jetstream.subscribeEvents";
const LEGACY_PATH: &str = "/subscribe";

/// What `url` may mean: the legacy protocol if its path says so, or else both, the current first.
pub fn endpoints(url: &Url) -> Vec<Url> {
    if is_legacy(url) {
        return vec![url.clone()];
    }
    let mut legacy = url.clone();
    legacy.set_path(&format!("{}{LEGACY_PATH}", url.path().trim_end_matches('/')));
    vec![xrpc::endpoint(url, METHOD), legacy]
}

pub fn is_legacy(endpoint: &Url) -> bool {
    endpoint.path().trim_end_matches('/').ends_with(LEGACY_PATH)
}

/// Asks for commits in these collections only. Other kinds of event come regardless.
pub fn filtered(endpoint: &Url, collections: &[&str]) -> Url {
    let (mut url, key) = (endpoint.clone(), if is_legacy(endpoint) { "wantedCollections" } else { "collections" });
    url.query_pairs_mut().extend_pairs(collections.iter().map(|collection| (key, collection)));
    url
}

#[derive(Debug)]
pub enum Message {
    Event(Event),
    Info(Notice),
    Error(Notice),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Event {
    pub cursor: i64,
    pub time: Option<Timestamp>,
    pub did: Did,
    /// Its collection and revision, if it is a commit.
    pub commit: Option<(String, Option<Rev>)>,
}

/// The fields of every shape together. A record is skipped unread.
#[derive(Deserialize)]
struct Fields {
    payload: Option<Box<Fields>>,
    commit: Option<Box<Fields>>,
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
        (Some(name), _) => return Some(Message::Error(Notice { name, message: fields.message })),
        (None, Some(name)) => return Some(Message::Info(Notice { name, message: fields.message })),
        (None, None) => {}
    }
    let (collection, rev) =
        fields.commit.map_or((fields.collection, fields.rev), |commit| (commit.collection, commit.rev));
    Some(Message::Event(Event {
        cursor: fields.time_us.or(fields.seq).filter(|cursor| (0..1 << 62).contains(cursor))?,
        time: fields.time_us.map(|micros| micros / 1000).or_else(|| clock::parse(&fields.time?)),
        did: fields.did?.parse().ok()?,
        commit: collection.map(|collection| (collection, rev.and_then(|rev| rev.parse().ok()))),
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
            let Some(Message::Event(event)) = parse(text.as_bytes()) else { panic!("{text}") };
            let commit = Some(("a.b.c".to_owned(), "3lbbbbbbbbb22".parse().ok()));
            assert_eq!(event, Event { cursor: 7000, time: Some(7), did: "did:plc:a".parse().unwrap(), commit });
        }
    }

    #[test]
    fn notices_are_told_from_events() {
        assert!(matches!(parse(br#"{"$type":"error","error":"ConsumerTooSlow"}"#), Some(Message::Error(_))));
        assert!(matches!(parse(br#"{"$type":"message","payload":{"name":"OutdatedCursor"}}"#), Some(Message::Info(_))));
        assert!(parse(b"{}").is_none());
    }
}
