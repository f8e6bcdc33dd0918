//! Publishers who ask too much.

use std::fs;

use ipld_core::ipld;
use ipld_core::ipld::Ipld;

use crate::harness::*;
use crate::network::records::*;
use crate::network::{Author, Reply};

/// `publish` must fail with the option's name and keep the old version; without the option it works.
fn is_refused_by(option: &str, value: &str, publish: impl FnOnce(&Author)) {
    let (_network, author, mut mirror, first) = mirrored(&[option, value]);
    publish(&author);
    mirror.awaits_error(&author, "blog", option);
    assert_eq!(mirror.files(&author, "blog").as_ref(), Some(&first));
    mirror.stop();
    mirror.run(&["sync"]).succeeds();
    assert_ne!(mirror.files(&author, "blog"), Some(first));
}

fn inflating(author: &Author, name: &str, size: usize) -> Ipld {
    author.file_with(name, gzip(&vec![0; size]), ipld!({ "encoding": "gzip" }))
}

#[test]
fn file_size_as_stored_and_as_decoded() {
    is_refused_by("--max-file-size", "1000", |author| {
        drop(author.publish("blog", [("large", vec![0; 1001])]))
    });
    is_refused_by("--max-file-size", "1000", |author| {
        author.put_site("blog", [inflating(author, "large", 1001)])
    });
}

#[test]
fn site_size_as_stored_and_as_decoded() {
    is_refused_by("--max-site-size", "1000", |author| {
        drop(author.publish("blog", [("a", [0; 501]), ("b", [0; 501])]))
    });
    is_refused_by("--max-site-size", "1000", |author| {
        author.put_site("blog", ["a", "b"].map(|name| inflating(author, name, 501)))
    });
}

#[test]
fn entries() {
    is_refused_by("--max-entries", "3", |author| {
        drop(author.publish("blog", [("a/b/c/d", "")]))
    });
}

#[test]
fn subfs_depth_and_count() {
    for option in ["--max-subfs-depth", "--max-subfs-records"] {
        is_refused_by(option, "1", |author| {
            author.put_subfs("inner", [author.file("a", "a")]);
            author.put_subfs("outer", [author.splice("inner")]);
            author.put_site("blog", [author.splice("outer")]);
        });
    }
}

#[test]
fn records_of_an_account() {
    for (option, value) in [("--max-account-records", "2"), ("--max-record-bytes", "2000")] {
        is_refused_by(option, value, |author| {
            (0..2).for_each(|n| {
                author.put(
                    SUBFS,
                    &format!("r{n}"),
                    ipld!({ "padding": n.to_string().repeat(1000) }),
                )
            });
            author.page("blog", "second");
        });
    }
}

#[test]
fn an_accounts_sites_and_bytes_are_limited_until_it_makes_room() {
    for (option, value) in [("--max-account-sites", "1"), ("--max-account-size", "8KiB")] {
        let (network, author, mirror, first) = mirrored(&[option, value]);
        let second = author.page("second", "it takes a block of the disk, however small");
        mirror.awaits_error(&author, "second", option);
        assert_eq!(
            (mirror.files(&author, "blog"), network.pds.count("getBlob")),
            (Some(first), 1)
        );
        author.delete(FS, "blog");
        mirror.awaits(&author, "second", &second);
    }
}

#[test]
fn a_site_exactly_at_its_limits_is_fine() {
    let (_network, author, mirror, _) = mirrored(&["--max-file-size=1000", "--max-site-size=2000", "--max-entries=2"]);
    author.put_site("blog", [author.file("a", vec![0; 1000]), inflating(&author, "b", 1000)]);
    mirror.awaits(&author, "blog", &files([("a", [0; 1000]), ("b", [0; 1000])]));
}

#[test]
fn replies_without_end_are_cut_off() {
    let (network, author, mut mirror, first) = mirrored(&["--max-file-size=1MiB"]);
    let endless = || Reply {
        endless: true,
        ..Reply::new(200, vec![1; 65_536])
    };
    network.pds.on("getBlob", move |_| endless());
    author.page("blog", "claims to be small");
    mirror.awaits_error(&author, "blog", "more than the 18 bytes");
    let legacy = ipld!({ "cid": crate::network::repo::cid(0x55, b"").to_string(), "mimeType": "text/plain" });
    author.put_site("blog", [entry("sizeless", ipld!({ "type": "file", "blob": legacy }))]);
    mirror.awaits_error(&author, "blog", "--max-file-size");

    mirror.stop();
    network.pds.intercept(move |call, _| {
        if call.method() == "getRepo" {
            endless()
        } else {
            Reply::new(404, "")
        }
    });
    mirror
        .run(&["sync", "--max-repo-size=1MiB", "--max-file-size=1MiB"])
        .fails(1, "--max-repo-size");
    assert_eq!(mirror.files(&author, "blog"), Some(first));
    assert_eq!(fs::read_dir(mirror.data.join("blobs/incoming")).unwrap().count(), 0);
}

