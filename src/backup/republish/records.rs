//! Wisp records as JSON: finding and editing their nodes.
//!
//! A PDS takes and gives records as JSON. They are edited in that form, and not through `wisp::record`, so that fields
//! which this mirror does not know are published again as they were.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::atproto::{Cid, Did};
use crate::wisp::Subject;

/// What [`edit_nodes`] does with the entry that holds a node.
#[derive(PartialEq, Eq)]
pub enum NodeFate {
    Keep,
    Remove,
}

/// What a reference to a blob says besides its CID.
#[derive(Default)]
pub struct BlobDescription {
    pub mime_type: String,
    pub size: u64,
}

/// Calls `visit` with each node under the record's root. A directory is visited after what it holds.
pub fn edit_nodes(record: &mut Value, visit: &mut impl FnMut(&mut Value) -> NodeFate) {
    if let Some(root) = record.get_mut("root") {
        edit_directory(root, visit);
    }
}

fn edit_directory(directory: &mut Value, visit: &mut impl FnMut(&mut Value) -> NodeFate) {
    let Some(entries) = directory.get_mut("entries").and_then(Value::as_array_mut) else {
        return;
    };
    entries.retain_mut(|entry| {
        let Some(node) = entry.get_mut("node") else {
            return true;
        };
        if node["type"] == "directory" {
            edit_directory(node, visit);
        }
        visit(node) == NodeFate::Keep
    });
}

/// Collects what `pick` finds in each of the record's nodes.
fn pick_from_nodes<T>(record: &Value, pick: impl Fn(&Value) -> Option<T>) -> Vec<T> {
    let mut found = Vec::new();
    edit_nodes(&mut record.clone(), &mut |node| {
        found.extend(pick(node));
        NodeFate::Keep
    });
    found
}

/// The record that a subfs node includes.
pub fn subject_of(node: &Value) -> Option<Subject> {
    if node["type"] != "subfs" {
        return None;
    }
    Subject::parse(node["subject"].as_str()?)
}

/// The blob of a file node.
fn blob_of(node: &Value) -> Option<Cid> {
    if node["type"] != "file" {
        return None;
    }
    let link = node["blob"]["ref"]["$link"].as_str();
    let legacy_link = node["blob"]["cid"].as_str();
    link.or(legacy_link)?.parse().ok()
}

fn subjects(record: &Value) -> Vec<Subject> {
    pick_from_nodes(record, subject_of)
}

/// Each blob, with the type that its reference gives it.
pub fn blobs(record: &Value) -> Vec<(Cid, String)> {
    pick_from_nodes(record, |node| {
        let cid = blob_of(node)?;
        let mime_type = node["blob"]["mimeType"].as_str().unwrap_or("application/octet-stream");
        Some((cid, mime_type.to_owned()))
    })
}

/// Rewrites each reference to a blob in the protocol's current form. `describe` gets the CID and the old reference.
/// If it returns `None`, the reference stays as it is.
pub fn describe_blobs(record: &mut Value, describe: impl Fn(Cid, &Value) -> Option<BlobDescription>) {
    edit_nodes(record, &mut |node| {
        if let Some(cid) = blob_of(node)
            && let Some(description) = describe(cid, &node["blob"])
        {
            node["blob"] = json!({
                "$type": "blob",
                "ref": { "$link": cid.to_string() },
                "mimeType": description.mime_type,
                "size": description.size,
            });
        }
        NodeFate::Keep
    });
}

/// Whether two records are the same, apart from what a PDS decides about their blobs.
pub fn are_same(one: &Value, other: &Value) -> bool {
    without_blob_descriptions(one) == without_blob_descriptions(other)
}

fn without_blob_descriptions(record: &Value) -> Value {
    let mut record = record.clone();
    describe_blobs(&mut record, |_, _| Some(BlobDescription::default()));
    record
}

/// The keys of the account's own subfs records that the records `from` lead to, however indirectly.
///
/// `subfs` has the account's records by key. A key that it lacks is still returned if something refers to it.
pub fn reachable<'a>(
    did: &Did,
    from: impl IntoIterator<Item = &'a Value>,
    subfs: &BTreeMap<String, Value>,
) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    let mut pending: Vec<Subject> = from.into_iter().flat_map(subjects).collect();
    while let Some(subject) = pending.pop() {
        if subject.did != *did {
            continue;
        }
        let is_new = found.insert(subject.rkey.to_string());
        if is_new && let Some(record) = subfs.get(subject.rkey.as_str()) {
            pending.extend(subjects(record));
        }
    }
    found
}
