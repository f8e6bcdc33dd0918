//! The mirror's copy in an S3-compatible store, from which any number of servers can serve.
//!
//! One mirror writes under a prefix. Every object there is named by its hash and never changes, except for the *head*,
//! which says which version each site serves. So a site switches all at once, and a reader can cache everything else.
//! docs/bucket-format.md specifies the objects.
//!
//! | Side | File | Job |
//! |---|---|---|
//! | both | `format`, `chunks` | the objects, and how a large file is checked in pieces |
//! | writer | `publisher` | runs the loops, which use the next three |
//! | | `upload` | puts one version in the bucket |
//! | | `head` | writes what `desired_head` decides, if `ownership` allows it |
//! | | `deletion` | removes what the head no longer leads to |
//! | | `verify` | compares the bucket with the mirror |
//! | server | `reader` | polls the head and answers requests |
//! | | `objects`, `cache` | fetch, check and keep versions and files |

mod cache;
mod chunks;
mod deletion;
mod desired_head;
mod format;
mod head;
mod objects;
mod ownership;
mod publisher;
mod reader;
mod upload;
pub mod verify;

pub use ownership::refuse_other_writer;
pub use publisher::Publisher;
pub use reader::BucketReader;

use crate::data::store::{BucketState, StoreError};
use crate::s3::{Bucket, S3Error};
use crate::wisp::SiteName;

/// Why publishing to a bucket, or reading from one, failed.
#[derive(Debug, thiserror::Error)]
pub enum BucketError {
    #[error("the object store failed: {0}")]
    Remote(String),
    #[error("the bucket lacks {0}")]
    Missing(String),
    #[error("no mirror has published there; check the bucket's name and the prefix")]
    NoHead,
    #[error("{0} in the bucket is damaged")]
    Damaged(String),
    #[error("the bucket has format version {0}, which needs a newer release")]
    Newer(u64),
    #[error("another mirror writes to {0}; choose another prefix")]
    OtherWriter(String),
    #[error(
        "a copy of this mirror has written to {0}; if this one is to take over, run `verify --repair` with --publish"
    )]
    Overtaken(String),
    #[error("this mirror has not published to {0} at that endpoint; `sync` with --publish does")]
    NeverPublished(String),
    #[error("cannot read a file of {0}: {1}")]
    Unreadable(SiteName, std::io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<S3Error> for BucketError {
    fn from(error: S3Error) -> Self {
        match error {
            S3Error::Absent(key) => Self::Missing(key),
            S3Error::Damaged(key) => Self::Damaged(key),
            S3Error::Denied(cause) | S3Error::Refused(cause) | S3Error::Remote(cause) => Self::Remote(cause),
            S3Error::Conflict(_) => Self::Remote(error.to_string()),
        }
    }
}

impl Bucket {
    /// Whether the database's record is about this address.
    pub fn is_described_by(&self, state: &BucketState) -> bool {
        state.url == self.url.to_string() && state.endpoint == self.endpoint()
    }
}

type Result<T, E = BucketError> = std::result::Result<T, E>;
