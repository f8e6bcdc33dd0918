//! The last step of `purge` and `forget`: gets what they have erased removed from the backups.

use std::time::{Duration, Instant};

use super::options::Options;
use super::{backup, location, output};
use crate::backup::offsite::{Location, LocationName};
use crate::data::DataDir;
use crate::data::ledger::decisions::BackupAddress;
use crate::data::store::{BackupState, Backups, StoreError};

/// How long to wait for a daemon, which may have keys that this command lacks.
const DAEMON_TIMEOUT: Duration = Duration::from_secs(45);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Returns an error for each location of `--backup` that may still hold what was erased. A backup that is only ever
/// made by hand, such as on a disk in a drawer, gets a warning.
pub async fn erase_in_backups(options: &Options, data: &DataDir) -> anyhow::Result<Vec<String>> {
    let given = options.backup.backup.as_ref().map(LocationName::to_string);
    let states = data.store.backups.states().await?;

    let mut addresses = Vec::new();
    for state in &states {
        if state.is_kept_current || Some(&state.address.location) == given.as_ref() {
            addresses.push(state.address.clone());
        } else if state.holds_erased() {
            let location = &state.address.location;
            output::warn(&format!(
                "the backup at {location} holds what was erased until the next `backup` to it"
            ));
        }
    }

    for address in data.store.backups.decided().await?.left_to_old_mirror() {
        let location = &address.location;
        output::warn(&format!(
            "the old mirror's backup at {location} may hold what was erased, until `backup --take-over` makes it this one's"
        ));
    }

    let mut errors = Vec::new();
    for address in addresses {
        if let Some(cause) = erase_in(options, data, &address).await? {
            errors.push(still_held(&address.location, &cause));
        }
    }
    // Nothing has been copied to an unknown location, but it may be a backup that this mirror was restored from.
    if let Some(given) = given
        && !states.iter().any(|state| state.address.location == given)
        && let Err(error) = catch_up_given(options, data).await
    {
        errors.push(still_held(&given, &format!("{error:#}")));
    }
    Ok(errors)
}

fn still_held(location: &str, cause: &str) -> String {
    format!(
        "the backup at {location} may still hold what was erased: {cause}; \
         it is removed when the mirror next can, and if that backup is gone for good, `retire` it"
    )
}

async fn catch_up_given(options: &Options, data: &DataDir) -> anyhow::Result<()> {
    let Some(location) = location::to_keep_current(options)? else {
        return Ok(());
    };
    let takes_over = false;
    let copied = backup::catch_up(data, location, takes_over).await?;
    match copied.removal_error.or(copied.problems.into_iter().next()) {
        Some(cause) => anyhow::bail!(cause),
        None => Ok(()),
    }
}

/// Returns why the erasure has not reached the backup, if it has not.
async fn erase_in(options: &Options, data: &DataDir, address: &BackupAddress) -> Result<Option<String>, StoreError> {
    let mut failure = None;
    let location = reach(options, address);
    let mut may_lack_keys = location.is_none();
    if let Some(location) = location {
        let takes_over = false;
        failure = backup::catch_up(data, location, takes_over).await.err();
        // Without `--backup`, the keys at hand may be meant for something else.
        may_lack_keys = failure.is_some() && options.backup.backup.is_none() && is_bucket(address);
    }

    let backups = &data.store.backups;
    if may_lack_keys && data.store.database.has_other_writer() {
        wait_for_daemon(backups, address).await?;
    }

    let Some(state) = unreached(backups, address).await? else {
        return Ok(None);
    };
    let failure = failure.map(|error| error.root_cause().to_string());
    let cause = failure.or(state.removal_error).or(state.error);
    Ok(Some(
        cause.unwrap_or_else(|| "this command lacks its endpoint and keys".into()),
    ))
}

fn is_bucket(address: &BackupAddress) -> bool {
    matches!(address.location.parse(), Ok(LocationName::Bucket(_)))
}

/// The location, if the options give the means to reach it. Their lack is no error, since a daemon may have them.
fn reach(options: &Options, address: &BackupAddress) -> Option<Location> {
    let name: LocationName = address.location.parse().ok()?;
    let location = location::open(options, &name).ok()?;
    (location.address() == *address).then_some(location)
}

async fn wait_for_daemon(backups: &Backups, address: &BackupAddress) -> Result<(), StoreError> {
    let started = Instant::now();
    while started.elapsed() < DAEMON_TIMEOUT && unreached(backups, address).await?.is_some() {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(())
}

/// The backup's state, if an erasure has yet to reach it.
async fn unreached(backups: &Backups, address: &BackupAddress) -> Result<Option<BackupState>, StoreError> {
    let state = backups.state(address).await?;
    Ok(state.filter(|state| state.erasures > 0))
}
