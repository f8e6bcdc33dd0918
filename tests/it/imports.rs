//! What an archive says that it leaves out, and how an import meets the mirror's own decisions.

use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;

const BLOG: &str = "wren.test/blog";

#[test]
fn an_archive_names_what_it_leaves_out_and_takes_deleted_sites_when_asked() {
    let network = Network::start();
    let [wren, finch, crow] = ["wren", "finch", "crow"].map(|name| network.author(name));
    let mirror = Mirror::new(&network);
    finch.put_subfs("theme", [finch.file("site.css", "away")]);
    wren.put_site("blog", [wren.file("own", "own"), finch.splice("theme")]);
    let gone = wren.page("gone", "deleted");
    wren.page("spam", "blocked, and then deleted");
    finch.page("nest", "inactive");
    let whole_account = crow.page("site", "of a deleted account");
    mirror.run(&["sync"]).succeeds();
    mirror.run(&["block", "wren.test/spam"]).succeeds();
    wren.delete(FS, "gone");
    wren.delete(FS, "spam");
    finch.set_status(Some("deactivated"));
    crow.set_status(Some("deleted"));
    mirror.run(&["sync"]).succeeds();

    let said = mirror.run(&["archive", "--to=served.car"]).succeeds();
    for line in [
        format!(
            "left out {}/gone, since it has been deleted; --deleted includes it",
            wren.did
        ),
        format!("left out {}/spam, since the site is blocked", wren.did),
        format!("left out {}/nest, since the account is deactivated", finch.did),
        format!(
            "left out the files of {} in {}/blog, since the account is deactivated",
            finch.did, wren.did
        ),
    ] {
        assert_says(&said, &line);
    }
    let restored = Mirror::new(&network);
    let said = restored
        .run(&["import", &mirror.archive(&["--history", "--deleted"])])
        .succeeds();
    assert!(
        said.contains("imported 3 sites") && said.contains("blocks do not travel"),
        "{said}"
    );
    assert_eq!(read_tree(&restored.data.join("sites")).unwrap().len(), 1);
    assert_eq!(restored.export("wren.test/gone", &[]), gone);
    assert_eq!(restored.export(&format!("{}/site", crow.did), &[]), whole_account);
    assert!(restored.history("wren.test/gone")["deleted_at"].is_string());
}

#[test]
fn a_site_that_was_inactive_is_not_filed_as_deleted_and_returns_as_the_same_version() {
    let network = Network::start();
    let author = network.author("wren");
    let mirror = Mirror::new(&network);
    let site = author.page("blog", "first");
    mirror.run(&["sync", "wren.test"]).succeeds();
    author.set_status(Some("deactivated"));
    mirror.run(&["sync", "wren.test"]).succeeds();

    let restored = Mirror::new(&network);
    restored
        .run(&["import", &mirror.archive(&[BLOG]), "--keep-deleted=0s"])
        .succeeds();
    restored.remove_database();
    restored.run(&["gc"]).succeeds();
    assert_eq!(
        (restored.files(&author, "blog"), restored.export(BLOG, &[])),
        (None, site.clone())
    );
    assert!(restored.history(BLOG)["deleted_at"].is_null() && restored.site(&author, "blog")["state"] == "hidden");

    author.set_status(None);
    restored.run(&["sync", "wren.test"]).succeeds();
    restored.remove_database();
    restored.run(&["verify", "--repair"]).succeeds();
    assert_eq!(
        (restored.files(&author, "blog"), restored.versions(BLOG)),
        (Some(site), vec![1])
    );
}

#[test]
fn a_pin_is_named_and_restored_only_when_asked_and_never_past_a_block() {
    let network = Network::start();
    let author = network.author("wren");
    let mirror = Mirror::new(&network);
    let first = author.page("blog", "first");
    mirror.run(&["sync", "wren.test"]).succeeds();
    mirror.run(&["pin", BLOG]).succeeds();
    author.page("blog", "defaced");
    mirror.run(&["sync", "wren.test"]).succeeds();
    let archive = mirror.archive(&["--history"]);

    let restored = Mirror::new(&network);
    assert_says(
        &restored.run(&["import", &archive, "--keep-deleted=0s"]).succeeds(),
        "pinned at version 1 when archived",
    );
    restored.run(&["gc"]).succeeds();
    assert_eq!(
        (restored.files(&author, "blog"), restored.versions(BLOG)),
        (None, vec![1, 2])
    );
    assert_says(
        &restored.run(&["import", &archive, "--pins"]).succeeds(),
        "is pinned at version 1",
    );
    restored.run(&["sync", "wren.test"]).succeeds();
    assert_eq!(
        (restored.files(&author, "blog"), restored.versions(BLOG)),
        (Some(first), vec![1, 2])
    );

    mirror.run(&["block", BLOG]).succeeds();
    let other = Mirror::new(&network);
    other
        .run(&["import", &mirror.archive(&[BLOG]), "--pins"])
        .fails(1, "hidden when archived");
    assert_eq!(other.files(&author, "blog"), None);
}

