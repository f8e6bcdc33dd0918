//! Decides which records to write and delete, so that a PDS holds a kept version. No network.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::records::{are_same, edit_nodes, reachable, subject_of};
use crate::atproto::Rkey;
use crate::wisp::{Collection, SiteName, Subject};

/// A PDS takes this many writes in one commit.
pub const MAX_WRITES: usize = 200;
/// And a JSON body of 1,000,000 bytes.
const MAX_COMMIT_SIZE: usize = 950_000;

/// A version's records.
pub struct Kept {
    pub site: SiteName,
    pub manifest: Value,
    pub settings: Option<Value>,
    pub subfs: BTreeMap<Subject, Value>,
    /// Other accounts' subfs records that are still as the version has them.
    pub unchanged_elsewhere: BTreeSet<Subject>,
}

/// What the account that is written to has now.
#[derive(Default)]
pub struct Live {
    pub manifests: BTreeMap<String, Value>,
    pub subfs: BTreeMap<String, Value>,
    pub settings: Option<Value>,
}

pub struct Write {
    pub collection: Collection,
    pub rkey: String,
    /// `None` deletes the record.
    pub value: Option<Value>,
    pub exists: bool,
}

impl Write {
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
        self.value.iter().for_each(|value| write["value"] = value.clone());
        write
    }
}

#[derive(Default)]
pub struct Plan {
    /// Subfs records that no visitor sees yet, each before any that refers to it.
    pub preparation: Vec<Write>,
    /// What changes the live site. It is one commit.
    pub switch: Vec<Write>,
    /// Subfs records that no site needs after the switch.
    pub leftovers: BTreeSet<String>,
    /// Every record of the site afterwards, written or not, for the blobs that they refer to.
    pub records: Vec<Value>,
    /// Subfs records that the version left out, whose nodes are dropped.
    pub dropped: BTreeSet<Subject>,
}

/// How the keys of the records that hold uploads start. See `Uploader`.
pub fn anchor_prefix(site: &Rkey) -> String {
    format!("{}-upload-", stem(site))
}

/// Leaves room for a suffix within the 512 bytes of a key.
fn stem(site: &Rkey) -> &str {
    site.as_str().get(..400).unwrap_or(site.as_str())
}

impl Plan {
    /// Records keep their keys, and so their CIDs, if those that replace live ones fit in the commit that switches.
    pub fn new(kept: &Kept, to: &SiteName, live: &Live) -> Self {
        let plan = Planner::new(kept, to, live, true).plan();
        let size: usize = plan.switch.iter().map(|write| write.to_json().to_string().len()).sum();
        if plan.switch.len() <= MAX_WRITES && size <= MAX_COMMIT_SIZE {
            plan
        } else {
            Planner::new(kept, to, live, false).plan()
        }
    }
}

struct Planner<'a> {
    kept: &'a Kept,
    to: &'a SiteName,
    live: &'a Live,
    may_overwrite: bool,
    used_by_other_sites: BTreeSet<String>,
    /// Where each of the version's subfs records goes.
    placed: BTreeMap<Subject, Subject>,
    plan: Plan,
}

impl<'a> Planner<'a> {
    fn new(kept: &'a Kept, to: &'a SiteName, live: &'a Live, may_overwrite: bool) -> Self {
        let others = live
            .manifests
            .iter()
            .filter(|(rkey, _)| *rkey != to.rkey.as_str())
            .map(|(_, manifest)| manifest);
        let used_by_other_sites = reachable(&to.did, others, &live.subfs);
        Self {
            kept,
            to,
            live,
            may_overwrite,
            used_by_other_sites,
            placed: BTreeMap::new(),
            plan: Plan::default(),
        }
    }

