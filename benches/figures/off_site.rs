//! `backup` and `restore` beside restic and rclone, and their memory on a large site and on a long history.

use std::fs;
use std::path::Path;
use std::process::Command;

use sha2::{Digest, Sha256};

use crate::distant_store::DistantStore;
use crate::harness::{Finished, Mirror, can_run, read_tree};
use crate::measure::*;
use crate::network::records::{FS, Files, files, tree_record};
use crate::network::{Author, Network};

const SITES: u64 = 50;
const FILES_PER_SITE: u64 = 60;
const VERSIONS_PER_SITE: u64 = 3;
const ROUNDS: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Tool {
    Ours,
    Restic,
    Rclone,
}

const TOOLS: [Tool; 3] = [Tool::Ours, Tool::Restic, Tool::Rclone];

/// One tool's backup of one mirror.
struct ToolBackup<'a> {
    tool: Tool,
    /// `None` for a backup in a directory.
    store: Option<&'a DistantStore>,
    mirror: &'a Mirror,
    name: String,
}

impl ToolBackup<'_> {
    fn location(&self) -> String {
        let name = &self.name;
        match (self.store, self.tool) {
            (None, _) => self.mirror.scratch.path().join(name).display().to_string(),
            (Some(_), Tool::Ours) => format!("s3://sites/{name}"),
            (Some(store), Tool::Restic) => format!("s3:{}/sites/{name}", store.endpoint),
            (Some(_), Tool::Rclone) => format!("store:sites/{name}"),
        }
    }

    /// The peers get as many requests at once as the mirror makes, which is several times their defaults.
    fn peer(&self, user: &Mirror) -> Command {
        let mut command;
        if self.tool == Tool::Restic {
            command = Command::new("restic");
            command.args(["--quiet", "--option=s3.connections=64", "--repo", &self.location()]);
            command.env("RESTIC_PASSWORD", "bench");
            command.env("RESTIC_CACHE_DIR", user.scratch.path().join("cache"));
        } else {
            command = Command::new("rclone");
            command.args(["--config=/dev/null", "--transfers=64", "--checkers=64", "--fast-list"]);
            command.args([
                "--update",
                "--use-server-modtime",
                "--s3-no-check-bucket",
                "--s3-no-head",
            ]);
            command.env("RCLONE_CONFIG_STORE_TYPE", "s3");
            command.env("RCLONE_CONFIG_STORE_PROVIDER", "Other");
            command.env("RCLONE_CONFIG_STORE_ENV_AUTH", "true");
            command.env(
                "RCLONE_CONFIG_STORE_ENDPOINT",
                self.store.map_or("", |store| &store.endpoint),
            );
        }
        command.envs(user.variables.clone());
        command
    }

    fn prepare(&self) {
        if self.tool == Tool::Restic {
            Finished::of(self.peer(self.mirror).arg("init")).succeeds();
        }
    }

    fn back_up(&self) -> f64 {
        let mut command = self.peer(self.mirror);
        match self.tool {
            Tool::Ours => return Run::of(self.mirror.command(&["backup", &self.location()])).seconds,
            Tool::Restic => command.args(["backup", "--exclude=incoming", "blobs"]),
            Tool::Rclone => command.args(["sync", "--exclude=/incoming/**", "blobs", &self.location()]),
        };
        command.current_dir(&self.mirror.data);
        Run::of(command).seconds
    }

    /// Returns the seconds until the sites are served. After a peer, that takes `verify --repair`.
    fn restore(&self, new: &Mirror) -> f64 {
        let mut command = self.peer(new);
        match self.tool {
            Tool::Ours => return Run::of(new.command(&["restore", &self.location()])).seconds,
            Tool::Restic => command.args(["restore", "latest", "--target"]).arg(&new.data),
            Tool::Rclone => command.args(["copy", &self.location()]).arg(new.data.join("blobs")),
        };
        let download = Run::of(command).seconds;
        eprintln!("{}: the download alone took {download:.2} s", self.name);
        download + Run::of(new.command(&["verify", "--repair"])).seconds
    }
}

/// Most files of a site are small, and a few images make up most of its bytes. A tenth of them change in each edition.
fn edition(site: u64, number: u64) -> Files {
    let file = |index: u64| {
        let size = match index {
            0 => 1_000_000,
            1..=9 => 150_000,
            _ => 2_000 + 400 * index as usize,
        };
        let last_change = if index % 10 == 1 { number } else { 0 };
        (
            format!("{index}.bin"),
            noise(site << 32 | index << 8 | last_change, size),
        )
    };
    files((0..FILES_PER_SITE).map(file))
}

