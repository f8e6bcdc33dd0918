//! Per-host limits on our requests: concurrency, the host's rate limit, and failing fast after a timeout.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use reqwest::header::{DATE, HeaderMap, RETRY_AFTER};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::Fault;

/// The initial limit on concurrent requests to a host. Each successful response raises it by
/// `SLOTS_PER_ANSWER`, up to `MAX_IN_FLIGHT`, so a host that hangs ties up few sockets.
const FIRST_SLOTS: usize = 10;
pub const MAX_IN_FLIGHT: usize = 32;
const SLOTS_PER_ANSWER: usize = 6;
/// Slots that downloads may not use, so that a small query never queues behind them.
const RESERVED_FOR_QUERIES: usize = 1;
/// The longest gap that pacing puts between two requests to a host.
const LONGEST_SPACING: Duration = Duration::from_millis(10);
const TIMER_RESOLUTION: Duration = Duration::from_millis(1);
/// How long a request may wait for a rate limit to reset; if the reset is later, the request fails. This is
/// enough for the reference PDS's five-minute window.
const LONGEST_WAIT: Duration = Duration::from_secs(6 * 60);
/// The cap on any pause that a host asks for.
const LONGEST_PAUSE: Duration = Duration::from_secs(60 * 60);
/// The pause after a 429 response that does not say how long to wait.
const DEFAULT_PAUSE: Duration = Duration::from_secs(2);
/// If a request times out and the host has answered nothing since it was sent, further requests fail at once
/// for this long, rather than each waiting for its own timeout.
const FAIL_FAST_PERIOD: Duration = Duration::from_millis(700);

/// The kind of request: a small query (`Light`) or a download (`Bulk`).
#[derive(Clone, Copy, Debug)]
pub enum Load {
    Light,
    Bulk,
}

/// The concurrency and rate limits of one origin.
pub struct Host {
    slots: Arc<Semaphore>,
    bulk_slots: Arc<Semaphore>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// How many slots successful responses have added to `FIRST_SLOTS`.
    added_slots: usize,
    in_flight: u64,
    allowance: Option<Allowance>,
    last_answer: Option<Instant>,
    quickest_answer: Option<Duration>,
    /// The earliest time at which pacing lets the next request start.
    next_turn: Option<Instant>,
    /// Requests fail at once until this time. See `FAIL_FAST_PERIOD`.
    fail_fast_until: Option<Instant>,
}

/// The host's rate limit: how many more requests it accepts before `until`.
#[derive(Clone, Copy)]
struct Allowance {
    requests: u64,
    until: Instant,
}

/// A permit for one request to a host, held until the response body has been read.
pub struct Slot {
    host: Arc<Host>,
    taken_at: Instant,
    _permits: (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>),
}

impl Default for Host {
    fn default() -> Self {
        let [slots, bulk_slots] =
            [FIRST_SLOTS, FIRST_SLOTS - RESERVED_FOR_QUERIES].map(|count| Arc::new(Semaphore::new(count)));
        Self {
            slots,
            bulk_slots,
            state: Mutex::default(),
        }
    }
}

impl Host {
    pub async fn enter(self: Arc<Self>, load: Load) -> Result<Slot, Fault> {
        let bulk_permit = match load {
            Load::Bulk => self.bulk_slots.clone().acquire_owned().await.ok(),
            Load::Light => None,
        };
        let permit = self.slots.clone().acquire_owned().await.map_err(|_| Fault::TimedOut)?;
        if let Some(turn) = self.next_start_time() {
            tokio::time::sleep_until(turn).await;
        }
        while let Some(pause) = self.admit()? {
            tokio::time::sleep(pause).await;
        }
        Ok(Slot {
            host: self,
            taken_at: Instant::now(),
            _permits: (permit, bulk_permit),
        })
    }

    pub fn is_rate_limited(&self) -> bool {
        self.state()
            .allowance
            .is_some_and(|allowance| allowance.until > Instant::now())
    }

    /// Returns when this request may start, or `None` for now. Requests are spread over one round trip: if
    /// they were sent together they would be answered together, and the host would sit idle while the replies
    /// travel.
    fn next_start_time(&self) -> Option<Instant> {
        let (mut state, now) = (self.state(), Instant::now());
        let turn = state.next_turn.map_or(now, |turn| turn.max(now));
        state.next_turn = Some(turn + (state.quickest_answer? / MAX_IN_FLIGHT as u32).min(LONGEST_SPACING));
        (turn - now >= TIMER_RESOLUTION).then_some(turn)
    }

