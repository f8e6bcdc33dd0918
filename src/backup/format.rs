//! The blocks that an archive adds to the protocol's own. docs/archive-format.md specifies them.
//!
//! The format is released, so no name here may change. A new field must be optional, since older archives lack it.

use serde::{Deserialize, Serialize};

use crate::atproto::{Cid, Did, Handle, Rkey};
use crate::wisp::SiteName;

pub const FORMAT: &str = "wisp-mirror archive";
pub const VERSION: u64 = 1;
/// The list of sites is split into pages of this size, to keep every block small enough for ordinary CAR tools.
pub const SITES_PER_PAGE: usize = 1000;
/// The most earlier versions of one site.
pub const MAX_HISTORY: usize = 20_000;

/// The fields that the root block has in every version of the format. They are read first, to identify the file.
#[derive(Debug, Deserialize)]
pub struct FormatHeader {
    pub format: String,
    pub version: u64,
}

/// The root block of an archive.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Root {
    pub format: String,
    pub version: u64,
    pub created_at: String,
    /// Links to pages. Each page is a list of links to [`SiteEntry`] blocks.
    pub pages: Vec<Cid>,
}

/// One archived site, and its last version in the archive.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SiteEntry {
    pub did: Did,
    pub rkey: Rkey,
    /// When the mirror published the last version, in RFC 3339.
    pub published_at: String,
    /// Whether the site was deleted, inactive or blocked when it was archived. An import keeps such a
    /// site, but does not serve it.
    pub withdrawn: bool,
    /// Whether its author had deleted it, or its account.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub deleted: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pin: Option<PinEntry>,
    /// The highest version that the site had when it was last deleted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retracted_up_to: Option<u64>,
    /// The site's own account, and each other one whose files the last version includes.
    pub accounts: Vec<AccountEntry>,
    /// The last version's number. Only `archive --history` writes it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub number: Option<u64>,
    /// Links to the [`VersionEntry`] blocks of the earlier versions, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<Cid>,
}

/// The version at which a site was pinned.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PinEntry {
    pub number: u64,
    /// False if a block, a label or a takedown hid the site all the same.
    pub served: bool,
}

impl SiteEntry {
    pub fn name(&self) -> SiteName {
        SiteName {
            did: self.did.clone(),
            rkey: self.rkey.clone(),
        }
    }

    pub fn last_version(&self) -> VersionEntry {
        VersionEntry {
            number: self.number,
            published_at: self.published_at.clone(),
            accounts: self.accounts.clone(),
        }
    }
}

/// One version of an archived site.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VersionEntry {
    pub number: Option<u64>,
    pub published_at: String,
    pub accounts: Vec<AccountEntry>,
}

/// An account whose records the site uses, with the signed commit that proves them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AccountEntry {
    pub did: Did,
    pub handle: Option<Handle>,
    /// A link to the account's DID document, stored as a raw block of JSON.
    pub document: Cid,
    pub commit: Cid,
    /// A link to the audit log of a did:plc, stored as a raw block of JSON.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log: Option<Cid>,
}
