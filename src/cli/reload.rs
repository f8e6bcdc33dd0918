//! Reads the configuration again, for a server that has been sent SIGHUP.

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
        let reloaded = async {
            let cli = config_file::parse(std::env::args_os().collect())
                .map_err(|error| anyhow::anyhow!("{}", error.to_string().trim_start_matches("error: ").trim()))?;
            apply(&cli).await.map(|()| cli)
        };
        match reloaded.await {
            Ok(cli) => {
                for option in needing_restart(started_with, &cli.options) {
                    tracing::warn!("{option} has changed, which takes effect only after a restart");
                }
                tracing::info!("reloaded the configuration");
            }
            Err(error) => tracing::error!("cannot reload, so the old configuration stays: {error:#}"),
        }
        systemd::reloaded();
    }
    std::future::pending().await
}

fn needing_restart(old: &Options, new: &Options) -> impl Iterator<Item = &'static str> + use<> {
    let changes = [
        ("data-dir", old.data_dir().ok() != new.data_dir().ok()),
        ("listen", old.serving.listen != new.serving.listen),
        (
            "metrics-listen",
            old.serving.metrics_listen != new.serving.metrics_listen,
        ),
        (
            "from or cache-size",
            (&old.bucket.from, old.bucket.cache_size) != (&new.bucket.from, new.bucket.cache_size),
        ),
        ("log-level", old.log_level != new.log_level),
        ("log-format", old.log_format != new.log_format),
    ];
    changes
        .into_iter()
        .filter_map(|(option, has_changed)| has_changed.then_some(option))
}
