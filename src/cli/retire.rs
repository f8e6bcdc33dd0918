//! `retire`: forgets a backup or a bucket that is gone for good, so that `purge` and `status` stop waiting for it.

use std::process::ExitCode;

use clap::Args;

use super::options::Options;
use super::{open, output};
use crate::backup::offsite::LocationName;
use crate::data::store::Store;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror retire /mnt/usb/wisp
  wisp-mirror retire s3://sites/mirror

Nothing is deleted there. Stop giving it as --backup or --publish first, or the next run takes it up again.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// A backup, or the bucket of --publish, as `status` shows it
    #[arg(value_name = "LOCATION")]
    location: LocationName,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let location = arguments.location.to_string();
    let data = open::existing_for_change(options).await?;
    let store = &data.store;

    // A daemon would go on writing there, to tables that are no longer about anything.
    anyhow::ensure!(
        store.database.is_exclusive() || !is_being_published(store, &location).await?,
        "the daemon publishes to {location}; restart or reload it without that --publish first"
    );

    let was_backup = store.backups.retire(&location).await?;
    let was_bucket = store.uploads.retire_bucket(&location).await?;
    let known = known_locations(store).await?;
    open::close(&store.database).await;

    if !was_backup && !was_bucket {
        let others = match known.as_slice() {
            [] => "it has neither".to_owned(),
            known => format!("it has {}", known.join(" and ")),
        };
        anyhow::bail!("{location} is not a backup or a bucket of this mirror; {others}");
    }
    output::print(&format!(
        "retired {location}; whatever is left there stays, and no block or erasure will reach it"
    ))?;
    Ok(ExitCode::SUCCESS)
}

async fn is_being_published(store: &Store, location: &str) -> anyhow::Result<bool> {
    let bucket = store.uploads.bucket().await?;
    Ok(bucket.is_some_and(|bucket| bucket.is_active && bucket.url == location))
}

async fn known_locations(store: &Store) -> anyhow::Result<Vec<String>> {
    let backups = store.backups.states().await?;
    let mut locations: Vec<String> = backups.into_iter().map(|state| state.address.location).collect();
    locations.extend(store.uploads.bucket().await?.map(|bucket| bucket.url));
    Ok(locations)
}
