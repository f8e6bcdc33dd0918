//! `run`: the daemon.

use std::process::ExitCode;

use super::options::Options;
use super::start;
use super::target::NamedTarget;
use crate::mirror::{Mirror, Mode};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror run alice.example.com          all of one account's sites
  wisp-mirror run --data-dir /srv/wisp       the whole network
  wisp-mirror run --config /etc/wisp-mirror/config.toml

The relay's firehose is about 165 GB a day, with or without targets.";

pub async fn run(options: &Options, targets: &[NamedTarget]) -> anyhow::Result<ExitCode> {
    let stop = start::stop_signal()?;
    let Some(opened) = stop.run_until_cancelled(start::open(options, targets, Mode::Daemon)).await else {
        return Ok(ExitCode::SUCCESS);
    };
    let mirror = opened?.mirror;
    tracing::info!("mirroring into {}", mirror.data.tree.root().display());
    let result = tokio::select! {
        result = mirror.run(&stop) => result,
        never = warn_of_missing_targets(&mirror) => match never {},
    };
    super::close(&mirror.data.store).await;
    result?;
    tracing::info!("stopped");
    Ok(ExitCode::SUCCESS)
}

/// The daemon waits for such a site to appear, but a typo should not go unremarked.
async fn warn_of_missing_targets(mirror: &Mirror) -> std::convert::Infallible {
    if mirror.backfilled().await.is_ok() {
        for missing in start::missing_targets(&mirror.data.store).await.unwrap_or_default() {
            tracing::warn!("{missing}");
        }
    }
    std::future::pending().await
}
