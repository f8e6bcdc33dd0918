//! HTTP errors, worded to read well in the output of the `status` command.
//!
//! An [`HttpError`] is a host and a [`Fault`]. If the host answered with an error status, the fault holds a
//! [`Rejection`] with what it said, which callers examine to tell, say, a missing blob from an outage.

use std::fmt;
use std::time::Duration;

use serde::Deserialize;
use url::{Position, Url};

use super::guard::Refusal;
use crate::text::excerpt;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{host} {fault}")]
pub struct HttpError {
    /// The host and port that the request went to.
    pub host: String,
    pub fault: Fault,
}

/// Why a request failed. Each message reads as a sentence after the host's name.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    /// Our own guard refused the URL, so nothing was sent.
    #[error("is refused: {0}")]
    Refused(#[from] Refusal),
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    #[error("timed out")]
    TimedOut,
    #[error("cut its reply short: {0}")]
    Interrupted(String),
    /// The host answered with an error status.
    #[error("answered {0}")]
    Status(Rejection),
    #[error("is rate limiting us for another {}", humantime::format_duration(*.0))]
    RateLimited(Duration),
    #[error("sent more than the {0} bytes allowed")]
    TooLarge(u64),
    /// The reply was not of the form that the request called for.
    #[error("sent {0}")]
    Unexpected(&'static str),
}

impl Fault {
    /// Adds the host that the request went to.
    pub fn at(self, url: &Url) -> HttpError {
        HttpError {
            host: host_of(url).to_owned(),
            fault: self,
        }
    }
}

impl HttpError {
    /// What the host said, if it answered with an error status.
    pub fn rejection(&self) -> Option<&Rejection> {
        match &self.fault {
            Fault::Status(rejection) => Some(rejection),
            _ => None,
        }
    }

    /// Whether the server is up but seems not to implement the method: it rejected the request, or sent a
    /// reply of the wrong kind.
    pub fn suggests_missing_route(&self) -> bool {
        match &self.fault {
            Fault::Status(rejection) => match rejection.status {
                // A timeout and a rate limit say nothing about the method.
                408 | 429 => false,
                400..=499 | 501 => true,
                _ => false,
            },
            Fault::Unexpected(_) => true,
            _ => false,
        }
    }

    pub fn is_server_error(&self) -> bool {
        self.rejection().is_some_and(|rejection| rejection.status >= 500)
    }
}

/// Returns the host and port, without any password that the URL holds.
pub fn host_of(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
}

/// An HTTP error response. `name` is empty unless the body was an XRPC error in JSON.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Rejection {
    #[serde(skip)]
    pub status: u16,
    #[serde(rename = "error")]
    pub name: String,
    pub message: String,
}

impl Rejection {
    /// The body is untrusted and ends up in messages, so only excerpts of it are kept.
    pub fn new(status: u16, body: &[u8]) -> Self {
        match serde_json::from_slice::<Self>(body) {
            Ok(xrpc_error) => Self {
                status,
                name: excerpt(&xrpc_error.name),
                message: excerpt(&xrpc_error.message),
            },
            Err(_) => Self {
                status,
                name: String::new(),
                message: excerpt(plain_line(body).unwrap_or_default()),
            },
        }
    }
}

/// Some servers explain an error in one line of plain text. A proxy's HTML page is not worth quoting.
fn plain_line(body: &[u8]) -> Option<&str> {
    let text = str::from_utf8(body).ok()?.trim();
    if text.contains(['<', '\n']) {
        return None;
    }
    Some(text)
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HTTP {}", self.status)?;
        if !self.name.is_empty() {
            write!(f, ": {}", self.name)?;
        }
        if !self.message.is_empty() {
            write!(f, ": {}", self.message)?;
        }
        Ok(())
    }
}

/// Returns the message of the innermost error, since the outer ones only say that a request failed.
pub fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    excerpt(&error.to_string())
}
