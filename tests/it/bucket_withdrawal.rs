//! A command that withdraws something succeeds only once the bucket has stopped leading to it.

use std::sync::atomic::Ordering::SeqCst;

use crate::bucket::{awaits_bucket, key_of};
use crate::client::fetch;
use crate::door::Fault;
use crate::harness::*;
use crate::network::Network;
use crate::object_store::{Bucket, PUT_HEAD, URL};

const STILL_SERVED: &str = "may still serve what it withdraws";

#[test]
fn beside_a_daemon_block_fails_while_the_store_refuses_the_head() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let mut writer = store.writer(&network);
    author.page("spam", "spam");
    writer.start(&["--publish", URL]);
    let host = writer.host_of(&author, "spam");
    awaits_bucket(&writer);
    let (_reader, port) = store.reader(&network, &[]);

    let denial = Fault::Error(403, "AccessDenied");
    store
        .door
        .set_rule(move |asked| (asked.line == PUT_HEAD).then_some(denial));
    let refused = writer.run(&["block", "wren.test/spam"]).fails(1, STILL_SERVED);
    assert_says(&refused.stderr, "AccessDenied");
    assert_eq!(writer.files(&author, "spam"), None);
    assert_eq!(fetch(port, &host, "/", &[]).status, 200);

    store.door.behave();
    until(|| writer.run(&["block", "wren.test/spam"]).code == Some(0));
    assert!(store.listed().is_empty());
    until_eq(404, || fetch(port, &host, "/", &[]).status);
}

#[test]
fn with_no_writer_block_and_pin_fail_unless_they_are_given_the_bucket() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let finch = network.author("finch");
    let writer = store.writer(&network);
    finch.put_subfs("theme", [finch.file("theme.css", "red")]);
    author.put_site("themed", [author.file("index.html", "home"), finch.splice("theme")]);
    author.page("spam", "spam");
    for version in ["first", "defaced"] {
        author.page("blog", version);
        writer.run(&["sync", "--publish", URL]).succeeds();
    }

    // The bucket has nothing of this one.
    writer.run(&["block", "wren.test/absent"]).succeeds();
    for command in [
        &["block", "wren.test/spam"][..],
        &["block", "finch.test"],
        &["pin", "wren.test/blog", "--version=1"],
    ] {
        let before = store.listed();
        writer.run(command).fails(1, STILL_SERVED);
        assert_eq!(store.listed(), before);

        writer.run(&[command, &["--publish", URL]].concat()).succeeds();
        assert_ne!(store.listed(), before);
        writer.run(command).succeeds();
    }
}

#[test]
fn a_pin_fails_while_its_version_cannot_be_uploaded() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let writer = store.writer(&network);
    author.page("blog", "first");
    writer.run(&["sync"]).succeeds();
    author.page("blog", "defaced");
    writer.run(&["sync", "--publish", URL]).succeeds();

    store.door.refuses_versions.store(true, SeqCst);
    let pin = writer.run(&["pin", "wren.test/blog", "--version=1", "--publish", URL]);
    assert_says(&pin.fails(1, STILL_SERVED).stderr, "cannot upload");
}

#[test]
fn a_sync_without_publish_warns_and_the_bucket_is_not_forgotten() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    let writer = store.writer(&network);
    author.page("blog", "first");
    author.page("spam", "spam");
    writer.run(&["sync", "--publish", URL]).succeeds();

    author.page("blog", "second");
    let sync = writer.run(&["sync"]);
    assert_says(&sync.stderr, &format!("without --publish, the readers of {URL}"));
    sync.succeeds();
    let bucket = writer.status()["bucket"].clone();
    assert_eq!(bucket["behind"], 1);
    assert_says(bucket["error"].as_str().unwrap(), "had no --publish");

    writer.run(&["block", "wren.test/spam"]).fails(1, STILL_SERVED);
    let purge = ["purge", "wren.test/spam", "--yes"];
    writer.run(&purge).fails(1, "still has the objects");

    writer.run(&[&purge[..], &["--publish", URL]].concat()).succeeds();
    assert!(!store.keys().contains(&key_of("spam")));
}

#[test]
fn a_retired_bucket_is_forgotten_even_by_a_new_database() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let writer = store.writer(&network);
    network.author("wren").page("spam", "spam");
    writer.run(&["sync", "--publish", URL]).succeeds();
    writer.run(&["block", "wren.test/spam"]).fails(1, STILL_SERVED);

    writer.run(&["retire", URL]).succeeds();
    writer.run(&["purge", "wren.test/spam", "--yes"]).succeeds();
    assert_eq!(writer.sql("SELECT count(*) FROM bucket_objects"), 0);

    writer.remove_database();
    let sync = writer.run(&["sync"]);
    assert!(!sync.stderr.contains(URL), "{sync:?}");
    sync.succeeds();
    assert!(writer.status()["bucket"].is_null());
}
