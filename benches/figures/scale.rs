//! Ten times the sites and ten times the files; then a large mirror restarting, and at rest.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use crate::harness::{Mirror, assert_says, read_tree};
use crate::measure::*;
use crate::network::records::{FS, Files, files, tree_record};
use crate::network::{Author, Network, Server};

const SIZES: [usize; 2] = [1000, 10_000];
const FILES_PER_RECORD: usize = 400;

fn growth(measure: &str, [small, large]: [Run; 2]) {
    let factor = large.seconds / small.seconds;
    let result = format!(
        "{:.2} s and {:.2} s, {factor:.1}-fold; {:.0} MB",
        small.seconds, large.seconds, large.peak_memory
    );
    row(
        measure,
        &result,
        "12-fold; 150 MB",
        factor <= 12.0 && large.peak_memory < 150.0,
    );
}

/// The median of three backfills, and the last one's mirror.
fn backfill(network: &Network, check: impl Fn(&Mirror, &Run)) -> (Run, Mirror) {
    // All are kept to the end, since removing one would slow the disk under the next.
    let mut runs = [(); 3].map(|()| {
        let mirror = Mirror::new(network);
        let run = Run::of(mirror.command(&["sync"]));
        check(&mirror, &run);
        (run, mirror)
    });
    runs.sort_by(|(a, _), (b, _)| a.seconds.total_cmp(&b.seconds));
    let [_, median, _] = runs;
    median
}

/// Each account has one site of three files. Returns the ten hosts that they are spread over.
pub fn publish_accounts(network: &Network, count: usize) -> [Server; 10] {
    network.world.lock().stream.page_size = 2000;
    let hosts = [(); 10].map(|()| network.add_pds());
    for n in 0..count {
        let pages = ["index.html", "about.html", "css/site.css"].map(|path| (path, format!("{path} of {n}")));
        network
            .author_on(&format!("author{n}"), &hosts[n % hosts.len()])
            .publish("blog", pages);
    }
    hosts
}

pub fn publish_in_one_account(network: &Network, sites: usize) {
    let author = network.author("wren");
    let site = |n: usize| Some(tree_record([author.file("index.html", format!("<h1>Site {n}</h1>"))]));
    author.commit(Vec::from_iter((0..sites).map(|n| (format!("{FS}/site-{n}"), site(n)))));
}

/// Publishes one site, `blog`, and returns its files.
pub fn publish_files(network: &Network, count: usize) -> (Author, Files) {
    let (author, mut whole) = (network.author("wren"), Files::new());
    let mounts = Vec::from_iter((0..count).step_by(FILES_PER_RECORD).map(|first| {
        let part =
            files((first..count.min(first + FILES_PER_RECORD)).map(|n| (format!("{n}.html"), noise(n as u64, 2000))));
        let name = format!("part-{first}");
        author.put_subfs(&name, author.entries(&part));
        whole.extend(
            part.into_iter()
                .map(|(path, content)| (format!("{name}/{path}"), content)),
        );
        author.mount(&name, &name)
    }));
    author.put_site("blog", mounts);
    (author, whole)
}

pub fn sites() {
    let [(small, ..), (large, mut mirror, network)] = SIZES.map(|count| {
        let network = Network::start();
        let hosts = publish_accounts(&network, count);
        let (run, mirror) = backfill(&network, |_, run| assert_says(&run.stdout, &format!("({count} live)")));
        (run, mirror, (network, hosts))
    });
    growth("Backfill of 1,000 and 10,000 sites, one account each", [small, large]);

    let (network, hosts) = network;
    let changed_at = |mirror: &Mirror| {
        let entries = walkdir::WalkDir::new(mirror.data.join("sites"))
            .into_iter()
            .map(|entry| entry.unwrap().metadata().unwrap());
        entries.map(|found| (found.ctime(), found.ctime_nsec())).max()
    };
    let before = changed_at(&mirror);
    hosts.iter().for_each(|host| host.forget_calls());
    let idle = Run::of(mirror.command(&["sync"]));
    let (requests, is_untouched) = (
        hosts.iter().map(|host| host.calls().len()).sum::<usize>(),
        changed_at(&mirror) == before,
    );
    let touched = if is_untouched {
        "no site touched"
    } else {
        "sites touched"
    };
    let result = format!("{requests} requests, {touched}, {:.1} s", idle.seconds);
    row(
        "`sync` of those 10,000 with nothing changed",
        &result,
        "one request each; none touched",
        requests == SIZES[1] && is_untouched,
    );

    let mut times = [(); 5].map(|()| {
        network.world.lock().stream.disconnect_all();
        let start = Instant::now();
        mirror.start(&[]);
        wait(|| network.world.lock().stream.subscribers() > 0);
        let time = millis(start);
        mirror.stop();
        time
    });
    let worst = percentile(&mut times, 100);
    row(
        "Restart with those 10,000, until following the stream",
        &format!("worst of 5 {worst:.0} ms"),
        "1 s",
        worst < 1000.0,
    );
}

pub fn files_in_a_site() {
    let runs = SIZES.map(|count| {
        let network = Network::start();
        let (author, whole) = publish_files(&network, count);
        backfill(&network, |mirror, _| {
            assert!(read_tree(&mirror.path(&author, "blog")).as_ref() == Some(&whole))
        })
        .0
    });
    growth("Backfill of one site of 1,000 and 10,000 files", runs);
}

pub fn one_account() {
    const SITES: usize = 9000;
    let network = Network::start();
    publish_in_one_account(&network, SITES);
    let (run, mut mirror) = backfill(&network, |_, run| assert_says(&run.stdout, &format!("({SITES} live)")));
    let result = format!("{:.1} s; {:.0} MB", run.seconds, run.peak_memory);
    row(
        "Backfill of 9,000 one-page sites in one account",
        &result,
        "25 s",
        run.seconds < 25.0,
    );

    // As under systemd, which is sent a line of status.
    let notify = mirror.scratch.path().join("notify");
    let _systemd = std::os::unix::net::UnixDatagram::bind(&notify).unwrap();
    mirror.variables.push(("NOTIFY_SOCKET", notify.display().to_string()));
    mirror.start(&["wren.test", "--source=pds"]);
    std::thread::sleep(Duration::from_secs(10));
    let (mut meter, start) = (CpuMeter::start(mirror.pid()), Instant::now());
    while start.elapsed() < long_run() {
        std::thread::sleep(Duration::from_secs(1));
        meter.sample();
    }
    let share = meter.percent_of_a_core();
    row(
        "At rest with those, `--source pds`",
        &format!("{share:.3}% of a core"),
        "0.05%",
        share < 0.05,
    );
}
