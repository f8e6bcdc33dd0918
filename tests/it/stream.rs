//! A relay that drops, stalls, forgets, repeats and garbles.

use bytes::Bytes;
use ipld_core::ipld;
use ipld_core::ipld::Ipld;

use crate::harness::*;
use crate::network::records::*;
use crate::network::relay::{Stream, frame};
use crate::network::{Network, Reply, Server};

fn cursors(relay: &Server) -> Vec<String> {
    let subscriptions = relay
        .calls()
        .into_iter()
        .filter(|call| call.method() == "subscribeRepos");
    subscriptions.map(|call| call.param("cursor").to_owned()).collect()
}

fn error_frame(name: &str) -> Bytes {
    frame(&ipld!({ "op": -1 }), &ipld!({ "error": name }))
}

#[test]
fn a_dropped_socket_and_refused_connections_lose_nothing() {
    let (network, author, mirror, _) = mirrored(&[]);
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    network.pds.on("getRepoStatus", Reply::never);
    let mut refusals = vec![Reply::new(502, "<html>"), Reply::new(429, "").header("retry-after", 1)];
    network
        .relay
        .on("subscribeRepos", move |reply| refusals.pop().unwrap_or(reply));

    network.world.lock().stream.disconnect_all();
    mirror.awaits(&author, "blog", &author.page("blog", "third"));
    assert_eq!(cursors(&network.relay).len(), 4);
    network.world.lock().stream.send(&error_frame("ConsumerTooSlow"));
    mirror.awaits(&author, "blog", &author.page("blog", "fourth"));
    assert_says(&mirror.log(), "ConsumerTooSlow");
}

#[test]
fn a_relay_that_answers_pings_but_sends_nothing_is_left() {
    let (network, author, mirror, _) = mirrored(&["--stall-timeout", "1s"]);
    network.world.lock().stream.stall();
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    assert_says(&mirror.log(), "--stall-timeout");
}

#[test]
fn failover_keeps_a_cursor_for_each_relay() {
    let network = Network::start();
    let (author, spare) = (network.author("wren"), network.add_relay());
    let mirror = Mirror::running(
        &network,
        &["--relay", &network.relay.socket_url(), "--relay", &spare.socket_url()],
    );
    mirror.awaits(&author, "blog", &author.page("blog", "from the first"));
    let first_cursor = network.world.lock().stream.seq.to_string();

    network.relay.intercept(|_, _| Reply::new(503, ""));
    network.world.lock().stream.disconnect_all();
    mirror.awaits(&author, "blog", &author.page("blog", "between the two"));
    mirror.awaits(&author, "blog", &author.page("blog", "from the second"));
    assert_eq!(cursors(&spare), [""]);

    network.relay.behave();
    spare.intercept(|_, _| Reply::new(503, ""));
    network.world.lock().stream.disconnect_all();
    mirror.awaits(&author, "blog", &author.page("blog", "from the first again"));
    assert_eq!(cursors(&network.relay).last(), Some(&first_cursor));
}

/// Changes things behind the relay's back, and lets `afterwards` hint at the loss.
fn survives_a_gap(afterwards: impl FnOnce(&mut Stream)) {
    let (network, author, mirror, _) = mirrored(&[]);
    mirror.awaits(&author, "doomed", &author.page("doomed", "soon gone"));
    mirror.awaits_stream(&network);

    network.world.lock().stream.rewrite(|_, _| None);
    let (newcomer, changed) = (network.author("finch"), author.page("blog", "changed in the gap"));
    let nest = newcomer.page("nest", "created in the gap");
    author.delete(FS, "doomed");
    network.world.lock().stream.behave();
    afterwards(&mut network.world.lock().stream);

    mirror.awaits(&author, "blog", &changed);
    mirror.awaits(&newcomer, "nest", &nest);
    mirror.awaits_absence(&author, "doomed");
    until(|| network.world.lock().stream.subscribers() > 0);
    mirror.awaits(&author, "blog", &author.page("blog", "and the stream goes on"));
    mirror.awaits_stream(&network);
}

fn unrelated_event(stream: &mut Stream) {
    stream.emit("#identity", ipld!({ "did": "did:plc:somebody" }));
}

#[test]
fn a_cursor_outside_the_window_is_noticed_without_any_event() {
    survives_a_gap(|stream| {
        stream.window.clear();
        stream.disconnect_all();
    });
}

#[test]
fn a_cursor_outside_the_window_is_noticed_at_the_first_event() {
    survives_a_gap(|stream| {
        stream.disconnect_all();
        stream.seq += 5000;
        unrelated_event(stream);
    });
}

#[test]
fn a_seq_that_jumps_is_a_gap() {
    survives_a_gap(|stream| {
        stream.seq += 1;
        unrelated_event(stream);
    });
}

#[test]
fn a_seq_that_goes_backwards_is_a_gap() {
    survives_a_gap(|stream| {
        stream.seq = 100;
        unrelated_event(stream);
    });
}

#[test]
fn an_outdated_cursor_notice_is_a_gap() {
    survives_a_gap(|stream| {
        stream.send(&frame(
            &ipld!({ "op": 1, "t": "#info" }),
            &ipld!({ "name": "OutdatedCursor" }),
        ))
    });
}

#[test]
fn a_future_cursor_error_is_a_gap() {
    survives_a_gap(|stream| {
        stream.seq = 100;
        stream.send(&error_frame("FutureCursor"));
    });
}

