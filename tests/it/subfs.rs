//! Subfs expansion and settling.

use ipld_core::ipld;

use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;

#[test]
fn a_change_deep_in_a_shared_subfs_reaches_every_site() {
    let (_network, author, mirror, _) = mirrored(&[]);
    author.put_subfs("chunk", [author.file("a.html", "one")]);
    author.put_subfs("parent", [author.splice("chunk"), author.mount("deeper", "chunk")]);
    author.put_site(
        "blog",
        [
            author.mount("docs", "parent"),
            directory("docs", [author.file("b.html", "b")]),
        ],
    );
    author.put_site("flat", [author.splice("parent")]);

    for text in ["one", "two"] {
        author.put_subfs("chunk", [author.file("a.html", text)]);
        mirror.awaits(
            &author,
            "blog",
            &files([
                ("docs/a.html", text),
                ("docs/deeper/a.html", text),
                ("docs/b.html", "b"),
            ]),
        );
        mirror.awaits(&author, "flat", &files([("a.html", text), ("deeper/a.html", text)]));
    }
}

#[test]
fn a_manifest_may_arrive_before_its_subfs() {
    let (_network, author, mirror, first) = mirrored(&[]);
    author.put_site("blog", [author.splice("late")]);
    mirror.awaits_error(&author, "blog", "place.wisp.subfs/late is missing");
    assert_eq!(mirror.files(&author, "blog"), Some(first));

    author.put_subfs("late", [author.file("index.html", "late")]);
    mirror.awaits(&author, "blog", &files([("index.html", "late")]));
    mirror.awaits_state(&author, "blog", "live");

    author.delete(SUBFS, "late");
    mirror.awaits_state(&author, "blog", "failed");
    assert_eq!(mirror.files(&author, "blog"), Some(files([("index.html", "late")])));
}

#[test]
fn a_subject_in_an_unfollowed_account_comes_from_its_own_host_and_is_followed() {
    let (network, author, mut mirror, _) = mirrored(&["wren.test"]);
    let other_host = network.add_pds();
    let library = network.author_on("finch", &other_host);
    library.page("own", "not asked for");
    library.put_subfs("theme", [library.file("site.css", "red")]);

    author.put_site("blog", [library.mount("theme", "theme")]);
    mirror.awaits(&author, "blog", &files([("theme/site.css", "red")]));
    library.put_subfs("theme", [library.file("site.css", "blue")]);
    mirror.awaits(&author, "blog", &files([("theme/site.css", "blue")]));
    mirror.stop();
    library.put_subfs("theme", [library.file("site.css", "green")]);
    mirror.run(&["sync", "wren.test"]).succeeds();

    assert_eq!(
        mirror.files(&author, "blog"),
        Some(files([("theme/site.css", "green")]))
    );
    assert_eq!(other_host.count("getBlob"), 3);
    assert_eq!(mirror.files(&library, "own"), None);
}

#[test]
fn a_cycle_keeps_the_last_good_version() {
    let (_network, author, mirror, first) = mirrored(&[]);
    author.put_subfs("loop", [author.mount("again", "loop")]);
    author.put_site("blog", [author.mount("docs", "loop")]);

    mirror.awaits_error(&author, "blog", "cycle");
    assert_eq!(mirror.files(&author, "blog"), Some(first));
}

#[test]
fn subfs_records_overwritten_in_place_wait_for_the_manifest() {
    let (network, author, mirror, _) = mirrored(&["--settle", "1h"]);
    let manifest = || [author.mount("a", "a"), author.mount("b", "b")];
    let version = |text| files([("a/x", text), ("b/x", text)]);
    author.put_subfs("a", [author.file("x", "old")]);
    author.put_subfs("b", [author.file("x", "old")]);
    author.put_site("blog", manifest());
    mirror.awaits(&author, "blog", &version("old"));

    author.put_subfs("a", [author.file("x", "new")]);
    author.put(SETTINGS, "blog", ipld!({ "cleanUrls": true }));
    // Another site of the same author is not held up, and shows that the builder has had its turn.
    mirror.awaits(&author, "other", &author.page("other", "meanwhile"));
    mirror.awaits_stream(&network);
    assert_eq!(mirror.site(&author, "blog")["state"], "pending");
    assert_eq!(mirror.files(&author, "blog"), Some(version("old")));

    author.put_subfs("b", [author.file("x", "new")]);
    author.put_site("blog", manifest());
    mirror.awaits(&author, "blog", &version("new"));
}

#[test]
fn a_silent_stream_is_not_mistaken_for_a_finished_deploy() {
    let (network, author, mirror, _) = mirrored(&[]);
    author.put_subfs("a", [author.file("a", "old")]);
    author.put_site("blog", [author.splice("a"), author.file("root", "old")]);
    mirror.awaits_state(&author, "blog", "live");
    mirror.awaits(&author, "blog", &files([("a", "old"), ("root", "old")]));
    let version = mirror.site(&author, "blog")["version"].as_u64().unwrap();

    author.put_subfs("a", [author.file("a", "new")]);
    network.world.lock().stream.stall();
    author.put_site("blog", [author.splice("a"), author.file("root", "new")]);

    mirror.awaits(&author, "blog", &files([("a", "new"), ("root", "new")]));
    assert_eq!(mirror.site(&author, "blog")["version"], version + 1);
}

#[test]
fn a_backfill_in_the_middle_of_a_deploy_waits_too() {
    let network = Network::start();
    let author = network.author("wren");
    let mut old_manifest = crate::network::relay::body(tree_record([author.splice("a"), author.file("root", "old")]));
    old_manifest.insert("createdAt".into(), "2026-01-01T00:00:00-10:00".into());
    author.put(FS, "blog", old_manifest.into());
    author.put_subfs("a", [author.file("a", "new")]);
    let other = author.page("other", "meanwhile");

    let mirror = Mirror::running(&network, &["--settle", "1h"]);
    mirror.awaits(&author, "other", &other);
    assert_eq!(mirror.site(&author, "blog")["state"], "pending");
    author.put_site("blog", [author.splice("a"), author.file("root", "new")]);
    mirror.awaits(&author, "blog", &files([("a", "new"), ("root", "new")]));
    assert_eq!(mirror.site(&author, "blog")["version"], 1);
}
