//! What can go wrong in a build, sorted by what to do about it.

use std::sync::Arc;

use crate::atproto::http::HttpError;
use crate::atproto::{Cid, Did};
use crate::data::blobs::BlobError;
use crate::data::quota::QuotaError;
use crate::data::store::{Failure, StoreError, VersionError};
use crate::data::tree::TreeError;
use crate::disk::DiskError;
use crate::limit::LimitExceeded;
use crate::wisp::proof::ProofError;
use crate::wisp::{SiteError, SitePath};
use crate::work::Cause;

#[derive(Debug, thiserror::Error)]
pub enum DownloadError {
    #[error("blob {cid} is missing from {host}; unless it turns up, the author must publish the file again")]
    Missing { cid: Cid, host: String },
    #[error(
        "blob {cid} is missing from {host}, or that host is failing; it answered HTTP 500, as Cocoon does for both"
    )]
    MissingOrFailing { cid: Cid, host: String },
    #[error("{host} sent bytes that do not match the hash of blob {cid}")]
    WrongBytes { cid: Cid, host: String },
    #[error("cannot download blob {cid}: {cause}")]
    Http { cid: Cid, cause: HttpError },
    #[error("the download ended without a result")]
    Lost,
    #[error(transparent)]
    Limit(LimitExceeded),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

/// Why one site could not be brought up to date. It keeps its last good version.
#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    #[error("a newer version has arrived")]
    Superseded,
    #[error(transparent)]
    Site(#[from] SiteError),
    #[error(transparent)]
    Limit(#[from] LimitExceeded),
    /// Unlike the others, this limit can clear when another site shrinks.
    #[error(transparent)]
    AccountFull(LimitExceeded),
    #[error(transparent)]
    MirrorFull(QuotaError),
    #[error("its author has named too many unknown accounts lately; it is tried again later")]
    TooManyNewAccounts,
    #[error("{path}: cannot decode the blob as {encoding}, which its record says it is: {cause}")]
    Decode {
        path: SitePath,
        encoding: &'static str,
        cause: std::io::Error,
    },
    #[error("{path}: {cause}")]
    Download {
        path: SitePath,
        owner: Did,
        cause: Arc<DownloadError>,
        made_progress: bool,
    },
    #[error("the stored proof is damaged: {0}")]
    Proof(#[from] ProofError),
    #[error(transparent)]
    Blob(#[from] BlobError),
    #[error(transparent)]
    Tree(#[from] TreeError),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    /// The same records would fail the same way.
    NewRecords,
    /// The fault is on this machine, so looking again costs nobody else anything.
    RetryOften,
    RetryPatiently,
}

impl From<VersionError> for BuildError {
    fn from(error: VersionError) -> Self {
        match error {
            VersionError::Superseded => Self::Superseded,
            VersionError::AccountFull(exceeded) => Self::AccountFull(exceeded),
            VersionError::Store(error) => Self::Store(error),
        }
    }
}

impl From<QuotaError> for BuildError {
    fn from(error: QuotaError) -> Self {
        if let QuotaError::Store(error) = error {
            Self::Store(error)
        } else {
            Self::MirrorFull(error)
        }
    }
}

impl BuildError {
    pub fn cause(&self) -> Cause {
        match self {
            Self::Site(SiteError::Limit(_))
            | Self::Limit(_)
            | Self::AccountFull(_)
            | Self::MirrorFull(_)
            | Self::TooManyNewAccounts => Cause::Limit,
            Self::Site(_) | Self::Tree(TreeError::Collision(_) | TreeError::Unsupported(_)) => Cause::Record,
            Self::Decode { .. } => Cause::Decode,
            Self::Download { cause, .. } => match **cause {
                DownloadError::Limit(_) => Cause::Limit,
                DownloadError::Disk(_) => Cause::Disk,
                _ => Cause::Download,
            },
            Self::Superseded | Self::Proof(_) | Self::Blob(_) | Self::Tree(_) | Self::Disk(_) | Self::Store(_) => {
                Cause::Disk
            }
        }
    }

    pub fn failure(&self) -> Failure {
        Failure {
            message: self.to_string(),
            is_local: self.cause() == Cause::Disk,
        }
    }

    pub fn remedy(&self) -> Remedy {
        match (self, self.cause()) {
            (
                Self::AccountFull(_)
                | Self::MirrorFull(_)
                | Self::TooManyNewAccounts
                | Self::Proof(_)
                | Self::Store(StoreError::Damaged(_) | StoreError::Ledger(_)),
                _,
            ) => Remedy::RetryPatiently,
            (_, Cause::Limit | Cause::Record | Cause::Decode) => Remedy::NewRecords,
            (_, Cause::Disk) => Remedy::RetryOften,
            _ => Remedy::RetryPatiently,
        }
    }
}
