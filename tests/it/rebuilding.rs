//! A database that is lost, damaged or behind costs nothing that was kept, and undoes no decision.

use std::fs;

use ipld_core::ipld;

use crate::harness::*;
use crate::network::records::*;
use crate::network::{Author, Labeler, Network};

const BLOG: &str = "wren.test/blog";

/// A mirror with three versions of `blog`, of which the PDS has only the last.
fn with_history(network: &Network) -> (Author, Mirror) {
    let author = network.author("wren");
    let mirror = Mirror::new(network);
    for text in ["one", "two", "three"] {
        author.publish("blog", [("index.html", text), ("same", "same")]);
        mirror.run(&["sync", "wren.test"]).succeeds();
    }
    (author, mirror)
}

#[test]
fn each_writer_makes_a_missing_empty_or_damaged_database_again_and_says_so() {
    let network = Network::start();
    let (author, mut mirror) = with_history(&network);
    let history = mirror.history(BLOG);
    let blobs = mirror.blobs();
    let sound = mirror.database();
    let states = [
        ("missing", None),
        ("empty", Some(&sound[..0])),
        ("damaged", Some(&sound[..sound.len() / 2])),
    ];
    for (state, bytes) in states {
        for command in ["verify", "sync", "run"] {
            match bytes {
                Some(bytes) => mirror.put_database(bytes),
                None => mirror.remove_database(),
            }
            mirror
                .run(&["history", BLOG])
                .fails(1, "`wisp-mirror verify --repair` makes it again");
            network.pds.forget_calls();
            let said = if command == "run" {
                fs::write(mirror.scratch.path().join("log"), "").unwrap();
                mirror.start(&["wren.test"]);
                mirror.awaits_state(&author, "blog", "live");
                mirror.stop();
                mirror.log()
            } else {
                let finished = mirror.run(&[command, if command == "sync" { "wren.test" } else { "--repair" }]);
                assert_eq!(finished.code, Some(0), "{finished:?}");
                finished.stderr
            };
            assert_says(&said, &format!("mirror.db was {state}"));
            assert_says(&said, "rebuilt it from blobs/, with 3 versions");
            assert!(network.pds.count("getBlob") == 0 && (command != "verify" || network.pds.calls().is_empty()));
            assert_eq!((mirror.history(BLOG), mirror.blobs()), (history.clone(), blobs.clone()));
        }
    }

    let set_aside = || {
        fs::read_dir(&mirror.data)
            .unwrap()
            .filter(|it| format!("{it:?}").contains("damaged"))
            .count()
    };
    assert!(set_aside() >= 3);
    mirror.run(&["purge", "wren.test/other", "--yes"]).succeeds();
    assert_eq!(set_aside(), 0);
}

#[test]
fn no_rebuild_and_no_old_database_serves_what_was_withdrawn() {
    let network = Network::start();
    let labeler = Labeler::start(&network);
    let mirror = Mirror::new(&network);
    let names = [
        "shown",
        "blocked",
        "purged",
        "deleted",
        "labelled",
        "inactive",
        "takendown",
        "excluded",
        "pinned",
    ];
    let [shown, _, _, deleted, labelled, inactive, takendown, _, pinned] = names.map(|name| {
        let author = network.author(name);
        author.put_subfs("part", [author.file(name, format!("part of {name}"))]);
        author.page("site", &format!("site of {name}"));
        author
    });
    shown.put_site(
        "site",
        [shown.splice("part"), inactive.splice("part"), labelled.splice("part")],
    );
    let options = ["sync", "--labeler", &labeler.did, "--host=own.example=shown.test/site"];
    mirror.run(&options).succeeds();
    let old = mirror.database();

    deleted.delete(FS, "site");
    labeler.label(&labelled.did, "!takedown", ipld!({}));
    inactive.set_status(Some("deactivated"));
    takendown.set_status(Some("takendown"));
    pinned.page("site", "defaced");
    mirror
        .run(&[&options[..], &["--exclude=excluded.test"]].concat())
        .succeeds();
    mirror.run(&["block", "blocked.test/site"]).succeeds();
    mirror.run(&["purge", "purged.test", "--yes"]).succeeds();
    mirror.run(&["pin", "pinned.test/site", "--version=1"]).succeeds();
    let served = read_tree(&mirror.data.join("sites")).unwrap();
    assert_eq!(Vec::from_iter(served.values()).len(), 2);

    let blobs = read_tree(&mirror.data.join("blobs")).unwrap();
    for database in [None, Some(old)] {
        let restored = Mirror::new(&network);
        for (path, content) in &blobs {
            let path = restored.data.join("blobs").join(path);
            fs::create_dir_all(path.parent().unwrap())
                .and_then(|()| fs::write(path, content))
                .unwrap();
        }
        database.inspect(|old| restored.put_database(old));
        restored.run(&["verify", "--repair"]).succeeds();
        assert_eq!(read_tree(&restored.data.join("sites")).as_ref(), Some(&served));
        assert!(restored.data.join("hosts/own.example/shown").exists());
        assert_eq!(restored.status()["blocked"], mirror.status()["blocked"]);
        assert_eq!(
            restored.history("deleted.test/site"),
            mirror.history("deleted.test/site")
        );
        assert_eq!(
            restored.export("inactive.test/site", &[]),
            files([("index.html", "site of inactive")])
        );
        assert_eq!(restored.holders("site of purged"), [""; 0]);
    }
}

