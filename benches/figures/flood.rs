//! CPU and memory under a flood of unrelated frames, beside `@atproto/sync` and loops that only read.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use rustix::process::Pid;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use crate::frames::{self, Frame};
use crate::harness::Mirror;
use crate::measure::*;
use crate::network::records::{FS, tree_record};
use crate::network::{Author, Network};

const ROUNDS: usize = 5;
/// Passes over the frames; the peer gets fewer, being slower.
const PASSES: usize = 300;
const PEER_PASSES: usize = 6;
/// Accounts in the mirror, so that looking up each frame's DID costs what it would.
const KNOWN_ACCOUNTS: usize = 1000;
const MARK: &[u8] = b"place.wisp.fs/";

/// Writes ready-made WebSocket frames, so that its own cost is little more than the kernel's copy.
struct Sender {
    socket: TcpStream,
    seq: u64,
}

struct Wire {
    bytes: Vec<u8>,
    seqs_at: Vec<usize>,
}

impl Wire {
    fn of(frames: &[Frame]) -> Self {
        let mut wire = Self { bytes: Vec::new(), seqs_at: Vec::new() };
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
    fn accept(listener: TcpListener) -> Self {
        loop {
            let (mut socket, _) = listener.accept().unwrap();
            let head =
                Vec::from_iter(BufReader::new(&socket).lines().map(Result::unwrap).take_while(|line| !line.is_empty()));
            let Some(key) = head.iter().find(|line| line.to_lowercase().starts_with("sec-websocket-key:")) else {
                continue;
            };
            let accept = derive_accept_key(key[18..].trim().as_bytes());
            write!(
                socket,
                "HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: {accept}\r\n\r\n"
            )
            .unwrap();
            return Self { socket, seq: 31_000_000_000 };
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
        let change = (format!("{FS}/blog"), Some(tree_record([author.file("index.html", text)])));
        let event = author.with(|account| account.commit(vec![change]));
        self.send(&mut Wire::of(&[Frame::new("#commit", event.try_into().unwrap())]));
    }
}

#[derive(Clone, Copy, Default)]
struct Cost {
    micros_per_frame: f64,
    frames_per_second: f64,
    /// The share of the time that the reader was on a core. Near one, the sender was not the limit.
    busy: f64,
    peak_memory: f64,
}

/// A pass to warm up, then the measured ones. `arrived` waits until the reader has the site.
fn flood(
    mut sender: Sender,
    reader: Pid,
    passes: usize,
    wire: &mut Wire,
    author: &Author,
    mut arrived: impl FnMut(&str),
) -> Cost {
    let mut run = |passes: usize| {
        let (start, before, text) = (Instant::now(), cpu_seconds(reader), fastrand::u64(..).to_string());
        (0..passes).for_each(|_| sender.send(wire));
        sender.publish(author, &text);
        arrived(&text);
        (cpu_seconds(reader) - before, start.elapsed().as_secs_f64())
    };
    run(2);
    let ((cpu, wall), frames) = (run(passes), (passes * wire.seqs_at.len()) as f64);
    Cost {
        micros_per_frame: cpu * 1e6 / frames,
        frames_per_second: frames / wall,
        busy: cpu / wall,
        peak_memory: memory(reader, "VmHWM").unwrap(),
    }
}

fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("ws://{}", listener.local_addr().unwrap());
    (listener, url)
}

/// A reader that prints a line for each wisp commit.
fn flood_other(mut command: Command, passes: usize, wire: &mut Wire, author: &Author) -> Cost {
    let (listener, url) = listen();
    let mut child = command.arg(url).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let cost = flood(Sender::accept(listener), Pid::from_child(&child), passes, wire, author, |_| {
        assert_eq!(lines.next().unwrap().unwrap(), "arrived")
    });
    child.kill().and_then(|()| child.wait()).unwrap();
    cost
}

pub fn run() {
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    author.page("blog", "first");
    network.world.lock().stream.page_size = 2000;
    (0..KNOWN_ACCOUNTS).for_each(|n| drop(network.author(&format!("known{n}")).page("blog", &n.to_string())));
    mirror.run(&["sync"]).succeeds();
    let mut wire = Wire::of(&frames::unrelated());
    let this_program = |role: &str| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg(role);
        command
    };

