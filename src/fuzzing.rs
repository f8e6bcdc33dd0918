//! Entry points for the fuzz targets in `fuzz/`, one for each kind of untrusted input.
//!
//! Each feeds its input to the real parsers, and asserts what must hold of anything that they accept. A panic is a
//! finding. Each also returns whether the input was accepted, so that a test can check the seeds. This module is
//! compiled only for tests and fuzzing.

use std::fs::File;
use std::io::{self, Read, Seek, Write};

use serde_json::Value;

use crate::atproto::car::{self, Blocks, Car, Sections};
use crate::atproto::commit::SignedCommit;
use crate::atproto::document::Document;
use crate::atproto::frame::{self, AccountBody, CommitBody, Notice};
use crate::atproto::label::UncheckedLabel;
use crate::atproto::mst::{KeyRange, Walk};
use crate::atproto::plc::AuditLog;
use crate::atproto::{Cid, Did, jetstream};
use crate::backup::Progress;
use crate::backup::reader::Archive;
use crate::limit::{Limit, Limits};
use crate::wisp::gather::SiteRecords;
use crate::wisp::record::Content;
use crate::wisp::{Collection, SiteName, SitePath, decode, expand};

/// Separates the blocks within one fuzz input.
const SEPARATOR: &[u8] = b"\n--\n";
/// The DID document of the account that the seeds come from.
const DOCUMENT: &[u8] = include_bytes!("../fuzz/seeds/document/plc");

/// Bounds on a site, so that a small input cannot expand into a huge one.
const SITE_LIMITS: Limits = Limits {
    entries: Limit::count("", 5000),
    subfs_depth: Limit::count("", 256),
    ..Limits::NONE
};
/// How much of a decoded blob is read.
const MAX_DECODED_SIZE: u64 = 1 << 20;
/// As the time of a check, this lets a commit of any date pass.
const END_OF_TIME: i64 = i64::MAX;

/// Splits an input at each [`SEPARATOR`]. There is always at least one part.
fn parts(mut input: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    while let Some(end) = input.windows(SEPARATOR.len()).position(|window| window == SEPARATOR) {
        parts.push(&input[..end]);
        input = &input[end + SEPARATOR.len()..];
    }
    parts.push(input);
    parts
}

fn seed_did() -> Option<Did> {
    let document: Value = serde_json::from_slice(DOCUMENT).ok()?;
    document["id"].as_str()?.parse().ok()
}

/// Parses `json` as the document of the seeds' account.
fn parse_document(json: &[u8]) -> Option<Document> {
    let did = seed_did()?;
    Document::parse(&did, json.to_vec().into()).ok()
}

/// The input is a message of any event stream. Its body is tried as every kind, whatever its header says.
pub fn frame(input: &[u8]) -> bool {
    let Some(seen) = frame::peek(input, Collection::holds) else {
        return jetstream::parse(input).is_some();
    };

    let is_commit = match frame::decode::<CommitBody>(seen.body) {
        Some(commit) => commit.rev.time() >= 0 && car(commit.blocks),
        None => false,
    };
    // A notice is formatted too, since that cuts untrusted text.
    let notice = frame::decode::<Notice>(seen.body).map(|notice| notice.to_string());

    is_commit
        || UncheckedLabel::in_frame(seen.body).count() > 0
        || notice.is_some()
        || frame::decode::<AccountBody>(seen.body).is_some()
}

/// The input is a CAR file whose root is a commit. Checks that every block matches its hash, and that the two ways
/// of reading a file agree.
pub fn car(input: &[u8]) -> bool {
    let Some(document) = parse_document(DOCUMENT) else {
        return false;
    };
    // A mutated commit inside a CAR fails the hash check and is never parsed, so the input is also tried as a
    // bare commit.
    let is_commit = SignedCommit::verify(input.to_vec().into(), &document, END_OF_TIME).is_ok();
    let Ok(car) = Car::parse(input) else { return is_commit };

    for (cid, block) in car.blocks.iter() {
        assert_eq!(cid.digest(), Cid::of_cbor(block).digest());
    }
    if let Ok(picked) = Car::pick(input, car.root.as_slice(), u64::MAX) {
        for (cid, block) in picked.iter() {
            assert_eq!(car.blocks.get(cid), Some(block));
        }
    }
    SignedCommit::from_car(&car, &document, END_OF_TIME).is_ok()
}

/// The input is a list of MST nodes, root last. Checks that a range walk and a single-key walk never disagree.
pub fn proof(input: &[u8]) -> bool {
    let mut blocks = Blocks::default();
    let mut cids = Vec::new();
    for part in parts(input) {
        let mut node = part.to_vec();
        link_to_earlier_nodes(&mut node, &cids);
        cids.push(blocks.insert(node));
    }
    let Some(root) = cids.pop() else { return false };

    let mut range = Walk::new(root, Collection::key_ranges(), Limit::count("", 1000));
    let Ok(missing) = range.advance(&blocks) else {
        return false;
    };
    for (key, cid) in range.found() {
        let mut single = Walk::new(root, vec![KeyRange::key(key)], Limit::NONE);
        assert!(single.advance(&blocks).is_ok());
        assert_eq!(single.found().get(key), Some(cid));
    }
    missing.is_empty() && !range.found().is_empty()
}

/// A mutated node has a new CID, which the fuzzer could never guess for the parent's link. So the first byte of a
/// link's digest is taken as an index, and if there is an earlier node with that index, the link is pointed at it.
fn link_to_earlier_nodes(node: &mut [u8], earlier: &[Cid]) {
    for start in 0..node.len().saturating_sub(Cid::LENGTH - 1) {
        let link = &mut node[start..start + Cid::LENGTH];
        let Ok(cid) = Cid::from_bytes(link) else {
            continue;
        };
        let index = usize::from(cid.digest()[0]);
        if let Some(target) = earlier.get(index) {
            link.copy_from_slice(&target.to_bytes());
        }
    }
}

