//! The blocks that an archive adds to the protocol's own. docs/archive-format.md specifies them.

use serde::{Deserialize, Serialize};

use crate::atproto::{Cid, Did, Handle, Rkey};

pub const FORMAT: &str = "wisp-mirror archive";
pub const VERSION: u64 = 1;
/// Keeps every block small enough for ordinary CAR tools.
pub const SITES_PER_PAGE: usize = 1000;

/// What every version of the root starts with.
#[derive(Debug, Deserialize)]
pub struct Label {
    pub format: String,
    pub version: u64,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Root {
    pub format: String,
    pub version: u64,
    pub created_at: String,
    /// Each is a list of links to [`SiteEntry`] blocks.
    pub pages: Vec<Cid>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SiteEntry {
    pub did: Did,
    pub rkey: Rkey,
    pub published_at: String,
    /// Deleted, inactive or blocked when it was archived: to be kept, and not served.
    pub withdrawn: bool,
    pub accounts: Vec<AccountEntry>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AccountEntry {
    pub did: Did,
    pub handle: Option<Handle>,
    /// A raw block of JSON.
    pub document: Cid,
    pub commit: Cid,
}
