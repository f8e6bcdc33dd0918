//! Counts failures by cause, for the metrics.

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Stream,
    Identity,
    Listing,
    Download,
    Record,
    Decode,
    Limit,
    Disk,
}

/// In the order of [`Cause`].
const NAMES: [&str; 8] = [
    "stream", "identity", "listing", "download", "record", "decode", "limit", "disk",
];

/// Clones share their counts.
#[derive(Clone, Default)]
pub struct Failures(Arc<[Counter; NAMES.len()]>);

impl Failures {
    pub fn count(&self, cause: Cause) {
        self.0[cause as usize].inc();
    }

    pub fn by_name(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.into_iter().zip(self.0.iter().map(Counter::get))
    }
}
