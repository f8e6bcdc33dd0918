//! Frames like the real firehose's: about 5.4 KB in ten blocks, many DIDs, a few other kinds.

use ipld_core::ipld;
use ipld_core::ipld::Ipld;

use crate::measure::noise;
use crate::network::records::now;
use crate::network::relay::{Body, frame};
use crate::network::repo::{self, Blocks};

const DISTINCT: u64 = 3000;
/// Stands in for the number, and takes the same nine bytes.
const PLACEHOLDER: u64 = 0x1234_5678_9abc;

pub struct Frame {
    pub bytes: Vec<u8>,
    /// Where the eight bytes of `seq` are.
    pub seq_at: usize,
}

impl Frame {
    pub fn new(kind: &str, mut body: Body) -> Self {
        body.insert("seq".into(), PLACEHOLDER.into());
        let bytes = frame(&ipld!({ "op": 1, "t": kind }), &Ipld::Map(body)).to_vec();
        Self {
            seq_at: bytes
                .windows(8)
                .position(|window| window == PLACEHOLDER.to_be_bytes())
                .unwrap(),
            bytes,
        }
    }
}

pub fn unrelated() -> Vec<Frame> {
    let made = (0..DISTINCT).map(|n| {
        let did = format!(
            "did:plc:{}",
            String::from_iter(noise(n, 24).into_iter().map(|byte| char::from(b'a' + byte % 26)))
        );
        let (kind, body) = match n % 300 {
            100 => (
                "#identity",
                ipld!({ "did": did, "time": now(), "handle": "somebody.test" }),
            ),
            200 => ("#account", ipld!({ "did": did, "time": now(), "active": true })),
            _ => ("#commit", commit(n, &did)),
        };
        Frame::new(kind, body.try_into().unwrap())
    });
    made.collect()
}

fn commit(n: u64, did: &str) -> Ipld {
    let collection = [
        "feed.like",
        "feed.like",
        "feed.like",
        "feed.like",
        "feed.like",
        "feed.like",
        "feed.like",
        "feed.post",
        "feed.repost",
        "graph.follow",
    ];
    let collection = format!("app.bsky.{}", collection[n as usize % 10]);
    let (mut blocks, link) = (Blocks::new(), |salt: u64| repo::cid(0x71, &noise(n << 16 | salt, 8)));
    let subject = ipld!({ "uri": format!("at://{did}/app.bsky.feed.post/3mbkjvzftub22"), "cid": link(0).to_string() });
    let record = repo::put(
        &mut blocks,
        &ipld!({ "$type": collection.as_str(), "subject": subject, "createdAt": now() }),
    );
    let root = (0..8).fold(link(1), |child, depth| {
        let entries = (0..4 + (n + depth) % 2).map(|entry| {
            ipld!({ "p": 19, "k": Ipld::Bytes(noise(entry, 12)), "v": link(depth << 8 | entry << 1), "t": link(depth << 8 | entry << 1 | 1) })
        });
        repo::put(&mut blocks, &ipld!({ "l": child, "e": Vec::from_iter(entries) }))
    });
    let signed = ipld!({ "did": did, "version": 3, "data": root, "rev": "3mbkjvzftub23", "prev": null, "sig": Ipld::Bytes(noise(n, 64)) });
    let commit = repo::put(&mut blocks, &signed);
    ipld!({
        "repo": did, "rev": "3mbkjvzftub23", "since": "3mbkjvzftub22", "time": now(), "commit": commit, "prevData": link(2),
        "ops": [{ "action": "create", "path": format!("{collection}/3mbkjvzftub23"), "cid": record }],
        "blocks": Ipld::Bytes(repo::car(Some(commit), &blocks)), "rebase": false, "tooBig": false, "blobs": [],
    })
}
