//! Makes the served tree agree with a change that a command has stored, such as a block or a pin.
//!
//! Storing the change only queues work. A command may not report success until that work is done, and only the process
//! with the writer's lock may do it. So the command either waits for that process, or does the work itself.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::bucket;
use super::options::Options;
use crate::daemon::Daemon;
use crate::data::DataDir;
use crate::data::store::{Scope, StoreError};
use crate::work::Mode;

/// How long to wait for another process to do the work.
const DAEMON_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// How [`until`] ended.
pub struct ApplyOutcome {
    /// The mirror to go on with. It has been opened again if this process has taken over the writer's lock.
    pub data: Arc<DataDir>,
    /// Whether the condition came true. Asking it again could say no, since the daemon goes on to other changes.
    pub is_done: bool,
}

/// Gets the work that is queued in the database done. If another process holds the writer's lock, waits until
/// `is_done` says so or [`DAEMON_TIMEOUT`] has passed. Otherwise does the work in this process.
pub async fn until(
    options: &Options,
    mut data: Arc<DataDir>,
    is_done: impl AsyncFn(&DataDir) -> Result<bool, StoreError>,
) -> anyhow::Result<ApplyOutcome> {
    let started = Instant::now();
    while !data.store.database.is_exclusive() && started.elapsed() < DAEMON_TIMEOUT {
        if is_done(&data).await? {
            return Ok(ApplyOutcome { data, is_done: true });
        }
        tokio::time::sleep(POLL_INTERVAL).await;

        // The other writer may have ended meanwhile, and then nobody else will do the work.
        let reopened = DataDir::open_exclusive(data.tree.root(), options.min_free_space()).await;
        if let Ok(exclusive) = reopened {
            data = exclusive;
        }
    }

    if data.store.database.is_exclusive() {
        offline(options, &data).await?;
    }
    let is_done = is_done(&data).await?;
    Ok(ApplyOutcome { data, is_done })
}

/// Makes the served tree agree with the database, for a command that holds the writer's lock. It runs the daemon's
/// loops once, without following anything.
pub async fn offline(options: &Options, data: &Arc<DataDir>) -> anyhow::Result<()> {
    let resolver = options.resolver()?;
    let no_targets = Scope::Targets(Vec::new());
    let no_labelers = Vec::new();
    let mut config = options.daemon_config(resolver, no_targets, no_labelers, Mode::Offline)?;
    config.bucket = bucket::for_offline_command(options, &data.store.uploads).await?;

    let daemon = Daemon::open(data.clone(), config).await?;
    let unfinished = daemon.sync().await?;

    if let Some(error) = unfinished.hook {
        tracing::warn!("{error}");
    }
    if let Some(error) = unfinished.bucket {
        tracing::warn!("{error}");
    }
    Ok(())
}
