//! `purge` and `forget`.

use crate::harness::*;
use crate::network::Network;

#[test]
fn purge_beside_the_daemon_leaves_no_copy_but_a_shared_blob_which_it_names() {
    let (_network, author, mirror, first) = mirrored(&[]);
    for edition in ["old", "new"] {
        let pages = [
            ("index.html", format!("forbidden {edition}").repeat(500)),
            ("shared.html", "first".into()),
        ];
        mirror.awaits(&author, "casino", &author.publish("casino", pages));
    }
    let asked = mirror.run(&["purge", "wren.test/casino"]).fails(1, "--yes");
    assert_says(&asked.stdout, "casino: 2 files and 2 versions");
    assert!(mirror.holders("forbidden").len() >= 4 && mirror.status()["blocked"][0].is_null());

    let said = Finished::of(&mut mirror.command_after("echo y >answer; exec <answer", &["purge", "wren.test/casino"]))
        .succeeds();
    assert_eq!(mirror.holders("forbidden"), [""; 0]);
    assert_says(
        &said,
        &format!("which {}/blog uses\nerased 1 site and 2 blobs", author.did),
    );
    assert_eq!(
        (mirror.files(&author, "blog"), mirror.versions("wren.test/casino")),
        (Some(first), vec![])
    );
    mirror.run(&["verify"]).succeeds();

    let again = author.page("casino", "reformed");
    mirror.run(&["unblock", "wren.test/casino"]).succeeds();
    mirror.awaits(&author, "casino", &again);
}

#[test]
fn forget_erases_an_account_that_is_no_longer_followed_and_does_not_block_it() {
    let network = Network::start();
    let (wren, finch, mut mirror) = (network.author("wren"), network.author("finch"), Mirror::new(&network));
    // A record that has been replaced leaves its bytes in the database's free space.
    wren.publish(
        "blog",
        (0..200).map(|number| (format!("secret-draft-{number}.html"), "draft")),
    );
    mirror.run(&["sync"]).succeeds();
    let (blog, nest) = (
        wren.publish("blog", [("secret-name.html", "secret text")]),
        finch.page("nest", "nest"),
    );
    for has_daemon in [false, true] {
        mirror.run(&["sync"]).succeeds();
        assert_eq!(mirror.files(&wren, "blog").as_ref(), Some(&blog));
        mirror.run(&["sync", "finch.test"]).succeeds();
        if has_daemon {
            mirror.start(&["finch.test"]);
            until(|| mirror.log().contains("following"));
        }
        mirror.run(&["forget", "wren.test", "--yes"]).succeeds();
        assert_eq!(mirror.holders("secret"), [""; 0]);
        assert_eq!(
            (
                mirror.site(&wren, "blog").is_null(),
                mirror.files(&finch, "nest").as_ref()
            ),
            (true, Some(&nest))
        );
        mirror.run(&["verify"]).succeeds();
    }
    mirror
        .run(&["forget", "wren.test/typo", "--yes"])
        .fails(1, "not in this mirror");
}

#[test]
fn a_killed_erasure_has_done_nothing_or_is_finished_by_the_next_writer() {
    if !can_run("strace", &["true"]) {
        return;
    }
    let network = Network::start();
    let author = network.author("wren");
    network.author("finch").page("nest", "nest");
    let mut outcomes = std::collections::BTreeSet::new();
    // strace counts the calls of each thread by itself, so these reach different steps on different runs.
    for (call, nth) in ["fsync", "rename,renameat,renameat2", "unlink,unlinkat"]
        .into_iter()
        .flat_map(|call| (1..=4).map(move |nth| (call, nth)))
    {
        let mirror = Mirror::new(&network);
        for text in ["secret old", "secret new"] {
            author.publish("blog", [("secret-name.html", text)]);
            mirror.run(&["sync"]).succeeds();
        }
        let killed = format!("exec strace -f -o /dev/null -e inject={call}:signal=KILL:when={nth} \"$0\" \"$@\"");
        Finished::of(&mut mirror.command_after(&killed, &["forget", "wren.test", "--yes"]));
        mirror.run(&["sync", "finch.test"]).succeeds();

        let kept = mirror.versions(&format!("{}/blog", author.did));
        if kept.is_empty() {
            assert_eq!(mirror.holders("secret"), [""; 0], "{call} {nth}");
            assert!(mirror.site(&author, "blog").is_null());
        } else {
            assert!(
                kept == [1, 2] && mirror.site(&author, "blog")["state"] == "live",
                "{call} {nth}"
            );
        }
        mirror.run(&["verify"]).succeeds();
        outcomes.insert(kept.is_empty());
    }
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn the_daemon_finishes_a_forget_that_was_killed_beside_it() {
    let (_network, author, mirror, _) = mirrored(&[]);
    mirror.awaits(
        &author,
        "casino",
        &author.publish("casino", [("secret-name.html", "secret text")]),
    );
    // While a reader holds the blobs, the command cannot get to its end.
    let reader = std::fs::File::open(mirror.data.join("blobs")).unwrap();
    reader.lock_shared().unwrap();
    let forget = Background::start(
        mirror
            .command(&["forget", "wren.test/casino", "--yes"])
            .stdout(std::process::Stdio::null()),
    );
    mirror.awaits_absence(&author, "casino");
    drop((forget, reader));
    until(|| mirror.holders("secret text").is_empty() && mirror.version_files().len() == 1);
    until(|| mirror.site(&author, "casino").is_null());
}
