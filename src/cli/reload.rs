//! Reads the configuration again, for a server that has been sent SIGHUP.
//!
//! A process's arguments and environment stay as they were, so what can change is the config file. If the new
//! configuration is faulty, the server logs that and goes on with the old one.

use std::convert::Infallible;

use tokio::signal::unix::Signal;

use super::options::Options;
use super::{Cli, config_file, systemd};

/// At each SIGHUP, parses the process's arguments and config file again, and gives them to `apply`.
/// `apply` must check all that it can before it changes anything.
pub async fn on_hangup(
    mut hangups: Signal,
    started_with: &Options,
    apply: impl AsyncFn(&Cli) -> anyhow::Result<()>,
) -> Infallible {
    while hangups.recv().await.is_some() {
        systemd::reloading();
        if let Err(error) = reload(started_with, &apply).await {
            tracing::error!("cannot reload, so the old configuration stays: {error:#}");
        }
        systemd::reloaded();
    }
    std::future::pending().await
}

async fn reload(started_with: &Options, apply: &impl AsyncFn(&Cli) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let cli = parse_again()?;
    apply(&cli).await?;

    for option in changes_needing_restart(started_with, &cli.options) {
        tracing::warn!("{option} has changed, which takes effect only after a restart");
    }
    tracing::info!("reloaded the configuration");
    Ok(())
}

fn parse_again() -> anyhow::Result<Cli> {
    let arguments = std::env::args_os().collect();
    config_file::parse(arguments).map_err(|error| {
        // Clap words its errors for a terminal, and this one becomes part of a log line.
        let for_terminal = error.to_string();
        let cause = for_terminal.trim_start_matches("error: ").trim();
        anyhow::anyhow!("{cause}")
    })
}

/// The names of the options that have changed, among those that a process reads only when it starts.
fn changes_needing_restart(old: &Options, new: &Options) -> Vec<&'static str> {
    let mut changed = Vec::new();
    if old.data_dir().ok() != new.data_dir().ok() {
        changed.push("data-dir");
    }
    if old.serving.listen != new.serving.listen {
        changed.push("listen");
    }
    if old.serving.metrics_listen != new.serving.metrics_listen {
        changed.push("metrics-listen");
    }
    if old.bucket.from != new.bucket.from || old.bucket.cache_size != new.bucket.cache_size {
        changed.push("from or cache-size");
    }
    if old.log_level != new.log_level {
        changed.push("log-level");
    }
    if old.log_format != new.log_format {
        changed.push("log-format");
    }
    changed
}