    let rounds = [(); ROUNDS].map(|()| {
        let (listener, url) = listen();
        network.pds.forget_calls();
        mirror.start(&["--relay", &url, "--directory", &network.relay.url()]);
        let sender = Sender::accept(listener);
        wait(|| network.pds.count("getRepoStatus") > KNOWN_ACCOUNTS);
        std::thread::sleep(Duration::from_millis(300));
        let page = mirror.path(&author, "blog").join("index.html");
        let ours = flood(sender, mirror.pid(), PASSES, &mut wire, &author, |text| wait_for_file(&page, text));
        mirror.stop();
        let [socket, tcp] =
            ["read-websocket", "read-tcp"].map(|role| flood_other(this_program(role), PASSES, &mut wire, &author));
        let mut peer = peer("firehose.mjs");
        peer.arg(network.plc.url());
        [ours, socket, tcp, flood_other(peer, PEER_PASSES, &mut wire, &author)]
    });
    let [ours, socket, tcp, peer] = [0, 1, 2, 3].map(|reader| {
        let mut costs = rounds.map(|round| round[reader]);
        costs.sort_by(|a, b| a.micros_per_frame.total_cmp(&b.micros_per_frame));
        Cost { peak_memory: costs.iter().map(|cost| cost.peak_memory).fold(0.0, f64::max), ..costs[ROUNDS / 2] }
    });

    let describe = |cost: Cost| {
        format!(
            "{:.2} µs, {:.0} frames/s, {:.0}% busy",
            cost.micros_per_frame,
            cost.frames_per_second,
            cost.busy * 100.0
        )
    };
    note(
        &format!("CPU per unrelated frame of {} bytes, whole process", wire.bytes.len() / wire.seqs_at.len()),
        &describe(ours),
    );
    let under = peer.micros_per_frame / ours.micros_per_frame;
    row(
        "... against `@atproto/sync`",
        &format!("{under:.0} times under its {}", describe(peer)),
        "25 times under",
        under >= 25.0,
    );
    for (name, base) in [("WebSocket", socket), ("TCP socket", tcp)] {
        let over = ours.micros_per_frame / base.micros_per_frame;
        row(
            &format!("... against a loop that only reads the {name}"),
            &format!("{over:.2} times its {}", describe(base)),
            "1.5 times",
            over <= 1.5,
        );
    }
    let result = format!("{:.0} MB; `@atproto/sync` {:.0} MB", ours.peak_memory, peer.peak_memory);
    row("Peak memory in that flood", &result, "40 MB", ours.peak_memory <= 40.0);
}

/// Only the last commit before a pause is a wisp one, so only the start of a message is looked at.
pub fn read_websocket(url: &str) {
    let read = async {
        let (mut socket, _) = tokio_tungstenite::connect_async(url).await.unwrap();
        while let Some(Ok(message)) = socket.next().await {
            let data = message.into_data();
            if data.len() < 4000 && data.windows(MARK.len()).any(|window| window == MARK) {
                println!("arrived");
            }
        }
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(read);
}

/// Does not even find where frames begin. It knows the end by the silence after a wisp commit.
pub fn read_tcp(url: &str) {
    let mut socket = TcpStream::connect(url.trim_start_matches("ws://")).unwrap();
    socket.write_all(b"GET / HTTP/1.1\r\nSec-WebSocket-Key: x\r\n\r\n").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    let (mut buffer, mut last) = (vec![0; 128 << 10], 0);
    loop {
        match socket.read(&mut buffer) {
            Ok(0) => return,
            Ok(length) => last = length,
            Err(_) if buffer[..std::mem::take(&mut last)].windows(MARK.len()).any(|window| window == MARK) => {
                println!("arrived")
            }
            Err(_) => {}
        }
    }
}
