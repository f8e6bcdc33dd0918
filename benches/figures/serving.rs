//! Requests a second for a plain site and for one with rules. Needs wrk.

use std::process::Command;

use crate::client::{fetch, free_port};
use crate::harness::{Finished, can_run, mirrored};
use crate::measure::*;
use crate::web_server::WebServer;

pub fn run() {
    if !can_run("/bin/sh", &["-c", "command -v wrk"]) {
        return;
    }
    let port = free_port();
    let (_network, author, mirror, _) = mirrored(&["--listen", &port.to_string()]);
    let web_servers = WebServer::start_all(&mirror, port);
    let page = "<p>Some text.</p>\n".repeat(240);
    let rules = String::from_iter((0..50).map(|n| format!("/old-{n}/:slug /new/:slug\n"))) + "/app/* /index.html 200";
    author.publish("plain", [("index.html", page.as_str())]);
    author.publish("ruled", [("index.html", page.as_str()), ("_redirects", &rules)]);
    let sites = [("plain", "/"), ("ruled", "/app/route")].map(|(rkey, path)| (mirror.host_of(&author, rkey), path));

    for (name, port) in web_servers.iter().map(|server| (server.name, server.port)).chain([("the daemon alone", port)])
    {
        let [plain, ruled] = sites.each_ref().map(|(host, path)| {
            assert_eq!(fetch(port, host, path, &[]).text(), page);
            let mut load = Command::new("wrk");
            load.args([
                "-t1",
                "-c32",
                "-d4s",
                "-H",
                &format!("Host: {host}"),
                &format!("http://127.0.0.1:{port}{path}"),
            ]);
            let report = Finished::of(&mut load).succeeds();
            assert!(!report.contains("Non-2xx") && !report.contains("errors"), "{report}");
            report.split("Requests/sec:").nth(1).unwrap().split_whitespace().next().unwrap().parse::<f64>().unwrap()
        });
        note(&format!("Requests a second, {name}"), &format!("plain {plain:.0}, ruled {ruled:.0}"));
    }
}
