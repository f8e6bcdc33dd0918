//! `/metrics`: what the mirror counts, in Prometheus's terms. docs/reference.md lists the names, which are a contract.
//!
//! Many of the figures are read from the database. So the registry is not kept, but made anew for each request.

use std::sync::atomic::AtomicU64;

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::Monitor;
use super::monitor::count_in_state;
use crate::clock;
use crate::data::store::{BackupState, SiteState, SiteStatus, StoreError};
use crate::work::LoopError;

/// The one name and value that tell the members of a family of metrics apart, such as `state="live"`.
type MetricLabel = [(&'static str, &'static str); 1];

/// The figures that come from the database and the disk.
struct StoredFigures {
    queued_accounts: u64,
    queued_sites: u64,
    sites: Vec<SiteStatus>,
    blob_bytes: u64,
    file_bytes: u64,
    failing_labelers: u64,
    hook_backlog: u64,
    /// It is `None` if the mirror has no bucket.
    bucket: Option<BucketFigures>,
    /// Those that have been given as `--backup`.
    backups: Vec<BackupState>,
}

struct BucketFigures {
    backlog: u64,
    is_failing: bool,
}

impl Monitor {
    /// Returns every metric, in the OpenMetrics text format.
    pub(super) async fn metrics_text(&self) -> Result<String, LoopError> {
        let stored = self.read_figures().await?;

        let mut registry = Registry::with_prefix("wisp_mirror");
        self.register_stream(&mut registry);
        self.register_work(&mut registry, &stored);
        self.register_condition(&mut registry, &stored);
        register_backups(&mut registry, &stored.backups);

        let mut text = String::new();
        encode(&mut text, &registry).map_err(|error| LoopError::Internal(error.to_string()))?;
        Ok(text)
    }

    async fn read_figures(&self) -> Result<StoredFigures, StoreError> {
        let store = &self.data.store;
        // With no limit on the attempts, the jobs that wait for a retry count too.
        let (queued_accounts, queued_sites) = store.queues.backlog(u32::MAX).await?;
        let sites = store.reports.site_statuses().await?;
        let (blob_bytes, file_bytes) = self.data.used_space().await?;

        let labelers = store.labels.labelers().await?;
        let failing_labelers = labelers.iter().filter(|labeler| labeler.error.is_some()).count() as u64;

        let hook_backlog = if self.config().has_hook {
            store.changes.hook_backlog().await?
        } else {
            0
        };
        let bucket = match store.uploads.bucket().await? {
            Some(bucket) => Some(BucketFigures {
                backlog: store.uploads.bucket_backlog().await?,
                is_failing: bucket.error.is_some(),
            }),
            None => None,
        };

        let mut backups = store.backups.states().await?;
        backups.retain(|backup| backup.is_kept_current);

        Ok(StoredFigures {
            queued_accounts,
            queued_sites,
            sites,
            blob_bytes,
            file_bytes,
            failing_labelers,
            hook_backlog,
            bucket,
            backups,
        })
    }

    fn register_stream(&self, registry: &mut Registry) {
        let stream = &self.follow;
        let silence = Gauge::<f64, AtomicU64>::default();
        silence.set(self.silence().as_secs_f64());

        registry.register("frames", "Frames read from the stream", stream.frames.clone());
        registry.register("stream_bytes", "Bytes of those frames", stream.stream_bytes.clone());
        registry.register(
            "lag_seconds",
            "Age of a recent event when it was read",
            stream.lag_seconds.clone(),
        );
        registry.register("silence_seconds", "Time since the stream last showed life", silence);
        registry.register(
            "gaps",
            "Times that the stream may have lost events",
            stream.gaps.clone(),
        );
    }

    /// Registers what is queued, what has been done, and what has failed.
    fn register_work(&self, registry: &mut Registry, stored: &StoredFigures) {
        let depths = [("resync", stored.queued_accounts), ("build", stored.queued_sites)];
        registry.register(
            "queue_depth",
            "Accounts and sites with work to do, retries included",
            gauge_family("queue", depths),
        );

        let site_counts = SiteState::ALL.map(|state| (state.as_str(), count_in_state(&stored.sites, state)));
        registry.register("sites", "Sites by state", gauge_family("state", site_counts));

        registry.register("fetched_blobs", "Blobs downloaded", self.downloads.blobs.clone());
        registry.register("fetched_bytes", "Bytes of those blobs", self.downloads.bytes.clone());

        let failures = Family::<MetricLabel, Counter>::default();
        for (cause, count) in self.follow.failures.by_name() {
            failures.get_or_create(&[("cause", cause)]).inc_by(count);
        }
        registry.register("failures", "Failed connections, resyncs and builds", failures);
    }

    /// Registers the space, the health, and how the labelers, the hook and the bucket are doing.
    fn register_condition(&self, registry: &mut Registry, stored: &StoredFigures) {
        let sizes = [("blobs", stored.blob_bytes), ("files", stored.file_bytes)];
        registry.register("used_bytes", "Space that the mirror takes", gauge_family("kind", sizes));

        let is_healthy = self.problem().is_none();
        registry.register("healthy", "1 if /healthz answers 200", gauge(is_healthy.into()));
        registry.register(
            "failing_labelers",
            "Labelers whose stream cannot be read",
            gauge(stored.failing_labelers),
        );
        registry.register(
            "hook_backlog",
            "Changes that --on-change has not taken",
            gauge(stored.hook_backlog),
        );

        if let Some(bucket) = &stored.bucket {
            registry.register(
                "bucket_backlog",
                "Sites that the bucket does not show as they are",
                gauge(bucket.backlog),
            );
            registry.register(
                "bucket_failing",
                "1 while --publish fails",
                gauge(bucket.is_failing.into()),
            );
        }
        if let Some(quota) = self.config().total_size {
            registry.register("quota_bytes", "--max-total-size", gauge(quota));
        }
    }
}

/// There is usually one backup. With more, each metric is that of the worst.
fn register_backups(registry: &mut Registry, backups: &[BackupState]) {
    let Some(backlog) = backups.iter().map(|backup| backup.changes).max() else {
        return;
    };
    let behind_since = backups.iter().filter_map(|backup| backup.behind_since).min();
    let behind_seconds = behind_since.map_or(0, |since| clock::between(since, clock::now()).as_secs());
    let is_failing = backups.iter().any(|backup| backup.error.is_some());
    let is_removal_failing = backups.iter().any(|backup| backup.removal_error.is_some());

    registry.register(
        "backup_backlog",
        "Changes that wait to be copied to --backup",
        gauge(backlog),
    );
    registry.register(
        "backup_behind_seconds",
        "How long the backup has lacked anything",
        gauge(behind_seconds),
    );
    registry.register("backup_failing", "1 while --backup fails", gauge(is_failing.into()));
    registry.register(
        "backup_removal_failing",
        "1 while nothing can be removed from the backup",
        gauge(is_removal_failing.into()),
    );
}

fn gauge(value: u64) -> ConstGauge {
    ConstGauge::new(as_gauge_value(value))
}

/// One gauge for each of `values`, with its name as the value of `label`.
fn gauge_family(
    label: &'static str,
    values: impl IntoIterator<Item = (&'static str, u64)>,
) -> Family<MetricLabel, Gauge> {
    let family = Family::<MetricLabel, Gauge>::default();
    for (name, value) in values {
        family.get_or_create(&[(label, name)]).set(as_gauge_value(value));
    }
    family
}

fn as_gauge_value(value: u64) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}
