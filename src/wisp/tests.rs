//! Records in, files out: parsing, gathering and expansion together.

use std::collections::{BTreeMap, BTreeSet};

use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use proptest::prelude::*;

use super::expand::{Layout, expand};
use super::gather::SiteRecords;
use super::*;
use crate::atproto::Cid;
use crate::atproto::fixtures::seeded;
use crate::limit::{Limit, Limits};

const OWNER: &str = "did:plc:wren";

fn entry(name: &str, node: Ipld) -> Ipld {
    ipld!({ "name": name, "node": node })
}

fn file(name: &str, content: &str) -> Ipld {
    let link = Ipld::Link(Cid::of_blob(content.as_bytes()).into());
    entry(
        name,
        ipld!({ "type": "file", "blob": { "$type": "blob", "ref": link, "size": content.len() } }),
    )
}

fn directory(name: &str, entries: Vec<Ipld>) -> Ipld {
    entry(name, ipld!({ "type": "directory", "entries": entries }))
}

fn subfs(name: &str, rkey: &str, flat: Option<bool>) -> Ipld {
    let subject = format!("at://{OWNER}/place.wisp.subfs/{rkey}");
    let flat = flat.map_or(Ipld::Null, Ipld::Bool);
    entry(name, ipld!({ "type": "subfs", "subject": subject, "flat": flat }))
}

fn record(entries: Vec<Ipld>) -> Vec<u8> {
    serde_ipld_dagcbor::to_vec(&ipld!({ "root": { "type": "directory", "entries": entries }, "fileCount": -5 }))
        .unwrap()
}

fn expand_within(limits: Limits, root: Vec<Ipld>, subfs: &[(String, Vec<Ipld>)]) -> Result<Layout, SiteError> {
    let site = SiteName {
        did: OWNER.parse().unwrap(),
        rkey: "site".parse().unwrap(),
    };
    let mut records = SiteRecords::new(site, &record(root), limits)?;
    while let Some(subject) = records.next_wanted() {
        if let Some((_, entries)) = subfs.iter().find(|(rkey, _)| rkey == subject.rkey.as_str()) {
            records.supply(subject, &record(entries.clone()))?;
        }
    }
    expand(&records)
}

fn paths(root: Vec<Ipld>, subfs: &[(String, Vec<Ipld>)]) -> Vec<String> {
    expand_within(Limits::NONE, root, subfs)
        .unwrap()
        .files
        .keys()
        .map(SitePath::to_string)
        .collect()
}

fn failure(root: Vec<Ipld>, subfs: &[(String, Vec<Ipld>)]) -> String {
    expand_within(Limits::NONE, root, subfs).unwrap_err().to_string()
}

#[derive(Clone, Debug)]
enum Item {
    File(u8),
    Directory(BTreeMap<String, Item>),
}

fn trees() -> impl Strategy<Value = BTreeMap<String, Item>> {
    let children = |item| proptest::collection::btree_map("[a-cA é\\\\]{1,2}", item, 0..6);
    children(
        any::<u8>()
            .prop_map(Item::File)
            .prop_recursive(4, 60, 6, move |item| children(item).prop_map(Item::Directory))
            .boxed(),
    )
}

fn flatten(prefix: &str, tree: &BTreeMap<String, Item>, into: &mut BTreeMap<String, Option<Cid>>) {
    for (name, item) in tree {
        let path = format!("{prefix}{name}");
        match item {
            Item::File(content) => drop(into.insert(path, Some(Cid::of_blob(content.to_string().as_bytes())))),
            Item::Directory(children) => {
                flatten(&format!("{path}/"), children, into);
                into.insert(path, None);
            }
        }
    }
}

/// Writes a tree as entries, moving random parts of it into subfs records in every legal way.
struct Splitter {
    random: fastrand::Rng,
    records: Vec<(String, Vec<Ipld>)>,
}

impl Splitter {
    fn store(&mut self, entries: Vec<Ipld>) -> String {
        let rkey = format!("part-{}", self.records.len());
        self.records.push((rkey.clone(), entries));
        rkey
    }

