//! What the commands that write share: resolving targets, and opening the mirror.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::bucket;
use super::options::Options;
use super::target::{AccountName, NamedTarget};
use crate::atproto::handle::HandleError;
use crate::atproto::http::Client;
use crate::atproto::identity::Resolver;
use crate::atproto::{Did, Handle};
use crate::bucket::{Bucket, refuse_other_writer};
use crate::daemon::{self, Daemon};
use crate::data::DataDir;
use crate::data::store::{Scope, Store, StoreError, Target};
use crate::wisp::SiteName;
use crate::wisp::hostname::Naming;
use crate::work::{Backoff, Mode};

const CONCURRENT_LOOKUPS: usize = 16;
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);
const HANDLE_ATTEMPTS: u32 = 3;
const HANDLE_BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(500),
    longest: Duration::from_secs(1),
};
const DAEMON_TIMEOUT: Duration = Duration::from_secs(60);
const WANTED_OPEN_FILES: u64 = 16_384;

/// A mirror that is ready to run or sync.
pub struct Opened {
    pub daemon: Daemon,
    /// The errors of the targets that could not be resolved, and so are left out.
    pub unresolved: Vec<String>,
}

/// Locks the data directory and resolves the targets. A daemon fails unless all of its targets resolve;
/// `sync` continues with those that do.
pub async fn open(options: &Options, named: &[NamedTarget], mode: Mode) -> anyhow::Result<Opened> {
    raise_open_file_limit();
    // Missing keys are refused before anything is created.
    bucket::to_publish(options)?;
    let data = open_patiently(options).await?;
    match configure(options, named, mode, &data).await {
        Ok((settings, unresolved)) => Ok(Opened {
            daemon: Daemon::open(data, settings).await?,
            unresolved,
        }),
        Err(error) => {
            data.store.database.close().await;
            Err(error)
        }
    }
}

