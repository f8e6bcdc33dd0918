//! `--source pds` and `--source jetstream`.

use ipld_core::ipld;

use crate::client::*;
use crate::harness::*;
use crate::network::records::*;
use crate::network::{Network, Reply, Server};

fn subscribers(network: &Network, host: &Server) -> usize {
    network
        .world
        .lock()
        .host_streams
        .get(&host.port)
        .map_or(0, |stream| stream.subscribers())
}

#[test]
fn pds_keeps_one_connection_to_each_host_and_leaves_the_relay_alone() {
    let network = Network::start();
    let (far, mut mirror) = (network.add_pds(), Mirror::new(&network));
    let (wren, robin, library) = (
        network.author("wren"),
        network.author("robin"),
        network.author_on("finch", &far),
    );
    mirror.start(&["--source=pds", "wren.test", "robin.test"]);
    until_eq(1, || subscribers(&network, &network.pds));
    for author in [&wren, &robin] {
        mirror.awaits(author, "blog", &author.page("blog", "first"));
    }
    for css in ["red", "blue"] {
        library.put_subfs("theme", [library.file("site.css", css)]);
        if css == "red" {
            wren.put_site("themed", [library.splice("theme")]);
        }
        mirror.awaits(&wren, "themed", &files([("site.css", css)]));
    }
    assert_eq!([&network.pds, &far].map(|host| host.count("subscribeRepos")), [1, 1]);

    // One host cannot take down another's account.
    let slander = ipld!({ "did": wren.did.as_str(), "active": false, "status": "takendown" });
    network
        .world
        .lock()
        .host_streams
        .get_mut(&far.port)
        .unwrap()
        .emit("#account", slander);
    robin.set_status(Some("deactivated"));
    mirror.awaits_absence(&robin, "blog");
    mirror.awaits(&wren, "blog", &wren.page("blog", "second"));
    assert!(network.relay.calls().is_empty() && !mirror.log().contains("cheaper"));
}

#[test]
fn pds_follows_an_account_that_migrates_whether_the_old_host_says_so_or_dies() {
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    let (second, third) = (network.add_pds(), network.add_pds());
    mirror.start(&["--source=pds", "wren.test"]);
    until_eq(1, || subscribers(&network, &network.pds));

    author.move_to(&second);
    let farewell = ipld!({ "did": author.did.as_str(), "active": false, "status": "deactivated" });
    network
        .world
        .lock()
        .host_streams
        .get_mut(&network.pds.port)
        .unwrap()
        .emit("#account", farewell);
    until_eq([0, 1], || {
        [&network.pds, &second].map(|host| subscribers(&network, host))
    });
    mirror.awaits(&author, "blog", &author.page("blog", "second"));

    author.move_to(&third);
    second.intercept(|_, _| Reply::new(502, ""));
    network
        .world
        .lock()
        .host_streams
        .get_mut(&second.port)
        .unwrap()
        .disconnect_all();
    mirror.awaits(&author, "blog", &author.page("blog", "third"));
    until_eq(1, || subscribers(&network, &third));
    assert!(!mirror.log().contains("withdrawn"));
}

#[test]
fn a_quiet_host_is_not_a_stall() {
    let network = Network::start();
    let (author, mut mirror, port) = (network.author("wren"), Mirror::new(&network), free_port());
    author.page("blog", "first");
    mirror.start(&[
        "--source=pds",
        "wren.test",
        "--stall-timeout=2s",
        "--reconcile-every=1s",
        "--metrics-listen",
        &port.to_string(),
    ]);
    // The reconciles serve as a clock.
    until(|| network.pds.count("getRepoStatus") >= 8);
    assert_eq!(
        (
            network.pds.count("subscribeRepos"),
            fetch(port, "localhost", "/healthz", &[]).status
        ),
        (1, 200)
    );
}

#[test]
fn pds_needs_targets_and_guards_the_socket_too() {
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    mirror.run(&["run", "--source=pds"]).fails(2, "needs named targets");

    author.with(|account| account.endpoint = Some(format!("https://localhost:{}", account.port)));
    mirror.start(&["--source=pds", "wren.test", "--allow-private-hosts=false"]);
    until(|| {
        mirror
            .log()
            .lines()
            .any(|line| line.contains("the PDS") && line.contains("not a public address"))
    });
    assert!(network.pds.calls().is_empty());
}

