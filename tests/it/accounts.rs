//! Status, handles, keys and moving house.

use std::collections::BTreeMap;
use std::fs;

use tokio_util::sync::CancellationToken;

use crate::harness::*;
use crate::network::records::*;
use crate::network::{Curve, Network, Reply};

/// Waits for a whole resync that starts after this call.
fn awaits_reconcile(network: &Network) {
    let seen = network.pds.count("getRepoStatus");
    until(|| network.pds.count("getRepoStatus") >= seen + 2);
}

#[test]
fn an_inactive_account_leaves_the_tree_and_comes_back_without_a_download() {
    let (network, author, mirror, first) = mirrored(&[]);
    for status in ["deactivated", "suspended", "takendown", "deleted"] {
        author.set_status(Some(status));
        until(|| !mirror.data.join("sites").join(&author.did).exists());
        until(|| fs::symlink_metadata(mirror.data.join("handles/wren.test")).is_err());
        mirror.awaits_state(&author, "blog", "hidden");
        mirror.awaits_error(&author, "blog", status);

        author.set_status(None);
        mirror.awaits(&author, "blog", &first);
    }
    assert_eq!(network.pds.count("getBlob"), 1);
}

#[test]
fn an_inactive_accounts_content_leaves_other_sites_even_one_that_is_failing() {
    let (network, author, mirror, _) = mirrored(&[]);
    let library = network.author("finch");
    library.put_subfs("theme", [library.file("site.css", "red")]);
    let (whole, own) = (
        files([("index.html", "own"), ("theme/site.css", "red")]),
        files([("index.html", "own")]),
    );
    for rkey in ["blog", "failing"] {
        author.put_site(
            rkey,
            [author.file("index.html", "own"), library.mount("theme", "theme")],
        );
        mirror.awaits(&author, rkey, &whole);
    }
    author.put_site("failing", [author.splice("nowhere")]);
    mirror.awaits_state(&author, "failing", "failed");

    library.set_status(Some("takendown"));
    mirror.awaits(&author, "blog", &own);
    mirror.awaits(&author, "failing", &own);
    assert_says(&mirror.site(&author, "blog")["warnings"].to_string(), &library.did);
    library.set_status(None);
    mirror.awaits(&author, "blog", &whole);
    mirror.awaits(&author, "failing", &whole);
}

#[test]
fn a_takedown_during_a_download_publishes_nothing() {
    let (network, author, mirror, _) = mirrored(&[]);
    let gate = CancellationToken::new();
    let held = gate.clone();
    network.pds.on("getBlob", move |reply| reply.held_by(&held));
    author.page("blog", "second");
    until_eq(2, || network.pds.count("getBlob"));

    network.relay_says(&author, false, "takendown");
    mirror.awaits_absence(&author, "blog");
    gate.cancel();
    let other = network.author("finch");
    mirror.awaits(&other, "nest", &other.page("nest", "afterwards"));
    assert_eq!(mirror.files(&author, "blog"), None);
}

#[test]
fn the_relays_takedown_stands_whatever_the_host_says() {
    let (network, author, mut mirror, _) = mirrored(&["--reconcile-every", "500ms"]);
    network.relay_says(&author, false, "takendown");
    mirror.awaits_absence(&author, "blog");
    let second = author.page("blog", "second");
    awaits_reconcile(&network);
    mirror.stop();
    mirror.run(&["sync"]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), None);

    mirror.start(&[]);
    network.relay_says(&author, true, "throttled");
    mirror.awaits(&author, "blog", &second);
}

#[test]
fn the_hosts_word_stands_whatever_the_relay_says_and_needs_no_event() {
    let (network, author, mirror, first) = mirrored(&["--reconcile-every", "500ms"]);
    author.with(|account| account.status = Some("deactivated"));
    mirror.awaits_absence(&author, "blog");
    network.relay_says(&author, true, "");
    mirror.awaits_stream(&network);
    assert_eq!(mirror.site(&author, "blog")["state"], "hidden");

    author.with(|account| account.status = None);
    mirror.awaits(&author, "blog", &first);
}

#[test]
fn a_lost_reactivation_is_found() {
    let (network, author, mirror, first) = mirrored(&["--reconcile-every", "500ms"]);
    author.set_status(Some("deactivated"));
    mirror.awaits_absence(&author, "blog");
    awaits_reconcile(&network);
    author.with(|account| account.status = None);
    mirror.awaits(&author, "blog", &first);
}

#[test]
fn a_relay_that_can_be_asked_makes_up_for_its_lost_events() {
    let network = Network::start();
    let author = network.author("wren");
    let first = author.page("blog", "first");
    network.world.lock().stream.statuses = Some(BTreeMap::new());
    let mirror = Mirror::running(&network, &["--reconcile-every", "500ms"]);
    mirror.awaits(&author, "blog", &first);

    network.world.lock().stream.statuses = Some([(author.did.clone(), "takendown")].into());
    mirror.awaits_absence(&author, "blog");
    network.world.lock().stream.statuses = Some(BTreeMap::new());
    mirror.awaits(&author, "blog", &first);
}

