//! Decides when a request to one host may start.
//!
//! [`Host::enter`] makes a request pass three gates in turn, and returns a [`Slot`]:
//!
//! 1. **Concurrency.** Only so many requests may be open at once. The number grows as the host answers.
//! 2. **Pacing.** Requests start a little apart, and not all at once.
//! 3. **Admission.** The request waits if the host's rate limit is used up, and fails if the host has just hung.
//!
//! The caller then tells the slot how the request went, and that is what the gates learn from.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use reqwest::header::HeaderMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::error::Fault;
use super::rate_limit::{LONGEST_PAUSE, StatedLimit};

/// The initial limit on concurrent requests to a host. Each successful response raises it by
/// `SLOTS_PER_ANSWER`, up to `MAX_IN_FLIGHT`, so a host that hangs ties up few sockets.
const FIRST_SLOTS: usize = 10;
/// The most requests that are ever open to one host.
pub const MAX_IN_FLIGHT: usize = 32;
const SLOTS_PER_ANSWER: usize = 6;
/// Slots that downloads may not use, so that a small query never queues behind them.
const RESERVED_FOR_QUERIES: usize = 1;
/// The longest gap that pacing puts between two requests to a host.
const LONGEST_SPACING: Duration = Duration::from_millis(10);
/// Tokio cannot sleep for less than this, so a shorter wait is skipped.
const TIMER_RESOLUTION: Duration = Duration::from_millis(1);
/// How long a request may wait for a rate limit to reset; if the reset is later, the request fails. This is
/// enough for the reference PDS's five-minute window.
const LONGEST_WAIT: Duration = Duration::from_secs(6 * 60);
/// If a request times out and the host has answered nothing since it was sent, further requests fail at once
/// for this long, rather than each waiting for its own timeout.
const FAIL_FAST_PERIOD: Duration = Duration::from_millis(700);

#[derive(Clone, Copy, Debug)]
pub enum RequestKind {
    /// The reply is small enough to be read into memory.
    Query,
    /// The reply is a blob or a whole repository, and may take long.
    Download,
}

/// The concurrency and rate limits of one origin.
pub struct Host {
    /// Every request takes one of these.
    slots: Arc<Semaphore>,
    /// A download takes one of these as well. There are [`RESERVED_FOR_QUERIES`] fewer of them.
    download_slots: Arc<Semaphore>,
    state: Mutex<HostState>,
}

#[derive(Default)]
struct HostState {
    /// How many slots successful responses have added to `FIRST_SLOTS`.
    added_slots: usize,
    /// How many [`Slot`]s exist.
    in_flight: u64,
    allowance: Option<Allowance>,
    /// When the latest response of any status arrived.
    last_answer: Option<Instant>,
    /// The shortest time that a successful response has taken, which is our estimate of a round trip.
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

/// What the rate limit says to a request that is ready to start.
enum Clearance {
    /// The request has been counted, and may go.
    Go,
    /// The request must ask again after this long.
    Wait(Duration),
}

/// A permit for one request to a host, held until the response body has been read.
pub struct Slot {
    host: Arc<Host>,
    taken_at: Instant,
    _permit: OwnedSemaphorePermit,
    _download_permit: Option<OwnedSemaphorePermit>,
}

impl Default for Host {
    fn default() -> Self {
        Self {
            slots: Arc::new(Semaphore::new(FIRST_SLOTS)),
            download_slots: Arc::new(Semaphore::new(FIRST_SLOTS - RESERVED_FOR_QUERIES)),
            state: Mutex::default(),
        }
    }
}

impl Host {
    /// Waits until a request may start.
    pub async fn enter(self: Arc<Self>, kind: RequestKind) -> Result<Slot, Fault> {
        // A download takes its own permit first, so that it holds none that a query could use while it waits.
        let download_permit = match kind {
            RequestKind::Download => self.download_slots.clone().acquire_owned().await.ok(),
            RequestKind::Query => None,
        };
        let permit = self.slots.clone().acquire_owned().await.map_err(|_| Fault::TimedOut)?;

        if let Some(turn) = self.take_turn() {
            tokio::time::sleep_until(turn).await;
        }
        while let Clearance::Wait(pause) = self.admit()? {
            tokio::time::sleep(pause).await;
        }

        Ok(Slot {
            host: self,
            taken_at: Instant::now(),
            _permit: permit,
            _download_permit: download_permit,
        })
    }

    /// Whether the host has stated a rate limit that has not reset yet. Some of it may be left.
    pub fn is_rate_limited(&self) -> bool {
        self.state().current_allowance(Instant::now()).is_some()
    }

