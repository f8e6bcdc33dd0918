//! Reading a process's cost, and printing it.

use std::path::Path;
use std::time::{Duration, Instant};

use rustix::process::Pid;

pub fn row(measure: &str, result: &str, target: &str, is_met: bool) {
    println!("| {measure} | {result} | {target} | {} |", if is_met { "yes" } else { "**no**" });
}

/// A line of /proc/PID/status, such as `VmHWM`, in megabytes of 10^6 bytes.
pub fn memory(pid: Pid, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib: f64 = status.lines().find(|line| line.starts_with(field))?.split_whitespace().nth(1)?.parse().ok()?;
    Some(kib * 1024.0 / 1e6)
}

/// Polls much faster than the tests do.
pub fn wait(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(300), "the mirror did not get there");
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub fn wait_for_file(path: &Path, content: &str) {
    wait(|| std::fs::read(path).is_ok_and(|found| found == content.as_bytes()));
}

pub fn percentile(samples: &mut [f64], percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() * percent).div_ceil(100) - 1]
}

pub fn millis(since: Instant) -> f64 {
    since.elapsed().as_secs_f64() * 1000.0
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
