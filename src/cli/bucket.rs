//! Connects to the object store that the options name, and runs `serve --from`.

use std::process::ExitCode;
use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::bucket_options::BucketOptions;
use super::options::Options;
use super::target::AccountName;
use super::{Cli, reload, signals, start, systemd};
use crate::bucket::{Bucket, BucketUrl, Keys, Reader};
use crate::serve::{self, Listener, Overrides, SiteSource, pages};
use crate::wisp::SiteName;

/// Makes no request yet.
pub fn connect(options: &Options, url: &BucketUrl) -> anyhow::Result<Bucket> {
    let (
        keys,
        BucketOptions {
            s3_endpoint, s3_region, ..
        },
    ) = (Keys::from_environment().map_err(anyhow::Error::msg)?, &options.bucket);
    Ok(Bucket::new(
        url.clone(),
        s3_endpoint.clone(),
        s3_region,
        keys,
        start::resolver(options)?.client(),
    )?)
}

/// The bucket of `--publish`, if that is given.
pub fn to_publish(options: &Options) -> anyhow::Result<Option<Bucket>> {
    options
        .bucket
        .publish
        .as_ref()
        .map(|url| connect(options, url))
        .transpose()
}

pub async fn serve(options: &Options, url: &BucketUrl) -> anyhow::Result<ExitCode> {
    let (bucket, (stop, hangups)) = (connect(options, url)?, signals::stop_and_hangups()?);
    start::raise_open_file_limit();
    let serving = watch::Sender::new(settings(options)?);
    let (reader, mut servers) = (
        Arc::new(Reader::new(bucket, options.bucket.cache_size, serving.subscribe())),
        JoinSet::new(),
    );
    if let Some(address) = options.serving.metrics_listen {
        let checked = reader.clone();
        let health = get(async move || pages::health(checked.health().unwrap_or(Ok(()))));
        servers.spawn(
            Listener::bind(address)
                .await?
                .serve(Router::new().route("/healthz", health)),
        );
    }
    let listener = Listener::bind(options.serving.listen_or_default()).await?;
    let line = format!("serving on {}, from {url}", listener.address);
    tracing::info!("{line}");
    systemd::ready(&line);
    let apply = async |cli: &Cli| settings(&cli.options).map(|settings| drop(serving.send_replace(settings)));
    tokio::select! {
        () = stop.cancelled() => systemd::stopping(),
        () = listener.serve(serve::routes(reader.clone())) => {}
        never = reader.keep_polling() => match never {},
        never = reload::on_hangup(hangups, options, apply) => match never {},
        never = systemd::feed_watchdog(|_| None) => match never {},
    }
    Ok(ExitCode::SUCCESS)
}

fn settings(options: &Options) -> anyhow::Result<serve::ServeConfig> {
    let mut overrides = Overrides {
        base_domain: options.serving.base_domain.clone(),
        ..Overrides::default()
    };
    // A reader cannot resolve a handle. The writer's own domains come through the bucket.
    for host in &options.serving.host {
        match host.site.target().account {
            AccountName::Did(did) => drop(overrides.custom.insert(
                host.name.clone(),
                SiteName {
                    did,
                    rkey: host.site.rkey.clone(),
                },
            )),
            AccountName::Handle(_) => {
                tracing::warn!(
                    "{} leads where the writer says, since --host does not give a DID",
                    host.name
                )
            }
        }
    }
    let settings = options.serving.settings(overrides);
    if settings.serves_history {
        tracing::warn!("a bucket has only current versions, so --serve-history has no effect");
    }
    Ok(serve::ServeConfig {
        serves_history: false,
        ..settings
    })
}
