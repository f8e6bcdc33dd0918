//! What the mirror counts, in Prometheus's terms.

use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::Monitor;
use crate::data::store::SiteState;
use crate::work::LoopError;

type Label = [(&'static str, &'static str); 1];

impl Monitor {
    /// In the OpenMetrics text format.
    pub(super) async fn metrics_text(&self) -> Result<String, LoopError> {
        let (metrics, store) = (&self.follow, &self.data.store);
        let (accounts, sites) = store.queues.backlog(u32::MAX).await?;
        let statuses = store.reports.site_statuses().await?;
        let expected = *self.expected.borrow();
        let (blobs, files) = self.data.used_space().await?;
        let failing = store
            .labels
            .labelers()
            .await?
            .iter()
            .filter(|labeler| labeler.error.is_some())
            .count() as u64;
        let hook_backlog = if expected.has_hook {
            store.changes.hook_backlog().await?
        } else {
            0
        };
        let bucket = store.uploads.bucket().await?.filter(|bucket| bucket.is_active);
        let bucket_backlog = if bucket.is_some() {
            Some(store.uploads.bucket_backlog().await?)
        } else {
            None
        };
        let in_state = |state: SiteState| {
            (
                state.as_str(),
                statuses.iter().filter(|site| site.state() == state).count() as u64,
            )
        };
        let failures = Family::<Label, Counter>::default();
        for (cause, count) in metrics.failures.by_name() {
            failures.get_or_create(&[("cause", cause)]).inc_by(count);
        }
        let silence = Gauge::<f64, AtomicU64>::default();
        silence.set(self.silence().as_secs_f64());

        let mut registry = Registry::with_prefix("wisp_mirror");
        registry.register("frames", "Frames read from the stream", metrics.frames.clone());
        registry.register("stream_bytes", "Bytes of those frames", metrics.stream_bytes.clone());
        registry.register(
            "lag_seconds",
            "Age of a recent event when it was read",
            metrics.lag_seconds.clone(),
        );
        registry.register("silence_seconds", "Time since the stream last showed life", silence);
        registry.register(
            "gaps",
            "Times that the stream may have lost events",
            metrics.gaps.clone(),
        );
        let queues = gauges("queue", [("resync", accounts), ("build", sites)]);
        registry.register(
            "queue_depth",
            "Accounts and sites with work to do, retries included",
            queues,
        );
        registry.register("sites", "Sites by state", gauges("state", SiteState::ALL.map(in_state)));
        registry.register("fetched_blobs", "Blobs downloaded", self.downloads.blobs.clone());
        registry.register("fetched_bytes", "Bytes of those blobs", self.downloads.bytes.clone());
        registry.register("failures", "Failed connections, resyncs and builds", failures);

        registry.register(
            "used_bytes",
            "Space that the mirror takes",
            gauges("kind", [("blobs", blobs), ("files", files)]),
        );

        for (name, help, value) in [
            (
                "healthy",
                "1 if /healthz answers 200",
                Some(u64::from(self.problem().is_none())),
            ),
            (
                "failing_labelers",
                "Labelers whose stream cannot be read",
                Some(failing),
            ),
            (
                "hook_backlog",
                "Changes that --on-change has not taken",
                Some(hook_backlog),
            ),
            (
                "bucket_backlog",
                "Sites that the bucket does not show as they are",
                bucket_backlog,
            ),
            (
                "bucket_failing",
                "1 while --publish fails",
                bucket.map(|bucket| u64::from(bucket.error.is_some())),
            ),
            ("quota_bytes", "--max-total-size", expected.total_size),
        ] {
            if let Some(value) = value {
                registry.register(name, help, ConstGauge::new(value.try_into().unwrap_or(i64::MAX)));
            }
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry)
            .map_err(|error| LoopError::Internal(error.to_string()))?;
        Ok(text)
    }
}

fn gauges(label: &'static str, values: impl IntoIterator<Item = (&'static str, u64)>) -> Family<Label, Gauge> {
    let family = Family::<Label, Gauge>::default();
    for (name, value) in values {
        family
            .get_or_create(&[(label, name)])
            .set(value.try_into().unwrap_or(i64::MAX));
    }
    family
}