    /// Counts the request against the rate limit and returns `None`, or returns how long it must wait first.
    fn admit(&self) -> Result<Option<Duration>, Fault> {
        let (mut state, now) = (self.state(), Instant::now());
        if state.fail_fast_until.is_some_and(|until| now < until) {
            return Err(Fault::TimedOut);
        }
        match state.allowance.as_mut().filter(|allowance| allowance.until > now) {
            Some(Allowance { requests: 0, until }) if *until - now > LONGEST_WAIT => {
                return Err(Fault::RateLimited(Duration::from_secs((*until - now).as_secs())));
            }
            Some(Allowance { requests: 0, until }) => return Ok(Some(*until - now)),
            Some(allowance) => allowance.requests -= 1,
            None => {}
        }
        state.in_flight += 1;
        Ok(None)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Slot {
    pub fn answered(&self, status: u16, headers: &HeaderMap) {
        let (mut state, now) = (self.host.state(), Instant::now());
        state.last_answer = Some(now);
        if status < 400 {
            let earned = SLOTS_PER_ANSWER.min(MAX_IN_FLIGHT - FIRST_SLOTS - state.added_slots);
            state.added_slots += earned;
            self.host.slots.add_permits(earned);
            self.host.bulk_slots.add_permits(earned);
            let took = now - self.taken_at;
            state.quickest_answer = Some(state.quickest_answer.map_or(took, |quickest| quickest.min(took)));
        }
        let stated = match (status, retry_after(headers)) {
            (429 | 503, Some(pause)) => Some((0, pause)),
            (429, None) => Some((0, window_left(headers).unwrap_or(DEFAULT_PAUSE))),
            _ => number(headers, "ratelimit-remaining").zip(window_left(headers)),
        };
        let Some((remaining, pause)) = stated else { return };
        // The host may not have counted the other requests in flight yet.
        let mut allowance = Allowance {
            requests: remaining.saturating_sub(state.in_flight - 1),
            until: now + pause.min(LONGEST_PAUSE),
        };
        // Responses can arrive out of order, so within one rate-limit window the allowance may only shrink.
        if let Some(known) = state.allowance.filter(|known| known.until > now) {
            allowance = if remaining == 0 {
                allowance
            } else {
                Allowance {
                    until: known.until,
                    ..allowance
                }
            };
            allowance.requests = allowance.requests.min(known.requests);
        }
        state.allowance = Some(allowance);
    }

    pub fn timed_out(&self) {
        let mut state = self.host.state();
        if state.last_answer.is_none_or(|answer| answer < self.taken_at) {
            state.fail_fast_until = Some(Instant::now() + FAIL_FAST_PERIOD);
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.host.state().in_flight -= 1;
    }
}

fn number(headers: &HeaderMap, name: &str) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.trim().parse().ok()
}

fn date(headers: &HeaderMap, name: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

/// Returns the time left until `time`, by the host's clock if the response has a `Date` header.
fn time_until(headers: &HeaderMap, time: SystemTime) -> Duration {
    time.duration_since(date(headers, DATE.as_str()).unwrap_or_else(SystemTime::now))
        .unwrap_or_default()
}

pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let seconds = number(headers, RETRY_AFTER.as_str()).map(Duration::from_secs);
    let pause = seconds.or_else(|| Some(time_until(headers, date(headers, RETRY_AFTER.as_str())?)))?;
    Some(pause.clamp(Duration::from_secs(1), LONGEST_PAUSE))
}

/// For a 429 response. Unlike [`retry_after`], this is not capped.
pub fn rate_limit_ends_in(headers: &HeaderMap) -> Duration {
    let seconds = number(headers, RETRY_AFTER.as_str()).map(Duration::from_secs);
    seconds
        .or_else(|| window_left(headers))
        .or_else(|| retry_after(headers))
        .unwrap_or(DEFAULT_PAUSE)
}

/// Returns the time until the rate limit resets. The reference PDS sends `RateLimit-Reset` as a Unix time,
/// rounded down; the IETF draft defines it as a delay in seconds.
fn window_left(headers: &HeaderMap) -> Option<Duration> {
    const EARLIEST_UNIX_TIME: u64 = 1_000_000_000;
    let reset = Duration::from_secs(number(headers, "ratelimit-reset")?);
    if reset.as_secs() < EARLIEST_UNIX_TIME {
        return Some(reset.max(Duration::from_secs(1)));
    }
    Some(time_until(headers, UNIX_EPOCH.checked_add(reset)?).saturating_add(Duration::from_secs(1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn wait_after(status: u16, headers: &[(&'static str, &str)]) -> Result<u64, Fault> {
        let host = Arc::new(Host::default());
        let headers = headers
            .iter()
            .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
            .collect();
        host.clone()
            .enter(Load::Light)
            .await
            .unwrap()
            .answered(status, &headers);
        let start = Instant::now();
        host.enter(Load::Light).await.map(|_| start.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn each_way_of_asking_for_a_pause_is_honoured() {
        let date = ("date", "Sun, 09 Sep 2001 01:46:40 GMT");
        for (status, headers, seconds) in [
            (200, &[("ratelimit-remaining", "5"), ("ratelimit-reset", "60")][..], 0),
            (200, &[("ratelimit-remaining", "0"), ("ratelimit-reset", "60")], 60),
            (429, &[date, ("ratelimit-reset", "1000000300")], 301),
            (429, &[("retry-after", "7")], 7),
            (503, &[date, ("retry-after", "Sun, 09 Sep 2001 01:47:00 GMT")], 20),
            (429, &[], 2),
            (500, &[], 0),
        ] {
            assert_eq!(
                wait_after(status, headers).await.unwrap(),
                seconds,
                "{status} {headers:?}"
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_too_long_to_wait_out_fails_the_request() {
        let refused = wait_after(429, &[("retry-after", "18446744073709551615")]).await;
        assert!(matches!(refused, Err(Fault::RateLimited(LONGEST_PAUSE))));
    }
}
