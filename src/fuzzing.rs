//! Entry points for the fuzz targets in `fuzz/`. Each returns whether its input was accepted. This module is
//! compiled only for tests and fuzzing.

use std::io::{Read, Seek, Write};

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
const DOCUMENT: &[u8] = include_bytes!("../fuzz/seeds/document/plc");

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
    serde_json::from_slice::<serde_json::Value>(DOCUMENT).ok()?["id"]
        .as_str()?
        .parse()
        .ok()
}

pub fn frame(input: &[u8]) -> bool {
    let Some(seen) = frame::peek(input, Collection::holds) else {
        return jetstream::parse(input).is_some();
    };
    let commit =
        frame::decode::<CommitBody>(seen.body).is_some_and(|commit| commit.rev.time() >= 0 && car(commit.blocks));
    let notice = frame::decode::<Notice>(seen.body).map(|notice| notice.to_string());
    commit
        || UncheckedLabel::in_frame(seen.body).count() > 0
        || notice.is_some()
        || frame::decode::<AccountBody>(seen.body).is_some()
}

pub fn car(input: &[u8]) -> bool {
    let Some(document) = seed_did().and_then(|did| Document::parse(&did, DOCUMENT.into()).ok()) else {
        return false;
    };
    // A mutated commit inside a CAR fails the hash check and is never parsed, so the input is also tried as a
    // bare commit.
    let is_commit = SignedCommit::verify(input.to_vec().into(), &document, i64::MAX).is_ok();
    let Ok(car) = Car::parse(input) else { return is_commit };
    for (cid, block) in car.blocks.iter() {
        assert_eq!(cid.digest(), Cid::of_cbor(block).digest());
    }
    if let Ok(picked) = Car::pick(input, &Vec::from_iter(car.root), u64::MAX) {
        assert!(picked.iter().all(|(cid, block)| car.blocks.get(cid) == Some(block)));
    }
    SignedCommit::from_car(&car, &document, i64::MAX).is_ok()
}

/// The input is a list of MST nodes, root last. If the first byte of a link's digest is the index of an
/// earlier node, the link is rewritten to that node's CID, so that mutated nodes stay reachable. Checks that
/// a range walk and a single-key walk never disagree.
pub fn proof(input: &[u8]) -> bool {
    let (mut blocks, mut cids) = (Blocks::default(), Vec::<Cid>::new());
    for part in parts(input) {
        let mut node = part.to_vec();
        for start in 0..node.len().saturating_sub(Cid::LENGTH - 1) {
            let link = &mut node[start..start + Cid::LENGTH];
            if let Some(earlier) = Cid::from_bytes(link)
                .ok()
                .and_then(|cid| cids.get(usize::from(cid.digest()[0])))
            {
                link.copy_from_slice(&earlier.to_bytes());
            }
        }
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

/// The input is a manifest, followed by its subfs records in the order in which they are requested.
pub fn record(input: &[u8]) -> bool {
    let expand = || {
        let (parts, site) = (
            parts(input),
            SiteName {
                did: seed_did()?,
                rkey: "site".parse().ok()?,
            },
        );
        let limits = Limits {
            entries: Limit::count("", 5000),
            subfs_depth: Limit::count("", 256),
            ..Limits::NONE
        };
        let mut records = SiteRecords::new(site, parts.first()?, limits).ok()?;
        for part in &parts[1..] {
            let Some(subject) = records.next_wanted() else { break };
            records.supply(subject, part).ok()?;
        }
        expand::expand(&records).ok()
    };
    let Some(layout) = expand() else { return false };
    for path in layout.files.keys().chain(&layout.directories) {
        assert!(SitePath::try_from(path.to_string()).is_ok());
        assert!(
            path.as_str()
                .rsplit_once('/')
                .is_none_or(|(parent, _)| layout.directories.contains(parent))
        );
    }
    assert!(layout.files.keys().all(|path| !layout.directories.contains(path)));
    true
}

pub fn blob(input: &[u8]) -> bool {
    let decodes = [(true, true), (true, false), (false, true)].map(|(base64, gzip)| {
        let decoder = decode::decoder(
            input,
            Content {
                blob: Cid::of_cbor(b""),
                base64,
                gzip,
            },
        );
        std::io::copy(&mut decoder.take(1 << 20), &mut std::io::sink()).is_ok()
    });
    decodes.contains(&true)
}

pub fn document(input: &[u8]) -> bool {
    let Some(document) = seed_did().and_then(|did| Document::parse(&did, input.to_vec().into()).ok()) else {
        return false;
    };
    assert!(document.pds.path() == "/" && document.pds.query().is_none() && document.pds.username().is_empty());
    assert!(!document.key.has_signed(b"a message", &[1; 64]));
    true
}

/// The input is an audit log. Its first entry names the DID.
pub fn log(input: &[u8]) -> bool {
    let did = || {
        serde_json::from_slice::<serde_json::Value>(input).ok()?[0]["did"]
            .as_str()?
            .parse::<Did>()
            .ok()
    };
    did().is_some_and(|did| AuditLog::check(&did, input).is_ok())
}

/// The input is an archive. Each block is hashed again, and the later links to it are corrected, so that a
/// mutated block gets past the hash check.
pub fn archive(input: &[u8]) -> bool {
    let rehash = || {
        let (mut sections, mut renamed, mut body) = (Sections::open(input).ok()?, Vec::<(Cid, Cid)>::new(), Vec::new());
        while let Ok(Some((cid, _))) = sections.next() {
            let mut block = Vec::new();
            sections.content().read_to_end(&mut block).ok()?;
            for (old, new) in &renamed {
                for start in Vec::from_iter(memchr::memmem::find_iter(&block, &old.to_bytes())) {
                    block[start..start + Cid::LENGTH].copy_from_slice(&new.to_bytes());
                }
            }
            let new = if cid.to_bytes()[1] == Cid::of_blob(b"").to_bytes()[1] {
                Cid::of_blob(&block)
            } else {
                Cid::of_cbor(&block)
            };
            renamed.extend((new != cid).then_some((cid, new)));
            car::write_section_start(&mut body, new, block.len() as u64).ok()?;
            body.extend(block);
        }
        let root = renamed
            .iter()
            .find(|(old, _)| Some(*old) == sections.root)
            .map(|(_, new)| *new)
            .or(sections.root);
        let mut file = tempfile::tempfile().ok()?;
        car::write_header(&mut file, root)
            .and_then(|()| file.write_all(&body))
            .and_then(|()| file.rewind())
            .ok()?;
        Some(file)
    };
    let limits = Limits {
        entries: Limit::count("", 5000),
        subfs_depth: Limit::count("", 256),
        ..Limits::NONE
    };
    rehash().is_some_and(|file| Archive::open(file, limits, &Progress::default()).is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seeds come from the reference PDS and wispctl. If a seed were rejected, its target would fuzz only
    /// the first validation step.
    #[test]
    fn every_seed_is_accepted() {
        let targets = [frame, car, proof, record, blob, document, log, archive];
        for (name, target) in ["frame", "car", "proof", "record", "blob", "document", "log", "archive"]
            .into_iter()
            .zip(targets)
        {
            let seeds =
                crate::disk::children(format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR")).as_ref()).unwrap();
            assert!(!seeds.is_empty(), "{name}");
            for seed in seeds {
                assert!(target(&std::fs::read(&seed).unwrap()), "{}", seed.display());
            }
        }
    }
}
