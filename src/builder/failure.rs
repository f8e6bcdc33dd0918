//! What follows a failed build: whether and when it is tried again, and what is kept until then.

use std::time::Duration;

use super::error::{BuildError, Remedy};
use crate::clock::Steady;
use crate::data::store::BuildOutcome;
use crate::work::Backoff;

const PATIENT_BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(60 * 60),
};
const LOCAL_BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(10),
};
/// After a fault on this machine, a site rests at least this many times as long as its attempt took. Otherwise a large
/// site that does not fit would keep the disk busy with its attempts.
const LOCAL_REST: u32 = 4;

/// The facts of a build that has failed, apart from its error.
#[derive(Clone, Copy, Default)]
pub struct FailedBuild {
    /// How many builds of the site had failed in a row before this one.
    pub earlier_failures: u32,
    pub took: Duration,
    /// Whether the site's partial copy holds the deploy that failed.
    pub has_kept_partial: bool,
    pub is_deleted: bool,
}

impl FailedBuild {
    pub fn outcome(self, error: &BuildError) -> BuildOutcome {
        let remedy = error.remedy();
        let mut earlier_failures = self.earlier_failures;
        let mut resync = None;
        if let BuildError::Download {
            owner, made_progress, ..
        } = error
            && remedy == Remedy::RetryPatiently
        {
            // The record may have changed since, or the account may have moved.
            resync = Some(owner.clone());
            if *made_progress {
                earlier_failures = 0;
            }
        }

        let wait = wait_before_retry(remedy, earlier_failures, self.took);
        let is_mirror_full = matches!(error, BuildError::MirrorFull(_));
        let retry_needs_downloads = wait.is_some() && !is_mirror_full;
        BuildOutcome::Failed {
            failure: error.failure(),
            attempts: earlier_failures.saturating_add(1),
            retry_at: wait.map(Steady::after),
            resync,
            // The reservation is also what makes a partial copy count against its account's limits.
            keeps_downloads: retry_needs_downloads || self.has_kept_partial,
            is_deleted: self.is_deleted,
        }
    }
}

/// The outcome of a failure that the queue cannot try again, because the version came from an archive.
pub fn final_outcome(error: &BuildError, is_deleted: bool) -> BuildOutcome {
    BuildOutcome::Failed {
        failure: error.failure(),
        attempts: 1,
        retry_at: None,
        resync: None,
        keeps_downloads: false,
        is_deleted,
    }
}

/// `None` if only a change to the site brings another attempt.
fn wait_before_retry(remedy: Remedy, earlier_failures: u32, took: Duration) -> Option<Duration> {
    match remedy {
        Remedy::NewRecords => None,
        Remedy::RetryPatiently => Some(PATIENT_BACKOFF.wait(earlier_failures)),
        Remedy::RetryOften => {
            let rest = (took * LOCAL_REST).min(PATIENT_BACKOFF.longest);
            Some(LOCAL_BACKOFF.wait(earlier_failures).max(rest))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use bytesize::ByteSize;

    use super::*;
    use crate::builder::error::DownloadError;
    use crate::builder::fixtures::{did, disk_error, exceeded, failed_download, missing_blob, path};
    use crate::data::quota::QuotaError;

    /// The outcome's count of attempts, followed by a word for each thing that it asks for.
    fn describe(outcome: BuildOutcome) -> String {
        let BuildOutcome::Failed {
            attempts,
            retry_at,
            resync,
            keeps_downloads,
            ..
        } = outcome
        else {
            panic!("{outcome:?} is not a failure");
        };
        let mut words = attempts.to_string();
        if retry_at.is_some() {
            words += " retry";
        }
        if let Some(account) = resync {
            assert_eq!(account, did("owner"));
            words += " resync";
        }
        if keeps_downloads {
            words += " keep";
        }
        words
    }

    #[test]
    fn what_follows_the_fourth_failure_in_a_row() {
        let with_progress = BuildError::Download {
            path: path("index.html"),
            owner: did("owner"),
            cause: Arc::new(missing_blob()),
            made_progress: true,
        };
        let mirror_full = BuildError::MirrorFull(QuotaError::Full {
            needed: ByteSize(1),
            used: ByteSize(2),
            max: ByteSize(2),
        });
        let build = FailedBuild {
            earlier_failures: 3,
            ..FailedBuild::default()
        };
        for (error, expected) in [
            (BuildError::Limit(exceeded()), "4"),
            (BuildError::AccountFull(exceeded()), "4 retry keep"),
            (BuildError::Disk(disk_error()), "4 retry keep"),
            (mirror_full, "4 retry"),
            (failed_download(missing_blob()), "4 retry resync keep"),
            (with_progress, "1 retry resync keep"),
            (failed_download(DownloadError::Limit(exceeded())), "4"),
            (failed_download(DownloadError::Disk(disk_error())), "4 retry keep"),
        ] {
            assert_eq!(describe(build.outcome(&error)), expected, "{error}");
        }
    }

    #[test]
    fn a_partial_copy_keeps_its_reservation_without_a_retry() {
        let build = FailedBuild {
            has_kept_partial: true,
            ..FailedBuild::default()
        };
        assert_eq!(describe(build.outcome(&BuildError::Limit(exceeded()))), "1 keep");
    }

    #[test]
    fn how_long_a_site_waits() {
        // A backoff takes up to a quarter off its wait, at random.
        for (remedy, earlier_failures, took_seconds, expected_seconds) in [
            (Remedy::RetryPatiently, 0, 100, 0.75..=1.0),
            (Remedy::RetryPatiently, 6, 0, 48.0..=64.0),
            (Remedy::RetryPatiently, 30, 0, 2700.0..=3600.0),
            (Remedy::RetryOften, 0, 0, 0.75..=1.0),
            (Remedy::RetryOften, 30, 0, 7.5..=10.0),
            (Remedy::RetryOften, 0, 100, 400.0..=400.0),
            (Remedy::RetryOften, 0, 10_000, 3600.0..=3600.0),
        ] {
            let wait = wait_before_retry(remedy, earlier_failures, Duration::from_secs(took_seconds)).unwrap();
            assert!(
                expected_seconds.contains(&wait.as_secs_f64()),
                "{remedy:?} after {earlier_failures} waits {wait:?}"
            );
        }
    }
}
