//! A relay. Like Bluesky's it reads a cursor as exclusive, and says nothing when one is out of range.

use std::collections::{BTreeMap, BTreeSet};

use axum::extract::ws::{Message, WebSocket};
use bytes::Bytes;
use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use serde_json::json;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::repo::encode;
use super::{Call, Reply, World};

pub type Body = BTreeMap<String, Ipld>;
type Rewrite = Box<dyn FnMut(&str, Body) -> Option<Body> + Send>;

pub struct Stream {
    pub seq: i64,
    pub window: Vec<(i64, Bytes)>,
    /// Accounts to a page of the directory. Tiny, so that a client which ignores paging misses some.
    pub page_size: usize,
    /// What `getRepoStatus` says; without this the relay lacks the call.
    pub statuses: Option<BTreeMap<String, &'static str>>,
    pub directory: BTreeMap<String, BTreeSet<String>>,
    rewrite: Option<Rewrite>,
    clients: Vec<UnboundedSender<Bytes>>,
    stalled: Vec<UnboundedSender<Bytes>>,
}

impl Default for Stream {
    fn default() -> Self {
        Self {
            seq: 31_000_000_000,
            window: Vec::new(),
            page_size: 2,
            statuses: None,
            directory: BTreeMap::new(),
            rewrite: None,
            clients: Vec::new(),
            stalled: Vec::new(),
        }
    }
}

pub fn frame(header: &Ipld, body: &Ipld) -> Bytes {
    [encode(header), encode(body)].concat().into()
}

pub fn body(value: Ipld) -> Body {
    value.try_into().unwrap()
}

impl Stream {
    /// Passes on a host's event, through any rewriting.
    pub fn forward(&mut self, kind: &str, event: Ipld) {
        let event = match &mut self.rewrite {
            Some(rewrite) => rewrite(kind, body(event)),
            None => Some(body(event)),
        };
        if let Some(event) = event {
            self.emit(kind, Ipld::Map(event));
        }
    }

    pub fn emit(&mut self, kind: &str, event: Ipld) {
        let mut event = body(event);
        event.insert("seq".into(), (self.seq + 1).into());
        self.emit_raw(frame(&ipld!({ "op": 1, "t": kind }), &Ipld::Map(event)));
    }

    pub fn emit_raw(&mut self, frame: Bytes) {
        self.seq += 1;
        self.window.push((self.seq, frame.clone()));
        self.send(&frame);
    }

    /// Only to those who are connected now, and without a number.
    pub fn send(&mut self, frame: &Bytes) {
        self.clients.retain(|client| client.send(frame.clone()).is_ok());
    }

    /// `change` gives the event to pass on, or `None` to lose it without a trace.
    pub fn rewrite(&mut self, change: impl FnMut(&str, Body) -> Option<Body> + Send + 'static) {
        self.rewrite = Some(Box::new(change));
    }

    pub fn behave(&mut self) {
        self.rewrite = None;
    }

    pub fn subscribers(&self) -> usize {
        self.clients.iter().filter(|client| !client.is_closed()).count()
    }

    pub fn disconnect_all(&mut self) {
        self.clients.clear();
        self.stalled.clear();
    }

    /// Current subscribers stay connected, and get pongs, but no further event.
    pub fn stall(&mut self) {
        self.stalled.append(&mut self.clients);
    }

    pub(super) fn subscribe(&mut self, call: &Call) -> UnboundedReceiver<Bytes> {
        let (client, frames) = unbounded_channel();
        let cursor = call.param("cursor").parse().unwrap_or(i64::MAX);
        for (_, frame) in self.window.iter().filter(|(seq, _)| *seq > cursor) {
            client.send(frame.clone()).unwrap();
        }
        self.clients.push(client);
        frames
    }
}

pub(super) async fn pump(mut socket: WebSocket, mut frames: UnboundedReceiver<Bytes>, call: Call) {
    loop {
        let is_open = tokio::select! {
            frame = frames.recv() => match frame {
                Some(frame) if ["subscribeRepos", "subscribeLabels"].contains(&call.method()) => socket.send(Message::Binary(frame)).await.is_ok(),
                Some(frame) => match super::jetstream::translate(&frame, &call) {
                    Some(json) => socket.send(Message::text(json.to_string())).await.is_ok(),
                    None => true,
                },
                None => false,
            },
            heard = socket.recv() => matches!(heard, Some(Ok(_))),
        };
        if !is_open {
            return;
        }
    }
}

pub(super) fn answer(world: &mut World, call: &Call) -> Reply {
    let stream = &world.stream;
    match (call.method(), &stream.statuses) {
        ("subscribeRepos", _) => Reply::new(101, ""),
        ("listReposByCollection", _) => {
            let dids = stream.directory.get(call.param("collection")).into_iter().flatten();
            let page = Vec::from_iter(
                dids.filter(|did| did.as_str() > call.param("cursor"))
                    .take(stream.page_size),
            );
            let repos = Vec::from_iter(page.iter().map(|did| json!({ "did": did })));
            Reply::json(
                200,
                &json!({ "repos": repos, "cursor": page.last().filter(|_| page.len() == stream.page_size) }),
            )
        }
        ("getRepoStatus", Some(statuses)) => {
            let status = statuses.get(call.param("did"));
            Reply::json(
                200,
                &json!({ "did": call.param("did"), "active": status.is_none(), "status": status }),
            )
        }
        _ => Reply::error(404, "MethodNotImplemented"),
    }
}
