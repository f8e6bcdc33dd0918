//! A proxy before an S3 server, which notes each request and misbehaves when it is told to.
//!
//! | To | Use |
//! |---|---|
//! | fail at random, from a seed | [`Door::misbehave`] |
//! | fail chosen requests | [`Door::set_rule`] |
//! | stop both | [`Door::behave`] |
//! | play a key that may not delete, or an outage | the flags of [`Door`] |
//! | count the writes | [`Door::take_writes`] |

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::{Body, to_bytes};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Method, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::time::sleep;

use crate::harness::until_eq;

/// [`Door::misbehave`] spoils one request in this many.
const ONE_IN: u32 = 6;
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// What the door does to one request.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// Answers with this status and this error code of S3. The store sees nothing.
    Error(u16, &'static str),
    /// Answers with this status and a gateway's page. The store sees nothing.
    Page(u16),
    /// Closes the connection. The store sees nothing.
    HangUp,
    /// Passes the request on, and closes the connection halfway through the answer's body.
    Cut,
    /// Passes the request on, and answers 502 all the same.
    LandsButFails,
    /// Answers 504 at once, and passes the request on after this time.
    LandsAfter(Duration),
    /// Answers 504 at once, and passes the request on at [`Door::land_held_writes`].
    Held,
    /// Passes the request on, and waits this long before it answers.
    Slow(Duration),
}

/// A request, as a rule sees it.
#[derive(Clone)]
pub struct Asked {
    /// Such as `PUT /sites/mirror/head.json`, with any query.
    pub line: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    method: Method,
    target: String,
}

impl Asked {
    pub fn is_write(&self) -> bool {
        !self.method.is_safe()
    }

    /// A bulk delete or a single one. Aborting a multipart upload is neither.
    pub fn is_deletion(&self) -> bool {
        let is_single = self.method == Method::DELETE && !self.target.contains("uploadId=");
        is_single || self.target.contains("?delete")
    }
}

type Rule = Box<dyn FnMut(&Asked) -> Option<Fault> + Send>;

pub struct Door {
    store_port: u16,
    client: reqwest::Client,
    rule: Mutex<Option<Rule>>,
    /// The line of each request that has come while the door was not down.
    requests: Mutex<Vec<String>>,
    writes: AtomicUsize,
    /// How many requests have been answered, but have yet to reach the store.
    late: AtomicUsize,
    /// How often the held writes have been let through.
    releases: AtomicUsize,
    pub is_down: AtomicBool,
    /// Takes requests, and never answers them.
    pub hangs: AtomicBool,
    /// Answers every deletion with `AccessDenied`.
    pub denies_deletes: AtomicBool,
    /// Makes every upload of a file wait, until this is cleared.
    pub holds_files: AtomicBool,
    /// Makes every upload of a version fail, while the head can still be written.
    pub refuses_versions: AtomicBool,
}

impl Door {
    pub fn new(store_port: u16) -> Arc<Self> {
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        let client = client.redirect(reqwest::redirect::Policy::none());
        Arc::new(Self {
            store_port,
            client: client.build().unwrap(),
            rule: Mutex::default(),
            requests: Mutex::default(),
            writes: AtomicUsize::default(),
            late: AtomicUsize::default(),
            releases: AtomicUsize::default(),
            is_down: AtomicBool::default(),
            hangs: AtomicBool::default(),
            denies_deletes: AtomicBool::default(),
            holds_files: AtomicBool::default(),
            refuses_versions: AtomicBool::default(),
        })
    }

    /// Spoils requests at random from now on. The seed fixes the series of faults, but not which request meets which.
    pub fn misbehave(&self, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        self.set_rule(move |asked| random_fault(&mut random, asked));
    }

    /// Asks `rule` what to do to each request from now on, in the place of any earlier rule.
    pub fn set_rule(&self, rule: impl FnMut(&Asked) -> Option<Fault> + Send + 'static) {
        *self.rule.lock().unwrap() = Some(Box::new(rule));
    }

    /// Ends the faults of [`Self::misbehave`] or [`Self::set_rule`], and waits until every late write has landed.
    pub fn behave(&self) {
        *self.rule.lock().unwrap() = None;
        self.land_held_writes();
    }

    /// Returns when the store has answered them.
    pub fn land_held_writes(&self) {
        self.releases.fetch_add(1, SeqCst);
        until_eq(0, || self.late.load(SeqCst));
    }

    /// How many requests other than GET and HEAD have come since the last call, whatever became of them.
    pub fn take_writes(&self) -> usize {
        self.writes.swap(0, SeqCst)
    }