    fn plan(mut self) -> Plan {
        let (kept, to, live) = (self.kept, self.to, self.live);
        let mut manifest = self.with_new_subjects(&kept.manifest);
        if let Some(name) = manifest.get_mut("site").filter(|_| kept.site.rkey != to.rkey) {
            *name = to.rkey.as_str().into();
        }
        let replaced = live.manifests.get(to.rkey.as_str());
        for (collection, value, before) in [
            (Collection::Fs, Some(&manifest), replaced),
            (Collection::Settings, kept.settings.as_ref(), live.settings.as_ref()),
        ] {
            if !value
                .zip(before)
                .map_or(value == before, |(value, before)| are_same(value, before))
            {
                self.plan.switch.push(Write {
                    collection,
                    rkey: to.rkey.to_string(),
                    value: value.cloned(),
                    exists: before.is_some(),
                });
            }
        }
        self.plan.records.push(manifest);
        let anchors = live
            .subfs
            .keys()
            .filter(|rkey| rkey.starts_with(&anchor_prefix(&to.rkey)))
            .cloned();
        let needed = BTreeSet::from_iter(
            self.placed
                .values()
                .filter(|it| it.did == to.did)
                .map(|it| it.rkey.as_str()),
        );
        let is_leftover = |rkey: &String| {
            live.subfs.contains_key(rkey) && !needed.contains(rkey.as_str()) && !self.used_by_other_sites.contains(rkey)
        };
        self.plan.leftovers = reachable(&to.did, replaced.into_iter(), &live.subfs)
            .into_iter()
            .chain(anchors)
            .filter(is_leftover)
            .collect();
        self.plan
    }

    fn with_new_subjects(&mut self, record: &Value) -> Value {
        let mut record = record.clone();
        edit_nodes(&mut record, &mut |node| {
            let Some(subject) = subject_of(node) else { return true };
            self.place(&subject)
                .map(|new| node["subject"] = new.to_string().into())
                .is_some()
        });
        record
    }

    /// A kept version has no cycle, and its depth is within `--max-subfs-depth`, so the recursion ends.
    fn place(&mut self, subject: &Subject) -> Option<Subject> {
        if let Some(placed) = self.placed.get(subject) {
            return Some(placed.clone());
        }
        let (kept, to, live) = (self.kept, self.to, self.live);
        let Some(original) = kept.subfs.get(subject) else {
            self.plan.dropped.insert(subject.clone());
            return None;
        };
        let record = self.with_new_subjects(original);
        let is_in_place = kept.site == *to;
        if is_in_place && kept.unchanged_elsewhere.contains(subject) && record == *original {
            return Some(self.placed.entry(subject.clone()).or_insert(subject.clone()).clone());
        }
        let is_free = |rkey: &Rkey| {
            live.subfs
                .get(rkey.as_str())
                .is_none_or(|before| are_same(before, &record))
        };
        let is_ours = self.may_overwrite && !self.used_by_other_sites.contains(subject.rkey.as_str());
        let rkey = match is_in_place && subject.did == to.did && (is_free(&subject.rkey) || is_ours) {
            true => subject.rkey.clone(),
            // Made from the content, so that a second run finds what the first has written.
            false => format!(
                "{}-subfs-{}",
                stem(&to.rkey),
                hex::encode(&Sha256::digest(record.to_string())[..10])
            )
            .parse()
            .ok()?,
        };
        let new = Subject {
            did: to.did.clone(),
            rkey,
        };
        let before = live.subfs.get(new.rkey.as_str());
        if !before.is_some_and(|before| are_same(before, &record)) && !self.placed.values().any(|other| *other == new) {
            let write = Write {
                collection: Collection::Subfs,
                rkey: new.rkey.to_string(),
                value: Some(record.clone()),
                exists: before.is_some(),
            };
            if write.exists {
                &mut self.plan.switch
            } else {
                &mut self.plan.preparation
            }
            .push(write);
        }
        self.plan.records.push(record);
        self.placed.insert(subject.clone(), new.clone());
        Some(new)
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

    /// The writes of the three steps, for a version whose subfs record `part` has `size` bytes.
    fn plan(to: &str, size: usize, live_sites: &[&str]) -> String {
        let part = Subject {
            did: site("wren/x").did,
            rkey: "part".parse().unwrap(),
        };
        let subfs = [(part, json!({ "kept": "x".repeat(size) }))].into();
        let kept = Kept {
            site: site("wren/blog"),
            manifest: mounting("part"),
            settings: None,
            subfs,
            unchanged_elsewhere: [].into(),
        };
        let manifests = BTreeMap::from_iter(live_sites.iter().map(|rkey| (rkey.to_string(), mounting("part"))));
        let subfs = live_sites
            .iter()
            .map(|_| ("part".into(), json!({ "newer": true })))
            .collect();
        let plan = Plan::new(
            &kept,
            &site(to),
            &Live {
                manifests,
                subfs,
                settings: None,
            },
        );
        let show = |writes: &[Write]| {
            Vec::from_iter(writes.iter().map(|it| format!("{} {:.10}", it.verb(), it.rkey))).join(", ")
        };
        format!(
            "{} | {} | {}",
            show(&plan.preparation),
            show(&plan.switch),
            Vec::from_iter(plan.leftovers).join(", ")
        )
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
