//! Tests the walk against trees that atrium-repo builds, and against hand-made trees that break the rules.

use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use proptest::prelude::*;

use super::super::fixtures::{build_tree, seeded};
use super::*;

/// Keys in four collections. The tests ask for `b`, and `b.x` is there because its name starts the same way.
fn keys() -> impl Strategy<Value = BTreeMap<String, Cid>> {
    proptest::collection::btree_set("(a|b|b\\.x|c)/[a-e]{1,3}", 0..150).prop_map(with_a_record_each)
}

fn with_a_record_each(keys: BTreeSet<String>) -> BTreeMap<String, Cid> {
    let mut records = BTreeMap::new();
    for key in keys {
        let record = Cid::of_cbor(key.as_bytes());
        records.insert(key, record);
    }
    records
}

/// Feeds the walk only the nodes it asks for.
fn walk_on_demand(root: Cid, all: &Blocks, range: KeyRange) -> Walk {
    let mut walk = Walk::new(root, vec![range], Limit::NONE);
    let mut fetched = Blocks::default();
    loop {
        let missing = walk.advance(&fetched).unwrap();
        if missing.is_empty() {
            return walk;
        }
        for cid in missing {
            fetched.insert(all.get(&cid).unwrap().clone());
        }
    }
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn a_range_of_a_tree_built_by_atrium_lists_exactly_its_keys(mut keys in keys()) {
        let (root, blocks) = build_tree(&keys);
        let walk = walk_on_demand(root, &blocks, KeyRange::collection("b"));
        keys.retain(|key, _| key.starts_with("b/"));
        prop_assert_eq!(walk.found, keys);
    }

    #[test]
    fn one_key_is_decided_by_one_path_and_every_node_of_it_is_needed(keys in keys(), key in "b/[a-e]{1,2}") {
        let (root, blocks) = build_tree(&keys);
        let walk = walk_on_demand(root, &blocks, KeyRange::key(&key));
        prop_assert_eq!(walk.found.get(&key), keys.get(&key));

        let top_layer = keys.keys().map(|key| layer_of(key.as_bytes())).max().unwrap_or(0);
        prop_assert!(walk.nodes.len() <= top_layer as usize + 1);

        for withheld in walk.nodes {
            let mut rest = blocks.clone();
            rest.retain(|cid| *cid != withheld);
            let mut walk = Walk::new(root, vec![KeyRange::key(&key)], Limit::NONE);
            let missing = walk.advance(&rest).unwrap();
            prop_assert_eq!(missing, [withheld]);
        }
    }
}

/// Adds a node to `blocks`. Each entry is the length of its shared prefix and the rest of its key.
fn node(blocks: &mut Blocks, left: Option<Cid>, entries: &[(u64, &str)]) -> Cid {
    let mut encoded_entries = Vec::new();
    for &(shared_prefix, suffix) in entries {
        let suffix = Ipld::Bytes(suffix.into());
        let record = Ipld::Link(Cid::of_cbor(b"").into());
        encoded_entries.push(ipld!({ "p": shared_prefix, "k": suffix, "v": record, "t": null }));
    }
    let left = match left {
        Some(cid) => Ipld::Link(cid.into()),
        None => Ipld::Null,
    };
    let node = ipld!({ "l": left, "e": Ipld::List(encoded_entries) });
    blocks.insert(serde_ipld_dagcbor::to_vec(&node).unwrap())
}

/// Keys of the collection `b` that belong on `layer`, in ascending order.
fn keys_on_layer(layer: u32) -> impl Iterator<Item = String> {
    (0..)
        .map(|number| format!("b/{number:04}"))
        .filter(move |key| layer_of(key.as_bytes()) == layer)
}

#[test]
fn a_tree_that_breaks_the_rules_proves_nothing() {
    let low: Vec<String> = keys_on_layer(0).take(2).collect();
    let high = keys_on_layer(1).next().unwrap();
    let beyond_high = keys_on_layer(0).find(|key| *key > high).unwrap();

    let mut blocks = Blocks::default();
    // This node is sound in itself, but its key is too great for a left child of `high`.
    let misplaced = node(&mut blocks, None, &[(0, &beyond_high)]);
    for (root, fault) in [
        (node(&mut blocks, None, &[(0, &low[1]), (0, &low[0])]), "out of order"),
        (node(&mut blocks, None, &[(0, &low[0]), (0, &low[0])]), "out of order"),
        (node(&mut blocks, Some(misplaced), &[(0, &high)]), "out of order"),
        (
            node(&mut blocks, None, &[(0, &high), (0, &beyond_high)]),
            "another layer",
        ),
        (
            node(&mut blocks, Some(misplaced), &[(0, &low[0])]),
            "below the lowest layer",
        ),
        (node(&mut blocks, None, &[(3, "x")]), "prefix length"),
        (node(&mut blocks, Some(misplaced), &[]), "without keys"),
        (blocks.insert(vec![0xf6]), "malformed"),
    ] {
        let mut walk = Walk::new(root, vec![KeyRange::collection("b")], Limit::NONE);
        let error = walk.advance(&blocks).unwrap_err();
        assert!(error.to_string().contains(fault), "{error} should say {fault}");
    }
}
