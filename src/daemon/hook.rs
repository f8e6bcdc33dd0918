//! `--on-change`: runs the operator's command with the changes to the served tree on its stdin.

use std::io::{self, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::json;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::data::DataDir;
use crate::data::store::{Change, StoreError, Topic};
use crate::work::{Backoff, Chore, LoopError, Retry, SYNC_ATTEMPTS};

const CHANGES_PER_RUN: u32 = 1000;
const TIMEOUT: Duration = Duration::from_secs(30 * 60);
/// A command that ends by itself waits less, since somebody may be waiting for it.
const SYNC_BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(250),
    longest: Duration::from_secs(1),
};
const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(5 * 60),
};
/// The hook is not ours to trust with these.
const WITHHELD_VARIABLES: [&str; 3] = ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WISP_MIRROR_PASSWORD"];

#[derive(Debug, thiserror::Error)]
pub enum HookError {
    #[error("cannot run the --on-change command: {0}")]
    Io(#[from] io::Error),
    #[error("the --on-change command failed, with {0}; it will be given the same changes again")]
    Failed(ExitStatus),
    #[error("the --on-change command was stopped after {} minutes", TIMEOUT.as_secs() / 60)]
    TimedOut,
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// For the daemon. A reload can change the command.
pub async fn keep_delivering(
    data: Arc<DataDir>,
    mut command: watch::Receiver<Option<String>>,
) -> Result<(), LoopError> {
    let mut chore = Chore::default();
    let mut changes = data.store.announcements.watch(Topic::Changes);
    let mut retry = Retry::new(BACKOFF);
    loop {
        let current = command.borrow_and_update().clone();
        let has_failed = match current {
            Some(current) => chore.run(deliver(&data, &current)).await.is_none(),
            None => false,
        };
        let wait = if has_failed {
            retry.failed()
        } else {
            retry.succeeded();
            Duration::ZERO
        };
        tokio::select! {
            () = sleep(wait), if has_failed => {}
            _ = changes.changed(), if !has_failed => {}
            Ok(()) = command.changed() => {}
        }
    }
}

/// For a command that ends by itself.
pub async fn deliver_with_retries(data: &Arc<DataDir>, command: &str) -> Result<(), HookError> {
    SYNC_BACKOFF
        .retry(SYNC_ATTEMPTS, |_| true, || deliver(data, command))
        .await
}

/// Runs the command until it has taken every change.
async fn deliver(data: &Arc<DataDir>, command: &str) -> Result<(), HookError> {
    loop {
        let changes = data.store.changes.changes_for_hook(CHANGES_PER_RUN).await?;
        let Some(last) = changes.last() else { return Ok(()) };
        // The hook may copy the tree, or fetch a page through its host name.
        data.relink().await?;
        run(command, as_json_lines(data, &changes).await?).await?;
        data.store.changes.move_hook_past(last).await?;
    }
}

async fn as_json_lines(data: &DataDir, changes: &[Change]) -> Result<String, StoreError> {
    let naming = data.store.serving.naming().await?;
    let line = |change: &Change| {
        let Change {
            site, handle, version, ..
        } = change;
        let (hosts, path) = (naming.hosts_of(site), data.tree.site(site));
        let fields = json!({ "event": change.event(), "did": site.did, "rkey": site.rkey, "handle": handle, "version": version, "hosts": hosts, "path": path.to_string_lossy() });
        format!("{fields}\n")
    };
    Ok(changes.iter().map(line).collect())
}

async fn run(command: &str, input: String) -> Result<(), HookError> {
    // Unlike a pipe, a file does not hold us up if the command never reads it.
    let mut stdin = tempfile::tempfile()?;
    stdin.write_all(input.as_bytes()).and_then(|()| stdin.rewind())?;
    let mut shell = Command::new("/bin/sh");
    shell
        .args(["-c", command])
        .stdin(stdin)
        .stdout(io::stderr())
        .process_group(0);
    let shell = WITHHELD_VARIABLES.iter().fold(&mut shell, Command::env_remove);
    let (mut running, started) = (Running(shell.spawn()?), Instant::now());
    while started.elapsed() < TIMEOUT {
        match running.0.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(HookError::Failed(status)),
            None => sleep((started.elapsed() / 10).clamp(Duration::from_millis(5), Duration::from_secs(1))).await,
        }
    }
    Err(HookError::TimedOut)
}

/// Stops an unfinished hook and its children when dropped, so that the next run does not overlap it.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait()
            && kill_process_group(Pid::from_child(&self.0), Signal::KILL).is_ok()
        {
            self.0.wait().ok();
        }
    }
}