pub fn beside_peers() {
    if !can_run("restic", &["version"]) || !can_run("rclone", &["version"]) {
        return;
    }
    let network = Network::start();
    let Some(store) = DistantStore::start(&network) else {
        return;
    };
    let author = network.author("wren");
    let mirror = store.mirror(&network);
    for number in 0..VERSIONS_PER_SITE {
        for site in 0..SITES {
            author.publish(&format!("site-{site}"), edition(site, number));
        }
        mirror.run(&["sync", "wren.test"]).succeeds();
    }

    for (place, chosen_store) in [("a bucket", Some(&store)), ("a directory", None)] {
        let mut seconds = [(); 3].map(|()| TOOLS.map(|_| Vec::new()));
        // All are kept to the end, since removing one would slow the disk under the next.
        let mut restored = Vec::new();
        for round in 0..ROUNDS {
            for (index, tool) in TOOLS.into_iter().enumerate() {
                let copy = ToolBackup {
                    tool,
                    store: chosen_store,
                    mirror: &mirror,
                    name: format!("copy-{round}-{index}"),
                };
                let new = store.mirror(&network);
                copy.prepare();
                seconds[0][index].push(copy.back_up());
                change_one_file(&author, &mirror);
                seconds[1][index].push(copy.back_up());
                seconds[2][index].push(copy.restore(&new));

                assert!(read_tree(&new.data.join("sites")) == read_tree(&mirror.data.join("sites")));
                restored.push(new);
            }
        }

        for (work, mut by_tool) in ["First copy to", "One changed file to", "Restore from"]
            .into_iter()
            .zip(seconds)
        {
            let [ours, restic, rclone] = by_tool.each_mut().map(|samples| percentile(samples, 50));
            let result = format!("{ours:.2} s; restic {restic:.2} s, rclone {rclone:.2} s");
            row(
                &format!("{work} {place}"),
                &result,
                "the faster peer",
                ours <= restic.min(rclone),
            );
        }
    }
}

fn change_one_file(author: &Author, mirror: &Mirror) {
    let mut pages = edition(0, VERSIONS_PER_SITE - 1);
    pages.insert("20.bin".into(), noise(fastrand::u64(..), 10_000));
    author.publish("site-0", pages);
    mirror.run(&["sync", "wren.test"]).succeeds();
}

/// Runs each command on a bucket and on a directory, and prints its peak memory.
fn memory_row(measure: &str, network: &Network, store: &DistantStore, mirror: &Mirror) {
    let directory = mirror.scratch.path().join("backup").display().to_string();
    for (place, location) in [("a bucket", "s3://sites/backup"), ("a directory", &directory)] {
        let new = store.mirror(network);
        let commands = [
            ("backup", mirror.command(&["backup", location])),
            ("again", mirror.command(&["backup", location])),
            ("verify", new.command(&["verify", location])),
            ("restore", new.command(&["restore", location])),
        ];
        let runs = commands.map(|(name, command)| (name, Run::of(command)));
        let describe = |(name, run): &(&str, Run)| format!("{name} {:.0} MB in {:.0} s", run.peak_memory, run.seconds);
        let result = runs.each_ref().map(describe).join(", ");
        let is_met = runs.iter().all(|(_, run)| run.peak_memory < 100.0);
        row(&format!("{measure}, {place}"), &result, "100 MB", is_met);
    }
}

pub fn large_site() {
    let network = Network::start();
    let Some(store) = DistantStore::start(&network) else {
        return;
    };
    let author = network.author("wren");
    let mirror = store.mirror(&network);
    // Files of many sizes keep every upload and download busy at once.
    let size_of = |index: u64| {
        if index < 4 {
            1_000_000_000
        } else {
            5_000_000 + 200_000 * index as usize
        }
    };
    author.put_site(
        "videos",
        (0..84).map(|index| author.file(&format!("{index}.bin"), noise(index, size_of(index)))),
    );
    mirror.run(&["sync", "wren.test"]).succeeds();
    memory_row("Peak memory on a 5 GB site", &network, &store, &mirror);
}

pub fn long_history() {
    let network = Network::start();
    let Some(store) = DistantStore::start(&network) else {
        return;
    };
    let mirror = store.mirror(&network);
    for account in 0..10 {
        let author = network.author(&format!("author{account}"));
        let page = |site: usize, name: &str| author.file(name, format!("{name} of {account} {site}"));
        let site = |site: usize| Some(tree_record(["a.html", "b.html", "c.html"].map(|name| page(site, name))));
        author.commit(Vec::from_iter((0..1000).map(|n| (format!("{FS}/site-{n}"), site(n)))));
    }
    mirror.run(&["sync"]).succeeds();

    let versions = mirror.data.join("blobs/0-versions");
    for (path, content) in read_tree(&versions).unwrap() {
        for number in 2..=10 {
            write_under_number(&versions.join(&path), &content, number);
        }
    }
    // Any command that writes makes the database catch up.
    mirror.run(&["unblock", "author0.test"]).succeeds();
    memory_row("Peak memory on 100,000 versions", &network, &store, &mirror);
}

/// Writes a site's first version again as a later one, which is far quicker than deploying it.
fn write_under_number(path: &Path, content: &[u8], number: u64) {
    let mut lines = content.splitn(3, |byte| *byte == b'\n').skip(1);
    let summary = str::from_utf8(lines.next().unwrap()).unwrap();
    let other_parts = lines.next().unwrap();

    let summary = summary.replace("\"number\":1,", &format!("\"number\":{number},"));
    let hash = hex::encode(Sha256::digest(&summary));
    let first_part = format!("wisp-mirror version {} {hash}\n{summary}\n", summary.len());
    fs::write(
        path.with_extension(number.to_string()),
        [first_part.as_bytes(), other_parts].concat(),
    )
    .unwrap();
}