/// The input is a manifest, followed by its subfs records in the order in which they are requested. Checks that every
/// path is safe and has its parent, and that none is both a file and a directory.
pub fn record(input: &[u8]) -> bool {
    let Some(records) = gather_records(input) else {
        return false;
    };
    let Ok(layout) = expand::expand(&records) else {
        return false;
    };

    for path in layout.files.keys().chain(&layout.directories) {
        assert!(SitePath::try_from(path.to_string()).is_ok());
        if let Some((parent, _name)) = path.as_str().rsplit_once('/') {
            assert!(layout.directories.contains(parent));
        }
    }
    for path in layout.files.keys() {
        assert!(!layout.directories.contains(path));
    }
    true
}

fn gather_records(input: &[u8]) -> Option<SiteRecords> {
    let parts = parts(input);
    let (manifest, subfs_records) = parts.split_first()?;
    let site = SiteName {
        did: seed_did()?,
        rkey: "site".parse().ok()?,
    };

    let mut records = SiteRecords::new(site, manifest, SITE_LIMITS).ok()?;
    for record in subfs_records {
        let Some(subject) = records.next_wanted() else { break };
        records.supply(subject, record).ok()?;
    }
    Some(records)
}

/// The input is a blob. It is decoded in each way that a manifest can ask for.
pub fn blob(input: &[u8]) -> bool {
    let both = Content {
        blob: Cid::of_cbor(b""),
        base64: true,
        gzip: true,
    };
    let only_base64 = Content { gzip: false, ..both };
    let only_gzip = Content { base64: false, ..both };

    let mut is_accepted = false;
    for content in [both, only_base64, only_gzip] {
        let mut decoded = decode::decoder(input, content).take(MAX_DECODED_SIZE);
        is_accepted |= io::copy(&mut decoded, &mut io::sink()).is_ok();
    }
    is_accepted
}

/// The input is a DID document. Checks that its PDS is a bare origin, and that its key refuses a false signature.
pub fn document(input: &[u8]) -> bool {
    let Some(document) = parse_document(input) else {
        return false;
    };
    assert_eq!(document.pds.path(), "/");
    assert_eq!(document.pds.query(), None);
    assert_eq!(document.pds.username(), "");
    assert!(!document.key.has_signed(b"a message", &[1; 64]));
    true
}

/// The input is an audit log. Its first entry names the DID.
pub fn log(input: &[u8]) -> bool {
    let Some(did) = did_of_log(input) else {
        return false;
    };
    AuditLog::check(&did, input).is_ok()
}

fn did_of_log(log: &[u8]) -> Option<Did> {
    let entries: Value = serde_json::from_slice(log).ok()?;
    entries[0]["did"].as_str()?.parse().ok()
}

/// The input is an archive.
pub fn archive(input: &[u8]) -> bool {
    let Some(file) = rehash(input) else {
        return false;
    };
    Archive::open(file, SITE_LIMITS, &Progress::default()).is_ok()
}

/// A block whose content no longer matches the CID that it was stored under.
struct RenamedBlock {
    old: Cid,
    new: Cid,
}

/// Copies a CAR file to a temporary one. Each block is hashed again, and the later links to it are corrected, so that
/// a mutated block gets past the hash check.
fn rehash(input: &[u8]) -> Option<File> {
    let mut sections = Sections::open(input).ok()?;
    let mut renamed = Vec::new();
    let mut body = Vec::new();

    while let Ok(Some((old, _length))) = sections.next() {
        let mut block = Vec::new();
        sections.content().read_to_end(&mut block).ok()?;
        correct_links(&mut block, &renamed);

        let new = if old.is_cbor() {
            Cid::of_cbor(&block)
        } else {
            Cid::of_blob(&block)
        };
        if new != old {
            renamed.push(RenamedBlock { old, new });
        }
        car::write_section_start(&mut body, new, block.len() as u64).ok()?;
        body.extend(block);
    }

    let root = match renamed.iter().find(|block| Some(block.old) == sections.root) {
        Some(renamed_root) => Some(renamed_root.new),
        None => sections.root,
    };
    let mut file = tempfile::tempfile().ok()?;
    car::write_header(&mut file, root).ok()?;
    file.write_all(&body).ok()?;
    file.rewind().ok()?;
    Some(file)
}

fn correct_links(block: &mut [u8], renamed: &[RenamedBlock]) {
    for RenamedBlock { old, new } in renamed {
        let starts: Vec<usize> = memchr::memmem::find_iter(block, &old.to_bytes()).collect();
        for start in starts {
            block[start..start + Cid::LENGTH].copy_from_slice(&new.to_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn assert_accepts_its_seeds(name: &str, target: fn(&[u8]) -> bool) {
        let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(name);
        let seeds = crate::disk::children(&directory).unwrap();
        assert!(!seeds.is_empty(), "{name}");

        for seed in seeds {
            let input = std::fs::read(&seed).unwrap();
            assert!(target(&input), "{}", seed.display());
        }
    }

    /// The seeds come from the reference PDS and wispctl. If a seed were rejected, its target would fuzz only
    /// the first validation step.
    #[test]
    fn every_seed_is_accepted() {
        assert_accepts_its_seeds("frame", frame);
        assert_accepts_its_seeds("car", car);
        assert_accepts_its_seeds("proof", proof);
        assert_accepts_its_seeds("record", record);
        assert_accepts_its_seeds("blob", blob);
        assert_accepts_its_seeds("document", document);
        assert_accepts_its_seeds("log", log);
        assert_accepts_its_seeds("archive", archive);
    }
}
