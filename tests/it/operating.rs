//! systemd, logs, metrics and blocks.

use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use serde_json::Value;
use sqlx::{ConnectOptions, Connection};

use crate::client::*;
use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;

#[test]
fn systemd_hears_ready_status_and_a_watchdog_that_stops_when_a_loop_does() {
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    let path = mirror.scratch.path().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    let hear = || {
        let mut message = [0; 512];
        socket
            .recv(&mut message)
            .map(|length| String::from_utf8_lossy(&message[..length]).into_owned())
            .unwrap_or_default()
    };
    author.page("blog", "first");
    mirror.spawn(mirror.command_after(
        &format!(
            "export NOTIFY_SOCKET={} WATCHDOG_USEC=800000 WATCHDOG_PID=$$",
            path.display()
        ),
        &["run"],
    ));
    for expected in [
        "READY=1",
        "WATCHDOG=1",
        "STATUS=1 site (1 live), 5 B; following the stream",
    ] {
        until(|| hear().contains(expected));
    }

    let options = sqlx::sqlite::SqliteConnectOptions::new().filename(mirror.data.join("mirror.db"));
    let mut database = network.runtime.block_on(options.connect()).unwrap();
    network
        .runtime
        .block_on(sqlx::query("BEGIN IMMEDIATE").execute(&mut database))
        .unwrap();
    author.page("blog", "second");
    until(|| hear().is_empty() && mirror.log().contains("loop is stuck"));
    network.runtime.block_on(database.close()).unwrap();
    until(|| hear().contains("WATCHDOG=1"));

    std::thread::scope(|scope| {
        scope.spawn(|| until(|| hear().contains("STOPPING=1")));
        mirror.stop();
    });
}

#[test]
fn logs_come_as_json_or_for_the_journal_and_a_quiet_network_logs_nothing() {
    let (network, author, mut mirror, _) = mirrored(&["--log-format=json", "--reconcile-every=300ms"]);
    mirror.awaits_state(&author, "blog", "live");
    let lines = Vec::from_iter(
        mirror
            .log()
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap()),
    );
    assert!(
        lines
            .iter()
            .any(|line| line["level"] == "INFO" && line["site"] == format!("{}/blog", author.did))
    );
    let (other, resyncs) = (network.author("other"), network.pds.count("getRepoStatus"));
    until(|| {
        [&author, &other].iter().for_each(|who| who.like());
        network.pds.count("getRepoStatus") > resyncs + 2
    });
    assert_eq!(mirror.log().lines().count(), lines.len());

    mirror.stop();
    let log = std::fs::metadata(mirror.scratch.path().join("log")).unwrap();
    mirror
        .variables
        .push(("JOURNAL_STREAM", format!("{}:{}", log.dev(), log.ino())));
    mirror.start(&[]);
    until(|| mirror.log().contains("\n<6>following"));
}

#[test]
fn metrics_count_and_health_follows_the_stream() {
    let port = free_port();
    let (network, author, mirror, _) = mirrored(&["--metrics-listen", &port.to_string(), "--stall-timeout=2s"]);
    author.put_site("broken", [author.splice("nowhere")]);
    mirror.awaits_state(&author, "broken", "failed");
    let metrics = fetch(port, "localhost", "/metrics", &[]).text();
    for line in [
        "frames_total 1\n",
        "sites{state=\"live\"} 1\n",
        "sites{state=\"failed\"} 1\n",
        "fetched_bytes_total 5\n",
        "lag_seconds ",
        "queue_depth{queue=\"build\"} 0\n",
    ] {
        assert_says(&metrics, &format!("\nwisp_mirror_{line}"));
    }
    assert!(metrics.contains("{cause=\"record\"}") && !metrics.contains("{cause=\"record\"} 0"));

    // The relay accepts each new connection, and still sends nothing.
    until(|| fetch(port, "localhost", "/healthz", &[]).status == 503);
    assert_says(&fetch(port, "localhost", "/healthz", &[]).text(), "stalled");
    let other = network.author("other");
    until(|| {
        other.like();
        fetch(port, "localhost", "/healthz", &[]).status == 200
    });
}

