//! Frames of `com.atproto.sync.subscribeRepos`. Every frame gets a cheap partial parse ([`peek`]), and only
//! the few that matter are fully decoded.

use minicbor::Decoder;
use serde::Deserialize;

use super::cbor::Cbor;
use super::{Cid, Inactive, Rev};
use crate::clock::{self, Timestamp};
use crate::text::excerpt;

/// The encoded header of a `#commit` frame. Nearly every frame starts with these bytes.
const COMMIT_HEADER: &[u8] = b"\xa2\x61t\x67#commit\x62op\x01";
/// The protocol's sequence numbers fit a double.
const MAX_SEQ: i64 = (1 << 53) - 1;

/// The type of a frame, from its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Commit,
    Sync,
    Identity,
    Account,
    Info,
    Error,
    Unknown,
}

/// The fields that can be read from a frame without copying it or parsing its CAR.
#[derive(Debug)]
pub struct Peek<'a> {
    pub kind: Kind,
    pub seq: Option<i64>,
    /// The account's DID. Its syntax has not been checked.
    pub did: Option<&'a str>,
    /// Whether a commit claims to change a wanted path.
    pub has_wanted_path: bool,
    pub body: &'a [u8],
}

/// Reads just enough of a frame to filter it. Returns `None` if the frame is not two CBOR maps.
pub fn peek(frame: &[u8], is_wanted: impl Fn(&str) -> bool) -> Option<Peek<'_>> {
    let mut decoder = Decoder::new(frame);
    let kind = if frame.starts_with(COMMIT_HEADER) {
        decoder.set_position(COMMIT_HEADER.len());
        Kind::Commit
    } else {
        read_header(&mut decoder)?
    };
    let body = frame.get(decoder.position()..)?;
    let mut peek = Peek {
        kind,
        seq: None,
        did: None,
        has_wanted_path: false,
        body,
    };
    let mut awaits_ops = kind == Kind::Commit;
    for _ in 0..decoder.map().ok()?? {
        match read_key(&mut decoder)? {
            b"seq" => peek.seq = Some(decoder.i64().ok().filter(|seq| (0..=MAX_SEQ).contains(seq))?),
            b"repo" if kind == Kind::Commit => peek.did = Some(decoder.str().ok()?),
            b"did" if !matches!(kind, Kind::Commit | Kind::Unknown) => peek.did = Some(decoder.str().ok()?),
            b"ops" if awaits_ops => {
                peek.has_wanted_path = any_path(&mut decoder, &is_wanted)?;
                awaits_ops = false;
            }
            _ => decoder.skip().ok()?,
        }
        if peek.seq.is_some() && peek.did.is_some() && !awaits_ops {
            break;
        }
    }
    Some(peek)
}

/// Reads a map key as bytes. Keys are only compared, so they need no UTF-8 validation.
fn read_key<'a>(decoder: &mut Decoder<'a>) -> Option<&'a [u8]> {
    let start = decoder.position() + 1;
    let short_text @ 0x60..0x78 = *decoder.input().get(start - 1)? else {
        return decoder.str().ok().map(str::as_bytes);
    };
    let end = start + usize::from(short_text - 0x60);
    decoder.set_position(end);
    decoder.input().get(start..end)
}

fn read_header(decoder: &mut Decoder) -> Option<Kind> {
    let (mut op, mut name) = (None, "");
    for _ in 0..decoder.map().ok()?? {
        match read_key(decoder)? {
            b"op" => op = Some(decoder.i64().ok()?),
            b"t" => name = decoder.str().ok()?,
            _ => decoder.skip().ok()?,
        }
    }
    Some(match (op?, name) {
        (1, "#commit") => Kind::Commit,
        (1, "#sync") => Kind::Sync,
        (1, "#identity") => Kind::Identity,
        (1, "#account") => Kind::Account,
        (1, "#info") => Kind::Info,
        (-1, _) => Kind::Error,
        _ => Kind::Unknown,
    })
}

fn any_path(decoder: &mut Decoder, is_wanted: impl Fn(&str) -> bool) -> Option<bool> {
    let mut found = false;
    for _ in 0..decoder.array().ok()?? {
        for _ in 0..decoder.map().ok()?? {
            match read_key(decoder)? {
                b"path" => found |= is_wanted(decoder.str().ok()?),
                _ => decoder.skip().ok()?,
            }
        }
    }
    Some(found)
}

