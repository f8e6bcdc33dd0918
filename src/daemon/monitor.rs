//! Whether the daemon is keeping up, for `/healthz`, `/metrics` and systemd.
//!
//! A restart can mend a stuck loop, so that starves systemd's watchdog. It cannot mend a silent relay,
//! so only `/healthz` reports that.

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

use crate::builder::DownloadMetrics;
use crate::clock::network::{self, Skew};
use crate::data::DataDir;
use crate::follow;
use crate::serve::pages;
use crate::text::printable;
use crate::work::{Heartbeats, LoopError};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// Well above the database's busy timeout.
const STUCK_AFTER: Duration = Duration::from_secs(60);

/// The options that the daemon is measured against.
#[derive(Clone, Copy)]
pub(super) struct Expected {
    pub stall_timeout: Duration,
    pub total_size: Option<u64>,
    pub has_hook: bool,
}

pub struct Monitor {
    pub follow: Arc<follow::Metrics>,
    pub downloads: DownloadMetrics,
    pub(super) loops: Heartbeats,
    pub(super) data: Arc<DataDir>,
    /// A reload can change it.
    pub(super) expected: watch::Sender<Expected>,
    started: Instant,
}

impl Monitor {
    pub(super) fn new(data: Arc<DataDir>, expected: Expected) -> Self {
        let (follow, downloads, loops) = Default::default();
        Self {
            follow,
            downloads,
            loops,
            data,
            expected: watch::Sender::new(expected),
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
        self.loops
            .most_overdue()
            .filter(|(delay, _)| *delay > tolerance)
            .map(|(_, name)| name)
    }

    /// Why the daemon is not keeping up, if it is not.
    pub fn problem(&self) -> Option<String> {
        let silence = self.silence();
        if self.follow.cannot_store.load(Relaxed) {
            Some("cannot write to the database".into())
        } else if let Some(skew @ Skew::Behind(_)) = network::skew() {
            Some(skew.to_string())
        } else if silence > self.expected.borrow().stall_timeout {
            Some(format!(
                "the stream has stalled: nothing heard for {}s",
                silence.as_secs()
            ))
        } else {
            self.stuck_loop(STUCK_AFTER)
                .map(|name| format!("the {name} loop is stuck"))
        }
    }

    /// How long the quietest server has shown no life. Before there is any stream, the time since the start.
    pub(super) fn silence(&self) -> Duration {
        self.follow
            .servers
            .most_overdue()
            .map_or(self.started.elapsed(), |(silence, _)| silence)
    }
}

async fn health(State(monitor): State<Arc<Monitor>>) -> Response {
    pages::health(monitor.problem().map_or(Ok(()), Err))
}

async fn metrics(State(monitor): State<Arc<Monitor>>) -> Response {
    or_unavailable(
        monitor
            .metrics_text()
            .await
            .map(|text| ([(CONTENT_TYPE, OPEN_METRICS)], text)),
    )
}

async fn overview(State(monitor): State<Arc<Monitor>>) -> Response {
    or_unavailable(monitor.overview().await)
}

fn or_unavailable(result: Result<impl IntoResponse, LoopError>) -> Response {
    result
        .map_err(|error| (StatusCode::SERVICE_UNAVAILABLE, printable(&error.to_string()) + "\n"))
        .into_response()
}
