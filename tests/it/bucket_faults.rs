//! The writer, when the store or a gateway before it misbehaves.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::bucket::{awaits_bucket, key_of};
use crate::client::fetch;
use crate::door::Fault;
use crate::harness::*;
use crate::network::Network;
use crate::object_store::{Bucket, GET_HEAD, PUT_HEAD, URL};

#[test]
fn a_404_for_the_head_takes_no_site_off_the_readers() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let writer = store.writer(&network);
    author.page("blog", "first");
    writer.run(&["sync", "--publish", URL]).succeeds();

    store
        .door
        .set_rule(|asked| (asked.line == GET_HEAD).then_some(Fault::Page(404)));
    store.door.take_writes();
    writer.run(&["sync", "--publish", URL]).fails(1, "404 Not Found");
    assert_eq!(store.door.take_writes(), 0);

    // Even if the store itself has lost the head, the sites' objects may be there.
    store.delete("mirror/head.json");
    let heads = store.record_heads();
    writer.run(&["sync", "--publish", URL]).succeeds();
    let heads = heads.lock().unwrap();
    assert!(!heads.is_empty());
    for head in heads.iter() {
        assert!(store.listed_by(head).contains_key("blog"));
    }
}

/// SeaweedFS and MinIO turn the late head away. Garage takes it, and the writer has to notice.
#[test]
fn a_head_that_lands_late_does_not_bring_a_blocked_site_back() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let mut writer = store.writer(&network);
    author.page("spam", "spam");
    writer.start(&["--publish", URL]);
    writer.host_of(&author, "spam");
    awaits_bucket(&writer);

    let mut hold = Some(Fault::Held);
    store
        .door
        .set_rule(move |asked| hold.take_if(|_| asked.line == PUT_HEAD));
    author.page("blog", "first");
    until(|| store.listed().contains_key("blog"));
    writer.run(&["block", "wren.test/spam"]).succeeds();
    assert!(!store.listed().contains_key("spam"));

    store.door.land_held_writes();
    until(|| !store.listed().contains_key("spam"));
    awaits_bucket(&writer);
}

#[test]
fn status_and_sync_notice_a_head_that_is_not_the_last() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let writer = store.writer(&network);
    network.author("wren").page("spam", "spam");
    writer.run(&["sync", "--publish", URL]).succeeds();
    let earlier_head = store.get("mirror/head.json");
    writer.run(&["block", "wren.test/spam", "--publish", URL]).succeeds();
    assert_says(&writer.run(&["status", "--publish", URL]).succeeds(), "up to date\n");

    store.put("mirror/head.json", earlier_head);
    let status = writer.run(&["status", "--publish", URL]).succeeds();
    assert_says(&status, "its head is not the last one");

    let sync = writer.run(&["sync", "--publish", URL]);
    assert_says(&sync.stderr, "is not the last one");
    sync.succeeds();
    assert!(store.listed().is_empty());
}

#[test]
fn heads_are_a_second_apart_despite_slow_reads_failures_and_restarts() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let writer = store.writer(&network);

    let times = Arc::<Mutex<Vec<Instant>>>::default();
    let recorded = times.clone();
    let mut is_slow = true;
    store.door.set_rule(move |asked| {
        if asked.line == PUT_HEAD {
            let mut times = recorded.lock().unwrap();
            times.push(Instant::now());
            is_slow = !is_slow;
            return (times.len() == 2).then_some(Fault::Error(503, "SlowDown"));
        }
        (is_slow && asked.line == GET_HEAD).then_some(Fault::Slow(Duration::from_millis(400)))
    });
    for round in ["first", "second", "third"] {
        author.page("blog", round);
        writer.run(&["sync", "--publish", URL]).succeeds();
    }

    let times = times.lock().unwrap();
    assert!(times.len() >= 5, "{times:?}");
    for pair in times.windows(2) {
        assert!(pair[1] - pair[0] >= Duration::from_secs(1), "{times:?}");
    }
}

#[test]
fn sites_that_the_store_does_not_take_hold_up_no_other() {
    const GOOD_SITES: usize = 30;
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let writer = store.writer(&network);
    for number in 0..GOOD_SITES {
        author.page(&format!("good-{number}"), &number.to_string());
    }
    // They are more than are uploaded at once.
    for number in 0..10 {
        author.page(&format!("large-{number}"), "too large");
    }
    author.page("cursed", "cursed");

    store.door.set_rule(|asked| match &asked.body[..] {
        b"too large" => Some(Fault::Error(400, "EntityTooLarge")),
        b"cursed" => Some(Fault::Error(500, "InternalError")),
        _ => None,
    });
    writer.run(&["sync", "--publish", URL]).fails(1, "EntityTooLarge");
    assert_eq!(store.listed().len(), GOOD_SITES);
    let bucket = writer.status()["bucket"].clone();
    assert_eq!(bucket["behind"], 11);
    assert_says(
        bucket["error"].as_str().unwrap(),
        &format!("cannot upload {}/", author.did),
    );

    store.door.behave();
    writer.run(&["sync", "--publish", URL]).succeeds();
    assert_eq!(store.listed().len(), GOOD_SITES + 11);
    awaits_bucket(&writer);
}

#[test]
fn through_random_faults_a_reader_never_goes_back_and_the_bucket_ends_up_right() {
    for_each_seed("0..2", publish_through_faults);
}

fn publish_through_faults(seed: u64) {
    const ROUNDS: usize = 5;
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let mut writer = store.writer(&network);
    let deploy = |round: usize| {
        let pages = (0..8).map(|page| (format!("{page}.html"), format!("{round} {page}")));
        author.publish("blog", pages)
    };
    deploy(0);
    author.page("spam", "spam");
    writer.start(&["--publish", URL]);
    let blog = writer.host_of(&author, "blog");
    let spam = writer.host_of(&author, "spam");
    awaits_bucket(&writer);
    let (_reader, port) = store.reader(&network, &[]);

    let mut random = fastrand::Rng::with_seed(seed);
    let mut newest_seen = 0;
    let mut look = || {
        let answer = fetch(port, &blog, &format!("/{}.html", random.u8(..8)), &[]);
        if answer.status != 503 {
            assert_eq!(answer.status, 200);
            let round: usize = answer.text().split(' ').next().unwrap().parse().unwrap();
            assert!(round >= newest_seen);
            newest_seen = round;
        }
        newest_seen
    };

    store.door.misbehave(seed);
    for round in 1..=ROUNDS {
        deploy(round);
        until_eq(round, &mut look);
    }
    until(|| writer.run(&["purge", "wren.test/spam", "--yes"]).code == Some(0));
    assert!(!store.keys().contains(&key_of("spam")));
    until_eq(404, || fetch(port, &spam, "/", &[]).status);

    store.door.behave();
    until(|| writer.run(&["verify", "--publish", URL]).code == Some(0));
    assert_eq!(Vec::from_iter(store.listed().into_keys()), ["blog"]);
    awaits_bucket(&writer);
}
