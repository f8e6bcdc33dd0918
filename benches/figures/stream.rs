//! The relay at its real pace over TLS, beside `@atproto/sync`; and then a backlog.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::time::{Duration, Instant};

use rustix::process::Pid;
use tokio_rustls::rustls::{ServerConnection, StreamOwned};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use crate::frames::{self, Frame};
use crate::harness::Mirror;
use crate::measure::*;
use crate::network::records::{FS, tree_record};
use crate::network::{Author, Network};
use crate::tls_front::Certificate;

const FRAMES_PER_SECOND: f64 = 350.0;
const BACKLOG_PASSES: usize = 100;
const COMMITS: usize = 100;

/// Writes ready-made WebSocket frames, so that its own cost is little more than the kernel's copy.
struct Sender {
    socket: StreamOwned<ServerConnection, TcpStream>,
    seq: u64,
}

struct Wire {
    bytes: Vec<u8>,
    seqs_at: Vec<usize>,
}

impl Wire {
    fn of(frames: &[Frame]) -> Self {
        let mut wire = Self {
            bytes: Vec::new(),
            seqs_at: Vec::new(),
        };
        for frame in frames {
            match u16::try_from(frame.bytes.len()).unwrap() {
                length @ ..126 => wire.bytes.extend([0x82, length as u8]),
                length => wire.bytes.extend([[0x82, 126], length.to_be_bytes()].concat()),
            }
            wire.seqs_at.push(wire.bytes.len() + frame.seq_at);
            wire.bytes.extend(&frame.bytes);
        }
        wire
    }
}

impl Sender {
    fn accept(listener: TcpListener, certificate: &Certificate) -> Self {
        loop {
            let (socket, _) = listener.accept().unwrap();
            socket.set_nodelay(true).unwrap();
            let mut socket = StreamOwned::new(
                ServerConnection::new(certificate.acceptor.config().clone()).unwrap(),
                socket,
            );
            let head = Vec::from_iter(
                BufReader::new(&mut socket)
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty()),
            );
            let Some(key) = head
                .iter()
                .find(|line| line.to_lowercase().starts_with("sec-websocket-key:"))
            else {
                continue;
            };
            let accept = derive_accept_key(key[18..].trim().as_bytes());
            write!(
                socket,
                "HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: {accept}\r\n\r\n"
            )
            .unwrap();
            return Self {
                socket,
                seq: 31_000_000_000,
            };
        }
    }

    fn send(&mut self, wire: &mut Wire) {
        for at in &wire.seqs_at {
            self.seq += 1;
            wire.bytes[*at..*at + 8].copy_from_slice(&self.seq.to_be_bytes());
        }
        self.socket.write_all(&wire.bytes).unwrap();
    }

    /// Sends a real commit of the site `blog`, with this text in it.
    fn publish(&mut self, author: &Author, text: &str) {
        let change = (
            format!("{FS}/blog"),
            Some(tree_record([author.file("index.html", text)])),
        );
        let event = author.with(|account| account.commit(vec![change]));
        self.send(&mut Wire::of(&[Frame::new("#commit", event.try_into().unwrap())]));
    }
}

fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("wss://localhost:{}", listener.local_addr().unwrap().port());
    (listener, url)
}

/// Sends single frames to each reader at the relay's pace, for as long as `goes_on` says.
fn at_real_pace(senders: &mut [Sender], frames: &mut [Wire], mut goes_on: impl FnMut(Duration) -> bool) {
    let start = Instant::now();
    for sent in (0..).take_while(|_| goes_on(start.elapsed())) {
        std::thread::sleep(Duration::from_secs_f64(sent as f64 / FRAMES_PER_SECOND).saturating_sub(start.elapsed()));
        senders
            .iter_mut()
            .for_each(|sender| sender.send(&mut frames[sent % frames.len()]));
    }
}

