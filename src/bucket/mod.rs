//! The mirror's copy in an S3-compatible store, from which any number of servers can serve.
//!
//! One mirror writes under a prefix. Every object there is named by its hash and never changes, except for the *head*,
//! which says which version each site serves. So a site switches all at once, and a reader can cache everything else.
//! docs/bucket-format.md specifies the objects.
//!
//! | Side | File | Job |
//! |---|---|---|
//! | both | `format`, `chunks` | the objects, and how a large file is checked in pieces |
//! | writer | `publisher` | runs the loops, and `failures` keeps what has gone wrong in them |
//! | | `upload_loop`, `upload` | choose the next sites; put one version in the bucket |
//! | | `head` | writes what `desired_head` decides, if `ownership` allows it, when `head_timing` says |
//! | | `deletion` | removes what the head no longer leads to |
//! | | `adoption` | learns what a bucket holds when the database does not know |
//! | | `takeover` | what a mirror must withdraw before it succeeds another writer |
//! | | `verify` | compares the bucket with the mirror |
//! | server | `reader` | polls the head and answers requests |
//! | | `objects`, `cache` | fetch, check and keep versions and files |

mod adoption;
mod cache;
mod chunks;
mod deletion;
mod desired_head;
mod failures;
mod format;
mod head;
mod head_timing;
mod objects;
mod ownership;
mod publisher;
mod reader;
pub mod takeover;
mod upload;
mod upload_loop;
pub mod verify;

pub use ownership::{check_last_head, refuse_other_writer};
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
    /// The store works, but does not take this one object.
    #[error("the object store failed: {0}")]
    Refused(String),
    #[error("the bucket lacks {0}")]
    Missing(String),
    #[error("no mirror has published there; check the bucket's name and the prefix")]
    NoHead,
    #[error("{0} in the bucket is damaged")]
    Damaged(String),
    #[error("the bucket has format version {0}, which needs a newer release")]
    Newer(u64),
    #[error(
        "another mirror writes to {0}; choose another prefix, or if this one is to take over, \
         run `verify --repair --publish {0}`"
    )]
    OtherWriter(String),
    #[error(
        "a copy of this mirror has written to {0}; if this one is to take over, run `verify --repair --publish {0}`"
    )]
    Overtaken(String),
    #[error("{0} lists none of this mirror's sites, so it is not taken over; choose another prefix")]
    Unrelated(String),
    #[error("its head is not the last one that this mirror wrote; `run` or `sync` with --publish writes it again")]
    WrongHead,
    #[error("this mirror has not published to {0} at that endpoint; `sync` with --publish does")]
    NeverPublished(String),
    #[error("cannot read one of its files: {0}")]
    Unreadable(std::io::Error),
    #[error("cannot upload {0}: {1}")]
    Upload(SiteName, Box<BucketError>),
    #[error("internal error: {0}")]
    Internal(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<S3Error> for BucketError {
    fn from(error: S3Error) -> Self {
        match error {
            S3Error::Absent(key) => Self::Missing(key),
            S3Error::Damaged(key) => Self::Damaged(key),
            S3Error::Refused(cause) => Self::Refused(cause),
            S3Error::Denied(cause) | S3Error::Remote(cause) => Self::Remote(cause),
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
