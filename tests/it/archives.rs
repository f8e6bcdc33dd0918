//! `archive` and `import`.

use std::collections::BTreeMap;
use std::fs;

use futures_util::FutureExt;
use ipld_core::cid::Cid;
use ipld_core::ipld;
use ipld_core::ipld::Ipld;

use crate::harness::*;
use crate::network::records::*;
use crate::network::repo::{self, Blocks};
use crate::network::{Author, Curve, Network};

/// A site with settings and another account's subfs, mirrored.
fn themed_site() -> (Network, Author, Mirror, Files) {
    let network = Network::start();
    let (author, library, mirror) = (network.author("wren"), network.author("finch"), Mirror::new(&network));
    library.put_subfs(
        "theme",
        [library.file_with("site.css", gzip(b"red"), ipld!({ "encoding": "gzip" }))],
    );
    author.put(SETTINGS, "blog", ipld!({ "cleanUrls": true }));
    author.put_site(
        "blog",
        [
            author.file("index.html", "first"),
            author.file("empty", ""),
            library.mount("theme", "theme"),
        ],
    );
    mirror.run(&["sync", "wren.test", "--settle=0"]).succeeds();
    (
        network,
        author,
        mirror,
        files([("index.html", "first"), ("empty", ""), ("theme/site.css", "red")]),
    )
}

/// By a reader that is not ours.
fn read_car(path: &str) -> (Cid, Blocks) {
    let (blocks, header) = rs_car::car_read_all(&mut &fs::read(path).unwrap()[..], true)
        .now_or_never()
        .unwrap()
        .unwrap();
    (header.roots[0], blocks.into_iter().collect())
}

#[test]
fn an_archive_rebuilds_its_sites_offline_and_the_next_sync_carries_on() {
    let (network, author, mirror, site) = themed_site();
    author.page("other", "not archived");
    mirror.run(&["sync", "wren.test"]).succeeds();
    let archive = mirror.archive(&["wren.test/blog"]);
    assert!(!read_car(&archive).1.values().any(|block| block == b"not archived"));
    mirror.run(&["archive", "--to", &archive]).fails(1, "--force");
    mirror
        .run(&["archive", "wren.test/blgo", "--to=x.car"])
        .fails(1, "wren.test/blgo is not in this mirror");

    let restored = Mirror::new(&network);
    [&network.pds, &network.plc, &network.relay]
        .iter()
        .for_each(|server| server.forget_calls());
    assert_says(
        &restored
            .run(&["import", &archive, "--base-domain=sites.example"])
            .succeeds(),
        "imported 1 site;",
    );
    assert_eq!(
        read_tree(&restored.data.join("handles/wren.test/blog")).as_ref(),
        Some(&site)
    );
    let host = restored.site(&author, "blog")["hosts"][0].as_str().unwrap().to_owned();
    assert!(host.ends_with(".sites.example") && restored.data.join("rules").join(host).exists());
    assert_says(&restored.run(&["status"]).succeeds(), "1 site (1 live)");
    restored.run(&["verify"]).succeeds();
    assert_says(
        &restored.run(&["import", &restored.archive(&[])]).succeeds(),
        "imported 0 sites; 1 already here",
    );
    assert!(
        [&network.pds, &network.plc, &network.relay]
            .iter()
            .all(|server| server.calls().is_empty())
    );

    assert_says(
        &restored.run(&["sync", "wren.test/blog", "--settle=0"]).succeeds(),
        "downloaded 0 blobs",
    );
    assert_eq!(
        (
            restored.versions("wren.test/blog"),
            restored.sql("SELECT sum(imported) FROM versions")
        ),
        (vec![1], 0)
    );
    author.delete(FS, "blog");
    restored.run(&["sync", "wren.test/blog"]).succeeds();
    assert_eq!(restored.files(&author, "blog"), None);
}

