//! `--publish` and `serve --from`, on a real S3 server.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use ipld_core::ipld;
use rustix::process::Signal;
use sha2::{Digest, Sha256};

use crate::client::*;
use crate::harness::*;
use crate::network::{Labeler, Network};
use crate::object_store::{Bucket, URL};

pub fn key_of(content: &str) -> String {
    format!("mirror/files/{}", hex::encode(Sha256::digest(content)))
}

pub fn awaits_bucket(writer: &Mirror) {
    until_eq(serde_json::json!({ "url": URL, "behind": 0, "error": null }), || {
        writer.status()["bucket"].clone()
    });
}

#[test]
fn without_both_keys_nothing_starts() {
    let network = Network::start();
    let (mut mirror, store) = (Mirror::new(&network), network.add_pds());
    mirror.variables.extend([
        ("AWS_ACCESS_KEY_ID", "writer".into()),
        ("WISP_MIRROR_S3_ENDPOINT", store.url()),
    ]);
    for arguments in [["run", "--publish"], ["sync", "--publish"], ["serve", "--from"]] {
        mirror
            .run(&[&arguments[..], &[URL]].concat())
            .fails(1, "AWS_SECRET_ACCESS_KEY");
    }
    mirror
        .run(&["sync", "--publish=https://sites"])
        .fails(2, "s3://BUCKET/PREFIX");
    assert!(store.calls().is_empty() && !mirror.data.exists());
}

#[test]
fn a_refusal_is_given_in_the_stores_own_words() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let mut writer = store.writer(&network);
    network.author("wren").page("blog", "first");
    writer.variables.push(("AWS_SECRET_ACCESS_KEY", "mistyped".into()));
    // Garage's code for this is only AccessDenied, so the cause is in the message.
    writer.run(&["sync", "--publish", URL]).fails(1, " signature");
}

#[test]
fn a_reader_of_an_empty_prefix_names_the_likely_cause_and_waits_for_the_writer() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let (mut reader, port) = (store.writer(&network), free_port());
    reader.spawn(reader.command(&["serve", "--from", URL, "--listen", &port.to_string()]));
    until(|| is_listening(port) && reader.log().contains("check the bucket's name and the prefix"));
    assert_eq!(fetch(port, "127.0.0.1", "/healthz", &[]).status, 503);
    network.author("wren").page("blog", "first");
    store.writer(&network).run(&["sync", "--publish", URL]).succeeds();
    until_eq(200, || fetch(port, "127.0.0.1", "/healthz", &[]).status);
}

#[test]
fn under_kills_two_readers_never_lack_a_file_or_go_back() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let (author, mut writer) = (network.author("wren"), store.writer(&network));
    let deploy = |round: usize| {
        author.publish(
            "blog",
            (0..20).map(|page| (format!("{page}.html"), format!("{round} {page}"))),
        )
    };
    deploy(0);
    writer.start(&["--publish", URL]);
    let host = writer.host_of(&author, "blog");
    awaits_bucket(&writer);
    let [(_steady, steady_port), (mut restarted, restarted_port)] = [(); 2].map(|()| store.reader(&network, &[]));
    let round_at = |port: u16| {
        let answer = fetch(port, &host, &format!("/{}.html", fastrand::u8(..20)), &[]);
        assert_eq!(answer.status, 200);
        answer.text().split(' ').next().unwrap().parse::<usize>().unwrap()
    };
    let (seen, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            until(|| {
                let round = round_at(steady_port);
                assert!(round >= seen.swap(round, SeqCst));
                is_done.load(SeqCst)
            });
        });
        for round in 1..=8 {
            writer.awaits(&author, "blog", &deploy(round));
            // Not a wait for anything: this picks the moment.
            std::thread::sleep(Duration::from_millis(round.pow(3) as u64));
            writer.signal(Signal::KILL);
            let before = round_at(restarted_port);
            restarted.signal(Signal::KILL);
            writer.start(&["--publish", URL]);
            Bucket::start_reader(&mut restarted, restarted_port, &[]);
            assert!(round_at(restarted_port) >= before);
        }
        until(|| seen.load(SeqCst) == 8 && round_at(restarted_port) == 8);
        is_done.store(true, SeqCst);
    });
    awaits_bucket(&writer);
    writer.run(&["verify", "--publish", URL]).succeeds();
}

