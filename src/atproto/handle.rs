//! Resolves a handle as the protocol does: by a DNS TXT record, or by a file on its web server.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::OnceLock;
use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::proto::rr::RData;
use tokio::time::{sleep, timeout};
use url::Url;

use super::http::{Client, Fault, HttpError, Trust};
use super::{Did, Handle};

const MAX_WELL_KNOWN_SIZE: u64 = 4 << 10;
/// Most handles are in DNS, so the web server is asked only if DNS finds nothing or takes longer than this.
const DNS_HEAD_START: Duration = Duration::from_millis(500);
/// How much longer to wait for DNS once the web server has returned a DID. DNS wins if the two disagree.
const DNS_GRACE_PERIOD: Duration = Duration::from_secs(1);
const DNS_TIMEOUT: Duration = Duration::from_secs(6);

#[derive(Clone, Debug, thiserror::Error)]
pub enum HandleError {
    #[error("no account has the handle {0}; check its spelling")]
    NotFound(Handle),
    #[error("cannot resolve the handle {0}: {1}")]
    Unavailable(Handle, String),
}

impl HandleError {
    /// Distinguishes a definite "no such handle" from a failure to get an answer.
    pub(super) fn from_http(handle: &Handle, error: &HttpError) -> Self {
        let is_denial = match &error.fault {
            Fault::Status(said) => matches!(said.status, 400 | 404 | 410),
            other => matches!(other, Fault::Refused(_) | Fault::TooLarge(_)),
        };
        if is_denial {
            Self::NotFound(handle.clone())
        } else {
            Self::Unavailable(handle.clone(), error.to_string())
        }
    }
}

pub(super) async fn resolve(dns: &Dns, client: &Client, handle: &Handle) -> Result<Did, HandleError> {
    let (mut by_dns, mut by_https) = (pin!(dns.dids(handle)), pin!(well_known(client, handle)));
    let (in_dns, served) = tokio::select! {
        in_dns = &mut by_dns => (in_dns, None),
        served = async { sleep(DNS_HEAD_START).await; by_https.as_mut().await } => {
            let patience = if served.is_ok() { DNS_GRACE_PERIOD } else { DNS_TIMEOUT };
            (timeout(patience, by_dns).await.unwrap_or_else(|_| Err(TIMED_OUT.into())), Some(served))
        }
    };
    match in_dns.as_ref().map(Vec::from_iter).as_deref() {
        Ok([did]) => return Ok((*did).clone()),
        Ok([_, _, ..]) => return Err(HandleError::NotFound(handle.clone())),
        Ok([]) | Err(_) => {}
    }
    let served = match served {
        Some(served) => served,
        None => by_https.await,
    };
    match (served, in_dns) {
        (Ok(did), _) => Ok(did),
        // If DNS failed, the handle may still have a TXT record, whatever the web server said.
        (Err(_), Err(cause)) => Err(HandleError::Unavailable(handle.clone(), cause)),
        // A domain with no address has no web server, so failing to reach one is not a temporary error.
        (Err(HandleError::Unavailable(..)), Ok(_)) if dns.denies_address(handle).await => {
            Err(HandleError::NotFound(handle.clone()))
        }
        (Err(error), Ok(_)) => Err(error),
    }
}

async fn well_known(client: &Client, handle: &Handle) -> Result<Did, HandleError> {
    let not_found = || HandleError::NotFound(handle.clone());
    let url = Url::parse(&format!("https://{handle}/.well-known/atproto-did")).map_err(|_| not_found())?;
    let body = client.get_bytes(url, Trust::Network, MAX_WELL_KNOWN_SIZE).await;
    let body = body.map_err(|error| HandleError::from_http(handle, &error))?;
    crate::text::decode_file(&body).trim().parse().map_err(|_| not_found())
}

const TIMED_OUT: &str = "DNS timed out";

/// The system's name servers. They are set up at first use, since many runs resolve no handle.
#[derive(Default)]
pub(super) struct Dns(OnceLock<Result<TokioResolver, String>>);

impl Dns {
    /// The DIDs in the handle's TXT records, or why DNS gave no answer.
    async fn dids(&self, handle: &Handle) -> Result<BTreeSet<Did>, String> {
        let lookup = self.resolver()?.txt_lookup(format!("_atproto.{handle}."));
        match timeout(DNS_TIMEOUT, lookup).await.map_err(|_| TIMED_OUT)? {
            Ok(lookup) => Ok(dids_in_txt(lookup.answers().iter().filter_map(
                |record| match &record.data {
                    RData::TXT(txt) => Some(txt.txt_data.concat()),
                    _ => None,
                },
            ))),
            Err(error) if error.is_no_records_found() => Ok(BTreeSet::new()),
            Err(error) => Err(format!("DNS failed: {error}")),
        }
    }

    /// Whether DNS answers that the name has no address, as opposed to failing to answer.
    async fn denies_address(&self, handle: &Handle) -> bool {
        let Ok(resolver) = self.resolver() else { return false };
        let name = format!("{handle}.");
        let lookups = async { tokio::join!(resolver.ipv4_lookup(name.as_str()), resolver.ipv6_lookup(name.as_str())) };
        matches!(timeout(DNS_TIMEOUT, lookups).await, Ok((Err(v4), Err(v6))) if v4.is_no_records_found() && v6.is_no_records_found())
    }

    fn resolver(&self) -> Result<&TokioResolver, String> {
        let built = self.0.get_or_init(|| {
            let built = TokioResolver::builder_tokio().and_then(|builder| builder.build());
            built.map_err(|error| format!("no usable DNS configuration: {error}"))
        });
        built.as_ref().map_err(String::clone)
    }
}

fn dids_in_txt(records: impl Iterator<Item = Vec<u8>>) -> BTreeSet<Did> {
    records
        .filter_map(|record| str::from_utf8(&record).ok()?.strip_prefix("did=")?.trim().parse().ok())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn txt_records_yield_each_distinct_did() {
        let dids = |records: &[&str]| dids_in_txt(records.iter().map(|text| text.as_bytes().to_vec()));
        assert_eq!(
            dids(&["v=spf1", "did=did:plc:a", "did=did:plc:a", "did=junk"]),
            ["did:plc:a".parse().unwrap()].into()
        );
        assert_eq!(dids(&["did=did:plc:a", "did=did:plc:b"]).len(), 2);
    }
}
