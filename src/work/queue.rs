//! Runs a job for each due row of a queue in SQLite.
//!
//! Every due row is started at once. Each job then waits for the permits that it needs, so a slow host
//! delays only the jobs that use it.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Heartbeat, LoopError, Mode, RateLimit};
use crate::clock::Steady;
use crate::data::store::{Announcements, Failure, JobId, Queues, StoreError, Topic};

/// Another process, such as `block`, may queue work without waking us.
const POLL_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_SOON: Duration = Duration::from_secs(1);
/// Each write of each job, in either queue, wakes the runner. After a burst it looks at the queue only this often.
const LOOK_INTERVAL: Duration = Duration::from_millis(10);
const LOOK_BURST: Duration = Duration::from_millis(300);
const RETRY_AFTER_FAULT: Duration = Duration::from_secs(60 * 60);
/// Without this, an author who never stops writing would keep `sync` from ending.
const MAX_RUNS_PER_SYNC: u32 = 100;

/// One run of the job for one row. A row can start again before its cancelled run has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Run<Id> {
    row: Id,
    serial: u32,
}

pub struct QueueRunner<Id> {
    queues: Queues,
    announcements: Announcements,
    mode: Mode,
    heartbeat: Arc<Heartbeat>,
    jobs: JoinSet<(Run<Id>, Result<(), LoopError>)>,
    /// By row. Dropping a guard cancels its job.
    running: HashMap<Id, (Run<Id>, DropGuard)>,
    last_serial: u32,
    runs_per_row: HashMap<Id, u32>,
    /// Rows whose job could not record its outcome, and which are therefore still marked as running.
    unreleased: Vec<(Id, LoopError)>,
}

impl<Id: JobId> QueueRunner<Id> {
    pub fn new(queues: Queues, announcements: Announcements, mode: Mode, heartbeat: Arc<Heartbeat>) -> Self {
        Self {
            queues,
            announcements,
            mode,
            heartbeat,
            jobs: JoinSet::new(),
            running: HashMap::new(),
            last_serial: 0,
            runs_per_row: HashMap::new(),
            unreleased: Vec::new(),
        }
    }

    /// `job` is given a row's id, and a token that is cancelled if a site changes under its build.
    pub async fn run<F>(mut self, job: impl Fn(Id, CancellationToken) -> F) -> Result<(), LoopError>
    where
        F: Future<Output = Result<(), StoreError>> + Send + 'static,
    {
        let (mut changes, mut is_failing) = (self.announcements.watch(Topic::Queues), false);
        let mut looks = RateLimit::new(LOOK_BURST);
        loop {
            changes.mark_unchanged();
            self.heartbeat.beat(POLL_INTERVAL);
            let pause = match self.step(&job).await {
                Ok(pause) => pause,
                Err(error) if self.mode != Mode::Daemon => return Err(error.into()),
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::error!("{error}; what is on disk stays, and work resumes when this clears");
                    }
                    tokio::time::sleep(RETRY_SOON).await;
                    continue;
                }
            };
            is_failing = false;
            looks.spend(LOOK_INTERVAL);
            if !looks.wait().is_zero() {
                tokio::time::sleep(looks.wait()).await;
            }
            tokio::select! {
                _ = changes.changed() => {}
                () = tokio::time::sleep(pause) => {}
                Some(Ok((run, result))) = self.jobs.join_next() => self.reap(run, result),
            }
        }
    }

    /// Starts what is due. Returns how long it is until more may be.
    async fn step<F>(&mut self, job: &impl Fn(Id, CancellationToken) -> F) -> Result<Duration, StoreError>
    where
        F: Future<Output = Result<(), StoreError>> + Send + 'static,
    {
        self.release_failed_jobs().await?;
        if !self.running.is_empty() {
            for row in self.queues.superseded::<Id>().await? {
                self.running.remove(&row);
            }
        }
        let max_attempts = self.mode.max_attempts();
        let Some(next) = self.queues.next_due::<Id>(max_attempts).await? else {
            return Ok(POLL_INTERVAL);
        };
        if next > Steady::now() {
            return Ok(next.since(Steady::now()).min(POLL_INTERVAL));
        }
        for row in self.queues.claim(max_attempts).await? {
            if self.has_run_too_often(row) {
                let failure = Failure {
                    message: "it kept changing while sync ran".into(),
                    is_local: false,
                };
                self.queues
                    .release(row, &failure, Steady::AT_ONCE, max_attempts)
                    .await?;
                continue;
            }
            self.last_serial = self.last_serial.wrapping_add(1);
            let (run, cancel) = (
                Run {
                    row,
                    serial: self.last_serial,
                },
                CancellationToken::new(),
            );
            // A bug that one publisher's data sets off must not stop the other jobs.
            let job = AssertUnwindSafe(job(row, cancel.clone())).catch_unwind();
            self.running.insert(row, (run, cancel.drop_guard()));
            self.jobs.spawn(job.map(move |ended| match ended {
                Ok(result) => (run, result.map_err(LoopError::from)),
                Err(_panic) => (
                    run,
                    Err(LoopError::Internal("a job panicked; please report this".into())),
                ),
            }));
        }
        Ok(Duration::ZERO)
    }

    async fn release_failed_jobs(&mut self) -> Result<(), StoreError> {
        while let Some(Ok((run, result))) = self.jobs.try_join_next() {
            self.reap(run, result);
        }
        while let Some((row, error)) = self.unreleased.last() {
            let is_transient = matches!(error, LoopError::Store(error) if error.is_transient());
            let delay = if is_transient || self.mode != Mode::Daemon {
                RETRY_SOON
            } else {
                RETRY_AFTER_FAULT
            };
            let failure = Failure {
                message: error.to_string(),
                is_local: true,
            };
            self.queues.release(*row, &failure, Steady::after(delay), 0).await?;
            tracing::error!("{error}");
            self.unreleased.pop();
        }
        Ok(())
    }

    fn has_run_too_often(&mut self, row: Id) -> bool {
        if self.mode == Mode::Daemon {
            return false;
        }
        let runs = self.runs_per_row.entry(row).or_default();
        *runs += 1;
        *runs > MAX_RUNS_PER_SYNC
    }

    fn reap(&mut self, run: Run<Id>, result: Result<(), LoopError>) {
        if self.running.get(&run.row).is_some_and(|(current, _)| *current == run) {
            self.running.remove(&run.row);
        }
        self.unreleased.extend(result.err().map(|error| (run.row, error)));
    }
}