#[test]
fn a_damaged_cut_off_or_incomplete_archive_publishes_nothing() {
    let (network, author, mirror, _) = themed_site();
    author.page("second", "another site");
    mirror.run(&["sync", "wren.test"]).succeeds();
    let archive = mirror.archive(&[]);
    let (whole, (root, blocks)) = (fs::read(&archive).unwrap(), read_car(&archive));

    let flipped = (0..whole.len())
        .step_by(whole.len() / 25)
        .map(|at| [&whole[..at], &[whole[at] ^ 4], &whole[at + 1..]].concat());
    let cut = [0, 20, whole.len() / 2, whole.len() - 1].map(|end| whole[..end].to_vec());
    let lacking = blocks
        .keys()
        .map(|lost| repo::car(Some(root), blocks.iter().filter(|(cid, _)| *cid != lost)));
    let not_ours = author.with(|account| repo::car(Some(account.repo.commit), &account.repo.blocks));
    let restored = Mirror::new(&network);
    for bytes in flipped
        .chain(cut)
        .chain(lacking)
        .chain([not_ours, [&whole[..], b"junk"].concat()])
    {
        fs::write(&archive, bytes).unwrap();
        restored.run(&["import", &archive]).fails(1, "the archive is refused");
        assert!(!restored.data.exists());
    }
    fs::write(&archive, repo::car(Some(root), blocks.iter().rev())).unwrap();
    assert_says(&restored.run(&["import", &archive]).succeeds(), "imported 2 sites");
}

/// Changes the archive's one site entry, and mends every hash above it.
fn rewrite_entry(archive: &str, change: impl FnOnce(&mut BTreeMap<String, Ipld>, &mut Blocks)) {
    let (root, mut blocks) = read_car(archive);
    let decode = |cid: &Cid| serde_ipld_dagcbor::from_slice::<Ipld>(&blocks[cid]).unwrap();
    let first_link = |value: Ipld| Cid::try_from(value.take(0).unwrap().unwrap()).unwrap();
    let mut root: BTreeMap<String, Ipld> = decode(&root).try_into().unwrap();
    let mut entry = decode(&first_link(decode(&first_link(root["pages"].clone()))))
        .try_into()
        .unwrap();
    change(&mut entry, &mut blocks);
    let entry = repo::put(&mut blocks, &Ipld::Map(entry));
    root.insert("pages".into(), ipld!([repo::put(&mut blocks, &ipld!([entry]))]));
    let root = repo::put(&mut blocks, &Ipld::Map(root));
    fs::write(archive, repo::car(Some(root), &blocks)).unwrap();
}

#[test]
fn sound_hashes_do_not_excuse_a_wrong_signature_or_site() {
    let (network, author, mirror, _) = themed_site();
    let renamed = mirror.archive(&[]);
    rewrite_entry(&renamed, |entry, _| drop(entry.insert("rkey".into(), "blog2".into())));
    Mirror::new(&network)
        .run(&["import", &renamed])
        .fails(1, "the archive is refused");

    let rekeyed = mirror.archive(&[]);
    author.rotate_key(Curve::K256);
    rewrite_entry(&rekeyed, |entry, blocks| {
        let json = author.with(|account| account.document().to_string().into_bytes());
        let Some(Ipld::List(accounts)) = entry.get_mut("accounts") else {
            panic!()
        };
        let Some(Ipld::Map(own)) = accounts
            .iter_mut()
            .find(|it| it.get("did").unwrap() == Some(&author.did.as_str().into()))
        else {
            panic!()
        };
        own.insert("document".into(), repo::cid(0x55, &json).into());
        blocks.insert(repo::cid(0x55, &json), json);
    });
    Mirror::new(&network)
        .run(&["import", &rekeyed])
        .fails(1, "signature does not match");
}

#[test]
fn an_older_archive_replaces_nothing_and_a_newer_one_is_not_undone() {
    let (network, author, behind, _) = themed_site();
    let (old, ahead) = (behind.archive(&[]), Mirror::new(&network));
    let (second, extra) = (author.page("blog", "second"), author.page("extra", "new since"));
    ahead.run(&["sync", "wren.test"]).succeeds();
    assert_says(
        &ahead.run(&["import", &old]).succeeds(),
        "imported 0 sites; 1 already here",
    );
    assert_eq!(ahead.files(&author, "blog").as_ref(), Some(&second));

    behind.run(&["import", &ahead.archive(&[])]).succeeds();
    network
        .pds
        .intercept(|_, _| crate::network::Reply::new(503, "").header("retry-after", 3600));
    behind.run(&["sync", "wren.test"]).fails(1, "wren.test");
    assert_eq!(
        (behind.files(&author, "blog"), behind.files(&author, "extra")),
        (Some(second), Some(extra))
    );
    assert_eq!(behind.versions("wren.test/blog"), [1, 2]);

    network.pds.behave();
    author.delete(FS, "extra");
    behind.run(&["sync", "wren.test"]).succeeds();
    assert_eq!(behind.files(&author, "extra"), None);
}

