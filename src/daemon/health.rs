//! Decides whether the daemon is keeping up. `/healthz`, the metrics, the operator's page and systemd's status line
//! all show this one verdict.
//!
//! It does no I/O. The monitor gathers the [`HealthFacts`].

use std::fmt;
use std::time::Duration;

use crate::clock::network::Skew;

/// A loop that is overdue by more than this is stuck. It is well above the database's busy timeout.
const STUCK_AFTER: Duration = Duration::from_secs(60);

/// The loop whose heartbeat is the most overdue.
#[derive(Clone, Copy, Debug)]
pub(super) struct SlowestLoop {
    pub name: &'static str,
    pub overdue_by: Duration,
}

impl SlowestLoop {
    pub fn is_stuck(&self, tolerance: Duration) -> bool {
        self.overdue_by > tolerance
    }
}

/// Everything that the daemon's health depends on.
#[derive(Clone, Copy, Debug)]
pub(super) struct HealthFacts {
    /// Whether ingest's last write to the database failed.
    pub cannot_store: bool,
    /// How this machine's clock is wrong, if it is.
    pub skew: Option<Skew>,
    /// How long the quietest server has shown no life.
    pub silence: Duration,
    pub stall_timeout: Duration,
    pub slowest_loop: Option<SlowestLoop>,
}

/// Why the daemon is not keeping up.
#[derive(Debug)]
pub(super) enum HealthProblem {
    CannotStore,
    /// The clock is behind by this much, so that new commits are refused.
    ClockBehind(Duration),
    /// A server has been silent for this long.
    Stalled(Duration),
    StuckLoop(&'static str),
}

impl HealthFacts {
    /// Returns the first problem that applies.
    ///
    /// One fault can cause another. A database that cannot be written holds up the stream, which then looks stalled.
    /// So the faults of this machine come first.
    pub fn problem(&self) -> Option<HealthProblem> {
        if self.cannot_store {
            return Some(HealthProblem::CannotStore);
        }
        // A clock that is ahead refuses no commit, so it is only logged.
        if let Some(Skew::Behind(by)) = self.skew {
            return Some(HealthProblem::ClockBehind(by));
        }
        if self.silence > self.stall_timeout {
            return Some(HealthProblem::Stalled(self.silence));
        }
        if let Some(slowest) = self.slowest_loop
            && slowest.is_stuck(STUCK_AFTER)
        {
            return Some(HealthProblem::StuckLoop(slowest.name));
        }
        None
    }
}

impl fmt::Display for HealthProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CannotStore => f.write_str("cannot write to the database"),
            Self::ClockBehind(by) => Skew::Behind(*by).fmt(f),
            Self::Stalled(silence) => write!(f, "the stream has stalled: nothing heard for {}s", silence.as_secs()),
            Self::StuckLoop(name) => write!(f, "the {name} loop is stuck"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(60 * 60);
    const MOMENT: Duration = Duration::from_millis(1);
    const STALL_TIMEOUT: Duration = Duration::from_secs(30);
    const HEALTHY: HealthFacts = HealthFacts {
        cannot_store: false,
        skew: None,
        silence: Duration::ZERO,
        stall_timeout: STALL_TIMEOUT,
        slowest_loop: None,
    };

    fn with_silence(silence: Duration) -> HealthFacts {
        HealthFacts { silence, ..HEALTHY }
    }

    fn with_late_ingest(overdue_by: Duration) -> HealthFacts {
        let name = "ingest";
        HealthFacts {
            slowest_loop: Some(SlowestLoop { name, overdue_by }),
            ..HEALTHY
        }
    }

    fn message(facts: HealthFacts) -> Option<String> {
        facts.problem().map(|problem| problem.to_string())
    }

    #[test]
    fn a_delay_is_a_problem_only_past_its_limit() {
        for (facts, expected) in [
            (HEALTHY, None),
            (with_silence(STALL_TIMEOUT), None),
            (
                with_silence(STALL_TIMEOUT + MOMENT),
                Some("the stream has stalled: nothing heard for 30s"),
            ),
            (with_late_ingest(STUCK_AFTER), None),
            (with_late_ingest(STUCK_AFTER + MOMENT), Some("the ingest loop is stuck")),
        ] {
            assert_eq!(message(facts).as_deref(), expected, "{facts:?}");
        }
    }

    #[test]
    fn a_wrong_clock_is_a_problem_only_if_it_is_behind() {
        let behind = Skew::Behind(HOUR);
        for (skew, expected) in [(behind, Some(behind.to_string())), (Skew::Ahead(HOUR), None)] {
            let facts = HealthFacts {
                skew: Some(skew),
                ..HEALTHY
            };
            assert_eq!(message(facts), expected, "{skew:?}");
        }
    }

    #[test]
    fn of_several_problems_the_likeliest_cause_is_named() {
        let stuck = with_late_ingest(HOUR);
        let also_stalled = HealthFacts { silence: HOUR, ..stuck };
        let also_behind = HealthFacts {
            skew: Some(Skew::Behind(HOUR)),
            ..also_stalled
        };
        let also_unwritable = HealthFacts {
            cannot_store: true,
            ..also_behind
        };

        for (facts, expected_start) in [
            (also_stalled, "the stream has stalled"),
            (also_behind, "this machine's clock is"),
            (also_unwritable, "cannot write to the database"),
        ] {
            let message = message(facts).unwrap();
            assert!(message.starts_with(expected_start), "{message}");
        }
    }
}
