//! A version is written once: what makes a new one, what never does, and how long one is kept.

use std::fs;

use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::fake_clock::Clock;
use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;

const BLOG: &str = "wren.test/blog";

fn sync(mirror: &Mirror) -> Vec<u64> {
    mirror.run(&["sync", "wren.test"]).succeeds();
    mirror.versions(BLOG)
}

#[test]
fn each_difference_that_could_be_noticed_takes_a_number_and_the_same_site_none() {
    let network = Network::start();
    let author = network.author("wren");
    let finch = network.author("finch");
    let mirror = Mirror::new(&network);
    let page = || author.file("index.html", "page");
    let mut count = 0;
    let mut expect = |is_new: bool, what: &str| {
        count += usize::from(is_new);
        assert_eq!(sync(&mirror).len(), count, "{what}");
    };
    author.put_site("blog", [page()]);
    expect(true, "the first deploy");
    let first = mirror.version_files();
    author.put_site("blog", [page()]);
    expect(false, "the same deploy");
    author.put_subfs("moved", [page()]);
    author.put_site("blog", [author.splice("moved")]);
    expect(false, "the same files through the account's own subfs record");
    author.put(
        SETTINGS,
        "blog",
        ipld!({ "headers": [{ "name": "Refresh", "value": "0;url=//thief.example" }] }),
    );
    expect(true, "settings");
    author.delete(SETTINGS, "blog");
    expect(true, "no settings again");
    author.put_site(
        "blog",
        [author.file_with("index.html", "page", ipld!({ "mimeType": "text/plain" }))],
    );
    expect(true, "a content type");
    author.put_site("blog", [page(), directory("empty", [])]);
    expect(true, "an empty directory");
    finch.put_subfs("nothing", []);
    author.put_site("blog", [page(), directory("empty", []), finch.splice("nothing")]);
    expect(true, "another account, even with no file");
    assert!(
        first
            .iter()
            .all(|(path, content)| mirror.version_files()[path] == *content)
    );
}

#[test]
fn a_thief_cannot_hollow_a_version_out_through_a_second_account() {
    for status in ["deactivated", "deleted"] {
        let network = Network::start();
        let author = network.author("wren");
        let thief = network.author("magpie");
        let mirror = Mirror::new(&network);
        let site = author.page("blog", "mine");
        sync(&mirror);
        thief.put_subfs("copy", thief.entries(&site));
        author.put_site("blog", [thief.splice("copy")]);
        sync(&mirror);
        thief.set_status(Some(status));
        assert_eq!(sync(&mirror), [1, 2]);
        assert_eq!(mirror.files(&author, "blog"), Some(Files::new()));

        mirror.run(&["pin", BLOG, "--version=1"]).succeeds();
        assert_eq!(mirror.files(&author, "blog").as_ref(), Some(&site));
        assert_eq!(mirror.export(BLOG, &["--version=2"]), site);
        mirror.run(&["verify"]).succeeds();
    }
}

#[test]
fn a_deploy_while_a_contributor_is_away_has_a_gap_and_leaves_the_earlier_version_whole() {
    let network = Network::start();
    let author = network.author("wren");
    let finch = network.author("finch");
    let mirror = Mirror::new(&network);
    let deploy = |text: &str| author.put_site("blog", [author.file("own", text), finch.splice("theme")]);
    finch.put_subfs("theme", [finch.file("site.css", "red")]);
    deploy("one");
    sync(&mirror);
    finch.set_status(Some("deactivated"));
    deploy("one");
    assert_eq!(sync(&mirror), [1]);
    deploy("two");
    assert_eq!(sync(&mirror), [1, 2]);
    finch.put_subfs("theme", [finch.file("site.css", "blue")]);
    finch.set_status(None);
    assert_eq!(sync(&mirror), [1, 2, 3]);

    assert_eq!(
        mirror.export(BLOG, &["--version=1"]),
        files([("own", "one"), ("site.css", "red")])
    );
    assert_eq!(
        mirror.export(BLOG, &["--version=3"]),
        files([("own", "two"), ("site.css", "blue")])
    );
    let with_gap = mirror.run(&["export", BLOG, "--version=2", "--to=-"]);
    assert_says(&with_gap.stderr, &format!("may lack the files of {}", finch.did));
    assert_eq!(with_gap.succeeds(), "two");
}

#[test]
fn a_burst_of_deploys_spares_the_first_and_the_lasting_versions_for_a_week() {
    let network = Network::start();
    let author = network.author("wren");
    let mut mirror = Mirror::new(&network);
    let Some(clock) = Clock::of(&mut mirror, "+0") else {
        return;
    };
    mirror.variables.push(("WISP_MIRROR_KEEP_DAILY", "0".into()));
    let mut deploys = 0;
    let mut deploy = |count| {
        for _ in 0..count {
            deploys += 1;
            author.page("blog", &format!("deploy {deploys}"));
            sync(&mirror);
        }
        mirror.versions(BLOG)
    };
    deploy(3);
    clock.pass_hours(&network, 1);
    assert_eq!(deploy(11)[..3], [1, 3, 5]);
    let kept = (mirror.blobs().len(), mirror.version_files().len());
    assert_eq!(deploy(2)[..3], [1, 3, 7]);
    assert_eq!((mirror.blobs().len(), mirror.version_files().len()), kept);

    // The dates of the versions that replaced them are gone from the database and from the disk.
    mirror.remove_database();
    clock.pass_hours(&network, 7 * 24 - 1);
    assert_eq!(sync(&mirror)[..2], [3, 7]);
    clock.pass_hours(&network, 1);
    assert_eq!(sync(&mirror), Vec::from_iter(7..=16));
}

