//! `verify` and `verify --repair`.

use std::fs::{self, File};
use std::io::Write;

use crate::harness::*;

fn findings(mirror: &Mirror, arguments: &[&str]) -> String {
    mirror.run(&[&["verify"], arguments].concat()).fails(1, "").stdout
}

#[test]
fn changed_missing_and_stray_files_are_named_and_repaired_with_or_without_the_daemon() {
    let (network, author, mut mirror, _) = mirrored(&[]);
    let site = author.publish(
        "blog",
        ["sly", "gone", "link", "fine"].map(|name| (format!("d/{name}"), name)),
    );
    mirror.awaits(&author, "blog", &site);
    mirror.awaits_state(&author, "blog", "live");
    assert_says(
        &mirror.run(&["verify"]).succeeds(),
        "1 site, 4 files, 2 versions and 5 blobs: all sound",
    );
    network.pds.forget_calls();

    for has_daemon in [true, false] {
        if !has_daemon {
            mirror.stop();
        }
        let at = |name: &str| mirror.path(&author, "blog").join("d").join(name);
        let modified = |name: &str| fs::metadata(at(name)).unwrap().modified().unwrap();
        let (before, fine, mut sly) = (modified("sly"), modified("fine"), File::create(at("sly")).unwrap());
        sly.write_all(b"SLY").and_then(|()| sly.set_modified(before)).unwrap();
        fs::remove_file(at("gone"))
            .and_then(|()| fs::remove_file(at("link")))
            .unwrap();
        std::os::unix::fs::symlink("fine", at("link")).unwrap();
        fs::write(at("extra\n"), "")
            .and_then(|()| fs::create_dir_all(mirror.data.join("sites/nobody/site")))
            .unwrap();

        let found = findings(&mirror, &[]);
        for (kind, name) in [
            ("changed", "sly"),
            ("missing", "gone"),
            ("changed", "link"),
            ("stray  ", "extra\\n"),
        ] {
            assert_says(&found, &format!("{kind} sites/{}/blog/d/{name}\n", author.did));
        }
        assert_says(&found, "stray   sites/nobody\n");
        assert_says(&mirror.run(&["verify", "--repair"]).succeeds(), "repaired 6 problems");
        assert_eq!(mirror.files(&author, "blog").as_ref(), Some(&site));
        assert!(modified("fine") == fine && modified("sly") > before);
    }
    assert_eq!(
        (network.pds.count("getBlob"), mirror.versions("wren.test/blog")),
        (0, vec![1, 2])
    );
}

#[test]
fn a_lost_blob_is_queued_for_download_or_comes_back_from_an_archive() {
    let (network, author, mut mirror, _) = mirrored(&[]);
    let archive = mirror.archive(&[]);
    let second = author.publish("blog", [("a", "second"), ("b", "fine")]);
    mirror.awaits(&author, "blog", &second);
    mirror.stop();
    fs::write(mirror.blob_holding(b"second").unwrap(), "rotten").unwrap();
    fs::remove_file(mirror.blob_holding(b"first").unwrap()).unwrap();
    fs::remove_file(mirror.path(&author, "blog").join("a")).unwrap();
    mirror
        .run(&["archive", "--to=x.car"])
        .fails(1, "does not match its hash");
    assert!(!mirror.scratch.path().join("x.car").exists());

    let found = findings(&mirror, &[]);
    assert!(
        found.contains("damaged blobs/") && found.contains("missing blobs/"),
        "{found}"
    );
    network.pds.forget_calls();
    assert_says(&findings(&mirror, &["--repair"]), "3 problems left");
    assert!(network.pds.calls().is_empty());
    assert_says(&mirror.run(&["sync"]).succeeds(), "downloaded 1 blob");
    assert_eq!(mirror.files(&author, "blog"), Some(second));

    assert_says(&findings(&mirror, &[]), "needed by version 1");
    mirror.run(&["import", &archive]).succeeds();
    mirror.run(&["verify"]).succeeds();
}

#[test]
fn damage_inside_the_database_is_found_and_mended() {
    for (damage, finding) in [
        (
            "UPDATE blocks SET data = x'00' WHERE is_node = 0",
            "place.wisp.fs/blog is lost",
        ),
        ("DELETE FROM records", "not those that the commit signs"),
        (
            "UPDATE accounts SET commit_block = substr(commit_block, 2)",
            "the records of",
        ),
        ("UPDATE versions SET size = 99", "it misdescribes version 1 of"),
        (
            "UPDATE trees SET content = CAST(replace(CAST(content AS TEXT), 'index', 'other') AS BLOB)",
            "changed sites/",
        ),
        (
            "UPDATE sites SET version_id = NULL; DELETE FROM versions",
            "it is behind blobs/",
        ),
    ] {
        let (_network, author, mut mirror, first) = mirrored(&[]);
        mirror.stop();
        mirror.sql(damage);
        assert_says(&findings(&mirror, &[]), finding);
        mirror.run(&["verify", "--repair"]);
        mirror.run(&["sync"]).succeeds();
        mirror.run(&["verify"]).succeeds();
        assert_eq!(mirror.files(&author, "blog"), Some(first), "{damage}");
    }
}

#[test]
fn what_keeps_a_web_server_out_is_a_problem_too() {
    let (_network, author, mut mirror, _) = mirrored(&[]);
    let host = mirror.host_of(&author, "blog");
    mirror.stop();
    fs::remove_dir_all(mirror.data.join("hosts")).unwrap();
    fs::set_permissions(
        mirror.path(&author, "blog"),
        std::os::unix::fs::PermissionsExt::from_mode(0o700),
    )
    .unwrap();
    assert_says(
        &findings(&mirror, &[]),
        &format!("changed sites/{}/blog\nmissing hosts/{host}\n", author.did),
    );
    assert_says(&mirror.run(&["verify", "--repair"]).succeeds(), "repaired 2 problems");
}
