//! Tells systemd how the service is doing: when it is ready, that it is alive, and what `systemctl status` should
//! show. Outside a unit, all of this does nothing.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;

use super::status;
use crate::daemon::Monitor;
use crate::data::store::{Announcements, Reports, Topic};
use crate::text::printable;
use crate::work::Chore;

/// However short the watchdog's timeout is, a loop may be this late without counting as stuck.
const MIN_TOLERANCE: Duration = Duration::from_secs(1);

/// How often the status line is looked at again.
const STATUS_INTERVAL: Duration = Duration::from_secs(5);
/// Counting the sites reads every one. The least pause between two counts is this multiple of the time that it took.
const COUNT_REST_FACTOR: u32 = 1000;
/// The cap on that pause.
const LONGEST_COUNT_REST: Duration = Duration::from_secs(60);
/// A site's state changes by a build, which is announced. Only erasing and expiry change the count without one.
const RECOUNT_ANYWAY_AFTER: Duration = Duration::from_secs(60 * 60);

pub fn ready(status: &str) {
    let status = printable(status);
    notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
}

pub fn reloading() {
    let mut states = vec![NotifyState::Reloading];
    // The time tells systemd that this reload began after it sent its signal.
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        states.push(now);
    }
    notify(&states);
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

/// Pings systemd's watchdog for as long as no loop is stuck. `find_stuck_loop` receives the longest delay to
/// tolerate, and returns the name of a loop whose heartbeat is later than that.
pub async fn feed_watchdog(find_stuck_loop: impl Fn(Duration) -> Option<&'static str>) -> Infallible {
    let Some(timeout) = sd_notify::watchdog_enabled() else {
        return std::future::pending().await;
    };
    let tolerance = (timeout / 2).max(MIN_TOLERANCE);
    let ping_interval = timeout / 4;

    loop {
        match find_stuck_loop(tolerance) {
            None => notify(&[NotifyState::Watchdog]),
            Some(name) => tracing::error!("the {name} loop is stuck, so the watchdog goes unfed"),
        }
        tokio::time::sleep(ping_interval).await;
    }
}

/// Keeps the line that `systemctl status` shows up to date.
///
/// The line counts the sites, which is costly in a large mirror. So they are counted again only after a change, and
/// only once the last count has been followed by a rest.
pub async fn keep_status(reports: &Reports, announcements: &Announcements, monitor: &Monitor) -> Infallible {
    let mut chore = Chore::default();
    let mut changes = announcements.watch(Topic::Garbage);
    // This makes the first round count the sites.
    changes.mark_changed();
    let mut rest_ends_at = Instant::now();
    let mut tally = String::new();
    let mut shown = String::new();

    while std::env::var_os("NOTIFY_SOCKET").is_some() {
        let has_changed = changes.has_changed().unwrap_or(false);
        let count_is_due_at = if has_changed {
            rest_ends_at
        } else {
            rest_ends_at + RECOUNT_ANYWAY_AFTER
        };
        if count_is_due_at <= Instant::now() {
            changes.mark_unchanged();
            tally = match chore.run(reports.site_statuses()).await {
                Some(sites) => status::tally(&sites),
                None => "cannot read the database".into(),
            };
            let rest = chore.rest_time(COUNT_REST_FACTOR, Duration::ZERO..=LONGEST_COUNT_REST);
            rest_ends_at = Instant::now() + rest;
        }

        let problem = monitor.problem();
        let health = problem.as_deref().unwrap_or("following the stream");
        let line = printable(&format!("{tally}; {health}"));
        if line != shown {
            notify(&[NotifyState::Status(&line)]);
            shown = line;
        }
        tokio::time::sleep(STATUS_INTERVAL).await;
    }
    std::future::pending().await
}
