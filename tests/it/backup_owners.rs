//! Which mirror may write to a backup. A new, emptied, stale or restored one must not be able to spoil it.

use std::fs;
use std::path::Path;

use crate::backup_tools::*;
use crate::harness::*;
use crate::network::records::*;

#[test]
fn another_mirror_is_refused_even_if_it_insists() {
    let (network, _author, mirror) = synced();
    let disk = disk_of(&mirror);
    mirror.run(&["backup", &disk]).succeeds();
    let before = mtimes(&disk);

    let stranger = Mirror::new(&network);
    let refusal = "another mirror's backup";
    stranger
        .run(&["sync", "wren.test", "--backup", &disk])
        .fails(1, refusal);
    stranger.run(&["backup", &disk, "--take-over"]).fails(1, refusal);
    stranger.run(&["purge", BLOG, "--yes"]).fails(1, refusal);
    assert_says(&stranger.run(&["status"]).stdout, refusal);
    assert_eq!(mtimes(&disk), before);
}

#[test]
fn a_restored_mirror_takes_over_only_when_told_to_and_the_old_one_is_then_refused() {
    let (network, author, old) = synced();
    let disk = disk_of(&old);
    let sync = ["sync", "wren.test", "--backup", &disk];
    old.run(&sync).succeeds();
    let before = mtimes(&disk);

    let mut new = restored(&network, &old, &disk);
    go_online(&mut new, &old);
    let purge = ["purge", "wren.test/casino", "--yes"];
    assert_says(
        &new.run(&purge).stderr,
        &format!("the old mirror's backup at {disk} may hold"),
    );
    let second = author.page("blog", "second");
    new.run(&sync).fails(1, "`backup --take-over`");
    assert_eq!(mtimes(&disk), before);

    assert_says(
        &new.run(&["backup", &disk, "--take-over"]).succeeds(),
        "copied 1 version, 1 blob",
    );
    new.run(&sync).succeeds();
    assert!(!new.run(&purge).stderr.contains("old mirror"));
    let taken_over = mtimes(&disk);
    old.run(&sync).fails(1, "another copy of the mirror has written to it");
    old.run(&["backup", &disk, "--take-over"]).fails(1, "another copy");
    assert_eq!(mtimes(&disk), taken_over);
    assert_eq!(restored(&network, &old, &disk).files(&author, "blog"), Some(second));
}

#[test]
fn a_stale_copy_is_refused_and_overwrites_nothing_later_if_it_gets_past_the_marker() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    deploy(&author, &mirror, "casino", "forbidden");
    mirror.run(&["block", "wren.test/spam"]).succeeds();
    mirror.run(&["backup", &disk]).succeeds();
    let stale = Mirror::new(&network);
    copy_directory(&mirror.data, &stale.data);

    let second = deploy(&author, &mirror, "blog", "second");
    mirror.run(&["block", "wren.test/casino"]).succeeds();
    mirror.run(&["backup", &disk]).succeeds();
    deploy(&author, &stale, "blog", "the stale copy's second");
    let fresh = deploy(&author, &stale, "fresh", "only in the stale copy");

    stale.run(&["backup", &disk, "--take-over"]).fails(1, "an old copy");
    fs::remove_file(Path::new(&disk).join("0-decisions/backups")).unwrap();
    stale.run(&["backup", &disk]).fails(1, "missing or damaged");
    let forced = stale
        .run(&["backup", &disk, "--take-over"])
        .fails(1, "another history of");
    assert_says(&forced.stderr, "is later than the mirror's");

    let restored = restored(&network, &mirror, &disk);
    assert_eq!(restored.files(&author, "blog"), Some(second));
    assert_eq!(restored.files(&author, "casino"), None);
    assert_eq!(restored.files(&author, "fresh"), Some(fresh));
}

#[test]
fn a_mirror_that_has_lost_its_files_removes_nothing() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    deploy(&author, &mirror, "blog", "second");
    mirror.run(&["backup", &disk]).succeeds();

    fs::remove_dir_all(mirror.data.join("blobs")).unwrap();
    mirror.run(&["gc", "--keep-versions=1"]).succeeds();
    mirror.run(&["backup", &disk]).succeeds();
    assert_eq!(restored(&network, &mirror, &disk).versions(BLOG), [1, 2]);
}

