//! Writes to an account, signed in with its password.
//!
//! Republishing a large site can outlast both an access token and the PDS's rate limit. So each call renews an expired
//! token and waits out a short limit, and the caller sees neither.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::RwLock;
use tokio_util::io::ReaderStream;

use crate::atproto::http::{Fault, HttpError};
use crate::atproto::xrpc::{self, Service};
use crate::atproto::{Cid, Did};

/// A rate limit that ends within this time is waited out. It covers the reference PDS's five-minute window.
const LONGEST_WAIT: Duration = Duration::from_secs(6 * 60);
const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const MAX_ATTEMPTS: u32 = 6;
const UPLOAD_CHUNK_SIZE: usize = 64 << 10;

/// The reply to `createSession` and to `refreshSession`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Tokens {
    did: Did,
    /// Authorises calls, until it expires.
    access_jwt: String,
    /// Authorises `refreshSession`, which replaces both tokens.
    refresh_jwt: String,
}

/// The body of a procedure call. It describes the body and does not hold it, so that the call can be repeated.
#[derive(Clone, Copy)]
enum ProcedureInput<'a> {
    Nothing,
    Json(&'a Value),
    File {
        path: &'a Path,
        size: u64,
        mime_type: &'a str,
    },
}

/// An account that is signed in at its PDS.
pub struct Session<'a> {
    pub pds: Service<'a>,
    pub did: Did,
    tokens: RwLock<Tokens>,
}

impl<'a> Session<'a> {
    /// Signs in.
    pub async fn create(pds: Service<'a>, did: &Did, password: &str) -> Result<Self, HttpError> {
        let credentials = json!({ "identifier": did, "password": password });
        let input = ProcedureInput::Json(&credentials);
        let tokens: Tokens = call_with_retries(pds, "com.atproto.server.createSession", None, input).await?;
        if tokens.did != *did {
            return Err(pds.unexpected("a session for another account"));
        }

        Ok(Self {
            pds,
            did: did.clone(),
            tokens: RwLock::new(tokens),
        })
    }

    /// Uploads the file at `path` as the blob `cid`. Returns the MIME type that the PDS has given the blob, which the
    /// first record that refers to it must repeat.
    pub async fn upload(&self, cid: Cid, path: &Path, size: u64, mime_type: &str) -> Result<String, HttpError> {
        let input = ProcedureInput::File { path, size, mime_type };
        let reply = self.call("com.atproto.repo.uploadBlob", input).await?;

        let blob = &reply["blob"];
        let stored_cid: Option<Cid> = blob["ref"]["$link"].as_str().and_then(|link| link.parse().ok());
        match blob["mimeType"].as_str() {
            Some(stored_type) if stored_cid == Some(cid) => Ok(stored_type.to_owned()),
            _ => Err(self
                .pds
                .unexpected("another CID for a blob than the one that was uploaded")),
        }
    }

    /// Applies up to 200 writes as one commit. With `after`, fails unless that is the account's latest commit.
    pub async fn apply_writes(&self, writes: &[Value], after: Option<Cid>) -> Result<(), HttpError> {
        let mut batch = json!({ "repo": self.did, "writes": writes });
        if let Some(commit) = after {
            batch["swapCommit"] = commit.to_string().into();
        }
        self.call("com.atproto.repo.applyWrites", ProcedureInput::Json(&batch))
            .await?;
        Ok(())
    }

    /// Calls a procedure as the account. If the access token has expired, renews it and calls once more.
    async fn call(&self, method: &str, input: ProcedureInput<'_>) -> Result<Value, HttpError> {
        let token = self.tokens.read().await.access_jwt.clone();
        match call_with_retries(self.pds, method, Some(&token), input).await {
            Err(error) if is_token_expired(&error) => {
                let renewed = self.renew(&token).await?;
                call_with_retries(self.pds, method, Some(&renewed), input).await
            }
            result => result,
        }
    }

    /// Returns an access token to use in place of `expired`.
    ///
    /// Calls may run side by side, so several can find the same token expired. The first to get the lock refreshes the
    /// session, and the others take its result.
    async fn renew(&self, expired: &str) -> Result<String, HttpError> {
        let mut tokens = self.tokens.write().await;
        if tokens.access_jwt == expired {
            let method = "com.atproto.server.refreshSession";
            *tokens = call_with_retries(self.pds, method, Some(&tokens.refresh_jwt), ProcedureInput::Nothing).await?;
        }
        Ok(tokens.access_jwt.clone())
    }
}

fn is_token_expired(error: &HttpError) -> bool {
    error
        .rejection()
        .is_some_and(|rejection| rejection.name == "ExpiredToken")
}

async fn call_with_retries<T: DeserializeOwned>(
    pds: Service<'_>,
    method: &str,
    token: Option<&str>,
    input: ProcedureInput<'_>,
) -> Result<T, HttpError> {
    let mut attempts = 1;
    loop {
        let error = match send(pds, method, token, input).await {
            Ok(reply) => return pds.parse_reply(&reply),
            Err(error) => error,
        };
        if attempts == MAX_ATTEMPTS {
            return Err(error);
        }
        let Some(wait) = wait_before_retry(&error.fault, input) else {
            return Err(error);
        };

        tracing::info!("{error}; waiting");
        tokio::time::sleep(wait).await;
        attempts += 1;
    }
}

/// Returns `None` if the call should not be repeated.
///
/// After a network fault we cannot know whether the PDS has acted on the call. So only an upload is repeated then,
/// since storing a blob twice does no harm.
fn wait_before_retry(fault: &Fault, input: ProcedureInput<'_>) -> Option<Duration> {
    let is_upload = matches!(input, ProcedureInput::File { .. });
    match fault {
        Fault::RateLimited(wait) if *wait <= LONGEST_WAIT => Some(SHORTEST_WAIT.max(*wait)),
        Fault::Unreachable(_) | Fault::TimedOut | Fault::Interrupted(_) if is_upload => Some(SHORTEST_WAIT),
        _ => None,
    }
}

async fn send(
    pds: Service<'_>,
    method: &str,
    token: Option<&str>,
    input: ProcedureInput<'_>,
) -> Result<Bytes, HttpError> {
    let mut headers = HeaderMap::new();
    let (body, size) = match input {
        ProcedureInput::Nothing => (reqwest::Body::default(), 0),
        ProcedureInput::Json(value) => {
            insert_if_valid(&mut headers, CONTENT_TYPE, "application/json");
            let text = value.to_string();
            let size = text.len() as u64;
            (reqwest::Body::from(text), size)
        }
        ProcedureInput::File { path, size, mime_type } => {
            insert_if_valid(&mut headers, CONTENT_TYPE, mime_type);
            let opened = tokio::fs::File::open(path).await;
            let file = opened.map_err(|error| Fault::Unreachable(error.to_string()).at(pds.base))?;
            let chunks = ReaderStream::with_capacity(file, UPLOAD_CHUNK_SIZE);
            (reqwest::Body::wrap_stream(chunks), size)
        }
    };
    if let Some(token) = token {
        insert_if_valid(&mut headers, AUTHORIZATION, &format!("Bearer {token}"));
    }

    let url = xrpc::endpoint(pds.base, method);
    pds.client.post(url, headers, body, size).await
}

/// Leaves the header out if `value` has a character that no header may hold.
fn insert_if_valid(headers: &mut HeaderMap, name: HeaderName, value: &str) {
    if let Ok(value) = HeaderValue::try_from(value) {
        headers.insert(name, value);
    }
}