#[test]
fn a_promise_outlasts_the_database_and_a_decision_outlasts_its_file() {
    let network = Network::start();
    let (author, mirror) = with_history(&network);
    mirror.run(&["sync"]).succeeds();
    mirror.remove_database();
    mirror.run(&["sync"]).succeeds();
    assert_eq!(mirror.versions(BLOG), [1, 2, 3]);

    mirror.run(&["block", BLOG]).succeeds();
    let decisions = mirror.data.join("blobs/0-decisions");
    let sound = read_tree(&decisions).unwrap();
    let damage_all = || sound.keys().for_each(|path| damage(&decisions.join(path), "revision"));
    damage_all();
    assert_says(
        &mirror.run(&["verify"]).fails(1, "").stdout,
        "damaged blobs/0-decisions/accounts/",
    );
    mirror.run(&["verify", "--repair"]).succeeds();
    assert_eq!(read_tree(&decisions).as_ref(), Some(&sound));

    // With no copy left, the mirror assumes whatever serves least and keeps most.
    damage_all();
    mirror.remove_database();
    assert_says(
        &mirror.run(&["sync"]).stderr,
        "its account is blocked until you unblock it",
    );
    assert_eq!(
        (mirror.files(&author, "blog"), mirror.versions(BLOG)),
        (None, vec![1, 2, 3])
    );
}

#[test]
fn an_index_that_lies_beside_a_running_daemon_removes_nothing() {
    let network = Network::start();
    let (author, mut mirror) = with_history(&network);
    author.page("gone", "deleted, and kept");
    mirror.run(&["sync", "wren.test"]).succeeds();
    author.delete(FS, "gone");
    mirror.start(&["wren.test"]);
    until(|| mirror.history("wren.test/gone")["deleted_at"].is_string());
    let kept = (mirror.blobs(), mirror.version_files());
    for lie in [
        "DELETE FROM blob_uses",
        "UPDATE sites SET keep_versions = 1, keep_daily = 0, keep_within = 0, keep_deleted = 0, was_named = 0",
        "UPDATE sites SET deleted_at = 1, served = 0",
        "UPDATE accounts SET deleted_at = 1",
        "UPDATE sites SET is_erasing = 1",
        "UPDATE sites SET version_id = NULL; DELETE FROM versions",
    ] {
        mirror.sql(lie);
        mirror.run(&["gc", "--unexplained"]).succeeds();
        assert_eq!((mirror.blobs(), mirror.version_files()), kept, "{lie}");
    }
    mirror.stop();
    mirror.run(&["sync", "wren.test"]).succeeds();
    assert_eq!((mirror.blobs(), mirror.version_files()), kept);
}

/// Flips bits all over a real database. `WISP_MODEL_SEEDS=0..200` tries many more.
#[test]
fn no_flipped_bit_in_the_database_costs_a_blob_or_a_version() {
    for_each_seed("0..4", |seed| {
        let network = Network::start();
        let (author, mirror) = with_history(&network);
        let finch = network.author("finch");
        finch.put_subfs("theme", [finch.file("site.css", "red")]);
        author.put_site("themed", [finch.splice("theme")]);
        author.page("gone", "deleted, and kept");
        mirror.run(&["sync", "wren.test"]).succeeds();
        author.delete(FS, "gone");
        mirror.run(&["sync", "wren.test"]).succeeds();
        mirror.run(&["pin", BLOG, "--version=2"]).succeeds();
        let sound = mirror.database();
        let kept = (mirror.blobs(), mirror.version_files());
        let served = read_tree(&mirror.data.join("sites"));

        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..10 {
            // Most of so small a database is unused zeros, so the flips aim at what is next to data.
            let mut flipped = sound.clone();
            let page = Vec::from_iter(sound.chunks(4096).enumerate()).swap_remove(random.usize(..sound.len() / 4096));
            let used =
                Vec::from_iter((0..4096_usize).filter(|at| page.1[*at] != 0 || page.1[at.saturating_sub(1)] != 0));
            let at = page.0 * 4096 + random.choice(used).unwrap_or(0);
            let bit = random.u8(..8);
            flipped[at] ^= 1 << bit;
            mirror.put_database(&flipped);

            let what = format!("seed {seed}, byte {at}, bit {bit}");
            for command in [
                &["gc", "--unexplained"][..],
                &["sync", "wren.test"],
                &["verify", "--repair"],
            ] {
                let finished = mirror.run(command);
                assert!(matches!(finished.code, Some(0 | 1)), "{what}: {finished:?}");
                assert!((mirror.blobs(), mirror.version_files()) == kept, "{what}: {finished:?}");
            }
            // Whatever the damaged database did, the files still make the same mirror.
            mirror.remove_database();
            mirror.run(&["sync", "wren.test"]).succeeds();
            assert_eq!(read_tree(&mirror.data.join("sites")), served, "{what}");
            assert_eq!(mirror.versions(BLOG), [1, 2, 3], "{what}");
        }
    });
}

