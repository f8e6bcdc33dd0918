//! Labels: a labeler's signed statements about accounts and records.
//!
//! A label arrives as CBOR on the labeler's stream, or as JSON from `queryLabels`. Both are read into an
//! [`UncheckedLabel`], which the caller can look at cheaply to see whether it matters. Checking its signature against
//! the [`Labeler`] then gives a [`Label`].

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use ipld_core::ipld::Ipld;
use serde_json::Value;
use url::Url;

use super::Did;
use super::cbor::Cbor;
use super::document::{DocumentError, RawDocument};
use super::key::PublicKey;
use crate::clock::{self, Timestamp};

/// The XRPC method of a labeler's stream.
pub const SUBSCRIBE: &str = "com.atproto.label.subscribeLabels";
/// The signature covers those of these fields that are present, exactly as they were received.
const SIGNED_FIELDS: [&str; 8] = ["ver", "src", "uri", "cid", "val", "neg", "cts", "exp"];

/// The parts of a labeler's DID document that we use.
#[derive(Clone, Debug)]
pub struct Labeler {
    pub did: Did,
    pub url: Url,
    key: PublicKey,
}

impl Labeler {
    pub fn parse(did: &Did, json: &[u8]) -> Result<Self, DocumentError> {
        let document = RawDocument::parse(did, json)?;
        let url = document.service("#atproto_labeler", "AtprotoLabeler", "names no labeler service")?;
        let key = document.key("#atproto_label", "has no key for labels")?;
        Ok(Self {
            did: did.clone(),
            url,
            key,
        })
    }
}

/// A label as it was received. Its signature has not been checked.
#[derive(Debug)]
pub struct UncheckedLabel {
    /// Those of [`SIGNED_FIELDS`] that are present. Encoding this map gives the bytes that were signed.
    fields: BTreeMap<&'static str, Ipld>,
    signature: Vec<u8>,
}

/// A label that its labeler has signed. Only [`UncheckedLabel::check`] makes one.
#[derive(Debug)]
#[non_exhaustive]
pub struct Label {
    /// What the label says, such as `!takedown`.
    pub value: String,
    /// Whether this takes back an earlier label with the same value.
    pub is_negation: bool,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
}

impl UncheckedLabel {
    /// The labels in the body of a `#labels` frame. A malformed one is left out.
    pub fn in_frame(body: &[u8]) -> impl Iterator<Item = Self> {
        let labels = Cbor::whole(body)
            .and_then(|body| body.field("labels"))
            .and_then(Cbor::items);
        labels.into_iter().flatten().filter_map(Self::from_cbor)
    }

    fn from_cbor(label: Cbor) -> Option<Self> {
        let values = label.fields(SIGNED_FIELDS)?;
        let mut fields = BTreeMap::new();
        for (name, value) in SIGNED_FIELDS.into_iter().zip(values) {
            if let Some(scalar) = value.and_then(scalar_from_cbor) {
                fields.insert(name, scalar);
            }
        }

        let signature = label.field("sig")?.bytes()?.to_vec();
        Some(Self { fields, signature })
    }

    /// Reads one label of a reply to `queryLabels`. Returns `None` if it has no readable signature.
    pub fn from_json(label: &Value) -> Option<Self> {
        let mut fields = BTreeMap::new();
        for name in SIGNED_FIELDS {
            if let Some(scalar) = scalar_from_json(&label[name]) {
                fields.insert(name, scalar);
            }
        }

        let base64 = label["sig"]["$bytes"].as_str()?;
        let signature = STANDARD_NO_PAD.decode(base64.trim_end_matches('=')).ok()?;
        Some(Self { fields, signature })
    }

    /// What the label is about: a DID or an `at://` URI.
    pub fn subject(&self) -> &str {
        self.text("uri").unwrap_or_default()
    }

    pub fn value(&self) -> &str {
        self.text("val").unwrap_or_default()
    }

    /// When the label says that it was made.
    pub fn claimed_time(&self) -> Option<Timestamp> {
        clock::parse(self.text("cts")?)
    }

    /// Whether the label claims to come from this labeler.
    pub fn is_from(&self, labeler: &Did) -> bool {
        self.text("src") == Some(labeler.as_str())
    }

    /// Returns `None` unless the labeler has signed the label and its creation date can be read. An expiry date that
    /// cannot be read counts as none.
    pub fn check(&self, labeler: &Labeler) -> Option<Label> {
        let signed = serde_ipld_dagcbor::to_vec(&self.fields).ok()?;
        if !self.is_from(&labeler.did) || !labeler.key.has_signed(&signed, &self.signature) {
            return None;
        }

        Some(Label {
            value: self.value().to_owned(),
            is_negation: self.fields.get("neg") == Some(&Ipld::Bool(true)),
            created_at: self.claimed_time()?,
            expires_at: self.text("exp").and_then(clock::parse),
        })
    }

    fn text(&self, name: &str) -> Option<&str> {
        match self.fields.get(name)? {
            Ipld::String(text) => Some(text),
            _ => None,
        }
    }
}

/// Every signed field is a text, a boolean or an unsigned number. A value of any other type counts as absent.
fn scalar_from_cbor(value: Cbor) -> Option<Ipld> {
    if let Some(text) = value.text() {
        return Some(text.into());
    }
    if let Some(flag) = value.bool() {
        return Some(flag.into());
    }
    value.unsigned().map(Ipld::from)
}

/// Accepts the same types as [`scalar_from_cbor`].
fn scalar_from_json(value: &Value) -> Option<Ipld> {
    match value {
        Value::String(text) => Some(text.as_str().into()),
        Value::Bool(flag) => Some((*flag).into()),
        other => other.as_u64().map(Ipld::from),
    }
}
