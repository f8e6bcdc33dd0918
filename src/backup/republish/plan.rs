//! Decides which records to write and delete, so that a PDS holds a kept version. No network.
//!
//! Visitors must never see half of one version and half of another. A subfs record under a new key is seen by nobody
//! until the manifest refers to it, so it can be written beforehand. Everything that replaces a live record has to go
//! into one commit, the *switch*.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::records::{NodeFate, are_same, edit_nodes, reachable, subject_of};
use crate::atproto::Rkey;
use crate::wisp::{Collection, SiteName, Subject};

/// A PDS takes this many writes in one commit.
pub const MAX_WRITES: usize = 200;
/// A PDS takes a JSON body of 1,000,000 bytes. This leaves room for what surrounds the writes.
const MAX_COMMIT_SIZE: usize = 950_000;
/// How much of a site's key starts the keys that are made up for it. It leaves room for a suffix within 512 bytes.
const MAX_STEM_LENGTH: usize = 400;

/// A version's records.
pub struct KeptRecords {
    pub site: SiteName,
    pub manifest: Value,
    pub settings: Option<Value>,
    pub subfs: BTreeMap<Subject, Value>,
    /// Other accounts' subfs records that are still as the version has them.
    pub unchanged_elsewhere: BTreeSet<Subject>,
}

/// What the account that is written to has on its PDS. The maps are by record key.
#[derive(Default)]
pub struct LiveRecords {
    pub manifests: BTreeMap<String, Value>,
    pub subfs: BTreeMap<String, Value>,
    /// Those of the site that is written.
    pub settings: Option<Value>,
}

/// One change to a record.
pub struct RecordWrite {
    pub collection: Collection,
    pub rkey: String,
    /// `None` deletes the record.
    pub value: Option<Value>,
    /// Whether the PDS has a record under this key.
    pub exists: bool,
}

impl RecordWrite {
    pub fn subfs_deletion(rkey: &str) -> Self {
        Self {
            collection: Collection::Subfs,
            rkey: rkey.to_owned(),
            value: None,
            exists: true,
        }
    }

    pub fn verb(&self) -> &'static str {
        match (&self.value, self.exists) {
            (None, _) => "delete",
            (Some(_), true) => "update",
            (Some(_), false) => "create",
        }
    }

    /// As an element of `applyWrites`.
    pub fn to_json(&self) -> Value {
        let kind = format!("com.atproto.repo.applyWrites#{}", self.verb());
        let mut write = json!({ "$type": kind, "collection": self.collection.nsid(), "rkey": self.rkey });
        if let Some(value) = &self.value {
            write["value"] = value.clone();
        }
        write
    }
}

/// The writes that put a version on a PDS, in the order of the first three fields.
#[derive(Default)]
pub struct RepublishPlan {
    /// Subfs records that no visitor sees yet, each before any that refers to it.
    pub preparation: Vec<RecordWrite>,
    /// What changes the live site. It is one commit.
    pub switch: Vec<RecordWrite>,
    /// Subfs records that no site needs after the switch.
    pub leftovers: BTreeSet<String>,
    /// Every record of the site afterwards, written or not, for the blobs that they refer to.
    pub records: Vec<Value>,
    /// Subfs records that the version left out, whose nodes are dropped.
    pub dropped: BTreeSet<Subject>,
}

/// How the keys of the records that hold uploads start. See `BlobUploader`.
pub fn anchor_prefix(site: &Rkey) -> String {
    format!("{}-upload-", stem(site))
}

fn stem(site: &Rkey) -> &str {
    site.as_str().get(..MAX_STEM_LENGTH).unwrap_or(site.as_str())
}

/// A key that is made from the record's content, so that a second run finds what the first has written.
fn key_from_content(site: &Rkey, record: &Value) -> Option<Rkey> {
    let hash = Sha256::digest(record.to_string());
    let rkey = format!("{}-subfs-{}", stem(site), hex::encode(&hash[..10]));
    rkey.parse().ok()
}

impl RepublishPlan {
    /// Records keep their keys, and so their CIDs, if those that replace live ones fit in the switch.
    pub fn new(kept: &KeptRecords, to: &SiteName, live: &LiveRecords) -> Self {
        let with_old_keys = RecordPlanner::new(kept, to, live, IfKeyTaken::Overwrite).plan();
        if with_old_keys.switch_fits_in_a_commit() {
            return with_old_keys;
        }
        RecordPlanner::new(kept, to, live, IfKeyTaken::UseNewKey).plan()
    }

    fn switch_fits_in_a_commit(&self) -> bool {
        let size: usize = self.switch.iter().map(|write| write.to_json().to_string().len()).sum();
        self.switch.len() <= MAX_WRITES && size <= MAX_COMMIT_SIZE
    }
}

