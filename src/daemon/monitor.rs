//! What the daemon tells of itself, on `--metrics-listen` and to systemd.
//!
//! The loops write to the counters and heartbeats that the [`Monitor`] holds. It outlasts a reload, so the counts do
//! not start again.
//!
//! A restart can mend a stuck loop, so that makes the daemon stop feeding systemd's watchdog. A restart cannot mend a
//! silent relay, so that is only reported.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::sync::watch;

use super::health::{HealthFacts, SlowestLoop};
use crate::builder::DownloadMetrics;
use crate::clock::network;
use crate::data::DataDir;
use crate::data::store::{SiteState, SiteStatus};
use crate::follow;
use crate::serve::pages;
use crate::text::printable;
use crate::work::{Heartbeats, LoopError};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The options that the daemon is measured against.
#[derive(Clone, Copy)]
pub(super) struct MonitorConfig {
    pub stall_timeout: Duration,
    /// `--max-total-size`, if it is set.
    pub total_size: Option<u64>,
    pub has_hook: bool,
}

pub struct Monitor {
    pub follow: Arc<follow::Metrics>,
    pub downloads: DownloadMetrics,
    /// One heartbeat for each loop that could get stuck.
    pub(super) loops: Heartbeats,
    pub(super) data: Arc<DataDir>,
    /// A reload replaces it.
    config: watch::Sender<MonitorConfig>,
    started: Instant,
}

impl Monitor {
    pub(super) fn new(data: Arc<DataDir>, config: MonitorConfig) -> Self {
        Self {
            follow: Arc::default(),
            downloads: DownloadMetrics::default(),
            loops: Heartbeats::default(),
            data,
            config: watch::Sender::new(config),
            started: Instant::now(),
        }
    }

    pub fn routes(self: Arc<Self>) -> Router {
        Router::new()
            .route("/", get(overview))
            .route("/healthz", get(health))
            .route("/metrics", get(metrics))
            .with_state(self)
    }

    /// The name of a loop that is overdue by more than `tolerance`.
    pub fn stuck_loop(&self, tolerance: Duration) -> Option<&'static str> {
        match self.slowest_loop() {
            Some(slowest) if slowest.is_stuck(tolerance) => Some(slowest.name),
            Some(_) | None => None,
        }
    }

    /// Why the daemon is not keeping up, if it is not.
    pub fn problem(&self) -> Option<String> {
        let facts = HealthFacts {
            silence: self.silence(),
            cannot_store: self.follow.cannot_store.load(Relaxed),
            skew: network::skew(),
            stall_timeout: self.config().stall_timeout,
            slowest_loop: self.slowest_loop(),
        };
        let problem = facts.problem()?;
        Some(problem.to_string())
    }

    pub(super) fn config(&self) -> MonitorConfig {
        *self.config.borrow()
    }

    pub(super) fn reconfigure(&self, config: MonitorConfig) {
        self.config.send_replace(config);
    }

    /// How long the quietest server has shown no life. While there is no stream, it is the time since the start.
    pub(super) fn silence(&self) -> Duration {
        match self.follow.servers.most_overdue() {
            Some((silence, _name)) => silence,
            None => self.started.elapsed(),
        }
    }

    fn slowest_loop(&self) -> Option<SlowestLoop> {
        let (overdue_by, name) = self.loops.most_overdue()?;
        Some(SlowestLoop { name, overdue_by })
    }
}

pub(super) fn count_in_state(sites: &[SiteStatus], state: SiteState) -> u64 {
    sites.iter().filter(|site| site.state() == state).count() as u64
}

async fn health(State(monitor): State<Arc<Monitor>>) -> Response {
    let health = match monitor.problem() {
        Some(problem) => Err(problem),
        None => Ok(()),
    };
    pages::health(health)
}

async fn metrics(State(monitor): State<Arc<Monitor>>) -> Response {
    match monitor.metrics_text().await {
        Ok(text) => ([(CONTENT_TYPE, OPEN_METRICS)], text).into_response(),
        Err(error) => unavailable(&error),
    }
}

async fn overview(State(monitor): State<Arc<Monitor>>) -> Response {
    match monitor.overview().await {
        Ok(page) => page,
        Err(error) => unavailable(&error),
    }
}

fn unavailable(error: &LoopError) -> Response {
    let text = printable(&error.to_string()) + "\n";
    (StatusCode::SERVICE_UNAVAILABLE, text).into_response()
}
