//! Checks against the CC0 vectors of <https://github.com/bluesky-social/atproto-interop-tests>.
//!
//! They are read from `$ATPROTO_INTEROP_TESTS`; a test skips, saying so, where they are absent.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde_json::Value;

use super::cbor::Cbor;
use super::fixtures::build_tree;
use super::key::PublicKey;
use super::mst::{KeyRange, Walk, layer_of};
use super::plc::AuditLog;
use super::{Cid, Did, Handle, Rev, Rkey};
use crate::limit::Limit;

/// Returns `None`, and reports the skip, if the file is absent.
fn read(name: &str) -> Option<String> {
    let beside_checkout = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/interop");
    let directory = PathBuf::from(std::env::var_os("ATPROTO_INTEROP_TESTS").unwrap_or(beside_checkout.into()));
    if !directory.join(name).exists() {
        // Write directly to stderr, since the test harness captures `eprintln!`.
        writeln!(
            std::io::stderr(),
            "skipped {name}: set ATPROTO_INTEROP_TESTS to the vectors"
        )
        .unwrap();
        return None;
    }
    Some(std::fs::read_to_string(directory.join(name)).unwrap())
}

/// The cases in a JSON file, or none if it is absent.
fn cases(name: &str) -> Vec<Value> {
    let Some(text) = read(name) else { return Vec::new() };
    let cases: Vec<Value> = serde_json::from_str(&text).unwrap();
    assert!(!cases.is_empty());
    cases
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn texts(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(text).collect()
}

fn binary(value: &Value) -> Vec<u8> {
    STANDARD_NO_PAD.decode(text(value)).unwrap()
}

/// Checks that `T` accepts every line of the valid list for `kind`, and none of the invalid list.
fn check_syntax<T: FromStr>(kind: &str) {
    for (list, valid) in [("valid", true), ("invalid", false)] {
        let lines = read(&format!("syntax/{kind}_syntax_{list}.txt")).unwrap_or_default();
        for line in lines.lines() {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            assert_eq!(line.parse::<T>().is_ok(), valid, "{kind} {line:?}");
        }
    }
}

#[test]
fn identifiers() {
    check_syntax::<Did>("did");
    check_syntax::<Handle>("handle");
    check_syntax::<Rkey>("recordkey");
    check_syntax::<Rev>("tid");
}

#[test]
fn signatures_in_both_key_formats() {
    for case in cases("crypto/signature-fixtures.json") {
        let multikey = text(&case["publicKeyDid"]).strip_prefix("did:key:").unwrap();
        let message = binary(&case["messageBase64"]);
        let signature = binary(&case["signatureBase64"]);

        for (suite, key) in [
            ("Multikey", multikey),
            (text(&case["didDocSuite"]), text(&case["publicKeyMultibase"])),
        ] {
            let key = PublicKey::parse(suite, key).unwrap();
            let valid = key.has_signed(&message, &signature);
            assert_eq!(valid, case["validSignature"], "{}", case["comment"]);
        }
    }
}

#[test]
fn block_hashes() {
    for case in cases("data-model/data-model-fixtures.json") {
        let block = binary(&case["cbor_base64"]);
        assert_eq!(Cid::of_cbor(&block).to_string(), text(&case["cid"]));
        assert!(Cbor::whole(&block).is_some());
    }
}

#[test]
fn key_layers() {
    for case in cases("mst/key_heights.json") {
        assert_eq!(layer_of(text(&case["key"]).as_bytes()), case["height"], "{case}");
    }
}

#[test]
fn commit_proofs_show_additions_and_deletions() {
    for case in cases("firehose/commit-proof-fixtures.json") {
        let leaf: Cid = text(&case["leafValue"]).parse().unwrap();
        let added = texts(&case["adds"]);
        let deleted = texts(&case["dels"]);

        let mut keys_after = texts(&case["keys"]);
        keys_after.extend(&added);
        keys_after.retain(|key| !deleted.contains(key));
        let (root, mut blocks) = build_tree(&with_record(&keys_after, leaf));
        assert_eq!(root.to_string(), text(&case["rootAfterCommit"]));

        let in_proof = texts(&case["blocksInProof"]);
        blocks.retain(|cid| in_proof.contains(&cid.to_string().as_str()));

        let ranges = added.iter().chain(&deleted).map(|key| KeyRange::key(key)).collect();
        let mut walk = Walk::new(root, ranges, Limit::NONE);
        assert_eq!(walk.advance(&blocks).unwrap(), [], "{}", case["comment"]);
        assert_eq!(*walk.found(), with_record(&added, leaf));
    }
}

/// Maps every key to the same record.
fn with_record(keys: &[&str], record: Cid) -> BTreeMap<String, Cid> {
    keys.iter().map(|key| (key.to_string(), record)).collect()
}

/// These are from <https://github.com/did-method-plc/go-didplc>, and lie in the folder `plc`.
#[test]
fn the_audit_logs_pass_unless_their_names_say_invalid() {
    let names = [
        "bnewbold_robocracy",
        "bskyapp",
        "duplicate_rotation_keys",
        "empty_rotation_keys",
        "legacy_dholms",
        "nullification",
        "nullification_at_exactly_72h",
        "nullification_nontrivial",
        "nullified_tombstone",
        "tombstone",
        "invalid_nullification_reused_key",
        "invalid_nullification_too_slow",
        "invalid_sig_b64_newline",
        "invalid_sig_b64_padding_bits",
        "invalid_sig_b64_padding_chars",
        "invalid_sig_der",
        "invalid_sig_k256_high_s",
        "invalid_sig_p256_high_s",
        "invalid_update_nullified",
        "invalid_update_tombstoned",
    ];
    for name in names {
        let Some(log) = read(&format!("plc/log_{name}.json")) else {
            return;
        };
        let entries: Value = serde_json::from_str(&log).unwrap();
        let did: Did = text(&entries[0]["did"]).parse().unwrap();

        let checked = AuditLog::check(&did, log.as_bytes());
        assert_eq!(checked.is_err(), name.starts_with("invalid"), "{name}: {checked:?}");
    }
}