#[test]
fn an_import_stores_nothing_that_is_excluded_or_purged() {
    let network = Network::start();
    let [wren, finch] = ["wren", "finch"].map(|name| network.author(name));
    let mirror = Mirror::new(&network);
    finch.put_subfs("theme", [finch.file("site.css", "unwanted theme")]);
    wren.put_site("blog", [wren.file("own", "own"), finch.splice("theme")]);
    for rkey in ["pr-1", "draft", "casino"] {
        wren.page(rkey, &format!("unwanted {rkey}"));
    }
    mirror.run(&["sync", "wren.test"]).succeeds();

    let other = Mirror::new(&network);
    other.run(&["sync", "finch.test", "--exclude=*/pr-*"]).succeeds();
    other
        .run(&["purge", "wren.test/casino", "finch.test", "--yes"])
        .succeeds();
    let said = other
        .run(&["import", &mirror.archive(&[]), "--exclude=wren.test/draft"])
        .succeeds();
    for reason in [
        "pr-1, since it matches --exclude",
        "draft, since it matches",
        "casino, since it has been purged",
    ] {
        assert_says(&said, reason);
    }
    assert_eq!(
        (other.holders("unwanted"), other.files(&wren, "blog")),
        (vec![], Some(files([("own", "own")])))
    );
}

#[test]
fn an_import_names_each_version_that_it_evicts() {
    let network = Network::start();
    let [wren, finch] = ["wren", "finch"].map(|name| network.author(name));
    let [mirror, source] = [(); 2].map(|()| Mirror::new(&network));
    for edition in [1, 2] {
        wren.publish("blog", [("data", vec![edition; 100_000])]);
        mirror.run(&["sync"]).succeeds();
    }
    finch.publish("nest", [("data", vec![3; 100_000])]);
    source.run(&["sync", "finch.test"]).succeeds();
    let said = mirror
        .run(&["import", &source.archive(&[]), "--max-total-size=450KB"])
        .succeeds();
    assert_says(&said, &format!("evicted version 1 of {}/blog", wren.did));
    assert_eq!(mirror.versions(BLOG), [2]);
}

#[test]
fn no_archive_brings_back_a_version_that_its_author_deleted() {
    let network = Network::start();
    let author = network.author("wren");
    let source = Mirror::new(&network);
    author.page("blog", "regretted");
    source.run(&["sync", "wren.test"]).succeeds();
    let mirror = Mirror::new(&network);
    let old_archive = source.archive(&[]);
    mirror.run(&["import", &old_archive]).succeeds();
    author.delete(FS, "blog");
    for mirror in [&source, &mirror] {
        mirror.run(&["sync", "wren.test"]).succeeds();
    }
    mirror.remove_database();
    mirror.run(&["import", &old_archive]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), None);

    // The name is used again, and damage leaves only the version from before.
    author.page("blog", "new");
    source.run(&["sync", "wren.test"]).succeeds();
    std::fs::remove_file(source.blob_holding(b"new").unwrap()).unwrap();
    source
        .run(&["archive", "--history", "--to=damaged.car"])
        .fails(1, "version 2");
    let restored = Mirror::new(&network);
    restored
        .run(&["import", source.scratch.path().join("damaged.car").to_str().unwrap()])
        .succeeds();
    assert_eq!(
        (restored.files(&author, "blog"), restored.versions(BLOG)),
        (None, vec![1])
    );
}

#[test]
fn a_pin_on_a_version_with_a_gap_is_not_restored_to_the_one_that_fills_it() {
    let network = Network::start();
    let [wren, finch] = ["wren", "finch"].map(|name| network.author(name));
    let mirror = Mirror::new(&network);
    finch.put_subfs("theme", [finch.file("site.css", "red")]);
    wren.put_site("blog", [wren.file("own", "own"), finch.splice("theme")]);
    for command in ["block", "unblock"] {
        mirror.run(&[command, &finch.did]).succeeds();
        mirror.run(&["sync", "wren.test"]).succeeds();
    }
    mirror.run(&["pin", BLOG, "--version=1"]).succeeds();
    let restored = Mirror::new(&network);
    restored
        .run(&["import", &mirror.archive(&["--history"]), "--pins"])
        .succeeds();
    assert_eq!(
        (restored.files(&wren, "blog"), restored.versions(BLOG)),
        (Some(files([("own", "own")])), vec![1, 2])
    );
}
