//! `--max-total-size`.

use ipld_core::ipld;

use crate::harness::*;
use crate::network::records::*;
use crate::network::{Author, Network};

/// A site that takes 200 KB: half as a blob and half as a file.
fn publish(author: &Author, rkey: &str, edition: u8) -> Files {
    author.publish(rkey, [("data.bin", [rkey.as_bytes(), &[edition; 100_000]].concat())])
}

fn used(mirror: &Mirror) -> usize {
    let served = read_tree(&mirror.data.join("sites")).unwrap();
    mirror.blobs().values().chain(served.values()).map(Vec::len).sum()
}

#[test]
fn history_goes_first_then_growth_waits_until_a_deletion_makes_room() {
    let (_network, author, mirror, _) = mirrored(&["--max-total-size=520KB", "--keep-versions=5"]);
    (1..=3).for_each(|edition| mirror.awaits(&author, "a", &publish(&author, "a", edition)));

    // A site that could never fit costs nobody their history.
    author.publish("huge", [("data.bin", vec![9; 600_000])]);
    mirror.awaits_error(&author, "huge", "--max-total-size");
    assert_eq!(mirror.versions("wren.test/a"), [1, 2, 3]);
    author.delete(FS, "huge");

    mirror.awaits(&author, "b", &publish(&author, "b", 1));
    assert_eq!(mirror.versions("wren.test/a"), [2, 3]);
    let waiting = publish(&author, "c", 1);
    mirror.awaits_error(&author, "c", "waiting for room");
    assert!(used(&mirror) <= 520_000);

    mirror.awaits(&author, "b", &publish(&author, "b", 2));
    author.delete(FS, "a");
    mirror.awaits(&author, "c", &waiting);
    author.put_site(
        "bomb",
        [author.file_with("zeros", gzip(&vec![0; 5_000_000]), ipld!({ "encoding": "gzip" }))],
    );
    mirror.awaits_error(&author, "bomb", "--max-total-size");
    assert!(used(&mirror) <= 520_000);
    mirror.run(&["verify"]).succeeds();
}

#[test]
fn a_site_with_the_operators_domain_comes_first_and_a_lower_bound_evicts_nothing_live_or_named() {
    let network = Network::start();
    let (wren, finch, mirror) = (network.author("wren"), network.author("finch"), Mirror::new(&network));
    let sync = |size: &str| {
        mirror
            .run(&[
                "sync",
                "--host=own.example=wren.test/blog",
                "--fail-on=local",
                "--max-total-size",
                size,
            ])
            .succeeds()
    };
    ["a", "b", "c"].iter().for_each(|rkey| drop(publish(&finch, rkey, 1)));
    let blog = publish(&wren, "blog", 1);
    assert_says(&sync("450KB"), "2 live, 2 failed");
    assert_eq!(mirror.files(&wren, "blog"), Some(blog));
    publish(&wren, "blog", 2);
    sync("10MB");
    publish(&finch, "a", 2);
    sync("10MB");
    assert_says(&sync("1KB"), "4 live");
    assert_eq!(
        ["wren.test/blog", "finch.test/a"].map(|site| mirror.versions(site)),
        [vec![1, 2], vec![2]]
    );
}

#[test]
fn a_pin_shields_only_its_own_version_and_the_newest() {
    let network = Network::start();
    let author = network.author("wren");
    let mirror = Mirror::new(&network);
    for edition in 1..=4 {
        publish(&author, "a", edition);
        mirror.run(&["sync", "--keep-versions=5"]).succeeds();
    }
    mirror.run(&["pin", "wren.test/a", "--version=2"]).succeeds();
    mirror.run(&["sync", "--max-total-size=1KB"]).succeeds();
    assert_eq!(mirror.versions("wren.test/a"), [2, 4]);
}
