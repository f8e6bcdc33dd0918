//! `cargo run --example demo`: a site is published, changed and deleted on a small in-process
//! network, and the daemon mirrors each step. Needs no internet.

#[path = "../tests/network/mod.rs"]
mod network;

use std::path::Path;
use std::process::{Child, Command, ExitCode};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ipld_core::ipld;

use network::Network;
use network::records::{FS, gzip};

fn main() -> Result<ExitCode> {
    // Started again with arguments, this program is the mirror itself.
    if std::env::args_os().len() > 1 {
        return Ok(wisp_mirror::main());
    }
    let (network, data) = (Network::start(), tempfile::tempdir()?);
    let mirror = |command: &str| -> Result<Command> {
        let mut mirror = Command::new(std::env::current_exe()?);
        mirror
            .env_clear()
            .envs(network.variables())
            .args([command, "--settle=500ms", "--data-dir"])
            .arg(data.path());
        Ok(mirror)
    };
    let _daemon = Daemon(mirror("run")?.spawn()?);
    let site = data.path().join("handles/wren.test/blog");
    let holds = |path: &str, text: &str| std::fs::read_to_string(site.join(path)).is_ok_and(|found| found == text);

    println!("\n1. wren.test publishes a site: a gzipped page, and a directory in a subfs record.");
    let wren = network.author("wren");
    wren.put_subfs("posts", [wren.file("first.html", "A first post")]);
    let index = wren.file_with("index.html", gzip(b"<h1>Hello</h1>"), ipld!({ "encoding": "gzip" }));
    wren.put_site("blog", [index, wren.mount("posts", "posts")]);
    wait_for(|| holds("index.html", "<h1>Hello</h1>"))?;
    show(&site)?;

    println!("\n2. Only the subfs record changes. The site is expanded again once the author is quiet.");
    wren.put_subfs(
        "posts",
        [
            wren.file("first.html", "A first post, edited"),
            wren.file("second.html", "A second"),
        ],
    );
    wait_for(|| holds("posts/second.html", "A second"))?;
    show(&site)?;

    println!("\n3. wisp-mirror status");
    ensure!(mirror("status")?.status()?.success(), "status failed");

    println!("\n4. The author deletes the site.");
    wren.delete(FS, "blog");
    wait_for(|| !site.exists())?;
    println!("   It has left the mirror.");
    Ok(ExitCode::SUCCESS)
}

struct Daemon(Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

fn wait_for(is_done: impl Fn() -> bool) -> Result<()> {
    let start = Instant::now();
    while !is_done() {
        ensure!(start.elapsed() < Duration::from_secs(30), "the mirror did not follow");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

fn show(site: &Path) -> Result<()> {
    for entry in walkdir::WalkDir::new(site).sort_by_file_name() {
        let path = entry?.into_path();
        if path.is_file() {
            println!(
                "   {:<20} {}",
                path.strip_prefix(site)?.display(),
                std::fs::read_to_string(&path)?
            );
        }
    }
    Ok(())
}
