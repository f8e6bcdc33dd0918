//! Hosts that fail, throttle, hang or point elsewhere. Every address here is a server of the test's own.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::harness::*;
use crate::network::{Network, Reply};

#[test]
fn addresses_from_the_network_must_be_public_and_https() {
    let network = Network::start();
    let (author, web) = (network.author("wren"), network.web_author("finch", &network.pds));
    author.page("blog", "hello");
    let mut mirror = Mirror::new(&network);
    mirror.variables.retain(|(name, _)| !name.contains("PRIVATE"));
    let port = network.pds.port;

    std::thread::scope(|scope| {
        for (endpoint, cause) in [
            (format!("http://localhost:{port}"), "not HTTPS"),
            (format!("https://127.0.0.1:{port}"), "not a public address"),
            (format!("https://[::ffff:127.0.0.1]:{port}"), "not a public address"),
            (format!("https://localhost:{port}"), "not a public address"),
        ] {
            let (author, mirror) = (network.author(&format!("at{}", fastrand::u64(..))), &mirror);
            author.with(|account| account.endpoint = Some(endpoint));
            scope.spawn(move || {
                let refused = mirror
                    .run(&["sync", &author.did, "--data-dir", &author.did])
                    .fails(1, cause);
                assert_says(&refused.stderr, "--allow-private-hosts");
            });
        }
    });
    mirror.run(&["sync", &web.did]).fails(1, "only a host name");
    assert_eq!(network.pds.calls().len(), 0);
}

#[test]
fn a_redirect_from_the_operators_own_url_is_guarded_too() {
    let network = Network::start();
    let author = network.author("wren");
    let mut mirror = Mirror::new(&network);
    mirror.variables.retain(|(name, _)| !name.contains("PRIVATE"));
    let elsewhere = format!("https://localhost:{}/admin", network.pds.port);
    network
        .plc
        .intercept(move |_, _| Reply::new(302, "").header("location", &elsewhere));

    mirror.run(&["sync", &author.did]).fails(1, "not a public address");
    assert_eq!(network.pds.calls().len(), 0);
}

#[test]
fn redirects_are_followed_but_not_for_ever() {
    let (network, author, mirror, _) = mirrored(&[]);
    let cdn = network.add_pds();
    cdn.intercept(|_, _| Reply::new(200, "second"));
    network
        .pds
        .on("getBlob", move |_| Reply::new(307, "").header("location", cdn.url()));
    mirror.awaits(&author, "blog", &author.page("blog", "second"));

    network
        .pds
        .intercept(|_, _| Reply::new(302, "").header("location", "/again"));
    author.page("blog", "third");
    mirror.awaits_error(&author, "blog", "redirect");
}

#[test]
fn a_bad_download_is_named_and_retried() {
    type Fault = fn(Reply) -> Reply;
    let faults: [(Fault, &str); 6] = [
        (|_| Reply::new(200, "wrong!"), "do not match the hash"),
        (|reply| Reply { cut_off: true, ..reply }, "cannot download"),
        (|_| Reply::new(404, ""), "is missing from"),
        (|_| Reply::error(400, "BlobNotFound"), "is missing from"),
        (|_| Reply::new(502, "<html>"), "HTTP 502"),
        (Reply::never, "timed out"),
    ];
    std::thread::scope(|scope| {
        for (fault, cause) in faults {
            scope.spawn(move || {
                let (network, author, mirror, first) = mirrored(&["--request-timeout=2s"]);
                network.pds.on("getBlob", fault);
                let second = author.page("blog", "second");
                mirror.awaits_error(&author, "blog", cause);
                assert_eq!(mirror.files(&author, "blog"), Some(first));
                assert_eq!(mirror.blob_holding(b"wrong!"), None);
                network.pds.behave();
                mirror.awaits(&author, "blog", &second);
            });
        }
    });
}

#[test]
fn backoff_grows_and_outlives_a_restart() {
    let (network, author, mut mirror, _) = mirrored(&[]);
    network.pds.on("getBlob", |_| Reply::new(500, ""));
    author.page("blog", "second");
    mirror.awaits_state(&author, "blog", "failed");
    mirror.stop();
    mirror.sql("UPDATE sites SET attempts = 10");

    mirror.start(&[]);
    until_eq(1, || {
        mirror.sql("SELECT count(*) FROM sites WHERE attempts > 10 AND due_at > (unixepoch() + 600) * 1000")
    });
}

#[test]
fn sync_finishes_a_site_on_a_host_that_fails_every_third_request() {
    let network = Network::start();
    let author = network.author("wren");
    let site = author.publish("blog", (0..60).map(|n| (n.to_string(), n.to_string())));
    let mut calls = 0;
    network.pds.on("getBlob", move |reply| {
        calls += 1;
        if calls % 3 == 0 { Reply::new(500, "") } else { reply }
    });
    let mirror = Mirror::new(&network);
    mirror.run(&["sync"]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), Some(site));
}

#[test]
fn a_site_larger_than_the_rate_limit_finishes_across_windows() {
    const LIMIT: usize = 50;
    for announces in [true, false] {
        let network = Network::start();
        let author = network.author("wren");
        let site = author.publish("blog", (0..130).map(|n| (n.to_string(), n.to_string())));
        let (mut window_end, mut used) = (Instant::now(), 0);
        network.pds.intercept(move |_, reply| {
            if Instant::now() >= window_end {
                (window_end, used) = (Instant::now() + Duration::from_secs(1), 0);
            }
            used += 1;
            let reset = (SystemTime::now() + (window_end - Instant::now()))
                .duration_since(UNIX_EPOCH)
                .unwrap()
                .as_secs();
            let reply = if used > LIMIT {
                Reply::error(429, "RateLimitExceeded")
            } else {
                reply
            };
            match announces {
                true => reply
                    .header("ratelimit-remaining", LIMIT.saturating_sub(used))
                    .header("ratelimit-reset", reset),
                false => reply.header("retry-after", 1),
            }
        });
        let mirror = Mirror::new(&network);
        mirror.run(&["sync"]).succeeds();
        assert_eq!(mirror.files(&author, "blog"), Some(site));
        // Without warning, the requests in flight at the end of each window are refused.
        let refused = network.pds.count("getBlob") - 130;
        assert!(refused <= if announces { 5 } else { 3 * 32 }, "{refused} refused");
    }
}

#[test]
fn a_host_that_hangs_on_forty_sites_delays_no_other() {
    let (network, author, mirror, _) = mirrored(&["--request-timeout=1h"]);
    let hanging = network.add_pds();
    hanging.on("getBlob", Reply::never);
    for account in 0..10 {
        let (slow, neighbour) = (
            network.author_on(&format!("slow{account}"), &hanging),
            network.author(&format!("near{account}")),
        );
        (0..4).for_each(|site| {
            drop(slow.publish(
                &format!("s{site}"),
                (0..40).map(|n| (n.to_string(), format!("{account} {site} {n}"))),
            ))
        });
        // Sites on the good host that draw on the hanging one must not clog the good one.
        slow.put_subfs("part", [slow.file("part", format!("part {account}"))]);
        neighbour.put_site("borrowing", [slow.splice("part")]);
    }
    until_eq(51, || mirror.status()["sites"].as_array().unwrap().len());

    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    assert!(hanging.count("getBlob") <= 32);
}
