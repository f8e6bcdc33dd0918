//! Resolves a handle as the protocol does: by a DNS TXT record, or by a file on its web server.
//!
//! The hard part is the failures. "No such handle" takes the name from an account at once, whereas "cannot tell" lets
//! it keep the name for a while. So a handle counts as not found only on a definite answer, and never on an outage.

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
const TIMED_OUT: &str = "DNS timed out";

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
            Fault::Status(rejection) => matches!(rejection.status, 400 | 404 | 410),
            // Asking again would not change a refusal by our own guard, and a large reply is not a DID.
            Fault::Refused(_) | Fault::TooLarge(_) => true,
            _ => false,
        };
        if is_denial {
            Self::NotFound(handle.clone())
        } else {
            Self::Unavailable(handle.clone(), error.to_string())
        }
    }
}

/// The DIDs in a handle's TXT records, or why DNS gave no answer.
type DnsAnswer = Result<BTreeSet<Did>, String>;

/// Asks DNS and, if needed, the handle's web server.
///
/// Either may hang, and a handle normally uses only one of them. So the two run side by side, with a head start for
/// DNS, and neither waits long for the other.
pub(super) async fn resolve(dns: &Dns, client: &Client, handle: &Handle) -> Result<Did, HandleError> {
    let mut dns_lookup = pin!(dns.dids(handle));
    let mut web_lookup = pin!(well_known(client, handle));
    let delayed_web_lookup = async {
        sleep(DNS_HEAD_START).await;
        web_lookup.as_mut().await
    };

    let mut early_web_answer = None;
    let dns_answer = tokio::select! {
        dns_answer = &mut dns_lookup => dns_answer,
        web_answer = delayed_web_lookup => {
            let patience = if web_answer.is_ok() { DNS_GRACE_PERIOD } else { DNS_TIMEOUT };
            early_web_answer = Some(web_answer);
            match timeout(patience, dns_lookup).await {
                Ok(dns_answer) => dns_answer,
                Err(_elapsed) => Err(TIMED_OUT.into()),
            }
        }
    };

    if let Ok(dids) = &dns_answer {
        // A handle that names several accounts is valid for none.
        if dids.len() > 1 {
            return Err(HandleError::NotFound(handle.clone()));
        }
        if let Some(did) = dids.first() {
            return Ok(did.clone());
        }
    }

    let web_answer = match early_web_answer {
        Some(web_answer) => web_answer,
        None => web_lookup.await,
    };
    match web_answer {
        Ok(did) => Ok(did),
        Err(web_error) => Err(explain_failure(dns, handle, dns_answer, web_error).await),
    }
}

/// Decides whether a handle that neither lookup resolved is not found, or only unavailable.
async fn explain_failure(dns: &Dns, handle: &Handle, dns_answer: DnsAnswer, web_error: HandleError) -> HandleError {
    // If DNS failed, the handle may still have a TXT record, whatever the web server said.
    if let Err(cause) = dns_answer {
        return HandleError::Unavailable(handle.clone(), cause);
    }
    // A domain with no address has no web server, so failing to reach one is not a temporary error.
    let is_web_unavailable = matches!(web_error, HandleError::Unavailable(..));
    if is_web_unavailable && dns.denies_address(handle).await {
        return HandleError::NotFound(handle.clone());
    }
    web_error
}

/// Reads the DID from the file on the handle's web server.
async fn well_known(client: &Client, handle: &Handle) -> Result<Did, HandleError> {
    let Ok(url) = Url::parse(&format!("https://{handle}/.well-known/atproto-did")) else {
        return Err(HandleError::NotFound(handle.clone()));
    };
    let fetched = client.get_bytes(url, Trust::Network, MAX_WELL_KNOWN_SIZE).await;
    let body = fetched.map_err(|error| HandleError::from_http(handle, &error))?;

    let text = crate::text::decode_file(&body);
    text.trim().parse().map_err(|_| HandleError::NotFound(handle.clone()))
}

/// The system's name servers. They are set up at first use, since many runs resolve no handle.
#[derive(Default)]
pub(super) struct Dns(OnceLock<Result<TokioResolver, String>>);

impl Dns {
    async fn dids(&self, handle: &Handle) -> DnsAnswer {
        // The final dot keeps the system's search domains from being appended.
        let lookup = self.resolver()?.txt_lookup(format!("_atproto.{handle}."));
        let found = match timeout(DNS_TIMEOUT, lookup).await {
            Ok(Ok(found)) => found,
            Ok(Err(error)) if error.is_no_records_found() => return Ok(BTreeSet::new()),
            Ok(Err(error)) => return Err(format!("DNS failed: {error}")),
            Err(_elapsed) => return Err(TIMED_OUT.into()),
        };

        let mut records = Vec::new();
        for answer in found.answers() {
            if let RData::TXT(txt) = &answer.data {
                // One record may be split into several strings.
                records.push(txt.txt_data.concat());
            }
        }
        Ok(dids_in_txt(&records))
    }

    /// Whether DNS answers that the name has no address, as opposed to failing to answer.
    async fn denies_address(&self, handle: &Handle) -> bool {
        let Ok(resolver) = self.resolver() else { return false };
        let name = format!("{handle}.");
        let lookups = async { tokio::join!(resolver.ipv4_lookup(name.as_str()), resolver.ipv6_lookup(name.as_str())) };

        let Ok((Err(ipv4_error), Err(ipv6_error))) = timeout(DNS_TIMEOUT, lookups).await else {
            return false;
        };
        ipv4_error.is_no_records_found() && ipv6_error.is_no_records_found()
    }

    fn resolver(&self) -> Result<&TokioResolver, String> {
        let built = self.0.get_or_init(system_resolver);
        built.as_ref().map_err(String::clone)
    }
}

fn system_resolver() -> Result<TokioResolver, String> {
    let built = TokioResolver::builder_tokio().and_then(|builder| builder.build());
    built.map_err(|error| format!("no usable DNS configuration: {error}"))
}

/// A record that is not `did=` and a valid DID is ignored.
fn dids_in_txt(records: &[impl AsRef<[u8]>]) -> BTreeSet<Did> {
    records
        .iter()
        .filter_map(|record| str::from_utf8(record.as_ref()).ok())
        .filter_map(|text| text.strip_prefix("did="))
        .filter_map(|did| did.trim().parse().ok())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn txt_records_yield_each_distinct_did() {
        let one = dids_in_txt(&["v=spf1", "did=did:plc:a", "did=did:plc:a", "did=junk"]);
        assert_eq!(one, BTreeSet::from(["did:plc:a".parse().unwrap()]));

        let two = dids_in_txt(&["did=did:plc:a", "did=did:plc:b"]);
        assert_eq!(two.len(), 2);
    }
}
