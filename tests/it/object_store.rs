//! A real S3 server, behind a [`Door`] that counts requests and can misbehave.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use ::object_store::aws::{AmazonS3, AmazonS3Builder, AwsAuthorizer, AwsCredential};
use ::object_store::client::{HttpClient, HttpRequestBody};
use ::object_store::{ObjectStore, ObjectStoreExt};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures_util::TryStreamExt;
use md5::{Digest, Md5};
use serde_json::{Map, Value};
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use crate::client::{fetch, free_port, is_listening};
use crate::door::Door;
use crate::harness::{Mirror, until};
use crate::network::Network;
use crate::s3_server::{S3Server, SECRET, WRITER};

pub const URL: &str = "s3://sites/mirror";
pub const GET_HEAD: &str = "GET /sites/mirror/head.json";
pub const PUT_HEAD: &str = "PUT /sites/mirror/head.json";

pub struct Bucket {
    /// The address of the door.
    pub endpoint: String,
    pub door: Arc<Door>,
    client: AmazonS3,
    runtime: Runtime,
    server: S3Server,
}

impl Bucket {
    pub fn start() -> Option<Self> {
        let server = S3Server::start()?;
        let (port, runtime) = (server.port, Runtime::new().unwrap());

        #[allow(deprecated, reason = "ring is the provider that the mirror is built with")]
        rustls::crypto::ring::default_provider().install_default().ok();
        let client = AmazonS3Builder::new()
            .with_endpoint(format!("http://127.0.0.1:{port}"))
            .with_allow_http(true);
        let client = client
            .with_bucket_name("sites")
            .with_access_key_id(WRITER)
            .with_secret_access_key(SECRET)
            .build()
            .unwrap();
        // A new SeaweedFS takes one write, and then holds the next for up to 15 seconds.
        for _ in 0..2 {
            let key = "mirror-not/ours".into();
            until(|| runtime.block_on(client.put(&key, "kept".into())).is_ok());
        }
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let door = Door::new(port);
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(door.clone().serve(listener));
        Some(Self {
            endpoint,
            door,
            client,
            runtime,
            server,
        })
    }

    /// The port of the server itself, behind the door.
    #[allow(dead_code, reason = "for the benchmarks")]
    pub fn store_port(&self) -> u16 {
        self.server.port
    }

    pub fn writer(&self, network: &Network) -> Mirror {
        self.mirror(network, WRITER)
    }

    /// No mirror is ever run on a bucket without these keys and this endpoint.
    fn mirror(&self, network: &Network, key: &str) -> Mirror {
        let mut mirror = Mirror::new(network);
        let variables = [
            ("AWS_ACCESS_KEY_ID", key),
            ("AWS_SECRET_ACCESS_KEY", SECRET),
            ("WISP_MIRROR_S3_ENDPOINT", &self.endpoint),
        ];
        mirror
            .variables
            .extend(variables.map(|(name, value)| (name, value.to_owned())));
        mirror
    }

    /// Starts `serve --from`, and returns it with its port once it is healthy.
    pub fn reader(&self, network: &Network, options: &[&str]) -> (Mirror, u16) {
        let (mut reader, port) = (self.mirror(network, self.server.reader_key), free_port());
        Self::start_reader(&mut reader, port, options);
        (reader, port)
    }

    pub fn start_reader(reader: &mut Mirror, port: u16, options: &[&str]) {
        reader.spawn(reader.command(&[&["serve", "--from", URL, "--listen", &port.to_string()], options].concat()));
        until(|| is_listening(port) && fetch(port, "127.0.0.1", "/healthz", &[]).status == 200);
    }

    /// The requests since the last call, apart from the readers' polls.
    pub fn take_requests(&self) -> Vec<String> {
        let all = self.door.take_requests();
        all.into_iter().filter(|line| !line.starts_with(GET_HEAD)).collect()
    }

    pub fn keys(&self) -> BTreeSet<String> {
        self.runtime
            .block_on(
                self.client
                    .list(None)
                    .map_ok(|object| object.location.to_string())
                    .try_collect(),
            )
            .unwrap()
    }

    pub fn get(&self, key: &str) -> Vec<u8> {
        let read = async { self.client.get(&key.into()).await?.bytes().await };
        self.runtime.block_on(read).unwrap().to_vec()
    }

    /// The version of each site that the head lists, by the site's name without its account.
    pub fn listed(&self) -> BTreeMap<String, String> {
        self.listed_by(&self.get("mirror/head.json"))
    }

    /// Like [`Self::listed`], for any head whose catalog is in the bucket.
    pub fn listed_by(&self, head: &[u8]) -> BTreeMap<String, String> {
        let head: Value = serde_json::from_slice(head).unwrap();
        let catalog = self.get(&format!("mirror/catalogs/{}", head["catalog"].as_str().unwrap()));
        let mut entries: Map<String, Value> = serde_json::from_slice(&catalog).unwrap();
        entries.extend(head["changes"].as_object().unwrap().clone());

        let mut listed = BTreeMap::new();
        for (site, entry) in entries {
            if let Some(version) = entry["version"].as_str() {
                listed.insert(site.split_once('/').unwrap().1.to_owned(), version.to_owned());
            }
        }
        listed
    }

    /// Collects each head that is sent from now on, in the place of the door's rule.
    pub fn record_heads(&self) -> Arc<Mutex<Vec<Bytes>>> {
        let heads = Arc::<Mutex<Vec<Bytes>>>::default();
        let recorded = heads.clone();
        self.door.set_rule(move |asked| {
            if asked.line == PUT_HEAD {
                recorded.lock().unwrap().push(asked.body.clone());
            }
            None
        });
        heads
    }

    pub fn put(&self, key: &str, content: impl AsRef<[u8]>) {
        let content = content.as_ref().to_vec();
        self.runtime
            .block_on(self.client.put(&key.into(), content.into()))
            .unwrap();
    }

    pub fn delete(&self, key: &str) {
        self.runtime.block_on(self.client.delete(&key.into())).unwrap();
    }

    /// Returns whether the store has versioning. Garage has none.
    pub fn enable_versioning(&self) -> bool {
        let enable = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
        self.ask_bucket("PUT", "versioning=", enable).is_some()
    }

    /// The store's listing of every version and delete marker, as XML.
    pub fn versions(&self) -> String {
        self.ask_bucket("GET", "versions=", "").unwrap()
    }

    /// Makes a call that `object_store` lacks. Returns the answer if it is a success.
    fn ask_bucket(&self, method: &str, query: &str, body: &str) -> Option<String> {
        let mut request = http::Request::builder()
            .method(method)
            .uri(format!("http://127.0.0.1:{}/sites?{query}", self.server.port))
            .header("content-md5", STANDARD.encode(Md5::digest(body)))
            .body(HttpRequestBody::from(body.to_owned()))
            .unwrap();
        let credential = AwsCredential {
            key_id: WRITER.into(),
            secret_key: SECRET.into(),
            token: None,
        };
        let authorizer = AwsAuthorizer::new(&credential, "s3", "us-east-1");
        authorizer.try_authorize(&mut request, None).unwrap();

        let client = HttpClient::new(reqwest::Client::builder().no_proxy().build().unwrap());
        let response = self.runtime.block_on(client.execute(request)).unwrap();
        if !response.status().is_success() {
            return None;
        }
        let body = self.runtime.block_on(response.into_body().bytes()).unwrap();
        Some(String::from_utf8_lossy(&body).into_owned())
    }
}
