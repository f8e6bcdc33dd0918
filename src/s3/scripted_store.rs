//! A server on loopback for the unit tests, which gives prepared answers in their order.

use std::sync::{Arc, Mutex};

use object_store::client::HttpClient;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::{Bucket, Keys};

pub struct ScriptedStore {
    /// A client for `s3://sites/mirror` on this server.
    pub bucket: Bucket,
    requests: Arc<Mutex<Vec<String>>>,
}

impl ScriptedStore {
    pub async fn start(script: impl IntoIterator<Item = String>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let requests = Arc::default();
        tokio::spawn(play(listener, Vec::from_iter(script), Arc::clone(&requests)));

        #[allow(deprecated, reason = "ring is the provider that the mirror is built with")]
        rustls::crypto::ring::default_provider().install_default().ok();
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        let http = HttpClient::new(http.build().unwrap());
        let keys = Keys {
            id: "id".into(),
            secret: "secret".into(),
            session_token: None,
        };
        let url = "s3://sites/mirror".parse().unwrap();
        let bucket = Bucket::with_http(url, Some(endpoint.parse().unwrap()), "us-east-1", keys, http).unwrap();
        Self { bucket, requests }
    }

    /// Each request so far, without its body.
    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }

    pub fn methods(&self) -> Vec<String> {
        let method_of = |request: &String| request.split(' ').next().unwrap().to_owned();
        self.requests().iter().map(method_of).collect()
    }
}

async fn play(listener: TcpListener, script: Vec<String>, requests: Arc<Mutex<Vec<String>>>) {
    for answer in script {
        let mut connection = BufReader::new(listener.accept().await.unwrap().0);
        let request = read_request(&mut connection).await;
        requests.lock().unwrap().push(request);
        connection.write_all(answer.as_bytes()).await.unwrap();
    }
}

async fn read_request(connection: &mut BufReader<TcpStream>) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(connection.read_line(&mut head).await.unwrap(), 0);
    }
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    connection.read_exact(&mut body).await.unwrap();
    head
}

/// Each of `headers` ends with its line break.
pub fn answer(status: u16, headers: &str, body: &str) -> String {
    let length = body.len();
    format!("HTTP/1.1 {status} \r\nconnection: close\r\ncontent-length: {length}\r\n{headers}\r\n{body}")
}

pub fn object(tag: &str, content: &str) -> String {
    answer(200, &format!("etag: \"{tag}\"\r\n"), content)
}

pub fn error(status: u16, code: &str) -> String {
    answer(status, "", &format!("<Error><Code>{code}</Code></Error>"))
}
