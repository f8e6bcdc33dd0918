//! The backup commands on a 5 GB site, and disk use over many redeploys.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use crate::harness::{Mirror, mirrored};
use crate::measure::*;
use crate::network::Network;

pub fn large_site() {
    let network = Network::start();
    let (author, mirror, restored) = (network.author("wren"), Mirror::new(&network), Mirror::new(&network));
    author.put_site(
        "blog",
        [author.file("0.bin", "an earlier version, for `diff` and `--history`")],
    );
    mirror.run(&["sync", "wren.test"]).succeeds();
    // Compressible, so that the run measures memory rather than deflate.
    author.put_site(
        "blog",
        (0..5).map(|n| author.file(&format!("{n}.bin"), noise(n, 10_000).repeat(100_000))),
    );
    mirror.run(&["sync", "wren.test"]).succeeds();
    drop(network);

    let archive = mirror.scratch.path().join("site.car").display().to_string();
    let export = |to: &str| mirror.command(&["export", "wren.test/blog", "--to", to]);
    let commands = [
        ("export", export("folder")),
        ("to .tar.gz", export("site.tar.gz")),
        ("to .zip", export("site.zip")),
        ("to .wacz", export("site.wacz")),
        ("diff", mirror.command(&["diff", "wren.test/blog"])),
        (
            "archive --history",
            mirror.command(&["archive", "--history", "--to", &archive]),
        ),
        ("verify FILE", restored.command(&["verify", &archive])),
        ("import", restored.command(&["import", &archive])),
        ("verify", restored.command(&["verify"])),
    ];
    let runs = commands.map(|(name, command)| (name, Run::of(command)));
    let result = runs
        .each_ref()
        .map(|(name, run)| format!("{name} {:.0} MB in {:.0} s", run.peak_memory, run.seconds))
        .join(", ");
    row(
        "Peak memory on a 5 GB site",
        &result,
        "100 MB",
        runs.iter().all(|(_, run)| run.peak_memory < 100.0),
    );
}

pub fn redeploys() {
    let (_network, author, mirror, _) = mirrored(&["wren.test"]);
    let mut sizes = Vec::new();
    for round in 1..=1000 {
        let pages = (0..20).map(|page| {
            (
                format!("{page}.bin"),
                noise(if page < 5 { round << 8 | page } else { page }, 50_000),
            )
        });
        author.publish("blog", pages.chain([("round".into(), round.to_string().into())]));
        wait_for_file(&mirror.path(&author, "blog").join("round"), &round.to_string());
        if [250, 500, 1000].contains(&round) {
            // Past the grace period of replaced trees.
            std::thread::sleep(Duration::from_secs(7));
            let entries = walkdir::WalkDir::new(&mirror.data)
                .into_iter()
                .map(|entry| entry.unwrap().metadata().unwrap());
            sizes.push(entries.map(|found| found.blocks() * 512).sum::<u64>() as f64 / 1e6);
        }
    }
    let result = format!("{:.1}, {:.1} and {:.1} MB", sizes[0], sizes[1], sizes[2]);
    row(
        "Disk use after 250, 500 and 1,000 redeploys of 250 KB of a 1 MB site",
        &result,
        "level",
        sizes[2] < sizes[0] * 1.1,
    );
}
