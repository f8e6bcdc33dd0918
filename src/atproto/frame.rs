//! Frames of the firehose, `com.atproto.sync.subscribeRepos`. A labeler's stream has the same framing.
//!
//! A frame is two CBOR maps, one after the other: a header that gives its kind, and a body. Nearly all frames are
//! about records that we do not want. So every frame gets a cheap partial parse, [`peek`], which allocates nothing.
//! Only the few that matter go on to [`decode`].

use std::fmt;

use minicbor::Decoder;
use serde::Deserialize;

use super::cbor::Cbor;
use super::{Cid, Inactive, Rev};
use crate::clock::{self, Timestamp};
use crate::text::excerpt;

/// The encoded header of a `#commit` frame. Nearly every frame starts with these bytes.
const COMMIT_HEADER: &[u8] = b"\xa2\x61t\x67#commit\x62op\x01";
/// The protocol keeps sequence numbers small enough for a JavaScript number to hold exactly.
const MAX_SEQ: i64 = (1 << 53) - 1;
/// The header's `op` in a frame that carries a message.
const OP_MESSAGE: i64 = 1;
/// The header's `op` in a frame that carries an error.
const OP_ERROR: i64 = -1;
/// CBOR starts a text of up to 23 bytes with one byte: this one plus the text's length.
const EMPTY_TEXT: u8 = 0x60;
const LONGEST_SHORT_TEXT: u8 = EMPTY_TEXT + 23;

/// The type of a frame, from its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An account's records have changed.
    Commit,
    /// States an account's current commit, without the changes that led to it.
    Sync,
    /// An account's DID document or handle may have changed.
    Identity,
    /// Says whether an account is active.
    Account,
    /// A notice about the stream itself.
    Info,
    Error,
    /// Any other kind, which includes a labeler's `#labels`.
    Unknown,
}

/// The fields that can be read from a frame without copying it or parsing its CAR.
#[derive(Debug)]
pub struct Peek<'a> {
    pub kind: Kind,
    /// The frame's number in the stream, which serves as the cursor.
    pub seq: Option<i64>,
    /// The account's DID. Its syntax has not been checked.
    pub did: Option<&'a str>,
    /// Whether a commit claims to change a wanted path.
    pub has_wanted_path: bool,
    /// The encoded body, for [`decode`].
    pub body: &'a [u8],
}

