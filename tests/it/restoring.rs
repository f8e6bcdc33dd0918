//! `restore` and `verify LOCATION`.

use std::fs;
use std::path::Path;

use sha2::{Digest, Sha256};

use crate::backup_tools::*;
use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;

#[test]
fn a_restore_brings_back_history_and_every_decision_with_no_network() {
    let network = Network::start();
    let wren = network.author("wren");
    let finch = network.author("finch");
    let mirror = Mirror::new(&network);
    let disk = disk_of(&mirror);
    let sync = [
        "sync",
        "wren.test",
        "finch.test/nest",
        "--keep-versions=3",
        "--host=blog.example.com=wren.test/blog",
    ];

    finch.page("nest", "nest");
    finch.put_subfs("theme", [finch.file("theme.css", "by finch")]);
    wren.put_site("mixed", [wren.file("own.html", "own"), finch.splice("theme")]);
    for rkey in ["deleted", "blocked", "purged"] {
        wren.page(rkey, &format!("the {rkey} site"));
    }
    for edition in ["first", "second", "third", "fourth"] {
        wren.page("blog", edition);
        mirror.run(&sync).succeeds();
    }
    wren.delete(FS, "deleted");
    finch.set_status(Some("deactivated"));
    mirror.run(&sync).succeeds();
    mirror.run(&["pin", BLOG, "--version=3"]).succeeds();
    mirror.run(&["block", "wren.test/blocked"]).succeeds();
    let archive = mirror.archive(&["wren.test/purged"]);
    mirror.run(&["purge", "wren.test/purged", "--yes"]).succeeds();
    mirror.run(&["backup", &disk]).succeeds();
    let before = mtimes(&disk);

    let new = offline_mirror(&network, &mirror);
    assert_says(&new.run(&["verify", &disk]).succeeds(), "5 sites, 7 versions");
    assert!(!new.data.exists());
    let finished = new.run(&["restore", &disk, "--on-change=touch hook-ran"]);
    assert!(!finished.stderr.contains("mirror.db"), "{finished:?}");
    let said = finished.succeeds();
    assert_says(&said, &format!("the mirror had a backup at {disk}"));
    assert_says(&said, &format!("the mirror followed {} (wren.test)", wren.did));
    assert_says(&said, &format!("the mirror followed {}/nest (finch.test)", finch.did));
    assert_says(&said, &format!("--host blog.example.com={}/blog", wren.did));
    assert!(!new.scratch.path().join("hook-ran").exists());
    assert_eq!(mtimes(&disk), before);

    assert_eq!(
        read_tree(&new.data.join("sites")),
        read_tree(&mirror.data.join("sites"))
    );
    assert_eq!(new.files(&wren, "mixed"), Some(files([("own.html", "own")])));
    assert_eq!(
        read_tree(&new.data.join("hosts/blog.example.com")),
        Some(files([("index.html", "third")]))
    );
    assert_eq!(new.history(BLOG), mirror.history(BLOG));
    assert_eq!(new.status()["blocked"], mirror.status()["blocked"]);
    assert_eq!(
        new.export("wren.test/deleted", &[]),
        files([("index.html", "the deleted site")])
    );
    new.run(&["import", &archive]);
    assert_eq!(new.holders("the purged site"), [""; 0]);
    new.run(&["verify"]).succeeds();

    let mut new = new;
    go_online(&mut new, &mirror);
    wren.page("blog", "fifth");
    assert_says(&new.run(&["sync", "wren.test"]).succeeds(), "downloaded 1 blob");
    assert_eq!(new.versions(BLOG).last(), Some(&5));
}

