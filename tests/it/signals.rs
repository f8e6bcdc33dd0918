//! SIGHUP: a reload for a server, and a clean stop for the other commands.

use std::fs;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::{Pid, Signal, kill_process};

use crate::client::*;
use crate::harness::*;
use crate::network::Network;

/// Writes the config file, sends SIGHUP, and waits for one more log line with `outcome`.
fn reload(mirror: &Mirror, config: &str, outcome: &str) {
    let before = mirror.log().matches(outcome).count();
    fs::write(mirror.scratch.path().join("config.toml"), config).unwrap();
    kill_process(mirror.pid(), Signal::HUP).unwrap();
    until(|| mirror.log().matches(outcome).count() > before);
}

#[test]
fn a_quota_that_a_reload_adds_is_enforced_without_any_event() {
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    fs::write(mirror.scratch.path().join("config.toml"), "").unwrap();
    mirror.start(&["--config=config.toml"]);
    for edition in 1..=3 {
        mirror.awaits(
            &author,
            "blog",
            &author.publish("blog", [("data.bin", vec![edition; 100_000])]),
        );
    }
    until_eq(vec![1, 2, 3], || mirror.versions("wren.test/blog"));
    reload(&mirror, "max-total-size = '350KB'", "reloaded");
    until_eq(vec![2, 3], || mirror.versions("wren.test/blog"));
}

#[test]
fn the_daemon_reloads_without_a_gap_in_serving_and_keeps_a_good_configuration() {
    let network = Network::start();
    let (wren, finch, mut mirror) = (network.author("wren"), network.author("finch"), Mirror::new(&network));
    let (port, nest) = (free_port(), finch.page("nest", "more than ten bytes"));
    wren.page("blog", "first");
    let config = format!("listen = {port}\nhost = ['a.example=wren.test/blog']\n");
    fs::write(
        mirror.scratch.path().join("config.toml"),
        format!("{config}targets = ['wren.test']"),
    )
    .unwrap();
    mirror.start(&["--config=config.toml"]);
    mirror.host_of(&wren, "blog");

    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            until(|| {
                assert_eq!(fetch(port, "a.example", "/", &[]).status, 200);
                is_done.load(Relaxed)
            });
        });
        let both = format!("{config}targets = ['wren.test', 'finch.test']\n");
        reload(&mirror, &format!("{both}max-file-size = 10"), "reloaded");
        mirror.awaits_error(&finch, "nest", "--max-file-size");
        reload(
            &mirror,
            &both.replace("host = [", "host = ['b.example=finch.test/nest', "),
            "reloaded",
        );
        mirror.awaits(&finch, "nest", &nest);
        until_eq(200, || fetch(port, "b.example", "/", &[]).status);
        is_done.store(true, Relaxed);
    });

    for (bad, cause) in [
        ("tragets = []", "did you mean `targets`"),
        ("targets = ['nobody.test']", "nobody.test"),
        ("", "it has no targets"),
    ] {
        reload(&mirror, bad, "the old configuration stays");
        assert_says(&mirror.log(), cause);
        mirror.awaits(&finch, "nest", &finch.page("nest", bad));
        assert_eq!(fetch(port, "b.example", "/", &[]).status, 200);
    }

    reload(&mirror, "listen = 1\ntargets = ['wren.test']", "reloaded");
    assert_says(
        &mirror.log(),
        "listen has changed, which takes effect only after a restart",
    );
    until_eq(404, || fetch(port, "b.example", "/", &[]).status);
    mirror.awaits(&wren, "blog", &wren.page("blog", "second"));
    assert_eq!(mirror.site(&finch, "nest")["followed"], false);
    until_eq(1, || network.world.lock().stream.subscribers());
    mirror.stop();
}

#[test]
fn serve_reloads_its_hosts() {
    let (_network, _, mut mirror, _) = mirrored(&[]);
    mirror.stop();
    let port = free_port();
    fs::write(mirror.scratch.path().join("config.toml"), "").unwrap();
    mirror.spawn(mirror.command(&["serve", "--config=config.toml", "--listen", &port.to_string()]));
    until(|| is_listening(port));
    reload(&mirror, "host = ['a.example=wren.test/blog']", "reloaded");
    assert_eq!(fetch(port, "a.example", "/", &[]).text(), "first");
}

#[test]
fn a_hangup_stops_an_export_and_leaves_no_draft_unless_it_runs_under_nohup() {
    if !can_run("env", &["--default-signal=HUP", "true"]) {
        return;
    }
    let (_network, author, mirror, _) = mirrored(&[]);
    let mut noise = vec![0; 8 << 20];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    author.publish("large", [("noise", noise)]);
    mirror.awaits_state(&author, "large", "live");
    // The tests may run under nohup themselves, and a shell cannot restore a signal that it found ignored.
    for (handling, left) in [("default", vec![]), ("ignore", vec!["large.tar.gz"])] {
        let shell = format!(r#"exec env --{handling}-signal=HUP "$0" "$@""#);
        let folder = tempfile::tempdir().unwrap();
        let to = folder.path().join("large.tar.gz");
        let mut export = mirror.command_after(&shell, &["export", "wren.test/large", "--to", to.to_str().unwrap()]);
        let mut export = export.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let names = || Vec::from_iter(fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().file_name()));
        until(|| !names().is_empty());
        kill_process(Pid::from_child(&export), Signal::HUP).unwrap();
        assert_eq!(export.wait().unwrap().code(), Some(if left.is_empty() { 1 } else { 0 }));
        assert_eq!(names(), left);
    }
}
