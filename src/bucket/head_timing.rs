//! When the head may next be written, and when it must be read again. No I/O.
//!
//! A write that has failed may still land, and on a store that ignores conditions it then replaces a later head. Only
//! reading the head finds that out. So it is read often for as long as such a write could land, and seldom otherwise.

use std::time::Duration;

use tokio::time::Instant;

/// The least time between two heads. Some stores take only one write a second to a key.
pub const HEAD_INTERVAL: Duration = Duration::from_secs(1);
const CHECK_INTERVAL: Duration = Duration::from_secs(60);
const CHECK_INTERVAL_IN_DOUBT: Duration = Duration::from_secs(1);
/// A store refuses a request whose signature is older than this.
const LATEST_LANDING: Duration = Duration::from_secs(15 * 60);
/// A head that was begun longer ago than this was not written within the last second.
const LONGEST_WRITE: Duration = Duration::from_secs(60);

pub struct HeadTiming {
    started: Instant,
    has_inherited: bool,
    next_write: Instant,
    last_check: Option<Instant>,
    in_doubt_until: Instant,
}

impl HeadTiming {
    pub fn new(now: Instant) -> Self {
        Self {
            started: now,
            has_inherited: false,
            next_write: now,
            last_check: None,
            in_doubt_until: now,
        }
    }

    /// Allows for the last head of an earlier process, which began it `age` ago. Only the first call counts.
    pub fn inherit(&mut self, age: Duration, has_arrived: bool) {
        if std::mem::replace(&mut self.has_inherited, true) {
            return;
        }
        if age < LONGEST_WRITE {
            self.next_write = self.started + HEAD_INTERVAL;
        }
        if !has_arrived {
            self.in_doubt_until = self.started + LATEST_LANDING.saturating_sub(age);
        }
    }

    /// The interval counts from the answer, since the store may have taken the write at any time until then.
    pub fn wrote(&mut self, answered_at: Instant, has_worked: bool) {
        self.next_write = answered_at + HEAD_INTERVAL;
        if !has_worked {
            self.in_doubt_until = answered_at + LATEST_LANDING;
        }
    }

    pub fn checked(&mut self, at: Instant) {
        self.last_check = Some(at);
    }

    pub fn next_write(&self) -> Instant {
        self.next_write
    }

    pub fn next_check(&self) -> Instant {
        match self.last_check {
            None => self.started,
            Some(last) if self.is_in_doubt(last) => last + CHECK_INTERVAL_IN_DOUBT,
            Some(last) => last + CHECK_INTERVAL,
        }
    }

    pub fn is_in_doubt(&self, at: Instant) -> bool {
        at < self.in_doubt_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    #[test]
    fn a_process_goes_on_from_the_last_head_of_the_one_before() {
        for (age, has_arrived, write_after, check_after) in [
            (0, true, 1, 60),
            (0, false, 1, 1),
            (600, true, 0, 60),
            (600, false, 0, 1),
            (900, false, 0, 60),
        ] {
            let start = Instant::now();
            let mut timing = HeadTiming::new(start);
            timing.inherit(seconds(age), has_arrived);
            assert_eq!(timing.next_write(), start + seconds(write_after), "{age} {has_arrived}");
            assert_eq!(timing.next_check(), start);

            timing.checked(start);
            assert_eq!(timing.next_check(), start + seconds(check_after), "{age} {has_arrived}");
        }
    }

    #[test]
    fn a_failed_write_is_looked_out_for_even_after_a_later_one_has_worked() {
        let start = Instant::now();
        let mut timing = HeadTiming::new(start);
        timing.wrote(start, false);
        timing.wrote(start + seconds(5), true);
        assert_eq!(timing.next_write(), start + seconds(6));

        for (checked_after, next_after) in [(5, 6), (899, 900), (900, 960)] {
            timing.checked(start + seconds(checked_after));
            assert_eq!(timing.next_check(), start + seconds(next_after));
        }
    }
}
