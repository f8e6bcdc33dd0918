//! From SQLite to the disk: makes the served tree hold what the database says it should.
//!
//! The queue of sites runs one `job` for each site that may have changed. The job first puts the site's directory in
//! order. If the records have changed too, it then builds them, in four steps:
//!
//! | Step | Does | With the help of |
//! |---|---|---|
//! | `plan` | works out the site's files, and which blobs are missing | `records`, `settling` |
//! | `download` | fetches those blobs | `pds_supplier` |
//! | `stage` | decodes the blobs into a new directory | `succession`, `tree_writer`, `gzip_writer`, `twins` |
//! | `publish` | keeps the version, and swaps its directory in | `origin` |
//!
//! `intake` owns the order of everything after the plan, and `import` uses it too. `admission` decides when a build
//! may take each step. `partial` keeps what it can of a named site that fails, and [`upkeep`] has the chores between
//! builds.
//!
//! A job's own decisions are functions with no I/O. `course` says what it does next, and `failure` what follows an
//! error.
//!
//! Nothing here resolves a name or lists records. A build that needs those queues the account in SQLite.

mod admission;
mod arrivals;
mod blueprint;
mod course;
mod download;
mod error;
mod failure;
#[cfg(test)]
mod fixtures;
mod gzip_writer;
mod intake;
mod job;
mod origin;
mod partial;
mod pds_supplier;
mod plan;
mod publish;
mod records;
mod settling;
mod stage;
mod succession;
mod tree_writer;
mod twins;
pub mod upkeep;
mod workspace;

use std::sync::Arc;
use std::time::Duration;

pub use arrivals::Announcer;
pub use blueprint::Blueprint;
pub use download::{DownloadMetrics, TAKEOVER_TIME};
pub use error::BuildError;
pub use failure::final_outcome;
pub use intake::{Intake, Supplier};
pub use origin::{Origin, Purpose, Terms};
pub use publish::Gain;
pub use workspace::Workspace;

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
    workspace: Arc<Workspace>,
    config: BuilderConfig,
    planner: Planner,
    downloader: Arc<Downloader>,
    admission: Admission,
    failures: Failures,
}

impl Builder {
    pub fn new(
        data: Arc<DataDir>,
        client: Client,
        config: BuilderConfig,
        downloads: DownloadMetrics,
        failures: Failures,
    ) -> Self {
        let workspace = Workspace::of(data);
        let planner = Planner::new(workspace.clone(), config);
        let downloader = Downloader::new(&workspace, client, config.limits, downloads);
        Self {
            workspace,
            config,
            planner,
            downloader: Arc::new(downloader),
            admission: Admission::default(),
            failures,
        }
    }
}