/// Resolves the targets and, unless that fails, stores the host names. Returns the settings for the loops, and
/// why any target is left out.
pub async fn configure(
    options: &Options,
    named: &[NamedTarget],
    mode: Mode,
    data: &Arc<DataDir>,
) -> anyhow::Result<(daemon::DaemonConfig, Vec<String>)> {
    let resolver = resolver(options)?;
    let hosts = &options.serving.host;
    let wanted = Vec::from_iter(hosts.iter().map(|host| host.site.target()).chain(named.iter().cloned()));
    let lookups = futures_util::stream::iter(&wanted).map(async |target| {
        let did = match &target.account {
            AccountName::Did(did) => resolver.locate(did).map(|_| did.clone())?,
            AccountName::Handle(handle) => resolve(&resolver, &data.store, handle).await?,
        };
        anyhow::Ok(Target {
            did,
            rkey: target.rkey.clone(),
        })
    });
    let resolved: Vec<_> = lookups.buffered(CONCURRENT_LOOKUPS).collect().await;
    let unresolved = BTreeSet::from_iter(
        resolved
            .iter()
            .filter_map(|target| Some(target.as_ref().err()?.to_string())),
    );
    let unresolved = Vec::from_iter(unresolved);
    if !unresolved.is_empty() && (mode == Mode::Daemon || resolved.iter().all(Result::is_err)) {
        anyhow::bail!(unresolved.join("; "));
    }

    // Going on without a labeler would lift its labels, so even `sync` fails if one cannot be resolved.
    let mut labelers = BTreeSet::new();
    for labeler in &options.moderation.labeler {
        labelers.insert(match &labeler.account {
            AccountName::Did(did) => resolver.locate(did).map(|_| did.clone())?,
            AccountName::Handle(handle) => resolve(&resolver, &data.store, handle).await?,
        });
    }
    let bucket = bucket::to_publish(options)?;
    if let Some(bucket) = &bucket {
        refuse_other_writer(&data.store, bucket).await?;
    }
    let mut naming = Naming::default();
    naming.base_domain = options.serving.base_domain.clone().unwrap_or(naming.base_domain);
    for (host, target) in hosts.iter().zip(&resolved) {
        let site = target.as_ref().ok().map(|target| SiteName {
            did: target.did.clone(),
            rkey: host.site.rkey.clone(),
        });
        naming.custom.extend(site.map(|site| (host.name.clone(), site)));
    }
    // `sync` changes the stored host names only if an option sets one. Otherwise a manual `sync`, run
    // without the service's options, would remove every site's host name.
    if mode == Mode::Daemon || options.serving.base_domain.is_some() || !hosts.is_empty() {
        let before = data.store.serving.naming().await?;
        let dropped = before.custom.keys().filter(|name| !naming.custom.contains_key(name));
        for name in dropped.chain(
            Some(&before.base_domain)
                .filter(|_| before.base_domain != naming.base_domain && before != Naming::default()),
        ) {
            tracing::warn!("{name} is no longer served, since no option names it");
        }
        if naming != before {
            // A copy that stands in for a link is only known to be ours while its name is stored.
            data.relink().await.unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        data.store.serving.set_naming(&naming).await?;
    }
    let scope = if named.is_empty() {
        Scope::Network
    } else {
        Scope::Targets(resolved.into_iter().flatten().collect())
    };
    Ok((
        daemon::DaemonConfig {
            bucket,
            ..options.settings(resolver, scope, labelers.into_iter().collect(), mode)?
        },
        unresolved,
    ))
}

/// Gets the work that is queued in the database done. If another process holds the writer's lock, waits
/// until `is_done` or `DAEMON_TIMEOUT` has passed. Otherwise does the work in this process.
///
/// Also returns whether `is_done` came true. Asking it again could say no, since the daemon goes on to other changes.
pub async fn apply(
    options: &Options,
    mut data: Arc<DataDir>,
    is_done: impl AsyncFn(&DataDir) -> Result<bool, StoreError>,
) -> anyhow::Result<(Arc<DataDir>, bool)> {
    let start = Instant::now();
    while !data.store.database.is_exclusive() && start.elapsed() < DAEMON_TIMEOUT {
        if is_done(&data).await? {
            return Ok((data, true));
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
        // The other writer may have ended meanwhile.
        if let Ok(exclusive) = DataDir::open_exclusive(data.tree.root(), options.min_free_space()).await {
            data = exclusive;
        }
    }
    if data.store.database.is_exclusive() {
        apply_offline(options, &data).await?;
    }
    let is_done = is_done(&data).await?;
    Ok((data, is_done))
}

/// Makes the served tree agree with the database, for a command that holds the writer's lock.
pub async fn apply_offline(options: &Options, data: &Arc<DataDir>) -> anyhow::Result<()> {
    let settings = options.settings(
        resolver(options)?,
        Scope::Targets(Vec::new()),
        Vec::new(),
        Mode::Offline,
    )?;
    let unfinished = Daemon::open(
        data.clone(),
        daemon::DaemonConfig {
            bucket: stored_bucket(options, data).await?,
            ..settings
        },
    )
    .await?
    .sync()
    .await?;
    for error in [
        unfinished.hook.map(|error| error.to_string()),
        unfinished.bucket.map(|error| error.to_string()),
    ]
    .into_iter()
    .flatten()
    {
        tracing::warn!("{error}");
    }
    Ok(())
}

/// The bucket that the mirror publishes to, if the options give the means to reach it. A takedown must work without them.
async fn stored_bucket(options: &Options, data: &DataDir) -> anyhow::Result<Option<Bucket>> {
    let Some(stored) = data.store.uploads.bucket().await? else {
        return Ok(None);
    };
    let bucket = bucket::to_publish(options)
        .ok()
        .flatten()
        .filter(|bucket| bucket.is_described_by(&stored));
    if bucket.is_none() && stored.is_active {
        tracing::warn!(
            "{} stays as it is until the next command that has its --publish, endpoint and keys",
            stored.url
        );
    }
    Ok(bucket)
}

/// Resolves a target from the handles that the mirror has seen, or failing that over the network.
pub async fn resolve_anywhere(options: &Options, store: &Store, named: &NamedTarget) -> anyhow::Result<Target> {
    if let AccountName::Handle(handle) = &named.account
        && store.targets.did_of(handle).await?.is_none()
    {
        resolve(&resolver(options)?, store, handle).await?;
    }
    named.look_up(store).await
}

pub fn resolver(options: &Options) -> anyhow::Result<Resolver> {
    let network = &options.network;
    let client = Client::new(
        network.allow_private_hosts,
        network.request_timeout,
        network.proxy.as_ref(),
    )?;
    Ok(Resolver::new(
        client,
        network.plc.clone(),
        network.handle_resolver.clone(),
    ))
}

/// Takes the writer's lock, retrying briefly. A short command, or a daemon that is stopping, may hold it for a moment.
async fn open_patiently(options: &Options) -> anyhow::Result<Arc<DataDir>> {
    let (directory, start) = (options.data_dir()?, Instant::now());
    loop {
        match DataDir::open_exclusive(&directory, options.min_free_space()).await {
            Err(StoreError::Locked(_)) if start.elapsed() < LOCK_TIMEOUT => tokio::time::sleep(LOCK_TIMEOUT / 20).await,
            opened => return Ok(opened?),
        }
    }
}

/// Resolves a handle. If that fails, because of an outage or a rename, falls back to the DID that last
/// had the handle, so that an unattended mirror still starts.
async fn resolve(resolver: &Resolver, store: &Store, handle: &Handle) -> anyhow::Result<Did> {
    let known = store.targets.did_of(handle).await?;
    // With a DID to fall back on, the start need not wait for the outage to end.
    let may_pass = |error: &HandleError| known.is_none() && matches!(error, HandleError::Unavailable(..));
    let resolved = HANDLE_BACKOFF
        .retry(HANDLE_ATTEMPTS, may_pass, || resolver.handle(handle))
        .await;
    match (resolved, known) {
        (Ok(did), known) => {
            if let Some(known) = known.filter(|known| *known != did) {
                tracing::warn!("{handle} has passed from {known} to {did}, which is followed from now on");
            }
            store.targets.remember_target_handle(handle, &did).await?;
            Ok(did)
        }
        (Err(error), Some(known)) => {
            tracing::warn!("{error}; going on with {known}, which had it last");
            Ok(known)
        }
        (Err(error), None) => Err(error.into()),
    }
}

/// Raises the soft limit on open files. The usual 1,024 is too few for the sockets and files of a backfill.
pub fn raise_open_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(WANTED_OPEN_FILES);
    if limit.current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(
            Resource::Nofile,
            Rlimit {
                current: Some(wanted),
                ..limit
            },
        )
    {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}
