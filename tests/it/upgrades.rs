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
    tar::Archive::new(flate2::read::GzDecoder::new(fixture)).unpack(&mirror.data).unwrap();
    mirror
}

fn assert_serves_the_fixture(mirror: &Mirror) {
    assert_says(&mirror.run(&["status"]).succeeds(), "2 sites (2 live)");
    assert_says(&mirror.run(&["verify"]).succeeds(), "2 sites, 3 files");
    assert_eq!(read_tree(&mirror.data.join("handles/wren.test/themed")), Some(files([("theme/site.css", "red")])));
    assert_eq!(mirror.export("wren.test/blog", &[]), files([("index.html", "second"), ("docs/page.html", "page")]));
    // The blog has settings, and the base domain a list of sites.
    assert_eq!(["hosts", "rules"].map(|name| fs::read_dir(mirror.data.join(name)).unwrap().count()), [2, 2]);
}

#[test]
fn a_data_directory_of_every_schema_is_read_untouched_and_migrates_whole() {
    let schemas = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/migrations")).unwrap().count();
    for schema in 1..=schemas {
        let mirror = mirror_of_schema(schema);
        let has_its_history = || {
            assert_eq!(mirror.history("wren.test/blog")["versions"][1]["removed"][0], "old.txt");
            assert_eq!(
                mirror.export("wren.test/blog", &["--version=1"]),
                files([("index.html", "first"), ("old.txt", "old")])
            );
            assert_eq!(mirror.export("wren.test/gone", &[]), files([("index.html", "deleted since")]));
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
        assert_eq!(mirror.data.join("handles/wren.test/blog/index.html").exists(), sites == "2 live");
    }
}

#[test]
fn files_from_before_charsets_were_checked_gain_theirs_and_keep_their_mtime() {
    let (mut mirror, port) = (mirror_of_schema(4), free_port());
    let modified =
        || fs::metadata(mirror.data.join("handles/wren.test/themed/theme/site.css")).unwrap().modified().unwrap();
    let before = modified();
    mirror.run(&["unblock", "wren.test"]).succeeds();
    assert_eq!(modified(), before);
    mirror.spawn(mirror.command(&["serve", "--listen", &port.to_string(), "--host=a.example=wren.test/themed"]));
    until(|| is_listening(port));
    assert_eq!(fetch(port, "a.example", "/theme/site.css", &[]).header("content-type"), "text/css; charset=utf-8");
}
