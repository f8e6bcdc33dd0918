//! The client for an S3-compatible store, which publishing and backups share.
//!
//! | File | Job |
//! |---|---|
//! | `address`, `credentials` | where a bucket is, and the keys to it |
//! | `client` | the calls, each with a timeout and confined to a prefix |
//! | `error` | sorts a store's answers by what the caller should do |

mod address;
mod client;
mod credentials;
mod error;

pub use address::BucketUrl;
pub use client::{Bucket, Download, Expected, Object, Parts};
pub use credentials::Keys;
pub use error::S3Error;

type Result<T, E = S3Error> = std::result::Result<T, E>;
