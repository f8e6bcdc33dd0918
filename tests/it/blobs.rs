//! Downloading, decoding and swapping.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ipld_core::ipld;
use rustix::fs::{Mode, OFlags};
use tokio_util::sync::CancellationToken;

use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;

#[test]
fn every_encoding_is_decoded_and_kept_as_published() {
    let network = Network::start();
    let author = network.author("wren");
    let large = Vec::from_iter((0..700_000_u32).flat_map(u32::to_le_bytes));
    let both = STANDARD.encode(gzip(&large));
    let legacy = author.upload("legacy").take("ref").unwrap().unwrap();
    let ipld_core::ipld::Ipld::Link(legacy) = legacy else {
        panic!()
    };
    author.put_site(
        "blog",
        [
            author.file("raw.json", "true"),
            author.file("empty", ""),
            author.file_with("empty.txt", gzip(b""), ipld!({ "encoding": "gzip" })),
            author.file_with(
                "zipped",
                gzip(b"zipped"),
                ipld!({ "encoding": "gzip", "base64": false }),
            ),
            author.file_with("armoured", "aGk", ipld!({ "base64": true })),
            author.file_with("both", both.clone(), ipld!({ "encoding": "gzip", "base64": true })),
            entry(
                "legacy",
                ipld!({ "type": "file", "blob": { "cid": legacy.to_string(), "mimeType": "text/plain" } }),
            ),
            directory("hollow", []),
        ],
    );
    let mirror = Mirror::new(&network);
    mirror.run(&["sync"]).succeeds();

    let mut expected = files([
        ("raw.json", "true"),
        ("empty", ""),
        ("empty.txt", ""),
        ("zipped", "zipped"),
        ("armoured", "hi"),
        ("legacy", "legacy"),
    ]);
    expected.insert("both".into(), large);
    assert!(mirror.files(&author, "blog") == Some(expected));
    assert!(mirror.path(&author, "blog").join("hollow").is_dir());
    assert!(
        read_tree(&mirror.data.join("blobs"))
            .unwrap()
            .values()
            .any(|blob| blob == both.as_bytes())
    );
}

#[test]
fn a_blob_that_contradicts_its_flags_fails_the_version() {
    let (_network, author, mirror, first) = mirrored(&[]);
    author.put_site(
        "blog",
        [
            author.file("fine", "x"),
            author.file_with("page.html", "plain", ipld!({ "encoding": "gzip" })),
        ],
    );
    mirror.awaits_error(&author, "blog", "page.html: cannot decode the blob as gzip");
    assert_eq!(mirror.files(&author, "blog"), Some(first));
}

#[test]
fn one_changed_file_costs_one_download_and_leaves_the_others_alone() {
    let (network, author, mirror, _) = mirrored(&[]);
    let mut site =
        files((0..50).flat_map(|n| [(format!("a/{n}"), n.to_string()), (format!("copy/{n}"), n.to_string())]));
    network.pds.forget_calls();
    mirror.awaits(&author, "blog", &author.publish("blog", site.clone()));
    assert_eq!(network.pds.count("getBlob"), 50);
    let identity = || {
        fs::metadata(mirror.path(&author, "blog").join("a/1"))
            .map(|it| (it.ino(), it.modified().unwrap()))
            .unwrap()
    };
    let before = identity();

    site.insert("a/2".into(), "changed".into());
    mirror.awaits(&author, "blog", &author.publish("blog", site));
    assert_eq!(network.pds.count("getBlob"), 51);
    assert_eq!(identity(), before);
}

#[test]
fn no_two_versions_of_a_file_share_their_size_and_mtime() {
    let (_network, author, mirror, _) = mirrored(&[]);
    let mut seconds = BTreeSet::new();
    for round in 0..8 {
        if round == 4 {
            author.delete(FS, "blog");
            mirror.awaits_absence(&author, "blog");
        }
        mirror.awaits(&author, "blog", &author.page("blog", &round.to_string()));
        assert!(
            seconds.insert(
                fs::metadata(mirror.path(&author, "blog").join("index.html"))
                    .unwrap()
                    .mtime()
            )
        );
    }
}

#[test]
fn a_reader_always_finds_one_whole_version() {
    let (_network, author, mirror, _) = mirrored(&[]);
    let version = |round: u32| files(["a", "b/c", "d"].map(|path| (path, round.to_string())));
    mirror.awaits(&author, "blog", &author.publish("blog", version(0)));
    std::thread::scope(|scope| {
        let publisher = scope.spawn(|| {
            (1..30).for_each(|round| mirror.awaits(&author, "blog", &author.publish("blog", version(round))))
        });
        while !publisher.is_finished() {
            let root = fs::File::open(mirror.path(&author, "blog")).unwrap();
            let read = |path| {
                std::io::read_to_string(fs::File::from(
                    rustix::fs::openat(&root, path, OFlags::RDONLY, Mode::empty()).unwrap(),
                ))
            };
            assert_eq!(
                BTreeSet::from(["a", "b/c", "d"].map(|path| read(path).unwrap())).len(),
                1
            );
            std::thread::yield_now();
        }
    });
    until(|| fs::read_dir(mirror.data.join("staging")).unwrap().count() == 0);
}

#[test]
fn blobs_download_side_by_side_and_a_superseded_build_is_abandoned() {
    let (network, author, mirror, _) = mirrored(&[]);
    let gate = CancellationToken::new();
    let held = gate.clone();
    network.pds.forget_calls();
    network.pds.on("getBlob", move |reply| match &reply.body[..] {
        b"shared" => reply.held_by(&held),
        b"newest" => reply,
        _ => reply.never(),
    });
    author.publish("blog", [("a", "shared"), ("b", "stuck 1"), ("c", "stuck 2")]);
    until_eq(3, || network.pds.count("getBlob"));

    let newest = author.publish("blog", [("a", "shared"), ("b", "newest")]);
    until_eq(4, || network.pds.count("getBlob"));
    gate.cancel();
    mirror.awaits(&author, "blog", &newest);
    assert_eq!(network.pds.count("getBlob"), 4);
}