pub fn run() {
    let (network, certificate) = (Network::start(), Certificate::for_name("localhost"));
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    author.page("blog", "first");
    certificate.be_trusted_by(&mut mirror);

    // The peer starts first, since installing it can take longer than the mirror waits for a silent relay.
    let (listener, url) = listen();
    let mut peer = peer("firehose.mjs");
    peer.args([network.plc.url(), url])
        .env("NODE_EXTRA_CA_CERTS", mirror.scratch.path().join("trusted.pem"));
    let mut peer = peer.stdout(Stdio::piped()).spawn().unwrap();
    let to_peer = Sender::accept(listener, &certificate);

    let (listener, url) = listen();
    // The account's periodic check would fall into the watch, and be counted as if it came every few minutes.
    mirror.start(&[
        "--relay",
        &url,
        "--directory",
        &network.relay.url(),
        "--reconcile-every=7d",
    ]);
    let mut senders = [Sender::accept(listener, &certificate), to_peer];

    let unrelated = frames::unrelated();
    let mut frames = Vec::from_iter(unrelated.chunks(1).map(Wire::of));
    at_real_pace(&mut senders, &mut frames, |elapsed| elapsed < Duration::from_secs(15));
    rustix::fs::sync();
    let (mut meters, written) = (
        [mirror.pid(), Pid::from_child(&peer)].map(CpuMeter::start),
        bytes_written(mirror.pid()),
    );
    at_real_pace(&mut senders, &mut frames, |elapsed| {
        meters.iter_mut().for_each(CpuMeter::sample);
        elapsed < long_run()
    });
    let [ours, theirs] = meters.map(CpuMeter::percent_of_a_core);
    let result = format!(
        "{ours:.2}% of a core, {:.0} times under `@atproto/sync`'s {theirs:.1}%",
        theirs / ours
    );
    row(
        "The relay at 350 frames a second over TLS",
        &result,
        "20 times, aiming at 30",
        theirs / ours >= 20.0,
    );
    let per_day = (bytes_written(mirror.pid()) - written) / 1e6 * 86_400.0 / long_run().as_secs_f64();
    row(
        "Disk writes meanwhile",
        &format!("{per_day:.0} MB a day"),
        "20 MB",
        per_day < 20.0,
    );
    let [ours, theirs] = [mirror.pid(), Pid::from_child(&peer)].map(|pid| memory(pid, "VmHWM").unwrap());
    note(
        "Peak memory meanwhile",
        &format!("{ours:.0} MB; `@atproto/sync` {theirs:.0} MB"),
    );

    // The peer has kept up, and verifies a commit.
    senders[1].publish(&author, "for the peer");
    assert_eq!(
        BufReader::new(peer.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap(),
        "arrived"
    );
    peer.kill().and_then(|()| peer.wait()).unwrap();

    let page = mirror.path(&author, "blog").join("index.html");
    let lacks = |text: &str| !std::fs::read(&page).is_ok_and(|found| found == text.as_bytes());
    let mut times = Vec::from_iter((0..COMMITS).map(|n| {
        let gap = Duration::from_millis(fastrand::Rng::with_seed(n as u64).u64(..100));
        at_real_pace(&mut senders[..1], &mut frames, |elapsed| elapsed < gap);
        let (text, start) = (n.to_string(), Instant::now());
        senders[0].publish(&author, &text);
        at_real_pace(&mut senders[..1], &mut frames, |_| lacks(&text));
        millis(start)
    }));
    let (median, p99) = (percentile(&mut times, 50), percentile(&mut times, 99));
    row(
        "Commit to disk at that pace",
        &format!("median {median:.0} ms, p99 {p99:.0} ms"),
        "p99 250 ms",
        p99 < 250.0,
    );

    let (mut backlog, start) = (Wire::of(&unrelated), Instant::now());
    (0..BACKLOG_PASSES).for_each(|_| senders[0].send(&mut backlog));
    senders[0].publish(&author, "after the backlog");
    wait(|| !lacks("after the backlog"));
    let pace = (BACKLOG_PASSES * unrelated.len()) as f64 / start.elapsed().as_secs_f64();
    note(
        "A backlog over TLS, straight after that",
        &format!("{pace:.0} frames a second"),
    );
}
