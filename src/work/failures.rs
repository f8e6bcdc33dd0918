//! Counts failures by cause, for the metrics.
//!
//! The loops count, and the daemon reports the counts as `failures_total`.

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;

/// What a failure is counted as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A source of events or of labels could not be read.
    Stream,
    /// A DID could not be resolved.
    Identity,
    /// An account's records could not be fetched or proven.
    Listing,
    /// A blob could not be fetched.
    Download,
    /// The records do not describe a site that can be written.
    Record,
    /// A blob does not decode as its record says.
    Decode,
    /// Something is over one of the mirror's limits.
    Limit,
    /// This machine's disk or database failed.
    Disk,
}

/// The values of the metric's `cause` label. They must be in the order of [`Cause`], which is used as an index.
const NAMES: [&str; 8] = [
    "stream", "identity", "listing", "download", "record", "decode", "limit", "disk",
];

/// A counter for each [`Cause`]. Clones share their counts.
#[derive(Clone, Default)]
pub struct Failures(Arc<[Counter; NAMES.len()]>);

impl Failures {
    pub fn count(&self, cause: Cause) {
        self.0[cause as usize].inc();
    }

    /// The name and the count of every cause, even if the count is zero.
    pub fn by_name(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let counts = self.0.iter().map(Counter::get);
        NAMES.into_iter().zip(counts)
    }
}
