//! A backup in a real object store, behind a door that counts writes and misbehaves.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::backup_tools::*;
use crate::door::Fault;
use crate::harness::*;
use crate::network::records::*;
use crate::network::{Author, Network};
use crate::object_store::{Bucket, URL};
use crate::s3_server::{SECRET, WRITER};

const BACKUP: &str = "s3://sites/backup";

fn blobs_in(bucket: &Bucket, prefix: &str) -> Vec<String> {
    let keys = bucket.keys().into_iter();
    let in_backup = keys.filter_map(|key| Some(key.strip_prefix(prefix)?.to_owned()));
    in_backup.filter(|path| path.contains("/baf")).collect()
}

fn edition(changed: &str) -> Files {
    let mut pages = files((0..10).map(|page| (page.to_string(), format!("page {page}"))));
    pages.insert("index.html".into(), changed.into());
    pages
}

#[test]
fn one_changed_file_costs_at_most_five_writes_and_no_change_costs_none() {
    let Some(bucket) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let mirror = bucket.writer(&network);
    let sync = ["sync", "wren.test", "--keep-versions=2", "--backup", BACKUP];
    author.publish("blog", edition("first"));
    // Random bytes do not shrink, so this goes up in parts.
    let mut video = vec![0; 9 << 20];
    fastrand::Rng::with_seed(1).fill(&mut video);
    let videos = author.publish("videos", [("large.bin", video), ("empty", Vec::new())]);
    mirror.run(&sync).succeeds();

    for (changed, expected_writes) in [("second", 3), ("third", 5), ("fourth", 5)] {
        bucket.door.take_writes();
        author.publish("blog", edition(changed));
        mirror.run(&sync).succeeds();
        assert_eq!(
            bucket.door.take_writes(),
            expected_writes,
            "{:#?}",
            bucket.door.take_requests()
        );

        mirror.run(&sync).succeeds();
        mirror.run(&["backup", BACKUP]).succeeds();
        assert_eq!(bucket.door.take_writes(), 0);
    }
    assert_eq!(blobs_in(&bucket, "backup/"), Vec::from_iter(mirror.blobs().into_keys()));

    assert_says(
        &mirror.run(&["verify", BACKUP]).succeeds(),
        "2 sites, 3 versions and 14 blobs",
    );
    let restored = restored(&network, &mirror, BACKUP);
    assert_eq!(restored.history(BLOG), mirror.history(BLOG));
    assert_eq!(restored.files(&author, "videos"), Some(videos));
    assert_eq!(bucket.door.take_writes(), 0);
}

#[test]
fn a_backup_has_its_own_endpoint_and_keys_and_keeps_out_of_the_published_prefix() {
    let Some(bucket) = Bucket::start() else { return };
    let (network, author, mut mirror) = synced();
    mirror.variables.extend([
        ("AWS_ACCESS_KEY_ID", "for another store".replace(' ', "-")),
        ("AWS_SECRET_ACCESS_KEY", "wrong".into()),
        ("WISP_MIRROR_S3_ENDPOINT", "http://127.0.0.1:1".into()),
        ("WISP_MIRROR_BACKUP_ENDPOINT", bucket.endpoint.clone()),
    ]);
    mirror.run(&["backup", BACKUP]).fails(1, "cannot back up");
    assert_eq!(backup_status(&mirror), serde_json::Value::Null);

    mirror.variables.push(("BACKUP_AWS_ACCESS_KEY_ID", WRITER.into()));
    mirror.variables.push(("BACKUP_AWS_SECRET_ACCESS_KEY", SECRET.into()));
    mirror.run(&["backup", BACKUP, "--publish", BACKUP]).succeeds();
    assert_eq!(
        restored(&network, &mirror, BACKUP).files(&author, "blog"),
        mirror.files(&author, "blog")
    );

    let publisher = bucket.writer(&network);
    for overlapping in [URL, "s3://sites", "s3://sites/mirror/backup"] {
        let both = ["sync", "wren.test", "--publish", URL, "--backup", overlapping];
        publisher.run(&both).fails(1, "would overlap");
    }
    publisher.run(&["sync", "wren.test", "--publish", URL]).succeeds();
    publisher.run(&["backup", URL]).fails(1, "would overlap");
    publisher.run(&["backup", "s3://sites/second"]).succeeds();
    publisher
        .run(&["sync", "wren.test", "--publish", "s3://sites/second/x"])
        .fails(1, "would overlap");
}

