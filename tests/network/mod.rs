//! A small AT Protocol network on loopback: PDS hosts, a PLC directory and a relay, with properly
//! signed commits. It shares no code with the mirror. `tests/interop` checks against real servers.

#![allow(
    dead_code,
    unused_imports,
    reason = "the tests, the demo and the benchmark each use a part"
)]

mod author;
mod jetstream;
mod labeler;
mod pds;
pub mod records;
pub mod relay;
pub mod repo;
mod server;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::json;
use tokio::runtime::Runtime;

pub use author::{Author, Change, Curve};
pub use labeler::Labeler;
pub use server::{Call, Reply, Server};

#[derive(Default)]
pub struct World {
    pub accounts: BTreeMap<String, author::Account>,
    pub handles: BTreeMap<String, String>,
    pub tombstones: BTreeSet<String>,
    /// The DID documents of labelers.
    pub documents: BTreeMap<String, serde_json::Value>,
    pub labels: Vec<serde_json::Value>,
    pub stream: relay::Stream,
    /// How far the servers' `Date` headers are ahead of the real time.
    pub clock_offset: std::time::Duration,
    /// By port, for each PDS that somebody has subscribed to.
    pub host_streams: BTreeMap<u16, relay::Stream>,
}

impl World {
    /// Sends an account's event from its host, and on through the relay.
    pub fn announce(&mut self, did: &str, kind: &str, event: ipld_core::ipld::Ipld) {
        if let Some(stream) = self.host_streams.get_mut(&self.accounts[did].port) {
            stream.forward(kind, event.clone());
        }
        self.stream.forward(kind, event);
    }
}

#[derive(Clone, Default)]
pub struct Shared(Arc<Mutex<World>>);

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

pub struct Network {
    pub world: Shared,
    pub plc: Server,
    pub relay: Server,
    pub pds: Server,
    pub runtime: Runtime,
}

impl Network {
    pub fn start() -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let world = Shared::default();
        let plc = Server::start(&runtime, &world, answer_as_plc);
        let relay = Server::start(&runtime, &world, relay::answer);
        let pds = Server::start(&runtime, &world, pds::answer);
        Self {
            world,
            plc,
            relay,
            pds,
            runtime,
        }
    }

    pub fn add_pds(&self) -> Server {
        Server::start(&self.runtime, &self.world, pds::answer)
    }

    /// Another door to the same stream.
    pub fn add_relay(&self) -> Server {
        Server::start(&self.runtime, &self.world, relay::answer)
    }

    /// The relay's stream as JSON.
    pub fn add_jetstream(&self) -> Server {
        Server::start(&self.runtime, &self.world, jetstream::answer)
    }

    /// An account with the handle `NAME.test`.
    pub fn author(&self, name: &str) -> Author {
        self.author_on(name, &self.pds)
    }

    pub fn author_on(&self, name: &str, pds: &Server) -> Author {
        Author::create(&self.world, name, &author::plc_did(name), pds)
    }

    /// An account with a key of its own, under a DID that belongs to somebody else.
    pub fn impostor(&self, name: &str, did: &str) -> Author {
        Author::create(&self.world, name, did, &self.pds)
    }

    pub fn web_author(&self, name: &str, pds: &Server) -> Author {
        Author::create(&self.world, name, &format!("did:web:localhost%3A{}", pds.port), pds)
    }

    /// An `#account` event of the relay's own making, which the account's PDS knows nothing of.
    pub fn relay_says(&self, author: &Author, active: bool, status: &str) {
        let event = ipld_core::ipld!({ "did": author.did.as_str(), "active": active, "status": status });
        self.world.lock().stream.emit("#account", event);
    }

    /// The options, as variables, that keep a mirror on this network.
    pub fn variables(&self) -> [(&'static str, String); 4] {
        [
            ("WISP_MIRROR_RELAY", self.relay.socket_url()),
            ("WISP_MIRROR_PLC", self.plc.url()),
            ("WISP_MIRROR_HANDLE_RESOLVER", self.plc.url()),
            ("WISP_MIRROR_ALLOW_PRIVATE_HOSTS", "true".into()),
        ]
    }
}

fn answer_as_plc(world: &mut World, call: &Call) -> Reply {
    if call.method() == "resolveHandle" {
        return match world.handles.get(call.param("handle")) {
            Some(did) => Reply::json(200, &json!({ "did": did })),
            None => Reply::error(400, "HandleNotFound"),
        };
    }
    let did = &*call.path.trim_start_matches('/').replace("%3A", ":");
    match world.accounts.get(did) {
        _ if world.tombstones.contains(did) => {
            Reply::json(404, &json!({ "message": format!("DID not available: {did}") }))
        }
        _ if world.documents.contains_key(did) => Reply::json(200, &world.documents[did]),
        Some(account) => Reply::json(200, &account.document()),
        None => Reply::json(404, &json!({ "message": format!("DID not registered: {did}") })),
    }
}