/// The body of `#commit`. All but `blocks` is unsigned, and serves only as a hint.
///
/// atrium's type is not used, because it requires fields that we never read and that hosts get wrong.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CommitBody<'a> {
    pub rev: Rev,
    #[serde(with = "serde_bytes")]
    pub blocks: &'a [u8],
    pub since: Option<&'a str>,
    pub prev_data: Option<Cid>,
    pub too_big: Option<bool>,
}

impl CommitBody<'_> {
    /// Whether this commit claims to directly follow the commit with revision `rev` and MST root `root`.
    pub fn follows(&self, rev: &Rev, root: Cid) -> bool {
        self.since == Some(rev.as_str()) && self.prev_data == Some(root) && self.too_big != Some(true)
    }
}

/// The body of `#account`.
#[derive(Debug, Deserialize)]
pub struct AccountBody {
    active: bool,
    status: Option<String>,
}

impl AccountBody {
    /// `None` if the account is active.
    pub fn inactive(&self) -> Option<Inactive> {
        Inactive::unless_active(self.active, self.status.as_deref())
    }
}

/// The body of `#info`, or of an error frame.
#[derive(Debug, Default, Deserialize)]
pub struct Notice {
    #[serde(alias = "error")]
    pub name: String,
    pub message: Option<String>,
}

impl std::fmt::Display for Notice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&excerpt(&self.name))?;
        self.message
            .iter()
            .try_for_each(|message| write!(f, " ({})", excerpt(message)))
    }
}

/// When the host says that the event happened.
pub fn time(body: &[u8]) -> Option<Timestamp> {
    let [time] = Cbor::whole(body)?.fields(["time"])?;
    clock::parse(time?.text()?)
}

pub fn decode<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Option<T> {
    serde_ipld_dagcbor::from_slice(body).ok()
}

#[cfg(test)]
mod tests {
    use ipld_core::ipld;
    use ipld_core::ipld::Ipld;

    use super::*;

    fn frame(header: Ipld, body: Ipld) -> Vec<u8> {
        [header, body]
            .iter()
            .flat_map(|part| serde_ipld_dagcbor::to_vec(part).unwrap())
            .collect()
    }

    fn commit(path: &str) -> Vec<u8> {
        let ops = ipld!([{ "action": "create", "path": "a/1" }, { "action": "delete", "path": path, "cid": null }]);
        let blocks = Ipld::Bytes(b"not a CAR".into());
        let body = ipld!({
            "seq": 7, "repo": "did:plc:wren", "ops": ops, "rev": "3lbbbbbbbbb22", "blocks": blocks,
            "since": "", "time": "2026-01-01T00:00:00-10:00", "blobs": null, "novel": [1],
        });
        frame(ipld!({ "op": 1, "t": "#commit" }), body)
    }

    #[test]
    fn a_peek_sees_every_path_and_leaves_the_car_alone() {
        for (path, wanted) in [("b/1", true), ("c/1", false)] {
            let frame = commit(path);
            let seen = peek(&frame, |path| path == "b/1").unwrap();
            assert_eq!(
                (seen.kind, seen.seq, seen.did),
                (Kind::Commit, Some(7), Some("did:plc:wren"))
            );
            assert_eq!(seen.has_wanted_path, wanted);
        }
    }

    #[test]
    fn fields_that_we_never_read_cannot_cost_a_commit() {
        let frame = commit("b/1");
        let body: CommitBody = decode(peek(&frame, |_| true).unwrap().body).unwrap();
        assert_eq!((body.blocks, body.prev_data), (&b"not a CAR"[..], None));
    }

    #[test]
    fn an_unknown_kind_still_has_a_position() {
        let frame = frame(
            ipld!({ "op": 1, "t": "#novel" }),
            ipld!({ "seq": 9, "did": 5, "ops": "x" }),
        );
        let seen = peek(&frame, |_| true).unwrap();
        assert_eq!((seen.kind, seen.seq), (Kind::Unknown, Some(9)));
    }

    #[test]
    fn an_error_frame_says_why() {
        let frame = frame(
            ipld!({ "op": -1 }),
            ipld!({ "error": "FutureCursor", "message": "ahead" }),
        );
        let seen = peek(&frame, |_| true).unwrap();
        assert_eq!(seen.kind, Kind::Error);
        assert_eq!(decode::<Notice>(seen.body).unwrap().to_string(), "FutureCursor (ahead)");
    }
}