#[test]
fn a_guess_in_the_place_of_lost_decisions_does_not_replace_the_real_ones() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    deploy(&author, &mirror, "blog", "defaced");
    mirror.run(&["pin", BLOG, "--version=1"]).succeeds();
    mirror.run(&["backup", &disk]).succeeds();

    let pin = &holders_in(mirror.data.join("blobs").to_str().unwrap(), "\"pinned\":1")[0];
    damage(pin, "pinned");
    mirror.remove_database();
    mirror.run(&["backup", &disk]).fails(1, "another history of");
    let first = Some(files([("index.html", "first")]));
    assert_eq!(restored(&network, &mirror, &disk).files(&author, "blog"), first);

    fs::copy(copy_in(&disk, &mirror, pin), pin).unwrap();
    mirror.run(&["verify", "--repair"]).succeeds();
    mirror.run(&["backup", &disk]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), first);
}

#[test]
fn an_emptied_directory_is_filled_again_only_when_told_to() {
    let (_network, _author, mirror) = synced();
    let disk = disk_of(&mirror);
    mirror.run(&["backup", &disk]).succeeds();

    fs::remove_dir_all(&disk).unwrap();
    mirror.remove_database();
    mirror.run(&["backup", &disk]).fails(1, "is empty now");
    assert!(!Path::new(&disk).exists());

    mirror.run(&["backup", &disk, "--take-over"]).succeeds();
    assert_says(
        &mirror.run(&["verify", &disk]).succeeds(),
        "1 site, 1 version and 1 blob",
    );
}

#[test]
fn a_backup_may_be_moved_and_disks_may_take_turns() {
    let (network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    let drawer = format!("{disk}.drawer");
    mirror.run(&["backup", &disk]).succeeds();
    fs::rename(&disk, &drawer).unwrap();
    mirror.run(&["backup", &disk, "--take-over"]).succeeds();

    let second = deploy(&author, &mirror, "blog", "second");
    mirror.run(&["backup", &disk]).succeeds();
    let elsewhere = format!("{disk}.elsewhere");
    fs::rename(&disk, &elsewhere).unwrap();
    fs::rename(&drawer, &disk).unwrap();

    for location in [&disk, &elsewhere] {
        mirror.run(&["backup", location]).succeeds();
        assert_eq!(
            restored(&network, &mirror, location).files(&author, "blog").as_ref(),
            Some(&second)
        );
    }
}

#[test]
fn a_restored_mirror_that_lacks_some_of_the_backup_cannot_take_it_over() {
    let (network, author, old) = synced();
    let disk = disk_of(&old);
    deploy(&author, &old, "other", "other");
    old.run(&["backup", &disk]).succeeds();
    let take_over = ["backup", &disk, "--take-over"];

    let in_part = offline_mirror(&network, &old);
    in_part.run(&["restore", &disk, BLOG]).succeeds();
    in_part.run(&take_over).fails(1, "restored in part");

    let early = restored(&network, &old, &disk);
    old.run(&["block", BLOG]).succeeds();
    old.run(&["backup", &disk]).succeeds();
    early
        .run(&take_over)
        .fails(1, "another copy of the mirror has written to it");
}

#[test]
fn a_purge_reaches_versions_that_only_the_backup_has() {
    let (_network, author, mirror) = synced();
    let disk = disk_of(&mirror);
    deploy(&author, &mirror, "casino", "forbidden");
    mirror.run(&["backup", &disk]).succeeds();

    let versions = mirror.data.join("blobs/0-versions");
    fs::remove_file(&holders_in(versions.to_str().unwrap(), "casino")[0]).unwrap();
    mirror.remove_database();
    mirror.run(&["purge", "wren.test/casino", "--yes"]).succeeds();
    mirror.remove_database();

    mirror.run(&["backup", &disk]).succeeds();
    assert_eq!(holders_in(&disk, "forbidden"), Vec::<&Path>::new());
}
