//! A cold copy beside `wispctl pull`, and one changed file under load.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::frames;
use crate::harness::{BINARY, Finished, mirrored};
use crate::measure::*;
use crate::network::records::{FS, files, tree_record};

const FRAMES_PER_SECOND: f64 = 2000.0;
const CHANGES: usize = 300;

pub fn cold() {
    let runs: Value =
        serde_json::from_str(&Finished::of(peer("cold-copy.mjs").env("WISP_MIRROR", BINARY)).succeeds()).unwrap();
    let figure = |who: &str, field: &str, percent: usize| {
        percentile(
            &mut Vec::from_iter(runs[who].as_array().unwrap().iter().map(|run| run[field].as_f64().unwrap())),
            percent,
        )
    };
    let (ours, theirs, in_flight) =
        (figure("mirror", "seconds", 50), figure("wispctl", "seconds", 50), figure("mirror", "mostInFlight", 100));
    let result = format!(
        "{ours:.2} s, {:.1} times faster than `wispctl pull`'s {theirs:.2} s; {in_flight} in flight; the PDS used {:.2} s of CPU",
        theirs / ours,
        figure("mirror", "hostCpuSeconds", 50)
    );
    row(
        "Cold copy of 900 files, 30 MB",
        &result,
        "2 times, aiming at 3; 32 in flight",
        theirs / ours >= 2.0 && in_flight <= 32.0,
    );
}

pub fn one_change() {
    let (network, author, mirror, _) = mirrored(&[]);
    let unchanged = author.entries(&files((1..1000).map(|n| (format!("part-{}/{n}.html", n % 10), noise(n, 2000)))));
    let (mut unrelated, is_done) = (frames::unrelated(), AtomicBool::new(false));
    let change = |text: String| {
        let record = tree_record(unchanged.iter().cloned().chain([author.file("index.html", text.clone())]));
        let event = author.with(|account| account.commit(vec![(format!("{FS}/blog"), Some(record))]));
        let start = Instant::now();
        network.world.lock().stream.emit("#commit", event);
        wait_for_file(&mirror.path(&author, "blog").join("index.html"), &text);
        millis(start)
    };
    change("the other 999".into());

    let mut times = std::thread::scope(|scope| {
        scope.spawn(|| {
            let start = Instant::now();
            for sent in (0..).take_while(|_| !is_done.load(Relaxed)) {
                std::thread::sleep(
                    Duration::from_secs_f64(sent as f64 / FRAMES_PER_SECOND).saturating_sub(start.elapsed()),
                );
                let (count, stream) = (unrelated.len(), &mut network.world.lock().stream);
                let frame = &mut unrelated[sent % count];
                frame.bytes[frame.seq_at..][..8].copy_from_slice(&(stream.seq + 1).to_be_bytes());
                stream.emit_raw(frame.bytes.clone().into());
                stream.window.clear();
            }
        });
        let times = Vec::from_iter((0..CHANGES).map(|n| {
            std::thread::sleep(Duration::from_millis(50));
            change(n.to_string())
        }));
        is_done.store(true, Relaxed);
        times
    });
    let (median, p99) = (percentile(&mut times, 50), percentile(&mut times, 99));
    let result = format!("median {median:.0} ms, p99 {p99:.0} ms");
    row("Commit to disk, one file of 1,000, under 2,000 frames/s", &result, "p99 250 ms", p99 < 250.0);
}
