//! `sync`, targets, and listing an account's records.

use ipld_core::ipld;
use tokio_util::sync::CancellationToken;

use crate::harness::*;
use crate::network::records::*;
use crate::network::{Author, Network, Reply};

/// Sites among many other records, on both sides of the wisp keys.
fn busy_author(network: &Network) -> (Author, Vec<(String, Files)>) {
    let author = network.author("wren");
    let others = (0..1500).flat_map(|n| {
        ["app.bsky.feed.post", "xyz.status"].map(|nsid| (format!("{nsid}/{n}"), Some(ipld!({ "n": n }))))
    });
    let sites = Vec::from_iter(
        (0..30)
            .map(|n| format!("site-{n}"))
            .map(|rkey| (rkey.clone(), author.page(&rkey, &rkey))),
    );
    author.commit(others.collect());
    (author, sites)
}

#[test]
fn with_no_target_every_page_of_the_directory_is_mirrored() {
    let network = Network::start();
    let sites = Vec::from_iter(
        (0..7)
            .map(|n| network.author(&format!("author{n}")))
            .map(|author| (author.page("blog", &author.did), author)),
    );
    let mirror = Mirror::new(&network);

    let summary = mirror.run(&["sync"]).succeeds();
    assert_says(&summary, "7 sites (7 live)");
    assert_eq!(summary.lines().count(), 1);
    for (files, author) in sites {
        assert_eq!(mirror.files(&author, "blog"), Some(files));
    }
    assert_eq!(network.relay.count("subscribeRepos"), 0);
}

#[test]
fn a_listing_fetches_only_the_wisp_part_of_a_repository_and_then_only_its_head() {
    let network = Network::start();
    let (author, sites) = busy_author(&network);
    let mirror = Mirror::new(&network);
    mirror.run(&["sync", "wren.test"]).succeeds();

    assert!(
        sites
            .into_iter()
            .all(|(rkey, files)| mirror.files(&author, &rkey) == Some(files))
    );
    assert_eq!(network.pds.count("getRepo"), 0);
    assert!(
        network
            .pds
            .calls()
            .iter()
            .map(|call| call.params("cids").len())
            .sum::<usize>()
            < 70
    );
    assert_eq!(network.relay.calls().len(), 0);

    network.pds.forget_calls();
    assert_says(&mirror.run(&["sync", "wren.test"]).succeeds(), "0 updated");
    assert_eq!(network.pds.calls().len(), 1);
}

#[test]
fn only_a_host_with_no_way_to_send_part_of_a_repository_is_asked_for_all_of_it() {
    for (methods, reply, whole_repositories) in [
        ("getRecord", Reply::error(501, "MethodNotImplemented"), 0),
        ("getRecord", Reply::error(400, "RecordNotFound"), 0),
        ("getRecord", Reply::error(404, "RecordNotFound"), 0),
        ("getRecord", Reply::new(500, "{}"), 0),
        ("getRecord", Reply::new(200, "<html>Welcome</html>"), 0),
        (
            "getLatestCommit getRepoStatus",
            Reply::error(501, "MethodNotImplemented"),
            0,
        ),
        (
            "getRecord getLatestCommit",
            Reply::error(501, "MethodNotImplemented"),
            1,
        ),
        ("getBlocks", Reply::new(404, "<html>Not found</html>"), 1),
        ("getBlocks", Reply::error(500, "InternalServerError"), 1),
    ] {
        let network = Network::start();
        let (author, sites) = busy_author(&network);
        let is_broken = move |method: &str| methods.split(' ').any(|broken| broken == method);
        network.pds.intercept(move |call, honest| {
            if is_broken(call.method()) {
                reply.clone()
            } else {
                honest
            }
        });
        let mirror = Mirror::new(&network);
        mirror.run(&["sync", "wren.test"]).succeeds();

        assert!(
            sites
                .into_iter()
                .all(|(rkey, files)| mirror.files(&author, &rkey) == Some(files))
        );
        assert_eq!(network.pds.count("getRepo"), whole_repositories, "{methods}");
    }
}

#[test]
fn sync_applies_changes_and_deletions() {
    let network = Network::start();
    let author = network.author("wren");
    author.page("blog", "one");
    author.page("gone", "soon");
    let mirror = Mirror::new(&network);
    mirror.run(&["sync"]).succeeds();

    let second = author.page("blog", "two");
    author.delete(FS, "gone");
    assert_says(
        &mirror.run(&["sync"]).succeeds(),
        "1 site (1 live), 3 B; 1 updated; downloaded 1 blob",
    );
    assert_eq!(
        (mirror.files(&author, "blog"), mirror.files(&author, "gone")),
        (Some(second), None)
    );
}

