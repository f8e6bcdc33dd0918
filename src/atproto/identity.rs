//! Resolves DIDs to documents and handles to DIDs.
//!
//! The protocol has two kinds of DID. The document of a `did:plc` is at the PLC directory, which the operator chooses.
//! That of a `did:web` is on the host that the DID names, which is untrusted. No document or handle is cached here.

use std::time::Duration;

use bytes::Bytes;
use url::Url;

use super::document::{Document, DocumentError, MAX_DOCUMENT_SIZE};
use super::handle::{self, Dns, HandleError};
use super::http::{Client, HttpError, Trust};
use super::label::Labeler;
use super::plc::MAX_LOG_SIZE;
use super::xrpc::Service;
use super::{Did, Handle};

/// The protocol forbids handles under these top-level domains, so they are never looked up.
const RESERVED_TLDS: [&str; 8] = [
    "alt",
    "arpa",
    "example",
    "internal",
    "invalid",
    "local",
    "localhost",
    "onion",
];

#[derive(Clone, Debug, thiserror::Error)]
pub enum DidError {
    #[error("{0} is neither a did:plc nor a did:web with only a host name")]
    Unsupported(Did),
    #[error("{0} is not registered")]
    NotFound(Did),
    #[error("{0} has been deleted for good")]
    Tombstoned(Did),
    #[error("cannot resolve the DID: {0}")]
    Unavailable(HttpError),
    #[error(transparent)]
    Document(#[from] DocumentError),
}

impl DidError {
    /// Tells a DID that does not exist from a failure to get an answer.
    ///
    /// The PLC directory answers 404 for both a tombstoned and an unregistered DID, and only its message tells them
    /// apart. A 404 with neither message proves nothing, since any proxy can send one.
    fn from_http(did: &Did, error: HttpError) -> Self {
        let Some(rejection) = error.rejection() else {
            return Self::Unavailable(error);
        };
        match rejection.status {
            410 => Self::Tombstoned(did.clone()),
            404 if rejection.message.starts_with("DID not available") => Self::Tombstoned(did.clone()),
            404 if rejection.message.starts_with("DID not registered") => Self::NotFound(did.clone()),
            _ => Self::Unavailable(error),
        }
    }
}

/// Looks up DIDs and handles over the network.
pub struct Resolver {
    client: Client,
    /// The PLC directory.
    plc: Url,
    /// If set, handles are resolved by this XRPC service instead of by DNS and HTTPS.
    handle_service: Option<Url>,
    dns: Dns,
}

impl Resolver {
    pub fn new(client: Client, plc: Url, handle_service: Option<Url>) -> Self {
        Self {
            client,
            plc,
            handle_service,
            dns: Dns::default(),
        }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Where the document of `did` is served, and who chose that server.
    pub fn locate(&self, did: &Did) -> Result<(Url, Trust), DidError> {
        if is_did_plc(did) {
            let base_path = self.plc.path().trim_end_matches('/');
            let mut url = self.plc.clone();
            url.set_path(&format!("{base_path}/{did}"));
            return Ok((url, Trust::Operator));
        }
        match did_web_url(did, self.client.allow_private_hosts) {
            Some(url) => Ok((url, Trust::Network)),
            None => Err(DidError::Unsupported(did.clone())),
        }
    }

    pub async fn document(&self, did: &Did, timeout: Duration) -> Result<Document, DidError> {
        let json = self.document_json(did, timeout).await?;
        let document = Document::parse(did, json)?;
        Ok(document)
    }

    /// Fetches the audit log of a `did:plc`, without checking it.
    ///
    /// `client` should not share its limits with ours, or a slow reply could delay the lookup of a document.
    pub async fn audit_log(&self, client: &Client, did: &Did) -> Result<Bytes, DidError> {
        let (mut url, trust) = self.locate(did)?;
        url.set_path(&format!("{}/log/audit", url.path()));
        client
            .get_bytes(url, trust, MAX_LOG_SIZE)
            .await
            .map_err(DidError::Unavailable)
    }

    pub async fn labeler(&self, did: &Did) -> Result<Labeler, DidError> {
        let json = self.document_json(did, self.client.timeout()).await?;
        let labeler = Labeler::parse(did, &json)?;
        Ok(labeler)
    }

    async fn document_json(&self, did: &Did, timeout: Duration) -> Result<Bytes, DidError> {
        let (url, trust) = self.locate(did)?;
        let client = self.client.with_timeout(timeout);
        let fetched = client.get_bytes(url, trust, MAX_DOCUMENT_SIZE).await;
        fetched.map_err(|error| DidError::from_http(did, error))
    }

    /// Returns the DID that a handle points to. Whether that account claims the handle is for the caller to check.
    pub async fn handle(&self, handle: &Handle) -> Result<Did, HandleError> {
        if has_reserved_tld(handle) {
            return Err(HandleError::NotFound(handle.clone()));
        }
        let Some(url) = &self.handle_service else {
            return handle::resolve(&self.dns, &self.client, handle).await;
        };
        let service = Service::configured(&self.client, url);
        let resolved = service.resolve_handle(handle).await;
        resolved.map_err(|error| HandleError::from_http(handle, &error))
    }
}

fn is_did_plc(did: &Did) -> bool {
    match did.as_str().strip_prefix("did:plc:") {
        Some(id) => id.bytes().all(|byte| byte.is_ascii_alphanumeric()),
        None => false,
    }
}

fn has_reserved_tld(handle: &Handle) -> bool {
    let tld = handle.as_str().rsplit('.').next().unwrap_or_default();
    RESERVED_TLDS.contains(&tld)
}

/// Returns where the document of a `did:web` is served.
///
/// In general such a DID may also name a port and a path. The protocol allows no path, and a port only for testing,
/// which `allow_private_hosts` stands for here. A port follows a percent-encoded colon.
fn did_web_url(did: &Did, allow_private_hosts: bool) -> Option<Url> {
    let authority = did.as_str().strip_prefix("did:web:")?;
    let host_and_port = authority.split_once("%3A").or_else(|| authority.split_once("%3a"));
    let (host, port) = match host_and_port {
        Some((host, port)) if allow_private_hosts => (host, Some(port.parse::<u16>().ok()?)),
        Some(_) => return None,
        None => (authority, None),
    };
    let is_host_name = host
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-'));
    if !is_host_name {
        return None;
    }

    let is_local_test = allow_private_hosts && matches!(host, "localhost" | "127.0.0.1");
    let scheme = if is_local_test { "http" } else { "https" };
    let mut url = Url::parse(&format!("{scheme}://{host}/.well-known/did.json")).ok()?;
    url.set_port(port).ok()?;
    Some(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn usual_url(did: &str) -> Option<Url> {
        let allow_private_hosts = false;
        did_web_url(&did.parse().unwrap(), allow_private_hosts)
    }

    fn testing_url(did: &str) -> Option<Url> {
        let allow_private_hosts = true;
        did_web_url(&did.parse().unwrap(), allow_private_hosts)
    }

    #[test]
    fn did_web_names_a_host_and_nothing_more() {
        let public = usual_url("did:web:a.example").unwrap();
        assert_eq!(public.as_str(), "https://a.example/.well-known/did.json");

        let local = testing_url("did:web:localhost%3A81").unwrap();
        assert_eq!(local.as_str(), "http://localhost:81/.well-known/did.json");

        for did in [
            "did:web:a.example:path",
            "did:web:a.example%2Fadmin",
            "did:web:a.example%3A22",
            "did:key:z6",
        ] {
            assert_eq!(usual_url(did), None, "{did}");
        }
    }
}
