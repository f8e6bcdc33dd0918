//! The decisions that hold for the whole mirror, in `0-decisions/mirror`.
//!
//! Most of them come from the options of the last `run` or `sync`. They are kept so that other commands, and a
//! database that is made again, go by the same ones.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Decisions;
use crate::data::ledger::Key;
use crate::data::ledger::expiry::Promise;

/// The format of the whole ledger. [`MirrorDecisions`] carries it.
pub const FORMAT: u32 = 1;

/// What holds for the whole mirror.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MirrorDecisions {
    /// The [`FORMAT`] that the ledger was written in.
    pub format: u32,
    #[serde(flatten)]
    pub setup: Setup,
    /// What a site is promised, unless it has a promise of its own.
    pub retention: Promise,
    /// An erasure has begun, and some of what it erases may still be on the disk.
    pub is_erasing: bool,
}

/// What the options of the last `run` or `sync` said, as far as later commands go by it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Setup {
    /// Each is `DID/RKEY`, where either part may be `*`.
    pub targets: Vec<String>,
    /// What each handle that was given as a target last resolved to.
    pub target_handles: BTreeMap<String, String>,
    /// The patterns of `--exclude`.
    pub exclusions: Vec<String>,
    /// Each labeler's DID, with the values that hide.
    pub labelers: BTreeMap<String, Vec<String>>,
    /// Each of the operator's own domains, with its site as `DID/RKEY`. The base domain has no site.
    pub hosts: Vec<(String, Option<String>)>,
    pub bucket: Option<BucketWriter>,
}

/// The bucket that `--publish` writes to, and this mirror's name there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct BucketWriter {
    pub url: String,
    pub endpoint: String,
    pub writer: String,
    /// The generation of the last head that this mirror has tried to write. A copy of the mirror that finds a later
    /// one in the bucket knows that it has fallen behind.
    pub generation: i64,
    pub is_active: bool,
}

impl Default for MirrorDecisions {
    fn default() -> Self {
        Self {
            format: FORMAT,
            setup: Setup::default(),
            retention: Promise::BEFORE_ANY_RUN,
            is_erasing: false,
        }
    }
}

impl Decisions for MirrorDecisions {
    const IF_LOST: &str =
        "no site is served until the next `run` or `sync`, and no version expires until you state the --keep- options";

    fn name(_: Key) -> String {
        "mirror".into()
    }

    /// Every site is excluded, until the next `run` or `sync` states the real patterns.
    fn safest() -> Self {
        let setup = Setup {
            exclusions: vec!["*/*".into()],
            ..Setup::default()
        };
        Self {
            setup,
            retention: Promise::EVERYTHING,
            ..Self::default()
        }
    }
}