#[test]
fn named_targets_are_restored_alone() {
    let (network, wren, mirror) = synced();
    let finch = network.author("finch");
    let nest = finch.page("nest", "nest");
    let notes = wren.page("notes", "notes");
    mirror.run(&["sync"]).succeeds();
    let disk = disk_of(&mirror);
    mirror.run(&["backup", &disk]).succeeds();
    fs::remove_file(blob_in(&disk, "first")).unwrap();

    let by_did = format!("{}/notes", wren.did);
    for target in ["wren.test/notes", &by_did] {
        let new = offline_mirror(&network, &mirror);
        assert_says(
            &new.run(&["restore", &disk, target]).succeeds(),
            "restored 1 site, 1 version and 1 blob",
        );
        assert_eq!(new.files(&wren, "notes").as_ref(), Some(&notes));
        assert_eq!(new.blobs().len(), 1);
    }

    let new = offline_mirror(&network, &mirror);
    new.run(&["restore", &disk, "nobody.test"])
        .fails(1, "no account in it has the handle");
    new.run(&["restore", &disk, "finch.test/typo"])
        .fails(1, "it has no site of finch.test/typo");
    new.run(&["restore", &disk, "finch.test"]).succeeds();
    assert_eq!(new.files(&finch, "nest"), Some(nest));
}

#[test]
fn a_restore_goes_on_past_damage_lists_it_and_serves_nothing_that_may_be_withdrawn() {
    let (network, wren, mirror) = synced();
    let finch = network.author("finch");
    finch.page("spam", "spam");
    wren.page("blog", "second");
    mirror.run(&["sync"]).succeeds();
    wren.page("blog", "third");
    mirror.run(&["sync", "wren.test"]).succeeds();
    let newest = deploy(&wren, &mirror, "blog", "fourth");
    deploy(&wren, &mirror, "broken", "a current page");
    mirror.run(&["block", "finch.test"]).succeeds();
    let disk = disk_of(&mirror);
    mirror.run(&["backup", &disk]).succeeds();

    let rotten = blob_in(&disk, "a current page");
    fs::write(&rotten, "other bytes").unwrap();
    let missing = blob_in(&disk, "second");
    fs::remove_file(&missing).unwrap();
    let version = copy_in(&disk, &mirror, &mirror.version_file(3));
    damage(&version, "index.html");
    let block = holders_in(&disk, "\"blocked\":[\"*\"]").remove(0);
    damage(&block, "blocked");

    let new = offline_mirror(&network, &mirror);
    for command in ["verify", "restore"] {
        let finished = new.run(&[command, &disk]);
        assert_eq!(finished.code, Some(1), "{finished:?}");
        for (kind, path) in [
            ("damaged", &rotten),
            ("missing", &missing),
            ("damaged", &version),
            ("damaged", &block),
        ] {
            let path = path.strip_prefix(&disk).unwrap().display();
            assert_says(&finished.stdout, &format!("{kind} {path}"));
        }
    }
    assert_eq!(new.files(&wren, "blog"), Some(newest));
    assert_eq!(new.export(BLOG, &["--version=1"]), files([("index.html", "first")]));
    assert_eq!(new.files(&wren, "broken"), None);
    assert_eq!(new.files(&finch, "spam"), None);
}

#[test]
fn a_file_that_has_vanished_from_the_backup_is_noticed() {
    let (_network, author, mirror) = synced();
    deploy(&author, &mirror, "blog", "second");
    mirror.run(&["block", BLOG]).succeeds();
    let disk = disk_of(&mirror);
    mirror.run(&["backup", &disk]).succeeds();

    fs::remove_file(copy_in(&disk, &mirror, &mirror.version_file(1))).unwrap();
    fs::remove_file(&holders_in(&disk, "\"blocked\"")[0]).unwrap();
    let finished = mirror.run(&["verify", &disk]);
    assert_eq!(finished.code, Some(1));
    assert_says(&finished.stdout, "missing 0-versions: 1 version");
    assert_says(&finished.stdout, "missing 0-decisions: 1 file");
}

