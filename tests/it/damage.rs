//! Damage stays where it is: partial copies, partial exports, and what `verify --repair` can make again.

use std::fs;
use std::path::Path;

use base64::Engine;
use ipld_core::ipld;

use crate::harness::*;
use crate::network::records::*;
use crate::network::{Network, Reply};

const BLOG: &str = "wren.test/blog";

fn export_partial(mirror: &Mirror, options: &[&str]) -> (Files, String) {
    let finished = mirror.run(&[&["export", BLOG, "--partial", "--force", "--to=out"], options].concat());
    (
        read_tree(&mirror.scratch.path().join("out")).unwrap(),
        finished.fails(1, "left out").stderr,
    )
}

#[test]
fn a_named_site_with_missing_blobs_is_kept_in_part_and_never_served() {
    let network = Network::start();
    let author = network.author("wren");
    let mirror = Mirror::new(&network);
    let lost = (0..40).map(|number| (format!("a/{number}"), format!("lost {number}")));
    let site = author.publish("blog", lost.chain([("z.html".into(), "there".into())]));
    network.pds.on("getBlob", |reply| {
        if reply.body == "there" {
            reply
        } else {
            Reply::error(400, "BlobNotFound")
        }
    });
    mirror.run(&["sync", "wren.test"]).fails(1, "is missing from");

    // It survives the database, and garbage collection.
    mirror.remove_database();
    mirror.run(&["verify", "--repair"]).succeeds();
    mirror.run(&["gc", "--unexplained"]).succeeds();
    assert_eq!((mirror.files(&author, "blog"), mirror.versions(BLOG)), (None, vec![]));
    assert_eq!(mirror.history(BLOG)["partial"]["files"], 1);
    for refused in [&["export", BLOG, "--to=out"][..], &["pin", BLOG]] {
        mirror.run(refused).fails(1, "`export --partial`");
    }
    let (exported, listed) = export_partial(&mirror, &[]);
    assert_eq!(
        (exported, listed.matches("left out a/").count()),
        (files([("z.html", "there")]), 40)
    );

    network.pds.behave();
    mirror.run(&["sync", "wren.test"]).succeeds();
    assert_eq!(
        (mirror.files(&author, "blog"), mirror.versions(BLOG)),
        (Some(site), vec![1])
    );
    assert!(mirror.history(BLOG)["partial"].is_null() && mirror.version_files().len() == 1);
}

#[test]
fn each_fault_of_one_entry_costs_only_that_entry_and_an_unnamed_site_keeps_nothing() {
    let network = Network::start();
    let author = network.author("wren");
    let unreachable = network.author("finch");
    unreachable.with(|account| account.endpoint = Some(format!("http://127.0.0.1:{}", crate::client::free_port())));
    author.put(SUBFS, "malformed", ipld!({ "root": 7 }));
    let mirror = Mirror::new(&network);
    let first = author.page("blog", "first");
    mirror.run(&["sync", "wren.test"]).succeeds();
    for (bad, cause) in [
        (author.mount("bad", "nowhere"), "is missing"),
        (author.mount("bad", "malformed"), "malformed"),
        (unreachable.mount("bad", "theme"), "is missing"),
        (
            author.file_with("bad", "not gzip", ipld!({ "encoding": "gzip" })),
            "cannot be decoded",
        ),
        (author.file("bad", vec![0; 2000]), "--max-file-size"),
        (author.file("bad/..", "x"), "is invalid"),
    ] {
        let text = format!("{bad:?}")[..80].to_owned() + cause + &fastrand::u64(..).to_string();
        author.put_site("blog", [bad, author.file("good", text.clone())]);
        mirror.run(&["sync", "wren.test", "--max-file-size=1KB"]).fails(1, "");
        let (exported, listed) = export_partial(&mirror, &[]);
        assert_eq!(exported, files([("good", text)]));
        assert_says(&listed, "left out bad");
        assert_says(&listed, cause);
        assert_eq!(
            (mirror.files(&author, "blog").as_ref(), mirror.export(BLOG, &[])),
            (Some(&first), first.clone())
        );
    }
    assert_eq!(mirror.blobs().len(), 2);

    // The next whole version does not have the copy's file, so the copy stays.
    author.page("blog", "second");
    mirror.run(&["sync", "wren.test"]).succeeds();
    assert_eq!(export_partial(&mirror, &["--version=0"]).0.len(), 1);
    mirror.run(&["forget", BLOG, "--yes"]).succeeds();
    assert!(mirror.blobs().is_empty() && mirror.version_files().is_empty());

    let unnamed = Mirror::new(&network);
    author.put_site("blog", [author.mount("bad", "nowhere"), author.file("good", "good")]);
    unnamed.run(&["sync"]).fails(1, "nowhere");
    assert!(unnamed.blobs().is_empty());
}