#[test]
fn blobs_whose_versions_are_lost_too_are_reported_and_go_only_when_asked() {
    let network = Network::start();
    let (_, mirror) = with_history(&network);
    let blobs = mirror.blobs();
    mirror.remove_database();
    for directory in ["blobs/0-versions", "blobs/0-decisions"] {
        fs::remove_dir_all(mirror.data.join(directory)).unwrap();
    }
    assert_says(
        &mirror.run(&["sync", "wren.test"]).stderr,
        "kept 2 unexplained blobs, 6 B",
    );
    assert_says(&mirror.run(&["gc"]).succeeds(), "`gc --unexplained`");
    assert_says(
        &mirror.run(&["gc", "--unexplained", "--dry-run"]).succeeds(),
        "would remove 0 versions and 2 blobs",
    );
    assert_eq!(mirror.blobs(), blobs);
    assert_eq!(
        mirror.run(&["gc", "--unexplained"]).succeeds(),
        "removed 0 versions and 2 blobs, 6 B\n"
    );
    mirror.run(&["verify"]).succeeds();
}

#[test]
fn an_account_that_returns_after_a_rebuild_is_not_deleted_again_by_its_old_file() {
    let network = Network::start();
    let author = network.author("wren");
    let mirror = Mirror::new(&network);
    let sync = || mirror.run(&["sync", "--keep-deleted=0s"]).succeeds();
    author.page("blog", "first");
    sync();
    author.set_status(Some("deleted"));
    sync();
    assert!(mirror.blobs().is_empty());
    mirror.remove_database();
    author.set_status(None);
    let second = author.page("blog", "second");
    sync();
    mirror.run(&["gc"]).succeeds();
    mirror.run(&["verify", "--repair"]).succeeds();
    assert_eq!(
        (mirror.files(&author, "blog"), mirror.versions(BLOG)),
        (Some(second), vec![1])
    );
}

#[test]
fn catching_up_forgets_no_change_to_a_site_that_is_not_followed_for_now() {
    let network = Network::start();
    let (author, mirror) = with_history(&network);
    let fourth = author.page("blog", "four");
    author.page("other", "other");
    mirror.run(&["sync", "wren.test/other"]).succeeds();
    let old = mirror.database();
    mirror.run(&["block", "did:web:spam.test"]).succeeds();
    mirror.put_database(&old);
    mirror.run(&["gc"]).succeeds();
    mirror.run(&["sync", "wren.test"]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), Some(fourth));
}

#[test]
fn a_reader_says_that_the_database_is_behind_and_makes_no_archive_from_it() {
    let network = Network::start();
    let (author, mirror) = with_history(&network);
    let old = mirror.database();
    author.page("blog", "four");
    mirror.run(&["sync", "wren.test"]).succeeds();
    mirror.put_database(&old);
    assert_says(&mirror.run(&["export", BLOG, "--to=out"]).stderr, "older than blobs/");
    mirror.run(&["archive", "--to=x.car"]).fails(1, "older than blobs/");
    assert_says(&mirror.run(&["verify", "--repair"]).stderr, "caught up with 1 version");
    assert_eq!(mirror.files(&author, "blog"), Some(files([("index.html", "four")])));
}

#[test]
fn a_site_that_is_excluded_by_its_handle_stays_so_when_the_identity_is_lost() {
    let network = Network::start();
    let (author, mirror) = with_history(&network);
    mirror.run(&["sync", "--exclude=wren.test"]).succeeds();
    mirror.remove_database();
    fs::remove_dir_all(mirror.data.join("blobs/0-decisions/identities")).unwrap();
    mirror.run(&["verify", "--repair"]).succeeds();
    assert_eq!(mirror.files(&author, "blog"), None);
}
