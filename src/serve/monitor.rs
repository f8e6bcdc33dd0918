//! `/healthz` and `/metrics`.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;

use crate::mirror::Mirror;
use crate::text::printable;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn routes(mirror: Arc<Mirror>) -> Router {
    Router::new().route("/healthz", get(health)).route("/metrics", get(metrics)).with_state(mirror)
}

async fn health(State(mirror): State<Arc<Mirror>>) -> (StatusCode, String) {
    match mirror.ailment() {
        None => (StatusCode::OK, "ok\n".into()),
        Some(ailment) => (StatusCode::SERVICE_UNAVAILABLE, printable(&ailment) + "\n"),
    }
}

async fn metrics(State(mirror): State<Arc<Mirror>>) -> Response {
    match mirror.report_metrics().await {
        Ok(text) => ([(CONTENT_TYPE, OPEN_METRICS)], text).into_response(),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, printable(&error.to_string()) + "\n").into_response(),
    }
}
