//! Runs a job for each due row of a queue. A job takes its own turn in the lanes that it needs.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Mirror, MirrorError, Mode};
use crate::clock;
use crate::store::{Failure, Queue, StoreError};

/// Another process, such as `block`, may queue work without waking us.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_AFTER_FAULT: Duration = Duration::from_secs(60 * 60);
/// Without this, an author who never stops writing would keep `sync` from ending.
const MAX_RUNS_PER_SYNC: u32 = 100;

struct Scheduler {
    mirror: Arc<Mirror>,
    queue: Queue,
    jobs: JoinSet<(i64, u32, Result<(), MirrorError>)>,
    /// Dropping a guard cancels its job. The number tells a row's runs apart.
    running: HashMap<i64, (u32, DropGuard)>,
    started: u32,
    runs_per_row: HashMap<i64, u32>,
    /// Rows whose job could not record its outcome.
    unreleased: Vec<(i64, MirrorError)>,
}

pub async fn run<F>(
    mirror: Arc<Mirror>,
    queue: Queue,
    job: fn(Arc<Mirror>, i64, CancellationToken) -> F,
) -> Result<(), MirrorError>
where
    F: Future<Output = Result<(), StoreError>> + Send + 'static,
{
    let mut changes = mirror.data.store.changes();
    let mut scheduler = Scheduler {
        mirror,
        queue,
        jobs: JoinSet::new(),
        running: HashMap::new(),
        started: 0,
        runs_per_row: HashMap::new(),
        unreleased: Vec::new(),
    };
    let mut is_failing = false;
    loop {
        changes.mark_unchanged();
        let health = &scheduler.mirror.health;
        if queue == Queue::Sites { &health.builder } else { &health.resync }.beat(POLL_INTERVAL);
        let pause = match scheduler.step(job).await {
            Ok(pause) => pause,
            Err(error) if scheduler.mirror.mode != Mode::Daemon => return Err(error.into()),
            Err(error) => {
                if !std::mem::replace(&mut is_failing, true) {
                    tracing::error!("{error}; what is on disk stays, and work resumes when this clears");
                }
                tokio::time::sleep(POLL_INTERVAL).await;
                continue;
            }
        };
        is_failing = false;
        tokio::select! {
            _ = changes.changed() => {}
            () = tokio::time::sleep(pause) => {}
            Some(Ok(ended)) = scheduler.jobs.join_next() => scheduler.reap(ended),
        }
    }
}

impl Scheduler {
    /// Gives how long there is nothing more to do.
    async fn step<F>(&mut self, job: fn(Arc<Mirror>, i64, CancellationToken) -> F) -> Result<Duration, StoreError>
    where
        F: Future<Output = Result<(), StoreError>> + Send + 'static,
    {
        let mirror = self.mirror.clone();
        let (store, max_attempts) = (&mirror.data.store, mirror.mode.max_attempts());
        while let Some(Ok(ended)) = self.jobs.try_join_next() {
            self.reap(ended);
        }
        while let Some((id, error)) = self.unreleased.last() {
            let is_passing = matches!(error, MirrorError::Store(error) if error.is_passing());
            let delay = if is_passing || mirror.mode != Mode::Daemon { POLL_INTERVAL } else { RETRY_AFTER_FAULT };
            let failure = Failure { message: error.to_string(), is_local: true };
            store.release(self.queue, *id, &failure, clock::after(delay), 0).await?;
            tracing::error!("{error}");
            self.unreleased.pop();
        }
        if self.queue == Queue::Sites && !self.running.is_empty() {
            for id in store.superseded_sites().await? {
                self.running.remove(&id);
            }
        }
        let Some(next) = store.next_due(self.queue, max_attempts).await? else { return Ok(POLL_INTERVAL) };
        if next > clock::now() {
            return Ok(clock::between(clock::now(), next).min(POLL_INTERVAL));
        }
        for id in store.claim(self.queue, max_attempts).await? {
            if self.has_had_its_turns(id) {
                let failure = Failure { message: "it kept changing while sync ran".into(), is_local: false };
                store.release(self.queue, id, &failure, clock::now(), max_attempts).await?;
                continue;
            }
            let cancel = CancellationToken::new();
            self.started = self.started.wrapping_add(1);
            let (number, job) =
                (self.started, AssertUnwindSafe(job(mirror.clone(), id, cancel.clone())).catch_unwind());
            self.running.insert(id, (number, cancel.drop_guard()));
            // A bug that one publisher's data sets off must not stop the others.
            self.jobs.spawn(job.map(move |ended| {
                let ended = ended.map_err(|_| MirrorError::Internal("a job panicked; please report this".into()));
                (id, number, ended.and_then(|result| Ok(result?)))
            }));
        }
        Ok(Duration::ZERO)
    }

    fn has_had_its_turns(&mut self, id: i64) -> bool {
        if self.mirror.mode == Mode::Daemon {
            return false;
        }
        let runs = self.runs_per_row.entry(id).or_default();
        *runs += 1;
        *runs > MAX_RUNS_PER_SYNC
    }

    fn reap(&mut self, (id, number, result): (i64, u32, Result<(), MirrorError>)) {
        if self.running.get(&id).is_some_and(|(current, _)| *current == number) {
            self.running.remove(&id);
        }
        self.unreleased.extend(result.err().map(|error| (id, error)));
    }
}
