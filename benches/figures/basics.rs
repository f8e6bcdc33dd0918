//! A small site, an idle daemon, and a very large file.

use std::time::{Duration, Instant};

use base64::Engine;
use ipld_core::ipld;
use sha2::{Digest, Sha256};

use crate::harness::Mirror;
use crate::measure::*;
use crate::network::Network;

pub fn run() {
    let network = Network::start();
    let mirror = Mirror::running(&network, &[]);

    let mut times = Vec::from_iter((0..15).map(|n| {
        let author = network.author(&format!("author{n}"));
        let start = Instant::now();
        author.publish(
            "blog",
            (0..10).map(|page| (format!("{page}.html"), format!("{n} {page}"))),
        );
        wait_for_file(&mirror.path(&author, "blog").join("9.html"), &format!("{n} 9"));
        millis(start)
    }));
    let (median, worst) = (percentile(&mut times, 50), percentile(&mut times, 100));
    let result = format!("median {median:.0} ms, worst of 15 {worst:.0} ms");
    row(
        "Commit to disk, 10-file site of a new account",
        &result,
        "1 s",
        worst < 1000.0,
    );

    std::thread::sleep(Duration::from_secs(12));
    let idle = memory(mirror.pid(), "VmRSS").unwrap();
    row(
        "Memory of the idle daemon after that",
        &format!("{idle:.0} MB"),
        "30 MB",
        idle < 30.0,
    );

    let (author, file) = (network.author("large"), noise(1, 1_000_000_000));
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    std::io::Write::write_all(&mut zipped, &file[..750_000_000]).unwrap();
    let armoured = base64::engine::general_purpose::STANDARD.encode(zipped.finish().unwrap());
    let hashes = [
        ("raw", Sha256::digest(&file)),
        ("encoded", Sha256::digest(&file[..750_000_000])),
    ];
    let encoded = author.file_with("encoded", armoured, ipld!({ "encoding": "gzip", "base64": true }));
    author.put_site("large", [author.file("raw", file), encoded]);
    wait(|| mirror.path(&author, "large").exists());
    let peak = memory(mirror.pid(), "VmHWM").unwrap();
    for (name, hash) in hashes {
        assert_eq!(
            Sha256::digest(std::fs::read(mirror.path(&author, "large").join(name)).unwrap()),
            hash
        );
    }
    row(
        "Peak memory for two 1 GB blobs, one raw and one base64 of gzip",
        &format!("{peak:.0} MB"),
        "64 MB",
        peak < 64.0,
    );
}
