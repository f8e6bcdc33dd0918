//! Wisp records as JSON: finding and editing their nodes.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::atproto::{Cid, Did};
use crate::wisp::Subject;

/// Calls `visit` with each node under the record's root, and drops the entries for which it returns false.
pub fn edit_nodes(record: &mut Value, visit: &mut impl FnMut(&mut Value) -> bool) {
    fn edit(directory: &mut Value, visit: &mut impl FnMut(&mut Value) -> bool) {
        let Some(entries) = directory.get_mut("entries").and_then(Value::as_array_mut) else {
            return;
        };
        entries.retain_mut(|entry| {
            entry.get_mut("node").is_none_or(|node| {
                if node["type"] == "directory" {
                    edit(node, visit);
                }
                visit(node)
            })
        });
    }
    record.get_mut("root").into_iter().for_each(|root| edit(root, visit));
}

fn collect<T>(record: &Value, pick: impl Fn(&Value) -> Option<T>) -> Vec<T> {
    let mut found = Vec::new();
    edit_nodes(&mut record.clone(), &mut |node| {
        found.extend(pick(node));
        true
    });
    found
}

pub fn subject_of(node: &Value) -> Option<Subject> {
    Subject::parse(node["subject"].as_str().filter(|_| node["type"] == "subfs")?)
}

fn blob_of(node: &Value) -> Option<Cid> {
    let blob = node.get("blob").filter(|_| node["type"] == "file")?;
    blob["ref"]["$link"].as_str().or(blob["cid"].as_str())?.parse().ok()
}

pub fn subjects(record: &Value) -> Vec<Subject> {
    collect(record, subject_of)
}

/// Each blob, with the type that its reference gives it.
pub fn blobs(record: &Value) -> Vec<(Cid, String)> {
    collect(record, |node| {
        Some((
            blob_of(node)?,
            node["blob"]["mimeType"]
                .as_str()
                .unwrap_or("application/octet-stream")
                .to_owned(),
        ))
    })
}

/// Rewrites each blob reference in today's form, with the type and size that `describe` gives, if it gives any.
pub fn describe_blobs(record: &mut Value, describe: impl Fn(Cid, &Value) -> Option<(String, u64)>) {
    edit_nodes(record, &mut |node| {
        if let Some((cid, (mime_type, size))) = blob_of(node).and_then(|cid| Some((cid, describe(cid, &node["blob"])?)))
        {
            node["blob"] =
                json!({ "$type": "blob", "ref": { "$link": cid.to_string() }, "mimeType": mime_type, "size": size });
        }
        true
    });
}

/// Whether two records are the same, apart from what a PDS decides about their blobs.
pub fn are_same(a: &Value, b: &Value) -> bool {
    let [mut a, mut b] = [a.clone(), b.clone()];
    [&mut a, &mut b]
        .into_iter()
        .for_each(|record| describe_blobs(record, |_, _| Some(Default::default())));
    a == b
}

/// The keys of the account's own subfs records that these records lead to, however indirectly.
pub fn reachable<'a>(
    did: &Did,
    from: impl Iterator<Item = &'a Value>,
    subfs: &BTreeMap<String, Value>,
) -> BTreeSet<String> {
    let (mut found, mut pending) = (BTreeSet::new(), Vec::from_iter(from.flat_map(subjects)));
    while let Some(subject) = pending.pop() {
        if subject.did == *did && found.insert(subject.rkey.to_string()) {
            pending.extend(subfs.get(subject.rkey.as_str()).into_iter().flat_map(subjects));
        }
    }
    found
}
