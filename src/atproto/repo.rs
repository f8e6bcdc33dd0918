//! Reading and writing an account's records as JSON, as a publishing tool does. Nothing here is proven.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use base64::Engine;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue};
use ipld_core::ipld::Ipld;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::RwLock;
use tokio_util::io::ReaderStream;

use super::http::{Fault, HttpError};
use super::xrpc::{self, Service};
use super::{Cid, Did};

/// A rate limit that ends within this time is waited out. It covers the reference PDS's five-minute window.
const LONGEST_WAIT: Duration = Duration::from_secs(6 * 60);
const MAX_ATTEMPTS: u32 = 6;
const MAX_PAGE_SIZE: u64 = 32 << 20;
const MAX_PAGES: usize = 5000;
const MAX_LISTED_BYTES: usize = 256 << 20;

/// A record as the protocol writes it in JSON. `None` if it is not DAG-CBOR, or is nested too deeply.
pub fn record_to_json(block: &[u8]) -> Option<Value> {
    fn convert(value: Ipld) -> Option<Value> {
        Some(match value {
            Ipld::Link(cid) => json!({ "$link": cid.to_string() }),
            Ipld::Bytes(bytes) => json!({ "$bytes": base64::engine::general_purpose::STANDARD_NO_PAD.encode(bytes) }),
            Ipld::List(items) => Value::Array(items.into_iter().map(convert).collect::<Option<_>>()?),
            Ipld::Map(map) => Value::Object(
                map.into_iter()
                    .map(|(key, value)| Some((key, convert(value)?)))
                    .collect::<Option<_>>()?,
            ),
            Ipld::Integer(number) => i64::try_from(number).ok()?.into(),
            scalar => serde_json::to_value(scalar).ok()?,
        })
    }
    convert(serde_ipld_dagcbor::from_slice(block).ok()?)
}

/// A record that a PDS has now.
#[derive(Deserialize)]
pub struct LiveRecord {
    uri: String,
    pub value: Value,
}

impl Service<'_> {
    /// `None` if there is no such record.
    pub async fn record(self, did: &Did, collection: &str, rkey: &str) -> Result<Option<LiveRecord>, HttpError> {
        let query = [("repo", did.as_str()), ("collection", collection), ("rkey", rkey)];
        match self.json("com.atproto.repo.getRecord", &query, MAX_PAGE_SIZE).await {
            Err(error)
                if error
                    .rejection()
                    .is_some_and(|said| said.name == "RecordNotFound" || said.status == 404) =>
            {
                Ok(None)
            }
            found => found.map(Some),
        }
    }

    /// A whole collection, by rkey.
    pub async fn records(self, did: &Did, collection: &str) -> Result<BTreeMap<String, Value>, HttpError> {
        let query = [("repo", did.as_str()), ("collection", collection), ("limit", "25")];
        let records: Vec<LiveRecord> = self
            .all_pages("com.atproto.repo.listRecords", &query, "records")
            .await?;
        Ok(records
            .into_iter()
            .filter_map(|record| Some((record.uri.rsplit('/').next()?.to_owned(), record.value)))
            .collect())
    }

    /// The blobs that the account's records refer to.
    pub async fn blobs(self, did: &Did) -> Result<BTreeSet<Cid>, HttpError> {
        let cids: Vec<String> = self
            .all_pages(
                "com.atproto.sync.listBlobs",
                &[("did", did.as_str()), ("limit", "1000")],
                "cids",
            )
            .await?;
        Ok(cids.iter().filter_map(|cid| cid.parse().ok()).collect())
    }

    async fn all_pages<T: DeserializeOwned>(
        self,
        method: &str,
        query: &[(&str, &str)],
        field: &str,
    ) -> Result<Vec<T>, HttpError> {
        let (mut items, mut cursor, mut size) = (Vec::new(), None::<String>, 0);
        for _ in 0..MAX_PAGES {
            let query = Vec::from_iter(
                query
                    .iter()
                    .copied()
                    .chain(cursor.as_deref().map(|cursor| ("cursor", cursor))),
            );
            let mut page: BTreeMap<String, Value> = self.json(method, &query, MAX_PAGE_SIZE).await?;
            let found = page.remove(field).unwrap_or_default();
            size += found.to_string().len();
            let found: Vec<T> =
                serde_json::from_value(found).map_err(|_| Fault::Unexpected("a malformed list").at(self.base))?;
            cursor = page
                .get("cursor")
                .and_then(Value::as_str)
                .filter(|next| !found.is_empty() && !next.is_empty())
                .map(str::to_owned);
            items.extend(found);
            match cursor {
                None => return Ok(items),
                Some(_) if size > MAX_LISTED_BYTES => break,
                Some(_) => {}
            }
        }
        Err(Fault::Unexpected("a list that does not end").at(self.base))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Tokens {
    did: Did,
    access_jwt: String,
    refresh_jwt: String,
}

#[derive(Clone, Copy)]
enum Input<'a> {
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
    pub async fn create(pds: Service<'a>, did: &Did, password: &str) -> Result<Self, HttpError> {
        let input = json!({ "identifier": did, "password": password });
        let tokens: Tokens = call(pds, "com.atproto.server.createSession", None, Input::Json(&input)).await?;
        if tokens.did != *did {
            return Err(Fault::Unexpected("a session for another account").at(pds.base));
        }
        Ok(Self {
            pds,
            did: did.clone(),
            tokens: RwLock::new(tokens),
        })
    }

    /// Returns the type that the PDS has given the blob, which the first record that refers to it must repeat.
    pub async fn upload(&self, cid: Cid, path: &Path, size: u64, mime_type: &str) -> Result<String, HttpError> {
        let reply = self
            .call("com.atproto.repo.uploadBlob", Input::File { path, size, mime_type })
            .await?;
        let is_same = reply["blob"]["ref"]["$link"]
            .as_str()
            .and_then(|link| link.parse::<Cid>().ok())
            == Some(cid);
        let stored = reply["blob"]["mimeType"]
            .as_str()
            .filter(|_| is_same)
            .map(str::to_owned);
        stored
            .ok_or_else(|| Fault::Unexpected("another CID for a blob than the one that was uploaded").at(self.pds.base))
    }

    /// Applies up to 200 writes as one commit. With `after`, fails unless that is the account's latest commit.
    pub async fn apply_writes(&self, writes: &[Value], after: Option<Cid>) -> Result<(), HttpError> {
        let mut input = json!({ "repo": self.did, "writes": writes });
        if let Some(commit) = after {
            input["swapCommit"] = commit.to_string().into();
        }
        self.call("com.atproto.repo.applyWrites", Input::Json(&input))
            .await
            .map(drop)
    }

    async fn call(&self, method: &str, input: Input<'_>) -> Result<Value, HttpError> {
        let used = self.tokens.read().await.access_jwt.clone();
        match call(self.pds, method, Some(&used), input).await {
            Err(error) if error.rejection().is_some_and(|said| said.name == "ExpiredToken") => {}
            result => return result,
        }
        let mut tokens = self.tokens.write().await;
        if tokens.access_jwt == used {
            *tokens = call(
                self.pds,
                "com.atproto.server.refreshSession",
                Some(&tokens.refresh_jwt),
                Input::Nothing,
            )
            .await?;
        }
        let renewed = tokens.access_jwt.clone();
        drop(tokens);
        call(self.pds, method, Some(&renewed), input).await
    }
}

