//! Who decides that an account is inactive, where the relay, Jetstream and its PDS disagree.

use serde_json::json;

use crate::harness::*;
use crate::network::{Author, Network, Reply};

/// A daemon that follows `wren.test` through `source`, and has mirrored its blog.
fn following(source: &str) -> (Network, Author, Mirror) {
    let network = Network::start();
    let (author, jetstream, mut mirror) = (network.author("wren"), network.add_jetstream(), Mirror::new(&network));
    let first = author.page("blog", "first");
    mirror.start(&["wren.test", "--source", source, "--jetstream", &jetstream.socket_url()]);
    mirror.awaits(&author, "blog", &first);
    until(|| mirror.log().contains("following"));
    (network, author, mirror)
}

#[test]
fn an_event_is_only_a_reason_to_ask_the_pds_which_decides() {
    for source in ["relay", "jetstream"] {
        let (network, author, mirror) = following(source);
        for status in ["throttled", "desynchronized", "hibernating", "deactivated", "deleted"] {
            network.world.lock().stream.rewrite(|_, _| None);
            let unannounced = author.page("blog", status);
            network.relay_says(&author, false, status);
            mirror.awaits(&author, "blog", &unannounced);
        }
        assert!(!mirror.log().contains("withdrawn"));

        // The relay's own status masks the PDS's.
        author.with(|account| account.status = Some("deactivated"));
        network.relay_says(&author, false, "throttled");
        mirror.awaits_absence(&author, "blog");
    }
}

#[test]
fn while_the_pds_gives_no_answer_a_deletion_stands_and_throttling_does_not() {
    // The first is how Cocoon and rsky answer for a deleted account.
    let outages: [fn(Reply) -> Reply; 2] = [|_| Reply::new(500, "{}"), Reply::never];
    for (source, outage) in ["relay", "jetstream", "pds"]
        .into_iter()
        .zip(outages.into_iter().cycle())
    {
        let (network, author, mirror) = following(source);
        let first = mirror.files(&author, "blog").unwrap();
        network.pds.intercept(move |_, reply| outage(reply));
        if source != "pds" {
            network.relay_says(&author, false, "throttled");
            mirror.awaits_stream(&network);
            assert_eq!(mirror.site(&author, "blog")["state"], "live");
        }
        author.set_status(Some("deleted"));
        mirror.awaits_absence(&author, "blog");
        mirror.awaits_error(&author, "blog", "deleted");

        network.pds.behave();
        author.set_status(None);
        mirror.awaits(&author, "blog", &first);
    }
}

#[test]
fn a_takedown_heard_through_jetstream_hides_a_named_target_until_it_is_lifted() {
    let (network, author, mirror) = following("jetstream");
    network.world.lock().stream.statuses = Some([].into());
    network.relay_says(&author, false, "takendown");
    mirror.awaits_absence(&author, "blog");
    let (asked, second) = (network.pds.count("getRecord"), author.page("blog", "second"));
    until(|| network.pds.count("getRecord") > asked);
    mirror.awaits_error(&author, "blog", "takendown, says Jetstream");

    network.relay_says(&author, true, "");
    mirror.awaits(&author, "blog", &second);
}

#[test]
fn a_named_account_that_was_throttled_before_the_start_is_polled_and_status_says_why() {
    let network = Network::start();
    let author = network.author("wren");
    network.world.lock().stream.statuses = Some([(author.did.clone(), "throttled")].into());
    network.world.lock().stream.rewrite(|_, _| None);
    let first = author.page("blog", "first");
    let mirror = Mirror::running(&network, &["wren.test"]);
    mirror.awaits(&author, "blog", &first);
    let reason = "the relay calls the account throttled, and drops its commits";
    let polled = json!([{ "did": author.did, "handle": "wren.test", "reason": reason }]);
    until_eq(polled, || mirror.status()["polled_accounts"].clone());
    assert_says(&mirror.run(&["status"]).succeeds(), reason);
    assert_says(&mirror.log(), reason);

    mirror.awaits(&author, "blog", &author.page("blog", "which the relay drops"));
    network.world.lock().stream.statuses = Some([].into());
    network.relay_says(&author, true, "");
    until_eq(json!([]), || mirror.status()["polled_accounts"].clone());
}
