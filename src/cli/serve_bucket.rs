//! `serve --from`: serves the sites in a bucket over HTTP, with no data directory.
//!
//! It makes a reader of the bucket, binds its addresses, and tells systemd that it is ready. Until it is stopped, it
//! then answers requests, polls the bucket for changes, and reloads its options and its keys at each SIGHUP.

use std::process::ExitCode;
use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::options::Options;
use super::signals::ServerSignals;
use super::target::AccountName;
use super::{Cli, bucket, open_files, reload, systemd};
use crate::bucket::BucketReader;
use crate::s3::BucketUrl;
use crate::serve::{self, Listener, Overrides, ServeConfig, SiteSource, pages};

pub async fn run(options: &Options, url: &BucketUrl) -> anyhow::Result<ExitCode> {
    let bucket = watch::Sender::new(bucket::connect(options, url)?);
    let ServerSignals { stop, hangups } = ServerSignals::listen()?;
    open_files::raise_limit();

    let config = watch::Sender::new(serve_config(options));
    let reader = BucketReader::new(bucket.subscribe(), options.bucket.cache_size, config.subscribe());
    let reader = Arc::new(reader);

    // Dropping the set stops the server in it.
    let mut servers = JoinSet::new();
    if let Some(address) = options.serving.metrics_listen {
        let listener = Listener::bind(address).await?;
        servers.spawn(listener.serve(health_routes(reader.clone())));
    }

    let listener = Listener::bind(options.listen_or_default()).await?;
    let line = format!("serving on {}, from {url}", listener.address);
    tracing::info!("{line}");
    systemd::ready(&line);

    let routes = serve::routes(reader.clone());
    let apply_reload = async |cli: &Cli| {
        bucket.send_replace(bucket::connect(&cli.options, url)?);
        config.send_replace(serve_config(&cli.options));
        Ok(())
    };
    tokio::select! {
        () = stop.cancelled() => systemd::stopping(),
        () = listener.serve(routes) => {}
        never = reader.keep_polling() => match never {},
        never = reload::on_hangup(hangups, options, apply_reload) => match never {},
        never = systemd::feed_watchdog(|_| None) => match never {},
    }
    Ok(ExitCode::SUCCESS)
}

/// What `--metrics-listen` serves for a reader, which has neither metrics nor an operator's page.
fn health_routes(reader: Arc<BucketReader>) -> Router {
    let answer = async move || {
        let health = reader.health().unwrap_or(Ok(()));
        pages::health(health)
    };
    Router::new().route("/healthz", get(answer))
}

fn serve_config(options: &Options) -> ServeConfig {
    let mut config = options.serve_config(overrides(options));
    if config.serves_history {
        tracing::warn!("a bucket has only current versions, so --serve-history has no effect");
        config.serves_history = false;
    }
    config
}

/// The host names that the options set. A reader cannot resolve a handle, so it takes only each `--host` that gives a
/// DID. The writer's own domains come through the bucket.
fn overrides(options: &Options) -> Overrides {
    let mut overrides = Overrides {
        base_domain: options.serving.base_domain.clone(),
        ..Overrides::default()
    };
    for host in &options.serving.host {
        match &host.site.account {
            AccountName::Did(did) => {
                let site = host.site.with_did(did.clone());
                overrides.custom.insert(host.name.clone(), site);
            }
            AccountName::Handle(_) => {
                let name = &host.name;
                tracing::warn!("{name} leads where the writer says, since --host does not give a DID");
            }
        }
    }
    overrides
}
