//! Fetching audit logs from a directory that cannot give them. `tests/interop` has the real directory's logs.

use crate::harness::*;
use crate::network::{Network, Reply};

const ACCOUNTS: usize = 20;

/// How many logs a `sync` asks for, when each request gets `reply`.
fn requests_when_answered(reply: Reply) -> usize {
    let network = Network::start();
    (0..ACCOUNTS).for_each(|n| drop(network.author(&format!("author{n}")).page("blog", "home")));
    network.plc.intercept(move |call, honest| {
        if call.path.ends_with("/log/audit") {
            reply.clone()
        } else {
            honest
        }
    });
    assert_says(
        &Mirror::new(&network).run(&["sync"]).succeeds(),
        &format!("({ACCOUNTS} live)"),
    );
    network
        .plc
        .calls()
        .iter()
        .filter(|call| call.path.ends_with("/log/audit"))
        .count()
}

#[test]
fn a_directory_that_has_no_logs_is_not_asked_for_every_account() {
    assert_eq!(requests_when_answered(Reply::new(404, "no such route")), 8);
    assert_eq!(requests_when_answered(Reply::new(200, "<h1>Welcome</h1>")), 8);
}

#[test]
fn accounts_with_oversized_logs_keep_no_other_from_being_asked_for() {
    assert_eq!(
        requests_when_answered(Reply {
            endless: true,
            ..Reply::new(200, vec![b' '; 1 << 16])
        }),
        ACCOUNTS
    );
}
