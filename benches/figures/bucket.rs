//! A reader of a bucket on SeaweedFS, beside local `serve`, with 10,000 sites.

use std::time::Instant;

use crate::client::{fetch, free_port, is_listening};
use crate::harness::Mirror;
use crate::measure::*;
use crate::network::Network;
use crate::network::records::{FS, files, tree_record};
use crate::object_store::{Bucket, URL};
use crate::serving::{page, requests_per_second};

const SITES: usize = 10_000;
const CHANGES: usize = 50;
const CACHE_MB: f64 = 64.0;

pub fn run() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let (wren, mut writer) = (network.author("wren"), store.writer(&network));
    let authors = [0, 1].map(|n| network.author(&format!("many{n}")));
    for (index, author) in authors.iter().enumerate() {
        let site = |n: usize| {
            Some(tree_record([
                author.file("data.bin", noise((index * SITES + n) as u64, 10_000))
            ]))
        };
        author.commit(Vec::from_iter(
            (0..SITES / 2).map(|n| (format!("{FS}/site-{n}"), site(n))),
        ));
    }
    let unchanged = wren.entries(&files(
        (2..1000)
            .map(|n| (format!("{n}.html"), noise(n, 2000)))
            .chain([("index.html".into(), page().into())]),
    ));
    let change = |text: String| wren.put_site("blog", unchanged.iter().cloned().chain([wren.file("news.html", text)]));
    change("none".into());
    let first = Run::of(writer.command(&["sync", "--publish", URL]));
    note(
        "First `sync --publish` of 10,000 sites",
        &format!("{:.0} s; {:.0} MB", first.seconds, first.peak_memory),
    );
    writer.start(&["--publish", URL]);

    let (mut local, local_port) = (Mirror::new(&network), free_port());
    local.spawn(writer.command(&["serve", "--listen", &local_port.to_string()]));
    wait(|| is_listening(local_port));
    let (reader, port) = store.reader(&network, &[&format!("--cache-size={CACHE_MB}MB")]);
    let (host, status) = (writer.host_of(&wren, "blog"), writer.status());
    let rates = requests_per_second(&[local_port, port].map(|port| (port, host.as_str(), "/")));
    let (theirs, ours) = (rates[0], rates[1]);
    let result = format!(
        "{ours:.0} a second, {:.0}% of local `serve`'s {theirs:.0}",
        ours / theirs * 100.0
    );
    row(
        "A cached 90 KB page from a reader",
        &result,
        "80%",
        ours / theirs >= 0.8,
    );

    for site in status["sites"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|site| site["rkey"] != "blog")
    {
        assert_eq!(
            fetch(port, site["hosts"][0].as_str().unwrap(), "/data.bin", &[])
                .body
                .len(),
            10_000
        );
    }
    let (mut times, mut writes): (Vec<_>, Vec<_>) = (0..CHANGES)
        .map(|n| {
            store.take_requests();
            let start = Instant::now();
            change(n.to_string());
            wait(|| fetch(port, &host, "/news.html", &[]).text() == n.to_string());
            (
                millis(start) / 1000.0,
                store
                    .take_requests()
                    .iter()
                    .filter(|line| !line.starts_with("GET"))
                    .count() as f64,
            )
        })
        .unzip();
    let (median, p99, most) = (
        percentile(&mut times, 50),
        percentile(&mut times, 99),
        percentile(&mut writes, 100),
    );
    let result = format!("median {median:.1} s, p99 {p99:.1} s; at most {most} writes");
    row(
        "One changed file of 1,000, until a reader shows it",
        &result,
        "p99 6 s; 5 writes",
        p99 < 6.0 && most <= 5.0,
    );
    let peak = memory(reader.pid(), "VmHWM").unwrap();
    let result = format!("{peak:.0} MB with a cache of {CACHE_MB} MB");
    row(
        "A reader's peak memory, after a visit to each site",
        &result,
        "the cache and 50 MB",
        peak <= CACHE_MB + 50.0,
    );
}