/// Replaces one part of a version's file, and gives it the right hash, as somebody with the store's keys could.
fn replace_part(file: &Path, kind: &str, change: impl FnOnce(Vec<u8>) -> Vec<u8>) {
    let bytes = fs::read(file).unwrap();
    let start = memchr::memmem::find(&bytes, format!("wisp-mirror {kind} ").as_bytes()).unwrap();
    let content_start = start + memchr::memchr(b'\n', &bytes[start..]).unwrap() + 1;
    let line = str::from_utf8(&bytes[start..content_start]).unwrap();
    let length: usize = line.split(' ').nth(2).unwrap().parse().unwrap();

    let content = change(bytes[content_start..][..length].to_vec());
    let line = format!(
        "wisp-mirror {kind} {} {}\n",
        content.len(),
        hex::encode(Sha256::digest(&content))
    );
    let parts = [
        &bytes[..start],
        line.as_bytes(),
        &content,
        &bytes[content_start + length..],
    ];
    fs::write(file, parts.concat()).unwrap();
}

#[test]
fn a_version_whose_hashes_are_right_and_whose_proof_is_not_is_left_out() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    mirror.run(&["backup", &disk]).succeeds();
    let version = copy_in(&disk, &mirror, &mirror.version_file(1));
    let sound = fs::read(&version).unwrap();

    let rename = |mut content: Vec<u8>| {
        let at = memchr::memmem::find(&content, b"index.html").unwrap();
        content[at..][..5].copy_from_slice(b"login");
        content
    };
    for kind in ["files", "proofs"] {
        fs::write(&version, &sound).unwrap();
        replace_part(&version, kind, rename);

        let new = offline_mirror(&network, &mirror);
        for command in ["verify", "restore"] {
            let finished = new.run(&[command, &disk]);
            assert_eq!(finished.code, Some(1), "{finished:?}");
            assert_says(&finished.stdout, "damaged 0-versions/");
        }
        assert_eq!(new.files(&author, "blog"), None);
        assert_eq!(new.version_files(), Files::new());
    }
}

#[test]
fn only_an_empty_data_directory_is_filled_and_only_from_a_backup() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    mirror.run(&["backup", &disk]).succeeds();
    mirror.run(&["restore", &disk]).fails(1, "is not empty");

    let new = offline_mirror(&network, &mirror);
    let empty = new.scratch.path().join("empty");
    fs::create_dir(&empty).unwrap();
    for command in ["verify", "restore"] {
        new.run(&[command, empty.to_str().unwrap()]).fails(1, "holds no backup");
    }

    // A plain copy of `blobs/` has the same files as a backup.
    let copy = mirror.data.join("blobs");
    new.run(&["restore", copy.to_str().unwrap()]).succeeds();
    assert_eq!(new.files(&author, "blog"), mirror.files(&author, "blog"));
}

#[test]
fn a_restore_that_is_killed_at_any_moment_goes_on_when_it_is_run_again() {
    let (network, author, mirror) = synced();
    let pages = author.publish("blog", (0..300).map(|page| (page.to_string(), format!("page {page}"))));
    mirror.run(&["sync", "wren.test"]).succeeds();
    let disk = disk_of(&mirror);
    mirror.run(&["backup", &disk]).succeeds();

    for sign_of_progress in ["restoring/blobs/0-versions", "blobs", "sites"] {
        let new = offline_mirror(&network, &mirror);
        let mut command = new.command(&["restore", &disk]);
        let running = Background::start(command.stdout(std::process::Stdio::null()));
        until(|| new.data.join(sign_of_progress).exists() || new.data.join("mirror.db").exists());
        drop(running);

        if new.data.join("restoring").exists() {
            new.run(&["restore", &disk]).succeeds();
        }
        assert_eq!(new.files(&author, "blog").as_ref(), Some(&pages));
        new.run(&["verify"]).succeeds();
    }
}

#[test]
fn more_sites_than_an_offline_command_builds_at_once_are_all_served() {
    let (network, author, mirror) = synced();
    let site = |number: u32| Some(tree_record([author.file("index.html", format!("site {number}"))]));
    author.commit(Vec::from_iter(
        (0..300).map(|number| (format!("{FS}/site-{number}"), site(number))),
    ));
    let disk = disk_of(&mirror);
    mirror.run(&["sync", "wren.test", "--backup", &disk]).succeeds();

    let restored = restored(&network, &mirror, &disk);
    assert_eq!(
        read_tree(&restored.data.join("sites")),
        read_tree(&mirror.data.join("sites"))
    );
}