#[test]
fn gzip_that_inflates_to_a_hundred_gigabytes_stops_at_the_limit() {
    let (_network, author, mirror, first) = mirrored(&["--max-file-size=128MiB"]);
    let bomb = gzip(&vec![0; 10 << 20]).repeat(10_000);
    author.put_site("blog", [author.file_with("bomb", bomb, ipld!({ "encoding": "gzip" }))]);
    mirror.awaits_error(&author, "blog", "bomb exceeds the limit of 128.0 MiB (--max-file-size)");
    assert_eq!(mirror.files(&author, "blog"), Some(first));
}

#[test]
fn empty_subtrees_that_multiply_stop_at_the_default_limit() {
    let (_network, author, mirror, first) = mirrored(&[]);
    author.put_subfs("level-0", []);
    for level in 1..=12 {
        author.put_subfs(
            &format!("level-{level}"),
            vec![author.splice(&format!("level-{}", level - 1)); 100],
        );
    }
    author.put_site("blog", [author.splice("level-12")]);
    mirror.awaits_error(&author, "blog", "--max-entries");
    assert_eq!(mirror.files(&author, "blog"), Some(first));
}

#[test]
fn no_name_can_write_outside_its_site() {
    let (_network, author, mirror, first) = mirrored(&[]);
    let absolute = mirror.scratch.path().join("escaped").display().to_string();
    for (name, cause) in [
        ("../../../escaped", "../escaped"),
        (&absolute, "/escaped"),
        ("a\0b", "NUL"),
        (&"n".repeat(256), "255 bytes"),
    ] {
        author.put_site("blog", [author.file(name, "x")]);
        mirror.awaits_error(&author, "blog", cause);
    }
    author.put_site("blog", [directory("..", [author.file("escaped", "x")])]);
    mirror.awaits_error(&author, "blog", "\\\"..\\\" in /");
    assert_eq!(mirror.files(&author, "blog"), Some(first));
    assert!(
        !read_tree(&mirror.data.join("sites"))
            .unwrap()
            .keys()
            .any(|path| path.contains("escaped"))
    );
    assert!(!mirror.scratch.path().join("escaped").exists());

    mirror.awaits(
        &author,
        "blog",
        &author.publish(
            "blog",
            [("..\\odd but legal", "x"), ("README", "a"), (&"n".repeat(255), "c")],
        ),
    );
}

#[test]
fn a_blob_that_decodes_to_nothing_counts_each_time_it_is_read() {
    is_refused_by("--max-site-size", "5000", |author| {
        let Ipld::Link(blank) = author.upload(" ".repeat(1000)).take("ref").unwrap().unwrap() else {
            panic!()
        };
        let node = ipld!({ "type": "file", "base64": true, "blob": { "$type": "blob", "ref": blank, "size": 0 } });
        author.put_site("blog", (0..6).map(|n| entry(&n.to_string(), node.clone())));
    });
}

#[test]
fn empty_directories_count_against_the_account() {
    is_refused_by("--max-account-size", "100KiB", |author| {
        author.put_site("blog", (0..30).map(|n| directory(&n.to_string(), [])))
    });
}

#[test]
fn an_author_cannot_have_us_look_up_accounts_without_end() {
    let (network, author, mirror, _) = mirrored(&[]);
    let unknown_accounts = |round: usize| {
        (0..80).map(move |n| {
            entry(
                "x",
                ipld!({ "type": "subfs", "subject": format!("at://did:plc:r{round}n{n}/{SUBFS}/x") }),
            )
        })
    };
    author.put_site("first", unknown_accounts(0));
    mirror.awaits_error(&author, "first", "is not registered");
    author.put_site("second", unknown_accounts(1));
    mirror.awaits_error(&author, "second", "too many unknown accounts");
    assert!(!network.plc.calls().iter().any(|call| call.path.contains("r1n")));
}

#[test]
fn megabytes_of_records_are_slower_but_fine() {
    let network = crate::network::Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    let parts = (0..8).map(|n| {
        let root = ipld!({ "entries": [author.file(&n.to_string(), "x")] });
        author.put(
            SUBFS,
            &n.to_string(),
            ipld!({ "root": root, "padding": "p".repeat(900_000) }),
        );
        author.splice(&n.to_string())
    });
    author.put_site("blog", Vec::from_iter(parts));
    assert_says(&mirror.run(&["sync"]).succeeds(), "(1 live), 8 B");
}
