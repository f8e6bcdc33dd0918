//! Jetstream, after its lexicon and its legacy README. Both protocols use the relay's seq as cursor.

use ipld_core::ipld::Ipld;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Call, Reply, World};

const METHOD: &str = "network.bsky.jetstream.subscribeEvents";

pub(super) fn answer(world: &mut World, call: &Call) -> Reply {
    let oldest = world
        .stream
        .window
        .first()
        .map_or(world.stream.seq, |(seq, _)| *seq - 1);
    match call.path.strip_prefix("/xrpc/") {
        Some(METHOD) if call.param("cursor").parse().is_ok_and(|cursor: i64| cursor < oldest) => {
            Reply::error(400, "CursorTooOld")
        }
        Some(METHOD) => Reply::new(101, ""),
        _ => Reply::new(if call.path == "/subscribe" { 101 } else { 404 }, ""),
    }
}

/// `None` for what the subscription filters out.
pub(super) fn translate(frame: &[u8], call: &Call) -> Option<Value> {
    let mut parts = serde_ipld_dagcbor::de::Deserializer::from_slice(frame);
    let (header, body) = (
        Ipld::deserialize(&mut parts).unwrap(),
        Ipld::deserialize(&mut parts).unwrap(),
    );
    let field = |of: &Ipld, name: &str| serde_json::to_value(of.get(name).unwrap()).unwrap();
    let kind = field(&header, "t").as_str()?[1..].to_owned();
    let (seq, did) = (
        field(&body, "seq"),
        field(&body, if kind == "commit" { "repo" } else { "did" }),
    );
    let is_legacy = call.path == "/subscribe";

    let mut details = json!({ "did": did, "active": field(&body, "active"), "status": field(&body, "status") });
    if kind == "commit" {
        let op = body.get("ops").unwrap()?.get(0).unwrap()?;
        let path = field(op, "path");
        let (collection, rkey) = path.as_str()?.split_once('/')?;
        call.params(if is_legacy { "wantedCollections" } else { "collections" })
            .contains(&collection)
            .then_some(())?;
        let unproven = json!({ "root": { "type": "directory", "entries": [] } });
        details = json!({ "rev": field(&body, "rev"), "operation": field(op, "action"), "collection": collection, "rkey": rkey, "record": unproven });
    }
    if is_legacy {
        return Some(json!({ "did": did, "time_us": seq, "kind": kind, &kind: details }));
    }
    let mut payload = if kind == "commit" {
        details
    } else {
        json!({ &kind: details })
    };
    for (name, value) in [
        ("$type", format!("{METHOD}#{kind}").into()),
        ("seq", seq),
        ("did", did),
        ("time", super::records::now().into()),
    ] {
        payload[name] = value;
    }
    Some(json!({ "$type": "message", "payload": payload }))
}
