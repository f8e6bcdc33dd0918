//! `backup` and `--backup` to a directory: what is copied, what is removed, and what `status` says of it.

use std::fs;
use std::path::Path;

use crate::backup_tools::*;
use crate::client::{fetch, free_port};
use crate::harness::*;
use crate::network::records::*;

#[test]
fn a_backup_holds_the_files_of_blobs_and_is_not_touched_without_a_change() {
    let (_network, author, mirror) = synced();
    deploy(&author, &mirror, "blog", "second");
    mirror.run(&["pin", BLOG, "--version=1"]).succeeds();
    let disk = disk_of(&mirror);

    let first = mirror.run(&["backup", &disk]);
    assert_says(&first.stderr, "same file system as the mirror");
    let said = first.succeeds();
    assert_says(&said, "copied 2 versions, 2 blobs");
    assert_eq!(read_tree(Path::new(&disk)), read_tree(&mirror.data.join("blobs")));

    let before = mtimes(&disk);
    mirror.run(&["sync", "wren.test"]).succeeds();
    mirror.run(&["backup", &disk]).succeeds();
    mirror.remove_database();
    mirror.run(&["backup", &disk]).succeeds();
    assert_eq!(mtimes(&disk), before);
    mirror.run(&["verify"]).succeeds();
}

#[test]
fn what_expires_leaves_the_backup_but_a_blob_that_another_site_uses_stays() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    let sync = ["sync", "wren.test", "--keep-versions=1", "--backup", &disk];
    author.publish("blog", [("a", "only in the blog"), ("b", "shared")]);
    let other = author.page("other", "shared");
    mirror.run(&sync).succeeds();

    author.page("blog", "newest");
    mirror.run(&sync).succeeds();
    assert_eq!(holders_in(&disk, "only in the blog"), Vec::<&Path>::new());
    assert_eq!(read_tree(Path::new(&disk)), read_tree(&mirror.data.join("blobs")));
    assert_eq!(restored(&network, &mirror, &disk).files(&author, "other"), Some(other));
}

#[test]
fn what_the_mirror_merely_lacks_stays_with_its_blobs() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    let lost = author.publish("blog", [("a", "lost here"), ("b", "shared")]);
    author.page("other", "shared");
    mirror.run(&["sync", "wren.test"]).succeeds();
    deploy(&author, &mirror, "blog", "third");
    mirror.run(&["backup", &disk]).succeeds();

    fs::remove_file(mirror.version_file(2)).unwrap();
    mirror.remove_database();
    mirror.run(&["verify", "--repair"]).succeeds();
    mirror
        .run(&["forget", "wren.test/other", "--yes", "--backup", &disk])
        .succeeds();
    mirror.run(&["gc", "--unexplained"]).succeeds();
    mirror.run(&["backup", &disk]).succeeds();

    let restored = restored(&network, &mirror, &disk);
    assert_eq!(restored.export(BLOG, &["--version=2"]), lost);
    assert_eq!(restored.versions("wren.test/other"), [0; 0]);
}

#[test]
fn an_old_erasure_does_not_cover_a_later_version() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    mirror.run(&["backup", &disk]).succeeds();

    let forgotten = mirror.run(&["forget", BLOG, "--yes"]);
    assert_says(&forgotten.stderr, "holds what was erased until the next `backup`");
    forgotten.succeeds();
    let again = author.publish("blog", [("index.html", "first"), ("new.html", "new")]);
    mirror.run(&["sync", "wren.test", "--backup", &disk]).succeeds();

    let restored = restored(&network, &mirror, &disk);
    assert_eq!(restored.files(&author, "blog"), Some(again));
    assert_eq!(restored.versions(BLOG), [1]);
    assert_eq!(restored.version_files(), mirror.version_files());
}

#[test]
fn damage_in_the_mirror_is_reported_and_never_replaces_a_sound_copy() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    let data = mirror.data.join("blobs").display().to_string();
    deploy(&author, &mirror, "blog", "second");
    mirror.run(&["backup", &disk]).succeeds();

    damage(&mirror.version_file(1), "index.html");
    author.publish("blog", [("bad", "rots at once"), ("good", "is sound")]);
    mirror.run(&["sync", "wren.test"]).succeeds();
    let rotten = blob_in(&data, "rots at once");
    let sound = fs::read(&rotten).unwrap();
    fs::write(&rotten, vec![0; sound.len()]).unwrap();
    mirror.remove_database();

    for _ in 0..2 {
        mirror.run(&["backup", &disk]).fails(1, "version 3 of");
    }
    assert_says(
        backup_status(&mirror)["error"].as_str().unwrap(),
        "does not match its hash",
    );
    assert!(!copy_in(&disk, &mirror, &rotten).exists());

    fs::write(&rotten, sound).unwrap();
    mirror.run(&["backup", &disk]).succeeds();
    let restored = restored(&network, &mirror, &disk);
    assert_eq!(
        restored.export(BLOG, &["--version=1"]),
        files([("index.html", "first")])
    );
    assert_eq!(restored.versions(BLOG), [1, 2, 3]);
}

