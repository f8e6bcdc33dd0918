//! A whole-network `sync`, where some host is always dead.

use crate::harness::*;
use crate::network::{Network, Reply};

#[test]
fn a_dead_host_fails_sync_unless_only_local_faults_count() {
    let network = Network::start();
    let (dead, mirror) = (network.add_pds(), Mirror::new(&network));
    network.author("wren").page("blog", "hello");
    let failing = network.author("finch");
    failing.put_site("bad", [failing.file("..", "x")]);
    for n in 0..20 {
        network.author_on(&format!("gone{n}"), &dead).page("blog", "hello");
    }
    dead.intercept(|_, _| Reply::new(502, ""));
    assert_says(&mirror.run(&["sync"]).fails(1, "gone7.test").stdout, "21 errors");

    // What failed throughout the last run gets one try, and one line for all.
    dead.forget_calls();
    let again = mirror.run(&["sync", "--fail-on", "local"]);
    assert_eq!(
        again.stderr,
        "warning: 21 accounts or sites are still failing; `status` lists them\n"
    );
    assert_says(&again.succeeds(), "21 warnings");
    assert_eq!(dead.calls().len(), 20);

    dead.behave();
    assert_says(&mirror.run(&["sync", "--fail-on", "local"]).succeeds(), "21 live");
}

#[test]
fn a_fault_at_our_end_fails_sync_in_any_case() {
    let network = Network::start();
    let mirror = Mirror::new(&network);
    network.author("wren").page("blog", "hello");
    mirror
        .run(&["sync", "--fail-on=local", "--min-free-space=1000PB"])
        .fails(1, "disk space is low");

    network.relay.on("listReposByCollection", |_| Reply::new(503, ""));
    mirror.run(&["sync", "--fail-on=local"]).fails(1, "--directory");

    network.relay.behave();
    network.pds.intercept(|_, reply| reply.never());
    mirror
        .run(&["sync", "--fail-on=local", "--request-timeout=200ms"])
        .fails(1, "no host has answered");
}
