//! Following the firehose.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use ipld_core::ipld;
use rustix::process::Signal;

use crate::harness::*;
use crate::network::records::*;
use crate::network::{Curve, Network};

#[test]
fn a_site_is_created_updated_and_deleted() {
    let network = Network::start();
    let mirror = Mirror::running(&network, &[]);
    let author = network.author("wren");

    let first = author.publish(
        "blog",
        [("index.html", "one"), ("old/page.html", "old"), (".well-known/é x", "")],
    );
    mirror.awaits(&author, "blog", &first);
    let second = author.publish("blog", [("index.html/now-a-directory", "two"), ("old", "now a file")]);
    mirror.awaits(&author, "blog", &second);

    author.delete(FS, "blog");
    until(|| !mirror.data.join("sites").join(&author.did).exists());
    until(|| fs::read_dir(mirror.data.join("handles")).unwrap().count() == 0);
    until(|| mirror.site(&author, "blog").is_null());
    let again = author.page("blog", "back");
    mirror.awaits(&author, "blog", &again);
}

#[test]
fn commits_of_a_known_account_are_proven_from_the_stream_alone() {
    let (network, author, mirror, _) = mirrored(&[]);
    network.pds.intercept(|call, reply| {
        if call.method() == "getBlob" {
            reply
        } else {
            reply.never()
        }
    });

    for round in 0..25 {
        author.like();
        author.put("site.standard.document", &format!("after-{round}"), ipld!({}));
        author.put(SETTINGS, &format!("site-{}", round % 4), ipld!({ "round": round }));
        author.page(&format!("site-{round}"), "page");
        if round % 2 == 1 {
            author.delete(FS, &format!("site-{}", round - 1));
        }
    }
    let last = author.page("blog", "last");
    mirror.awaits(&author, "blog", &last);
    until_eq(14, || {
        fs::read_dir(mirror.data.join("sites").join(&author.did))
            .unwrap()
            .count()
    });
}

#[test]
fn both_curves_and_both_did_methods_work() {
    let network = Network::start();
    let mirror = Mirror::running(&network, &[]);
    let (plc, web) = (network.author("wren"), network.web_author("finch", &network.pds));
    plc.rotate_key(Curve::P256);
    for html in ["by resync", "by the stream"] {
        for author in [&plc, &web] {
            mirror.awaits(author, "blog", &author.page("blog", html));
        }
    }
}

#[test]
fn other_peoples_commits_cost_no_request() {
    let network = Network::start();
    let mirror = Mirror::running(&network, &[]);
    let other = network.author("other");
    other.like();
    other.put("place.wisp.domain", "self", ipld!({}));
    other.put("place.wisp.fsx", "blog", ipld!({}));
    other.announce_identity();
    mirror.awaits_stream(&network);
    assert_eq!((network.plc.calls().len(), network.pds.calls().len()), (0, 0));
}

#[test]
fn either_signal_stops_it_cleanly_and_it_resumes_from_its_cursor() {
    let (network, author, mut mirror, _) = mirrored(&[]);
    assert_eq!(
        network
            .relay
            .calls()
            .iter()
            .find(|call| call.method() == "subscribeRepos")
            .unwrap()
            .query,
        []
    );
    // Only the stream can bring the changes now.
    network.pds.on("getRepoStatus", |reply| reply.never());

    for (signal, html) in [(Signal::TERM, "after TERM"), (Signal::INT, "after INT")] {
        mirror.awaits(&author, "blog", &author.page("blog", &format!("not {html}")));
        assert_eq!(mirror.signal(signal).code(), Some(0));
        let cursor = network.world.lock().stream.seq.to_string();
        let missed = author.page("blog", html);
        network.relay.forget_calls();

        mirror.start(&[]);
        mirror.awaits(&author, "blog", &missed);
        assert_eq!(
            network
                .relay
                .calls()
                .iter()
                .find(|call| call.method() == "subscribeRepos")
                .unwrap()
                .param("cursor"),
            cursor
        );
    }
}

#[test]
fn an_older_revision_never_replaces_a_newer_one() {
    let (network, author, mut mirror, _) = mirrored(&[]);
    author.page("blog", "old");
    let old_event = network.world.lock().stream.window.last().unwrap().1.clone();
    let old_state = author.with(|account| account.clone());
    let new = author.page("blog", "new");
    mirror.awaits(&author, "blog", &new);

    network.world.lock().stream.emit_raw(old_event);
    author.with(|account| *account = old_state);
    network.author("finch").like();
    mirror.awaits_stream(&network);
    mirror.stop();
    mirror.run(&["sync", "wren.test"]).fails(1, "older than revision");
    assert_eq!(mirror.files(&author, "blog"), Some(new));
}

#[test]
fn a_handle_is_linked_only_if_it_resolves_both_ways() {
    let network = Network::start();
    let (wren, liar) = (network.author("wren"), network.author("liar"));
    liar.with(|account| account.handle = "wren.test".into());
    wren.page("blog", "real");
    liar.page("blog", "fake");
    let mirror = Mirror::new(&network);
    mirror.run(&["sync"]).succeeds();

    assert_eq!(
        fs::read_link(mirror.data.join("handles/wren.test"))
            .unwrap()
            .to_str()
            .unwrap(),
        format!("../sites/{}", wren.did)
    );
    assert_eq!(fs::read_dir(mirror.data.join("handles")).unwrap().count(), 1);
    assert!(mirror.site(&liar, "blog")["handle"].is_null());
}

#[test]
fn sites_are_public_and_the_rest_is_private_whatever_the_umask() {
    let network = Network::start();
    let author = network.author("wren");
    author.publish("blog", [("bin/run.sh", "#!/bin/sh")]);
    for umask in ["077", "000"] {
        let mirror = Mirror::new(&network);
        Finished::of(&mut mirror.command_after(&format!("umask {umask}"), &["sync"])).succeeds();

        let mode = |path: &std::path::Path| fs::metadata(path).unwrap().permissions().mode() & 0o7777;
        let file = mirror.path(&author, "blog").join("bin/run.sh");
        assert_eq!(
            Vec::from_iter(file.ancestors().take(6).map(mode)),
            [0o644, 0o755, 0o755, 0o755, 0o755, 0o755]
        );
        assert_eq!(
            ["mirror.db", "blobs", "staging"].map(|name| mode(&mirror.data.join(name))),
            [0o600, 0o700, 0o700]
        );
    }
}

#[test]
fn an_overlong_rkey_gets_a_short_name_that_status_shows_and_a_malformed_one_no_site() {
    let network = Network::start();
    let author = network.author("wren");
    let rkeys = ["a", "b"].map(|end| "k".repeat(511) + end);
    let sites = rkeys.each_ref().map(|rkey| author.page(rkey, rkey));
    for malformed in ["..", "../escape", "a b", "nul\0", "", &"k".repeat(513)] {
        author.page(malformed, "never");
    }
    let mirror = Mirror::new(&network);
    assert_says(&mirror.run(&["sync"]).succeeds(), "2 sites (2 live)");
    for (rkey, files) in rkeys.iter().zip(sites) {
        assert_eq!(
            read_tree(mirror.site(&author, rkey)["path"].as_str().unwrap().as_ref()),
            Some(files)
        );
    }
}

#[test]
fn every_request_says_who_is_asking() {
    let (network, ..) = mirrored(&[]);
    for server in [&network.plc, &network.pds, &network.relay] {
        assert!(!server.calls().is_empty());
        assert!(
            server
                .calls()
                .iter()
                .all(|call| call.user_agent.starts_with("wisp-mirror/"))
        );
    }
}
