//! WACZ files, checked and replayed with Webrecorder's own tools.

use std::process::{Command, Stdio};

use ipld_core::ipld;

use crate::client::*;
use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;

#[test]
fn a_wacz_with_history_validates_and_replays_each_version_at_its_date() {
    if !can_run(
        "/bin/sh",
        &["-c", "command -v wacz && command -v warcio && command -v wayback"],
    ) {
        return;
    }
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    author.put(SETTINGS, "blog", ipld!({ "cleanUrls": true, "directoryListing": true }));
    for edition in ["first", "second"] {
        let odd = "files/a b#é%[1].txt";
        author.publish(
            "blog",
            [
                ("index.html", edition),
                ("about.html", "about"),
                ("docs/index.html", "docs"),
                (odd, "odd"),
                ("empty", ""),
                ("_redirects", "/old /docs/\n/x/* /"),
            ],
        );
        mirror
            .run(&["sync", "--host=www.example.com=wren.test/blog"])
            .succeeds();
    }
    mirror.sql("UPDATE versions SET published_at = unixepoch('202' || number || '-01-01') * 1000");
    mirror
        .run(&["export", "wren.test/blog", "--history", "--to=site.zip"])
        .fails(1, ".wacz");
    assert_says(
        &mirror
            .run(&["export", "wren.test/blog", "--history", "--to=site.wacz"])
            .succeeds(),
        "as https://www.example.com/",
    );

    let shell = |script: &str| {
        Finished::of(
            Command::new("/bin/sh")
                .args(["-ec", script])
                .current_dir(mirror.scratch.path()),
        )
        .succeeds()
    };
    assert_says(&shell("wacz validate -f site.wacz"), "succeeded");
    let checked = shell("unzip -q site.wacz -d unpacked; warcio check -v unpacked/archive/data.warc.gz");
    assert!(
        checked.contains("digest pass") && checked.contains("revisit") && !checked.contains("fail"),
        "{checked}"
    );
    let keys = "cut -d' ' -f1,2";
    assert_eq!(
        shell(&format!("{keys} unpacked/indexes/index.cdx")),
        shell(&format!(
            "cdxj-indexer unpacked/archive/data.warc.gz | LC_ALL=C sort | {keys}"
        ))
    );

    shell("wb-manager init site; wb-manager add --unpack-wacz site site.wacz");
    let (port, mut wayback) = (free_port(), Command::new("wayback"));
    wayback
        .args(["-b", "127.0.0.1", "-p", &port.to_string()])
        .current_dir(mirror.scratch.path());
    wayback.stdout(Stdio::null()).stderr(Stdio::null());
    let _wayback = Background::start(&mut wayback);
    until(|| is_listening(port));
    let replay = |year: u32, path: &str| {
        fetch(
            port,
            "localhost",
            &format!("/site/{year}0101000000id_/https://www.example.com{path}"),
            &[],
        )
    };
    for (year, home) in [(2021, "first"), (2022, "second")] {
        let paths = [
            "/",
            "/index.html",
            "/about",
            "/docs/",
            "/files/a%20b%23%C3%A9%25[1].txt",
            "/empty",
        ];
        assert_eq!(
            paths.map(|path| replay(year, path).text()),
            [home, home, "about", "docs", "odd", ""]
        );
        assert_says(
            &replay(year, "/old").header("location"),
            "https://www.example.com/docs/",
        );
        assert_says(&replay(year, "/files/").text(), "Index of /files/");
    }
}
