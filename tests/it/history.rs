//! Versions, exports, retention and garbage.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use ipld_core::ipld;
use serde_json::json;

use crate::fake_clock::Clock;
use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;

#[test]
fn history_numbers_each_version_and_says_what_changed() {
    let (_network, author, mirror, _) = mirrored(&["--keep-versions=2"]);
    mirror.awaits(
        &author,
        "blog",
        &author.publish("blog", [("index.html", "first"), ("a", "1"), ("b", "1")]),
    );
    mirror.awaits(
        &author,
        "blog",
        &author.publish("blog", [("index.html", "first"), ("a", "2"), ("c\x1b", "33")]),
    );
    author.publish("blog", [("index.html", "first"), ("a", "2"), ("c\x1b", "33")]);
    mirror.awaits(
        &author,
        "marker",
        &author.page("marker", "an identical deploy is no version"),
    );
    until_eq(vec![2, 3], || mirror.versions("wren.test/blog"));

    let mut history = mirror.history("wren.test/blog");
    assert_eq!(history["versions"][0]["added"], json!(["a", "b"]));
    humantime::parse_rfc3339(history["versions"][1]["published_at"].take().as_str().unwrap()).unwrap();
    assert!(
        history["versions"][1]["host"]
            .take()
            .as_str()
            .unwrap()
            .ends_with(".localhost")
    );
    let last = json!({ "version": 3, "published_at": null, "host": null, "pinned": false, "files": 3, "bytes": 8, "added": ["c\x1b"], "changed": ["a"], "removed": ["b"], "served": true });
    assert_eq!(history["versions"][1], last);
    let table = mirror.run(&["history", "wren.test/blog", "--files"]).succeeds();
    assert_says(
        &table,
        "      3   8 B      1        1        1\n         added   c\\u{1b}\n",
    );
    mirror
        .run(&["history", "wren.test/blgo"])
        .fails(1, "wren.test/blgo is not in this mirror");
    mirror.run(&["history", "wren.test"]).fails(2, "ACCOUNT/SITE");
}

#[test]
fn any_version_exports_in_every_form_offline_even_after_deletion() {
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    let long = format!("{}/é {}", "d".repeat(120), "n".repeat(150));
    let first = files([("index.html", "zipped"), (".hidden", ""), (&long, "long")]);
    let mut entries = author.entries(&files([(".hidden", ""), (&long, "long")]));
    entries.extend([
        author.file_with("index.html", gzip(b"zipped"), ipld!({ "encoding": "gzip" })),
        directory("hollow", []),
    ]);
    author.put_site("blog", entries);
    mirror.run(&["sync", "wren.test"]).succeeds();
    let second = author.page("blog", "second");
    mirror.run(&["sync", "wren.test"]).succeeds();
    assert_eq!(mirror.export("wren.test/blog", &[]), second);
    assert_eq!(
        fs::metadata(mirror.path(&author, "blog").join("index.html"))
            .unwrap()
            .nlink(),
        1
    );
    author.delete(FS, "blog");
    mirror.run(&["sync", "wren.test"]).succeeds();
    drop(network);
    assert_eq!(
        (
            mirror.status()["sites"].to_string(),
            mirror.status()["deleted"].to_string()
        ),
        ("[]".into(), "[]".into())
    );
    for asking in ["--deleted", "wren.test/blog"] {
        assert_says(
            &mirror.run(&["status", asking]).succeeds(),
            "`export`:\nwren.test/blog, ",
        );
    }

    assert_eq!(
        (
            mirror.export("wren.test/blog", &[]),
            mirror.export("wren.test/blog", &["--version=1"])
        ),
        (second, first.clone())
    );
    mirror
        .run(&["export", "wren.test/blog", "--version=3", "--to=x"])
        .fails(1, "no version 3; it has 1, 2");
    for (name, unpack) in [
        ("a.tar.gz", ["tar", "-xf"]),
        ("b.TGZ", ["tar", "-xf"]),
        ("c.zip", ["unzip", "-q"]),
    ] {
        mirror
            .run(&["export", "wren.test/blog", "--version=1", "--to", name])
            .succeeds();
        if can_run("/bin/sh", &["-c", "command -v $0", unpack[0]]) {
            let folder = tempfile::tempdir().unwrap();
            let mut command = Command::new(unpack[0]);
            Finished::of(
                command
                    .arg(unpack[1])
                    .arg(mirror.scratch.path().join(name))
                    .env("LC_ALL", "C.UTF-8")
                    .current_dir(&folder),
            )
            .succeeds();
            assert_eq!(read_tree(folder.path()).as_ref(), Some(&first), "{name}");
            assert!(folder.path().join("hollow").is_dir());
        }
    }
}

