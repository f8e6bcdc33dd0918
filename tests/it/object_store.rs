//! A real S3 server, behind a door that counts requests and can be shut.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ::object_store::aws::{AmazonS3, AmazonS3Builder};
use ::object_store::{ObjectStore, ObjectStoreExt};
use futures_util::TryStreamExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;

use crate::client::{fetch, free_port, is_listening};
use crate::harness::{Mirror, until};
use crate::network::Network;
use crate::s3_server::{S3Server, SECRET, WRITER};

pub const URL: &str = "s3://sites/mirror";

pub struct Bucket {
    endpoint: String,
    pub door: Arc<Door>,
    client: AmazonS3,
    runtime: Runtime,
    server: S3Server,
}

#[derive(Default)]
pub struct Door {
    /// The first line of each request that has passed.
    requests: Mutex<Vec<String>>,
    pub is_down: AtomicBool,
    /// Takes requests, and never answers them.
    pub hangs: AtomicBool,
    /// Makes every upload of a file wait, until this is cleared.
    pub holds_files: AtomicBool,
    /// Makes every upload of a version fail, while the head can still be written.
    pub refuses_versions: AtomicBool,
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
        until(|| {
            runtime
                .block_on(client.put(&"mirror-not/ours".into(), "kept".into()))
                .is_ok()
        });
        let (listener, door) = (
            runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap(),
            Arc::<Door>::default(),
        );
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(pass_on(listener, port, door.clone()));
        Some(Self {
            endpoint,
            door,
            client,
            runtime,
            server,
        })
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
        let all = std::mem::take(&mut *self.door.requests.lock().unwrap());
        all.into_iter()
            .filter(|line| !line.starts_with("GET /sites/mirror/head.json"))
            .collect()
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

    pub fn put(&self, key: &str, content: &'static str) {
        self.runtime
            .block_on(self.client.put(&key.into(), content.into()))
            .unwrap();
    }

    pub fn delete(&self, key: &str) {
        self.runtime.block_on(self.client.delete(&key.into())).unwrap();
    }
}

async fn pass_on(listener: TcpListener, port: u16, door: Arc<Door>) {
    while let Ok((client, _)) = listener.accept().await {
        let door = door.clone();
        tokio::spawn(async move {
            let Door {
                requests,
                is_down,
                hangs,
                holds_files,
                refuses_versions,
            } = &*door;
            let server = TcpStream::connect(("127.0.0.1", port)).await?;
            client.set_nodelay(true).and(server.set_nodelay(true))?;
            let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
                (client.into_split(), server.into_split());
            let forward = async {
                let mut buffer = vec![0; 1 << 16];
                while let length @ 1.. = from_client.read(&mut buffer).await?
                    && !is_down.load(Relaxed)
                    && !(refuses_versions.load(Relaxed) && buffer.starts_with(b"PUT /sites/mirror/versions/"))
                {
                    let start = String::from_utf8_lossy(&buffer[..length.min(200)]).into_owned();
                    requests
                        .lock()
                        .unwrap()
                        .extend(start.split_once(" HTTP/1.1").map(|(line, _)| line.to_owned()));
                    while holds_files.load(Relaxed) && start.starts_with("PUT /sites/mirror/files/") {
                        tokio::time::sleep(Duration::from_millis(10)).await;
                    }
                    if !hangs.load(Relaxed) {
                        to_server.write_all(&buffer[..length]).await?;
                    }
                }
                Ok(())
            };
            tokio::select! {
                ended = forward => ended,
                ended = tokio::io::copy(&mut from_server, &mut to_client) => ended.map(drop),
            }
        });
    }
}
