//! `purge` succeeds only if the bytes have left the bucket, however the store deletes.

use std::sync::atomic::Ordering::SeqCst;

use crate::bucket::key_of;
use crate::door::Fault;
use crate::harness::*;
use crate::network::Network;
use crate::object_store::{Bucket, URL};

/// Publishes the sites `blog` and `spam`, whose pages hold their names.
fn publish_two_sites(network: &Network, writer: &Mirror) {
    let author = network.author("wren");
    author.page("blog", "blog");
    author.page("spam", "spam");
    writer.run(&["sync", "--publish", URL]).succeeds();
}

fn purge_spam(writer: &Mirror) -> Finished {
    writer.run(&["purge", "wren.test/spam", "--yes", "--publish", URL])
}

#[test]
fn objects_are_deleted_one_by_one_where_a_bulk_delete_gets_404() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let writer = store.writer(&network);
    publish_two_sites(&network, &writer);

    store
        .door
        .set_rule(|asked| asked.line.starts_with("POST /sites?delete").then_some(Fault::Page(404)));
    purge_spam(&writer).succeeds();
    assert!(!store.keys().contains(&key_of("spam")));
    assert_eq!(store.get(&key_of("blog")), b"blog");
}

#[test]
fn a_key_that_may_not_delete_fails_the_purge_and_an_absent_object_does_not() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let writer = store.writer(&network);
    publish_two_sites(&network, &writer);
    // An upload that never landed leaves such a row.
    writer.sql("INSERT INTO bucket_objects (key, unused_since) VALUES ('files/never-written', unixepoch() * 1000)");

    store.door.denies_deletes.store(true, SeqCst);
    purge_spam(&writer).fails(1, "AccessDenied");
    assert!(store.keys().contains(&key_of("spam")));

    store.door.denies_deletes.store(false, SeqCst);
    writer.run(&["sync", "--publish", URL]).succeeds();
    assert!(!store.keys().contains(&key_of("spam")));
    assert_eq!(
        writer.sql("SELECT count(*) FROM bucket_objects WHERE key = 'files/never-written'"),
        0
    );
}

#[test]
fn an_endpoint_that_ends_in_the_buckets_name_can_be_listed_and_purged() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let mut writer = store.writer(&network);
    let endpoint = format!("{}/sites", store.endpoint);
    writer.variables.push(("WISP_MIRROR_S3_ENDPOINT", endpoint));
    publish_two_sites(&network, &writer);
    let spam = format!("sites/{}", key_of("spam"));
    assert!(store.keys().contains(&spam));

    writer.run(&["verify", "--publish", URL]).succeeds();
    purge_spam(&writer).succeeds();
    assert!(!store.keys().contains(&spam));
}

#[test]
fn a_versioned_bucket_loses_the_old_versions_too() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let writer = store.writer(&network);
    publish_two_sites(&network, &writer);
    if !store.enable_versioning() {
        assert_eq!(std::env::var("WISP_TEST_S3").as_deref(), Ok("garage"));
        return;
    }
    store.put(&key_of("spam"), "spam");

    let denial = Fault::Error(403, "AccessDenied");
    store
        .door
        .set_rule(move |asked| asked.line.contains("?version").then_some(denial));
    purge_spam(&writer).fails(1, "s3:ListBucketVersions");
    assert_says(&store.versions(), &key_of("spam"));

    // The objects are hidden by now, and the key still may not ask whether the bucket is versioned.
    store
        .door
        .set_rule(move |asked| asked.line.contains("?versioning").then_some(denial));
    writer.run(&["sync", "--publish", URL]).succeeds();
    let versions = store.versions();
    assert!(!versions.contains(&key_of("spam")), "{versions}");
    assert_says(&versions, &key_of("blog"));
}