#[test]
fn a_taken_address_is_named() {
    let network = Network::start();
    Mirror::new(&network)
        .run(&["run", "--listen", &network.pds.port.to_string()])
        .fails(1, "cannot listen on 127.0.0.1:");
}

#[test]
fn a_block_holds_beside_the_daemon_through_updates_and_restarts() {
    let (_network, author, mut mirror, _) = mirrored(&[]);
    let other = author.page("other", "not blocked");
    mirror.awaits(&author, "other", &other);
    assert_says(&mirror.run(&["block", "wren.test/blog"]).succeeds(), "is blocked");
    assert_eq!(
        (mirror.files(&author, "blog"), mirror.files(&author, "other")),
        (None, Some(other))
    );
    until_eq(1, || std::fs::read_dir(mirror.data.join("hosts")).unwrap().count());

    let second = author.page("blog", "second");
    mirror.stop();
    mirror.run(&["sync"]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), None);
    assert_eq!(
        mirror.site(&author, "blog")["error"],
        "the site is blocked by the operator"
    );
    assert_eq!(mirror.status()["blocked"][0], format!("{}/blog", author.did));

    mirror.start(&[]);
    assert_says(
        &mirror.run(&["unblock", "wren.test"]).succeeds(),
        "/blog is still blocked",
    );
    mirror.run(&["unblock", "wren.test/blog"]).succeeds();
    mirror.awaits(&author, "blog", &second);
}

#[test]
fn a_block_needs_neither_daemon_nor_network_and_reaches_borrowed_content() {
    let network = Network::start();
    let (author, library, mirror) = (network.author("wren"), network.author("finch"), Mirror::new(&network));
    let nest = library.page("nest", "nest");
    library.put_subfs("theme", [library.file("site.css", "red")]);
    author.put_site("blog", [author.file("index.html", "own"), library.splice("theme")]);
    mirror.run(&["sync"]).succeeds();
    let whole = mirror.files(&author, "blog");
    drop(network);

    mirror.run(&["block", "finch.test"]).succeeds();
    assert_eq!(
        (mirror.files(&library, "nest"), mirror.files(&author, "blog")),
        (None, Some(files([("index.html", "own")])))
    );
    assert!(std::fs::symlink_metadata(mirror.data.join("handles/finch.test")).is_err());
    mirror.run(&["unblock", "finch.test"]).succeeds();
    assert_eq!(
        (mirror.files(&library, "nest"), mirror.files(&author, "blog")),
        (Some(nest), whole)
    );
    assert_says(&mirror.run(&["status"]).succeeds(), "(2 live)");
}

#[test]
fn an_account_can_be_blocked_before_it_is_met() {
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    Finished::of(
        mirror
            .command(&["block", "wren.test"])
            .env_remove("WISP_MIRROR_DATA_DIR"),
    )
    .fails(1, "holds no mirror");
    assert_says(&mirror.run(&["block", "wren.test"]).succeeds(), "it is not in");
    author.page("blog", "never fetched");
    assert_says(&mirror.run(&["sync"]).succeeds(), "1 hidden");
    assert_eq!(network.pds.count("getBlob"), 0);
}

#[test]
fn root_writes_as_the_owner_of_the_data_directory() {
    if !can_run("/bin/sh", &["-c", "test $(id -u) = 0"]) {
        return;
    }
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    author.page("blog", "hello");
    let prepare = "/bin/chmod 755 . && /usr/bin/install -d -o 65534 -g 65534 data";
    Finished::of(&mut mirror.command_after(prepare, &["sync"])).succeeds();
    assert_says(&mirror.run(&["status"]).succeeds(), "1 live");
    assert!(
        walkdir::WalkDir::new(&mirror.data)
            .into_iter()
            .all(|entry| entry.unwrap().metadata().unwrap().uid() == 65534)
    );
}
