//! From SQLite to the disk: makes the served tree hold what the database says it should.
//!
//! `job` runs once for each queued site. A new version goes through `plan`, `download`, `stage` and
//! `publish`, and `admission` decides when it may. `succession` tells whether it is new at all, and `partial` keeps
//! what it can of a named site that fails. `upkeep` has the chores between builds.
//!
//! Nothing here resolves a name or lists records. A build that needs those queues the account in SQLite.

mod admission;
mod arrivals;
mod download;
mod error;
mod gzip_writer;
mod job;
mod partial;
mod plan;
mod publish;
mod stage;
mod succession;
mod tree_writer;
mod twins;
pub mod upkeep;

use std::sync::Arc;
use std::time::Duration;

pub use download::{DownloadMetrics, TAKEOVER_TIME};
pub use error::BuildError;
pub use stage::{Content, Origin, Stager};

use self::admission::Admission;
use self::download::Downloader;
use self::plan::Planner;
use crate::atproto::http::Client;
use crate::data::DataDir;
use crate::limit::Limits;
use crate::work::{Failures, Mode};

#[derive(Clone, Copy, Debug)]
pub struct BuilderConfig {
    pub mode: Mode,
    pub limits: Limits,
    /// How long an author must be quiet before a change to subfs records alone is built.
    pub settle: Duration,
}

/// What all builds share. [`Builder::build`] is the job for the queue of sites.
pub struct Builder {
    data: Arc<DataDir>,
    pub settings: BuilderConfig,
    planner: Planner,
    downloader: Arc<Downloader>,
    admission: Admission,
    failures: Failures,
}

impl Builder {
    pub fn new(
        data: Arc<DataDir>,
        client: Client,
        settings: BuilderConfig,
        downloads: DownloadMetrics,
        failures: Failures,
    ) -> Self {
        Self {
            planner: Planner::new(data.clone(), settings),
            downloader: Arc::new(Downloader::new(data.clone(), client, settings.limits, downloads)),
            admission: Admission::default(),
            data,
            settings,
            failures,
        }
    }
}
