//! Runs a test in Linux namespaces of its own, where it may mount disks or stand in for DNS.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{Finished, assert_says, can_run, test_name, write_past_capture};

const INSIDE: &str = "WISP_TEST_IS_ISOLATED";

#[derive(Clone, Copy, PartialEq)]
pub enum Namespaces {
    Mounts,
    /// The network has only a loopback interface, so nothing can leave it.
    MountsAndNetwork,
}

/// If the calling test is not isolated yet, runs it again where it is, and returns false.
pub fn is_isolated(namespaces: Namespaces) -> bool {
    let is_inside = std::env::var_os(INSIDE).is_some();
    let user = if rustix::process::geteuid().is_root() { "" } else { "r" };
    let (flags, probe) = match namespaces {
        Namespaces::Mounts => (format!("-{user}m"), "mount -t tmpfs none /mnt"),
        Namespaces::MountsAndNetwork => (format!("-{user}mn"), "mount -t tmpfs none /mnt && ip link set lo up"),
    };
    if !is_inside && can_run("unshare", &[&flags, "/bin/sh", "-c", probe]) {
        run_again_inside(&flags);
    }
    if is_inside && namespaces == Namespaces::MountsAndNetwork {
        shell("ip link set lo up", Path::new(""));
    }
    is_inside
}

fn run_again_inside(unshare_flags: &str) {
    let mut again = Command::new("unshare");
    again.arg(unshare_flags).arg(std::env::current_exe().unwrap());
    again.args(["--exact", &test_name()]).env(INSIDE, "1");
    let finished = Finished::of(&mut again);

    // The test may find inside that it must skip, and that would go unseen with the rest of its output.
    for line in finished.stderr.lines().filter(|line| line.starts_with("skipped ")) {
        write_past_capture(&format!("{line}\n"));
    }
    assert_says(&finished.succeeds(), "1 passed");
}

/// Runs a line of shell, in which `$0` is `path`.
pub fn shell(line: &str, path: &Path) {
    Finished::of(Command::new("/bin/sh").args(["-c", line]).arg(path)).succeeds();
}

pub struct Unmount(pub PathBuf);

impl Drop for Unmount {
    fn drop(&mut self) {
        Command::new("umount").arg("-l").arg(&self.0).status().ok();
    }
}