/// Reads just enough of a frame to filter it. Returns `None` if the frame is not two CBOR maps.
///
/// It stops as soon as it has the number, the DID and, for a commit, the paths. DAG-CBOR puts short keys first, so
/// those come before `blocks`, which is most of a commit's bytes. What follows them is not checked here.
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

    // A commit names its account in `repo`, and the other kinds in `did`. In an unknown kind, `did` could be anything.
    let has_did_field = !matches!(kind, Kind::Commit | Kind::Unknown);
    let mut awaits_ops = kind == Kind::Commit;
    for _ in 0..enter_map(&mut decoder)? {
        match read_key(&mut decoder)? {
            b"seq" => peek.seq = Some(read_seq(&mut decoder)?),
            b"repo" if kind == Kind::Commit => peek.did = Some(decoder.str().ok()?),
            b"did" if has_did_field => peek.did = Some(decoder.str().ok()?),
            b"ops" if awaits_ops => {
                peek.has_wanted_path = has_wanted_path(&mut decoder, &is_wanted)?;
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

/// Returns the map's number of pairs. A map that does not state it is refused, as DAG-CBOR demands.
fn enter_map(decoder: &mut Decoder) -> Option<u64> {
    decoder.map().ok().flatten()
}

/// Returns the list's length. A list that does not state it is refused, as DAG-CBOR demands.
fn enter_list(decoder: &mut Decoder) -> Option<u64> {
    decoder.array().ok().flatten()
}

/// Reads a map key as bytes. Keys are only compared, so a short one is sliced out of the input without the cost of
/// validating it as UTF-8. Every key that we look for is short.
fn read_key<'a>(decoder: &mut Decoder<'a>) -> Option<&'a [u8]> {
    let position = decoder.position();
    let first_byte = *decoder.input().get(position)?;
    if !(EMPTY_TEXT..=LONGEST_SHORT_TEXT).contains(&first_byte) {
        return decoder.str().ok().map(str::as_bytes);
    }

    let start = position + 1;
    let end = start + usize::from(first_byte - EMPTY_TEXT);
    decoder.set_position(end);
    decoder.input().get(start..end)
}

fn read_seq(decoder: &mut Decoder) -> Option<i64> {
    let seq = decoder.i64().ok()?;
    if !(0..=MAX_SEQ).contains(&seq) {
        return None;
    }
    Some(seq)
}

fn read_header(decoder: &mut Decoder) -> Option<Kind> {
    let mut op = None;
    let mut name = "";
    for _ in 0..enter_map(decoder)? {
        match read_key(decoder)? {
            b"op" => op = Some(decoder.i64().ok()?),
            b"t" => name = decoder.str().ok()?,
            _ => decoder.skip().ok()?,
        }
    }

    let kind = match (op?, name) {
        (OP_MESSAGE, "#commit") => Kind::Commit,
        (OP_MESSAGE, "#sync") => Kind::Sync,
        (OP_MESSAGE, "#identity") => Kind::Identity,
        (OP_MESSAGE, "#account") => Kind::Account,
        (OP_MESSAGE, "#info") => Kind::Info,
        (OP_ERROR, _) => Kind::Error,
        _ => Kind::Unknown,
    };
    Some(kind)
}

/// Reads a commit's list of operations, and returns whether any is on a wanted path. It reads on after a match,
/// because the decoder must end up at the body's next key.
fn has_wanted_path(decoder: &mut Decoder, is_wanted: impl Fn(&str) -> bool) -> Option<bool> {
    let mut found = false;
    for _operation in 0..enter_list(decoder)? {
        for _field in 0..enter_map(decoder)? {
            if read_key(decoder)? == b"path" {
                let path = decoder.str().ok()?;
                found |= is_wanted(path);
            } else {
                decoder.skip().ok()?;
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
    /// A CAR file with the signed commit and the blocks that it adds.
    #[serde(with = "serde_bytes")]
    pub blocks: &'a [u8],
    /// The revision of the previous commit.
    pub since: Option<&'a str>,
    /// The root of the previous commit's tree.
    pub prev_data: Option<Cid>,
    /// Whether the host has left data out because of the commit's size.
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

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&excerpt(&self.name))?;
        if let Some(message) = &self.message {
            write!(f, " ({})", excerpt(message))?;
        }
        Ok(())
    }
}

/// When the host says that the event happened.
pub fn time(body: &[u8]) -> Option<Timestamp> {
    let time = Cbor::whole(body)?.field("time")?;
    clock::parse(time.text()?)
}

/// Decodes the whole body of a frame, as a [`CommitBody`], an [`AccountBody`] or a [`Notice`].
pub fn decode<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Option<T> {
    serde_ipld_dagcbor::from_slice(body).ok()
}

#[cfg(test)]
mod tests {
    use ipld_core::ipld;
    use ipld_core::ipld::Ipld;

    use super::*;

    fn frame(header: Ipld, body: Ipld) -> Vec<u8> {
        let mut frame = serde_ipld_dagcbor::to_vec(&header).unwrap();
        frame.extend(serde_ipld_dagcbor::to_vec(&body).unwrap());
        frame
    }

    /// A commit whose second operation is on `path`. It has fields that a strict parser would refuse.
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
            assert_eq!(seen.kind, Kind::Commit);
            assert_eq!(seen.seq, Some(7));
            assert_eq!(seen.did, Some("did:plc:wren"));
            assert_eq!(seen.has_wanted_path, wanted);
        }
    }

    #[test]
    fn fields_that_we_never_read_cannot_cost_a_commit() {
        let frame = commit("b/1");
        let seen = peek(&frame, |_| true).unwrap();

        let body: CommitBody = decode(seen.body).unwrap();
        assert_eq!(body.blocks, b"not a CAR");
        assert_eq!(body.prev_data, None);
    }

    #[test]
    fn an_unknown_kind_still_has_a_position() {
        let frame = frame(
            ipld!({ "op": 1, "t": "#novel" }),
            ipld!({ "seq": 9, "did": 5, "ops": "x" }),
        );
        let seen = peek(&frame, |_| true).unwrap();
        assert_eq!(seen.kind, Kind::Unknown);
        assert_eq!(seen.seq, Some(9));
    }

    #[test]
    fn an_error_frame_says_why() {
        let frame = frame(
            ipld!({ "op": -1 }),
            ipld!({ "error": "FutureCursor", "message": "ahead" }),
        );
        let seen = peek(&frame, |_| true).unwrap();
        assert_eq!(seen.kind, Kind::Error);

        let notice: Notice = decode(seen.body).unwrap();
        assert_eq!(notice.to_string(), "FutureCursor (ahead)");
    }
}
