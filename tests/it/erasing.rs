//! `purge` and `forget`.

use crate::harness::*;
use crate::network::Network;

/// The paths in the data directory whose bytes hold `text`.
fn holders(mirror: &Mirror, text: &str) -> Vec<String> {
    let all = walkdir::WalkDir::new(&mirror.data).into_iter().flatten().filter(|entry| entry.file_type().is_file());
    let holds = |bytes: Vec<u8>| {
        let bytes =
            std::io::read_to_string(flate2::read::GzDecoder::new(&bytes[..])).map_or(bytes.clone(), String::into_bytes);
        memchr::memmem::find(&bytes, text.as_bytes()).is_some()
    };
    all.filter(|entry| std::fs::read(entry.path()).is_ok_and(holds))
        .map(|entry| entry.path().display().to_string())
        .collect()
}

#[test]
fn purge_beside_the_daemon_leaves_no_copy_but_a_shared_blob_which_it_names() {
    let (_network, author, mirror, first) = mirrored(&[]);
    for edition in ["old", "new"] {
        let pages = [("index.html", format!("forbidden {edition}").repeat(500)), ("shared.html", "first".into())];
        mirror.awaits(&author, "casino", &author.publish("casino", pages));
    }
    let asked = mirror.run(&["purge", "wren.test/casino"]).fails(1, "--yes");
    assert_says(&asked.stdout, "casino: 2 files and 2 versions");
    assert!(holders(&mirror, "forbidden").len() >= 4 && mirror.status()["blocked"][0].is_null());

    let said = Finished::of(&mut mirror.command_after("echo y >answer; exec <answer", &["purge", "wren.test/casino"]))
        .succeeds();
    assert_eq!(holders(&mirror, "forbidden"), [""; 0]);
    assert_says(&said, &format!("which {}/blog uses\nerased 1 site and 2 blobs", author.did));
    assert_eq!((mirror.files(&author, "blog"), mirror.versions("wren.test/casino")), (Some(first), vec![]));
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
    wren.publish("blog", (0..200).map(|number| (format!("secret-draft-{number}.html"), "draft")));
    mirror.run(&["sync"]).succeeds();
    let (blog, nest) = (wren.publish("blog", [("secret-name.html", "secret text")]), finch.page("nest", "nest"));
    for has_daemon in [false, true] {
        mirror.run(&["sync"]).succeeds();
        assert_eq!(mirror.files(&wren, "blog").as_ref(), Some(&blog));
        mirror.run(&["sync", "finch.test"]).succeeds();
        if has_daemon {
            mirror.start(&["finch.test"]);
            until(|| mirror.log().contains("following"));
        }
        mirror.run(&["forget", "wren.test", "--yes"]).succeeds();
        assert_eq!(holders(&mirror, "secret"), [""; 0]);
        assert_eq!((mirror.site(&wren, "blog").is_null(), mirror.files(&finch, "nest").as_ref()), (true, Some(&nest)));
        mirror.run(&["verify"]).succeeds();
    }
    mirror.run(&["forget", "wren.test/typo", "--yes"]).fails(1, "not in this mirror");
}