#[test]
fn with_a_key_that_may_not_delete_all_but_removal_works() {
    let Some(bucket) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let mirror = bucket.writer(&network);
    let sync = ["sync", "wren.test", "--keep-versions=1", "--backup", BACKUP];
    bucket.door.denies_deletes.store(true, SeqCst);

    author.page("casino", "forbidden");
    for edition in ["first", "second", "first"] {
        let files = author.page("blog", edition);
        mirror.run(&sync).succeeds();
        assert_eq!(restored(&network, &mirror, BACKUP).files(&author, "blog"), Some(files));
    }
    let status = mirror.run(&["status"]).stdout;
    assert_says(&status, "up to date");
    assert_says(&status, "cannot be removed");

    let purge = ["purge", "wren.test/casino", "--yes"];
    mirror.run(&purge).fails(1, "AccessDenied");
    let restored = restored(&network, &mirror, BACKUP);
    assert_eq!(restored.holders("forbidden"), [""; 0]);
    assert_eq!(restored.versions(BLOG), [3]);

    bucket.door.denies_deletes.store(false, SeqCst);
    mirror.run(&purge).succeeds();
    assert_eq!(blobs_in(&bucket, "backup/"), Vec::from_iter(mirror.blobs().into_keys()));
    assert!(backup_status(&mirror)["removal_error"].is_null());
}

#[test]
fn no_site_waits_for_a_store_that_hangs_and_the_daemon_carries_a_purge_that_has_no_keys() {
    let Some(bucket) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let mut mirror = bucket.writer(&network);
    bucket.door.is_down.store(true, SeqCst);
    mirror.start(&["wren.test", "--backup", BACKUP]);
    mirror.awaits(&author, "casino", &author.page("casino", "forbidden"));
    assert!(backup_status(&mirror)["behind_since"].is_string());

    bucket.door.is_down.store(false, SeqCst);
    awaits_backup(&mirror);
    assert_eq!(blobs_in(&bucket, "backup/").len(), 1);

    mirror.variables.retain(|(name, _)| !name.starts_with("AWS_"));
    mirror.run(&["purge", "wren.test/casino", "--yes"]).succeeds();
    assert_eq!(blobs_in(&bucket, "backup/"), [""; 0]);

    bucket.door.hangs.store(true, SeqCst);
    for edition in ["first", "second"] {
        mirror.awaits(&author, "blog", &author.page("blog", edition));
    }
    mirror.stop();
}

/// Runs `backup`, and kills it when it makes one write more than `allowed`. Returns whether it had ended by itself.
fn back_up_until_killed(bucket: &Bucket, mirror: &Mirror, allowed: usize) -> bool {
    let writes = Arc::new(AtomicUsize::new(0));
    let counted = writes.clone();
    bucket.door.set_rule(move |asked| {
        let is_too_late = asked.is_write() && counted.fetch_add(1, SeqCst) >= allowed;
        is_too_late.then_some(Fault::HangUp)
    });

    let mut command = mirror.command(&["backup", BACKUP]);
    let mut child = command.stdout(std::process::Stdio::null()).spawn().unwrap();
    until(|| writes.load(SeqCst) > allowed || child.try_wait().unwrap().is_some());
    child.kill().unwrap();
    let has_ended = child.wait().unwrap().success();
    bucket.door.behave();
    has_ended
}

/// Lets `backup` make one write at a time, and shows `check` a restore after each.
fn check_every_moment(bucket: &Bucket, network: &Network, mirror: &Mirror, check: impl Fn(&Mirror)) {
    // Each run must get further than the last, or this would never end.
    for _ in 0..40 {
        let has_ended = back_up_until_killed(bucket, mirror, 1);
        check(&restored(network, mirror, BACKUP));
        if has_ended {
            return;
        }
    }
    panic!("the backup does not resume");
}

fn page_of(mirror: &Mirror, author: &Author, rkey: &str) -> Option<String> {
    let page = mirror.files(author, rkey)?.remove("index.html")?;
    Some(String::from_utf8(page).unwrap())
}

#[test]
fn a_kill_between_any_two_writes_leaves_a_backup_that_restores_and_serves_nothing_withdrawn() {
    let Some(bucket) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let mirror = bucket.writer(&network);
    let sync = ["sync", "wren.test", "--keep-versions=2"];
    for rkey in ["blog", "deleted", "blocked"] {
        author.page(rkey, "regretted");
    }
    mirror.run(&sync).succeeds();
    author.page("blog", "second");
    author.delete(FS, "deleted");
    mirror.run(&sync).succeeds();
    mirror.run(&["block", "wren.test/blocked"]).succeeds();

    check_every_moment(&bucket, &network, &mirror, |restored| {
        for rkey in ["blog", "deleted", "blocked"] {
            assert_ne!(page_of(restored, &author, rkey).as_deref(), Some("regretted"));
        }
    });

    // Both of the backup's versions expire, so the order of the writes decides whether it has any.
    for edition in ["third", "fourth"] {
        author.page("blog", edition);
        mirror.run(&sync).succeeds();
    }
    check_every_moment(&bucket, &network, &mirror, |restored| {
        let page = page_of(restored, &author, "blog").unwrap();
        assert!(page == "second" || page == "fourth", "{page}");
    });
    assert_eq!(blobs_in(&bucket, "backup/"), Vec::from_iter(mirror.blobs().into_keys()));
}

