//! What can go wrong in a build, sorted by what to do about it.
//!
//! Each [`BuildError`] has a [`Cause`], under which the metrics count it, and a [`Remedy`], from which `failure` works
//! out when to try again. Its message is what `status` shows for the site.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;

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

/// Why one blob could not be downloaded.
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
    /// The site has changed under its build. This is not counted as a failure, and the site is built again at once.
    #[error("a newer version has arrived")]
    Superseded,
    #[error(transparent)]
    Site(#[from] SiteError),
    #[error(transparent)]
    Limit(#[from] LimitExceeded),
    /// Unlike a limit on one site, this can clear when another site of the account shrinks.
    #[error(transparent)]
    AccountFull(LimitExceeded),
    /// There is no room under `--max-total-size`.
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
        /// The account whose PDS should have the blob.
        owner: Did,
        /// It is shared, since several builds can wait for one download.
        cause: Arc<DownloadError>,
        /// Whether other blobs did arrive from the same host.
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

/// What may make a failed build succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    /// The same records would fail the same way.
    NewRecords,
    /// The fault is on this machine, so looking again costs nobody else anything.
    RetryOften,
    /// The fault may clear by itself, but that can take long.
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
        match error {
            QuotaError::Store(error) => Self::Store(error),
            full => Self::MirrorFull(full),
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
        let is_passing_limit = matches!(
            self,
            Self::AccountFull(_) | Self::MirrorFull(_) | Self::TooManyNewAccounts
        );
        let is_damage = matches!(
            self,
            Self::Proof(_) | Self::Store(StoreError::Damaged(_) | StoreError::Ledger(_))
        );
        if is_passing_limit || is_damage {
            return Remedy::RetryPatiently;
        }
        match self.cause() {
            Cause::Limit | Cause::Record | Cause::Decode => Remedy::NewRecords,
            Cause::Disk => Remedy::RetryOften,
            _ => Remedy::RetryPatiently,
        }
    }
}

/// Runs `work`, but gives it up as soon as the site changes.
///
/// This is not an `async fn`, whose future would hold a second copy of `work`.
pub fn unless_superseded<F: Future>(
    cancel: &CancellationToken,
    work: F,
) -> impl Future<Output = Result<F::Output, BuildError>> {
    cancel
        .run_until_cancelled(work)
        .map(|finished| finished.ok_or(BuildError::Superseded))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::builder::fixtures::{disk_error, exceeded, failed_download, missing_blob, path};

    #[test]
    fn each_error_has_its_cause_and_its_remedy() {
        use Remedy::{NewRecords, RetryOften, RetryPatiently};

        let undecodable = BuildError::Decode {
            path: path("index.html"),
            encoding: "gzip",
            cause: std::io::ErrorKind::InvalidData.into(),
        };
        let conflict = SiteError::Conflict(path("index.html"));
        let damage = StoreError::Damaged("a page is unreadable".into());
        for (error, cause, remedy) in [
            (BuildError::Site(conflict), Cause::Record, NewRecords),
            (BuildError::Site(exceeded().into()), Cause::Limit, NewRecords),
            (BuildError::Limit(exceeded()), Cause::Limit, NewRecords),
            (undecodable, Cause::Decode, NewRecords),
            (BuildError::AccountFull(exceeded()), Cause::Limit, RetryPatiently),
            (BuildError::TooManyNewAccounts, Cause::Limit, RetryPatiently),
            (failed_download(missing_blob()), Cause::Download, RetryPatiently),
            (failed_download(disk_error().into()), Cause::Disk, RetryOften),
            (BuildError::Disk(disk_error()), Cause::Disk, RetryOften),
            (BuildError::Store(damage), Cause::Disk, RetryPatiently),
        ] {
            assert_eq!(error.cause(), cause, "{error}");
            assert_eq!(error.remedy(), remedy, "{error}");
        }
    }
}
