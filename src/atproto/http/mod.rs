//! The HTTP client for all outgoing requests.
//!
//! Most of the URLs that we fetch come from DID documents, which anybody can write. So a host may be slow, may send
//! without end, or may be an address inside the operator's own network. [`Client`] guards against all three, and a
//! request passes through its parts in this order:
//!
//! 1. [`guard`] refuses an untrusted URL that points to a private address. It does so again at every redirect.
//! 2. `host.rs` makes the request wait for its turn at that host. `rate_limit.rs` reads what the host allows.
//! 3. `transport.rs` sends it, through `proxy.rs` if the operator has named a proxy.
//! 4. `body.rs` reads the reply, under a size cap and a minimum speed.
//!
//! A failure at any step becomes an [`HttpError`] that names the host.

mod body;
mod error;
pub mod guard;
mod host;
mod proxy;
mod rate_limit;
mod transport;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use reqwest::header::{AGE, CONTENT_LENGTH, DATE, HeaderMap, LOCATION};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use url::{Origin, Url};

pub use body::Body;
use body::RequestPermits;
pub use error::{Fault, HttpError, Rejection, host_of, root_cause};
use guard::Reach;
pub use host::MAX_IN_FLIGHT;
use host::{Host, RequestKind};
pub use rate_limit::retry_after;
use transport::Transport;
pub use transport::{SetupError, USER_AGENT};

use crate::clock;

const MAX_REDIRECTS: usize = 5;
const MAX_RATE_LIMIT_RETRIES: usize = 4;
/// The cap on the reply to a POST.
const MAX_PROCEDURE_REPLY: u64 = 1 << 20;
/// The limit on open requests to all untrusted hosts together. Queries and downloads each get this many.
const MAX_OPEN_REQUESTS: usize = 512;
/// Once this many hosts are known, the idle ones are forgotten.
const MAX_REMEMBERED_HOSTS: usize = 2048;

/// Who chose a URL, which decides whether it may point to a private address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    /// The operator configured the URL, so it may point anywhere.
    Operator,
    /// The URL is untrusted: it came from a DID document, a handle or a redirect.
    Network,
}

/// An HTTP client. Clones share their connections and their limits.
#[derive(Clone)]
pub struct Client {
    pub(super) transport: Arc<Transport>,
    /// `--allow-private-hosts`, which turns the guard off.
    pub(super) allow_private_hosts: bool,
    timeout: Duration,
    hosts: Arc<Mutex<HashMap<Origin, Arc<Host>>>>,
    /// These two enforce [`MAX_OPEN_REQUESTS`].
    open_queries: Arc<Semaphore>,
    open_downloads: Arc<Semaphore>,
}

impl Client {
    pub fn new(allow_private_hosts: bool, timeout: Duration, proxy: Option<&Url>) -> Result<Self, SetupError> {
        let transport = Transport::new(timeout, proxy)?;
        Ok(Self {
            transport: Arc::new(transport),
            allow_private_hosts,
            timeout,
            hosts: Arc::default(),
            open_queries: Arc::new(Semaphore::new(MAX_OPEN_REQUESTS)),
            open_downloads: Arc::new(Semaphore::new(MAX_OPEN_REQUESTS)),
        })
    }

