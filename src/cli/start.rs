//! Prepares the daemon's loops for `run` and `sync`, and their new config when `run` reloads.
//!
//! The steps are to take the writer's lock, resolve the targets and the labelers, check the bucket, and store the host
//! names. The host names come after the checks, so that a reload that is refused leaves them as they were.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::StreamExt;

use super::options::Options;
use super::target::NamedTarget;
use super::{bucket, host_names, location, open, open_files, resolve};
use crate::atproto::Did;
use crate::atproto::identity::Resolver;
use crate::bucket::refuse_other_writer;
use crate::daemon::{Daemon, DaemonConfig};
use crate::data::DataDir;
use crate::data::store::{Scope, Target, Targets};
use crate::wisp::hostname::Naming;
use crate::work::Mode;

/// How many targets are resolved at once.
const CONCURRENT_LOOKUPS: usize = 16;

/// A mirror that is ready to run or sync.
pub struct ReadyDaemon {
    pub daemon: Daemon,
    /// The errors of the targets that could not be resolved, and so are left out.
    pub unresolved: Vec<String>,
}

/// The config for the loops, with the targets that it lacks.
pub struct ResolvedConfig {
    pub config: DaemonConfig,
    /// The errors of the targets that could not be resolved, and so are left out.
    pub unresolved: Vec<String>,
}

/// Locks the data directory and resolves the targets. A daemon fails unless all of its targets resolve;
/// `sync` continues with those that do.
pub async fn prepare(options: &Options, named: &[NamedTarget], mode: Mode) -> anyhow::Result<ReadyDaemon> {
    open_files::raise_limit();
    // If a bucket's keys are missing, this fails before a data directory is created.
    bucket::to_publish(options)?;
    location::to_keep_current(options)?;
    let data = open::as_only_writer(options).await?;

    let ResolvedConfig { config, unresolved } = match configure(options, named, mode, &data).await {
        Ok(resolved) => resolved,
        Err(error) => {
            data.store.database.close().await;
            return Err(error);
        }
    };
    let daemon = Daemon::open(data, config).await?;
    Ok(ReadyDaemon { daemon, unresolved })
}

/// Resolves the targets and, unless that fails, stores the host names.
pub async fn configure(
    options: &Options,
    named: &[NamedTarget],
    mode: Mode,
    data: &Arc<DataDir>,
) -> anyhow::Result<ResolvedConfig> {
    let resolver = options.resolver()?;
    let resolved = resolve_targets(options, named, &resolver, &data.store.targets).await;
    let unresolved = distinct_errors(&resolved);
    let may_leave_some_out = mode != Mode::Daemon && resolved.iter().any(Result::is_ok);
    if !unresolved.is_empty() && !may_leave_some_out {
        anyhow::bail!(unresolved.join("; "));
    }

    let labelers = resolve_labelers(options, &resolver, &data.store.targets).await?;
    let bucket = bucket::to_publish(options)?;
    let backup = location::to_keep_current(options)?;
    if let Some(bucket) = &bucket {
        location::refuse_stored_backups(bucket, &data.store.backups).await?;
        refuse_other_writer(&data.store.uploads, bucket).await?;
    }
    bucket::warn_of_abandoned(&data.store.uploads, bucket.as_ref()).await?;

    if let Some(name) = &options.backup.backup {
        location::refuse_stored_bucket(options, name, &data.store.uploads).await?;
    }

    // `sync` changes the stored host names only if an option sets one. Otherwise a manual `sync`, run
    // without the service's options, would remove every site's host name.
    if mode == Mode::Daemon || host_names::are_given(options) {
        let naming = naming_from(options, &resolved);
        host_names::replace(data, &naming).await?;
    }

    let scope = if named.is_empty() {
        Scope::Network
    } else {
        let targets = resolved.into_iter().filter_map(Result::ok).collect();
        Scope::Targets(targets)
    };
    let mut config = options.daemon_config(resolver, scope, labelers, mode)?;
    config.bucket = bucket;
    config.backup = backup;
    Ok(ResolvedConfig { config, unresolved })
}

/// Resolves the site of each `--host`, which is followed too, and then each of `named`. The results are in that order.
async fn resolve_targets(
    options: &Options,
    named: &[NamedTarget],
    resolver: &Resolver,
    stored: &Targets,
) -> Vec<anyhow::Result<Target>> {
    let mut wanted: Vec<NamedTarget> = options.serving.host.iter().map(|host| host.site.target()).collect();
    wanted.extend_from_slice(named);

    futures_util::stream::iter(&wanted)
        .map(|target| resolve::over_network(resolver, stored, target))
        .buffered(CONCURRENT_LOOKUPS)
        .collect()
        .await
}

/// Returns each error once. Several sites of one account all fail with the same one.
fn distinct_errors(resolved: &[anyhow::Result<Target>]) -> Vec<String> {
    let mut errors = BTreeSet::new();
    for result in resolved {
        if let Err(error) = result {
            errors.insert(error.to_string());
        }
    }
    errors.into_iter().collect()
}

/// Going on without a labeler would lift its labels, so even `sync` fails if one cannot be resolved.
async fn resolve_labelers(options: &Options, resolver: &Resolver, stored: &Targets) -> anyhow::Result<Vec<Did>> {
    let mut labelers = BTreeSet::new();
    for named in &options.moderation.labeler {
        let labeler = resolve::over_network(resolver, stored, named).await?;
        labelers.insert(labeler.did);
    }
    Ok(labelers.into_iter().collect())
}

/// The host names that the options set. `resolved` is from [`resolve_targets`], so it starts with the hosts' sites.
fn naming_from(options: &Options, resolved: &[anyhow::Result<Target>]) -> Naming {
    let mut naming = Naming::default();
    if let Some(base_domain) = &options.serving.base_domain {
        naming.base_domain = base_domain.clone();
    }
    for (host, result) in options.serving.host.iter().zip(resolved) {
        if let Ok(target) = result {
            let site = host.site.with_did(target.did.clone());
            naming.custom.insert(host.name.clone(), site);
        }
    }
    naming
}
