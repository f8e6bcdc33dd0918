//! The time as servers give it in their `Date` headers, which is a second opinion on the system's clock.

use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::{MAX_DRIFT, Timestamp, between, millis, roughly};

#[derive(Clone, Copy)]
struct Observation {
    date: Timestamp,
    at: Instant,
    /// Whether the operator chose the server, as with the PLC directory.
    is_trusted: bool,
}

static LATEST: Mutex<Option<Observation>> = Mutex::new(None);

fn latest() -> MutexGuard<'static, Option<Observation>> {
    LATEST.lock().unwrap_or_else(PoisonError::into_inner)
}

/// An untrusted server's date counts only until a trusted one has been seen.
pub fn observe(date: Timestamp, is_trusted: bool) {
    let mut latest = latest();
    if is_trusted || latest.is_none_or(|latest| !latest.is_trusted) {
        *latest = Some(Observation {
            date,
            at: Instant::now(),
            is_trusted,
        });
    }
}

/// The time now, by the last date that a server gave. It may be a lie, so use it only to hold something back.
pub fn now() -> Option<Timestamp> {
    latest().map(|latest| latest.date.saturating_add(millis(latest.at.elapsed())))
}

/// The time now, by a trusted server.
pub fn trusted_now() -> Option<Timestamp> {
    let is_trusted = latest().is_some_and(|latest| latest.is_trusted);
    now().filter(|_| is_trusted)
}

/// The date to store for something that happens now: the system's, unless that is known to be wrong.
pub fn date() -> Timestamp {
    skew().and_then(|_| trusted_now()).unwrap_or_else(super::now)
}

/// How the system's clock is wrong.
#[derive(Clone, Copy, Debug)]
pub enum Skew {
    Behind(Duration),
    Ahead(Duration),
}

/// `None` if the system's clock agrees with the trusted servers, or none has answered.
pub fn skew() -> Option<Skew> {
    let (ours, theirs) = (super::now(), trusted_now()?);
    match (between(ours, theirs), between(theirs, ours)) {
        (behind, _) if behind > MAX_DRIFT => Some(Skew::Behind(behind)),
        (_, ahead) if ahead > MAX_DRIFT => Some(Skew::Ahead(ahead)),
        _ => None,
    }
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
