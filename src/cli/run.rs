//! `run`: the daemon.

use std::process::ExitCode;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::options::{Options, SourceName};
use super::target::NamedTarget;
use super::{Cli, reload, signals, start, systemd};
use crate::data::DataDir;
use crate::serve::{self, Listener, Local, Overrides};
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
    let (stop, hangups) = signals::stop_and_hangups()?;
    let Some(opened) = stop
        .run_until_cancelled(start::open(options, targets, Mode::Daemon))
        .await
    else {
        return Ok(ExitCode::SUCCESS);
    };
    let daemon = opened?.daemon;
    let (data, monitor) = (daemon.data.clone(), daemon.monitor.clone());
    log_scope(targets, &data);
    if !targets.is_empty() && options.network.source == SourceName::Relay {
        tracing::info!(
            "the relay sends about 165 GB a day whatever the targets; --source jetstream or --source pds is much cheaper"
        );
    }
    let is_serving = options.serving.listen.is_some() || options.serving.base_domain.is_some();
    if targets.is_empty() && is_serving && options.moderation.labeler.is_empty() {
        tracing::warn!(
            "serving the whole network with no --labeler, so sites that wisp.place has taken down are served too"
        );
    }
    let (serving, (reloads, new_settings)) = (watch::Sender::new(serving_settings(options)), mpsc::channel(1));
    let mut servers = JoinSet::new();
    if let Some(address) = options.serving.listen {
        let listener = Listener::bind(address).await?;
        super::serve::announce(&listener, &data, options).await?;
        servers.spawn(listener.serve(serve::routes(Local::new(&data, serving.subscribe()).into())));
    }
    if let Some(address) = options.serving.metrics_listen {
        let listener = Listener::bind(address).await?;
        tracing::info!("metrics on {}", listener.address);
        servers.spawn(listener.serve(monitor.clone().routes()));
    }
    // Readiness is reported without waiting for the relay, since what is on disk can be served without it.
    systemd::ready("starting");
    let apply = async |cli: &Cli| {
        // A config file that was caught half written must not start a download of the whole network.
        anyhow::ensure!(
            targets.is_empty() || !cli.targets().is_empty(),
            "it has no targets; mirroring the whole network needs a restart"
        );
        let (settings, _) = start::configure(&cli.options, cli.targets(), Mode::Daemon, &data).await?;
        serving.send_replace(serving_settings(&cli.options));
        log_scope(cli.targets(), &data);
        reloads
            .send(settings)
            .await
            .map_err(|_| anyhow::anyhow!("the daemon is stopping"))
    };
    let result = tokio::select! {
        result = daemon.run(&stop, new_settings) => result,
        never = reload::on_hangup(hangups, options, apply) => match never {},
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

fn log_scope(targets: &[NamedTarget], data: &DataDir) {
    let scope = if targets.is_empty() {
        "the whole network".into()
    } else {
        counted(targets.len() as u64, "target")
    };
    tracing::info!("mirroring {scope} into {}", data.tree.root().display());
}

/// The daemon stores its host names in the database, so its server needs no overrides.
fn serving_settings(options: &Options) -> serve::ServeConfig {
    options.serving.settings(Overrides::default())
}
