//! Runs a job for each due row of a queue in SQLite. There are two queues: accounts to resync, and sites to build.
//!
//! Every due row is started at once. Each job then waits for the permits that it needs, so a slow host
//! delays only the jobs that use it.
//!
//! Claiming a row marks it as running, and a job normally ends by writing its own outcome into the row. A job that
//! panics, or that cannot write to the database, leaves the mark behind. The runner then *releases* the row, which
//! puts it back in the queue.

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

/// The longest time between two looks at the queue. Another process, such as `block`, may queue work without waking us.
const POLL_INTERVAL: Duration = Duration::from_secs(5);
/// The wait after the queue itself could not be read or written, and after a job's fault that is likely to pass.
const RETRY_SOON: Duration = Duration::from_secs(1);
/// The daemon's wait after a job's fault that is likely to last, such as a panic.
const RETRY_AFTER_FAULT: Duration = Duration::from_secs(60 * 60);
/// Each write of each job, in either queue, wakes the runner. After a burst it looks at the queue only this often.
const LOOK_INTERVAL: Duration = Duration::from_millis(10);
/// Lets about thirty looks pass before [`LOOK_INTERVAL`] slows them.
const LOOK_BURST: Duration = Duration::from_millis(300);
/// Without this, an author who never stops writing would keep `sync` from ending.
const MAX_RUNS_PER_SYNC: u32 = 100;
/// How many jobs an offline command starts at once. Each takes kilobytes while it waits its turn, and a restore has one
/// for every site. With a network there is no such bound, since jobs that wait for a slow host would hold up the rest.
const OFFLINE_BATCH: u32 = 256;

/// One run of the job for one row.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Run<Id> {
    row: Id,
    /// Tells two runs for one row apart. A row can start again before its cancelled run has ended.
    serial: u32,
}

/// A run that has neither ended nor been cancelled.
struct ActiveRun<Id> {
    run: Run<Id>,
    _cancel_on_drop: DropGuard,
}

/// What a job's task returns.
struct EndedRun<Id> {
    run: Run<Id>,
    /// An error means that the job could not record its outcome.
    result: Result<(), LoopError>,
}

/// A row whose job could not record its outcome, and which is therefore still marked as running.
struct UnreleasedRow<Id> {
    row: Id,
    error: LoopError,
}

/// Works through one queue. The type of `Id` says which.
pub struct QueueRunner<Id> {
    queues: Queues,
    announcements: Announcements,
    mode: Mode,
    heartbeat: Arc<Heartbeat>,
    /// The task of each run, including those that have been cancelled and have not noticed yet.
    tasks: JoinSet<EndedRun<Id>>,
    /// By row. Removing an entry cancels its job.
    active: HashMap<Id, ActiveRun<Id>>,
    last_serial: u32,
    /// Counts towards [`MAX_RUNS_PER_SYNC`]. The daemon leaves it empty.
    runs_per_row: HashMap<Id, u32>,
    unreleased: Vec<UnreleasedRow<Id>>,
}

impl<Id: JobId> QueueRunner<Id> {
    pub fn new(queues: Queues, announcements: Announcements, mode: Mode, heartbeat: Arc<Heartbeat>) -> Self {
        Self {
            queues,
            announcements,
            mode,
            heartbeat,
            tasks: JoinSet::new(),
            active: HashMap::new(),
            last_serial: 0,
            runs_per_row: HashMap::new(),
            unreleased: Vec::new(),
        }
    }

    /// Runs until it is dropped. `job` is given a row's id, and a token that is cancelled if a site changes under
    /// its build.
    ///
    /// A failure of the database ends a command. The daemon waits for it to clear instead.
    pub async fn run<F>(mut self, job: impl Fn(Id, CancellationToken) -> F) -> Result<(), LoopError>
    where
        F: Future<Output = Result<(), StoreError>> + Send + 'static,
    {
        let mut changes = self.announcements.watch(Topic::Queues);
        let mut looks = RateLimit::new(LOOK_BURST);
        let mut has_last_look_failed = false;

        loop {
            // This comes before the look, so that a change during the look causes another.
            changes.mark_unchanged();
            self.heartbeat.beat(POLL_INTERVAL);

            let pause = match self.look_at_queue(&job).await {
                Ok(pause) => pause,
                Err(error) if self.mode != Mode::Daemon => return Err(error.into()),
                Err(error) => {
                    if !has_last_look_failed {
                        tracing::error!("{error}; what is on disk stays, and work resumes when this clears");
                    }
                    has_last_look_failed = true;
                    tokio::time::sleep(RETRY_SOON).await;
                    continue;
                }
            };
            has_last_look_failed = false;

            looks.spend(LOOK_INTERVAL);
            if !looks.wait().is_zero() {
                tokio::time::sleep(looks.wait()).await;
            }

            tokio::select! {
                _ = changes.changed() => {}
                () = tokio::time::sleep(pause) => {}
                Some(Ok(ended)) = self.tasks.join_next() => self.note_end(ended),
            }
        }
    }