#[test]
fn requests_are_few_and_an_outage_delays_nothing_local_and_loses_nothing() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let (author, labeler, mut writer) = (network.author("wren"), Labeler::start(&network), store.writer(&network));
    let large = Vec::from_iter((0..9_000_000_u32).map(|n| (n % 251) as u8));
    let deploy = |home: &str| {
        author.publish(
            "blog",
            [
                ("index.html", home.into()),
                ("cold.html", b"cold".to_vec()),
                ("large.bin", large.clone()),
            ],
        )
    };
    deploy("first");
    writer.start(&["--publish", URL, "--labeler", &labeler.did]);
    let host = writer.host_of(&author, "blog");
    awaits_bucket(&writer);
    let (_reader, port) = store.reader(&network, &["--cache-size=4MiB"]);
    let get = |path: &str| fetch(port, &host, path, &[]);
    assert!(get("/large.bin").body == large);
    assert_eq!(
        fetch(port, &host, "/large.bin", &["Range: bytes=1048570-1048580"]).body,
        large[1_048_570..=1_048_580]
    );

    store.take_requests();
    std::thread::scope(|scope| (0..100).for_each(|_| drop(scope.spawn(|| assert_eq!(get("/").text(), "first")))));
    (0..50).for_each(|n| assert_eq!(fetch(port, &format!("made-up-{n}.localhost"), "/", &[]).status, 404));
    assert_eq!(store.take_requests(), [format!("GET /sites/{}", key_of("first"))]);
    deploy("second");
    until_eq("second".to_owned(), || get("/").text());
    assert_eq!(
        store
            .take_requests()
            .iter()
            .filter(|line| !line.starts_with("GET"))
            .count(),
        3
    );

    store.door.is_down.store(true, SeqCst);
    writer.awaits(&author, "blog", &deploy("third"));
    until(|| writer.status()["bucket"]["behind"] == 1 && writer.status()["bucket"]["error"].is_string());
    until_eq(503, || fetch(port, "127.0.0.1", "/healthz", &[]).status);
    assert_eq!((get("/").text(), get("/cold.html").status), ("second".into(), 503));
    store.door.is_down.store(false, SeqCst);
    until_eq("third".to_owned(), || get("/").text());

    writer.run(&["pin", "wren.test/blog", "--version=2"]).succeeds();
    until_eq("second".to_owned(), || get("/").text());
    labeler.label(&author.did, "!takedown", ipld!({}));
    until_eq(451, || get("/").status);
    writer.run(&["purge", "wren.test", "--yes"]).succeeds();
    let left = Vec::from_iter(
        store
            .keys()
            .into_iter()
            .filter(|key| !key.starts_with("mirror/catalogs/")),
    );
    assert_eq!(left, ["mirror-not/ours", "mirror/head.json"]);
}

#[test]
fn while_the_store_hangs_visitors_are_turned_away_instead_of_queueing_for_it() {
    const VISITORS: usize = 40;
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let (author, writer) = (network.author("wren"), store.writer(&network));
    author.publish(
        "blog",
        (0..=VISITORS).map(|page| (format!("{page}.html"), page.to_string())),
    );
    writer.run(&["sync", "--publish", URL]).succeeds();
    let (host, (_reader, port)) = (writer.host_of(&author, "blog"), store.reader(&network, &[]));
    let status = |page: usize| fetch(port, &host, &format!("/{page}.html"), &[]).status;
    assert_eq!(status(0), 200);

    store.take_requests();
    store.door.hangs.store(true, SeqCst);
    std::thread::scope(|scope| {
        (1..=VISITORS).for_each(|page| drop(scope.spawn(move || assert_eq!(status(page), 503))))
    });
    let passed_on = store.take_requests().len();
    assert!((1..VISITORS).contains(&passed_on), "{passed_on}");
    assert_eq!(status(0), 200);
}

