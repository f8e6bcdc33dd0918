//! Tells systemd how the service is doing. Outside a unit, all of this does nothing.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;

use super::status;
use crate::daemon::Monitor;
use crate::data::store::{Store, Topic};
use crate::text::printable;
use crate::work::Chore;

const STATUS_INTERVAL: Duration = Duration::from_secs(5);
/// Counting the sites reads every one. The least pause between two counts is this multiple of the time that it took.
const STATUS_REST: u32 = 1000;
/// A site's state changes by a build. Only erasing and expiry change the count without one.
const RECOUNT_ANYWAY_AFTER: Duration = Duration::from_secs(60 * 60);

pub fn ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(&printable(status))]);
}

pub fn reloading() {
    notify(&Vec::from_iter(
        [NotifyState::Reloading]
            .into_iter()
            .chain(NotifyState::monotonic_usec_now().ok()),
    ));
}

pub fn reloaded() {
    notify(&[NotifyState::Ready]);
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}

/// Pings systemd's watchdog for as long as no loop is stuck. `stuck` receives the longest delay to
/// tolerate, and returns the name of a loop whose heartbeat is later than that.
pub async fn feed_watchdog(stuck: impl Fn(Duration) -> Option<&'static str>) -> Infallible {
    let Some(timeout) = sd_notify::watchdog_enabled() else {
        return std::future::pending().await;
    };
    loop {
        match stuck((timeout / 2).max(Duration::from_secs(1))) {
            None => notify(&[NotifyState::Watchdog]),
            Some(which) => tracing::error!("the {which} loop is stuck, so the watchdog goes unfed"),
        }
        tokio::time::sleep(timeout / 4).await;
    }
}

/// Keeps the line that `systemctl status` shows up to date.
pub async fn keep_status(store: &Store, monitor: &Monitor) -> Infallible {
    let (mut chore, mut changes) = (Chore::default(), store.announcements.watch(Topic::Garbage));
    let (mut sites, mut counted_again_at, mut shown) = (String::new(), Instant::now(), String::new());
    changes.mark_changed();
    while std::env::var_os("NOTIFY_SOCKET").is_some() {
        let delay = if changes.has_changed().unwrap_or(false) {
            Duration::ZERO
        } else {
            RECOUNT_ANYWAY_AFTER
        };
        if counted_again_at + delay <= Instant::now() {
            changes.mark_unchanged();
            let statuses = chore.run(store.reports.site_statuses()).await;
            sites = statuses.map_or("cannot read the database".into(), |sites| status::tally(&sites));
            counted_again_at = Instant::now() + chore.rest_time(STATUS_REST, Duration::ZERO..=STATUS_INTERVAL * 12);
        }
        let line = printable(&format!(
            "{sites}; {}",
            monitor.problem().as_deref().unwrap_or("following the stream")
        ));
        if line != shown {
            notify(&[NotifyState::Status(&line)]);
            shown = line;
        }
        tokio::time::sleep(STATUS_INTERVAL).await;
    }
    std::future::pending().await
}