#[test]
fn an_export_overwrites_nothing_without_force_and_never_the_mirror() {
    let (_network, author, mirror, first) = mirrored(&[]);
    let (export, at) = (
        |to: &[&str]| mirror.run(&[&["export", "wren.test/blog", "--to"], to].concat()),
        |name| mirror.scratch.path().join(name),
    );
    for (to, mine) in [("folder", "folder/mine"), ("file.zip", "file.zip"), ("plain", "plain")] {
        fs::create_dir_all(at(mine).parent().unwrap()).unwrap();
        fs::write(at(mine), "mine").unwrap();
        export(&[to]).fails(1, "--force");
        assert_eq!(fs::read(at(mine)).unwrap(), b"mine");
        export(&[to, "--force"]).succeeds();
    }
    fs::create_dir(at("empty")).unwrap();
    export(&["empty"]).succeeds();
    assert_eq!(
        ["folder", "plain", "empty"].map(|name| read_tree(&at(name)).unwrap()),
        [(); 3].map(|()| first.clone())
    );

    fs::create_dir_all(at("project/.git")).unwrap();
    for (to, why) in [
        ("data", "data directory"),
        (".", "data directory"),
        ("data/handles/wren.test/x", "data directory"),
        ("project", "git"),
        ("a.tar", ".tar.gz"),
    ] {
        export(&[to, "--force"]).fails(1, why);
    }
    fs::write(mirror.blob_holding(b"first").unwrap(), "wrong").unwrap();
    export(&["folder", "--force"]).fails(1, "index.html: its blob is damaged");
    assert_eq!(read_tree(&at("folder")), Some(first));

    mirror.awaits(&author, "blog", &author.publish("blog", [("..\\..\\escape", "x")]));
    export(&["slip.zip"]).fails(1, "not safe to unpack");
    assert!(
        fs::read_dir(at(""))
            .unwrap()
            .all(|entry| !entry.unwrap().file_name().to_string_lossy().contains(['-', '_']))
    );
}

#[test]
fn a_run_with_other_targets_does_not_shorten_a_promise() {
    let network = Network::start();
    let (named, other, mut mirror) = (network.author("wren"), network.author("finch"), Mirror::new(&network));
    let Some(clock) = Clock::of(&mut mirror, "+0") else {
        return;
    };
    named.page("gone", "deleted, and kept for ever");
    other.page("gone", "deleted, and kept for a day");
    mirror.run(&["sync", "wren.test"]).succeeds();
    named.page("blog", "0");
    mirror.run(&["sync", "wren.test"]).succeeds();
    for round in 1..12 {
        [&named, &other]
            .iter()
            .for_each(|author| drop(author.page("blog", &round.to_string())));
        mirror.run(&["sync"]).succeeds();
    }
    assert_eq!(
        (mirror.versions("wren.test/blog"), mirror.versions("finch.test/blog")),
        (Vec::from_iter([1].into_iter().chain(3..=12)), vec![10, 11])
    );

    [&named, &other].iter().for_each(|author| author.delete(FS, "gone"));
    mirror.run(&["sync"]).succeeds();
    clock.pass_hours(&network, 23);
    mirror.run(&["sync"]).succeeds();
    assert_eq!(mirror.versions("finch.test/gone"), [1]);
    clock.pass_hours(&network, 2);
    mirror.run(&["sync", "--keep-versions=1"]).succeeds();
    assert_eq!(
        (mirror.versions("wren.test/gone"), mirror.versions("finch.test/gone")),
        (vec![1], vec![])
    );
    assert_eq!(
        (
            mirror.versions("wren.test/blog").len(),
            mirror.versions("finch.test/blog").len()
        ),
        (11, 1)
    );
    assert_eq!(mirror.blob_holding(b"deleted, and kept for a day"), None);

    mirror
        .run(&["sync", "wren.test", "--keep-versions=3", "--keep-deleted=0s"])
        .succeeds();
    assert_eq!(
        (
            mirror.versions("wren.test/blog").len(),
            mirror.versions("wren.test/gone").len()
        ),
        (3, 0)
    );
    mirror.run(&["verify"]).succeeds();
}

