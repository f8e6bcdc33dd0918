//! DID documents: an account's key, host and claimed handle.

use bytes::Bytes;
use serde_json::Value;
use url::Url;

use super::key::PublicKey;
use super::{Did, Handle};

pub const MAX_DOCUMENT_SIZE: u64 = 64 << 10;

#[derive(Clone, Debug, thiserror::Error)]
#[error("the DID document of {did} {fault}")]
pub struct DocumentError {
    did: Did,
    fault: &'static str,
}

/// The parts of an account's DID document that we use.
#[derive(Clone, Debug)]
pub struct Document {
    pub did: Did,
    pub key: PublicKey,
    pub pds: Url,
    /// Unverified: the handle is valid only if it resolves back to the DID.
    pub claimed_handle: Option<Handle>,
    /// The document exactly as it was served. It is stored with the proofs that were verified against it.
    pub json: Bytes,
}

impl Document {
    pub fn parse(did: &Did, json: Bytes) -> Result<Self, DocumentError> {
        let fail = |fault: &'static str| DocumentError { did: did.clone(), fault };
        let unmarked = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&json);
        let document: Value = serde_json::from_slice(unmarked).map_err(|_| fail("is not JSON"))?;
        if document["id"] != did.as_str() {
            return Err(fail("describes another DID"));
        }
        let key = with_fragment(&document["verificationMethod"], did, "#atproto")
            .filter(|method| method["controller"] == did.as_str())
            .find_map(|method| PublicKey::parse(method["type"].as_str()?, method["publicKeyMultibase"].as_str()?))
            .ok_or_else(|| fail("has no usable signing key"))?;
        let pds = with_fragment(&document["service"], did, "#atproto_pds")
            .find(|service| service["type"] == "AtprotoPersonalDataServer")
            .and_then(|service| origin(service["serviceEndpoint"].as_str()?))
            .ok_or_else(|| fail("names no usable PDS"))?;
        let claimed_handle =
            items(&document["alsoKnownAs"]).find_map(|alias| alias.as_str()?.strip_prefix("at://")?.parse().ok());
        Ok(Self { did: did.clone(), key, pds, claimed_handle, json })
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn with_fragment<'a>(list: &'a Value, did: &'a Did, fragment: &'a str) -> impl Iterator<Item = &'a Value> {
    items(list).filter(move |item| {
        let owner = item["id"].as_str().and_then(|id| id.strip_suffix(fragment));
        owner.is_some_and(|owner| owner.is_empty() || owner == did.as_str())
    })
}

/// Reduces an endpoint to its scheme, host and port, so that a document cannot choose the path we request.
fn origin(endpoint: &str) -> Option<Url> {
    let url = Url::parse(endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
    Url::parse(&url.origin().ascii_serialization()).ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::fixtures::Author;
    use super::*;

    fn parse_with(pointer: &str, value: Value) -> Result<Document, DocumentError> {
        let document = Author::new("wren").document();
        let mut json: Value = serde_json::from_slice(&document.json).unwrap();
        *json.pointer_mut(pointer).unwrap() = value;
        Document::parse(&document.did, json.to_string().into())
    }

    #[test]
    fn the_first_valid_alias_is_the_claim() {
        let aliases = json!([7, "https://a.example", "at://no handle", "at://Wren.Test", "at://b.test"]);
        assert_eq!(parse_with("/alsoKnownAs", aliases).unwrap().claimed_handle.unwrap().as_str(), "wren.test");
    }

    #[test]
    fn an_endpoint_is_cut_down_to_its_origin() {
        let document = parse_with("/service/0/serviceEndpoint", json!("https://u:p@pds.example:8/admin?x#y"));
        assert_eq!(document.unwrap().pds.as_str(), "https://pds.example:8/");
    }

    #[test]
    fn each_fault_is_named() {
        for (pointer, value, fault) in [
            ("/id", json!("did:plc:other"), "another DID"),
            ("/verificationMethod/0/publicKeyMultibase", json!("z"), "signing key"),
            ("/verificationMethod/0/publicKeyMultibase", json!("z2"), "signing key"),
            ("/verificationMethod/0/controller", json!("did:plc:other"), "signing key"),
            ("/service/0/serviceEndpoint", json!("file:///etc/passwd"), "PDS"),
            ("/service", json!("none"), "PDS"),
        ] {
            assert!(parse_with(pointer, value).unwrap_err().to_string().contains(fault), "{pointer}");
        }
    }
}
