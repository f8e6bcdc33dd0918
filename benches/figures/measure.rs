//! Reading a process's cost, and printing it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::Pid;

pub fn row(measure: &str, result: &str, target: &str, is_met: bool) {
    println!(
        "| {measure} | {result} | {target} | {} |",
        if is_met { "yes" } else { "**no**" }
    );
}

/// A figure without a target.
pub fn note(measure: &str, result: &str) {
    println!("| {measure} | {result} | | |");
}

/// A line of /proc/PID/status, such as `VmHWM`, in megabytes of 10^6 bytes.
pub fn memory(pid: Pid, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib: f64 = status
        .lines()
        .find(|line| line.starts_with(field))?
        .split_whitespace()
        .nth(1)?
        .parse()
        .ok()?;
    Some(kib * 1024.0 / 1e6)
}

/// Polls much faster than the tests do.
pub fn wait(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(
            start.elapsed() < Duration::from_secs(300),
            "the mirror did not get there"
        );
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

/// How long to watch a daemon that should be doing little. It covers two saves of the cursor.
pub fn long_run() -> Duration {
    Duration::from_secs(std::env::var("BENCH_SECONDS").map_or(360, |seconds| seconds.parse().unwrap()))
}

/// What the process has caused to be written to a disk.
pub fn bytes_written(pid: Pid) -> f64 {
    let io = std::fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
    io.lines()
        .find_map(|line| line.strip_prefix("write_bytes: "))
        .unwrap()
        .parse()
        .unwrap()
}

/// Adds up the time that a process's threads spend on a core. The kernel gives that in nanoseconds only for
/// each thread, and forgets a thread when it ends, so it has to be sampled.
pub struct CpuMeter {
    pid: Pid,
    started: Instant,
    sampled: Instant,
    at_start: f64,
    by_thread: HashMap<PathBuf, f64>,
}

impl CpuMeter {
    pub fn start(pid: Pid) -> Self {
        let mut meter = Self {
            pid,
            started: Instant::now(),
            sampled: Instant::now(),
            at_start: 0.0,
            by_thread: HashMap::new(),
        };
        meter.at_start = meter.seconds();
        meter
    }

    pub fn sample(&mut self) {
        if self.sampled.elapsed() > Duration::from_secs(1) {
            self.seconds();
        }
    }

    pub fn percent_of_a_core(mut self) -> f64 {
        (self.seconds() - self.at_start) / self.started.elapsed().as_secs_f64() * 100.0
    }

    fn seconds(&mut self) -> f64 {
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.pid)).unwrap().flatten() {
            if let Ok(times) = std::fs::read_to_string(thread.path().join("schedstat")) {
                self.by_thread.insert(
                    thread.path(),
                    times.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9,
                );
            }
        }
        self.sampled = Instant::now();
        self.by_thread.values().sum()
    }
}

/// A script of `benches/peers`, under the Node that has the peers installed.
pub fn peer(script: &str) -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/testnet/testnet"));
    command.arg(format!("{}/benches/peers/{script}", env!("CARGO_MANIFEST_DIR")));
    command
}

/// A command that has succeeded.
pub struct Run {
    pub seconds: f64,
    pub peak_memory: f64,
    pub stdout: String,
}

impl Run {
    pub fn of(mut command: Command) -> Self {
        // What earlier runs left unwritten is not this one's to flush.
        rustix::fs::sync();
        let start = Instant::now();
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut peak_memory = 0.0;
        while child.try_wait().unwrap().is_none() {
            peak_memory = memory(Pid::from_child(&child), "VmHWM").unwrap_or(peak_memory);
            std::thread::sleep(Duration::from_millis(3));
        }
        let (seconds, output) = (start.elapsed().as_secs_f64(), child.wait_with_output().unwrap());
        assert!(output.status.success(), "{command:?}: {output:?}");
        Self {
            seconds,
            peak_memory,
            stdout: String::from_utf8(output.stdout).unwrap(),
        }
    }
}