    /// Books this request's start, and returns its time, or `None` if it may start at once.
    ///
    /// Requests are spread over one round trip. If they were sent together they would be answered together, and the
    /// host would sit idle while the replies travel. There is no pacing until a round trip has been measured.
    fn take_turn(&self) -> Option<Instant> {
        let mut state = self.state();
        let now = Instant::now();
        let round_trip = state.quickest_answer?;
        let spacing = LONGEST_SPACING.min(round_trip / MAX_IN_FLIGHT as u32);

        let turn = state.next_turn.unwrap_or(now).max(now);
        state.next_turn = Some(turn + spacing);

        if turn - now < TIMER_RESOLUTION {
            return None;
        }
        Some(turn)
    }

    /// Counts the request against the rate limit, or says how long it must wait first.
    fn admit(&self) -> Result<Clearance, Fault> {
        let mut state = self.state();
        let now = Instant::now();
        if state.fail_fast_until.is_some_and(|until| now < until) {
            return Err(Fault::TimedOut);
        }

        if let Some(allowance) = state.current_allowance(now) {
            if allowance.requests == 0 {
                let wait = allowance.until - now;
                if wait > LONGEST_WAIT {
                    let whole_seconds = Duration::from_secs(wait.as_secs());
                    return Err(Fault::RateLimited(whole_seconds));
                }
                return Ok(Clearance::Wait(wait));
            }
            allowance.requests -= 1;
        }
        state.in_flight += 1;
        Ok(Clearance::Go)
    }

    fn state(&self) -> MutexGuard<'_, HostState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl HostState {
    /// The rate limit, unless it has reset.
    fn current_allowance(&mut self, now: Instant) -> Option<&mut Allowance> {
        self.allowance.as_mut().filter(|allowance| allowance.until > now)
    }

    /// Takes in what a response says about the rate limit.
    ///
    /// Responses can arrive out of order, and an older one states a greater remainder. So within one window the
    /// allowance may only shrink, and only a response that says that nothing is left may move the window's end.
    fn learn_limit(&mut self, stated: StatedLimit, now: Instant) {
        // The host may not have counted the other requests in flight yet.
        let others_in_flight = self.in_flight - 1;
        let mut requests = stated.remaining.saturating_sub(others_in_flight);
        let mut until = now + stated.resets_in.min(LONGEST_PAUSE);

        if let Some(known) = self.current_allowance(now) {
            requests = requests.min(known.requests);
            if stated.remaining > 0 {
                until = known.until;
            }
        }
        self.allowance = Some(Allowance { requests, until });
    }
}

impl Slot {
    /// Records that the headers of a response have arrived.
    pub fn answered(&self, status: u16, headers: &HeaderMap) {
        let mut state = self.host.state();
        let now = Instant::now();
        state.last_answer = Some(now);

        if status < 400 {
            let room = MAX_IN_FLIGHT - FIRST_SLOTS - state.added_slots;
            let earned = SLOTS_PER_ANSWER.min(room);
            state.added_slots += earned;
            self.host.slots.add_permits(earned);
            self.host.download_slots.add_permits(earned);

            let took = now - self.taken_at;
            if state.quickest_answer.is_none_or(|quickest| took < quickest) {
                state.quickest_answer = Some(took);
            }
        }

        if let Some(stated) = StatedLimit::read(status, headers) {
            state.learn_limit(stated, now);
        }
    }

    /// Records that no response came. If the host has answered another request meanwhile, it has not hung.
    pub fn timed_out(&self) {
        let mut state = self.host.state();
        let has_been_silent = state.last_answer.is_none_or(|answer| answer < self.taken_at);
        if has_been_silent {
            state.fail_fast_until = Some(Instant::now() + FAIL_FAST_PERIOD);
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.host.state().in_flight -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many seconds the next request must wait after a host has given this response.
    async fn wait_after(status: u16, headers: &[(&'static str, &str)]) -> Result<u64, Fault> {
        let mut header_map = HeaderMap::new();
        for (name, value) in headers {
            header_map.insert(*name, value.parse().unwrap());
        }
        let host = Arc::new(Host::default());
        let first = host.clone().enter(RequestKind::Query).await.unwrap();
        first.answered(status, &header_map);
        drop(first);

        let start = Instant::now();
        host.enter(RequestKind::Query).await?;
        Ok(start.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn each_way_of_asking_for_a_pause_is_honoured() {
        // This date is the Unix time 1,000,000,000.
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
            let waited = wait_after(status, headers).await.unwrap();
            assert_eq!(waited, seconds, "{status} {headers:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_too_long_to_wait_out_fails_the_request() {
        let refused = wait_after(429, &[("retry-after", "18446744073709551615")]).await;
        assert!(matches!(refused, Err(Fault::RateLimited(LONGEST_PAUSE))));
    }
}
