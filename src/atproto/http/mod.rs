//! The HTTP client for all outgoing requests. Every request has a timeout, a size cap and a User-Agent.
//! Untrusted URLs are checked by [`guard`] at every redirect, and each host's rate limit is respected.

mod error;
pub mod guard;
mod host;
mod proxy;
mod transport;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use reqwest::header::{AGE, CONTENT_LENGTH, DATE, HeaderMap, LOCATION};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use url::{Origin, Url};

pub use error::{Fault, HttpError, Rejection, host_of, root_cause};
use host::{Host, Load, Slot};
pub use host::{MAX_IN_FLIGHT, retry_after};
use transport::Transport;
pub use transport::{AGENT as USER_AGENT, SetupError};

use crate::clock;

const MAX_REDIRECTS: usize = 5;
const MAX_RATE_LIMIT_RETRIES: usize = 4;
const MAX_PROCEDURE_REPLY: u64 = 1 << 20;
const MAX_ERROR_BODY: u64 = 16 << 10;
/// The limit on open requests to all untrusted hosts together. Queries and downloads each get this many.
const MAX_OPEN_REQUESTS: usize = 512;
const MAX_REMEMBERED_HOSTS: usize = 2048;
/// A reply slower than this many bytes a second counts as hung.
const MIN_SPEED: u64 = 2048;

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
    pub(super) allow_private_hosts: bool,
    timeout: Duration,
    hosts: Arc<Mutex<HashMap<Origin, Arc<Host>>>>,
    /// Enforces `MAX_OPEN_REQUESTS`. Indexed by `Load`.
    open_requests: [Arc<Semaphore>; 2],
}

