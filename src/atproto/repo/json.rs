//! Converts a record from DAG-CBOR, in which it is signed and stored, to JSON, in which it is sent to a PDS.
//!
//! JSON has neither links nor bytes, so the protocol writes them as objects with the key `$link` or `$bytes`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use ipld_core::ipld::Ipld;
use serde_json::{Map, Value, json};

/// Returns `None` if the record is not DAG-CBOR, is nested too deeply, or has an integer beyond the range of `i64`.
pub fn record_to_json(block: &[u8]) -> Option<Value> {
    let record = serde_ipld_dagcbor::from_slice(block).ok()?;
    to_json(record)
}

fn to_json(value: Ipld) -> Option<Value> {
    match value {
        Ipld::Link(cid) => Some(json!({ "$link": cid.to_string() })),
        Ipld::Bytes(bytes) => Some(json!({ "$bytes": STANDARD_NO_PAD.encode(bytes) })),
        Ipld::List(items) => {
            let mut array = Vec::new();
            for item in items {
                array.push(to_json(item)?);
            }
            Some(Value::Array(array))
        }
        Ipld::Map(fields) => {
            let mut object = Map::new();
            for (key, field) in fields {
                object.insert(key, to_json(field)?);
            }
            Some(Value::Object(object))
        }
        Ipld::Integer(number) => i64::try_from(number).ok().map(Value::from),
        scalar => serde_json::to_value(scalar).ok(),
    }
}
