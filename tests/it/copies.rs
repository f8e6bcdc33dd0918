//! A data directory that has been copied, mounted read-only, or baked into an image.

use std::os::unix::fs::MetadataExt;

use crate::client::*;
use crate::harness::*;
use crate::namespaces::{Namespaces, Unmount, is_isolated, shell};
use crate::network::{Author, Network};

/// A mirror of `wren.test/blog`, which is also `own.example`. `copy` then makes `$0` from `$0.old`.
fn copied(copy: &str) -> (Network, Author, Mirror, String) {
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), Mirror::new(&network));
    author.publish("blog", [("index.html", "first"), ("docs/same.txt", "same")]);
    author.page("notes", "notes");
    mirror.run(&["sync", "--host=own.example=wren.test/blog"]).succeeds();
    let host = mirror.host_of(&author, "blog");
    shell(&format!("mv $0 $0.old && {copy}"), &mirror.data);
    (network, author, mirror, host)
}

fn paths_to_blog(mirror: &Mirror, host: &str) -> [std::path::PathBuf; 3] {
    [
        format!("hosts/{host}"),
        "hosts/own.example".into(),
        "handles/wren.test/blog".into(),
    ]
    .map(|path| mirror.data.join(path))
}

#[test]
fn a_directory_where_a_link_belongs_is_replaced_and_the_operators_own_is_kept() {
    for command in [&["sync"][..], &["verify", "--repair"]] {
        let (_network, author, mirror, host) = copied("cp -rL $0.old $0 && mkdir $0/hosts/theirs.example");
        assert_says(
            &mirror.run(&["verify"]).fails(1, "").stdout,
            "changed hosts/own.example",
        );
        mirror.run(command).succeeds();
        mirror.run(&["verify"]).succeeds();

        let second = author.page("blog", "second");
        mirror.run(&["sync"]).succeeds();
        assert!(
            paths_to_blog(&mirror, &host)
                .iter()
                .all(|path| read_tree(path).as_ref() == Some(&second))
        );
        assert!(mirror.data.join("hosts/theirs.example").is_dir());
    }
}

#[test]
fn a_block_removes_the_copies_too() {
    for target in ["wren.test", "wren.test/blog"] {
        let (_network, _, mirror, host) = copied("cp -rL $0.old $0");
        mirror.run(&["block", target]).succeeds();
        assert!(paths_to_blog(&mirror, &host).iter().all(|path| !path.exists()));
    }
}

#[test]
fn a_block_fails_while_the_content_can_be_read() {
    if !is_isolated(Namespaces::Mounts) {
        return;
    }
    let (_network, _, mirror, _) = copied("cp -rL $0.old $0 && mount --bind -o ro $0/hosts $0/hosts");
    let _mounted = Unmount(mirror.data.join("hosts"));
    mirror.run(&["block", "wren.test"]).fails(1, "hosts/");
}

#[test]
fn sites_in_an_overlays_lower_layer_are_updated_and_blocked() {
    if !is_isolated(Namespaces::Mounts) {
        return;
    }
    let mount = "mkdir $0 $0.top && mount -t tmpfs none $0.top && mkdir $0.top/upper $0.top/work \
        && mount -t overlay none -o lowerdir=$0.old,upperdir=$0.top/upper,workdir=$0.top/work,redirect_dir=off $0";
    if !can_run("grep", &["-q", "overlay", "/proc/filesystems"]) {
        return;
    }
    let (_network, author, mirror, host) = copied(mount);
    let _mounted = [mirror.data.clone(), mirror.data.with_extension("top")].map(Unmount);
    let second = author.publish("blog", [("index.html", "second"), ("docs/same.txt", "same")]);
    mirror.run(&["sync", "--min-free-space=0"]).succeeds();
    assert!(
        paths_to_blog(&mirror, &host)
            .iter()
            .all(|path| read_tree(path).as_ref() == Some(&second))
    );
    mirror.run(&["block", "wren.test/notes"]).succeeds();
    assert_eq!(mirror.files(&author, "notes"), None);
    mirror.run(&["verify"]).succeeds();
}

#[test]
fn serve_on_a_read_only_mount_sees_what_is_written_outside_it() {
    if !is_isolated(Namespaces::Mounts) {
        return;
    }
    let (network, author, mut mirror, _) = copied("mv $0.old $0 && mkdir $0.view && mount --bind -o ro $0 $0.view");
    let (view, port) = (mirror.data.with_extension("view"), free_port());
    let _mounted = Unmount(view.clone());
    let mut reader = Mirror::new(&network);
    reader.spawn(reader.command(&[
        "serve",
        "--data-dir",
        view.to_str().unwrap(),
        "--listen",
        &port.to_string(),
    ]));
    until(|| is_listening(port));
    assert_eq!(fetch(port, "own.example", "/", &[]).text(), "first");

    for (site, runs_daemon) in [("synced", false), ("streamed", true), ("afterwards", false)] {
        author.put(
            crate::network::records::SETTINGS,
            site,
            ipld_core::ipld!({ "spaMode": "index.html" }),
        );
        author.page(site, site);
        if runs_daemon {
            mirror.start(&[])
        } else {
            drop(mirror.run(&["sync"]).succeeds())
        }
        let host = mirror.host_of(&author, site);
        until_eq(site.to_owned(), || fetch(port, &host, "/deep/link", &[]).text());
        if runs_daemon {
            mirror.stop();
        }
    }
}

#[test]
fn a_copy_under_a_strict_umask_is_reported_and_made_readable() {
    for command in [&["sync"][..], &["verify", "--repair"]] {
        let (_network, _, mirror, _) = copied("umask 077 && cp -r --preserve=timestamps,links $0.old $0");
        assert_says(
            &mirror.run(&["verify"]).fails(1, "").stdout,
            "changed sites: a web server cannot read it",
        );
        mirror.run(command).succeeds();
        assert_eq!(mirror.run(&["verify"]).stderr, "");
        for entry in walkdir::WalkDir::new(&mirror.data).into_iter().map(Result::unwrap) {
            let top = entry
                .path()
                .strip_prefix(&mirror.data)
                .unwrap()
                .iter()
                .next()
                .unwrap_or_default();
            let is_public = ["", "sites", "hosts", "handles", "rules", "labelled", "gzip"]
                .iter()
                .any(|name| top == *name);
            assert_eq!(entry.metadata().unwrap().mode() & 0o004 != 0, is_public, "{entry:?}");
        }
    }
}

#[test]
fn a_data_directory_that_the_operator_has_closed_stays_closed() {
    let (_network, _, mirror, _) = copied("mv $0.old $0 && chmod 700 $0");
    mirror.run(&["sync"]).succeeds();
    mirror.run(&["verify", "--repair"]).fails(0, "only its owner can enter");
    assert_eq!(mirror.data.metadata().unwrap().mode() & 0o777, 0o700);
}
