//! Labelers: what they hide, and what holds while they are slow or down.

use std::time::{Duration, SystemTime};

use ipld_core::ipld;
use serde_json::json;

use crate::client::*;
use crate::harness::*;
use crate::network::records::*;
use crate::network::{Labeler, Network, Reply};
use crate::web_server::WebServer;

#[test]
fn a_labelled_site_answers_451_everywhere_through_a_restart_until_the_option_is_dropped() {
    let network = Network::start();
    let (author, labeler, port) = (network.author("wren"), Labeler::start(&network), free_port());
    let (first, options) = (
        author.page("blog", "first"),
        ["--labeler", &labeler.did, "--listen", &port.to_string()],
    );
    let mut mirror = Mirror::running(&network, &options);
    let (web_servers, host) = (WebServer::start_all(&mirror, port), mirror.host_of(&author, "blog"));
    let answer = |port| Some(fetch(port, &host, "/any/page", &[])).map(|it| (it.status, it.header("cache-control")));
    let refuses = |port| until_eq(Some((451, "no-store".to_owned())), || answer(port));

    labeler.label(&format!("at://{}/{FS}/blog", author.did), "!takedown", ipld!({}));
    mirror.awaits_absence(&author, "blog");
    web_servers
        .iter()
        .map(|server| server.port)
        .chain([port])
        .for_each(refuses);
    assert_eq!(
        mirror.site(&author, "blog")["label"],
        json!({ "labeler": labeler.did, "value": "!takedown" })
    );
    assert_says(
        &mirror.run(&["status"]).succeeds(),
        &format!("labelled !takedown by {}", labeler.did),
    );
    mirror.stop();
    web_servers.iter().map(|server| server.port).for_each(refuses);

    labeler.go_down();
    mirror.start(&options);
    mirror.awaits(&author, "notes", &author.page("notes", "not labelled"));
    refuses(port);
    until(|| mirror.status()["labelers"][0]["error"].to_string().contains("503"));
    mirror.stop();
    assert_says(&mirror.run(&["sync"]).stderr, "are lifted");
    assert_eq!(mirror.files(&author, "blog"), Some(first));
    mirror.run(&["verify"]).succeeds();
}

#[test]
fn only_the_latest_signed_unexpired_label_of_a_chosen_value_counts() {
    let network = Network::start();
    let (author, finch, mut labeler) = (
        network.author("wren"),
        network.author("finch"),
        Labeler::start(&network),
    );
    author.put_subfs("theme", [author.file("theme.css", "red")]);
    finch.put_site("nest", [finch.file("index.html", "nest"), author.splice("theme")]);
    let first = author.page("blog", "first");
    let mirror = Mirror::running(&network, &["--labeler", &labeler.did, "--hide-label=spam,!takedown"]);
    mirror.awaits(&author, "blog", &first);
    let at = |seconds: f64| {
        humantime::format_rfc3339_millis(SystemTime::now() + Duration::from_secs_f64(seconds)).to_string()
    };

    labeler.label(&author.did, "spam", ipld!({}));
    mirror.awaits_absence(&author, "blog");
    mirror.awaits(&finch, "nest", &files([("index.html", "nest")]));
    labeler.label(&author.did, "spam", ipld!({ "neg": true, "cts": at(0.01) }));
    mirror.awaits(&author, "blog", &first);

    labeler.label(&author.did, "spam", ipld!({ "cts": "2020-01-01T09:00:00+09:00" }));
    labeler.label(&author.did, "rude", ipld!({}));
    labeler.label(&author.did, "!takedown", ipld!({ "src": finch.did.as_str() }));
    labeler.label(&format!("at://{}/{SUBFS}/blog", author.did), "!takedown", ipld!({}));
    (0..300).for_each(|n| {
        labeler.label(
            &format!("at://{}/app.bsky.feed.post/{n}", author.did),
            "spam",
            ipld!({}),
        )
    });
    labeler.secret = [8; 32];
    labeler.label(&author.did, "!takedown", ipld!({}));
    labeler.secret = [7; 32];
    labeler.label(&finch.did, "spam", ipld!({ "exp": at(6.0) }));
    mirror.awaits_absence(&finch, "nest");
    assert_eq!(
        (mirror.files(&author, "blog"), mirror.sql("SELECT count(*) FROM labels")),
        (Some(first), 2)
    );
    mirror.awaits_state(&finch, "nest", "live");

    labeler.secret = [9; 32];
    labeler.publish_key();
    labeler.label(&author.did, "!takedown", ipld!({}));
    mirror.awaits_absence(&author, "blog");
}

