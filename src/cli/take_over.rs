//! The part of `verify --repair --publish` that makes this mirror the writer of a prefix that another has written to.
//!
//! 1. It stores the blocks and pins that keep withdrawn what the other writer had withdrawn, and says which.
//! 2. It waits until the served tree agrees with them.
//! 3. Only then does it let the publisher write there.

use std::sync::Arc;

use super::options::Options;
use super::{apply, output};
use crate::bucket::takeover::{Precaution, SitePrecaution, Takeover};
use crate::data::DataDir;
use crate::data::store::{Block, PinChange, Store, StoreError, Target};
use crate::s3::Bucket;

/// Returns the mirror to go on with. Its publisher has yet to write the head.
pub async fn run(
    options: &Options,
    mut data: Arc<DataDir>,
    bucket: &Bucket,
    takeover: Takeover,
) -> anyhow::Result<Arc<DataDir>> {
    let url = &bucket.url;
    let stored = data.store.uploads.bucket().await?;
    let is_daemon_bucket = stored.is_some_and(|stored| stored.is_active && bucket.is_described_by(&stored));
    anyhow::ensure!(
        data.store.database.is_exclusive() || is_daemon_bucket,
        "the daemon does not publish to {url}; stop it, and run this again"
    );

    for site in &takeover.precautions {
        let line = store_precaution(&data.store, site).await?;
        output::print(&line)?;
    }

    let is_applied = async |data: &DataDir| {
        let remaining = takeover.precautions_needed(&data.store).await?;
        Ok(remaining.is_empty())
    };
    if !takeover.precautions.is_empty() {
        let outcome = apply::until(options, data, is_applied).await?;
        anyhow::ensure!(
            outcome.is_done,
            "{url} is not taken over, since this mirror still serves what was withdrawn there; see `status`"
        );
        data = outcome.data;
    }

    takeover.complete(&data.store, bucket).await?;
    output::print(&format!("this mirror now writes to {url}"))?;
    Ok(data)
}

/// Returns the line that tells the operator.
async fn store_precaution(store: &Store, site: &SitePrecaution) -> Result<String, StoreError> {
    let name = &site.name;
    let reason = match site.precaution {
        Precaution::Pin(number) => match store.controls.set_pin(site.id, Some(number)).await? {
            PinChange::VersionIsGone => "the bucket serves an earlier version",
            PinChange::WasNotPinned | PinChange::From(_) => {
                return Ok(format!(
                    "pinned  {name} at version {number}, which the bucket serves; `unpin` serves the newest"
                ));
            }
        },
        Precaution::BlockUnlisted => "the bucket does not serve it",
        Precaution::BlockCutDown => "the bucket serves it without some of its files",
    };

    let target = Target {
        did: name.did.clone(),
        rkey: Some(name.rkey.clone()),
    };
    store.controls.set_block(&target, Block::Blocked).await?;
    Ok(format!("blocked {name}, since {reason}; `unblock` serves it again"))
}
