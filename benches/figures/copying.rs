//! A cold copy beside a bare download and `wispctl pull`, and one changed file under load.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use ipld_core::ipld;
use serde_json::Value;

use crate::frames;
use crate::harness::{BINARY, Finished, Mirror, mirrored};
use crate::measure::*;
use crate::network::records::{FS, files, gzip, tree_record};
use crate::network::{Network, Reply};

const FRAMES_PER_SECOND: f64 = 350.0;
const CHANGES: usize = 200;

pub fn cold() {
    let network = Network::start();
    let author = network.author("wren");
    // As `wispctl` publishes them: text as gzip, and images as they are.
    let file = |n: u64| match n % 3 {
        0 => author.file(&format!("{n}.png"), noise(n, 33_334)),
        _ => author.file_with(
            &format!("{n}.html"),
            gzip(hex::encode(noise(n, 16_667)).as_bytes()),
            ipld!({ "encoding": "gzip" }),
        ),
    };
    let parts = Vec::from_iter((0..9).map(|part| format!("part-{part}")));
    (0..)
        .zip(&parts)
        .for_each(|(part, name)| author.put_subfs(name, (part * 100..part * 100 + 100).map(file)));
    author.put_site("blog", parts.iter().map(|name| author.mount(name, name)));
    network.pds.intercept(|_, reply| Reply {
        delay: Duration::from_millis(40),
        ..reply
    });

    let blobs = author.with(|account| Vec::from_iter(account.blobs.keys().copied()));
    let bare = || {
        let (client, start) = (reqwest::Client::builder().no_proxy().build().unwrap(), Instant::now());
        let download = async |cid| {
            let url = format!(
                "{}/xrpc/com.atproto.sync.getBlob?did={}&cid={cid}",
                network.pds.url(),
                author.did
            );
            client
                .get(url)
                .send()
                .await
                .unwrap()
                .error_for_status()
                .unwrap()
                .bytes()
                .await
                .unwrap();
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        runtime.block_on(futures_util::stream::iter(&blobs).for_each_concurrent(32, download));
        start.elapsed().as_secs_f64()
    };
    #[allow(deprecated, reason = "ring is the provider that the mirror is built with")]
    rustls::crypto::ring::default_provider().install_default().ok();
    // All are kept to the end, since removing one would slow the disk under the next.
    let mirrors = [(); 5].map(|()| Mirror::new(&network));
    let (mut ours, mut bare): (Vec<_>, Vec<_>) = mirrors
        .iter()
        .map(|mirror| (Run::of(mirror.command(&["sync", &author.did])).seconds, bare()))
        .unzip();
    assert!(
        mirrors
            .iter()
            .all(|mirror| mirror.files(&author, "blog").unwrap().len() == 900)
    );
    let (ours, bare) = (percentile(&mut ours, 50), percentile(&mut bare, 50));
    let result = format!(
        "{ours:.2} s, {:.2} times the {bare:.2} s of a bare download",
        ours / bare
    );
    row(
        "Cold copy of 900 files, 30 MB, from memory after 40 ms",
        &result,
        "1.1 times",
        ours / bare <= 1.1,
    );
}

pub fn beside_wispctl() {
    let runs: Value =
        serde_json::from_str(&Finished::of(peer("cold-copy.mjs").env("WISP_MIRROR", BINARY)).succeeds()).unwrap();
    let figure = |who: &str, field: &str, percent: usize| {
        percentile(
            &mut Vec::from_iter(
                runs[who]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|run| run[field].as_f64().unwrap()),
            ),
            percent,
        )
    };
    let (ours, theirs, in_flight) = (
        figure("mirror", "seconds", 50),
        figure("wispctl", "seconds", 50),
        figure("mirror", "mostInFlight", 100),
    );
    let result = format!(
        "{ours:.2} s, {:.1} times faster than `wispctl pull`'s {theirs:.2} s; {in_flight} in flight; the PDS used {:.2} s of CPU",
        theirs / ours,
        figure("mirror", "hostCpuSeconds", 50)
    );
    row(
        "The same from the reference PDS",
        &result,
        "2 times, aiming at 3; 32 in flight",
        theirs / ours >= 2.0 && in_flight <= 32.0,
    );
}

pub fn one_change() {
    let (network, author, mirror, _) = mirrored(&[]);
    let unchanged = author.entries(&files(
        (1..1000).map(|n| (format!("part-{}/{n}.html", n % 10), noise(n, 2000))),
    ));
    let (mut unrelated, is_done) = (frames::unrelated(), AtomicBool::new(false));
    let change = |text: String| {
        let record = tree_record(
            unchanged
                .iter()
                .cloned()
                .chain([author.file("index.html", text.clone())]),
        );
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
    row(
        "Commit to disk, one file of 1,000, under 350 frames a second",
        &result,
        "p99 250 ms",
        p99 < 250.0,
    );
}
