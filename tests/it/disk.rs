//! A disk that is low, full or read-only. Each test mounts a small one in a namespace of its own.

use std::fs;

use crate::harness::*;
use crate::namespaces::{Namespaces, Unmount, is_isolated, shell};
use crate::network::{Author, Network};

/// Runs the test with a daemon on a 16 MiB disk.
fn on_a_small_disk(options: &[&str], test: impl FnOnce(&Network, &Author, &mut Mirror)) {
    if !is_isolated(Namespaces::Mounts) {
        return;
    }
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    shell("mkdir $0 && mount -t tmpfs -o size=16m none $0", &mirror.data);
    let first = author.page("blog", "first");
    mirror.start(options);
    mirror.awaits(&author, "blog", &first);
    mirror.awaits_state(&author, "blog", "live");
    test(&network, &author, &mut mirror);
    mirror.stop();
    shell("umount $0", &mirror.data);
}

#[test]
fn below_the_floor_old_versions_stay_and_deletions_still_work() {
    on_a_small_disk(&["--min-free-space", "8MiB"], |_, author, mirror| {
        let old = mirror.files(author, "blog");
        mirror.awaits(author, "gone", &author.page("gone", "soon"));
        fs::write(mirror.data.join("ballast"), vec![1; 8 << 20]).unwrap();
        let new = author.page("blog", "second");
        mirror.awaits_error(author, "blog", "--min-free-space");
        assert_eq!(mirror.files(author, "blog"), old);
        author.delete("place.wisp.fs", "gone");
        mirror.awaits_absence(author, "gone");

        fs::remove_file(mirror.data.join("ballast")).unwrap();
        mirror.awaits(author, "blog", &new);
    });
}

#[test]
fn a_site_that_does_not_fit_says_so() {
    on_a_small_disk(&["--min-free-space", "0"], |_, author, mirror| {
        let old = mirror.files(author, "blog");
        let zipped = crate::network::records::gzip(&vec![1; 20 << 20]);
        author.put_site(
            "blog",
            [author.file_with("large", zipped, ipld_core::ipld!({ "encoding": "gzip" }))],
        );
        mirror.awaits_error(author, "blog", "No space left on device");
        assert_eq!(mirror.files(author, "blog"), old);
        shell("mount -o remount,size=32m $0", &mirror.data);
        mirror.awaits_state(author, "blog", "live");
        assert_eq!(
            fs::metadata(mirror.path(author, "blog").join("large")).unwrap().len(),
            20 << 20
        );
    });
}

#[test]
fn a_disk_too_full_for_the_database_loses_no_event() {
    on_a_small_disk(&["--min-free-space", "0"], |network, author, mirror| {
        let old = mirror.files(author, "blog");
        network.pds.on("getRepoStatus", |reply| reply.never());
        fs::write(mirror.data.join("ballast"), vec![1; 16 << 20]).unwrap_err();
        let new = author.page("blog", "second");
        until(|| mirror.log().contains("disk is full"));
        assert_eq!(mirror.files(author, "blog"), old);

        fs::remove_file(mirror.data.join("ballast")).unwrap();
        mirror.awaits(author, "blog", &new);
    });
}

#[test]
fn a_read_only_disk_keeps_the_old_version_until_it_is_writable() {
    on_a_small_disk(&["--min-free-space", "0"], |_, author, mirror| {
        let old = mirror.files(author, "blog");
        shell("mount --bind -o ro $0 $0", &mirror.data);
        let new = author.page("blog", "second");
        mirror.awaits_error(author, "blog", "Read-only file system");
        assert_eq!(mirror.files(author, "blog"), old);

        shell("umount -l $0", &mirror.data);
        mirror.awaits(author, "blog", &new);
    });
}

#[test]
fn a_mirror_on_read_only_media_can_be_read_but_not_run() {
    on_a_small_disk(&["--min-free-space", "0"], |_, _, mirror| {
        mirror.stop();
        shell("mount -o remount,ro $0", &mirror.data);
        assert_says(&mirror.run(&["status"]).succeeds(), "1 live");
        mirror.run(&["run"]).fails(1, "Read-only file system");
        shell("mount -o remount,rw $0", &mirror.data);
        let started = mirror.log().matches("following").count();
        mirror.start(&[]);
        until(|| mirror.log().matches("following").count() > started);
    });
}

#[test]
fn on_a_file_system_that_folds_case_colliding_names_fail_clearly() {
    if !can_run(
        "/bin/sh",
        &["-c", "command -v lowntfs-3g && test $(id -u) = 0 -a -w /dev/fuse"],
    ) || !is_isolated(Namespaces::Mounts)
    {
        return;
    }
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    shell(
        "mkdir $0 && truncate -s 32M $0.img && mkntfs -qFf $0.img && lowntfs-3g -o ignore_case $0.img $0",
        &mirror.data,
    );
    let _mounted = Unmount(mirror.data.clone());
    let first = author.page("blog", "first");
    mirror.run(&["sync", "--min-free-space=0"]).succeeds();

    author.publish("blog", [("README", "a"), ("readme", "b")]);
    author.page("BLOG", "another site");
    let failed = mirror
        .run(&["sync", "--min-free-space=0"])
        .fails(1, "collides with a name that differs only in case");
    assert_says(&failed.stderr.to_lowercase(), "wren.test/blog: readme collides");
    assert_says(&failed.stderr, "/BLOG collides");
    author.delete("place.wisp.fs", "BLOG");
    mirror.run(&["sync", "--min-free-space=0"]).fails(1, "collides");
    assert_eq!(mirror.files(&author, "blog"), Some(first));

    let second = author.page("blog", "second");
    assert_says(
        &mirror.run(&["sync", "--min-free-space=0"]).stderr,
        "cannot exchange directories",
    );
    assert_eq!(mirror.files(&author, "blog"), Some(second));
}

#[test]
fn a_site_that_cannot_fit_takes_no_room_from_the_others() {
    on_a_small_disk(&["--min-free-space", "2MiB"], |network, author, mirror| {
        author.publish("large", (0..12).map(|n| (n.to_string(), vec![n; 1 << 20])));
        mirror.awaits_error(author, "large", "disk space is low");
        mirror.awaits(author, "blog", &author.page("blog", "second"));
        assert_eq!(network.pds.count("getBlob"), 2);
    });
}
