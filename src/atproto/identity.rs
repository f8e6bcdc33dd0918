//! Resolves DIDs to documents and handles to DIDs.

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

/// Looks up DIDs and handles over the network.
pub struct Resolver {
    client: Client,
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

    /// Where the document of `did` is served.
    pub fn locate(&self, did: &Did) -> Result<(Url, Trust), DidError> {
        if did
            .as_str()
            .strip_prefix("did:plc:")
            .is_some_and(|id| id.bytes().all(|b| b.is_ascii_alphanumeric()))
        {
            let mut url = self.plc.clone();
            url.set_path(&format!("{}/{did}", self.plc.path().trim_end_matches('/')));
            return Ok((url, Trust::Operator));
        }
        let url =
            did_web_url(did, self.client.allow_private_hosts).ok_or_else(|| DidError::Unsupported(did.clone()))?;
        Ok((url, Trust::Network))
    }

    pub async fn document(&self, did: &Did, timeout: Duration) -> Result<Document, DidError> {
        Ok(Document::parse(did, self.document_json(did, timeout).await?)?)
    }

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
        Ok(Labeler::parse(
            did,
            &self.document_json(did, self.client.timeout()).await?,
        )?)
    }

    async fn document_json(&self, did: &Did, timeout: Duration) -> Result<Bytes, DidError> {
        let (url, trust) = self.locate(did)?;
        match self
            .client
            .with_timeout(timeout)
            .get_bytes(url, trust, MAX_DOCUMENT_SIZE)
            .await
        {
            Ok(json) => Ok(json),
            // The PLC directory answers 404 for both a tombstoned and an unregistered DID. Only its message
            // tells them apart.
            Err(error) => Err(
                match error.rejection().map(|said| (said.status, said.message.as_str())) {
                    Some((410, _)) => DidError::Tombstoned(did.clone()),
                    Some((404, message)) if message.starts_with("DID not available") => {
                        DidError::Tombstoned(did.clone())
                    }
                    Some((404, message)) if message.starts_with("DID not registered") => {
                        DidError::NotFound(did.clone())
                    }
                    _ => DidError::Unavailable(error),
                },
            ),
        }
    }

    pub async fn handle(&self, handle: &Handle) -> Result<Did, HandleError> {
        if handle
            .as_str()
            .rsplit('.')
            .next()
            .is_some_and(|tld| RESERVED_TLDS.contains(&tld))
        {
            return Err(HandleError::NotFound(handle.clone()));
        }
        let Some(service) = &self.handle_service else {
            return handle::resolve(&self.dns, &self.client, handle).await;
        };
        let resolved = Service::configured(&self.client, service).resolve_handle(handle).await;
        resolved.map_err(|error| HandleError::from_http(handle, &error))
    }
}

fn did_web_url(did: &Did, allow_private_hosts: bool) -> Option<Url> {
    let authority = did.as_str().strip_prefix("did:web:")?;
    let (host, port) = match authority.split_once("%3A").or_else(|| authority.split_once("%3a")) {
        // The protocol allows a port only for testing.
        Some((host, port)) if allow_private_hosts => (host, Some(port.parse::<u16>().ok()?)),
        Some(_) => return None,
        None => (authority, None),
    };
    if !host
        .bytes()
        .all(|b| b.is_ascii_alphanumeric() || b == b'.' || b == b'-')
    {
        return None;
    }
    let scheme = if allow_private_hosts && matches!(host, "localhost" | "127.0.0.1") {
        "http"
    } else {
        "https"
    };
    let mut url = Url::parse(&format!("{scheme}://{host}/.well-known/did.json")).ok()?;
    url.set_port(port).ok()?;
    Some(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn did_web_names_a_host_and_nothing_more() {
        let url = |did: &str, private| did_web_url(&did.parse().unwrap(), private).map(String::from);
        assert_eq!(
            url("did:web:a.example", false).unwrap(),
            "https://a.example/.well-known/did.json"
        );
        assert_eq!(
            url("did:web:localhost%3A81", true).unwrap(),
            "http://localhost:81/.well-known/did.json"
        );
        for did in [
            "did:web:a.example:path",
            "did:web:a.example%2Fadmin",
            "did:web:a.example%3A22",
            "did:key:z6",
        ] {
            assert_eq!(url(did, false), None, "{did}");
        }
    }
}
