//! A restored mirror takes its old prefix over only when it is told to, and never serves what was withdrawn there.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use crate::bucket::key_of;
use crate::client::fetch;
use crate::harness::*;
use crate::network::{Author, Network};
use crate::object_store::{Bucket, URL};

const TAKE_OVER: [&str; 4] = ["verify", "--repair", "--publish", URL];

/// The mirror that writes to the bucket first.
struct Original(Mirror);

impl Original {
    fn publish(store: &Bucket, network: &Network) -> Self {
        let original = Self(store.writer(network));
        original.run(&["sync"]).succeeds();
        original
    }

    fn run(&self, arguments: &[&str]) -> Finished {
        self.0.run(&[arguments, &["--publish", URL]].concat())
    }

    /// A new mirror, from a backup that is made now.
    fn restored(&self, store: &Bucket, network: &Network) -> Mirror {
        let restored = store.writer(network);
        let backup = restored.scratch.path().join("backup");
        let backup = backup.to_str().unwrap();
        self.0.run(&["backup", backup]).succeeds();
        restored.run(&["restore", backup]).succeeds();
        restored
    }
}

#[test]
fn a_restored_mirror_is_refused_until_it_is_told_to_take_over() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    author.page("blog", "first");
    author.page("spam", "old spam");
    let original = Original::publish(&store, &network);
    author.page("spam", "spam");
    original.run(&["sync"]).succeeds();
    let restored = original.restored(&store, &network);
    let listed = store.listed();

    store.door.take_writes();
    let command = format!("run `{}`", TAKE_OVER.join(" "));
    for refused in ["sync", "run", "verify"] {
        restored.run(&[refused, "--publish", URL]).fails(1, &command);
    }
    assert_eq!(store.door.take_writes(), 0);

    let heads = store.record_heads();
    store.take_requests();
    assert_says(&restored.run(&TAKE_OVER).succeeds(), "this mirror now writes to");
    assert!(!heads.lock().unwrap().is_empty());
    for head in heads.lock().unwrap().iter() {
        assert_eq!(store.listed_by(head), listed);
    }
    let requests = store.take_requests();
    assert!(!requests.iter().any(|line| line.starts_with("PUT /sites/mirror/files/")));

    original.run(&["sync"]).fails(1, "a copy of this mirror has written");
    // Only the original knew that it had uploaded the earlier version.
    restored
        .run(&["purge", "wren.test/spam", "--yes", "--publish", URL])
        .succeeds();
    let mut files = store.keys();
    files.retain(|key| key.starts_with("mirror/files/"));
    assert_eq!(Vec::from_iter(files), [key_of("first")]);
}

/// A backup, and what has become of the original since.
struct OldBackup {
    author: Author,
    original: Original,
    restored: Mirror,
}

/// After the backup, `blog` is deployed, `deleted` is deleted, `spam` is blocked, `pinned` is pinned at its first
/// version, and `themed` loses the files of an account that is blocked.
fn old_backup(store: &Bucket, network: &Network) -> OldBackup {
    let author = network.author("wren");
    let finch = network.author("finch");
    finch.put_subfs("theme", [finch.file("theme.css", "red")]);
    author.put_site("themed", [author.file("index.html", "home"), finch.splice("theme")]);
    for site in ["blog", "spam", "deleted", "pinned"] {
        author.page(site, &format!("first {site}"));
    }
    let original = Original::publish(store, network);
    author.page("pinned", "defaced");
    original.run(&["sync"]).succeeds();
    let restored = original.restored(store, network);

    author.page("blog", "second blog");
    author.delete("place.wisp.fs", "deleted");
    original.run(&["sync"]).succeeds();
    original.run(&["block", "wren.test/spam", "finch.test"]).succeeds();
    original.run(&["pin", "wren.test/pinned", "--version=1"]).succeeds();
    assert_eq!(Vec::from_iter(store.listed().keys()), ["blog", "pinned", "themed"]);
    OldBackup {
        author,
        original,
        restored,
    }
}

/// Takes over and syncs, and checks that every head on the way lists `expected`. Returns the takeover's report.
fn take_over_and_sync(store: &Bucket, restored: &Mirror, expected: &BTreeMap<String, String>) -> String {
    let heads = store.record_heads();
    let report = restored.run(&TAKE_OVER).succeeds();
    restored.run(&["sync", "--publish", URL]).succeeds();

    let heads = heads.lock().unwrap();
    assert!(!heads.is_empty());
    for head in heads.iter() {
        let mut listed = store.listed_by(head);
        // A catalog does not say whose files this site has, so it may be left out until it is uploaded again.
        if let Some(version) = expected.get("themed") {
            listed.entry("themed".into()).or_insert(version.clone());
        }
        assert_eq!(&listed, expected);
    }
    assert_eq!(&store.listed(), expected);
    report
}

#[test]
fn a_backup_that_is_older_than_a_withdrawal_does_not_undo_it() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let OldBackup {
        author,
        original,
        restored,
    } = old_backup(&store, &network);
    // The backup has never heard of this site.
    author.page("casino", "casino");
    original.run(&["sync"]).succeeds();
    original.run(&["block", "wren.test/casino"]).succeeds();

    let report = take_over_and_sync(&store, &restored, &store.listed());
    for (verb, site) in [
        ("blocked", "spam"),
        ("blocked", "casino"),
        ("blocked", "deleted"),
        ("pinned ", "pinned"),
    ] {
        assert_says(&report, &format!("{verb} {}/{site}", author.did));
    }

    let host = restored.host_of(&author, "blog");
    let (_reader, port) = store.reader(&network, &[]);
    author.page("blog", "third blog");
    restored.run(&["sync", "--publish", URL]).succeeds();
    until_eq("third blog".to_owned(), || fetch(port, &host, "/", &[]).text());
    restored.run(&["verify", "--publish", URL]).succeeds();
}

#[test]
fn a_head_that_names_no_decisions_still_shows_what_was_withdrawn() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let OldBackup { author, restored, .. } = old_backup(&store, &network);
    let mut head: Map<String, Value> = serde_json::from_slice(&store.get("mirror/head.json")).unwrap();
    head.remove("decisions").unwrap();
    store.put("mirror/head.json", Value::from(head).to_string());

    let mut expected = store.listed();
    expected.remove("themed");
    let report = take_over_and_sync(&store, &restored, &expected);
    assert_says(&report, &format!("blocked {}/themed", author.did));
}

#[test]
fn a_new_data_directory_can_take_over_a_prefix_only_if_it_knows_its_sites() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let author = network.author("wren");
    author.page("blog", "first");
    author.page("spam", "spam");
    network.author("finch").page("other", "other");
    let original = store.writer(&network);
    original.run(&["sync", "wren.test", "--publish", URL]).succeeds();
    original.run(&["block", "wren.test/spam", "--publish", URL]).succeeds();
    let listed = store.listed();

    let stranger = store.writer(&network);
    stranger.run(&["sync", "finch.test"]).succeeds();
    stranger.run(&TAKE_OVER).fails(1, "lists none of this mirror's sites");

    let successor = store.writer(&network);
    successor.run(&["sync", "wren.test"]).succeeds();
    let sync = ["sync", "wren.test", "--publish", URL];
    successor.run(&sync).fails(1, &TAKE_OVER.join(" "));
    successor.run(&TAKE_OVER).succeeds();
    successor.run(&sync).succeeds();
    assert_eq!(store.listed(), listed);
    original.run(&sync).fails(1, "a copy of this mirror has written");
}