#[test]
fn a_deleted_account_stays_restorable_for_its_time_and_can_return_after_it() {
    let (_network, author, mut mirror, first) = mirrored(&[]);
    author.set_status(Some("deleted"));
    mirror.awaits_error(&author, "blog", "is deleted\"");
    mirror.awaits_absence(&author, "blog");
    mirror.stop();
    mirror.run(&["gc"]).succeeds();
    assert_eq!(mirror.export("wren.test/blog", &[]), first);

    mirror.start(&["--keep-deleted=0s"]);
    until(|| mirror.blob_holding(b"first").is_none() && mirror.sql("SELECT count(*) FROM blocks") == 0);
    assert_eq!(mirror.status()["sites"], json!([]));
    author.set_status(None);
    mirror.awaits(&author, "blog", &first);
}

#[test]
fn the_daemon_collects_old_blobs_but_not_shared_or_half_downloaded_ones() {
    let (network, author, mirror, _) = mirrored(&["--keep-versions=1"]);
    mirror.awaits(&author, "twin", &author.page("twin", "first"));
    network.pds.on(
        "getBlob",
        |reply| if reply.body == "slow" { reply.never() } else { reply },
    );
    author.publish("half", [("a", "arrived"), ("b", "slow")]);
    until(|| mirror.blob_holding(b"arrived").is_some());
    for text in ["second", "third", "second", "fourth"] {
        mirror.awaits(&author, "blog", &author.page("blog", text));
    }
    let kept =
        || ["first", "second", "third", "fourth", "arrived"].map(|text| mirror.blob_holding(text.as_bytes()).is_some());
    until_eq([true, false, false, true, true], kept);
    mirror.run(&["gc"]).succeeds();
    assert_eq!(kept(), [true, false, false, true, true]);
}

#[test]
fn gc_removes_what_has_expired_unless_it_is_a_dry_run_or_a_reader_holds_the_blobs() {
    let (_network, author, mut mirror, _) = mirrored(&[]);
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    mirror.stop();
    assert_eq!(
        mirror.run(&["gc", "--dry-run", "--keep-versions=1"]).succeeds(),
        "would remove 1 version and 1 blob, 5 B\n"
    );
    assert_eq!(
        mirror.run(&["gc", "--dry-run"]).succeeds(),
        "would remove 0 versions and 0 blobs, 0 B\n"
    );
    let reader = File::open(mirror.data.join("blobs")).unwrap();
    reader.lock_shared().unwrap();
    assert_says(
        &mirror.run(&["gc", "--keep-versions=1"]).succeeds(),
        "removed 0 versions and 0 blobs",
    );
    reader.unlock().unwrap();
    mirror.remove_database();
    assert_eq!(mirror.run(&["gc"]).succeeds(), "removed 1 version and 1 blob, 5 B\n");
    assert_eq!((mirror.blobs().len(), mirror.version_files().len()), (1, 1));
}

#[test]
fn exports_archives_and_verify_are_consistent_beside_redeploys_and_collection() {
    let (network, author, mirror, _) = mirrored(&["--keep-versions=1"]);
    let version = |round: u32| files((0..20).map(|page| (page.to_string(), format!("{round} {page}"))));
    let is_whole = |found: Files| (0..40).any(|round| found == version(round));
    mirror.awaits(&author, "blog", &author.publish("blog", version(0)));
    std::thread::scope(|scope| {
        let publisher = scope.spawn(|| {
            for round in 1..40 {
                mirror.awaits(&author, "blog", &author.publish("blog", version(round)));
                mirror.run(&["gc"]).succeeds();
            }
        });
        while !publisher.is_finished() {
            assert!(is_whole(mirror.export("wren.test/blog", &[])));
            mirror.run(&["verify"]).succeeds();
            let restored = Mirror::new(&network);
            restored.run(&["import", &mirror.archive(&[])]).succeeds();
            assert!(is_whole(restored.files(&author, "blog").unwrap()));
        }
    });
}

