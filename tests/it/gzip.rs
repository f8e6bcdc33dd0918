//! Compressed copies, and files that share their blocks.

use std::fs;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::process::Command;

use base64::Engine;
use ipld_core::ipld;

use crate::client::*;
use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;
use crate::web_server::WebServer;

const BROWSER: &str = "Accept-Encoding: gzip, deflate, br, zstd";

fn page(word: &str) -> String {
    format!("<p>{word}</p>\n").repeat(1000)
}

/// Reads only the first member, as browsers do.
fn gunzip(bytes: &[u8]) -> String {
    std::io::read_to_string(flate2::read::GzDecoder::new(bytes)).unwrap()
}

#[test]
fn every_server_sends_the_stored_copy_of_the_current_version_and_none_of_a_blocked_site() {
    let port = free_port();
    let (_network, author, mirror, _) = mirrored(&["--listen", &port.to_string()]);
    let (web_servers, host) = (WebServer::start_all(&mirror, port), mirror.host_of(&author, "blog"));
    let ports = Vec::from_iter(web_servers.iter().map(|server| server.port).chain([port]));
    let copies = mirror.data.join("gzip/hosts").join(&host);
    for word in ["first", "second"] {
        let files = [
            ("index.html", page(word)),
            ("a [b]/{c}*.css", page("same")),
            ("d/index.html", page("d")),
        ];
        mirror.awaits(&author, "blog", &author.publish("blog", files));
        until(|| fs::read(copies.join("index.html")).is_ok_and(|copy| gunzip(&copy) == page(word)));
        for (request, path, kind) in [
            ("/", "index.html", "html"),
            ("/d/", "d/index.html", "html"),
            ("/a%20%5Bb%5D/%7Bc%7D*.css", "a [b]/{c}*.css", "css"),
        ] {
            for port in &ports {
                let answer = fetch(*port, &host, request, &[BROWSER]);
                assert!(
                    answer.body == fs::read(copies.join(path)).unwrap(),
                    "{request} {:?}",
                    answer.headers
                );
                assert_eq!(
                    [
                        "content-encoding",
                        "content-type",
                        "vary",
                        "access-control-allow-origin"
                    ]
                    .map(|name| answer.header(name)),
                    ["gzip", &format!("text/{kind}; charset=utf-8"), "Accept-Encoding", "*"]
                );
                let held = format!("If-None-Match: {}", answer.header("etag"));
                assert_eq!(fetch(*port, &host, request, &[BROWSER, &held]).status, 304);
            }
        }
        for port in ports.iter().copied() {
            assert_eq!(
                fetch(port, &host, "/", &["Accept-Encoding: br, gzip;q=0"]).text(),
                page(word)
            );
            assert_eq!(fetch(port, &host, "/", &[BROWSER, "Range: bytes=0-2"]).text(), "<p>");
            let unsatisfiable = fetch(port, &host, "/", &["Range: bytes=999999-"]);
            assert!(unsatisfiable.status == 416 && !unsatisfiable.header("cache-control").contains("600, "));
            assert_eq!(
                ["/d", "/index.html/"].map(|path| fetch(port, &host, path, &[BROWSER]).status),
                [301, 404]
            );
        }
    }
    mirror.run(&["verify"]).succeeds();
    mirror.run(&["block", "wren.test"]).succeeds();
    assert_eq!(read_tree(&mirror.data.join("gzip/sites")), Some(Files::new()));
    ports
        .iter()
        .for_each(|port| assert_eq!(fetch(*port, &host, "/", &[BROWSER]).status, 404));
}

