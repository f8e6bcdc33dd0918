//! Kills, power cuts, and people who tidy up by hand.

use std::fs;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;
use crate::network::Network;

#[test]
fn a_kill_at_any_moment_leaves_a_whole_version_and_the_next_start_converges() {
    let (_network, author, mut mirror, first) = mirrored(&[]);
    let mut versions = vec![first];
    for round in 0..16_u64 {
        let pages = (0..40).map(|page| (format!("d{}/{page}", page % 4), format!("{round} {page}")));
        versions.push(author.publish("blog", pages));
        // Not a wait for anything: this picks the moment.
        std::thread::sleep(Duration::from_millis(round * round));
        mirror.signal(Signal::KILL);
        assert!(versions.contains(&mirror.files(&author, "blog").unwrap()));
        mirror.start(&[]);
        mirror.awaits(&author, "blog", versions.last().unwrap());
    }
    mirror.awaits_state(&author, "blog", "live");
    until(|| fs::read_dir(mirror.data.join("staging")).unwrap().count() == 0);
    assert!(
        read_tree(&mirror.data.join("blobs/incoming"))
            .unwrap_or_default()
            .is_empty()
    );
}

#[test]
fn after_a_kill_only_what_was_lacking_or_torn_is_downloaded() {
    let (network, author, mut mirror, _) = mirrored(&[]);
    network.pds.on(
        "getBlob",
        |reply| if reply.body == "slow" { reply.never() } else { reply },
    );
    let site = author.publish("blog", [("a", "kept"), ("b", "torn"), ("c", "slow")]);
    until(|| mirror.blob_holding(b"kept").is_some() && mirror.blob_holding(b"torn").is_some());
    mirror.signal(Signal::KILL);

    // What a power cut makes of a file that was not flushed.
    fs::write(mirror.blob_holding(b"torn").unwrap(), [0; 4]).unwrap();
    network.pds.behave();
    network.pds.forget_calls();
    mirror.start(&[]);
    mirror.awaits(&author, "blog", &site);
    assert_eq!(network.pds.count("getBlob"), 2);
}

#[test]
fn blobs_then_the_version_then_the_swap_are_flushed_in_order() {
    if !can_run("strace", &["true"]) {
        return;
    }
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    author.page("blog", "first");
    mirror.run(&["sync"]).succeeds();
    author.publish("blog", [("docs/page.html", "second")]);
    let traced = "exec strace -fy -e trace=fsync,rename,renameat,renameat2,pwrite64 -o trace \"$0\" \"$@\"";
    Finished::of(&mut mirror.command_after(traced, &["sync"])).succeeds();

    let trace = fs::read_to_string(mirror.scratch.path().join("trace")).unwrap();
    let (before, after) = trace.split_once("RENAME_EXCHANGE").unwrap();
    let (content, named) = before.split_once("/0-versions/").unwrap();
    for flushed in ["/docs/page.html>", "/docs>", "/bafk", "/blobs>", "/incoming/.tmp"] {
        assert!(
            content
                .lines()
                .any(|line| line.contains("fsync(") && line.contains(flushed)),
            "{flushed} in {content}"
        );
    }
    // The name of the version's file is flushed before the database hears of it.
    let (unindexed, _) = named.split_once("mirror.db-wal>").unwrap();
    assert!(
        unindexed
            .lines()
            .any(|line| line.contains("fsync(") && line.contains("/0-versions/")),
        "{named}"
    );
    assert_says(after, &format!("/sites/{}>", author.did));
}

#[test]
fn what_is_removed_by_hand_comes_back_without_a_download() {
    let (network, author, mut mirror, first) = mirrored(&[]);
    author.put_site("blog", [author.splice("nowhere")]);
    mirror.awaits_state(&author, "blog", "failed");
    network.pds.forget_calls();

    fs::remove_dir_all(mirror.data.join("sites")).unwrap();
    fs::remove_dir_all(mirror.data.join("handles")).unwrap();
    until_eq(Some(first.clone()), || {
        read_tree(&mirror.data.join("handles/wren.test/blog"))
    });
    mirror.stop();
    fs::remove_dir_all(mirror.path(&author, "blog")).unwrap();
    mirror.run(&["sync"]).fails(1, "nowhere");
    assert_eq!(
        (mirror.files(&author, "blog"), network.pds.count("getBlob")),
        (Some(first), 0)
    );
}

#[test]
fn a_second_writer_is_refused() {
    let (_network, author, mirror, _) = mirrored(&[]);
    for command in ["run", "sync"] {
        mirror
            .run(&[command])
            .fails(1, "another wisp-mirror is already writing");
    }
    mirror.awaits(&author, "blog", &author.page("blog", "undisturbed"));
}

#[test]
fn a_database_from_a_newer_release_or_a_damaged_one_with_no_ledger_is_refused_untouched() {
    let (_network, author, mut mirror, first) = mirrored(&[]);
    mirror.stop();
    mirror.sql("INSERT INTO _sqlx_migrations VALUES (9999, 'the future', '2040-01-01', 1, x'00', 1)");
    for command in ["run", "sync", "status"] {
        mirror.run(&[command]).fails(1, "newer release");
    }
    fs::remove_dir_all(mirror.data.join("blobs/0-decisions")).unwrap();
    fs::write(mirror.data.join("mirror.db"), "not SQLite ".repeat(500)).unwrap();
    mirror.run(&["sync"]).fails(1, "not a database");
    assert_eq!(
        fs::read_to_string(mirror.data.join("mirror.db")).unwrap(),
        "not SQLite ".repeat(500)
    );
    assert_eq!(mirror.files(&author, "blog"), Some(first));
}
