//! What can be wrong with CAR data.

use std::io;

use crate::atproto::Cid;
use crate::text::excerpt;

#[derive(Debug, thiserror::Error)]
pub enum CarError {
    #[error("the CAR data is cut off")]
    Truncated,
    #[error("not valid CAR data: {0}")]
    Invalid(String),
    #[error("block {0} is larger than 2 MiB")]
    BlockTooLarge(Cid),
    #[error("cannot read the CAR data: {0}")]
    Io(io::Error),
}

impl From<io::Error> for CarError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof {
            Self::Truncated
        } else {
            Self::Io(error)
        }
    }
}

/// The reason is cut short, because a library's message may quote the untrusted data.
pub(super) fn invalid(reason: impl ToString) -> CarError {
    CarError::Invalid(excerpt(&reason.to_string()))
}
