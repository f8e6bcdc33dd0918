//! Opens and closes the data directory for a command.
//!
//! Only one process at a time holds the writer's lock, and only that process changes the served tree. A command
//! therefore opens the mirror in one of three ways:
//!
//! - [`read_only`] takes no lock, and works beside a daemon.
//! - [`for_change`] can store a decision, such as a block, whether or not a daemon runs.
//! - [`as_only_writer`] gets the writer's lock or fails.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::options::Options;
use crate::data::DataDir;
use crate::data::store::{Database, StoreError};

/// How long blocking work may delay the exit. All such work is safe to interrupt at any point.
pub const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// How long [`as_only_writer`] waits for the writer's lock.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);
const LOCK_RETRY_PAUSE: Duration = Duration::from_millis(50);

/// What a command that only reads says of a database that it cannot bring up to date.
pub const DATABASE_IS_BEHIND: &str =
    "mirror.db is older than blobs/, and lacks later versions or decisions; `verify --repair` catches up";

pub async fn read_only(options: &Options) -> anyhow::Result<Arc<DataDir>> {
    let directory = options.data_dir()?;
    let database = Database::open_read_only(&directory).await?;
    Ok(DataDir::with_database(database, &directory, options.min_free_space()))
}

/// Opens the mirror for writing, and creates it if there is none. Takes the writer's lock if it is free, and otherwise
/// opens the database alongside the process that holds it.
pub async fn for_change(options: &Options) -> anyhow::Result<Arc<DataDir>> {
    let directory = options.data_dir()?;
    match DataDir::open_exclusive(&directory, options.min_free_space()).await {
        Ok(data) => Ok(data),
        Err(StoreError::Locked(_)) => {
            let database = Database::open_beside_writer(&directory).await?;
            Ok(DataDir::with_database(database, &directory, options.min_free_space()))
        }
        Err(error) => Err(error.into()),
    }
}

/// Like [`for_change`], but fails if there is no mirror, so that a mistyped `--data-dir` does not create one.
pub async fn existing_for_change(options: &Options) -> anyhow::Result<Arc<DataDir>> {
    let directory = options.data_dir()?;
    Database::check_exists(&directory)?;
    for_change(options).await
}

/// Opens the mirror again without the writer's lock, if this process holds it. A daemon can then start during a long
/// command that leaves the served tree alone.
pub async fn release_writer_lock(options: &Options, data: Arc<DataDir>) -> anyhow::Result<Arc<DataDir>> {
    if !data.store.database.is_exclusive() {
        return Ok(data);
    }
    data.store.database.close().await;
    drop(data);

    let directory = options.data_dir()?;
    let database = Database::open_beside_writer(&directory).await?;
    Ok(DataDir::with_database(database, &directory, options.min_free_space()))
}

/// Takes the writer's lock, retrying briefly. A short command, or a daemon that is stopping, may hold it for a moment.
pub async fn as_only_writer(options: &Options) -> anyhow::Result<Arc<DataDir>> {
    let directory = options.data_dir()?;
    let started = Instant::now();
    loop {
        match DataDir::open_exclusive(&directory, options.min_free_space()).await {
            Ok(data) => return Ok(data),
            Err(StoreError::Locked(_)) if started.elapsed() < LOCK_TIMEOUT => {
                tokio::time::sleep(LOCK_RETRY_PAUSE).await;
            }
            Err(error) => return Err(error.into()),
        }
    }
}

/// Closes the database, which checkpoints SQLite's write-ahead log. That is safe to skip, so a timeout
/// keeps it from delaying the exit.
pub async fn close(database: &Database) {
    tokio::time::timeout(EXIT_TIMEOUT, database.close()).await.ok();
}