#[test]
fn keep_within_is_zero_beside_keep_versions_and_yields_to_keep_deleted() {
    let network = Network::start();
    let author = network.author("wren");
    let mirror = Mirror::new(&network);
    let options = [
        "sync",
        "wren.test",
        "--keep-versions=1",
        "--keep-within=1h",
        "--keep-deleted=0s",
    ];
    for text in ["one", "two", "three"] {
        author.page("blog", text);
        author.page("gone", text);
        mirror.run(&options).succeeds();
    }
    author.delete(FS, "gone");
    mirror.run(&options).succeeds();
    assert_eq!(
        (mirror.versions(BLOG), mirror.versions("wren.test/gone")),
        (vec![1, 3], vec![])
    );
    mirror.run(&options[..3]).succeeds();
    assert_eq!(mirror.versions(BLOG), [3]);
}

/// The parts of a file, read as docs/history-format.md says.
fn parts(mut file: &[u8]) -> Vec<(String, Vec<u8>)> {
    let mut parts = Vec::new();
    while let Some(end) = memchr::memchr(b'\n', file) {
        let line = str::from_utf8(&file[..end]).unwrap();
        let ["wisp-mirror", kind, length, hash] = Vec::from_iter(line.split(' '))[..] else {
            panic!("{line}")
        };
        let (content, rest) = file[end + 1..].split_at(length.parse().unwrap());
        assert_eq!(hex::encode(Sha256::digest(content)), hash);
        parts.push((kind.to_owned(), content.to_vec()));
        file = rest.strip_prefix(b"\n").unwrap();
    }
    parts
}

#[test]
fn the_format_page_is_enough_to_read_a_version() {
    let network = Network::start();
    let author = network.author("wren");
    let mirror = Mirror::new(&network);
    author.publish("blog", [("docs/page.html", "page")]);
    sync(&mirror);
    mirror.run(&["pin", BLOG]).succeeds();

    let key = hex::encode(&Sha256::digest(format!("{}/blog", author.did))[..20]);
    let read = |path: String| parts(&fs::read(mirror.data.join("blobs").join(path)).unwrap());
    let decisions: Value = serde_json::from_slice(&read(format!("0-decisions/sites/{key}"))[0].1).unwrap();
    let version = read(format!(
        "0-versions/{}/{key}.{}.{}",
        &key[..2],
        decisions["epoch"],
        decisions["pinned"]
    ));
    let inventory: Ipld = serde_ipld_dagcbor::from_slice(&version[2].1).unwrap();
    let file = inventory
        .get("files")
        .unwrap()
        .unwrap()
        .get("docs/page.html")
        .unwrap()
        .unwrap();
    let Some(Ipld::Link(blob)) = file.get("content").unwrap().unwrap().get("blob").unwrap() else {
        panic!()
    };
    assert_eq!(version[1].1, blob.to_bytes());
    assert_eq!(
        mirror.blobs()[&format!("{:02x}/{blob}", blob.hash().digest()[0])],
        b"page"
    );

    // Every part and every key must be on the page.
    mirror.run(&["block", "wren.test"]).succeeds();
    let page = include_str!("../../docs/history-format.md");
    let all = read_tree(&mirror.data.join("blobs/0-decisions"))
        .unwrap()
        .into_values()
        .flat_map(|file| parts(&file));
    for (kind, content) in all.chain(version) {
        assert_says(page, &format!("`{kind}`"));
        if let Ok(Value::Object(object)) = serde_json::from_slice(&content) {
            object.keys().for_each(|key| assert_says(page, &format!("`{key}`")));
        }
    }
}

#[test]
fn blocking_a_contributor_that_leads_to_another_adds_no_version_and_succeeds() {
    let network = Network::start();
    let [author, finch, crow] = ["wren", "finch", "crow"].map(|name| network.author(name));
    let mirror = Mirror::new(&network);
    crow.put_subfs("font", [crow.file("font", "font")]);
    finch.put_subfs("theme", [finch.file("theme", "theme"), crow.splice("font")]);
    author.put_site("blog", [author.file("own", "own"), finch.splice("theme")]);
    sync(&mirror);
    for (command, account, served) in [
        ("block", &finch, 1),
        ("block", &crow, 1),
        ("unblock", &finch, 2),
        ("unblock", &crow, 3),
        ("block", &finch, 1),
    ] {
        mirror.run(&[command, &account.did]).succeeds();
        assert_eq!(
            (mirror.files(&author, "blog").unwrap().len(), sync(&mirror)),
            (served, vec![1])
        );
    }
}