#[test]
fn a_publishers_gzip_is_reused_only_if_a_browser_reads_it_right_and_verify_mends_a_copy() {
    let network = Network::start();
    let (author, mirror, text) = (network.author("wren"), Mirror::new(&network), page("text"));
    let mut named = Vec::new();
    flate2::GzBuilder::new()
        .filename("theirs")
        .read(text.as_bytes(), Default::default())
        .read_to_end(&mut named)
        .unwrap();
    let (head, tail) = text.as_bytes().split_at(100);
    let zipped = |name: &str, blob: Vec<u8>| author.file_with(name, blob, ipld!({ "encoding": "gzip" }));
    let armoured = base64::engine::general_purpose::STANDARD.encode(&named);
    author.put_site(
        "blog",
        [
            author.file_with("whole.html", armoured, ipld!({ "encoding": "gzip", "base64": true })),
            zipped("halves.html", [gzip(head), gzip(tail)].concat()),
            zipped("late.html", [gzip(b""), named.clone()].concat()),
            zipped("padded.html", [&named[..], &[0; 9]].concat()),
            author.file("image.png", text.clone()),
            author.file("small.html", "small"),
        ],
    );
    mirror.run(&["sync"]).succeeds();
    let root = mirror.data.join("gzip/sites").join(&author.did).join("blog");
    let copies = read_tree(&root).unwrap();
    assert_eq!(
        Vec::from_iter(copies.keys()),
        ["halves.html", "late.html", "padded.html", "whole.html"]
    );
    assert!(
        copies
            .iter()
            .all(|(name, copy)| gunzip(copy) == text && (*copy == named) == (name == "whole.html"))
    );

    fs::File::options()
        .write(true)
        .open(root.join("late.html"))
        .unwrap()
        .write_at(b"rot", 30)
        .unwrap();
    assert_says(&mirror.run(&["verify"]).stdout, "changed gzip/sites/");
    mirror.run(&["verify", "--repair"]).succeeds();
    assert_eq!(read_tree(&root).as_ref(), Some(&copies));
    fs::remove_dir_all(mirror.data.join("gzip")).unwrap();
    mirror.run(&["sync"]).succeeds();
    assert_eq!(
        (read_tree(&root), mirror.versions("wren.test/blog")),
        (Some(copies), vec![1])
    );
}

#[test]
fn with_reflinks_a_raw_blob_and_a_preview_take_no_second_space_and_damage_does_not_spread() {
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    let mount = "truncate -s 400M image && mkfs.xfs -q image && mkdir xfs && mount -o loop image xfs";
    if !can_run(
        "/bin/sh",
        &["-c", &format!("cd {} && {mount}", mirror.scratch.path().display())],
    ) {
        return;
    }
    struct Mounted(std::path::PathBuf);
    impl Drop for Mounted {
        fn drop(&mut self) {
            Command::new("umount").arg(&self.0).status().ok();
        }
    }
    let mounted = Mounted(mirror.scratch.path().join("xfs"));
    mirror.data = mounted.0.join("data");
    let sync = || {
        let free = || {
            rustix::fs::statvfs(&mounted.0)
                .map(|found| (found.f_bfree * found.f_frsize) as f64)
                .unwrap()
        };
        let before = free();
        mirror.run(&["sync", "--min-free-space=1MB"]).succeeds();
        ((before - free()) / 1e7).round()
    };
    let video = Vec::from_iter((0..10_000_000).map(|n: u32| (n % 251) as u8));
    let entries = [
        author.file("video.mp4", video.clone()),
        author.file_with("zeros.bin", gzip(&vec![0; 10_000_000]), ipld!({ "encoding": "gzip" })),
    ];
    author.put_site("blog", entries.clone());
    assert_eq!(sync(), 2.0);
    author.put_site("pr-1", entries.clone());
    assert_eq!(sync(), 0.0);

    let whole = mirror.files(&author, "blog");
    for path in ["blog", "pr-1"].map(|rkey| mirror.path(&author, rkey)) {
        for name in ["video.mp4", "zeros.bin"] {
            fs::File::options()
                .write(true)
                .open(path.join(name))
                .unwrap()
                .write_at(b"rot", 5)
                .unwrap();
        }
    }
    author.put_site("pr-2", entries);
    sync();
    assert!(mirror.files(&author, "pr-2") == whole && mirror.blob_holding(&video).is_some());
}