#[test]
fn a_damaged_version_exports_in_part_and_single_files_export_alone() {
    let network = Network::start();
    let author = network.author("wren");
    let mirror = Mirror::new(&network);
    let site = author.publish(
        "blog",
        [
            ("a", "rots"),
            ("docs/b", "vanishes"),
            ("docs/c", "sound"),
            ("docs2/d", "other"),
        ],
    );
    mirror.run(&["sync", "wren.test"]).succeeds();
    assert_eq!(mirror.export(BLOG, &["--partial"]), site);
    assert_eq!(
        Vec::from_iter(mirror.export(BLOG, &["--only=/docs/", "--only=./a"]).into_keys()),
        ["a", "docs/b", "docs/c"]
    );
    mirror
        .run(&["export", BLOG, "--only=doc", "--to=x"])
        .fails(1, "no file or directory doc");
    mirror
        .run(&["export", BLOG, "--only=../x", "--to=x"])
        .fails(2, "is invalid");
    mirror
        .run(&["export", BLOG, "--only=docs", "--to=-"])
        .fails(1, "there are 2 files");

    fs::write(mirror.blob_holding(b"rots").unwrap(), "ROTS").unwrap();
    fs::remove_file(mirror.blob_holding(b"vanishes").unwrap()).unwrap();
    for only in ["a", "docs"] {
        mirror
            .run(&["export", BLOG, "--only", only, "--to=out.zip"])
            .fails(1, "`export --partial`");
    }
    assert_eq!(
        mirror.run(&["export", BLOG, "--only=docs/c", "--to=-"]).succeeds(),
        "sound"
    );
    assert_eq!(
        mirror
            .run(&["export", BLOG, "--only=a", "--to=-"])
            .fails(1, "does not match")
            .stdout,
        ""
    );
    let sound = files([("docs/c", "sound"), ("docs2/d", "other")]);
    let (exported, listed) = export_partial(&mirror, &[]);
    assert!(
        exported == sound && listed.contains("left out a: ") && listed.contains("left out docs/b: "),
        "{listed}"
    );

    // Without its list of files, a version still has its records.
    damage(&mirror.version_file(1), "sha256");
    mirror
        .run(&["export", BLOG, "--to=other"])
        .fails(1, "`export --partial`");
    assert_eq!(export_partial(&mirror, &[]).0, sound);
}

#[test]
fn a_lost_blob_is_made_again_from_its_served_file_in_every_encoding() {
    let network = Network::start();
    let author = network.author("wren");
    let mirror = Mirror::new(&network);
    let base64 = |bytes: Vec<u8>| base64::engine::general_purpose::STANDARD.encode(bytes);
    // No level of ours gives these bytes, so only the gzip copy can.
    let mut foreign = gzip("text ".repeat(2000).as_bytes());
    foreign[4] = 42;
    let entries = [
        author.file("plain", "plain"),
        author.file_with("armoured", base64(b"armoured".into()), ipld!({ "base64": true })),
        author.file_with("small.css", gzip(b"small"), ipld!({ "encoding": "gzip" })),
        author.file_with(
            "large.css",
            base64(foreign),
            ipld!({ "encoding": "gzip", "base64": true }),
        ),
    ];
    author.put_site("blog", entries);
    mirror.run(&["sync", "wren.test"]).succeeds();
    drop(network);
    let blobs = mirror.blobs();
    for loses_database in [false, true] {
        for (index, path) in blobs
            .keys()
            .map(|path| mirror.data.join("blobs").join(path))
            .enumerate()
        {
            if index % 2 == 0 {
                fs::remove_file(path)
            } else {
                fs::write(path, "rot")
            }
            .unwrap();
        }
        if loses_database {
            mirror.remove_database();
        }
        mirror.run(&["verify", "--repair"]).succeeds();
        assert_eq!(mirror.blobs(), blobs);
    }
}

#[test]
fn a_damaged_version_file_is_reported_keeps_its_blobs_and_is_written_again_if_it_is_current() {
    let network = Network::start();
    let author = network.author("wren");
    let mirror = Mirror::new(&network);
    for text in ["first", "second"] {
        author.page("blog", text);
        mirror.run(&["sync", "wren.test"]).succeeds();
    }
    let current = mirror.version_file(2);
    let history = mirror.history(BLOG)["versions"][1]["published_at"].clone();
    let ways: [fn(&Path); 4] = [
        |path| damage(path, "publishedAt"),
        |path| damage(path, "sha256"),
        |path| damage(path, "document"),
        |path| fs::remove_file(path).unwrap(),
    ];
    for way in ways {
        way(&current);
        assert_says(&mirror.run(&["verify"]).fails(1, "").stdout, "version 2 of");
        mirror.run(&["verify", "--repair"]).succeeds();
        assert_eq!(
            (
                mirror.versions(BLOG),
                &mirror.history(BLOG)["versions"][1]["published_at"]
            ),
            (vec![1, 2], &history)
        );
    }

    fs::write(mirror.version_file(1), "").unwrap();
    assert_says(
        &mirror.run(&["verify", "--repair"]).fails(1, "").stdout,
        "still damaged blobs/0-versions/",
    );
    mirror.remove_database();
    assert_says(&mirror.run(&["sync", "wren.test"]).stderr, "its blobs are kept");
    mirror
        .run(&["gc", "--unexplained"])
        .fails(1, "a damaged version may need");
    assert!(mirror.blob_holding(b"first").is_some());
}

