//! The recipes in docs/backup.md for copying a mirror, run as they are written while sites are being deployed.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crate::harness::*;
use crate::network::records::*;

/// The shell blocks under a heading of the manual.
fn recipes(heading: &str) -> Vec<String> {
    let section = include_str!("../../docs/backup.md")
        .split(heading)
        .nth(1)
        .unwrap()
        .split("\n#")
        .next()
        .unwrap();
    let blocks = section
        .split("```sh\n")
        .skip(1)
        .map(|block| block.split("```").next().unwrap());
    blocks
        .map(|block| {
            block
                .replace("wisp-mirror verify", &format!("{BINARY} verify"))
                .replace("chown -R wisp-mirror:", "ls")
        })
        .collect()
}

fn edition(round: u32) -> Files {
    files((0..30).map(|page| (page.to_string(), format!("{round} {page}"))))
}

/// Backs up again and again while one site is redeployed, and restores each copy.
fn check(set_up: &str, back_up: &str, restore: &str, rounds: usize) {
    let (network, author, mirror, _) = mirrored(&["--keep-versions=2"]);
    mirror.awaits(&author, "gone", &author.page("gone", "soon"));
    author.delete(FS, "gone");
    mirror.awaits_absence(&author, "gone");
    mirror.awaits(&author, "blog", &author.publish("blog", edition(0)));
    let scratch = mirror.scratch.path();
    let run = |script: &str, new: &Mirror| {
        let mut shell = Command::new("/bin/sh");
        shell
            .args(["-ec", script])
            .env("data", &mirror.data)
            .env("copy", scratch.join("copy"))
            .env("new", &new.data);
        shell
            .env("RESTIC_REPOSITORY", scratch.join("restic"))
            .env("RESTIC_CACHE_DIR", scratch.join("cache"));
        Finished::of(shell.env("RESTIC_PASSWORD", "test")).succeeds();
    };
    run(set_up, &mirror);

    let is_done = AtomicBool::new(false);
    let served = AtomicU32::new(0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (1..).take_while(|_| !is_done.load(Relaxed)) {
                mirror.awaits(&author, "blog", &author.publish("blog", edition(round)));
                served.store(round, Relaxed);
            }
        });
        let copier = scope.spawn(|| {
            for _ in 0..rounds {
                let restored = Mirror::new(&network);
                let oldest = served.load(Relaxed);
                run(back_up, &restored);
                let newest = served.load(Relaxed) + 1;
                run(restore, &restored);
                let found = read_tree(&restored.data.join("handles/wren.test/blog")).unwrap();
                assert!((oldest..=newest).any(|round| found == edition(round)));
                assert_eq!(restored.files(&author, "gone"), None);
                assert_eq!(restored.export("wren.test/gone", &[]), files([("index.html", "soon")]));
            }
        });
        let copied = copier.join();
        is_done.store(true, Relaxed);
        copied.unwrap();
    });
}

#[test]
fn one_rsync_command_makes_a_copy_that_restores() {
    if can_run("rsync", &["--version"]) {
        let [back_up, restore] = &recipes("### With rsync")[..] else {
            panic!()
        };
        check("true", back_up, restore, 8);
    }
}

#[test]
fn one_restic_command_makes_a_snapshot_that_restores() {
    if can_run("restic", &["version"]) {
        let [back_up, restore] = &recipes("### With restic")[..] else {
            panic!()
        };
        check("restic init", back_up, restore, 3);
    }
}

/// Scripts that were written for the earlier releases copy the database too, before the blobs.
#[test]
fn a_copy_of_the_database_and_the_blobs_restores() {
    let back_up = r#"mkdir -p $copy && rm -f $copy/new.db && flock --shared $data/blobs sh -ec "
        sqlite3 -readonly $data/mirror.db \"VACUUM INTO '$copy/new.db'\"
        rsync -a --exclude incoming $data/blobs $copy/
        mv $copy/new.db $copy/mirror.db
        rsync -a --exclude incoming --delete $data/blobs $copy/""#;
    let restore =
        format!("mkdir $new; cp -a $copy/mirror.db $copy/blobs $new/; {BINARY} verify --repair --data-dir $new");
    if can_run("/bin/sh", &["-c", "command -v sqlite3 && command -v rsync"]) {
        check("true", back_up, &restore, 4);
    }
}
