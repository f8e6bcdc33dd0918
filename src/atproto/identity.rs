//! Resolves DIDs to documents and handles to DIDs.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use hickory_resolver::TokioResolver;
use hickory_resolver::proto::rr::RData;
use url::Url;

use super::document::{Document, DocumentError, MAX_DOCUMENT_SIZE};
use super::http::{Client, Fault, HttpError, Trust};
use super::xrpc::Service;
use super::{Did, Handle};

const MAX_WELL_KNOWN_SIZE: u64 = 4 << 10;
const RESERVED_TLDS: [&str; 8] = ["alt", "arpa", "example", "internal", "invalid", "local", "localhost", "onion"];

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

#[derive(Clone, Debug, thiserror::Error)]
pub enum HandleError {
    #[error("no account has the handle {0}; check its spelling")]
    NotFound(Handle),
    #[error("cannot resolve the handle {0}: {1}")]
    Unavailable(Handle, String),
}

pub struct Resolver {
    client: Arc<Client>,
    plc: Url,
    handle_service: Option<Url>,
    dns: OnceLock<Result<TokioResolver, String>>,
}

impl Resolver {
    pub fn new(client: Arc<Client>, plc: Url, handle_service: Option<Url>) -> Self {
        Self { client, plc, handle_service, dns: OnceLock::new() }
    }

    /// Where the document of `did` is served.
    pub fn locate(&self, did: &Did) -> Result<(Url, Trust), DidError> {
        if did.as_str().strip_prefix("did:plc:").is_some_and(|id| id.bytes().all(|b| b.is_ascii_alphanumeric())) {
            let mut url = self.plc.clone();
            url.set_path(&format!("{}/{did}", self.plc.path().trim_end_matches('/')));
            return Ok((url, Trust::Operator));
        }
        let url =
            did_web_url(did, self.client.allow_private_hosts).ok_or_else(|| DidError::Unsupported(did.clone()))?;
        Ok((url, Trust::Network))
    }

    pub async fn document(&self, did: &Did) -> Result<Document, DidError> {
        let (url, trust) = self.locate(did)?;
        match self.client.get_bytes(url, trust, MAX_DOCUMENT_SIZE).await {
            Ok(json) => Ok(Document::parse(did, json)?),
            // The PLC server says 404 for both, and only its message tells them apart.
            Err(error) => Err(match error.rejection().map(|said| (said.status, said.message.as_str())) {
                Some((410, _)) => DidError::Tombstoned(did.clone()),
                Some((404, message)) if message.starts_with("DID not available") => DidError::Tombstoned(did.clone()),
                Some((404, message)) if message.starts_with("DID not registered") => DidError::NotFound(did.clone()),
                _ => DidError::Unavailable(error),
            }),
        }
    }

    pub async fn handle(&self, handle: &Handle) -> Result<Did, HandleError> {
        let not_found = || HandleError::NotFound(handle.clone());
        let unavailable = |cause: String| HandleError::Unavailable(handle.clone(), cause);
        let from_http = |error: HttpError| if denies(&error) { not_found() } else { unavailable(error.to_string()) };
        if handle.as_str().rsplit('.').next().is_some_and(|tld| RESERVED_TLDS.contains(&tld)) {
            return Err(not_found());
        }
        if let Some(service) = &self.handle_service {
            return Service::configured(&self.client, service).resolve_handle(handle).await.map_err(from_http);
        }
        let dns = self.txt_records(handle).await;
        if let Ok(records) = &dns {
            let mut dids = dids_in_txt(records).into_iter();
            if let Some(did) = dids.next() {
                return if dids.next().is_none() { Ok(did) } else { Err(not_found()) };
            }
        }
        let url = Url::parse(&format!("https://{handle}/.well-known/atproto-did")).map_err(|_| not_found())?;
        let served = self.client.get_bytes(url, Trust::Network, MAX_WELL_KNOWN_SIZE).await.map_err(from_http);
        let served = served.and_then(|body| crate::text::decode_file(&body).trim().parse().map_err(|_| not_found()));
        // Without an answer from DNS, the web server's "no" settles nothing.
        served.map_err(|error| dns.err().map_or(error, unavailable))
    }

    async fn txt_records(&self, handle: &Handle) -> Result<Vec<Vec<u8>>, String> {
        let resolver = self.dns.get_or_init(|| {
            let built = TokioResolver::builder_tokio().and_then(|builder| builder.build());
            built.map_err(|error| format!("no usable DNS configuration: {error}"))
        });
        let lookup = resolver.as_ref().map_err(String::clone)?.txt_lookup(format!("_atproto.{handle}."));
        match tokio::time::timeout(self.client.timeout, lookup).await.map_err(|_| "DNS timed out")? {
            Ok(lookup) => Ok(Vec::from_iter(lookup.answers().iter().filter_map(|record| match &record.data {
                RData::TXT(txt) => Some(txt.txt_data.concat()),
                _ => None,
            }))),
            Err(error) if error.is_no_records_found() => Ok(Vec::new()),
            Err(error) => Err(format!("DNS failed: {error}")),
        }
    }
}

/// Whether a failure is an answer, rather than the lack of one.
fn denies(error: &HttpError) -> bool {
    match &error.fault {
        Fault::Status(said) => matches!(said.status, 400 | 404 | 410),
        Fault::Refused(_) | Fault::TooLarge(_) => true,
        _ => false,
    }
}

fn dids_in_txt(records: &[Vec<u8>]) -> BTreeSet<Did> {
    records.iter().filter_map(|record| str::from_utf8(record).ok()?.strip_prefix("did=")?.trim().parse().ok()).collect()
}

fn did_web_url(did: &Did, allow_private_hosts: bool) -> Option<Url> {
    let authority = did.as_str().strip_prefix("did:web:")?;
    let (host, port) = match authority.split_once("%3A").or_else(|| authority.split_once("%3a")) {
        // The protocol allows a port only for testing.
        Some((host, port)) if allow_private_hosts => (host, Some(port.parse::<u16>().ok()?)),
        Some(_) => return None,
        None => (authority, None),
    };
    if !host.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'.' || b == b'-') {
        return None;
    }
    let scheme = if allow_private_hosts && matches!(host, "localhost" | "127.0.0.1") { "http" } else { "https" };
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
        assert_eq!(url("did:web:a.example", false).unwrap(), "https://a.example/.well-known/did.json");
        assert_eq!(url("did:web:localhost%3A81", true).unwrap(), "http://localhost:81/.well-known/did.json");
        for did in ["did:web:a.example:path", "did:web:a.example%2Fadmin", "did:web:a.example%3A22", "did:key:z6"] {
            assert_eq!(url(did, false), None, "{did}");
        }
    }

    #[test]
    fn txt_records_yield_each_distinct_did() {
        let dids = |records: &[&str]| dids_in_txt(&Vec::from_iter(records.iter().map(|text| text.as_bytes().to_vec())));
        assert_eq!(
            dids(&["v=spf1", "did=did:plc:a", "did=did:plc:a", "did=junk"]),
            ["did:plc:a".parse().unwrap()].into()
        );
        assert_eq!(dids(&["did=did:plc:a", "did=did:plc:b"]).len(), 2);
    }
}
