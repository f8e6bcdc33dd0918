//! `run`: the daemon.
//!
//! 1. It takes the writer's lock and resolves the targets.
//! 2. It starts the HTTP servers that the options ask for, and tells systemd that it is ready.
//! 3. It runs the loops until a signal stops it or one of them fails. Each SIGHUP gives them a new config.
//! 4. It stops the servers and closes the database.

use std::process::ExitCode;
use std::sync::Arc;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::options::{Options, SourceName};
use super::signals::ServerSignals;
use super::target::NamedTarget;
use super::{Cli, open, reload, start, systemd};
use crate::daemon::{DaemonConfig, Monitor};
use crate::data::DataDir;
use crate::data::tree::Tree;
use crate::serve::{self, Listener, Local, Overrides, ServeConfig};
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
    let ServerSignals { stop, hangups } = ServerSignals::listen()?;
    let preparing = start::prepare(options, targets, Mode::Daemon);
    let Some(prepared) = stop.run_until_cancelled(preparing).await else {
        // A signal came during the start, which is as good a time to stop as any.
        return Ok(ExitCode::SUCCESS);
    };
    let daemon = prepared?.daemon;
    let data = daemon.data.clone();
    let monitor = daemon.monitor.clone();
    log_scope(targets, &data.tree);
    log_advice(options, targets);

    let serve_configs = watch::Sender::new(serve_config(options));
    let mut servers = start_servers(options, &data, &monitor, &serve_configs).await?;
    // Readiness is reported without waiting for the relay, since what is on disk can be served without it.
    systemd::ready("starting");

    let (daemon_configs, reloads) = mpsc::channel(1);
    let reloader = Reloader {
        data: &data,
        started_with_targets: !targets.is_empty(),
        serve_configs,
        daemon_configs,
    };
    let store = &data.store;
    let result = tokio::select! {
        result = daemon.run(&stop, reloads) => result,
        never = reload::on_hangup(hangups, options, async |cli| reloader.apply(cli).await) => match never {},
        never = systemd::keep_status(&store.reports, &store.announcements, &monitor) => match never {},
        never = systemd::feed_watchdog(|tolerance| monitor.stuck_loop(tolerance)) => match never {},
    };

    systemd::stopping();
    servers.shutdown().await;
    open::close(&store.database).await;
    result?;
    tracing::info!("stopped");
    Ok(ExitCode::SUCCESS)
}

/// Starts the servers of `--listen` and `--metrics-listen`, where those are given.
async fn start_servers(
    options: &Options,
    data: &Arc<DataDir>,
    monitor: &Arc<Monitor>,
    serve_configs: &watch::Sender<ServeConfig>,
) -> anyhow::Result<JoinSet<()>> {
    let mut servers = JoinSet::new();

    if let Some(address) = options.serving.listen {
        let listener = Listener::bind(address).await?;
        super::serve::announce(&listener, &data.store.serving, options).await?;
        let sites = Local::new(data, serve_configs.subscribe());
        let routes = serve::routes(Arc::new(sites));
        servers.spawn(listener.serve(routes));
    }

    if let Some(address) = options.serving.metrics_listen {
        let listener = Listener::bind(address).await?;
        tracing::info!("metrics on {}", listener.address);
        let routes = monitor.clone().routes();
        servers.spawn(listener.serve(routes));
    }
    Ok(servers)
}

/// Hands a reloaded command line to the running server and loops.
struct Reloader<'a> {
    data: &'a Arc<DataDir>,
    started_with_targets: bool,
    serve_configs: watch::Sender<ServeConfig>,
    daemon_configs: mpsc::Sender<DaemonConfig>,
}

impl Reloader<'_> {
    async fn apply(&self, cli: &Cli) -> anyhow::Result<()> {
        let targets = cli.targets();
        // A config file that was caught half written must not start a download of the whole network.
        if self.started_with_targets && targets.is_empty() {
            anyhow::bail!("it has no targets; mirroring the whole network needs a restart");
        }
        let resolved = start::configure(&cli.options, targets, Mode::Daemon, self.data).await?;

        self.serve_configs.send_replace(serve_config(&cli.options));
        log_scope(targets, &self.data.tree);
        let sent = self.daemon_configs.send(resolved.config).await;
        anyhow::ensure!(sent.is_ok(), "the daemon is stopping");
        Ok(())
    }
}

fn log_scope(targets: &[NamedTarget], tree: &Tree) {
    let scope = if targets.is_empty() {
        "the whole network".into()
    } else {
        counted(targets.len() as u64, "target")
    };
    tracing::info!("mirroring {scope} into {}", tree.root().display());
}

/// Points out options that work, but that the operator may not have meant.
fn log_advice(options: &Options, targets: &[NamedTarget]) {
    let follows_whole_network = targets.is_empty();
    if !follows_whole_network && options.network.source == SourceName::Relay {
        tracing::info!(
            "the relay sends about 165 GB a day whatever the targets; --source jetstream or --source pds is much cheaper"
        );
    }

    let is_serving = options.serving.listen.is_some() || options.serving.base_domain.is_some();
    if follows_whole_network && is_serving && options.moderation.labeler.is_empty() {
        tracing::warn!(
            "serving the whole network with no --labeler, so sites that wisp.place has taken down are served too"
        );
    }
}

/// The daemon stores its host names in the database, so its server needs no overrides.
fn serve_config(options: &Options) -> ServeConfig {
    options.serve_config(Overrides::default())
}
