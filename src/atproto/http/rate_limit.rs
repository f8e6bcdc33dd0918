//! Reads a host's rate limit from the headers of its responses.
//!
//! A host has two ways to state one. `Retry-After` comes with a refusal, and asks for a pause. `RateLimit-Remaining`
//! and `RateLimit-Reset` may come with any response, and let us stop before we are refused. Both `Retry-After` and
//! `RateLimit-Reset` can hold either a delay or a point in time.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use reqwest::header::{DATE, HeaderMap, RETRY_AFTER};

/// The cap on any pause that a host asks for.
pub const LONGEST_PAUSE: Duration = Duration::from_secs(60 * 60);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// The pause after a 429 response that does not say how long to wait.
const DEFAULT_PAUSE: Duration = Duration::from_secs(2);
/// A `RateLimit-Reset` below this is a delay. As a Unix time it would be in 2001 or before.
const EARLIEST_UNIX_TIME: u64 = 1_000_000_000;

/// What one response says about the host's rate limit.
#[derive(Clone, Copy)]
pub struct StatedLimit {
    /// How many more requests the host accepts before the limit resets.
    pub remaining: u64,
    pub resets_in: Duration,
}

impl StatedLimit {
    /// Returns `None` if the response says nothing about a limit.
    pub fn read(status: u16, headers: &HeaderMap) -> Option<Self> {
        match (status, retry_after(headers)) {
            (429 | 503, Some(pause)) => Some(Self::used_up(pause)),
            (429, None) => {
                let pause = window_left(headers).unwrap_or(DEFAULT_PAUSE);
                Some(Self::used_up(pause))
            }
            _ => Some(Self {
                remaining: number_header(headers, "ratelimit-remaining")?,
                resets_in: window_left(headers)?,
            }),
        }
    }

    fn used_up(resets_in: Duration) -> Self {
        Self {
            remaining: 0,
            resets_in,
        }
    }
}

/// Returns the pause that `Retry-After` asks for, kept between a second and an hour.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let pause = match number_header(headers, RETRY_AFTER.as_str()) {
        Some(seconds) => Duration::from_secs(seconds),
        None => {
            let date = date_header(headers, RETRY_AFTER.as_str())?;
            time_until(headers, date)
        }
    };
    Some(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE))
}

/// Returns how long the limit behind a 429 response will last. The caller may show this to the user, so it is not
/// capped, unless `Retry-After` as a date is all that the host gave.
pub fn ends_in(headers: &HeaderMap) -> Duration {
    if let Some(seconds) = number_header(headers, RETRY_AFTER.as_str()) {
        return Duration::from_secs(seconds);
    }
    if let Some(left) = window_left(headers) {
        return left;
    }
    retry_after(headers).unwrap_or(DEFAULT_PAUSE)
}

/// Returns the time until the rate limit resets. The IETF draft defines `RateLimit-Reset` as a delay in seconds, but
/// the reference PDS sends a Unix time.
fn window_left(headers: &HeaderMap) -> Option<Duration> {
    let reset = Duration::from_secs(number_header(headers, "ratelimit-reset")?);
    if reset.as_secs() < EARLIEST_UNIX_TIME {
        return Some(reset.max(SHORTEST_PAUSE));
    }

    let reset_at = UNIX_EPOCH.checked_add(reset)?;
    let left = time_until(headers, reset_at);
    // The reference PDS rounds the time down, so the real reset can be up to a second later.
    Some(left.saturating_add(Duration::from_secs(1)))
}

/// Returns the time left until `time`, by the host's clock if the response has a `Date` header.
fn time_until(headers: &HeaderMap, time: SystemTime) -> Duration {
    let now = date_header(headers, DATE.as_str()).unwrap_or_else(SystemTime::now);
    time.duration_since(now).unwrap_or_default()
}

fn number_header(headers: &HeaderMap, name: &str) -> Option<u64> {
    let text = headers.get(name)?.to_str().ok()?;
    text.trim().parse().ok()
}

pub fn date_header(headers: &HeaderMap, name: &str) -> Option<SystemTime> {
    let text = headers.get(name)?.to_str().ok()?;
    httpdate::parse_http_date(text).ok()
}