    /// Starts what is due. Returns how long it is until more may be.
    async fn look_at_queue<F>(&mut self, job: &impl Fn(Id, CancellationToken) -> F) -> Result<Duration, StoreError>
    where
        F: Future<Output = Result<(), StoreError>> + Send + 'static,
    {
        while let Some(Ok(ended)) = self.tasks.try_join_next() {
            self.note_end(ended);
        }
        self.release_failed_rows().await?;
        self.cancel_superseded_runs().await?;

        // Claiming takes a write transaction, so a read first finds out whether there is anything to claim.
        let max_attempts = self.mode.max_attempts();
        let Some(next_due) = self.queues.next_due::<Id>(max_attempts).await? else {
            return Ok(POLL_INTERVAL);
        };
        if next_due > Steady::now() {
            let until_due = next_due.since(Steady::now());
            return Ok(until_due.min(POLL_INTERVAL));
        }

        let claimed = match self.mode {
            Mode::Daemon | Mode::Once => self.queues.claim(max_attempts).await?,
            // The end of a job causes the next look.
            Mode::Offline if self.active.len() >= OFFLINE_BATCH as usize => return Ok(POLL_INTERVAL),
            Mode::Offline => self.queues.claim_some(max_attempts, OFFLINE_BATCH).await?,
        };
        for row in claimed {
            self.count_run(row);
            if self.has_run_too_often(row) {
                self.give_up_on(row).await?;
            } else {
                self.start(row, job);
            }
        }
        Ok(Duration::ZERO)
    }

    fn start<F>(&mut self, row: Id, job: &impl Fn(Id, CancellationToken) -> F)
    where
        F: Future<Output = Result<(), StoreError>> + Send + 'static,
    {
        self.last_serial = self.last_serial.wrapping_add(1);
        let run = Run {
            row,
            serial: self.last_serial,
        };

        let cancel = CancellationToken::new();
        let work = job(row, cancel.clone());
        let active = ActiveRun {
            run,
            _cancel_on_drop: cancel.drop_guard(),
        };
        self.active.insert(row, active);

        // A bug that one publisher's data sets off must not stop the other jobs.
        let task = AssertUnwindSafe(work).catch_unwind().map(move |caught| {
            let result = match caught {
                Ok(result) => result.map_err(LoopError::from),
                Err(_panic) => Err(LoopError::Internal("a job panicked; please report this".into())),
            };
            EndedRun { run, result }
        });
        self.tasks.spawn(task);
    }

    fn note_end(&mut self, ended: EndedRun<Id>) {
        let row = ended.run.row;

        // If this run was cancelled, the entry may belong to a later run, which must go on.
        if let Some(active) = self.active.get(&row)
            && active.run == ended.run
        {
            self.active.remove(&row);
        }

        if let Err(error) = ended.result {
            self.unreleased.push(UnreleasedRow { row, error });
        }
    }

    /// Cancels the runs whose rows have changed since they started.
    async fn cancel_superseded_runs(&mut self) -> Result<(), StoreError> {
        if self.active.is_empty() {
            return Ok(());
        }
        for row in self.queues.superseded::<Id>().await? {
            self.active.remove(&row);
        }
        Ok(())
    }

    /// Puts the rows of failed jobs back in the queue.
    ///
    /// Such a job has often failed because the database cannot be written, and then releasing fails too. So a row
    /// leaves the list only after it has been released.
    async fn release_failed_rows(&mut self) -> Result<(), StoreError> {
        while let Some(UnreleasedRow { row, error }) = self.unreleased.last() {
            let failure = Failure {
                message: error.to_string(),
                is_local: true,
            };
            let retry_at = Steady::after(wait_after(error, self.mode));
            let min_attempts = 0;
            self.queues.release(*row, &failure, retry_at, min_attempts).await?;

            tracing::error!("{error}");
            self.unreleased.pop();
        }
        Ok(())
    }

    fn count_run(&mut self, row: Id) {
        if self.mode != Mode::Daemon {
            *self.runs_per_row.entry(row).or_default() += 1;
        }
    }

    fn has_run_too_often(&self, row: Id) -> bool {
        let runs = self.runs_per_row.get(&row).copied().unwrap_or(0);
        runs > MAX_RUNS_PER_SYNC
    }

    /// Releases a claimed row with all of its attempts spent, so that this process does not claim it again.
    async fn give_up_on(&mut self, row: Id) -> Result<(), StoreError> {
        let failure = Failure {
            message: "it kept changing while sync ran".into(),
            is_local: false,
        };
        let min_attempts = self.mode.max_attempts();
        self.queues.release(row, &failure, Steady::AT_ONCE, min_attempts).await
    }
}

/// How long a row waits after its job has ended with `error`. A command has to end, so it never waits long.
fn wait_after(error: &LoopError, mode: Mode) -> Duration {
    let is_transient = matches!(error, LoopError::Store(error) if error.is_transient());
    if is_transient || mode != Mode::Daemon {
        RETRY_SOON
    } else {
        RETRY_AFTER_FAULT
    }
}
