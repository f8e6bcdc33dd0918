//! Whether the loops are turning, and whether the stream is alive. A restart can mend the first,
//! so the watchdog hangs on it; only `/healthz` reports the second.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use super::Mirror;
use crate::clock;

/// Well above the database's busy timeout.
const STUCK_AFTER: Duration = Duration::from_secs(60);

/// One loop's signs of life, in milliseconds since `start`, which no change of the wall clock moves.
pub struct Pulse {
    start: Instant,
    due_back_at: AtomicI64,
    heard_at: AtomicI64,
}

impl Default for Pulse {
    fn default() -> Self {
        Self { start: Instant::now(), due_back_at: 0.into(), heard_at: 0.into() }
    }
}

impl Pulse {
    /// The loop promises to call again `within` this time.
    pub fn beat(&self, within: Duration) {
        self.due_back_at.store(self.now().saturating_add(clock::millis(within)), Relaxed);
    }

    /// A stream has heard from its server.
    pub fn heard(&self) {
        self.heard_at.store(self.now(), Relaxed);
    }

    fn since(&self, time: &AtomicI64) -> Duration {
        clock::between(time.load(Relaxed), self.now())
    }

    fn now(&self) -> i64 {
        clock::millis(self.start.elapsed())
    }
}

#[derive(Default)]
pub struct Health {
    pub ingest: Pulse,
    pub resync: Pulse,
    pub builder: Pulse,
    streams: Mutex<Vec<Weak<Pulse>>>,
    cannot_store: AtomicBool,
}

impl Health {
    /// The stream counts for as long as it holds its pulse.
    pub fn watch_stream(&self) -> Arc<Pulse> {
        let (pulse, mut streams) = (Arc::default(), self.streams.lock().unwrap_or_else(PoisonError::into_inner));
        streams.retain(|stream| stream.strong_count() > 0);
        streams.push(Arc::downgrade(&pulse));
        pulse
    }

    pub fn set_storing(&self, works: bool) {
        self.cannot_store.store(!works, Relaxed);
    }

    /// Of the stream that has been silent longest; with none, since the start.
    pub fn silence(&self) -> Duration {
        self.streams().iter().map(|stream| stream.since(&stream.heard_at)).max().unwrap_or(self.ingest.start.elapsed())
    }

    fn streams(&self) -> Vec<Arc<Pulse>> {
        self.streams.lock().unwrap_or_else(PoisonError::into_inner).iter().filter_map(Weak::upgrade).collect()
    }
}

impl Mirror {
    /// The name of a loop that is overdue by more than `tolerance`.
    pub fn stuck_loop(&self, tolerance: Duration) -> Option<&'static str> {
        let (health, streams) = (&self.health, self.health.streams());
        let fixed = [("ingest", &health.ingest), ("resync", &health.resync), ("builder", &health.builder)];
        let mut loops = streams.iter().map(|stream| ("stream", &**stream)).chain(fixed);
        loops.find(|(_, pulse)| pulse.since(&pulse.due_back_at) > tolerance).map(|(name, _)| name)
    }

    /// Why the mirror is not keeping up, if it is not.
    pub fn ailment(&self) -> Option<String> {
        let silence = self.health.silence();
        if self.health.cannot_store.load(Relaxed) {
            Some("cannot write to the database".into())
        } else if silence > self.settings.stall_timeout {
            Some(format!("the stream has stalled: nothing heard for {}s", silence.as_secs()))
        } else {
            self.stuck_loop(STUCK_AFTER).map(|name| format!("the {name} loop is stuck"))
        }
    }
}
