//! HTTP errors, worded to read well in the output of the `status` command.

use std::fmt;
use std::time::Duration;

use serde::Deserialize;
use url::{Position, Url};

use super::guard::Refusal;
use crate::text::excerpt;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{host} {fault}")]
pub struct HttpError {
    pub host: String,
    pub fault: Fault,
}

/// Why a request failed. Each message reads as a sentence after the host's name.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    #[error("is refused: {0}")]
    Refused(#[from] Refusal),
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    #[error("timed out")]
    TimedOut,
    #[error("cut its reply short: {0}")]
    Interrupted(String),
    #[error("answered {0}")]
    Status(Rejection),
    #[error("is rate limiting us for another {}", humantime::format_duration(*.0))]
    RateLimited(Duration),
    #[error("sent more than the {0} bytes allowed")]
    TooLarge(u64),
    #[error("sent {0}")]
    Unexpected(&'static str),
}

impl Fault {
    pub fn at(self, url: &Url) -> HttpError {
        HttpError {
            host: host_of(url).to_owned(),
            fault: self,
        }
    }
}

impl HttpError {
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
            Fault::Status(said) => matches!(said.status, 400..=499 | 501) && !matches!(said.status, 408 | 429),
            other => matches!(other, Fault::Unexpected(_)),
        }
    }

    pub fn is_server_error(&self) -> bool {
        self.rejection().is_some_and(|said| said.status >= 500)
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
    pub fn new(status: u16, body: &[u8]) -> Self {
        let said: Self = serde_json::from_slice(body).unwrap_or_else(|_| {
            // Some servers explain in a line of plain text. A proxy's HTML page is not worth quoting.
            let text = str::from_utf8(body)
                .map(str::trim)
                .ok()
                .filter(|text| !text.contains(['<', '\n']));
            Self {
                message: text.unwrap_or_default().into(),
                ..Self::default()
            }
        });
        Self {
            status,
            name: excerpt(&said.name),
            message: excerpt(&said.message),
        }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HTTP {}", self.status)?;
        [&self.name, &self.message]
            .iter()
            .filter(|part| !part.is_empty())
            .try_for_each(|part| write!(f, ": {part}"))
    }
}

/// Returns the message of the innermost error, since the outer ones only say that a request failed.
pub fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    excerpt(&error.to_string())
}
