//! `serve --from`, when its keys change or the store fails it.

use std::fs;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::{Signal, kill_process};

use crate::bucket::key_of;
use crate::client::{fetch, free_port};
use crate::door::Fault;
use crate::harness::*;
use crate::network::Network;
use crate::object_store::{Bucket, GET_HEAD, URL};
use crate::s3_server::SECRET;

/// Publishes a site with one file, and returns its host.
fn publish(store: &Bucket, network: &Network, path: &str, content: &[u8]) -> String {
    let author = network.author("wren");
    let writer = store.writer(network);
    author.publish("blog", [(path, content.to_vec())]);
    writer.run(&["sync", "--publish", URL]).succeeds();
    writer.host_of(&author, "blog")
}

#[test]
fn a_reload_takes_new_keys() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let host = publish(&store, &network, "index.html", b"first");

    let mut reader = store.writer(&network);
    let credentials = reader.scratch.path().to_owned();
    let secret = credentials.join("AWS_SECRET_ACCESS_KEY");
    fs::write(&secret, "revoked").unwrap();
    reader.variables.retain(|(name, _)| *name != "AWS_SECRET_ACCESS_KEY");
    let credentials = credentials.display().to_string();
    reader.variables.push(("CREDENTIALS_DIRECTORY", credentials));
    let port = free_port();
    reader.spawn(reader.command(&["serve", "--from", URL, "--listen", &port.to_string()]));
    until(|| reader.log().contains(" signature"));

    fs::write(&secret, SECRET).unwrap();
    kill_process(reader.pid(), Signal::HUP).unwrap();
    until_eq("first".to_owned(), || fetch(port, &host, "/", &[]).text());

    fs::remove_file(&secret).unwrap();
    kill_process(reader.pid(), Signal::HUP).unwrap();
    until(|| reader.log().contains("the old configuration stays"));
    assert_eq!(fetch(port, "127.0.0.1", "/healthz", &[]).status, 200);
}

#[test]
fn an_object_that_cannot_be_read_is_logged_although_the_head_can() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let host = publish(&store, &network, "index.html", b"first");
    let (reader, port) = store.reader(&network, &[]);
    let key = key_of("first").replace("mirror/", "");

    for (fault, answer) in [
        (Fault::Error(403, "AccessDenied"), "AccessDenied"),
        (Fault::Page(404), "404 Not Found"),
    ] {
        store
            .door
            .set_rule(move |asked| asked.line.contains("/files/").then_some(fault));
        assert_eq!(fetch(port, &host, "/", &[]).status, 503);
        until(|| reader.log().contains(&format!("for {key}, it answered {answer}")));
    }
}

#[test]
fn a_download_outlasts_seconds_of_refusals_and_a_cut() {
    const OUTAGE: Duration = Duration::from_secs(3);
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let large = Vec::from_iter((0..3_000_000_u32).map(|n| (n % 251) as u8));
    let host = publish(&store, &network, "large.bin", &large);
    let (_reader, port) = store.reader(&network, &[]);

    let mut outage_start = None;
    let mut cut = Some(Fault::Cut);
    store.door.set_rule(move |asked| {
        let range = asked.headers.get("range")?.to_str().unwrap();
        if range.starts_with("bytes=0-") {
            return None;
        }
        if outage_start.get_or_insert_with(Instant::now).elapsed() < OUTAGE {
            return Some(Fault::Error(503, "SlowDown"));
        }
        cut.take()
    });
    assert!(fetch(port, &host, "/large.bin", &[]).body == large);
}

#[test]
fn an_unchanged_head_is_not_downloaded_again() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    publish(&store, &network, "index.html", b"first");
    let (_reader, port) = store.reader(&network, &[]);

    let conditions = Arc::<Mutex<Vec<bool>>>::default();
    let recorded = conditions.clone();
    store.door.set_rule(move |asked| {
        assert_eq!(asked.line, GET_HEAD);
        recorded
            .lock()
            .unwrap()
            .push(asked.headers.contains_key("if-none-match"));
        None
    });
    until(|| conditions.lock().unwrap().len() >= 2);
    assert_eq!(conditions.lock().unwrap()[..2], [true, true]);
    assert_eq!(fetch(port, "127.0.0.1", "/healthz", &[]).status, 200);
}