    /// How long a request may go without receiving a byte.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            timeout,
            ..self.clone()
        }
    }

    /// A client whose requests do not count against this one's limits for each host.
    pub fn with_own_limits(&self) -> Self {
        Self {
            hosts: Arc::default(),
            ..self.clone()
        }
    }

    /// The bare client, with our TLS roots and proxy but no guard, limit or timeout.
    pub fn for_operator_urls(&self) -> reqwest::Client {
        self.transport.unguarded.clone()
    }

    /// Which addresses a request to a URL of this kind may go to.
    pub(super) fn reach(&self, trust: Trust) -> Reach {
        if trust == Trust::Network && !self.allow_private_hosts {
            Reach::PublicOnly
        } else {
            Reach::Anywhere
        }
    }

    /// Fetches a response of up to `cap` bytes into memory.
    pub async fn get_bytes(&self, url: Url, trust: Trust, cap: u64) -> Result<Bytes, HttpError> {
        let body = self.get(url, trust, RequestKind::Query, cap).await?;
        body.into_bytes().await
    }

    /// Returns the body as a stream, for a response too large to hold in memory.
    pub async fn download(&self, url: Url, trust: Trust, cap: u64) -> Result<Body, HttpError> {
        self.get(url, trust, RequestKind::Download, cap).await
    }

    /// Sends a procedure call. `size` is that of the body.
    ///
    /// It follows no redirect, since the call may carry a password. It leaves a rate limit to the caller, as
    /// [`Fault::RateLimited`].
    pub async fn post(&self, url: Url, headers: HeaderMap, body: reqwest::Body, size: u64) -> Result<Bytes, HttpError> {
        let mut request = reqwest::Request::new(http::Method::POST, url.clone());
        *request.headers_mut() = headers;
        request.headers_mut().insert(CONTENT_LENGTH, size.into());
        *request.body_mut() = Some(body);

        let patience = body::time_allowed(self.timeout, size);
        match timeout(patience, self.send_post(request)).await {
            Ok(result) => result.map_err(|fault| fault.at(&url)),
            Err(_elapsed) => Err(Fault::TimedOut.at(&url)),
        }
    }

    async fn send_post(&self, request: reqwest::Request) -> Result<Bytes, Fault> {
        let reach = self.reach(Trust::Network);
        reach.check(request.url())?;
        let mut response = self.transport.send(request, reach).await?;

        let mut reply = Vec::new();
        loop {
            match response.chunk().await {
                Ok(Some(chunk)) => reply.extend_from_slice(&chunk),
                Ok(None) => break,
                Err(error) => return Err(Fault::Interrupted(root_cause(&error))),
            }
            if reply.len() as u64 > MAX_PROCEDURE_REPLY {
                return Err(Fault::TooLarge(MAX_PROCEDURE_REPLY));
            }
        }

        match response.status().as_u16() {
            200..=299 => Ok(reply.into()),
            429 => Err(Fault::RateLimited(rate_limit::ends_in(response.headers()))),
            status => Err(Fault::Status(Rejection::new(status, &reply))),
        }
    }

    /// Returns a successful response, whose body may hold up to `cap` bytes. It retries after a 429.
    ///
    /// Redirects are followed here and not by reqwest, so that each new URL passes the guard and counts against the
    /// limits of its own host.
    async fn get(&self, mut url: Url, mut trust: Trust, kind: RequestKind, cap: u64) -> Result<Body, HttpError> {
        let mut redirects = 0;
        let mut retries = 0;
        loop {
            let body = self
                .send_get(&url, trust, kind, cap)
                .await
                .map_err(|fault| fault.at(&url))?;
            match body.status() {
                200..=299 if body.is_declared_too_large() => return Err(Fault::TooLarge(cap).at(&url)),
                200..=299 => return Ok(body),
                301..=303 | 307 | 308 => {
                    redirects += 1;
                    let next = match redirect_target(&url, body.headers()) {
                        Some(next) if redirects <= MAX_REDIRECTS => next,
                        _ => return Err(Fault::Unexpected("a bad redirect, or too many").at(&url)),
                    };
                    // The operator vouches for the server that they named, and not for where it sends us.
                    if next.origin() != url.origin() {
                        trust = Trust::Network;
                    }
                    url = next;
                }
                // The response has paused the host, and the next attempt waits for that pause to end.
                429 if retries < MAX_RATE_LIMIT_RETRIES => retries += 1,
                _ => {
                    let rejection = body.into_rejection().await;
                    return Err(Fault::Status(rejection).at(&url));
                }
            }
        }
    }

    /// Sends one GET when the limits allow it, and returns the response whatever its status.
    async fn send_get(&self, url: &Url, trust: Trust, kind: RequestKind, cap: u64) -> Result<Body, Fault> {
        let reach = self.reach(trust);
        reach.check(url)?;

        let slot = self.host(url).enter(kind).await?;
        let client_permit = match trust {
            Trust::Network => self.open_request(kind).await,
            Trust::Operator => None,
        };

        let response = match timeout(self.timeout, self.transport.get(url, reach)).await {
            Ok(Ok(response)) => response,
            Ok(Err(Fault::TimedOut)) | Err(_) => {
                slot.timed_out();
                return Err(Fault::TimedOut);
            }
            Ok(Err(fault)) => return Err(fault),
        };
        observe_date(response.headers(), trust);
        slot.answered(response.status().as_u16(), response.headers());

        let permits = RequestPermits {
            _of_host: slot,
            _of_client: client_permit,
        };
        Ok(Body::new(response, url.clone(), cap, self.timeout, permits))
    }

    /// Waits until fewer than [`MAX_OPEN_REQUESTS`] of this kind are open.
    async fn open_request(&self, kind: RequestKind) -> Option<OwnedSemaphorePermit> {
        let open = match kind {
            RequestKind::Query => &self.open_queries,
            RequestKind::Download => &self.open_downloads,
        };
        open.clone().acquire_owned().await.ok()
    }

    fn host(&self, url: &Url) -> Arc<Host> {
        let mut hosts = self.hosts.lock().unwrap_or_else(PoisonError::into_inner);
        if hosts.len() >= MAX_REMEMBERED_HOSTS {
            hosts.retain(|_, host| {
                let is_in_use = Arc::strong_count(host) > 1;
                is_in_use || host.is_rate_limited()
            });
        }
        hosts.entry(url.origin()).or_default().clone()
    }
}

/// Where a redirect from `url` leads, if that is an HTTP or HTTPS URL.
fn redirect_target(url: &Url, headers: &HeaderMap) -> Option<Url> {
    let location = headers.get(LOCATION)?.to_str().ok()?;
    let target = url.join(location).ok()?;
    if !matches!(target.scheme(), "http" | "https") {
        return None;
    }
    Some(target)
}

/// Passes a response's date on to [`clock::network`].
fn observe_date(headers: &HeaderMap, trust: Trust) {
    // A reply from a cache is left out, since it keeps the date at which it was made.
    if headers.contains_key(AGE) {
        return;
    }
    if let Some(date) = rate_limit::date_header(headers, DATE.as_str()) {
        let is_trusted = trust == Trust::Operator;
        clock::network::observe(clock::from_system(date), is_trusted);
    }
}