#[test]
fn a_frame_past_the_limit_is_stepped_over() {
    survives_a_gap(|stream| stream.emit_raw(vec![0; 6 << 20].into()));
}

#[test]
fn an_error_frame_in_the_replay_window_is_stepped_over() {
    survives_a_gap(|stream| stream.emit_raw(error_frame("Again")));
}

#[test]
fn repeated_events_change_nothing() {
    let (network, author, mirror, _) = mirrored(&[]);
    author.page("gone", "soon");
    author.delete(FS, "gone");
    let last = author.page("blog", "last");
    mirror.awaits(&author, "blog", &last);
    let version = mirror.site(&author, "blog")["version"].clone();

    let window = network.world.lock().stream.window.clone();
    window
        .iter()
        .for_each(|(_, frame)| network.world.lock().stream.send(frame));
    mirror.awaits(&author, "marker", &author.page("marker", "after the repeats"));
    assert_eq!(
        (mirror.files(&author, "blog"), mirror.files(&author, "gone")),
        (Some(last), None)
    );
    assert_eq!(mirror.site(&author, "blog")["version"], version);
}

#[test]
fn no_unknown_or_undecodable_frame_wedges_the_stream() {
    let (network, author, mirror, _) = mirrored(&[]);
    let commit = ipld!({ "op": 1, "t": "#commit" });
    let junk_blocks =
        ipld!({ "repo": "did:plc:x", "ops": [{ "path": "a.b.c/d" }], "blocks": Ipld::Bytes(vec![0xff; 99]) });
    {
        let stream = &mut network.world.lock().stream;
        stream.emit("#novel", ipld!({ "did": author.did.as_str() }));
        stream.emit("#commit", junk_blocks);
        stream.emit(
            "#commit",
            ipld!({ "repo": "../../x", "ops": [{ "path": "place.wisp.fs/blog" }] }),
        );
        for kind in ["#commit", "#account", "#sync"] {
            stream.emit(
                kind,
                ipld!({ "repo": author.did.as_str(), "did": author.did.as_str(), "ops": [], "rev": 5, "active": "no" }),
            );
        }
        stream.emit_raw(frame(&ipld!({ "op": 7 }), &ipld!({})));
        stream.emit_raw(frame(&commit, &ipld!({ "seq": i64::MAX, "ops": null })));
        for junk in [
            vec![],
            vec![0xff; 50],
            vec![0x81; 100_000],
            [&frame(&commit, &ipld!(null))[..15], &[0xbb; 9]].concat(),
        ] {
            stream.emit_raw(junk.into());
        }
    }
    // Floats are illegal in a repository.
    author.put("com.example.odd", "one", ipld!({ "ratio": 0.5 }));
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    mirror.awaits_stream(&network);
    assert_eq!(cursors(&network.relay).len(), 1);
}

#[test]
fn a_lost_commit_is_noticed_at_the_next_one_in_any_collection() {
    let (network, author, mirror, _) = mirrored(&[]);
    network.world.lock().stream.rewrite(|_, _| None);
    let second = author.page("blog", "second");
    network.world.lock().stream.behave();
    author.like();
    mirror.awaits(&author, "blog", &second);
}

#[test]
fn the_periodic_reconcile_finds_what_no_event_hints_at() {
    let (network, author, mirror, _) = mirrored(&["--reconcile-every", "1s"]);
    network.world.lock().stream.rewrite(|_, _| None);
    let newcomer = network.author("finch");
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    mirror.awaits(&newcomer, "nest", &newcomer.page("nest", "new"));
}

#[test]
fn an_account_that_hangs_does_not_hold_up_the_socket() {
    let (network, author, mirror, _) = mirrored(&[]);
    let slow_host = network.add_pds();
    slow_host.intercept(|_, reply| reply.never());
    let (slow_pds, slow_did) = (network.author_on("slow", &slow_host), network.author("slower"));
    let did = slow_did.did.clone();
    network
        .plc
        .intercept(move |call, reply| if call.path.contains(&did) { reply.never() } else { reply });
    for round in 0..20 {
        slow_pds.page("blog", &round.to_string());
        slow_did.page("blog", &round.to_string());
    }
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    mirror.awaits_stream(&network);
    assert!(!mirror.log().contains("timed out"));
}

#[test]
fn a_relay_that_is_down_at_the_start_does_not_stop_the_backfill() {
    let network = Network::start();
    let author = network.author("wren");
    let first = author.page("blog", "first");
    network.relay.on("subscribeRepos", |_| Reply::new(503, ""));
    let mut mirror = Mirror::new(&network);
    mirror.start(&["wren.test"]);
    mirror.awaits(&author, "blog", &first);

    let second = author.page("blog", "second");
    network.relay.behave();
    mirror.awaits(&author, "blog", &second);
}

#[test]
fn other_peoples_events_move_the_cursor_in_status_at_once_and_on_disk_at_the_stop() {
    let (network, author, mut mirror, _) = mirrored(&[]);
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    let ours = network.world.lock().stream.seq;
    until_eq(ours, || mirror.sql("SELECT seq FROM cursors"));
    network.author("finch").like();
    mirror.awaits_stream(&network);
    assert_eq!(mirror.sql("SELECT seq FROM cursors"), ours);
    mirror.stop();
    assert_eq!(mirror.sql("SELECT seq FROM cursors"), ours + 1);
}
