//! A relay that edits or invents commits, and a host that signs the wrong thing.

use ipld_core::ipld;
use ipld_core::ipld::Ipld;

use crate::harness::*;
use crate::network::records::*;
use crate::network::relay::{Body, body};
use crate::network::{Author, Change, Network, repo};

fn blocks(event: &mut Body) -> &mut Vec<u8> {
    let Some(Ipld::Bytes(blocks)) = event.get_mut("blocks") else {
        panic!("no blocks")
    };
    blocks
}

/// A commit in the author's name, right in every way but the key.
fn forged(author: &Author, change: Change) -> Ipld {
    let mut impostor = author.with(|account| account.clone());
    impostor.secret = [7; 32];
    impostor.commit(vec![change])
}

#[test]
fn a_commit_that_falls_short_leads_to_a_resync() {
    let edits: [fn(&mut Body); 5] = [
        |event| drop(event.remove("prevData")),
        |event| drop(event.insert("tooBig".into(), true.into())),
        |event| blocks(event).clear(),
        |event| *blocks(event).last_mut().unwrap() ^= 1,
        |event| drop(event.insert("since".into(), "3aaaaaaaaaaaa".into())),
    ];
    let (network, author, mirror, _) = mirrored(&[]);
    for (round, edit) in edits.into_iter().enumerate() {
        network.world.lock().stream.rewrite(move |_, mut event| {
            edit(&mut event);
            Some(event)
        });
        let resyncs = network.pds.count("getRepoStatus");
        mirror.awaits(&author, "blog", &author.page("blog", &round.to_string()));
        until(|| network.pds.count("getRepoStatus") > resyncs);
    }
}

#[test]
fn a_commit_without_its_record_block_leads_to_a_resync() {
    let (network, author, mirror, _) = mirrored(&[]);
    let record = tree_record([author.file("index.html", "second")]);
    let event = author.with(|account| {
        let mut event = body(account.commit(vec![(format!("{FS}/blog"), Some(record))]));
        *blocks(&mut event) = account.repo.slice(account.repo.path(&format!("{FS}/blog")));
        event
    });
    network.world.lock().stream.emit("#commit", event.into());
    mirror.awaits(&author, "blog", &files([("index.html", "second")]));
}

#[test]
fn a_relay_cannot_hide_an_op_or_invent_one() {
    let (network, author, mirror, first) = mirrored(&[]);
    network.world.lock().stream.rewrite(|_, mut event| {
        event.insert(
            "ops".into(),
            ipld!([{ "action": "delete", "path": "place.wisp.fs/blog", "cid": null }]),
        );
        Some(event)
    });
    mirror.awaits(&author, "hidden", &author.page("hidden", "not in the ops"));
    assert_eq!(mirror.files(&author, "blog"), Some(first));
}

#[test]
fn forged_commits_change_nothing_and_cause_no_flood() {
    let (network, author, mirror, first) = mirrored(&[]);
    let other = network.author("mallory");
    let defaced = || Some(tree_record([author.file("index.html", "defaced")]));
    let mut borrowed = body(other.with(|account| account.commit(vec![(format!("{FS}/blog"), None)])));
    borrowed.insert("repo".into(), author.did.as_str().into());
    let forgeries = [
        forged(&author, (format!("{FS}/blog"), defaced())),
        forged(&author, (format!("{FS}/blog"), None)),
        borrowed.into(),
    ];
    network.pds.forget_calls();
    network.plc.forget_calls();

    let start = std::time::Instant::now();
    for event in forgeries.iter().cycle().take(300) {
        network.world.lock().stream.emit("#commit", event.clone());
        author.announce_identity();
        std::thread::sleep(std::time::Duration::from_millis(3));
    }
    mirror.awaits_stream(&network);
    let (to_pds, to_plc) = (network.pds.calls().len(), network.plc.count(""));
    // A burst, and then one every two seconds.
    let allowed = 10 + start.elapsed().as_secs() as usize / 2;
    assert!(to_pds <= allowed && to_plc <= allowed, "{to_pds} and {to_plc} requests");
    assert_eq!(mirror.files(&author, "blog"), Some(first));
    mirror.awaits(&author, "blog", &author.page("blog", "still following"));
}

#[test]
fn made_up_accounts_cause_no_flood_and_do_not_keep_a_real_one_out() {
    let network = Network::start();
    let mirror = Mirror::running(&network, &[]);
    let start = std::time::Instant::now();
    for n in 0..2000 {
        let event = ipld!({ "repo": format!("did:plc:madeup{n}"), "ops": [{ "path": "place.wisp.fs/x" }] });
        network.world.lock().stream.emit("#commit", event);
    }
    let author = network.author("wren");
    mirror.awaits(&author, "blog", &author.page("blog", "real"));
    assert!(network.plc.count("") <= 25 + 2 * start.elapsed().as_secs() as usize);
    assert_eq!(mirror.status()["failing_accounts"], serde_json::json!([]));
}

#[test]
fn a_revision_from_the_future_changes_nothing_and_blocks_nothing() {
    let (_network, author, mirror, first) = mirrored(&[]);
    author.with(|account| account.clock_error_seconds = 86_400);
    author.page("blog", "from tomorrow");
    mirror.awaits_error(&author, "blog", "in the future");
    assert_eq!(mirror.files(&author, "blog"), Some(first));

    author.with(|account| account.clock_error_seconds = 0);
    mirror.awaits(&author, "blog", &author.page("blog", "from today"));
}

#[test]
fn a_host_cannot_speak_for_an_account_without_its_key() {
    let (network, author, mut mirror, first) = mirrored(&[]);
    mirror.stop();
    let mut emptied = body(forged(&author, (format!("{FS}/blog"), None)));
    let car = blocks(&mut emptied).clone();
    network
        .pds
        .intercept(move |_, _| crate::network::Reply::new(200, car.clone()));
    mirror.run(&["sync"]).fails(1, "signature does not match");
    network
        .pds
        .intercept(|_, _| crate::network::Reply::new(200, repo::car(None, [])));
    mirror.run(&["sync"]).fails(1, "commit is missing");
    assert_eq!(mirror.files(&author, "blog"), Some(first));
}