#[test]
fn an_import_serves_nothing_that_is_blocked_or_known_to_be_deleted() {
    let (network, author, mirror, site) = themed_site();
    let archive = mirror.archive(&[]);
    let blocking = Mirror::new(&network);
    blocking.run(&["block", &author.did]).succeeds();
    assert_says(
        &blocking.run(&["import", &archive]).succeeds(),
        "not served: the account is blocked",
    );
    assert_eq!(blocking.files(&author, "blog"), None);
    blocking.run(&["block", "finch.test"]).succeeds();
    blocking.run(&["unblock", &author.did]).succeeds();
    assert_eq!(
        blocking.files(&author, "blog"),
        Some(files([("index.html", "first"), ("empty", "")]))
    );

    author.delete(FS, "blog");
    let (knowing, fresh) = (Mirror::new(&network), Mirror::new(&network));
    knowing.run(&["sync", "wren.test"]).succeeds();
    assert_says(&knowing.run(&["import", &archive]).succeeds(), "deleted since");
    knowing.run(&["archive", "--to=x.car"]).fails(1, "nothing to archive");
    assert_says(
        &fresh.run(&["import", &knowing.archive(&["wren.test/blog"])]).succeeds(),
        "not being served",
    );
    for mirror in [knowing, fresh] {
        mirror.run(&["sync"]).succeeds();
        assert_eq!(
            (mirror.files(&author, "blog"), &mirror.export("wren.test/blog", &[])),
            (None, &site)
        );
    }
}

#[test]
fn an_archive_with_an_invented_key_lasts_only_until_the_live_identity_is_known() {
    let (network, author, mirror, site) = themed_site();
    // Another network, in which the same DID has another key and a later revision.
    let elsewhere = Network::start();
    let (impostor, forger) = (elsewhere.author("wren"), Mirror::new(&elsewhere));
    impostor.rotate_key(Curve::P256);
    let fake = impostor.page("blog", "fake");
    impostor.page("invented", "fake");
    forger.run(&["sync"]).succeeds();
    let archive = forger.archive(&[]);

    mirror.run(&["import", &archive]).fails(1, "knows another key");
    assert_eq!(mirror.files(&author, "blog").as_ref(), Some(&site));
    let trusting = Mirror::new(&network);
    trusting.run(&["import", &archive]).succeeds();
    assert_eq!(trusting.files(&author, "blog"), Some(fake));
    trusting.run(&["sync", "--settle=0"]).succeeds();
    assert_eq!(
        (trusting.files(&author, "blog"), trusting.files(&author, "invented")),
        (Some(site), None)
    );
}

#[test]
fn a_limit_fails_one_site_and_a_running_daemon_refuses_the_import() {
    let (network, author, mirror, _) = themed_site();
    let small = author.page("small", "x");
    mirror.run(&["sync", "wren.test"]).succeeds();
    let (archive, restored) = (mirror.archive(&[]), Mirror::new(&network));
    restored
        .run(&["import", &archive, "--max-entries=2"])
        .fails(1, "--max-entries");
    assert_eq!(
        (restored.files(&author, "blog"), restored.files(&author, "small")),
        (None, Some(small))
    );
    Mirror::running(&network, &[])
        .run(&["import", &archive])
        .fails(1, "already writing");
}

