//! The client for an S3-compatible store, which publishing and backups share.
//!
//! A gateway may stand before the store, and answer anything. So only the store's own words count as proof: that an
//! object is absent, that a listing has ended, or that a deletion has happened. `object_store` takes any 404 or 200 for
//! such proof. It therefore does the uploads and signs every request, but the other answers are read here.
//!
//! | File | Job |
//! |---|---|
//! | `address`, `credentials` | where a bucket is, and the keys to it |
//! | `client` | a [`Bucket`], which confines every call to a prefix |
//! | `uploading`, `replacing` | writing an object; writing it only in the place of an expected one |
//! | `reading`, `listing`, `deleting` | the other calls |
//! | `request`, `patience` | one signed request; how long to wait for it, and when to send it again |
//! | `error`, `xml` | sorting a store's answers by what the caller should do; reading its documents |

mod address;
mod client;
mod credentials;
mod deleting;
mod error;
mod listing;
mod patience;
mod reading;
mod replacing;
mod request;
#[cfg(test)]
mod scripted_store;
mod uploading;
mod xml;

pub use address::BucketUrl;
pub use client::Bucket;
pub use credentials::Keys;
pub use error::S3Error;
pub use listing::Object;
pub use reading::Download;
pub use replacing::Expected;
pub use uploading::Parts;

type Result<T, E = S3Error> = std::result::Result<T, E>;