#[test]
fn a_version_that_a_repair_has_written_again_is_the_same_version() {
    let (_network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    mirror.run(&["backup", &disk]).succeeds();

    author.like();
    deploy(&author, &mirror, "other", "a later commit");
    let first = copy_in(&disk, &mirror, &mirror.data.join("blobs/0-versions"));
    let name = read_tree(&first).unwrap().into_keys().next().unwrap();
    damage(&mirror.data.join("blobs/0-versions").join(&name), "index.html");
    mirror.run(&["verify", "--repair"]).succeeds();
    mirror.remove_database();
    mirror.run(&["backup", &disk]).succeeds();
}

#[test]
fn what_is_lost_or_damaged_in_the_backup_is_copied_again() {
    let (_network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    deploy(&author, &mirror, "blog", "second");
    deploy(&author, &mirror, "blog", "third");
    mirror.run(&["block", "wren.test/other"]).succeeds();
    mirror.run(&["backup", &disk]).succeeds();

    fs::remove_file(blob_in(&disk, "first")).unwrap();
    fs::write(blob_in(&disk, "second"), "cut").unwrap();
    fs::remove_file(copy_in(&disk, &mirror, &mirror.version_file(1))).unwrap();
    damage(&copy_in(&disk, &mirror, &mirror.version_file(3)), "index.html");
    damage(&holders_in(&disk, "\"blocked\"")[0], "other");
    assert_says(&mirror.run(&["verify", &disk]).stdout, "4 problems");

    mirror.run(&["backup", &disk]).succeeds();
    assert_eq!(read_tree(Path::new(&disk)), read_tree(&mirror.data.join("blobs")));
}

#[test]
fn a_replaced_partial_copy_takes_its_blobs_with_it() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    let sync = ["sync", "wren.test", "--max-file-size=100", "--backup", &disk];
    for draft in ["early draft", "late draft"] {
        author.publish("blog", [("draft", draft.into()), ("large", "x".repeat(200))]);
        mirror.run(&sync).fails(1, "max-file-size");
    }

    assert_eq!(holders_in(&disk, "early draft"), Vec::<&Path>::new());
    let restored = restored(&network, &mirror, &disk);
    restored.run(&["export", BLOG, "--partial", "--to=rescued"]);
    let rescued = read_tree(&restored.scratch.path().join("rescued"));
    assert_eq!(rescued, Some(files([("draft", "late draft")])));
}

#[test]
fn the_daemon_keeps_it_current_and_says_why_when_it_cannot() {
    let scratch = tempfile::tempdir().unwrap();
    let disk = scratch.path().join("disk").display().to_string();
    let port = free_port();
    let (network, author, mirror, _) = mirrored(&["--backup", &disk, "--metrics-listen", &port.to_string()]);
    let get = |path: &str| fetch(port, "localhost", path, &[]).text();
    awaits_backup(&mirror);
    assert_says(&get("/metrics"), "wisp_mirror_backup_failing 0");
    assert_says(&get("/metrics"), "wisp_mirror_backup_behind_seconds ");
    assert_says(&mirror.run(&["status"]).stdout, &format!("Backup {disk}: up to date"));

    // An unmounted disk leaves an empty directory.
    let unmounted = scratch.path().join("unmounted");
    fs::rename(&disk, &unmounted).unwrap();
    fs::create_dir(&disk).unwrap();
    let second = author.page("blog", "second");
    mirror.awaits(&author, "blog", &second);
    until(|| backup_status(&mirror)["error"].is_string());
    for text in [mirror.run(&["status"]).stdout, get("/")] {
        assert_says(&text, "1 change behind");
        assert_says(&text, "if it is a disk, mount it");
    }
    assert_says(&get("/metrics"), "wisp_mirror_backup_failing 1");
    assert_says(&get("/metrics"), "wisp_mirror_backup_backlog 1");
    assert_eq!(read_tree(Path::new(&disk)), Some(Files::new()));

    fs::rename(&unmounted, &disk).unwrap();
    awaits_backup(&mirror);
    assert_eq!(restored(&network, &mirror, &disk).files(&author, "blog"), Some(second));

    mirror.run(&["block", BLOG]).succeeds();
    awaits_backup(&mirror);
    assert_eq!(restored(&network, &mirror, &disk).files(&author, "blog"), None);
}

#[test]
fn backups_beside_a_daemon_that_is_deploying_always_restore() {
    let scratch = tempfile::tempdir().unwrap();
    let disk = scratch.path().join("disk").display().to_string();
    let (network, author, mirror, _) = mirrored(&["--keep-versions=1", "--backup", &disk]);
    // Every other edition brings back blobs that the one before has had removed.
    let edition = |round: u32| files((0..20).map(|page| (page.to_string(), format!("{} {page}", round % 2))));

    std::thread::scope(|scope| {
        let deploying = scope.spawn(|| {
            for round in 0..12 {
                mirror.awaits(&author, "blog", &author.publish("blog", edition(round)));
                mirror.run(&["gc"]).succeeds();
            }
        });
        while !deploying.is_finished() {
            mirror.run(&["backup", &disk]).succeeds();
            assert!(restored(&network, &mirror, &disk).files(&author, "blog").is_some());
        }
    });

    awaits_backup(&mirror);
    assert_eq!(
        restored(&network, &mirror, &disk).files(&author, "blog"),
        Some(edition(11))
    );
}

#[test]
fn purge_fails_until_it_reaches_the_backup_or_that_is_retired() {
    let (_network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    for rkey in ["casino", "lottery"] {
        author.page(rkey, &format!("forbidden {rkey}"));
    }
    mirror.run(&["sync", "wren.test", "--backup", &disk]).succeeds();

    // A run without the option does not make the mirror forget its backup.
    let without = mirror.run(&["sync", "wren.test"]);
    assert_says(&without.stderr, &format!("{disk} is falling behind"));
    without.succeeds();

    let away = format!("{disk}.away");
    fs::rename(&disk, &away).unwrap();
    let purge = |rkey: &str| mirror.run(&["purge", &format!("wren.test/{rkey}"), "--yes"]);
    purge("casino").fails(1, "may still hold what was erased");
    assert_says(&mirror.run(&["status"]).stdout, "it still holds what was erased");
    mirror.remove_database();
    purge("casino").fails(1, "may still hold what was erased");

    fs::rename(&away, &disk).unwrap();
    purge("casino").succeeds();
    assert_eq!(holders_in(&disk, "forbidden casino"), Vec::<&Path>::new());

    fs::remove_dir_all(&disk).unwrap();
    purge("lottery").fails(1, "`retire` it");
    mirror.run(&["retire", &away]).fails(1, &format!("it has {disk}"));
    mirror.run(&["retire", &disk]).succeeds();
    purge("lottery").succeeds();
    assert_eq!(mirror.status()["backups"], serde_json::json!([]));
}

#[test]
fn a_location_that_is_no_safe_place_is_refused() {
    let (_network, _author, mirror) = synced();
    let link = mirror.scratch.path().join("link");
    std::os::unix::fs::symlink(mirror.data.join("sites"), &link).unwrap();

    for inside in [
        mirror.data.join("blobs"),
        link.join("backup"),
        mirror.scratch.path().to_owned(),
    ] {
        let inside = inside.to_str().unwrap();
        mirror
            .run(&["backup", inside])
            .fails(1, "would overlap the data directory");
        mirror
            .run(&["sync", "--backup", inside])
            .fails(1, "would overlap the data directory");
    }
    mirror
        .run(&["backup", "nas:/backup"])
        .fails(2, "expected a directory, or s3://");
    mirror.run(&["backup"]).fails(2, "LOCATION");
    mirror
        .run(&["backup", "s3://backups/wisp"])
        .fails(1, "AWS_ACCESS_KEY_ID");
    assert_eq!(mirror.status()["backups"], serde_json::json!([]));
}

#[test]
fn a_daemon_removes_the_blobs_of_each_partial_copy_that_it_replaces() {
    let scratch = tempfile::tempdir().unwrap();
    let disk = scratch.path().join("disk").display().to_string();
    let (_network, author, _mirror, _) = mirrored(&["wren.test", "--max-file-size=100", "--backup", &disk]);
    let holders = |text: &str| holders_in(&disk, text).len();

    for round in 1..=3 {
        author.publish(
            "blog",
            [("draft", format!("draft {round}")), ("large", "x".repeat(200))],
        );
        until(|| holders(&format!("draft {round}")) == 1 && holders(&format!("draft {}", round - 1)) == 0);
    }
}

#[test]
fn a_version_that_is_damaged_in_the_mirror_does_not_cost_the_backup_its_last_one() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    mirror.run(&["backup", &disk]).succeeds();

    author.page("blog", "second");
    mirror.run(&["sync", "wren.test", "--keep-versions=1"]).succeeds();
    damage(&mirror.version_file(2), "index.html");
    mirror.run(&["backup", &disk]).fails(1, "is damaged");
    assert_eq!(restored(&network, &mirror, &disk).versions(BLOG), [1]);
}

#[test]
fn purge_says_so_if_damage_in_the_backup_hides_which_blobs_to_remove() {
    let (_network, _author, mirror) = synced();
    let disk = disk_of(&mirror);
    mirror.run(&["sync", "wren.test", "--backup", &disk]).succeeds();

    damage(&copy_in(&disk, &mirror, &mirror.version_file(1)), "publishedAt");
    mirror.run(&["purge", BLOG, "--yes"]).fails(1, "its blobs may stay");
}