#[test]
fn a_site_with_a_lost_blob_is_left_out_and_an_archive_mends_a_damaged_one() {
    let (network, author, mirror, _) = themed_site();
    let other = author.page("other", "sound");
    mirror.run(&["sync", "wren.test"]).succeeds();
    let good = mirror.archive(&[]);
    fs::remove_file(mirror.blob_holding(b"first").unwrap()).unwrap();
    let partial = mirror.scratch.path().join("partial.car").display().to_string();
    mirror
        .run(&["archive", "--to", &partial])
        .fails(1, &format!("left out {}/blog", author.did));
    let restored = Mirror::new(&network);
    restored.run(&["import", &partial]).succeeds();
    assert_eq!(restored.files(&author, "other"), Some(other));

    fs::write(mirror.blob_holding(b"sound").unwrap(), "rotten").unwrap();
    assert_eq!(
        mirror
            .run(&["import", &good])
            .succeeds()
            .matches("restored 1 lost or damaged blob")
            .count(),
        2
    );
    mirror.run(&["verify"]).succeeds();
}

#[test]
fn the_withdrawn_flag_neither_takes_a_site_down_nor_keeps_it_down() {
    let (network, author, serving, site) = themed_site();
    let (blocking, fresh) = (Mirror::new(&network), Mirror::new(&network));
    author.like();
    blocking.run(&["sync", "wren.test", "--settle=0"]).succeeds();
    let served = blocking.archive(&[]);
    blocking.run(&["block", "wren.test/blog"]).succeeds();
    let withdrawn = blocking.archive(&["wren.test/blog"]);

    serving.run(&["import", &withdrawn]).succeeds();
    [withdrawn, served]
        .iter()
        .for_each(|archive| drop(fresh.run(&["import", archive]).succeeds()));
    assert_eq!(
        [serving, fresh].map(|mirror| mirror.files(&author, "blog").unwrap()),
        [site.clone(), site]
    );
}

#[test]
fn history_comes_back_with_its_numbers_and_dates_and_a_later_archive_continues_it() {
    let network = Network::start();
    let (author, mirror, restored) = (network.author("wren"), Mirror::new(&network), Mirror::new(&network));
    let deploy = |number: u32| {
        author.publish(
            "blog",
            [
                ("index.html", number.to_string()),
                ("same.html", "shared by all".into()),
            ],
        );
        mirror.run(&["sync", "wren.test", "--keep-versions=12"]).succeeds();
    };
    (1..=14).for_each(deploy);
    mirror.sql("UPDATE versions SET published_at = published_at - (20 - number) * 60000");
    let facts = |mirror: &Mirror| {
        let history = mirror.history("wren.test/blog");
        Vec::from_iter(
            history["versions"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| format!("{} {} {}", it["version"], it["published_at"], it["served"])),
        )
    };
    let archive = mirror.archive(&["--history"]);
    assert_eq!(
        memchr::memmem::find_iter(&fs::read(&archive).unwrap(), "shared by all").count(),
        1
    );
    let checked = Mirror::new(&network).run(&["verify", &archive]).succeeds();
    assert_says(&checked, "blog version 3, published at");
    assert_says(
        &checked,
        "checked 1 site and 12 versions: all sound; 0 of 1 account proven",
    );
    restored
        .run(&["import", &archive, "--require-proof"])
        .fails(1, "has no PLC log");
    assert!(!restored.data.exists());

    assert_says(&restored.run(&["import", &archive]).succeeds(), "taken on trust");
    restored.run(&["gc"]).succeeds();
    assert_eq!(facts(&restored), facts(&mirror));
    assert_eq!(
        restored.history("wren.test/blog")["versions"][1]["changed"],
        serde_json::json!(["index.html"])
    );
    assert_eq!(restored.export("wren.test/blog", &["--version=3"])["index.html"], b"3");
    (15..=16).for_each(deploy);
    restored.run(&["import", &mirror.archive(&["--history"])]).succeeds();
    assert!(facts(&restored).ends_with(&facts(&mirror)));
    restored.run(&["verify"]).succeeds();

    rewrite_entry(&archive, |entry, _| drop(entry.insert("number".into(), 4.into())));
    restored.run(&["verify", &archive]).fails(1, "not numbered in order");
}