/// Waits out a short rate limit. An upload is also repeated after a network fault, since that does no harm.
async fn call<T: DeserializeOwned>(
    pds: Service<'_>,
    method: &str,
    token: Option<&str>,
    input: Input<'_>,
) -> Result<T, HttpError> {
    let mut attempts = 1;
    let reply = loop {
        let result = send(pds, method, token, input).await;
        let wait = match result.as_ref().map_err(|error| &error.fault) {
            _ if attempts == MAX_ATTEMPTS => break result?,
            Err(Fault::RateLimited(wait)) if *wait <= LONGEST_WAIT => (*wait).max(Duration::from_secs(1)),
            Err(Fault::Unreachable(_) | Fault::TimedOut | Fault::Interrupted(_))
                if matches!(input, Input::File { .. }) =>
            {
                Duration::from_secs(1)
            }
            _ => break result?,
        };
        result.err().iter().for_each(|error| tracing::info!("{error}; waiting"));
        tokio::time::sleep(wait).await;
        attempts += 1;
    };
    serde_json::from_slice(&reply).map_err(|_| Fault::Unexpected("a reply that is not the expected JSON").at(pds.base))
}

async fn send(pds: Service<'_>, method: &str, token: Option<&str>, input: Input<'_>) -> Result<Bytes, HttpError> {
    let (content_type, size, body) = match input {
        Input::Nothing => (None, 0, reqwest::Body::default()),
        Input::Json(value) => (
            Some("application/json"),
            value.to_string().len() as u64,
            value.to_string().into(),
        ),
        Input::File { path, size, mime_type } => {
            let file = tokio::fs::File::open(path)
                .await
                .map_err(|error| Fault::Unreachable(error.to_string()).at(pds.base))?;
            (
                Some(mime_type),
                size,
                reqwest::Body::wrap_stream(ReaderStream::with_capacity(file, 64 << 10)),
            )
        }
    };
    let headers = [
        (CONTENT_TYPE, content_type.map(str::to_owned)),
        (AUTHORIZATION, token.map(|token| format!("Bearer {token}"))),
    ];
    let headers = HeaderMap::from_iter(
        headers
            .into_iter()
            .filter_map(|(name, value)| Some((name, HeaderValue::try_from(value?).ok()?))),
    );
    pds.client
        .post(xrpc::endpoint(pds.base, method), headers, body, size)
        .await
}