#[test]
fn large_files_are_uploaded_two_at_a_time_across_all_sites() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let (author, mut writer) = (network.author("wren"), store.writer(&network));
    author.page("blog", "first");
    writer.start(&["--publish", URL]);
    until(|| store.keys().contains(&key_of("first")));
    awaits_bucket(&writer);

    store.take_requests();
    store.door.holds_files.store(true, SeqCst);
    let large = |site: &str, n: usize| format!("{site} {n} ").repeat(200_000);
    for site in ["films", "talks"] {
        author.publish(site, (0..3).map(|n| (format!("{n}.bin"), large(site, n))));
    }
    until(|| {
        ["films", "talks"]
            .iter()
            .all(|site| writer.path(&author, site).exists())
    });
    let mut started = BTreeSet::new();
    let mut count_started = || {
        started.extend(
            store
                .take_requests()
                .into_iter()
                .filter(|line| line.starts_with("PUT /sites/mirror/files/")),
        );
        started.len()
    };
    until(|| count_started() >= 2);
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(count_started(), 2);

    store.door.holds_files.store(false, SeqCst);
    awaits_bucket(&writer);
    assert_eq!(count_started(), 6);
}

#[test]
fn verify_mends_the_bucket_and_another_writer_or_an_old_copy_is_refused() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let (author, writer, mut copy) = (network.author("wren"), store.writer(&network), store.writer(&network));
    let sync = |mirror: &Mirror| mirror.run(&["sync", "--publish", URL]);
    author.publish("blog", [("index.html", "first"), ("lost.html", "lost")]);
    sync(&writer).succeeds();
    store.take_requests();
    sync(&writer).succeeds();
    assert_eq!(store.take_requests(), [""; 0]);
    sync(&copy).fails(1, "another mirror writes to");

    let (host, (_reader, port)) = (writer.host_of(&author, "blog"), store.reader(&network, &[]));
    store.put(&key_of("first"), "wrong");
    store.put(&key_of("stray"), "stray");
    store.delete(&key_of("lost"));
    assert_eq!(fetch(port, &host, "/", &[]).status, 503);
    let found = writer.run(&["verify", "--publish", URL]).fails(1, "").stdout;
    for (fault, content) in [("damaged", "first"), ("stray  ", "stray"), ("missing", "lost")] {
        assert_says(&found, &format!("{fault} s3://sites/{}", key_of(content)));
    }
    writer.run(&["verify", "--publish", URL, "--repair"]).succeeds();
    assert_eq!(
        ["/", "/lost.html"].map(|path| fetch(port, &host, path, &[]).text()),
        ["first", "lost"]
    );

    copy.data = copy.scratch.path().join("copied");
    Finished::of(
        std::process::Command::new("cp")
            .arg("-a")
            .args([&writer.data, &copy.data]),
    )
    .succeeds();
    author.page("blog", "second");
    sync(&writer).succeeds();
    sync(&copy).fails(1, "a copy of this mirror has written");
    copy.run(&["verify", "--publish", URL, "--repair"]).succeeds();

    copy.sql("UPDATE bucket_objects SET unused_since = unused_since - 2 * 3600000");
    sync(&copy).succeeds();
    assert!(!store.keys().contains(&key_of("lost")) && store.keys().contains("mirror-not/ours"));
    store
        .keys()
        .iter()
        .filter(|key| key.starts_with("mirror/"))
        .for_each(|key| store.delete(key));
    sync(&copy).succeeds();
    until_eq("second".to_owned(), || fetch(port, &host, "/", &[]).text());
    copy.run(&["block", "wren.test", "--publish", URL]).succeeds();
    until_eq(404, || fetch(port, &host, "/", &[]).status);
}