#[test]
fn hiding_and_showing_a_contributor_costs_no_history() {
    let (network, author, mirror, first) = mirrored(&["--keep-versions=2"]);
    let library = network.author("finch");
    library.put_subfs("theme", [library.file("site.css", "red")]);
    author.put_site("blog", [author.file("own", "own"), library.splice("theme")]);
    let (whole, own) = (files([("own", "own"), ("site.css", "red")]), files([("own", "own")]));
    for command in ["unblock", "block", "unblock", "block"] {
        mirror.run(&[command, &library.did]).succeeds();
        mirror.awaits(&author, "blog", if command == "block" { &own } else { &whole });
        mirror.awaits_state(&author, "blog", "live");
        mirror.run(&["gc"]).succeeds();
        mirror.run(&["verify"]).succeeds();
        assert_eq!(mirror.versions("wren.test/blog"), [1, 2]);
    }
    assert_eq!(
        (
            mirror.export("wren.test/blog", &[]),
            mirror.export("wren.test/blog", &["--version=1"])
        ),
        (whole, first)
    );
}

#[test]
fn gc_changes_only_the_promise_that_it_is_given() {
    let (_network, author, mirror, _) = mirrored(&["--keep-deleted=forever"]);
    mirror.run(&["gc", "--keep-versions=5"]).succeeds();
    mirror.awaits(&author, "later", &author.page("later", "found afterwards"));
    assert_eq!(
        mirror.sql("SELECT count(*) FROM sites WHERE keep_versions = 5 AND keep_deleted > 1e18"),
        2
    );
}

#[test]
fn no_number_of_deploys_today_removes_the_last_version_of_an_earlier_day() {
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    let Some(clock) = Clock::of(&mut mirror, "+0") else {
        return;
    };
    for (day, deploys) in [2, 2, 2, 4].into_iter().enumerate() {
        if day > 0 {
            clock.pass_hours(&network, 5 * 24);
        }
        for deploy in 0..deploys {
            author.page("blog", &format!("{day} {deploy}"));
            mirror.run(&["sync", "wren.test", "--keep-versions=2"]).succeeds();
        }
    }
    assert_eq!(mirror.versions("wren.test/blog"), [2, 4, 6, 9, 10]);
    assert!(mirror.blob_holding(b"1 1").is_some() && mirror.blob_holding(b"1 0").is_none());
    mirror.run(&["gc", "--keep-daily=3"]).succeeds();
    assert_eq!(mirror.versions("wren.test/blog"), [4, 6, 9, 10]);
    mirror.run(&["verify"]).succeeds();
}

#[test]
fn a_diff_is_unified_for_text_and_cannot_drive_a_terminal() {
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    for content in [
        [("a.txt", "one\r\ntwo\n"), ("gone.txt", "bye"), ("logo.png", "\0a")],
        [("a.txt", "one\r\n\x1b[2J\n"), ("new.txt", "hi\n"), ("logo.png", "\0b")],
    ] {
        mirror.run(&["diff", "wren.test/blog"]).fails(1, "");
        author.publish("blog", content);
        mirror.run(&["sync", "wren.test"]).succeeds();
    }
    let expected = [
        "--- a/a.txt\n+++ b/a.txt\n@@ -1,2 +1,2 @@\n one\r\n-two\n+\\u{1b}[2J\n",
        "--- a/gone.txt\n+++ /dev/null\n@@ -1 +0,0 @@\n-bye\n\\ No newline at end of file\n",
        "Binary files a/logo.png and b/logo.png differ\n",
        "--- /dev/null\n+++ b/new.txt\n@@ -0,0 +1 @@\n+hi\n",
    ];
    assert_eq!(mirror.run(&["diff", "wren.test/blog"]).succeeds(), expected.concat());
    assert_says(
        &mirror.run(&["diff", "wren.test/blog", "2", "1"]).succeeds(),
        "\n+two\n",
    );
    mirror.run(&["diff", "wren.test/blog", "7"]).fails(1, "it has 1, 2");
}