    /// The line of each request since the last call.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        while let Ok((connection, _)) = listener.accept().await {
            connection.set_nodelay(true).ok();
            let door = self.clone();
            let service = service_fn(move |request| door.clone().answer(request));
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(connection), service));
        }
    }

    /// An error closes the connection.
    async fn answer(self: Arc<Self>, request: http::Request<Incoming>) -> io::Result<Response<Body>> {
        let asked = read(request).await?;
        if self.is_down.load(SeqCst) {
            return Err(io::Error::other("the door is down"));
        }
        self.requests.lock().unwrap().push(asked.line.clone());
        if asked.is_write() {
            self.writes.fetch_add(1, SeqCst);
        }

        if self.hangs.load(SeqCst) {
            return std::future::pending().await;
        }
        while self.holds_files.load(SeqCst) && asked.line.starts_with("PUT /sites/mirror/files/") {
            sleep(POLL_INTERVAL).await;
        }
        match self.fault_for(&asked) {
            Some(fault) => self.spoil(asked, fault).await,
            None => self.pass_on(asked).await,
        }
    }

    fn fault_for(&self, asked: &Asked) -> Option<Fault> {
        if self.denies_deletes.load(SeqCst) && asked.is_deletion() {
            return Some(Fault::Error(403, "AccessDenied"));
        }
        if self.refuses_versions.load(SeqCst) && asked.line.starts_with("PUT /sites/mirror/versions/") {
            return Some(Fault::HangUp);
        }
        let mut rule = self.rule.lock().unwrap();
        rule.as_mut()?(asked)
    }

    async fn spoil(self: Arc<Self>, asked: Asked, fault: Fault) -> io::Result<Response<Body>> {
        match fault {
            Fault::Error(status, code) => Ok(reply(status, format!("<Error><Code>{code}</Code></Error>"))),
            Fault::Page(status) => Ok(page(status)),
            Fault::HangUp => Err(io::Error::other("the door hangs up")),
            Fault::Cut => cut(self.pass_on(asked).await?).await,
            Fault::LandsButFails => {
                self.pass_on(asked).await?;
                Ok(page(502))
            }
            Fault::LandsAfter(delay) => {
                self.pass_on_after(sleep(delay), asked);
                Ok(page(504))
            }
            Fault::Held => {
                let releases = self.releases.load(SeqCst);
                self.clone().pass_on_after(self.wait_for_release(releases), asked);
                Ok(page(504))
            }
            Fault::Slow(delay) => {
                let response = self.pass_on(asked).await;
                sleep(delay).await;
                response
            }
        }
    }

    async fn wait_for_release(self: Arc<Self>, releases_so_far: usize) {
        while self.releases.load(SeqCst) == releases_so_far {
            sleep(POLL_INTERVAL).await;
        }
    }

    fn pass_on_after(self: Arc<Self>, wait: impl Future<Output = ()> + Send + 'static, asked: Asked) {
        self.late.fetch_add(1, SeqCst);
        tokio::spawn(async move {
            wait.await;
            self.pass_on(asked).await.ok();
            self.late.fetch_sub(1, SeqCst);
        });
    }

    /// The `Host` header stays as it is, since the signature covers it.
    async fn pass_on(&self, asked: Asked) -> io::Result<Response<Body>> {
        let url = format!("http://127.0.0.1:{}{}", self.store_port, asked.target);
        let request = self.client.request(asked.method, url).headers(asked.headers);
        let answer = request.body(asked.body).send().await.map_err(io::Error::other)?;
        Ok(Response::from(answer).map(Body::new))
    }
}

fn random_fault(random: &mut fastrand::Rng, asked: &Asked) -> Option<Fault> {
    if random.u32(..ONE_IN) != 0 {
        return None;
    }
    let mut faults = vec![
        Fault::Error(500, "InternalError"),
        Fault::Error(503, "SlowDown"),
        Fault::Page(404),
        Fault::Page(429),
        Fault::Page(502),
        Fault::HangUp,
        Fault::Cut,
        Fault::Slow(Duration::from_millis(random.u64(..400))),
    ];
    if asked.is_write() {
        faults.push(Fault::LandsButFails);
        faults.push(Fault::LandsAfter(Duration::from_millis(random.u64(..2500))));
    }
    random.choice(faults)
}

async fn read(request: http::Request<Incoming>) -> io::Result<Asked> {
    let (parts, body) = request.into_parts();
    let body = to_bytes(Body::new(body), usize::MAX).await;
    Ok(Asked {
        line: format!("{} {}", parts.method, parts.uri),
        headers: parts.headers,
        body: body.map_err(io::Error::other)?,
        method: parts.method,
        target: parts.uri.to_string(),
    })
}

async fn cut(response: Response<Body>) -> io::Result<Response<Body>> {
    let (parts, body) = response.into_parts();
    let whole = to_bytes(body, usize::MAX).await.map_err(io::Error::other)?;
    if whole.is_empty() {
        return Err(io::Error::other("there is no body to cut"));
    }

    let half = stream::iter([Ok(whole.slice(..whole.len() / 2))]);
    let end = stream::once(async {
        // The server sends what it has only when the body makes it wait.
        sleep(POLL_INTERVAL).await;
        Err(io::Error::other("the door cuts the answer"))
    });
    Ok(Response::from_parts(parts, Body::from_stream(half.chain(end))))
}

fn page(status: u16) -> Response<Body> {
    reply(status, format!("<html><body>The gateway says {status}</body></html>"))
}

fn reply(status: u16, body: String) -> Response<Body> {
    Response::builder().status(status).body(body.into()).unwrap()
}