#[test]
fn a_mistyped_address_takes_no_site_off_the_readers() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let (author, writer, other) = (network.author("wren"), store.writer(&network), store.writer(&network));
    author.page("blog", "first");
    writer.run(&["sync", "--publish", URL]).succeeds();
    other.run(&["sync", "--publish=s3://sites/other"]).succeeds();
    writer
        .run(&["sync", "--publish=s3://sites/other"])
        .fails(1, "another mirror writes to");
    store.take_requests();
    writer.run(&["sync", "--publish", URL]).succeeds();
    assert_eq!(store.take_requests(), [""; 0]);

    let (host, (_reader, port)) = (writer.host_of(&author, "blog"), store.reader(&network, &[]));
    author.page("blog", "second");
    writer.run(&["sync", "--publish=s3://sites/typo"]).succeeds();
    writer
        .run(&["verify", "--publish", URL])
        .fails(1, "has not published to");
    std::thread::scope(|scope| {
        scope.spawn(|| writer.run(&["sync", "--publish", URL]).succeeds());
        until(|| {
            let answer = fetch(port, &host, "/", &[]);
            assert_eq!(answer.status, 200);
            answer.text() == "second"
        });
    });
    writer.run(&["verify", "--publish", URL]).succeeds();
}

#[test]
fn a_blocked_accounts_files_leave_another_site_even_if_that_cannot_be_uploaded() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let (author, finch, mut writer) = (network.author("wren"), network.author("finch"), store.writer(&network));
    finch.put_subfs("theme", [finch.file("theme.css", "red")]);
    author.put_site("blog", [author.file("index.html", "home"), finch.splice("theme")]);
    writer.start(&["--publish", URL, "--settle=0"]);
    let host = writer.host_of(&author, "blog");
    awaits_bucket(&writer);
    let (_reader, port) = store.reader(&network, &[]);
    let statuses = || ["/", "/theme.css"].map(|path| fetch(port, &host, path, &[]).status);
    until_eq([200, 200], statuses);

    store.door.refuses_versions.store(true, SeqCst);
    writer.run(&["block", "finch.test"]).succeeds();
    until_eq([404, 404], statuses);
    writer.run(&["purge", "finch.test", "--yes"]).succeeds();
    assert!(!store.keys().contains(&key_of("red")));

    store.door.refuses_versions.store(false, SeqCst);
    until_eq([200, 404], statuses);
    assert!(!store.keys().contains(&key_of("red")) && store.keys().contains(&key_of("home")));
}

#[test]
fn a_rebuilt_database_goes_on_publishing_but_an_old_copy_of_the_files_is_refused() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let writer = store.writer(&network);
    author.page("blog", "first");
    author.page("spam", "spam");
    writer.run(&["sync", "--publish", URL]).succeeds();
    let [blog, spam] = ["blog", "spam"].map(|rkey| writer.host_of(&author, rkey));
    let old_copy = store.writer(&network);
    std::fs::create_dir(&old_copy.data).unwrap();
    Finished::of(
        std::process::Command::new("cp")
            .arg("-a")
            .arg(writer.data.join("blobs"))
            .arg(&old_copy.data),
    )
    .succeeds();
    let old_database = writer.database();
    writer.run(&["block", "wren.test/spam", "--publish", URL]).succeeds();
    let (_reader, port) = store.reader(&network, &[]);

    for (text, database) in [("second", &[][..]), ("third", &old_database)] {
        writer.put_database(database);
        author.page("blog", text);
        writer.run(&["sync", "--publish", URL]).succeeds();
        until_eq(text.to_owned(), || fetch(port, &blog, "/", &[]).text());
        assert_eq!(fetch(port, &spam, "/", &[]).status, 404);
    }
    old_copy.run(&["sync", "--publish", URL]).fails(1, "cannot publish");
    assert_eq!(fetch(port, &spam, "/", &[]).status, 404);
}