#[test]
fn a_first_start_downloads_no_labelled_site_whichever_call_the_labeler_lacks() {
    for broken in ["subscribeLabels", "queryLabels"] {
        let network = Network::start();
        let (author, labeler) = (network.author("wren"), Labeler::start(&network));
        let (_, good) = (author.page("casino", "bad"), author.page("blog", "good"));
        labeler.label(&format!("at://{}/{FS}/casino", author.did), "!takedown", ipld!({}));
        labeler.server.on(broken, move |reply| {
            if broken == "queryLabels" {
                Reply::new(501, "")
            } else {
                reply.never()
            }
        });
        let mirror = Mirror::running(&network, &["--labeler", &labeler.did]);
        mirror.awaits(&author, "blog", &good);
        mirror.awaits_state(&author, "casino", "hidden");
        assert_eq!(network.pds.count("getBlob"), 1);
    }
}

#[test]
fn sync_waits_for_a_labeler_that_it_has_never_heard_and_reads_again_for_a_new_value() {
    let network = Network::start();
    let (author, labeler, mirror) = (network.author("wren"), Labeler::start(&network), Mirror::new(&network));
    let first = author.page("blog", "first");
    labeler.label(&author.did, "spam", ipld!({}));
    labeler.go_down();
    mirror
        .run(&["sync", "--labeler", &labeler.did])
        .fails(1, "its sites wait until the labeler");
    assert_eq!(mirror.files(&author, "blog"), None);
    labeler.server.behave();
    mirror.run(&["sync", "--labeler", &labeler.did]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), Some(first));
    mirror
        .run(&["sync", "--labeler", &labeler.did, "--hide-label=spam"])
        .succeeds();
    assert_eq!(mirror.files(&author, "blog"), None);
}

#[test]
fn the_operators_page_shows_causes_as_text_and_a_public_mirror_without_a_labeler_says_so() {
    let (port, sites_port) = (free_port(), free_port());
    let (_network, author, mirror, _) = mirrored(&[
        "--metrics-listen",
        &port.to_string(),
        "--listen",
        &sites_port.to_string(),
    ]);
    author.put_site(
        "broken",
        [author.file_with("<b>bold.html", "plain", ipld!({ "encoding": "gzip" }))],
    );
    mirror.awaits_state(&author, "broken", "failed");
    mirror.run(&["block", "wren.test/blog"]).succeeds();
    let page = fetch(port, "localhost", "/", &[]).text();
    for part in [
        "Keeping up",
        "&lt;b&gt;bold.html: cannot decode",
        "blocked by the operator",
        "version 1 withdrawn",
        "5 B of files",
    ] {
        assert_says(&page, part);
    }
    assert_eq!(mirror.log().matches("with no --labeler").count(), 1);

    // The added names appear only with their options, and the tests of those look for them.
    let metrics = fetch(port, "localhost", "/metrics", &[]).text()
        + "wisp_mirror_quota_bytes wisp_mirror_bucket_failing wisp_mirror_bucket_backlog "
        + "wisp_mirror_backup_failing wisp_mirror_backup_behind_seconds";
    let rules = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/alerts.yml");
    let text = std::fs::read_to_string(rules).unwrap();
    let words = text.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    words
        .filter(|word| word.starts_with("wisp_mirror_"))
        .for_each(|name| assert_says(&metrics, name));
    if can_run("promtool", &["--version"]) {
        Finished::of(std::process::Command::new("promtool").args(["check", "rules", rules])).succeeds();
    }
}