/// What becomes of a subfs record whose old key holds other content. A record that another site uses is never
/// overwritten.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfKeyTaken {
    Overwrite,
    UseNewKey,
}

struct RecordPlanner<'a> {
    kept: &'a KeptRecords,
    to: &'a SiteName,
    live: &'a LiveRecords,
    if_key_taken: IfKeyTaken,
    /// The keys of the live subfs records that the account's other sites lead to.
    used_by_other_sites: BTreeSet<String>,
    /// Where each of the version's subfs records goes.
    placed: BTreeMap<Subject, Subject>,
    plan: RepublishPlan,
}

impl<'a> RecordPlanner<'a> {
    fn new(kept: &'a KeptRecords, to: &'a SiteName, live: &'a LiveRecords, if_key_taken: IfKeyTaken) -> Self {
        let other_manifests = live
            .manifests
            .iter()
            .filter(|(rkey, _)| *rkey != to.rkey.as_str())
            .map(|(_, manifest)| manifest);
        Self {
            kept,
            to,
            live,
            if_key_taken,
            used_by_other_sites: reachable(&to.did, other_manifests, &live.subfs),
            placed: BTreeMap::new(),
            plan: RepublishPlan::default(),
        }
    }

    fn plan(mut self) -> RepublishPlan {
        let mut manifest = self.with_new_subjects(&self.kept.manifest);
        let is_renamed = self.kept.site.rkey != self.to.rkey;
        if is_renamed && let Some(name) = manifest.get_mut("site") {
            *name = self.to.rkey.as_str().into();
        }

        let live_manifest = self.live.manifests.get(self.to.rkey.as_str());
        self.switch_record(Collection::Fs, Some(&manifest), live_manifest);
        self.switch_record(
            Collection::Settings,
            self.kept.settings.as_ref(),
            self.live.settings.as_ref(),
        );
        self.plan.records.push(manifest);

        self.plan.leftovers = self.leftovers(live_manifest);
        self.plan
    }

    /// Has the switch write or delete one of the records under the site's own key, unless it is right already.
    fn switch_record(&mut self, collection: Collection, wanted: Option<&Value>, live: Option<&Value>) {
        let is_right = match (wanted, live) {
            (Some(wanted), Some(live)) => are_same(wanted, live),
            (None, None) => true,
            _ => false,
        };
        if !is_right {
            self.plan.switch.push(RecordWrite {
                collection,
                rkey: self.to.rkey.to_string(),
                value: wanted.cloned(),
                exists: live.is_some(),
            });
        }
    }

    /// The subfs records of the site that is replaced, and the anchors of earlier runs, unless a site needs them.
    fn leftovers(&self, live_manifest: Option<&Value>) -> BTreeSet<String> {
        let mut leftovers = reachable(&self.to.did, live_manifest, &self.live.subfs);
        leftovers.retain(|rkey| self.live.subfs.contains_key(rkey));

        let anchor_prefix = anchor_prefix(&self.to.rkey);
        for rkey in self.live.subfs.keys() {
            if rkey.starts_with(&anchor_prefix) {
                leftovers.insert(rkey.clone());
            }
        }

        for needed in self.placed.values() {
            if needed.did == self.to.did {
                leftovers.remove(needed.rkey.as_str());
            }
        }
        leftovers.retain(|rkey| !self.used_by_other_sites.contains(rkey));
        leftovers
    }

    /// Places each subfs record that `record` includes. Returns a copy that refers to them at their new places.
    fn with_new_subjects(&mut self, record: &Value) -> Value {
        let mut record = record.clone();
        edit_nodes(&mut record, &mut |node| {
            let Some(subject) = subject_of(node) else {
                return NodeFate::Keep;
            };
            let Some(new_subject) = self.place(&subject) else {
                return NodeFate::Remove;
            };
            node["subject"] = new_subject.to_string().into();
            NodeFate::Keep
        });
        record
    }

    /// Decides where one subfs record goes, and plans its write. Returns `None` if the version lacks the record.
    ///
    /// What it includes is placed first, since that can change its content and so its key. A kept version has no
    /// cycle, and its depth is within `--max-subfs-depth`, so the recursion ends.
    fn place(&mut self, subject: &Subject) -> Option<Subject> {
        if let Some(placed) = self.placed.get(subject) {
            return Some(placed.clone());
        }
        let Some(original) = self.kept.subfs.get(subject) else {
            self.plan.dropped.insert(subject.clone());
            return None;
        };
        let record = self.with_new_subjects(original);

        // The site can go on including another account's record, if that is still as the version has it.
        if self.is_same_site() && self.kept.unchanged_elsewhere.contains(subject) && record == *original {
            self.placed.insert(subject.clone(), subject.clone());
            return Some(subject.clone());
        }

        let rkey = if self.may_keep_key(subject, &record) {
            subject.rkey.clone()
        } else {
            key_from_content(&self.to.rkey, &record)?
        };
        let new_subject = Subject {
            did: self.to.did.clone(),
            rkey,
        };
        self.write_subfs(&new_subject, &record);
        self.plan.records.push(record);
        self.placed.insert(subject.clone(), new_subject.clone());
        Some(new_subject)
    }

