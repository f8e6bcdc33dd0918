//! A labeler. Like skyware's it signs `neg: false`, and answers a query with the whole history.

use atrium_crypto::keypair::{Did as _, Secp256k1Keypair};
use base64::Engine;
use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use serde_json::{Value, json};

use super::relay::body;
use super::{Call, Network, Reply, Server, Shared, World, author, records, repo};

pub struct Labeler {
    pub did: String,
    pub server: Server,
    pub secret: [u8; 32],
    world: Shared,
}

impl Labeler {
    pub fn start(network: &Network) -> Self {
        let (server, world) = (
            Server::start(&network.runtime, &network.world, answer),
            network.world.clone(),
        );
        world.lock().host_streams.entry(server.port).or_default();
        let labeler = Self {
            did: author::plc_did("labeler"),
            server,
            secret: [7; 32],
            world,
        };
        labeler.publish_key();
        labeler
    }

    pub fn publish_key(&self) {
        let key = Secp256k1Keypair::import(&self.secret).unwrap().did();
        let method = json!({ "id": "#atproto_label", "type": "Multikey", "controller": self.did, "publicKeyMultibase": key[8..] });
        let service =
            json!({ "id": "#atproto_labeler", "type": "AtprotoLabeler", "serviceEndpoint": self.server.url() });
        let document = json!({ "id": self.did, "verificationMethod": [method], "service": [service] });
        self.world.lock().documents.insert(self.did.clone(), document);
    }

    /// `fields` are added to the label, or replace its own.
    pub fn label(&self, uri: &str, value: &str, fields: Ipld) {
        let mut label = body(
            ipld!({ "ver": 1, "src": self.did.as_str(), "uri": uri, "val": value, "neg": false, "cts": records::now() }),
        );
        label.extend(body(fields));
        let signature = Secp256k1Keypair::import(&self.secret)
            .unwrap()
            .sign(&repo::encode(&Ipld::Map(label.clone())))
            .unwrap();
        let mut json = serde_json::to_value(&label).unwrap();
        json["sig"] = json!({ "$bytes": base64::engine::general_purpose::STANDARD.encode(&signature) });
        label.insert("sig".into(), Ipld::Bytes(signature));
        let mut world = self.world.lock();
        world.labels.push(json);
        world
            .host_streams
            .get_mut(&self.server.port)
            .unwrap()
            .emit("#labels", ipld!({ "labels": [Ipld::Map(label)] }));
    }

    pub fn go_down(&self) {
        self.server.intercept(|_, _| Reply::new(503, ""));
        self.world
            .lock()
            .host_streams
            .get_mut(&self.server.port)
            .unwrap()
            .disconnect_all();
    }
}

fn answer(world: &mut World, call: &Call) -> Reply {
    let matches = |label: &&Value| {
        let uri = label["uri"].as_str().unwrap();
        let is_match = |pattern: &str| {
            pattern
                .strip_suffix('*')
                .map_or(uri == pattern, |start| uri.starts_with(start))
        };
        call.param("cursor").is_empty() && call.params("uriPatterns").into_iter().any(is_match)
    };
    match call.method() {
        "subscribeLabels" => Reply::new(101, ""),
        _ => Reply::json(
            200,
            &json!({ "labels": Vec::from_iter(world.labels.iter().filter(matches)), "cursor": "0" }),
        ),
    }
}
