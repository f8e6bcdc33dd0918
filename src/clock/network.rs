//! The time as servers give it in their `Date` headers, which is a second opinion on the system's clock.
//!
//! The HTTP client reports each date to [`observe`]. Only the latest is kept, for the whole process, and the monotonic
//! clock carries it forward. Any PDS can lie about the date, so a server is *trusted* only if the operator chose it,
//! and only a trusted one can show that the system's clock is wrong.

use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::{MAX_DRIFT, Timestamp, between, millis, roughly};

/// A date that a server gave.
#[derive(Clone, Copy)]
struct Observation {
    date: Timestamp,
    received_at: Instant,
    /// Whether the operator chose the server, as with the PLC directory.
    is_trusted: bool,
}

impl Observation {
    /// What the server's clock says by now.
    fn carried_forward(self) -> Timestamp {
        let age = millis(self.received_at.elapsed());
        self.date.saturating_add(age)
    }
}

static LATEST: Mutex<Option<Observation>> = Mutex::new(None);

fn latest() -> MutexGuard<'static, Option<Observation>> {
    LATEST.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Records a server's date. An untrusted server's date counts only until a trusted one has been seen.
pub fn observe(date: Timestamp, is_trusted: bool) {
    let mut latest = latest();
    let has_trusted_date = latest.is_some_and(|observation| observation.is_trusted);
    if has_trusted_date && !is_trusted {
        return;
    }
    *latest = Some(Observation {
        date,
        received_at: Instant::now(),
        is_trusted,
    });
}

/// The time now, by the last date that a server gave. It may be a lie, so use it only to hold something back.
pub fn now() -> Option<Timestamp> {
    latest().map(Observation::carried_forward)
}

/// The time now, by a trusted server. `None` until one has answered.
pub fn trusted_now() -> Option<Timestamp> {
    match *latest() {
        Some(observation) if observation.is_trusted => Some(observation.carried_forward()),
        _ => None,
    }
}

/// The date to store for something that happens now: the system's, unless that is known to be wrong.
pub fn date() -> Timestamp {
    if skew().is_some()
        && let Some(trusted) = trusted_now()
    {
        return trusted;
    }
    super::now()
}

/// How the system's clock is wrong.
#[derive(Clone, Copy, Debug)]
pub enum Skew {
    Behind(Duration),
    Ahead(Duration),
}

/// `None` if the system's clock agrees with the trusted servers, or none has answered.
pub fn skew() -> Option<Skew> {
    let ours = super::now();
    let theirs = trusted_now()?;

    let behind = between(ours, theirs);
    if behind > MAX_DRIFT {
        return Some(Skew::Behind(behind));
    }
    let ahead = between(theirs, ours);
    if ahead > MAX_DRIFT {
        return Some(Skew::Ahead(ahead));
    }
    None
}

impl fmt::Display for Skew {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Ahead(by) => write!(f, "this machine's clock is {} ahead of the network's", roughly(by)),
            Self::Behind(by) => write!(
                f,
                "this machine's clock is {} behind the network's, so new commits are refused until it is corrected",
                roughly(by)
            ),
        }
    }
}
