use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use proptest::prelude::*;

use super::super::fixtures::{build_tree, seeded};
use super::*;

fn keys() -> impl Strategy<Value = BTreeMap<String, Cid>> {
    proptest::collection::btree_set("(a|b|b\\.x|c)/[a-e]{1,3}", 0..150).prop_map(|keys| {
        keys.into_iter()
            .map(|key| (key.clone(), Cid::of_cbor(key.as_bytes())))
            .collect()
    })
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
        let layers = keys.keys().map(|key| layer_of(key.as_bytes())).max().unwrap_or(0) + 1;
        prop_assert!(walk.nodes.len() <= layers as usize);

        for withheld in walk.nodes {
            let mut rest = blocks.clone();
            rest.retain(|cid| *cid != withheld);
            let missing = Walk::new(root, vec![KeyRange::key(&key)], Limit::NONE).advance(&rest).unwrap();
            prop_assert_eq!(missing, [withheld]);
        }
    }
}

fn node(blocks: &mut Blocks, left: Option<Cid>, entries: &[(u64, &str)]) -> Cid {
    let link = |cid: Cid| Ipld::Link(cid.into());
    let entries = entries.iter().map(|(prefix, suffix)| {
        ipld!({ "p": *prefix, "k": Ipld::Bytes((*suffix).into()), "v": link(Cid::of_cbor(b"")), "t": null })
    });
    let node = ipld!({ "l": left.map_or(Ipld::Null, link), "e": Ipld::List(entries.collect()) });
    blocks.insert(serde_ipld_dagcbor::to_vec(&node).unwrap())
}

#[test]
fn a_tree_that_breaks_the_rules_proves_nothing() {
    let on_layer = |layer| {
        (0..)
            .map(|n| format!("b/{n:04}"))
            .filter(move |key| layer_of(key.as_bytes()) == layer)
    };
    let low: Vec<String> = on_layer(0).take(2).collect();
    let high = on_layer(1).next().unwrap();
    let beyond_high = on_layer(0).find(|key| *key > high).unwrap();

    let mut blocks = Blocks::default();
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
        let error = Walk::new(root, vec![KeyRange::collection("b")], Limit::NONE)
            .advance(&blocks)
            .unwrap_err();
        assert!(error.to_string().contains(fault), "{error} should say {fault}");
    }
}
