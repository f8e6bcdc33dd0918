//! What every loop is made of. Nothing here knows what a loop's work is.
//!
//! Work comes in two shapes. A [`QueueRunner`] starts a job for each account or site that is due in SQLite. A
//! [`Chore`] is work on the mirror as a whole, which is repeated with a rest between its rounds.
//!
//! Three things hold work back: a [`ConcurrencyLimit`] bounds how much runs at once, a [`RateLimit`] how often it runs,
//! and a [`Backoff`] how soon it is tried again after a failure.
//!
//! The daemon learns how the loops fare from their [`Heartbeats`] and from the counts in [`Failures`].

mod chore;
mod concurrency;
mod failures;
mod heartbeat;
mod pacing;
mod queue;
mod retry;

pub use chore::Chore;
pub use concurrency::{ConcurrencyLimit, KeyedConcurrencyLimit, Permit};
pub use failures::{Cause, Failures};
pub use heartbeat::{Heartbeat, Heartbeats};
pub use pacing::{KeyedRateLimit, RateLimit};
pub use queue::QueueRunner;
pub use retry::{Backoff, Retry};

use crate::data::store::StoreError;
use crate::disk::DiskError;

/// How often `sync` tries an account or a site that makes no progress.
pub const SYNC_ATTEMPTS: u32 = 4;
/// A job that holds more bytes of records than this in memory counts as heavy. Few of those run at once.
pub const HEAVY_JOB_SIZE: u64 = 4 << 20;

/// How long the loops run, and whether they may use the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// `run`: follows the stream until stopped.
    Daemon,
    /// `sync`: catches up once.
    Once,
    /// Commands such as `block`: makes the disk agree with the database, without the network.
    Offline,
}

impl Mode {
    /// A row that has failed this often is not tried again. The daemon never gives up.
    fn max_attempts(self) -> u32 {
        match self {
            Self::Daemon => u32::MAX,
            Self::Once | Self::Offline => SYNC_ATTEMPTS,
        }
    }
}

/// Ends a loop, and with it the process. A fault of one account or site is stored in its row instead.
#[derive(Debug, thiserror::Error)]
pub enum LoopError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("internal error: {0}")]
    Internal(String),
}