#[test]
fn a_takedown_reaches_a_site_that_is_no_longer_followed() {
    let (network, author, mut mirror, first) = mirrored(&[]);
    mirror.awaits(&author, "marker", &author.page("marker", "gives the stream a cursor"));
    mirror.stop();
    mirror.start(&[&network.author("finch").did]);
    author.set_status(Some("takendown"));
    mirror.awaits_absence(&author, "blog");
    author.set_status(None);
    mirror.awaits(&author, "blog", &first);
}

#[test]
fn a_tombstoned_did_is_a_deleted_account_but_a_confused_directory_is_not() {
    let (network, author, mut mirror, first) = mirrored(&[]);
    mirror.stop();
    network.plc.intercept(|call, reply| {
        if call.method().is_empty() {
            Reply::new(404, "<html>")
        } else {
            reply
        }
    });
    mirror.run(&["sync"]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), Some(first));

    network.plc.behave();
    network.world.lock().tombstones.insert(author.did.clone());
    assert_says(&mirror.run(&["sync"]).succeeds(), "1 hidden");
    assert_eq!(mirror.files(&author, "blog"), None);
}

#[test]
fn links_follow_a_handle_through_a_rename_and_a_transfer() {
    let (network, author, mirror, first) = mirrored(&[]);
    let through = |handle: &str| read_tree(&mirror.data.join("handles").join(handle).join("blog"));
    author.rename("robin.test");
    until_eq((Some(first.clone()), None), || {
        (through("robin.test"), through("wren.test"))
    });

    let buyer = network.author("finch");
    let bought = buyer.page("blog", "under new ownership");
    mirror.awaits(&buyer, "blog", &bought);
    buyer.rename("robin.test");
    until_eq(Some(bought), || through("robin.test"));
    assert!(mirror.site(&author, "blog")["handle"].is_null());

    network.world.lock().handles.clear();
    buyer.announce_identity();
    until_eq(None, || through("robin.test"));
    assert_eq!(mirror.files(&author, "blog"), Some(first));
}

#[test]
fn a_new_key_and_a_new_host_are_found_unannounced() {
    let (network, author, mirror, _) = mirrored(&[]);
    author.rotate_key(Curve::P256);
    mirror.awaits(&author, "blog", &author.page("blog", "signed with the new key"));

    let new_host = network.add_pds();
    author.move_to(&new_host);
    mirror.awaits(&author, "blog", &author.page("blog", "from the new host"));
    assert_eq!(new_host.count("getBlob"), 1);
    assert!(!mirror.log().contains("withdrawn"));
}

#[test]
fn the_old_host_of_a_moved_account_is_not_believed() {
    let (network, author, mut mirror, first) = mirrored(&[]);
    mirror.stop();
    author.move_to(&network.add_pds());
    network.plc.intercept(|_, _| Reply::new(500, ""));
    mirror.run(&["sync"]).fails(1, "whether it has moved");
    assert_eq!(mirror.files(&author, "blog"), Some(first));
}

#[test]
fn a_broken_host_is_never_read_as_having_no_records() {
    let faults: [fn(Reply) -> Reply; 7] = [
        |_| Reply::new(404, "<html>Not found</html>"),
        |_| Reply::new(200, "<html>Parked domain</html>"),
        |_| Reply::new(200, ""),
        |_| Reply::error(400, "InvalidRequest"),
        |reply| Reply { cut_off: true, ..reply },
        |reply| Reply {
            body: reply.body.slice(..reply.body.len() * 2 / 3),
            ..reply
        },
        Reply::never,
    ];
    std::thread::scope(|scope| {
        for fault in faults {
            scope.spawn(move || {
                let (network, author, mut mirror, first) = mirrored(&[]);
                mirror.stop();
                let second = author.page("blog", "second");
                network.pds.intercept(move |_, reply| fault(reply));
                mirror.run(&["sync", "--request-timeout=500ms"]).fails(1, "wren.test");
                assert_eq!(mirror.files(&author, "blog"), Some(first));

                network.pds.behave();
                mirror.run(&["sync"]).succeeds();
                assert_eq!(mirror.files(&author, "blog"), Some(second));
            });
        }
    });
}

#[test]
fn a_site_that_is_created_again_while_hidden_appears_when_shown() {
    let (network, author, mirror, _) = mirrored(&[]);
    author.delete(FS, "blog");
    until(|| mirror.site(&author, "blog").is_null());
    for target in [author.did.clone(), format!("{}/blog", author.did)] {
        mirror.run(&["block", &target]).succeeds();
        let again = author.page("blog", &target);
        mirror.awaits_stream(&network);
        mirror.run(&["unblock", &target]).succeeds();
        mirror.awaits(&author, "blog", &again);
        author.delete(FS, "blog");
        until(|| mirror.site(&author, "blog").is_null());
    }
}

#[test]
fn with_its_document_gone_an_accounts_last_host_can_hide_it_but_not_destroy_it() {
    let network = Network::start();
    let (author, mirror) = (network.web_author("wren", &network.pds), Mirror::new(&network));
    let first = author.page("blog", "first");
    mirror.run(&["sync", &author.did]).succeeds();
    network.world.lock().accounts.clear();
    mirror.run(&["sync", &author.did, "--keep-deleted=0s"]).succeeds();
    assert_eq!(
        (
            mirror.files(&author, "blog"),
            mirror.export(&format!("{}/blog", author.did), &[])
        ),
        (None, first)
    );
}
