//! Labels: a labeler's signed statements about accounts and records.

use std::collections::BTreeMap;

use base64::Engine;
use ipld_core::ipld::Ipld;
use serde_json::Value;
use url::Url;

use super::Did;
use super::cbor::Cbor;
use super::document::{DocumentError, RawDocument};
use super::key::PublicKey;
use crate::clock::{self, Timestamp};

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
        Ok(Self {
            did: did.clone(),
            url,
            key: document.key("#atproto_label", "has no key for labels")?,
        })
    }
}

/// A label as it was received. Its signature has not been checked.
#[derive(Debug)]
pub struct UncheckedLabel {
    fields: BTreeMap<&'static str, Ipld>,
    signature: Vec<u8>,
}

/// Only [`UncheckedLabel::check`] makes one.
#[derive(Debug)]
#[non_exhaustive]
pub struct Label {
    pub value: String,
    pub is_negation: bool,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
}

impl UncheckedLabel {
    /// The labels in the body of a `#labels` frame. A malformed one is left out.
    pub fn in_frame(body: &[u8]) -> impl Iterator<Item = Self> {
        let labels = Cbor::whole(body).and_then(|body| body.fields(["labels"])?[0]?.items());
        labels.into_iter().flatten().filter_map(|label| {
            let scalar = |value: Cbor| {
                let text = value.text().map(Ipld::from);
                text.or(value.bool().map(Ipld::from))
                    .or(value.unsigned().map(Ipld::from))
            };
            let fields = SIGNED_FIELDS.into_iter().zip(label.fields(SIGNED_FIELDS)?);
            let fields = fields
                .filter_map(|(name, value)| Some((name, scalar(value?)?)))
                .collect();
            Some(Self {
                fields,
                signature: label.fields(["sig"])?[0]?.bytes()?.to_vec(),
            })
        })
    }

    pub fn from_json(label: &Value) -> Option<Self> {
        let scalar = |value: &Value| {
            let text = value.as_str().map(Ipld::from);
            text.or(value.as_bool().map(Ipld::from))
                .or(value.as_u64().map(Ipld::from))
        };
        let fields = SIGNED_FIELDS
            .into_iter()
            .filter_map(|name| Some((name, scalar(&label[name])?)))
            .collect();
        let unpadded = label["sig"]["$bytes"].as_str()?.trim_end_matches('=');
        Some(Self {
            fields,
            signature: base64::engine::general_purpose::STANDARD_NO_PAD.decode(unpadded).ok()?,
        })
    }

    /// A DID or an `at://` URI.
    pub fn subject(&self) -> &str {
        self.text("uri").unwrap_or_default()
    }

    pub fn value(&self) -> &str {
        self.text("val").unwrap_or_default()
    }

    pub fn claimed_time(&self) -> Option<Timestamp> {
        clock::parse(self.text("cts")?)
    }

    pub fn is_from(&self, labeler: &Did) -> bool {
        self.text("src") == Some(labeler.as_str())
    }

    /// `None` unless the labeler has signed it, and its dates can be read.
    pub fn check(&self, labeler: &Labeler) -> Option<Label> {
        let signed = serde_ipld_dagcbor::to_vec(&self.fields).ok()?;
        (self.is_from(&labeler.did) && labeler.key.has_signed(&signed, &self.signature)).then_some(())?;
        Some(Label {
            value: self.value().to_owned(),
            is_negation: self.fields.get("neg") == Some(&Ipld::Bool(true)),
            created_at: self.claimed_time()?,
            expires_at: self.text("exp").and_then(clock::parse),
        })
    }

    fn text(&self, name: &str) -> Option<&str> {
        if let Ipld::String(text) = self.fields.get(name)? {
            Some(text)
        } else {
            None
        }
    }
}