#[test]
fn a_purge_reaches_blobs_whose_version_never_arrived() {
    let Some(bucket) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let mirror = bucket.writer(&network);
    author.page("blog", "first");
    mirror.run(&["sync", "wren.test", "--backup", BACKUP]).succeeds();
    deploy(&author, &mirror, "casino", "forbidden");

    assert!(!back_up_until_killed(&bucket, &mirror, 1));
    assert_eq!(blobs_in(&bucket, "backup/").len(), 2);
    mirror.run(&["purge", "wren.test/casino", "--yes"]).succeeds();
    assert_eq!(blobs_in(&bucket, "backup/").len(), 1);
}

#[test]
fn a_file_that_the_store_refuses_holds_up_no_other() {
    let Some(bucket) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let mirror = bucket.writer(&network);
    let mut video = vec![0; 100_000];
    fastrand::Rng::with_seed(1).fill(&mut video);
    author.publish("videos", [("large.bin", video)]);
    let blog = author.page("blog", "first");

    let is_large = |size: usize| size > 50_000;
    bucket
        .door
        .set_rule(move |asked| is_large(asked.body.len()).then_some(Fault::Error(400, "EntityTooLarge")));
    mirror
        .run(&["sync", "wren.test", "--backup", BACKUP])
        .fails(1, "EntityTooLarge");

    let new = offline_mirror(&network, &mirror);
    assert_says(&new.run(&["restore", BACKUP]).stdout, "missing ");
    assert_eq!(new.files(&author, "blog"), Some(blog));

    bucket.door.behave();
    mirror.run(&["backup", BACKUP]).succeeds();
    mirror.run(&["verify", BACKUP]).succeeds();
}

#[test]
fn whatever_a_gateway_does_a_success_means_a_whole_backup() {
    let Some(bucket) = Bucket::start() else { return };
    let network = Network::start();

    for seed in 0..3 {
        let name = format!("author{seed}");
        let author = network.author(&name);
        let account = format!("{name}.test");
        let mirror = bucket.writer(&network);
        let location = format!("s3://sites/seed{seed}");
        let until_it_succeeds = |mirror: &Mirror, arguments: &[&str]| {
            let succeeded = (0..8).any(|_| mirror.run(arguments).code == Some(0));
            assert!(succeeded, "seed {seed}: {:?}", mirror.run(arguments));
        };

        bucket.door.misbehave(seed);
        author.page("casino", "forbidden");
        for round in 0..3 {
            author.publish("blog", edition(&format!("edition {round}")));
            until_it_succeeds(&mirror, &["sync", &account, "--keep-versions=2", "--backup", &location]);
        }
        until_it_succeeds(&mirror, &["purge", &format!("{account}/casino"), "--yes"]);

        let new = offline_mirror(&network, &mirror);
        until_it_succeeds(&new, &["restore", &location]);
        assert_eq!(new.version_files(), mirror.version_files(), "seed {seed}");
        assert_eq!(new.files(&author, "blog"), Some(edition("edition 2")));

        // A write that lands late may have undone a later one, and the next backup must notice.
        bucket.door.behave();
        mirror.run(&["backup", &location]).succeeds();
        mirror.run(&["verify", &location]).succeeds();
        let blobs = blobs_in(&bucket, &format!("seed{seed}/"));
        assert_eq!(blobs, Vec::from_iter(mirror.blobs().into_keys()), "seed {seed}");
    }
}

#[test]
fn a_full_store_is_rid_of_what_is_purged_so_that_the_rest_fits() {
    let Some(bucket) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let mirror = bucket.writer(&network);
    let sync = ["sync", "wren.test", "--backup", BACKUP];
    author.page("casino", "forbidden");
    mirror.run(&sync).succeeds();

    let mut is_full = true;
    bucket.door.set_rule(move |asked| {
        is_full &= !asked.is_deletion();
        let is_blob = asked.is_write() && asked.line.contains("/baf");
        (is_full && is_blob).then_some(Fault::Error(403, "AccessDenied"))
    });
    let blog = author.page("blog", "first");
    mirror.run(&sync).fails(1, "cannot back up");

    mirror.run(&["purge", "wren.test/casino", "--yes"]).succeeds();
    assert_eq!(restored(&network, &mirror, BACKUP).files(&author, "blog"), Some(blog));
}