impl Client {
    pub fn new(allow_private_hosts: bool, timeout: Duration, proxy: Option<&Url>) -> Result<Self, SetupError> {
        Ok(Self {
            transport: Arc::new(Transport::new(timeout, proxy)?),
            allow_private_hosts,
            timeout,
            hosts: Arc::default(),
            open_requests: [(); 2].map(|()| Arc::new(Semaphore::new(MAX_OPEN_REQUESTS))),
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

    pub(super) fn is_guarded(&self, trust: Trust) -> bool {
        trust == Trust::Network && !self.allow_private_hosts
    }

    /// Follows redirects and retries after a 429. Returns a successful response, whose body may hold up to `cap` bytes.
    async fn get(&self, mut url: Url, mut trust: Trust, load: Load, cap: u64) -> Result<Body, HttpError> {
        let (mut redirects, mut retries) = (0, 0);
        loop {
            let mut body = self
                .send(&url, trust, load, cap)
                .await
                .map_err(|fault| fault.at(&url))?;
            match body.response.status().as_u16() {
                200..=299 if body.response.content_length().is_some_and(|length| length > cap) => {
                    return Err(Fault::TooLarge(cap).at(&url));
                }
                200..=299 => return Ok(body),
                301..=303 | 307 | 308 => {
                    redirects += 1;
                    let location = body
                        .response
                        .headers()
                        .get(LOCATION)
                        .and_then(|value| value.to_str().ok());
                    let next = location.and_then(|location| url.join(location).ok());
                    let next =
                        next.filter(|next| redirects <= MAX_REDIRECTS && matches!(next.scheme(), "http" | "https"));
                    let next = next.ok_or_else(|| Fault::Unexpected("a bad redirect, or too many").at(&url))?;
                    if next.origin() != url.origin() {
                        trust = Trust::Network;
                    }
                    url = next;
                }
                // The host is now paused, and the next attempt waits for it.
                429 if retries < MAX_RATE_LIMIT_RETRIES => retries += 1,
                status => {
                    body.cap = MAX_ERROR_BODY;
                    let said = body.bytes().await.unwrap_or_default();
                    return Err(Fault::Status(Rejection::new(status, &said)).at(&url));
                }
            }
        }
    }

    pub async fn get_bytes(&self, url: Url, trust: Trust, cap: u64) -> Result<Bytes, HttpError> {
        self.get(url, trust, Load::Light, cap).await?.bytes().await
    }

    /// Returns the body as a stream, for a response too large to hold in memory.
    pub async fn download(&self, url: Url, trust: Trust, cap: u64) -> Result<Body, HttpError> {
        self.get(url, trust, Load::Bulk, cap).await
    }

    /// Sends a procedure call. It follows no redirect, since it may carry a password, and leaves a rate limit to the
    /// caller, as `Fault::RateLimited`. `size` is that of the body.
    pub async fn post(&self, url: Url, headers: HeaderMap, body: reqwest::Body, size: u64) -> Result<Bytes, HttpError> {
        let guarded = self.is_guarded(Trust::Network);
        let mut request = reqwest::Request::new(http::Method::POST, url.clone());
        (*request.headers_mut(), *request.body_mut()) = (headers, Some(body));
        request.headers_mut().insert(CONTENT_LENGTH, size.into());
        let exchange = async {
            if guarded {
                guard::check_url(&url)?;
            }
            let (mut response, mut reply) = (self.transport.send(request, guarded).await?, Vec::new());
            while let Some(chunk) = response
                .chunk()
                .await
                .map_err(|error| Fault::Interrupted(root_cause(&error)))?
            {
                reply.extend_from_slice(&chunk);
                if reply.len() as u64 > MAX_PROCEDURE_REPLY {
                    return Err(Fault::TooLarge(MAX_PROCEDURE_REPLY));
                }
            }
            match response.status().as_u16() {
                200..=299 => Ok(reply.into()),
                429 => Err(Fault::RateLimited(host::rate_limit_ends_in(response.headers()))),
                status => Err(Fault::Status(Rejection::new(status, &reply))),
            }
        };
        let patience = self.timeout * 2 + Duration::from_secs(size / MIN_SPEED);
        timeout(patience, exchange)
            .await
            .unwrap_or(Err(Fault::TimedOut))
            .map_err(|fault| fault.at(&url))
    }

    async fn send(&self, url: &Url, trust: Trust, load: Load, cap: u64) -> Result<Body, Fault> {
        let guarded = self.is_guarded(trust);
        if guarded {
            guard::check_url(url)?;
        }
        let slot = self.host(url).enter(load).await?;
        let permit = match trust {
            Trust::Network => self.open_requests[load as usize].clone().acquire_owned().await.ok(),
            Trust::Operator => None,
        };
        let response = timeout(self.timeout, self.transport.get(url, guarded))
            .await
            .unwrap_or(Err(Fault::TimedOut));
        if matches!(response, Err(Fault::TimedOut)) {
            slot.timed_out();
        }
        let response = response?;
        observe_date(response.headers(), trust);
        slot.answered(response.status().as_u16(), response.headers());
        Ok(Body {
            response,
            url: url.clone(),
            cap,
            received: 0,
            waited: Duration::ZERO,
            timeout: self.timeout,
            _permits: (slot, permit),
        })
    }

    fn host(&self, url: &Url) -> Arc<Host> {
        let mut hosts = self.hosts.lock().unwrap_or_else(PoisonError::into_inner);
        if hosts.len() >= MAX_REMEMBERED_HOSTS {
            hosts.retain(|_, host| Arc::strong_count(host) > 1 || host.is_rate_limited());
        }
        hosts.entry(url.origin()).or_default().clone()
    }
}

/// A response body that enforces a size cap and a minimum speed as it is read.
pub struct Body {
    response: reqwest::Response,
    url: Url,
    cap: u64,
    received: u64,
    /// Time spent waiting for the host, as opposed to for our own disk.
    waited: Duration,
    timeout: Duration,
    /// The per-host and global permits, released when the body is dropped.
    _permits: (Slot, Option<OwnedSemaphorePermit>),
}

impl Body {
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, HttpError> {
        let earned = self
            .timeout
            .saturating_mul(2)
            .saturating_add(Duration::from_secs(self.received / MIN_SPEED));
        let wait_limit = earned.saturating_sub(self.waited).min(self.timeout);
        let start = Instant::now();
        let chunk = timeout(wait_limit, self.response.chunk()).await;
        self.waited += start.elapsed();

        let fail = |fault: Fault| fault.at(&self.url);
        let chunk = chunk.map_err(|_| fail(Fault::TimedOut))?;
        let chunk = chunk.map_err(|error| fail(Fault::Interrupted(root_cause(&error))))?;
        self.received += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        if self.received > self.cap {
            Err(fail(Fault::TooLarge(self.cap)))
        } else {
            Ok(chunk)
        }
    }

    async fn bytes(mut self) -> Result<Bytes, HttpError> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    }
}

/// A reply from a cache is left out, since it keeps the date at which it was made.
fn observe_date(headers: &HeaderMap, trust: Trust) {
    let date = headers
        .get(DATE)
        .filter(|_| !headers.contains_key(AGE))
        .and_then(|date| date.to_str().ok());
    if let Some(Ok(date)) = date.map(httpdate::parse_http_date) {
        clock::network::observe(clock::from_system(date), trust == Trust::Operator);
    }
}
