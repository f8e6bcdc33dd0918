//! Why a resync failed, and whose fault that is. `status` shows the message, and the metrics count the cause.

use super::listing::ListingError;
use crate::atproto::Did;
use crate::atproto::commit::CommitError;
use crate::atproto::identity::DidError;
use crate::atproto::mst::MstError;
use crate::clock::network::{self, Skew};
use crate::data::store::StoreError;
use crate::follow::labeler::LabelerError;
use crate::work::Cause;

#[derive(Debug, thiserror::Error)]
pub(super) enum ResyncError {
    #[error(transparent)]
    Did(#[from] DidError),
    #[error(transparent)]
    Listing(ListingError),
    /// The database failed. This is not stored with the account, but handed to the queue runner.
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("its sites wait until the labeler {0} can be asked: {1}")]
    Labeler(Did, LabelerError),
}

impl From<ListingError> for ResyncError {
    fn from(error: ListingError) -> Self {
        match error {
            ListingError::Store(error) => Self::Store(error),
            other => Self::Listing(other),
        }
    }
}

impl ResyncError {
    /// Whether the fault is this machine's.
    pub fn is_local(&self) -> bool {
        match self {
            // A good commit seems to be from the future if our own clock is behind.
            Self::Listing(ListingError::Commit(CommitError::FromTheFuture(_))) => {
                matches!(network::skew(), Some(Skew::Behind(_)))
            }
            _ => self.cause() == Cause::Disk,
        }
    }

    pub fn cause(&self) -> Cause {
        match self {
            Self::Did(_) => Cause::Identity,
            Self::Labeler(..) => Cause::Stream,
            Self::Listing(ListingError::Limit(_) | ListingError::Tree(MstError::Limit(_))) => Cause::Limit,
            Self::Listing(ListingError::Disk(_)) | Self::Store(_) => Cause::Disk,
            Self::Listing(_) => Cause::Listing,
        }
    }
}
