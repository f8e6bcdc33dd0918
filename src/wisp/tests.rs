//! Tests parsing, gathering and expansion together: records go in, and a site's files come out.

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

/// A subfs record of `OWNER`: its record key, and its entries.
type SubfsFixture = (String, Vec<Ipld>);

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

/// A subfs node that asks for a directory of its own.
fn mounted(name: &str, rkey: &str) -> Ipld {
    subfs_with_flat(name, rkey, Ipld::Bool(false))
}

/// A subfs node with no value for `flat`, which makes it flat.
fn subfs(name: &str, rkey: &str) -> Ipld {
    subfs_with_flat(name, rkey, Ipld::Null)
}

fn subfs_with_flat(name: &str, rkey: &str, flat: Ipld) -> Ipld {
    let subject = format!("at://{OWNER}/place.wisp.subfs/{rkey}");
    entry(name, ipld!({ "type": "subfs", "subject": subject, "flat": flat }))
}

/// A file under `levels` directories that all have this name.
fn nested(levels: usize, name: &str) -> Ipld {
    let mut inner = file("f", "");
    for _ in 0..levels {
        inner = directory(name, vec![inner]);
    }
    inner
}

fn record(entries: Vec<Ipld>) -> Vec<u8> {
    // `fileCount` is nonsense on purpose, since nothing may depend on it.
    let record = ipld!({ "root": { "type": "directory", "entries": entries }, "fileCount": -5 });
    serde_ipld_dagcbor::to_vec(&record).unwrap()
}

fn expand_within(limits: Limits, root: Vec<Ipld>, subfs: &[SubfsFixture]) -> Result<Layout, SiteError> {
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

fn paths(root: Vec<Ipld>, subfs: &[SubfsFixture]) -> Vec<String> {
    let layout = expand_within(Limits::NONE, root, subfs).unwrap();
    layout.files.keys().map(SitePath::to_string).collect()
}

fn failure(root: Vec<Ipld>, subfs: &[SubfsFixture]) -> String {
    expand_within(Limits::NONE, root, subfs).unwrap_err().to_string()
}

/// A part of a generated site. A file's content is its number, as text.
#[derive(Clone, Debug)]
enum GeneratedNode {
    File(u8),
    Directory(GeneratedTree),
}

type GeneratedTree = BTreeMap<String, GeneratedNode>;

fn trees() -> impl Strategy<Value = GeneratedTree> {
    let files = any::<u8>().prop_map(GeneratedNode::File);
    let nodes = files.prop_recursive(4, 60, 6, |nodes| {
        directories_of(nodes).prop_map(GeneratedNode::Directory)
    });
    directories_of(nodes.boxed())
}

fn directories_of(nodes: BoxedStrategy<GeneratedNode>) -> impl Strategy<Value = GeneratedTree> {
    proptest::collection::btree_map("[a-cA é\\\\]{1,2}", nodes, 0..6)
}

/// Lists every path in `tree`, with the blob of a file and with `None` for a directory.
fn flatten(prefix: &str, tree: &GeneratedTree, into: &mut BTreeMap<String, Option<Cid>>) {
    for (name, node) in tree {
        let path = format!("{prefix}{name}");
        match node {
            GeneratedNode::File(content) => {
                let blob = Cid::of_blob(content.to_string().as_bytes());
                into.insert(path, Some(blob));
            }
            GeneratedNode::Directory(children) => {
                flatten(&format!("{path}/"), children, into);
                into.insert(path, None);
            }
        }
    }
}

/// Writes a tree as entries, moving random parts of it into subfs records in every legal way.
struct Splitter {
    random: fastrand::Rng,
    records: Vec<SubfsFixture>,
}

impl Splitter {
    /// Makes a subfs record of `entries`, and returns its record key.
    fn store(&mut self, entries: Vec<Ipld>) -> String {
        let rkey = format!("part-{}", self.records.len());
        self.records.push((rkey.clone(), entries));
        rkey
    }

    fn split(&mut self, tree: &GeneratedTree) -> Vec<Ipld> {
        let mut entries = Vec::new();
        for (name, node) in tree {
            match node {
                GeneratedNode::File(content) => entries.push(file(name, &content.to_string())),
                GeneratedNode::Directory(children) => self.split_directory(name, children, &mut entries),
            }
        }

        // Some entries move behind flat nodes. The name of such a node is never used, so even ".." must work.
        while self.random.bool() {
            self.random.shuffle(&mut entries);
            let moved = self.take_some(&mut entries);
            let rkey = self.store(moved);
            let flat = if self.random.bool() {
                Ipld::Bool(true)
            } else {
                Ipld::Null
            };
            entries.push(subfs_with_flat("..", &rkey, flat));
        }
        entries
    }

    fn split_directory(&mut self, name: &str, children: &GeneratedTree, entries: &mut Vec<Ipld>) {
        let mut children = self.split(children);

        // Two directories of one name must be merged.
        if self.random.bool() {
            let moved = self.take_some(&mut children);
            entries.push(directory(name, moved));
        }

        if self.random.bool() {
            let rkey = self.store(children);
            entries.push(mounted(name, &rkey));
        } else {
            entries.push(directory(name, children));
        }
    }

    fn take_some(&mut self, entries: &mut Vec<Ipld>) -> Vec<Ipld> {
        let kept = self.random.usize(..=entries.len());
        entries.split_off(kept)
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
        ("parent".into(), vec![subfs("chunk0", "chunk")]),
        ("chunk".into(), vec![file("a", "1")]),
    ];
    assert_eq!(paths(vec![mounted("docs", "parent")], &records), ["docs/a"]);
}

#[test]
fn a_record_may_be_reused_and_a_file_repeated() {
    let records = [("shared".into(), vec![file("a", "1")])];
    let root = vec![mounted("x", "shared"), subfs("y", "shared"), file("a", "1")];
    assert_eq!(paths(root, &records), ["a", "x/a"]);
}

#[test]
fn each_way_to_fail_is_named() {
    let looping = [
        ("a".into(), vec![subfs("x", "b")]),
        ("b".into(), vec![mounted("x", "a")]),
    ];
    let by_handle = ipld!({ "type": "subfs", "subject": "at://wren.test/place.wisp.subfs/a" });

    for (root, cause) in [
        (vec![subfs("x", "a")], "cycle"),
        (vec![subfs("x", "gone")], "place.wisp.subfs/gone is missing"),
        (vec![file("a", "1"), file("a", "2")], "a: conflict"),
        (vec![file("a", "1"), directory("a", vec![])], "a: conflict"),
        (vec![directory("a", vec![]), file("a", "1")], "a: conflict"),
        (vec![file("", "1")], "invalid"),
        (vec![directory("..", vec![])], "\"..\" in / is invalid"),
        (vec![mounted("a/b", "a")], "\"a/b\" in / is invalid"),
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
    // Each of 20 levels includes the next 50 times over, and the last is empty.
    let references_to = |level: usize| vec![subfs("x", &format!("l{level}")); 50];
    let mut records = Vec::new();
    for level in 1..20 {
        records.push((format!("l{level}"), references_to(level + 1)));
    }
    records.push(("l20".to_owned(), Vec::new()));

    let limits = Limits {
        entries: Limit::count("max-entries", 5000),
        ..Limits::NONE
    };
    let failure = expand_within(limits, references_to(1), &records).unwrap_err();
    assert_eq!(
        failure.to_string(),
        "the site's number of entries exceeds the limit of 5000 (--max-entries)"
    );
}
