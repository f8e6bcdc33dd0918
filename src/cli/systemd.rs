//! Tells systemd how the service is doing. Outside a unit, all of this does nothing.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;

use super::status;
use crate::mirror::Mirror;
use crate::text::printable;

const STATUS_INTERVAL: Duration = Duration::from_secs(2);
/// The status line counts every site, so it rests for this many times as long as that took.
const STATUS_REST: u32 = 1000;

pub fn ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(&printable(status))]);
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}

/// `stuck` is given how late a loop may be, and names one that is later.
pub async fn feed_watchdog(stuck: impl Fn(Duration) -> Option<&'static str>) -> Infallible {
    let Some(timeout) = sd_notify::watchdog_enabled() else { return std::future::pending().await };
    loop {
        match stuck((timeout / 2).max(Duration::from_secs(1))) {
            None => notify(&[NotifyState::Watchdog]),
            Some(which) => tracing::error!("the {which} loop is stuck, so the watchdog goes unfed"),
        }
        tokio::time::sleep(timeout / 4).await;
    }
}

pub async fn keep_status(mirror: &Mirror) -> Infallible {
    let mut shown = String::new();
    while std::env::var_os("NOTIFY_SOCKET").is_some() {
        let start = Instant::now();
        let sites = mirror
            .data
            .store
            .site_statuses()
            .await
            .map_or_else(|error| error.to_string(), |sites| status::tally(&sites));
        let line = printable(&format!("{sites}; {}", mirror.ailment().as_deref().unwrap_or("following the stream")));
        if line != shown {
            notify(&[NotifyState::Status(&line)]);
            shown = line;
        }
        tokio::time::sleep((start.elapsed() * STATUS_REST).clamp(STATUS_INTERVAL, STATUS_INTERVAL * 15)).await;
    }
    std::future::pending().await
}
