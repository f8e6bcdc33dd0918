//! Keeps uploads from crowding each other off a slow line.
//!
//! A fast line needs dozens of uploads at once. On a home connection, each of those would get so little that all of them
//! time out, again and again. Uploads already wait for a share of the memory, so each takes a larger share than it needs
//! once the line has proved slow.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use super::{CONCURRENT_REQUESTS, MEMORY_BUDGET};

const SMALLEST_SHARE: u32 = MEMORY_BUDGET / CONCURRENT_REQUESTS as u32;
/// No request is given less time than this, so one that has failed sooner has not timed out.
const SLOW: Duration = Duration::from_secs(10);
const QUICK: Duration = Duration::from_secs(2);

/// The least that one upload takes of [`MEMORY_BUDGET`].
pub struct LineShare(AtomicU32);

impl Default for LineShare {
    fn default() -> Self {
        Self(AtomicU32::new(SMALLEST_SHARE))
    }
}

impl LineShare {
    pub fn current(&self) -> u32 {
        self.0.load(Relaxed)
    }

    /// Notes an upload that has failed. It began when the share was `share`. Those that began together also fail
    /// together, and must count only once.
    pub fn failed(&self, share: u32, took: Duration) {
        if took >= SLOW {
            self.0.fetch_max((share * 4).min(MEMORY_BUDGET), Relaxed);
        }
    }

    pub fn succeeded(&self, took: Duration) {
        if took <= QUICK {
            let share = self.current();
            self.0.store((share - share / 16).max(SMALLEST_SHARE), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uploads_at_once(line: &LineShare) -> u32 {
        MEMORY_BUDGET / line.current()
    }

    #[test]
    fn timeouts_narrow_the_line_and_quick_uploads_widen_it_again() {
        let line = LineShare::default();
        line.failed(line.current(), Duration::from_millis(5));
        assert_eq!(uploads_at_once(&line), 64);

        for expected in [16, 4, 1, 1] {
            let share = line.current();
            for _ in 0..10 {
                line.failed(share, SLOW);
            }
            assert_eq!(uploads_at_once(&line), expected);
        }

        line.succeeded(SLOW);
        assert_eq!(uploads_at_once(&line), 1);
        for _ in 0..100 {
            line.succeeded(QUICK);
        }
        assert_eq!(uploads_at_once(&line), 64);
    }
}
