//! What earlier versions stored opens whole. The fixtures were made by the version that their name
//! gives, from the reference PDS and wispctl, and must never be made again.

use std::fs::{self, File};

use crate::client::*;
use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn mirror_of_schema(schema: usize) -> Mirror {
    let mirror = Mirror::new(&Network::start());
    let fixture = File::open(format!("{FIXTURES}/schema-{schema}.tar.gz")).expect("each migration needs a fixture");
    tar::Archive::new(flate2::read::GzDecoder::new(fixture))
        .unpack(&mirror.data)
        .unwrap();
    mirror
}

fn assert_serves_the_fixture(mirror: &Mirror) {
    assert_says(&mirror.run(&["status"]).succeeds(), "2 sites (2 live)");
    assert_says(&mirror.run(&["verify"]).succeeds(), "2 sites, 3 files");
    assert_eq!(
        read_tree(&mirror.data.join("handles/wren.test/themed")),
        Some(files([("theme/site.css", "red")]))
    );
    assert_eq!(
        mirror.export("wren.test/blog", &[]),
        files([("index.html", "second"), ("docs/page.html", "page")])
    );
    // The blog has settings, and the base domain a list of sites.
    assert_eq!(
        ["hosts", "rules"].map(|name| fs::read_dir(mirror.data.join(name)).unwrap().count()),
        [2, 2]
    );
}

#[test]
fn a_data_directory_of_every_schema_is_read_untouched_and_migrates_whole() {
    let schemas = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/migrations"))
        .unwrap()
        .count();
    for schema in 1..=schemas {
        let mirror = mirror_of_schema(schema);
        let has_its_history = || {
            assert_eq!(mirror.history("wren.test/blog")["versions"][1]["removed"][0], "old.txt");
            assert_eq!(
                mirror.export("wren.test/blog", &["--version=1"]),
                files([("index.html", "first"), ("old.txt", "old")])
            );
            assert_eq!(
                mirror.export("wren.test/gone", &[]),
                files([("index.html", "deleted since")])
            );
            mirror.run(&["verify"]).succeeds();
        };
        let stored = fs::read(mirror.data.join("mirror.db")).unwrap();
        has_its_history();
        assert!(fs::read(mirror.data.join("mirror.db")).unwrap() == stored);

        assert_eq!(mirror.run(&["gc"]).succeeds(), "removed 0 versions and 0 blobs, 0 B\n");
        mirror.run(&["unblock", "wren.test"]).succeeds();
        has_its_history();
        assert_serves_the_fixture(&mirror);
    }
}

#[test]
fn an_archive_of_format_1_imports() {
    let mirror = Mirror::new(&Network::start());
    mirror.run(&["import", &format!("{FIXTURES}/format-1.car")]).succeeds();
    assert_serves_the_fixture(&mirror);
}

#[test]
fn an_account_that_schema_4_hid_on_the_relays_say_is_shown_again_unless_it_was_taken_down() {
    for (hide, sites) in [
        ("UPDATE accounts SET relay_status = 'throttled'", "2 live"),
        ("UPDATE accounts SET relay_status = 'desynchronized'", "2 live"),
        ("UPDATE accounts SET relay_status = 'takendown'", "2 hidden"),
        // Until its PDS has been asked.
        ("UPDATE accounts SET relay_status = 'deactivated'", "2 hidden"),
    ] {
        let mirror = mirror_of_schema(4);
        mirror.sql(hide);
        mirror.sql("UPDATE sites SET served = 0");
        fs::remove_dir_all(mirror.data.join("sites")).unwrap();
        // Any command that changes the tree brings all of it up to date.
        mirror.run(&["block", "did:web:other.test"]).succeeds();
        assert_says(&mirror.run(&["status"]).succeeds(), sites);
        assert_eq!(
            mirror.data.join("handles/wren.test/blog/index.html").exists(),
            sites == "2 live"
        );
    }
}

