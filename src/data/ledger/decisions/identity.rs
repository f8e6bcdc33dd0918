//! An account's handle and audit log, in `0-decisions/identities/`.
//!
//! Unlike the other decisions, these hide nothing and can be fetched again. So their files are not flushed.

use serde::{Deserialize, Serialize};

use super::Decisions;
use crate::atproto::Handle;
use crate::data::ledger::Key;

/// What names an account offline, and proves its keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    /// The account's handle, if it has been confirmed.
    pub handle: Option<Handle>,
    /// The handle that its DID document claims, confirmed or not. Patterns of `--exclude` match this one too.
    pub claimed_handle: Option<Handle>,
    /// The JSON of a did:plc's audit log, exactly as it was served.
    pub audit_log: Option<String>,
    /// Whether `audit_log` came from an archive, and not from the PLC directory.
    pub is_log_imported: bool,
}

impl Identity {
    pub const DIRECTORY: &str = "identities";
}

impl Decisions for Identity {
    const IF_LOST: &str = "the next `run` or `sync` fetches its handle and its audit log again";

    fn name(key: Key) -> String {
        format!("{}/{key}", Self::DIRECTORY)
    }

    fn safest() -> Self {
        Self::default()
    }
}
