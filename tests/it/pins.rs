//! `pin` and `unpin`.

use ipld_core::ipld;
use serde_json::json;

use crate::client::*;
use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;

const BLOG: &str = "wren.test/blog";

#[test]
fn a_pin_outlasts_all_that_a_thief_can_do_but_not_moderation() {
    let port = free_port();
    let (network, author, mirror, first) =
        mirrored(&["--keep-versions=2", "--keep-deleted=0s", "--listen", &port.to_string()]);
    let host = mirror.host_of(&author, "blog");
    mirror.awaits(
        &author,
        "blog",
        &author.publish("blog", [("index.html", "bad"), ("_redirects", "/* /x 302!")]),
    );
    assert_says(
        &mirror.run(&["pin", BLOG, "--version=1"]).succeeds(),
        "pinned at version 1",
    );
    let is_first =
        || mirror.files(&author, "blog").as_ref() == Some(&first) && fetch(port, &host, "/", &[]).text() == "first";
    assert!(is_first() && !mirror.data.join("rules").join(&host).exists());

    for number in 3..=5 {
        author.page("blog", &format!("defaced {number}"));
        until_eq(json!({ "version": 1, "behind": number - 1 }), || {
            mirror.site(&author, "blog")["pin"].clone()
        });
    }
    until_eq(vec![1, 4, 5], || mirror.versions(BLOG));
    assert_eq!(mirror.history(BLOG)["versions"][2]["changed"], json!(["index.html"]));
    assert_eq!(
        mirror.export(BLOG, &["--version=5"]),
        files([("index.html", "defaced 5")])
    );
    author.delete(FS, "blog");
    until(|| {
        mirror
            .run(&["status"])
            .stdout
            .contains("4 versions behind, although it has been deleted")
    });
    author.set_status(Some("deactivated"));
    until(|| mirror.log().contains("is deactivated"));
    mirror.run(&["gc"]).succeeds();
    assert!(is_first());
    mirror.awaits_state(&author, "blog", "live");

    mirror.run(&["block", "wren.test"]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), None);
    mirror.run(&["unblock", "wren.test"]).succeeds();
    until(is_first);
    mirror.run(&["verify"]).succeeds();
    network.relay_says(&author, false, "takendown");
    mirror.awaits_absence(&author, "blog");
}

#[test]
fn without_a_daemon_a_pin_keeps_its_settings_and_unpin_serves_the_newest() {
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    let run = |arguments: &[&str]| mirror.run(arguments).succeeds();
    let has_rules = || std::fs::read_dir(mirror.data.join("rules")).unwrap().count() > 1;
    let first = author.page("blog", "first");
    run(&["sync", "wren.test"]);
    run(&["pin", BLOG]);
    author.put(SETTINGS, "blog", ipld!({ "spaMode": "index.html" }));
    run(&["sync", "wren.test"]);
    let second = author.page("blog", "second");
    run(&["sync", "wren.test"]);
    assert_eq!(
        (
            mirror.files(&author, "blog").as_ref(),
            has_rules(),
            mirror.versions(BLOG)
        ),
        (Some(&first), false, vec![1, 2, 3])
    );
    run(&["unpin", BLOG]);
    assert_eq!((mirror.files(&author, "blog"), has_rules()), (Some(second), true));
    mirror.run(&["pin", BLOG, "--version=9"]).fails(1, "it has 1, 2, 3");

    author.delete(FS, "blog");
    run(&["sync", "wren.test"]);
    run(&["pin", BLOG, "--version=1"]);
    assert_eq!(mirror.files(&author, "blog"), Some(first));
    assert_says(&run(&["unpin", BLOG]), "it has been deleted");
    assert_eq!(mirror.files(&author, "blog"), None);
    run(&["verify"]);
}

#[test]
fn sync_sees_the_takedown_of_an_account_that_only_the_pinned_version_draws_on() {
    let network = Network::start();
    let author = network.author("wren");
    let finch = network.author("finch");
    let mirror = Mirror::new(&network);
    let sync = || mirror.run(&["sync", "wren.test"]).succeeds();
    finch.put_subfs("theme", [finch.file("site.css", "red")]);
    author.put_site("blog", [author.file("own", "own"), finch.splice("theme")]);
    sync();
    author.page("blog", "second");
    sync();
    sync();
    mirror.run(&["pin", BLOG, "--version=1"]).succeeds();
    finch.set_status(Some("takendown"));
    sync();
    assert_eq!(mirror.files(&author, "blog"), Some(files([("own", "own")])));

    // Once only an old version needs the account, its host's death is no fault of the mirror's.
    mirror.run(&["unpin", BLOG]).succeeds();
    finch.with(|account| account.endpoint = Some(format!("http://127.0.0.1:{}", free_port())));
    sync();
}

#[test]
fn moving_a_pin_says_what_becomes_of_the_version_that_it_leaves() {
    for (keep_within, warning, kept) in [("0s", "expires now", vec![2]), ("2d", "expires in 2days", vec![1, 2])] {
        let network = Network::start();
        let author = network.author("wren");
        let mirror = Mirror::new(&network);
        let sync = || {
            mirror
                .run(&["sync", "wren.test", "--keep-versions=1", "--keep-within", keep_within])
                .succeeds()
        };
        author.page("blog", "first");
        sync();
        mirror.run(&["pin", BLOG]).succeeds();
        author.page("blog", "second");
        sync();
        let moved = mirror.run(&["pin", BLOG, "--version=2"]);
        assert_says(&moved.stderr, &format!("only the pin kept version 1, so it {warning}"));
        sync();
        assert_eq!(mirror.versions(BLOG), kept);
        assert!(!mirror.run(&["unpin", BLOG]).stderr.contains("only the pin"));
    }
}

#[test]
fn unpinning_a_site_that_was_deleted_long_ago_says_that_its_history_goes() {
    let (_network, author, mirror, _) = mirrored(&["--keep-deleted=0s"]);
    mirror.run(&["pin", BLOG]).succeeds();
    author.delete(FS, "blog");
    until(|| mirror.history(BLOG)["deleted_at"].is_string());
    assert_says(
        &mirror.run(&["unpin", BLOG]).stderr,
        "with all of the deleted site's history",
    );
}
