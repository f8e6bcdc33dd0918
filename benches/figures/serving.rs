//! Requests a second for a page of real size, asked for as a browser does. Needs wrk.

use std::fs;
use std::process::Command;

use crate::client::{fetch, free_port};
use crate::harness::{Finished, can_run, mirrored};
use crate::measure::*;
use crate::web_server::WebServer;

const BROWSER: &str = "Accept-Encoding: gzip, deflate, br, zstd";
const ROUNDS: usize = 7;

/// A port, a host name and a path that lead to [`page`].
pub type Address<'a> = (u16, &'a str, &'a str);

/// 90 KB of real prose and markup.
pub fn page() -> String {
    let docs = ["README.md", "docs/serving.md", "docs/reliability.md", "LICENSE-APACHE"];
    let text = docs
        .map(|name| fs::read_to_string(format!("{}/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap())
        .concat();
    let lines = text
        .lines()
        .cycle()
        .enumerate()
        .map(|(n, line)| format!("<p id=\"line-{n}\">{line}</p>\n"));
    lines
        .flat_map(|line| Vec::from_iter(line.chars().filter(char::is_ascii)))
        .take(90_000)
        .collect()
}

/// The median rate of each address. They take turns, since a shared machine's speed drifts during a run.
pub fn requests_per_second(addresses: &[Address]) -> Vec<f64> {
    let rounds = [(); ROUNDS].map(|()| Vec::from_iter(addresses.iter().copied().map(one_round)));
    Vec::from_iter((0..addresses.len()).map(|n| percentile(&mut rounds.each_ref().map(|rates| rates[n]), 50)))
}

fn one_round((port, host, path): Address) -> f64 {
    let answer = fetch(port, host, path, &[BROWSER]);
    assert_eq!(
        std::io::read_to_string(flate2::read::GzDecoder::new(&answer.body[..])).unwrap(),
        page()
    );
    let mut load = Command::new("wrk");
    load.args(["-t1", "-c32", "-d3s", "-H", BROWSER, "-H", &format!("Host: {host}")]);
    let report = Finished::of(load.arg(format!("http://127.0.0.1:{port}{path}"))).succeeds();
    assert!(!report.contains("Non-2xx") && !report.contains("errors"), "{report}");
    report
        .split("Requests/sec:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

pub fn run() {
    if !can_run("/bin/sh", &["-c", "command -v wrk nginx"]) {
        return;
    }
    let port = free_port();
    let (_network, author, mirror, _) = mirrored(&["--listen", &port.to_string()]);
    let web_servers = WebServer::start_all(&mirror, port);
    let rules = String::from_iter((0..50).map(|n| format!("/old-{n}/:slug /new/:slug\n"))) + "/app/* /index.html 200";
    author.publish("plain", [("index.html", page())]);
    author.publish("ruled", [("index.html", page()), ("_redirects", rules)]);
    let sites = [("plain", "/"), ("ruled", "/app/route")].map(|(rkey, path)| (mirror.host_of(&author, rkey), path));

    let (root, bare_port) = (mirror.scratch.path().display(), free_port());
    fs::copy(
        mirror.data.join(format!("gzip/sites/{}/plain/index.html", author.did)),
        format!("{root}/page.html.gz"),
    )
    .unwrap();
    let ready_made = format!("server {{ listen 127.0.0.1:{bare_port}; root {root}; gzip_static on; }}");
    let _bare = WebServer::start_with("nginx", &mirror, bare_port, &ready_made);
    let servers = Vec::from_iter(
        web_servers
            .iter()
            .map(|server| (server.name, server.port))
            .chain([("the daemon", port)]),
    );
    let mut addresses = vec![(bare_port, "localhost", "/page.html")];
    for (_, port) in &servers {
        addresses.extend(sites.iter().map(|(host, path)| (*port, host.as_str(), *path)));
    }
    let rates = requests_per_second(&addresses);
    let best = rates[0];
    note(
        "A 90 KB page as a ready-made `.gz`, from nginx with no other configuration",
        &format!("{best:.0} a second"),
    );

    for ((name, _), [plain, ruled]) in servers.iter().zip(rates[1..].as_chunks().0) {
        let (share, target) = (plain / best * 100.0, if *name == "caddy" { 15.0 } else { 50.0 });
        let result = format!("{plain:.0} a second, {share:.0}%; with rules {ruled:.0}");
        row(
            &format!("... from {name}"),
            &result,
            &format!("{target}%"),
            share >= target,
        );
    }
}
