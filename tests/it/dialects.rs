//! The habits of PDS implementations other than the reference. `tests/interop` has each one whole.

use std::collections::BTreeMap;

use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use serde_json::json;

use crate::harness::*;
use crate::network::records::*;
use crate::network::repo::car;
use crate::network::{Author, Network, Reply};

fn invalid_request(message: &str) -> Reply {
    Reply::json(400, &json!({ "error": "InvalidRequest", "message": message }))
}

/// A file whose `ref` is the map `{"$link": "bafk..."}`, and not a CID link.
fn file_with_plain_link(author: &Author, name: &str, content: &'static str) -> Ipld {
    let mut blob: BTreeMap<String, Ipld> = author.upload(content).try_into().unwrap();
    let Some(Ipld::Link(cid)) = blob.remove("ref") else {
        unreachable!()
    };
    blob.insert("ref".into(), ipld!({ "$link": cid.to_string() }));
    entry(name, ipld!({ "type": "file", "blob": Ipld::Map(blob) }))
}

#[test]
fn a_plain_link_works_in_manifests_subfs_records_and_archives() {
    let (network, author, mirror, _) = mirrored(&[]);
    author.put_subfs("theme", [file_with_plain_link(&author, "site.css", "red")]);
    author.put_site(
        "blog",
        [
            file_with_plain_link(&author, "index.html", "plain"),
            author.splice("theme"),
        ],
    );
    let expected = files([("index.html", "plain"), ("site.css", "red")]);
    mirror.awaits(&author, "blog", &expected);
    mirror.awaits_state(&author, "blog", "live");

    let restored = Mirror::new(&network);
    restored.run(&["import", &mirror.archive(&[])]).succeeds();
    restored.run(&["gc"]).succeeds();
    restored.run(&["verify"]).succeeds();
    assert_eq!(restored.export("wren.test/blog", &[]), expected);
}

#[test]
fn each_way_of_saying_that_a_blob_is_missing_is_understood() {
    let (network, author, mirror, _) = mirrored(&[]);
    for (round, reply) in [
        Reply::error(404, "BlobNotFound"),
        Reply::error(400, "BlobNotFound"),
        Reply::error(500, "Internal server error"),
        invalid_request("No blob found for CID"),
        Reply::new(404, "blob not found"),
    ]
    .into_iter()
    .enumerate()
    {
        network.pds.on("getBlob", move |_| reply.clone());
        author.page(&format!("site{round}"), &round.to_string());
        mirror.awaits_error(&author, &format!("site{round}"), "is missing from");
    }
}

#[test]
fn each_way_of_saying_that_a_block_is_missing_starts_the_listing_over() {
    let replies: [fn(&str) -> Reply; 6] = [
        |_| invalid_request("Could not find cids"),
        |_| invalid_request("Could not find blocks"),
        |_| Reply::error(400, "BlockNotFound"),
        |_| Reply::error(500, "InternalServerError"),
        |_| Reply::new(200, car(None, [])),
        |cid| Reply::new(200, car(None, [(&cid.parse().unwrap(), &Vec::new())])),
    ];
    for missing in replies {
        let network = Network::start();
        let (author, mirror, mut is_first) = (network.author("wren"), Mirror::new(&network), true);
        let first = author.page("blog", "first");
        network.pds.intercept(move |call, reply| match call.method() {
            "getBlocks" if std::mem::take(&mut is_first) => missing(call.param("cids")),
            _ => reply,
        });
        assert_eq!(mirror.run(&["sync", "wren.test", "--log-level=warn"]).stderr, "");
        assert_eq!(
            (mirror.files(&author, "blog"), network.pds.count("getRepo")),
            (Some(first), 0)
        );
    }
}

#[test]
fn an_unchanged_account_costs_two_requests_where_its_status_has_no_revision() {
    let (network, author, mut mirror, _) = mirrored(&[]);
    mirror.stop();
    let did = author.did.clone();
    network.pds.on("getRepoStatus", move |_| {
        Reply::json(200, &json!({ "did": did, "active": true }))
    });
    network.pds.forget_calls();
    mirror.run(&["sync"]).succeeds();
    assert_eq!(network.pds.calls().len(), 2);

    let second = author.page("blog", "second");
    mirror.run(&["sync"]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), Some(second));
}
