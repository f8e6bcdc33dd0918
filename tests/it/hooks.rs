//! `--on-change`.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::*;
use crate::network::Network;
use crate::network::records::FS;

fn heard(mirror: &Mirror) -> Vec<Value> {
    let text = fs::read_to_string(mirror.scratch.path().join("heard")).unwrap_or_default();
    text.lines()
        .filter_map(|line| serde_json::from_str(line).ok())
        .collect()
}

#[test]
fn changes_arrive_in_order_across_failures_and_a_kill_and_delay_no_site() {
    let hook = ["--on-change", "test -e open && cat >> heard"];
    let (_network, author, mut mirror, _) = mirrored(&hook);
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    mirror.awaits_state(&author, "blog", "live");
    until(|| mirror.log().contains("--on-change command failed"));
    mirror.signal(Signal::KILL);
    author.delete(FS, "blog");
    fs::write(mirror.scratch.path().join("open"), "").unwrap();
    mirror.start(&hook);
    let summary = |change: &Value| format!("{} {}", change["event"].as_str().unwrap(), change["version"]);
    until_eq("published 1, published 2, withdrawn 2".to_owned(), || {
        Vec::from_iter(heard(&mirror).iter().map(summary)).join(", ")
    });
}

#[test]
fn sync_and_block_wait_for_the_hook_which_finds_the_tree_ready() {
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    author.page("blog", "first");
    mirror.run(&["sync", "--on-change=exit 3"]).fails(1, "exit status: 3");
    let said = mirror.run(&[
        "sync",
        "--on-change=sleep 0.3; cat data/hosts/*/index.html; cat >> heard",
    ]);
    assert_eq!(said.stderr, "first");
    let site = mirror.site(&author, "blog");
    let expected = json!({ "event": "published", "did": author.did, "rkey": "blog", "handle": "wren.test", "version": 1, "hosts": site["hosts"], "path": site["path"] });
    assert_eq!(heard(&mirror), [expected]);
    mirror.run(&["sync", "--on-change=exit 3"]).succeeds();
    mirror
        .run(&["block", "wren.test", "--on-change=cat >> heard"])
        .succeeds();
    assert_eq!(heard(&mirror)[1]["event"], "withdrawn");
}

#[test]
fn a_long_backlog_shrinks_to_each_sites_last_change() {
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    mirror.run(&["sync", "--on-change=true"]).succeeds();
    mirror.sql(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 30 * 1024 - 1)
         INSERT INTO changes SELECT i, 'did:plc:a', iif(i = 1, 'once', 'often'), 1, i, 0 FROM n",
    );
    author.page("blog", "first");
    mirror.run(&["sync", "--on-change=cat >> heard"]).succeeds();
    let heard = heard(&mirror);
    assert_eq!(
        (heard.len(), &heard[0]["rkey"], &heard[10_000]["rkey"]),
        (10_001, &json!("once"), &json!("blog"))
    );
}
