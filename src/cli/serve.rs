//! `serve`: the data directory over HTTP, with no network use. `serve --from` is in `serve_bucket.rs`.
//!
//! It opens the mirror read-only, binds its address, and tells systemd that it is ready. Until it is stopped, it then
//! answers requests, and reloads its options at each SIGHUP.

use std::process::ExitCode;
use std::sync::Arc;

use tokio::sync::watch;

use super::options::Options;
use super::signals::ServerSignals;
use super::{Cli, host_names, open, open_files, reload, systemd};
use crate::data::store::{Serving, Targets};
use crate::serve::{self, Listener, Local, ServeConfig};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror serve                          then open http://localhost:8080
  wisp-mirror serve --listen 127.0.0.1:9000 --host blog.example.com=alice.example.com/blog

It only reads, so it works beside the daemon and on a read-only copy.";

pub async fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let ServerSignals { stop, hangups } = ServerSignals::listen()?;
    open_files::raise_limit();
    let data = open::read_only(options).await?;
    if data.store.database.is_behind(None).await? {
        tracing::warn!("{}", open::DATABASE_IS_BEHIND);
    }

    let first_config = serve_config(options, &data.store.targets).await?;
    let config = watch::Sender::new(first_config);
    let sites = Local::new(&data, config.subscribe());
    let routes = serve::routes(Arc::new(sites));

    let listener = Listener::bind(options.listen_or_default()).await?;
    let line = announce(&listener, &data.store.serving, options).await?;
    systemd::ready(&line);

    let apply_reload = async |cli: &Cli| {
        let reopened = data.reopen_read_only().await?;
        let new_config = serve_config(&cli.options, &reopened.store.targets).await?;
        config.send_replace(new_config);
        Ok(())
    };
    tokio::select! {
        () = stop.cancelled() => systemd::stopping(),
        () = listener.serve(routes) => {}
        never = reload::on_hangup(hangups, options, apply_reload) => match never {},
        never = systemd::feed_watchdog(|_| None) => match never {},
    }

    open::close(&data.store.database).await;
    Ok(ExitCode::SUCCESS)
}

/// Logs the address at which the sites are served, and returns the logged line.
pub async fn announce(listener: &Listener, serving: &Serving, options: &Options) -> anyhow::Result<String> {
    let stored = serving.naming().await?;
    let domain = options.serving.base_domain.as_ref().unwrap_or(&stored.base_domain);
    let address = listener.address;

    let line = format!("serving on {address}, as http://{domain}:{}/", address.port());
    tracing::info!("{line}");
    Ok(line)
}

async fn serve_config(options: &Options, stored: &Targets) -> anyhow::Result<ServeConfig> {
    let overrides = host_names::overrides(options, stored).await?;
    Ok(options.serve_config(overrides))
}
