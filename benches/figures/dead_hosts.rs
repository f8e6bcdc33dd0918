//! 1,000 accounts, a fifth of them on hosts that refuse, hang or no longer resolve.

use std::net::TcpListener;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::dns::{self, Answer};
use crate::harness::{Finished, Mirror, assert_says};
use crate::measure::*;
use crate::namespaces::shell;
use crate::network::{Author, Network};

const ACCOUNTS: usize = 1000;
pub const INSIDE_NAMESPACE: &str = "dead-hosts-inside";

/// Starts this program again in a network namespace, where it can stand in for DNS.
pub fn run() {
    let flags = if rustix::process::geteuid().is_root() {
        "-mn"
    } else {
        "-rmn"
    };
    let mut inside = Command::new("unshare");
    inside
        .arg(flags)
        .arg(std::env::current_exe().unwrap())
        .arg(INSIDE_NAMESPACE);
    assert!(inside.status().unwrap().success());
}

pub fn run_inside_namespace() {
    shell("ip link set lo up", Path::new(""));
    let scratch = tempfile::tempdir().unwrap();
    dns::serve(scratch.path(), "", |_, _| Answer::NoSuchDomain);
    // The kernel accepts connections for it, and nothing ever answers them.
    let hanging = TcpListener::bind("0.0.0.0:0").unwrap();
    rustix::net::listen(&hanging, 4096).unwrap();

    let [without, with] = [None, Some(hanging.local_addr().unwrap().port())].map(|hanging_port| {
        let (network, healthy) = populate(hanging_port);
        let mut mirror = Mirror::new(&network);
        let backfill = time_to_mirror(&mut mirror, &healthy, "first");
        if hanging_port.is_some() {
            sync_twice(&mirror);
        }
        healthy
            .iter()
            .for_each(|author| drop(author.page("blog", &format!("second {}", author.did))));
        let logged = mirror.log().len();
        let catch_up = time_to_mirror(&mut mirror, &healthy, "second");
        (backfill, catch_up, mirror.log()[logged..].matches("WARN").count())
    });
    for (measure, without, with) in [
        ("Backfill", without.0, with.0),
        ("Catching up after a restart", without.1, with.1),
    ] {
        let result = format!("{with:.1} s beside 200 dead hosts, {without:.1} s without them");
        row(
            &format!("{measure}, 800 healthy accounts"),
            &result,
            "within 1.25 times",
            with <= without * 1.25,
        );
    }
    row("Warnings at that restart", &with.2.to_string(), "none", with.2 == 0);
}

/// Returns the healthy authors. With `hanging_port`, every fifth account is on a dead host of its own.
fn populate(hanging_port: Option<u16>) -> (Network, Vec<Author>) {
    let network = Network::start();
    network.world.lock().stream.page_size = 2000;
    let (hosts, mut healthy) = ([(); 8].map(|()| network.add_pds()), Vec::new());
    for n in (0..ACCOUNTS).filter(|n| n % 5 != 0 || hanging_port.is_some()) {
        let author = network.author_on(&format!("author{n}"), &hosts[n % hosts.len()]);
        author.page("blog", &format!("first {}", author.did));
        let endpoint = match (n % 5, n / 5 % 3, hanging_port) {
            (0, 0, Some(port)) => format!("http://127.0.1.{}:{port}", n / 5),
            (0, 1, _) => format!("http://127.0.1.{}:1", n / 5),
            (0, _, _) => format!("https://pds.lapsed{n}.example.com"),
            _ => {
                healthy.push(author);
                continue;
            }
        };
        author.with(|account| account.endpoint = Some(endpoint));
    }
    (network, healthy)
}

/// Seconds from the daemon's start until every healthy site has this edition.
fn time_to_mirror(mirror: &mut Mirror, healthy: &[Author], edition: &str) -> f64 {
    let start = Instant::now();
    mirror.start(&[]);
    for author in healthy {
        wait_for_file(
            &mirror.path(author, "blog").join("index.html"),
            &format!("{edition} {}", author.did),
        );
    }
    let seconds = start.elapsed().as_secs_f64();
    mirror.stop();
    seconds
}

fn sync_twice(mirror: &Mirror) {
    for which in ["first", "later"] {
        let start = Instant::now();
        let finished = Finished::of(&mut mirror.command(&["sync", "--fail-on=local"]));
        let result = format!(
            "{:.0} s, {} lines on stderr",
            start.elapsed().as_secs_f64(),
            finished.stderr.lines().count()
        );
        assert_says(&finished.succeeds(), "200 warnings");
        note(
            &format!("A {which} `sync --fail-on local` with the dead hosts, exit status 0"),
            &result,
        );
    }
}
