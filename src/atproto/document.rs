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
        let raw = RawDocument::parse(did, &json)?;
        let key = raw.key("#atproto", "has no usable signing key")?;
        let pds = raw.service("#atproto_pds", "AtprotoPersonalDataServer", "names no usable PDS")?;
        let claimed_handle =
            items(&raw.json["alsoKnownAs"]).find_map(|alias| alias.as_str()?.strip_prefix("at://")?.parse().ok());
        Ok(Self {
            did: did.clone(),
            key,
            pds,
            claimed_handle,
            json,
        })
    }
}

/// A DID document of any kind. In its methods, `fault` says what is wrong if the entry is lacking.
pub(super) struct RawDocument<'a> {
    did: &'a Did,
    json: Value,
}

impl<'a> RawDocument<'a> {
    pub fn parse(did: &'a Did, json: &[u8]) -> Result<Self, DocumentError> {
        let fail = |fault: &'static str| DocumentError {
            did: did.clone(),
            fault,
        };
        let unmarked = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
        let json: Value = serde_json::from_slice(unmarked).map_err(|_| fail("is not JSON"))?;
        if json["id"] == did.as_str() {
            Ok(Self { did, json })
        } else {
            Err(fail("describes another DID"))
        }
    }

    pub fn key(&self, fragment: &str, fault: &'static str) -> Result<PublicKey, DocumentError> {
        with_fragment(&self.json["verificationMethod"], self.did, fragment)
            .filter(|method| method["controller"] == self.did.as_str())
            .find_map(|method| PublicKey::parse(method["type"].as_str()?, method["publicKeyMultibase"].as_str()?))
            .ok_or_else(|| DocumentError {
                did: self.did.clone(),
                fault,
            })
    }

    pub fn service(&self, fragment: &str, kind: &str, fault: &'static str) -> Result<Url, DocumentError> {
        with_fragment(&self.json["service"], self.did, fragment)
            .find(|service| service["type"] == kind)
            .and_then(|service| origin(service["serviceEndpoint"].as_str()?))
            .ok_or_else(|| DocumentError {
                did: self.did.clone(),
                fault,
            })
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
    let url = Url::parse(endpoint)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))?;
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
        let aliases = json!([
            7,
            "https://a.example",
            "at://no handle",
            "at://Wren.Test",
            "at://b.test"
        ]);
        assert_eq!(
            parse_with("/alsoKnownAs", aliases)
                .unwrap()
                .claimed_handle
                .unwrap()
                .as_str(),
            "wren.test"
        );
    }

    #[test]
    fn an_endpoint_is_cut_down_to_its_origin() {
        let document = parse_with(
            "/service/0/serviceEndpoint",
            json!("https://u:p@pds.example:8/admin?x#y"),
        );
        assert_eq!(document.unwrap().pds.as_str(), "https://pds.example:8/");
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
            assert!(
                parse_with(pointer, value).unwrap_err().to_string().contains(fault),
                "{pointer}"
            );
        }
    }
}
