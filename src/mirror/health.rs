//! Whether the loops are turning, and whether the stream is alive. A restart can mend the first,
//! so the watchdog hangs on it; only `/healthz` reports the second.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Mirror;
use crate::clock;

/// Well above the database's busy timeout.
const STUCK_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub enum Loop {
    Stream,
    Ingest,
    Resync,
    Builder,
}

/// Times are milliseconds since `start`, which a change of the wall clock does not move.
pub struct Health {
    start: Instant,
    due_back_at: [AtomicI64; 4],
    heard_at: AtomicI64,
    cannot_store: AtomicBool,
}

impl Default for Health {
    fn default() -> Self {
        Self { start: Instant::now(), due_back_at: Default::default(), heard_at: 0.into(), cannot_store: false.into() }
    }
}

impl Health {
    /// A loop promises to call again `within` this time.
    pub fn beat(&self, which: Loop, within: Duration) {
        self.due_back_at[which as usize].store(self.now().saturating_add(clock::millis(within)), Relaxed);
    }

    pub fn heard(&self) {
        self.heard_at.store(self.now(), Relaxed);
    }

    pub fn set_storing(&self, works: bool) {
        self.cannot_store.store(!works, Relaxed);
    }

    pub fn silence(&self) -> Duration {
        clock::between(self.heard_at.load(Relaxed), self.now())
    }

    fn now(&self) -> i64 {
        clock::millis(self.start.elapsed())
    }
}

impl Mirror {
    /// A loop that is overdue by more than `tolerance`.
    pub fn stuck_loop(&self, tolerance: Duration) -> Option<Loop> {
        let overdue =
            |which: Loop| clock::between(self.health.due_back_at[which as usize].load(Relaxed), self.health.now());
        [Loop::Stream, Loop::Ingest, Loop::Resync, Loop::Builder].into_iter().find(|which| overdue(*which) > tolerance)
    }

    /// Why the mirror is not keeping up, if it is not.
    pub fn ailment(&self) -> Option<String> {
        let silence = self.health.silence();
        if self.health.cannot_store.load(Relaxed) {
            Some("cannot write to the database".into())
        } else if silence > self.settings.stall_timeout {
            Some(format!("the stream has stalled: nothing heard for {}s", silence.as_secs()))
        } else {
            self.stuck_loop(STUCK_AFTER).map(|which| format!("the {which:?} loop is stuck"))
        }
    }
}
