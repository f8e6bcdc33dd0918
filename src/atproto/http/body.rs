//! A response whose body is still to be read.
//!
//! A host could send without end, or send a byte now and then to keep a request open for ever. So reading enforces a
//! cap on the size and a minimum speed, and callers need to check neither.

use std::time::Duration;

use bytes::Bytes;
use reqwest::header::HeaderMap;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout};
use url::Url;

use super::error::{Fault, HttpError, Rejection, root_cause};
use super::host::Slot;

/// A transfer slower than this many bytes a second counts as hung.
const MIN_SPEED: u64 = 2048;
const MAX_ERROR_BODY: u64 = 16 << 10;

/// A response body that enforces a size cap and a minimum speed as it is read.
pub struct Body {
    response: reqwest::Response,
    url: Url,
    /// The most bytes that the body may have.
    cap: u64,
    received: u64,
    /// Time spent waiting for the host, as opposed to for our own disk.
    waited: Duration,
    /// The longest wait for any one chunk.
    timeout: Duration,
    _permits: RequestPermits,
}

/// What a request holds until its body is dropped.
pub(super) struct RequestPermits {
    pub _of_host: Slot,
    /// Only a request to an untrusted URL counts against the limit for all hosts together.
    pub _of_client: Option<OwnedSemaphorePermit>,
}

impl Body {
    pub(super) fn new(
        response: reqwest::Response,
        url: Url,
        cap: u64,
        timeout: Duration,
        permits: RequestPermits,
    ) -> Self {
        Self {
            response,
            url,
            cap,
            received: 0,
            waited: Duration::ZERO,
            timeout,
            _permits: permits,
        }
    }

    /// Returns the next part of the body, or `None` at its end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, HttpError> {
        let earned = time_allowed(self.timeout, self.received);
        let wait_limit = earned.saturating_sub(self.waited).min(self.timeout);

        let start = Instant::now();
        let outcome = timeout(wait_limit, self.response.chunk()).await;
        self.waited += start.elapsed();

        let chunk = match outcome {
            Ok(Ok(chunk)) => chunk,
            Ok(Err(error)) => return Err(Fault::Interrupted(root_cause(&error)).at(&self.url)),
            Err(_elapsed) => return Err(Fault::TimedOut.at(&self.url)),
        };
        if let Some(chunk) = &chunk {
            self.received += chunk.len() as u64;
        }
        if self.received > self.cap {
            return Err(Fault::TooLarge(self.cap).at(&self.url));
        }
        Ok(chunk)
    }

    pub(super) fn status(&self) -> u16 {
        self.response.status().as_u16()
    }

    pub(super) fn headers(&self) -> &HeaderMap {
        self.response.headers()
    }

    /// Whether the headers already show that the body is over its cap.
    pub(super) fn is_declared_too_large(&self) -> bool {
        self.response.content_length().is_some_and(|length| length > self.cap)
    }

    pub(super) async fn into_bytes(mut self) -> Result<Bytes, HttpError> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    }

    /// Reads an error response. If its body cannot be read, or is too long, the status alone is reported.
    pub(super) async fn into_rejection(mut self) -> Rejection {
        let status = self.status();
        self.cap = MAX_ERROR_BODY;
        let explanation = self.into_bytes().await.unwrap_or_default();
        Rejection::new(status, &explanation)
    }
}

/// How long a transfer of `size` bytes may take: two timeouts, plus the time that it needs at [`MIN_SPEED`].
pub(super) fn time_allowed(timeout: Duration, size: u64) -> Duration {
    let at_min_speed = Duration::from_secs(size / MIN_SPEED);
    timeout.saturating_mul(2).saturating_add(at_min_speed)
}
