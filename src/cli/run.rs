//! `run`: the daemon.

use std::process::ExitCode;

use tokio::task::JoinSet;

use super::options::{Options, SourceName};
use super::target::NamedTarget;
use super::{start, systemd};
use crate::serve::{self, Listener, Overrides};
use crate::text::counted;
use crate::work::Mode;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror run alice.example.com --source jetstream
  wisp-mirror run alice.example.com --source pds
  wisp-mirror run --data-dir /srv/wisp       the whole network
  wisp-mirror run --config /etc/wisp-mirror/config.toml

The relay's firehose is about 165 GB a day, with or without targets. For a few accounts, use
--source pds if they run their own PDS, and --source jetstream otherwise.";

pub async fn run(options: &Options, targets: &[NamedTarget]) -> anyhow::Result<ExitCode> {
    let stop = start::stop_signal()?;
    let Some(opened) = stop.run_until_cancelled(start::open(options, targets, Mode::Daemon)).await else {
        return Ok(ExitCode::SUCCESS);
    };
    let daemon = opened?.daemon;
    let (data, monitor) = (daemon.data.clone(), daemon.monitor.clone());
    let scope = if targets.is_empty() { "the whole network".into() } else { counted(targets.len() as u64, "target") };
    tracing::info!("mirroring {scope} into {}", data.tree.root().display());
    if !targets.is_empty() && options.network.source == SourceName::Relay {
        tracing::info!(
            "the relay sends about 165 GB a day whatever the targets; --source jetstream or --source pds is much cheaper"
        );
    }
    let mut servers = JoinSet::new();
    if let Some(address) = options.serving.listen {
        let listener = Listener::bind(address).await?;
        super::serve::announce(&listener, &data, options).await?;
        servers.spawn(listener.serve(serve::sites(&data, Overrides::default(), !options.serving.no_index)));
    }
    if let Some(address) = options.serving.metrics_listen {
        let listener = Listener::bind(address).await?;
        tracing::info!("metrics on {}", listener.address);
        servers.spawn(listener.serve(monitor.clone().routes()));
    }
    // Readiness is reported without waiting for the relay, since what is on disk can be served without it.
    systemd::ready("starting");
    let result = tokio::select! {
        result = daemon.run(&stop) => result,
        never = systemd::keep_status(&data.store, &monitor) => match never {},
        never = systemd::feed_watchdog(|late| monitor.stuck_loop(late)) => match never {},
    };
    systemd::stopping();
    servers.shutdown().await;
    super::close(&data.store).await;
    result?;
    tracing::info!("stopped");
    Ok(ExitCode::SUCCESS)
}
