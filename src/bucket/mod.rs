//! The mirror's copy in an S3-compatible store, from which any number of servers can serve.
//!
//! One writer runs `publisher`, which puts versions there with `upload`, switches sites with `head`, and tidies up
//! with `deletion`. Each server runs a `reader`.
//!
//! docs/bucket-format.md specifies what lies between them, and `format` implements that.

mod cache;
mod client;
mod deletion;
mod format;
mod head;
mod objects;
mod publisher;
mod reader;
mod upload;
pub mod verify;

pub use client::{Bucket, BucketUrl, Keys};
pub use head::refuse_other_writer;
pub use publisher::Publisher;
pub use reader::Reader;

use crate::data::blobs::BlobError;
use crate::data::store::StoreError;
use crate::wisp::SiteName;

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

impl BucketError {
    fn unreadable(site: &SiteName) -> impl Fn(BlobError) -> Self {
        |error| Self::Unreadable(site.clone(), std::io::Error::other(error))
    }
}

type Result<T, E = BucketError> = std::result::Result<T, E>;
