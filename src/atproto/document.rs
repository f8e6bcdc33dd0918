//! DID documents: an account's key, host and claimed handle.
//!
//! A document is JSON with lists of keys, services and aliases, and the account's owner can put anything there. So it
//! is read leniently: we look for the entries that we need, and a malformed entry beside them does no harm.
//! [`Document`] is what an account's document gives, and [`RawDocument`] does the searching, for labelers too.

use bytes::Bytes;
use serde_json::Value;
use url::Url;

use super::key::PublicKey;
use super::{Did, Handle};

pub const MAX_DOCUMENT_SIZE: u64 = 64 << 10;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Clone, Debug, thiserror::Error)]
#[error("the DID document of {did} {fault}")]
pub struct DocumentError {
    did: Did,
    fault: &'static str,
}

impl DocumentError {
    fn new(did: &Did, fault: &'static str) -> Self {
        Self {
            did: did.clone(),
            fault,
        }
    }
}

/// The parts of an account's DID document that we use.
#[derive(Clone, Debug)]
pub struct Document {
    pub did: Did,
    /// The key that signs the account's commits.
    pub key: PublicKey,
    /// Only a scheme, a host and a port.
    pub pds: Url,
    /// Unverified: the handle is valid only if it resolves back to the DID.
    pub claimed_handle: Option<Handle>,
    /// The document exactly as it was served. It is stored with the proofs that were verified against it.
    pub json: Bytes,
}

impl Document {
    pub fn parse(did: &Did, json: Bytes) -> Result<Self, DocumentError> {
        let raw = RawDocument::parse(did, &json)?;
        let key = raw.key("#atproto", "has no usable signing key")?;
        let pds = raw.service("#atproto_pds", "AtprotoPersonalDataServer", "names no usable PDS")?;
        let claimed_handle = raw.claimed_handle();
        Ok(Self {
            did: did.clone(),
            key,
            pds,
            claimed_handle,
            json,
        })
    }
}

/// A DID document of any kind, known only to be JSON about the right DID.
///
/// An entry is looked up by the `fragment` that ends its id, such as `#atproto`. If there is no usable one, the
/// caller's `fault` completes the sentence "the DID document of DID ...".
pub(super) struct RawDocument<'a> {
    did: &'a Did,
    json: Value,
}

impl<'a> RawDocument<'a> {
    pub fn parse(did: &'a Did, json: &[u8]) -> Result<Self, DocumentError> {
        let json = json.strip_prefix(BYTE_ORDER_MARK).unwrap_or(json);
        let Ok(json) = serde_json::from_slice::<Value>(json) else {
            return Err(DocumentError::new(did, "is not JSON"));
        };
        if json["id"] != did.as_str() {
            return Err(DocumentError::new(did, "describes another DID"));
        }
        Ok(Self { did, json })
    }

    /// Returns the first key with this fragment that the DID itself controls and that we can parse.
    pub fn key(&self, fragment: &str, fault: &'static str) -> Result<PublicKey, DocumentError> {
        items(&self.json["verificationMethod"])
            .filter(|method| self.has_fragment(method, fragment))
            .filter(|method| method["controller"] == self.did.as_str())
            .find_map(key_of)
            .ok_or_else(|| DocumentError::new(self.did, fault))
    }

    /// Returns the origin of the first service with this fragment and of this `kind`.
    pub fn service(&self, fragment: &str, kind: &str, fault: &'static str) -> Result<Url, DocumentError> {
        items(&self.json["service"])
            .filter(|service| self.has_fragment(service, fragment))
            .find(|service| service["type"] == kind)
            .and_then(origin_of)
            .ok_or_else(|| DocumentError::new(self.did, fault))
    }

    /// Returns the first alias that is a valid handle.
    fn claimed_handle(&self) -> Option<Handle> {
        items(&self.json["alsoKnownAs"])
            .filter_map(Value::as_str)
            .filter_map(|alias| alias.strip_prefix("at://"))
            .find_map(|handle| handle.parse().ok())
    }

    /// An entry's id may be the fragment alone, or the document's DID followed by the fragment.
    fn has_fragment(&self, entry: &Value, fragment: &str) -> bool {
        let Some(id) = entry["id"].as_str() else {
            return false;
        };
        id == fragment || id.strip_suffix(fragment) == Some(self.did.as_str())
    }
}

/// Anything but a list counts as an empty one.
fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn key_of(method: &Value) -> Option<PublicKey> {
    let suite = method["type"].as_str()?;
    let encoded = method["publicKeyMultibase"].as_str()?;
    PublicKey::parse(suite, encoded)
}

/// Reduces a service's endpoint to its scheme, host and port, so that a document cannot choose the path we request.
fn origin_of(service: &Value) -> Option<Url> {
    let endpoint = service["serviceEndpoint"].as_str()?;
    let url = Url::parse(endpoint).ok()?;
    if !matches!(url.scheme(), "http" | "https") {
        return None;
    }
    Url::parse(&url.origin().ascii_serialization()).ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::fixtures::Author;
    use super::*;

    /// Parses a sound document in which the value at the JSON `pointer` has been replaced.
    fn parse_with(pointer: &str, value: Value) -> Result<Document, DocumentError> {
        let document = Author::new("wren").document();
        let mut json: Value = serde_json::from_slice(&document.json).unwrap();
        *json.pointer_mut(pointer).unwrap() = value;
        Document::parse(&document.did, json.to_string().into())
    }

    #[test]
    fn the_first_valid_alias_is_the_claim() {
        let aliases = json!([
            7,
            "https://a.example",
            "at://no handle",
            "at://Wren.Test",
            "at://b.test"
        ]);
        let document = parse_with("/alsoKnownAs", aliases).unwrap();
        assert_eq!(document.claimed_handle.unwrap().as_str(), "wren.test");
    }

    #[test]
    fn an_endpoint_is_cut_down_to_its_origin() {
        let endpoint = json!("https://u:p@pds.example:8/admin?x#y");
        let document = parse_with("/service/0/serviceEndpoint", endpoint).unwrap();
        assert_eq!(document.pds.as_str(), "https://pds.example:8/");
    }

    #[test]
    fn each_fault_is_named() {
        for (pointer, value, fault) in [
            ("/id", json!("did:plc:other"), "another DID"),
            ("/verificationMethod/0/publicKeyMultibase", json!("z"), "signing key"),
            ("/verificationMethod/0/publicKeyMultibase", json!("z2"), "signing key"),
            (
                "/verificationMethod/0/controller",
                json!("did:plc:other"),
                "signing key",
            ),
            ("/service/0/serviceEndpoint", json!("file:///etc/passwd"), "PDS"),
            ("/service", json!("none"), "PDS"),
        ] {
            let error = parse_with(pointer, value).unwrap_err();
            assert!(error.to_string().contains(fault), "{pointer}");
        }
    }
}