#[test]
fn files_from_before_charsets_were_checked_gain_theirs_and_keep_their_mtime() {
    let (mut mirror, port) = (mirror_of_schema(4), free_port());
    let modified = || {
        fs::metadata(mirror.data.join("handles/wren.test/themed/theme/site.css"))
            .unwrap()
            .modified()
            .unwrap()
    };
    let before = modified();
    mirror.run(&["unblock", "wren.test"]).succeeds();
    assert_eq!(modified(), before);
    mirror.spawn(mirror.command(&[
        "serve",
        "--listen",
        &port.to_string(),
        "--host=a.example=wren.test/themed",
    ]));
    until(|| is_listening(port));
    assert_eq!(
        fetch(port, "a.example", "/theme/site.css", &[]).header("content-type"),
        "text/css; charset=utf-8"
    );
}

#[test]
fn a_kill_during_the_move_from_schema_4_into_files_loses_nothing() {
    assert_survives_kills_while_upgrading(4);
}

#[test]
fn a_kill_during_the_move_from_schema_12_into_files_loses_nothing() {
    assert_survives_kills_while_upgrading(12);
}

fn assert_survives_kills_while_upgrading(schema: usize) {
    if !can_run("strace", &["true"]) {
        return;
    }
    let histories =
        |mirror: &Mirror| ["blog", "gone", "themed"].map(|site| mirror.history(&format!("wren.test/{site}")));
    let untouched = mirror_of_schema(schema);
    let expected_histories = histories(&untouched);

    let mut kills = 0;
    for call in ["fsync", "rename,renameat,renameat2", "pwrite64"] {
        for nth in [1, 2, 3, 5, 40] {
            let mirror = mirror_of_schema(schema);
            let killed = format!("exec strace -f -o /dev/null -e inject={call}:signal=KILL:when={nth} \"$0\" \"$@\"");
            let finished = Finished::of(&mut mirror.command_after(&killed, &["gc"]));
            if finished.code != Some(0) {
                kills += 1;
            }
            assert_eq!(histories(&mirror), expected_histories);

            mirror.run(&["gc"]).succeeds();
            mirror.remove_database();
            mirror.run(&["verify", "--repair"]).succeeds();
            assert_eq!(histories(&mirror), expected_histories);
            assert_eq!(mirror.blobs(), untouched.blobs());
        }
    }
    assert!(kills >= 8, "{kills}");
}

#[test]
fn the_decisions_of_schema_12_move_into_files_and_its_database_cannot_undo_later_ones() {
    let mirror = mirror_of_schema(12);
    mirror.sql("INSERT INTO blocked SELECT did, rkey FROM sites WHERE rkey = 'themed'");
    mirror.sql("UPDATE sites SET pinned = 1, distrusted = 1, version_id = (SELECT min(id) FROM versions WHERE site_id = sites.id) WHERE rkey = 'blog'");
    let old = mirror.database();
    mirror.run(&["gc"]).succeeds();
    mirror.remove_database();
    mirror.run(&["verify", "--repair"]).succeeds();
    let pinned = files([("blog/index.html", "first"), ("blog/old.txt", "old")]);
    assert_eq!(read_tree(&mirror.data.join("handles/wren.test/")), Some(pinned));

    mirror.run(&["purge", "wren.test/blog", "--yes"]).succeeds();
    mirror.put_database(&old);
    mirror.run(&["verify", "--repair"]).succeeds();
    assert_eq!(
        (read_tree(&mirror.data.join("sites")), mirror.holders("old.txt")),
        (Some(Files::new()), vec![])
    );
}

#[test]
fn an_old_database_beside_another_history_of_its_sites_is_refused_with_both_kept() {
    let mirror = mirror_of_schema(12);
    let old = mirror.database();
    mirror.sql("UPDATE versions SET published_at = published_at + 1");
    mirror.run(&["gc"]).succeeds();
    let filed = mirror.version_files();
    mirror.put_database(&old);
    mirror.run(&["gc"]).fails(1, "has another version 1 of");
    assert_eq!(mirror.version_files(), filed);
    for directory in ["blobs/0-versions", "blobs/0-decisions"] {
        fs::remove_dir_all(mirror.data.join(directory)).unwrap();
    }
    mirror.run(&["gc"]).succeeds();
    assert_serves_the_fixture(&mirror);
}