#[test]
fn jetstream_events_in_either_protocol_are_only_reasons_to_resync() {
    for (path, has_current, expected) in [("", true, "subscribeEvents"), ("/subscribe", true, ""), ("", false, "")] {
        let network = Network::start();
        let (author, jetstream) = (network.author("wren"), network.add_jetstream());
        if !has_current {
            jetstream.on("subscribeEvents", |_| Reply::new(404, ""));
        }
        let mirror = Mirror::running(
            &network,
            &[
                "--source=jetstream",
                "--jetstream",
                &format!("{}{path}", jetstream.socket_url()),
            ],
        );
        mirror.awaits(&author, "blog", &author.page("blog", "first"));
        let second = author.page("blog", "second");
        mirror.awaits(&author, "blog", &second);

        let lie = ipld!({ "repo": author.did.as_str(), "rev": "3zzzzzzzzzzzz", "ops": [{ "action": "delete", "path": "place.wisp.fs/blog" }] });
        network.world.lock().stream.emit("#commit", lie);
        network.world.lock().stream.emit(
            "#account",
            ipld!({ "did": author.did.as_str(), "active": false, "status": "deleted" }),
        );
        mirror.awaits(&author, "marker", &author.page("marker", "after the lies"));
        assert_eq!(mirror.files(&author, "blog"), Some(second));
        author.set_status(Some("takendown"));
        mirror.awaits_absence(&author, "blog");

        let subscription = jetstream.calls().pop().unwrap();
        assert_eq!(
            (
                subscription.method(),
                subscription.query.len(),
                network.relay.count("subscribeRepos")
            ),
            (expected, 3, 0)
        );
    }
}

#[test]
fn jetstream_resumes_from_its_cursor_and_gives_up_one_that_is_too_old() {
    let network = Network::start();
    let (author, jetstream) = (network.author("wren"), network.add_jetstream());
    let mirror = Mirror::running(
        &network,
        &["--source=jetstream", "--jetstream", &jetstream.socket_url()],
    );
    mirror.awaits(&author, "blog", &author.page("blog", "first"));
    let cursor = network.world.lock().stream.seq.to_string();

    network.world.lock().stream.stall();
    let second = author.page("blog", "second");
    network.world.lock().stream.window.clear();
    network.world.lock().stream.disconnect_all();
    mirror.awaits(&author, "blog", &second);
    let calls = jetstream.calls();
    let cursors = Vec::from_iter(
        calls
            .iter()
            .filter(|call| call.method() == "subscribeEvents")
            .map(|call| call.param("cursor")),
    );
    assert_eq!((cursors[1], *cursors.last().unwrap()), (cursor.as_str(), ""));
    assert_eq!(cursors.len(), calls.len(), "the legacy protocol was tried");
}

#[test]
fn switching_source_loses_nothing_and_the_relay_is_called_costly_once() {
    let network = Network::start();
    let (author, mut mirror, jetstream) = (network.author("wren"), Mirror::new(&network), network.add_jetstream());
    for (round, source) in ["relay", "pds", "jetstream", "pds", "relay"].into_iter().enumerate() {
        let meanwhile = author.page(&format!("site{round}"), "made while nothing ran");
        mirror.start(&["wren.test", "--source", source, "--jetstream", &jetstream.socket_url()]);
        mirror.awaits(&author, &format!("site{round}"), &meanwhile);
        mirror.awaits(&author, "blog", &author.page("blog", &round.to_string()));
        mirror.stop();
    }
    assert_eq!(
        (mirror.versions("wren.test/blog"), network.pds.count("getBlob")),
        (vec![1, 2, 3, 4, 5], 6)
    );
    assert_eq!(mirror.log().matches("is much cheaper").count(), 2);
}

#[test]
fn a_jetstream_that_is_warming_up_keeps_its_protocol_and_one_that_is_down_is_left() {
    let network = Network::start();
    let (author, east, west) = (network.author("wren"), network.add_jetstream(), network.add_jetstream());
    let mut refusals = vec![Reply::error(503, "ServiceUnavailable")];
    west.on("subscribeEvents", move |reply| refusals.pop().unwrap_or(reply));
    east.intercept(|_, _| Reply::error(503, "ServiceUnavailable"));
    let servers = format!("{},{}", east.socket_url(), west.socket_url());
    let mirror = Mirror::running(&network, &["--source=jetstream", "--jetstream", &servers]);
    mirror.awaits(&author, "blog", &author.page("blog", "first"));

    assert!(
        [east, west]
            .iter()
            .all(|server| server.count("subscribeEvents") == server.calls().len())
    );
    assert_says(&mirror.log(), "ServiceUnavailable");
}

#[test]
fn the_legacy_protocol_is_named_in_the_log_and_left_once_the_server_has_the_current_one() {
    let network = Network::start();
    let jetstream = network.add_jetstream();
    jetstream.on("subscribeEvents", |_| Reply::new(404, ""));
    let mirror = Mirror::running(
        &network,
        &["--source=jetstream", "--jetstream", &jetstream.socket_url()],
    );
    assert_says(&mirror.log(), "using the legacy one");

    jetstream.behave();
    jetstream.forget_calls();
    network.world.lock().stream.disconnect_all();
    until(|| network.world.lock().stream.subscribers() > 0);
    assert_eq!((jetstream.count("subscribeEvents"), jetstream.calls().len()), (1, 1));
}
