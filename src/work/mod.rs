//! What every loop is made of: a queue runner, limits on concurrency, pacing, and signs of life.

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
    fn max_attempts(self) -> u32 {
        if self == Self::Daemon { u32::MAX } else { SYNC_ATTEMPTS }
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