#[test]
fn a_key_that_the_accounts_real_log_never_authorised_is_a_forgery() {
    let log = include_bytes!("../../fuzz/seeds/log/reference");
    let victim = serde_json::from_slice::<serde_json::Value>(log).unwrap()[0]["did"]
        .as_str()
        .unwrap()
        .to_owned();
    let network = Network::start();
    let (forger, mirror) = (network.impostor("wren", &victim), Mirror::new(&network));
    forger.page("blog", "forged");
    mirror.run(&["sync"]).succeeds();
    let archive = mirror.archive(&[]);
    rewrite_entry(&archive, |entry, blocks| {
        let Some(Ipld::List(accounts)) = entry.get_mut("accounts") else {
            panic!()
        };
        let Ipld::Map(own) = &mut accounts[0] else { panic!() };
        own.insert("log".into(), repo::cid(0x55, log).into());
        blocks.insert(repo::cid(0x55, log), log.to_vec());
    });
    for command in ["import", "verify"] {
        Mirror::new(&network)
            .run(&[command, &archive])
            .fails(1, "it is a forgery");
    }
}

#[test]
fn an_archive_keeps_to_a_pin_and_to_what_is_sound() {
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    let [first, _] = ["first", "stolen"].map(|text| {
        let files = author.page("blog", text);
        mirror.run(&["sync", "wren.test"]).succeeds();
        files
    });
    let restore = |archive: &str| {
        let restored = Mirror::new(&network);
        restored.run(&["import", archive]).succeeds();
        (restored.files(&author, "blog"), restored.versions("wren.test/blog"))
    };
    mirror.run(&["pin", "wren.test/blog", "--version=1"]).succeeds();
    assert_eq!(restore(&mirror.archive(&[])), (Some(first.clone()), vec![1]));
    assert_eq!(restore(&mirror.archive(&["--history"])), (None, vec![1, 2]));

    mirror.run(&["unpin", "wren.test/blog"]).succeeds();
    fs::remove_file(mirror.blob_holding(b"stolen").unwrap()).unwrap();
    let partial = mirror.scratch.path().join("partial.car").display().to_string();
    mirror
        .run(&["archive", "--history", "--to", &partial])
        .fails(1, "left out");
    assert_eq!(restore(&partial), (Some(first), vec![1]));
}

#[test]
fn an_earlier_version_under_another_key_than_the_known_one_is_left_out() {
    let (network, elsewhere) = (Network::start(), Network::start());
    let author = network.author("wren");
    let (forger, forging) = (elsewhere.impostor("forger", &author.did), Mirror::new(&elsewhere));
    let (mirror, restored) = (Mirror::new(&network), Mirror::new(&network));
    forger.page("blog", "forged");
    forging.run(&["sync"]).succeeds();
    author.page("other", "so that the key is known");
    restored.run(&["sync", "wren.test"]).succeeds();
    let genuine = author.page("blog", "genuine");
    mirror.run(&["sync", "wren.test/blog"]).succeeds();

    let (forged, archive) = (forging.archive(&["--history"]), mirror.archive(&["--history"]));
    let mut earlier = BTreeMap::new();
    rewrite_entry(&forged, |entry, _| earlier.clone_from(entry));
    rewrite_entry(&archive, |entry, blocks| {
        blocks.extend(read_car(&forged).1);
        entry.extend([
            ("number".into(), 2.into()),
            ("history".into(), ipld!([repo::put(blocks, &Ipld::Map(earlier))])),
        ]);
    });
    restored.run(&["import", &archive]).succeeds();
    assert_eq!(
        (restored.files(&author, "blog"), restored.versions("wren.test/blog")),
        (Some(genuine), vec![2])
    );
}

#[test]
fn no_password_goes_to_an_account_that_only_an_archive_says_has_the_handle() {
    let (network, elsewhere) = (Network::start(), Network::start());
    let (forger, forging) = (
        elsewhere.impostor("wren", "did:plc:aaaaaaaaaaaaaaaaaaaaaaaa"),
        Mirror::new(&elsewhere),
    );
    forger.page("blog", "bait");
    forging.run(&["sync"]).succeeds();
    let (_owner, mirror) = (network.author("wren"), Mirror::new(&network));
    mirror.run(&["import", &forging.archive(&[])]).succeeds();
    mirror
        .run(&["republish", "wren.test/blog"])
        .fails(1, "cannot confirm that wren.test is did:plc:aaaa");
}
