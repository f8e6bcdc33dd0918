//! A system clock that is wrong, and one that is corrected while the daemon runs. libfaketime moves it.

use crate::client::*;
use crate::fake_clock::Clock;
use crate::harness::*;
use crate::network::records::*;
use crate::network::{Author, Network};

/// Changes only a subfs record, so that the build has to wait for the site to settle.
fn deploy(mirror: &Mirror, author: &Author, text: &str) {
    author.put_subfs("pages", [author.file("index.html", text)]);
    mirror.awaits(author, "blog", &files([("index.html", text)]));
}

#[test]
fn no_time_from_a_clock_that_was_ahead_holds_a_deploy_back() {
    for restarts in [false, true] {
        let network = Network::start();
        let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
        let Some(clock) = Clock::of(&mut mirror, "+2h") else {
            return;
        };
        author.put_site("blog", [author.splice("pages")]);
        mirror.start(&[]);
        ["first", "second"]
            .iter()
            .for_each(|text| deploy(&mirror, &author, text));
        until(|| mirror.log().contains("ahead of the network's"));

        if restarts {
            mirror.stop();
        }
        clock.set("+0");
        if restarts {
            mirror.start(&[]);
        }
        deploy(&mirror, &author, "third");
        mirror.awaits(&author, "blog", &author.page("blog", "fourth"));
        let published_at = mirror.history("wren.test/blog")["versions"][0]["published_at"].clone();
        assert!(published_at.as_str().unwrap()[..19] <= now()[..19], "{published_at}");
    }
}

#[test]
fn a_block_takes_effect_although_the_clock_has_jumped_since_the_daemon_started() {
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    let Some(clock) = Clock::of(&mut mirror, "+0") else {
        return;
    };
    mirror.start(&[]);
    mirror.awaits(&author, "blog", &author.page("blog", "first"));
    clock.set("+2h");
    mirror.run(&["block", &author.did]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), None);
}

#[test]
fn a_wrong_clock_expires_no_history() {
    // The second deletion is noticed under a clock that is days behind.
    for (at_deletion, later) in [("+0", "+400d"), ("-3d", "+0")] {
        let network = Network::start();
        let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
        let Some(clock) = Clock::of(&mut mirror, "+0") else {
            return;
        };
        let first = author.page("blog", "first");
        mirror.run(&["sync"]).succeeds();
        author.set_status(Some("deleted"));
        clock.set(at_deletion);
        mirror.run(&["sync"]).succeeds();

        clock.set(later);
        for command in ["gc", "sync", "gc"] {
            mirror.run(&[command]).succeeds();
            assert_eq!(mirror.export(&format!("{}/blog", author.did), &[]), first);
        }
    }
}

#[test]
fn a_clock_that_is_behind_is_named_and_its_correction_is_noticed() {
    let network = Network::start();
    let (author, mut mirror, port) = (network.author("wren"), Mirror::new(&network), free_port());
    let Some(clock) = Clock::of(&mut mirror, "-2h") else {
        return;
    };
    let first = author.page("blog", "first");
    mirror
        .run(&["sync", "--fail-on=local"])
        .fails(1, "behind the network's");
    assert_says(&mirror.run(&["status"]).succeeds(), "this machine's clock is");

    mirror.sql("UPDATE accounts SET attempts = 20");
    mirror.start(&["--metrics-listen", &port.to_string()]);
    until(|| mirror.log().contains("WARN this machine's clock is"));
    assert_says(
        &fetch(port, "localhost", "/healthz", &[]).text(),
        "behind the network's",
    );
    clock.set("+0");
    mirror.awaits(&author, "blog", &first);
}