#[test]
fn a_damaged_pinned_version_stops_neither_newer_versions_nor_a_block() {
    for has_daemon in [false, true] {
        let network = Network::start();
        let author = network.author("wren");
        let finch = network.author("finch");
        let mut mirror = Mirror::new(&network);
        author.page("blog", "first");
        mirror.run(&["sync", "wren.test"]).succeeds();
        finch.put_subfs("theme", [finch.file("site.css", "forbidden")]);
        author.put_site("blog", [finch.splice("theme")]);
        mirror.run(&["sync", "wren.test"]).succeeds();
        if has_daemon {
            mirror.start(&["wren.test"]);
            until(|| mirror.log().contains("following"));
        }
        fs::remove_file(mirror.blob_holding(b"first").unwrap()).unwrap();
        mirror.run(&["pin", BLOG, "--version=1"]).fails(1, "not applied");

        let third = author.page("blog", "third");
        if !has_daemon {
            mirror
                .run(&["sync", "wren.test"])
                .fails(1, "is missing from the blob store");
        }
        until_eq(vec![1, 2, 3], || mirror.versions(BLOG));
        assert_eq!(mirror.export(BLOG, &[]), third);
        mirror.run(&["block", &finch.did]).succeeds();
        assert_eq!(mirror.files(&author, "blog"), None);
    }
}

#[test]
fn an_archive_leaves_a_damaged_site_out_and_replaces_no_better_one() {
    let network = Network::start();
    let author = network.author("wren");
    let mirror = Mirror::new(&network);
    author.publish("blog", [("a", "shared"), ("b", "rots")]);
    let notes = author.page("notes", "shared");
    mirror.run(&["sync", "wren.test"]).succeeds();
    let path = mirror.archive(&[]);
    let whole = fs::read(&path).unwrap();
    fs::write(mirror.blob_holding(b"rots").unwrap(), "ROTS").unwrap();

    let refused = mirror.run(&["archive", "--to", &path, "--force"]).fails(1, "--partial");
    assert_says(&refused.stderr, &format!("left out {}/blog: ", author.did));
    assert_eq!(fs::read(&path).unwrap(), whole);
    for options in [&["--to=new.car"][..], &["--to", &path, "--force", "--partial"]] {
        assert_says(
            &mirror.run(&[&["archive"], options].concat()).fails(1, "/blog").stdout,
            "archived 1 site",
        );
    }
    let restored = Mirror::new(&network);
    restored.run(&["import", &path]).succeeds();
    assert_eq!(
        (restored.files(&author, "blog"), restored.files(&author, "notes")),
        (None, Some(notes))
    );
}

#[test]
fn import_partial_takes_the_sound_sites_whatever_is_damaged() {
    let network = Network::start();
    let mirror = Mirror::new(&network);
    let authors = ["a", "b", "c", "d", "e", "f"].map(|name| network.author(name));
    let published = authors
        .each_ref()
        .map(|author| author.page("site", &author.did.repeat(20)));
    mirror.run(&["sync"]).succeeds();
    let whole = fs::read(mirror.archive(&[])).unwrap();

    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..12 {
        let mut bytes = whole.clone();
        let at = random.usize(..whole.len() - 200);
        match round {
            0 => bytes[..30].fill(0),
            1 => bytes.truncate(whole.len() * 9 / 10),
            2..7 => bytes[at] ^= 1 << random.u8(..8),
            _ => bytes[at..at + 200].fill(0),
        }
        let restored = Mirror::new(&network);
        fs::write(restored.scratch.path().join("damaged.car"), bytes).unwrap();
        restored.run(&["import", "damaged.car"]).fails(1, "`import --partial`");
        assert!(!restored.data.exists());
        restored
            .run(&["import", "damaged.car", "--partial"])
            .fails(1, "error: ");
        let found = Vec::from_iter(authors.iter().map(|author| restored.files(author, "site")));
        assert!(
            found
                .iter()
                .zip(&published)
                .all(|(found, site)| found.as_ref().is_none_or(|found| found == site))
        );
        assert!(found.iter().flatten().count() >= 4, "round {round}");
    }
    Mirror::new(&network)
        .run(&["import", &mirror.archive(&[]), "--partial"])
        .succeeds();
}