#[test]
fn targets_choose_what_is_mirrored_and_never_remove_the_rest() {
    let network = Network::start();
    let (wren, finch) = (network.author("wren"), network.author("finch"));
    let (blog, notes, nest) = (
        wren.page("blog", "blog"),
        wren.page("notes", "notes"),
        finch.page("nest", "nest"),
    );
    let mirror = Mirror::new(&network);
    let present = || {
        [
            mirror.files(&wren, "blog"),
            mirror.files(&wren, "notes"),
            mirror.files(&finch, "nest"),
        ]
    };

    mirror
        .run(&["sync", "https://sites.wisp.place/Wren.test/blog/"])
        .succeeds();
    assert_eq!(present(), [Some(blog.clone()), None, None]);
    wren.delete(FS, "blog");
    mirror.run(&["sync", &finch.did, "@wren.test/notes"]).succeeds();
    assert_eq!(present(), [Some(blog), Some(notes.clone()), Some(nest.clone())]);
    mirror.run(&["sync", "wren.test"]).succeeds();
    assert_eq!(present(), [None, Some(notes), Some(nest)]);
}

#[test]
fn a_daemon_with_a_target_ignores_other_sites() {
    let (network, author, mirror, _) = mirrored(&["wren.test/blog"]);
    network.author("finch").page("nest", "nest");
    author.page("notes", "notes");
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    assert_eq!(mirror.status()["sites"].as_array().unwrap().len(), 1);
}

#[test]
fn no_commit_made_during_a_backfill_is_lost() {
    for held_call in ["getRecord", "getBlocks"] {
        let network = Network::start();
        let (author, _) = busy_author(&network);
        let gate = CancellationToken::new();
        let held = gate.clone();
        network.pds.on(held_call, move |reply| reply.held_by(&held));
        let mirror = Mirror::running(&network, &[]);
        until(|| network.pds.count(held_call) > 0);

        author.delete(FS, "site-0");
        let changed = author.page("site-1", "changed");
        mirror.awaits_stream(&network);
        gate.cancel();
        mirror.awaits(&author, "site-1", &changed);
        mirror.awaits_absence(&author, "site-0");
        assert_eq!(network.pds.count("getRepo"), 0);
    }
}

#[test]
fn sync_names_each_failure_and_mirrors_the_rest() {
    let network = Network::start();
    let author = network.author("wren");
    let good = author.page("good", "good");
    author.put_site("bad", [author.file("..", "x")]);
    let mirror = Mirror::new(&network);

    let finished = mirror
        .run(&["sync", "wren.test", "wren.test/god", "wern.test"])
        .fails(1, "wren.test/bad: the name \"..\"");
    assert_says(&finished.stderr, "wren.test has no site named god; it has bad, good");
    assert_says(&finished.stderr, "no account has the handle wern.test");
    assert_says(&finished.stdout, "2 sites (1 live, 1 failed)");
    assert_eq!(mirror.files(&author, "good"), Some(good));
}

#[test]
fn a_relay_without_a_directory_is_named_with_the_remedy() {
    let network = Network::start();
    network.author("wren").page("blog", "hello");
    network.relay.on("listReposByCollection", |_| Reply::new(404, "no"));
    let mirror = Mirror::new(&network);
    mirror.run(&["sync"]).fails(1, "--directory");
    assert_says(
        &mirror
            .run(&["sync", "--directory", &network.add_relay().url()])
            .succeeds(),
        "1 live",
    );
}

#[test]
fn a_moved_data_directory_carries_on() {
    let network = Network::start();
    let author = network.author("wren");
    let blog = author.page("blog", "hello");
    let mut mirror = Mirror::new(&network);
    mirror.run(&["sync"]).succeeds();

    let moved = mirror.scratch.path().join("elsewhere ?#%41");
    std::fs::rename(std::mem::replace(&mut mirror.data, moved.clone()), &moved).unwrap();
    assert_eq!(read_tree(&moved.join("handles/wren.test/blog")), Some(blog));
    assert_says(&mirror.run(&["sync"]).succeeds(), "0 updated; downloaded 0 blobs");
    assert_eq!(
        mirror.site(&author, "blog")["path"],
        mirror.path(&author, "blog").to_str().unwrap()
    );
}