    /// Whether the version goes back to the account and the name that it came from.
    fn is_same_site(&self) -> bool {
        self.kept.site == *self.to
    }

    fn may_keep_key(&self, subject: &Subject, record: &Value) -> bool {
        if !self.is_same_site() || subject.did != self.to.did {
            return false;
        }
        let rkey = subject.rkey.as_str();
        let is_taken = self.live.subfs.get(rkey).is_some_and(|live| !are_same(live, record));
        let may_overwrite = self.if_key_taken == IfKeyTaken::Overwrite && !self.used_by_other_sites.contains(rkey);
        !is_taken || may_overwrite
    }

    fn write_subfs(&mut self, at: &Subject, record: &Value) {
        let live = self.live.subfs.get(at.rkey.as_str());
        let is_live_already = live.is_some_and(|live| are_same(live, record));
        // Two records with the same content can get the same key.
        let is_planned_already = self.placed.values().any(|other| other == at);
        if is_live_already || is_planned_already {
            return;
        }

        let write = RecordWrite {
            collection: Collection::Subfs,
            rkey: at.rkey.to_string(),
            value: Some(record.clone()),
            exists: live.is_some(),
        };
        if write.exists {
            self.plan.switch.push(write);
        } else {
            self.plan.preparation.push(write);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn site(name: &str) -> SiteName {
        let (account, rkey) = name.split_once('/').unwrap();
        SiteName {
            did: format!("did:plc:{account}").parse().unwrap(),
            rkey: rkey.parse().unwrap(),
        }
    }

    fn mounting(rkey: &str) -> Value {
        let node = json!({ "type": "subfs", "subject": format!("at://did:plc:wren/place.wisp.subfs/{rkey}") });
        json!({ "root": { "entries": [{ "name": "docs", "node": node }] } })
    }

    /// The site `wren/blog`, which includes the subfs record `part` of about `size` bytes.
    fn kept_blog(size: usize) -> KeptRecords {
        let blog = site("wren/blog");
        let part = Subject {
            did: blog.did.clone(),
            rkey: "part".parse().unwrap(),
        };
        KeptRecords {
            site: blog,
            manifest: mounting("part"),
            settings: None,
            subfs: BTreeMap::from([(part, json!({ "kept": "x".repeat(size) }))]),
            unchanged_elsewhere: BTreeSet::new(),
        }
    }

    /// An account in which each of these sites includes a newer `part`.
    fn live_account(sites: &[&str]) -> LiveRecords {
        let mut live = LiveRecords::default();
        for rkey in sites {
            live.manifests.insert(rkey.to_string(), mounting("part"));
            live.subfs.insert("part".into(), json!({ "newer": true }));
        }
        live
    }

    /// Each key is cut to ten characters, which leaves out any hash.
    fn show(writes: &[RecordWrite]) -> String {
        let shown: Vec<String> = writes
            .iter()
            .map(|write| format!("{} {:.10}", write.verb(), write.rkey))
            .collect();
        shown.join(", ")
    }

    /// Returns the plan as `preparation | switch | leftovers`.
    fn plan(to: &str, size: usize, live_sites: &[&str]) -> String {
        let plan = RepublishPlan::new(&kept_blog(size), &site(to), &live_account(live_sites));
        let leftovers = Vec::from_iter(plan.leftovers).join(", ");
        format!("{} | {} | {leftovers}", show(&plan.preparation), show(&plan.switch))
    }

    #[test]
    fn a_live_record_is_overwritten_only_in_the_switch_and_only_if_no_other_site_uses_it() {
        assert_eq!(plan("wren/blog", 1, &[]), "create part | create blog | ");
        assert_eq!(plan("wren/blog", 1, &["blog"]), " | update part | ");
        assert_eq!(
            plan("wren/blog", 1, &["blog", "other"]),
            "create blog-subfs | update blog | "
        );
        assert_eq!(
            plan("wren/blog", 1_000_000, &["blog"]),
            "create blog-subfs | update blog | part"
        );
        assert_eq!(plan("finch/nest", 1, &[]), "create nest-subfs | create nest | ");
    }
}