    fn split(&mut self, tree: &BTreeMap<String, Item>) -> Vec<Ipld> {
        let mut entries = Vec::new();
        for (name, item) in tree {
            match item {
                Item::File(content) => entries.push(file(name, &content.to_string())),
                Item::Directory(children) => {
                    let mut children = self.split(children);
                    if self.random.bool() {
                        entries.push(directory(
                            name,
                            children.split_off(self.random.usize(..=children.len())),
                        ));
                    }
                    let mount = self.random.bool();
                    entries.push(if mount {
                        subfs(name, &self.store(children), Some(false))
                    } else {
                        directory(name, children)
                    });
                }
            }
        }
        while self.random.bool() {
            self.random.shuffle(&mut entries);
            let chunk = entries.split_off(self.random.usize(..=entries.len()));
            entries.push(subfs("..", &self.store(chunk), self.random.bool().then_some(true)));
        }
        entries
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn any_tree_split_in_any_way_expands_back_to_itself(tree in trees(), seed in any::<u64>()) {
        let mut splitter = Splitter { random: fastrand::Rng::with_seed(seed), records: Vec::new() };
        let root = splitter.split(&tree);
        let layout = expand_within(Limits::NONE, root, &splitter.records).unwrap();

        let mut expected = BTreeMap::new();
        flatten("", &tree, &mut expected);
        let files = layout.files.iter().map(|(path, owned)| (path.to_string(), Some(owned.file.content.blob)));
        let directories = layout.directories.iter().map(|path| (path.to_string(), None));
        prop_assert_eq!(BTreeMap::from_iter(files.chain(directories)), expected);
    }

    #[test]
    fn an_accepted_name_is_one_ordinary_path_component(name in "[./a\\\\\\x00]{0,4}") {
        if let Ok(path) = SitePath::join(None, &name) {
            let components: Vec<_> = std::path::Path::new(path.as_str()).components().collect();
            prop_assert_eq!(components, [std::path::Component::Normal(name.as_ref())]);
            prop_assert!(!name.contains('\0'));
        }
    }
}

#[test]
fn a_nested_node_does_not_inherit_flat() {
    let records = [
        ("parent".into(), vec![subfs("chunk0", "chunk", None)]),
        ("chunk".into(), vec![file("a", "1")]),
    ];
    assert_eq!(paths(vec![subfs("docs", "parent", Some(false))], &records), ["docs/a"]);
}

#[test]
fn a_record_may_be_reused_and_a_file_repeated() {
    let records = [("shared".into(), vec![file("a", "1")])];
    let root = vec![
        subfs("x", "shared", Some(false)),
        subfs("y", "shared", None),
        file("a", "1"),
    ];
    assert_eq!(paths(root, &records), ["a", "x/a"]);
}

#[test]
fn each_way_to_fail_is_named() {
    let looping = [
        ("a".into(), vec![subfs("x", "b", None)]),
        ("b".into(), vec![subfs("x", "a", Some(false))]),
    ];
    let by_handle = ipld!({ "type": "subfs", "subject": "at://wren.test/place.wisp.subfs/a" });
    let nested = |levels: usize, name: &str| (0..levels).fold(file("f", ""), |inner, _| directory(name, vec![inner]));
    for (root, cause) in [
        (vec![subfs("x", "a", None)], "cycle"),
        (vec![subfs("x", "gone", None)], "place.wisp.subfs/gone is missing"),
        (vec![file("a", "1"), file("a", "2")], "a: conflict"),
        (vec![file("a", "1"), directory("a", vec![])], "a: conflict"),
        (vec![directory("a", vec![]), file("a", "1")], "a: conflict"),
        (vec![file("", "1")], "invalid"),
        (vec![directory("..", vec![])], "\"..\" in / is invalid"),
        (vec![subfs("a/b", "a", Some(false))], "\"a/b\" in / is invalid"),
        (vec![file(&"é".repeat(128), "1")], "255 bytes"),
        (vec![nested(6, &"n".repeat(200))], "1024 bytes"),
        (vec![nested(128, "d")], "128 levels"),
        (vec![nested(140, "d")], "more than 128 directories"),
        (vec![entry("a", by_handle)], "at://DID"),
        (vec![entry("a", ipld!({ "type": "file" }))], "blob reference"),
        (vec![ipld!(7)], "shape"),
    ] {
        let failure = failure(root, &looping);
        assert!(failure.contains(cause), "{failure} should say {cause}");
    }
    assert_eq!(paths(vec![nested(127, "d")], &[]), ["d/".repeat(127) + "f"]);
}

#[test]
fn an_unknown_kind_is_skipped_with_a_warning_whatever_it_holds() {
    let link = entry("link", ipld!({ "type": "symlink", "entries": 5, "blob": "x" }));
    let layout = expand_within(Limits::NONE, vec![link, file("a", "1")], &[]).unwrap();
    assert_eq!(layout.files.len(), 1);
    assert_eq!(
        layout.warnings,
        BTreeSet::from(["skipped \"link\", of unknown type \"symlink\"".to_owned()])
    );
}

#[test]
fn empty_subtrees_that_multiply_hit_the_entry_limit() {
    let level = |n: usize| {
        (
            format!("l{n}"),
            if n < 20 {
                vec![subfs("x", &format!("l{}", n + 1), None); 50]
            } else {
                vec![]
            },
        )
    };
    let limits = Limits {
        entries: Limit::count("max-entries", 5000),
        ..Limits::NONE
    };
    let failure = expand_within(limits, level(0).1, &Vec::from_iter((1..=20).map(level))).unwrap_err();
    assert_eq!(
        failure.to_string(),
        "the site's number of entries exceeds the limit of 5000 (--max-entries)"
    );
}
