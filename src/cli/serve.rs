//! `serve`: the data directory over HTTP, with no network use.

use std::process::ExitCode;

use tokio::sync::watch;

use super::options::Options;
use super::{Cli, reload, signals, start, systemd};
use crate::data::DataDir;
use crate::data::store::Store;
use crate::serve::{self, Listener, Local, Overrides};
use crate::wisp::SiteName;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror serve                          then open http://localhost:8080
  wisp-mirror serve --listen 127.0.0.1:9000 --host blog.example.com=alice.example.com/blog

It only reads, so it works beside the daemon and on a read-only copy.";

pub async fn run(options: &Options) -> anyhow::Result<ExitCode> {
    if let Some(url) = &options.bucket.from {
        return super::bucket::serve(options, url).await;
    }
    let (stop, hangups) = signals::stop_and_hangups()?;
    start::raise_open_file_limit();
    let data = super::open_read_only(options).await?;
    if data.store.database.is_behind(None).await? {
        tracing::warn!("{}", super::BEHIND);
    }
    let serving = watch::Sender::new(settings(options, &data.store).await?);
    let routes = serve::routes(Local::new(&data, serving.subscribe()).into());
    let apply = async |cli: &Cli| {
        serving.send_replace(settings(&cli.options, &data.reopen_read_only().await?.store).await?);
        Ok(())
    };
    let listener = Listener::bind(options.serving.listen_or_default()).await?;
    systemd::ready(&announce(&listener, &data, options).await?);
    tokio::select! {
        () = stop.cancelled() => systemd::stopping(),
        () = listener.serve(routes) => {}
        never = reload::on_hangup(hangups, options, apply) => match never {},
        never = systemd::feed_watchdog(|_| None) => match never {},
    }
    super::close(&data.store).await;
    Ok(ExitCode::SUCCESS)
}

/// Logs the address at which the sites are served, and returns the logged line.
pub async fn announce(listener: &Listener, data: &DataDir, options: &Options) -> anyhow::Result<String> {
    let stored = data.store.serving.naming().await?.base_domain;
    let (address, domain) = (
        listener.address,
        options.serving.base_domain.as_ref().unwrap_or(&stored),
    );
    let line = format!("serving on {address}, as http://{domain}:{}/", address.port());
    tracing::info!("{line}");
    Ok(line)
}

/// Returns the host names set by `--base-domain` and `--host`. This does not use the network, so a
/// handle in `--host` must be one that the mirror has seen.
pub async fn overrides(options: &Options, store: &Store) -> anyhow::Result<Overrides> {
    let mut overrides = Overrides {
        base_domain: options.serving.base_domain.clone(),
        ..Overrides::default()
    };
    for host in &options.serving.host {
        let did = host.site.target().look_up(store).await?.did;
        overrides.custom.insert(
            host.name.clone(),
            SiteName {
                did,
                rkey: host.site.rkey.clone(),
            },
        );
    }
    Ok(overrides)
}

async fn settings(options: &Options, store: &Store) -> anyhow::Result<serve::ServeConfig> {
    Ok(options.serving.settings(overrides(options, store).await?))
}
