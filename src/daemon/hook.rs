//! `--on-change`: runs the operator's command with the changes to the served tree on its stdin.
//!
//! The changes are rows, and the hook's place among them moves only after the command has succeeded. So the command
//! is given every change at least once, even across a failure or a restart.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::json;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::atproto::Handle;
use crate::data::DataDir;
use crate::data::store::{Announcements, ChangeLog, Serving, StoreError, Topic, TreeChange};
use crate::wisp::SiteName;
use crate::wisp::hostname::Hostname;
use crate::work::{Backoff, Chore, LoopError, Retry, SYNC_ATTEMPTS};

/// The most changes that one run of the command is given.
const CHANGES_PER_RUN: u32 = 1000;
const TIMEOUT: Duration = Duration::from_secs(30 * 60);
const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(5 * 60),
};
/// `sync` and the like wait less than the daemon, since somebody may be waiting for them.
const SYNC_BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(250),
    longest: Duration::from_secs(1),
};
/// The bounds on the time between two looks at whether the command has ended.
const SHORTEST_POLL: Duration = Duration::from_millis(5);
const LONGEST_POLL: Duration = Duration::from_secs(1);
/// The command does not inherit these. They would let it speak to systemd as the daemon, or give it a secret.
const WITHHELD_VARIABLES: [&str; 5] = [
    "NOTIFY_SOCKET",
    "WATCHDOG_USEC",
    "WISP_MIRROR_PASSWORD",
    "BACKUP_AWS_SECRET_ACCESS_KEY",
    "BACKUP_AWS_SESSION_TOKEN",
];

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

/// Delivers the changes of one data directory.
pub(super) struct Hook {
    /// It is used only for the served tree: its paths and its links.
    data: Arc<DataDir>,
    changes: ChangeLog,
    serving: Serving,
    announcements: Announcements,
}

impl Hook {
    pub fn new(data: &Arc<DataDir>) -> Self {
        Self {
            data: data.clone(),
            changes: data.store.changes.clone(),
            serving: data.store.serving.clone(),
            announcements: data.store.announcements.clone(),
        }
    }

    /// For the daemon: delivers each change as it comes. A reload can set, replace or remove the `command`.
    pub async fn keep_delivering(self, mut command: watch::Receiver<Option<String>>) -> Result<(), LoopError> {
        let mut chore = Chore::default();
        let mut new_changes = self.announcements.watch(Topic::Changes);
        let mut retry = Retry::new(BACKOFF);
        loop {
            let current_command = command.borrow_and_update().clone();
            let has_failed = match current_command {
                Some(current_command) => chore.run(self.deliver(&current_command)).await.is_none(),
                None => false,
            };

            if has_failed {
                // New changes do not end the backoff. A reload does, since it may have mended the command.
                tokio::select! {
                    () = sleep(retry.failed()) => {}
                    Ok(()) = command.changed() => {}
                }
            } else {
                retry.succeeded();
                tokio::select! {
                    _ = new_changes.changed() => {}
                    Ok(()) = command.changed() => {}
                }
            }
        }
    }

    /// For `sync` and the like: delivers what there is, with a few retries.
    pub async fn deliver_with_retries(&self, command: &str) -> Result<(), HookError> {
        let may_pass = |_: &HookError| true;
        SYNC_BACKOFF
            .retry(SYNC_ATTEMPTS, may_pass, || self.deliver(command))
            .await
    }

    /// Runs the command until it has taken every change.
    async fn deliver(&self, command: &str) -> Result<(), HookError> {
        loop {
            let changes = self.changes.changes_for_hook(CHANGES_PER_RUN).await?;
            let Some(last) = changes.last() else { return Ok(()) };

            // The command may copy the tree, or fetch a page through its host name, so the links must be current.
            self.data.relink().await?;
            let input = self.input_for(&changes).await?;
            run(command, &input).await?;
            self.changes.move_hook_past(last).await?;
        }
    }

    async fn input_for(&self, changes: &[TreeChange]) -> Result<String, StoreError> {
        let naming = self.serving.naming().await?;
        let mut input = String::new();
        for change in changes {
            let line = HookLine {
                event: change.event(),
                site: &change.site,
                handle: change.handle.as_ref(),
                version: change.version,
                hosts: naming.hosts_of(&change.site),
                path: self.data.tree.site(&change.site),
            };
            input.push_str(&line.to_json_line());
        }
        Ok(input)
    }
}

/// What the command is told of one change. The fields of its JSON are a contract, which docs/reference.md lists.
struct HookLine<'a> {
    event: &'static str,
    site: &'a SiteName,
    handle: Option<&'a Handle>,
    version: Option<u64>,
    hosts: Vec<Hostname>,
    /// The site's directory in the served tree.
    path: PathBuf,
}

impl HookLine<'_> {
    fn to_json_line(&self) -> String {
        let object = json!({
            "event": self.event,
            "did": self.site.did,
            "rkey": self.site.rkey,
            "handle": self.handle,
            "version": self.version,
            "hosts": self.hosts,
            "path": self.path.to_string_lossy(),
        });
        format!("{object}\n")
    }
}

/// Runs the command once, and waits for its end.
async fn run(command: &str, input: &str) -> Result<(), HookError> {
    // Unlike a pipe, a file does not hold us up if the command never reads it.
    let mut stdin = tempfile::tempfile()?;
    stdin.write_all(input.as_bytes())?;
    stdin.rewind()?;

    let mut process = HookProcess::start(command, stdin)?;
    let started = Instant::now();
    while started.elapsed() < TIMEOUT {
        match process.shell.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(HookError::Failed(status)),
            None => sleep(poll_interval(started.elapsed())).await,
        }
    }
    Err(HookError::TimedOut)
}

/// The interval grows with the command's age, so that a quick one is noticed at once and a slow one costs little.
fn poll_interval(running_for: Duration) -> Duration {
    (running_for / 10).clamp(SHORTEST_POLL, LONGEST_POLL)
}

/// A started command. Dropping it stops an unfinished command and its children, so that the next run does not
/// overlap it.
struct HookProcess {
    shell: Child,
}

impl HookProcess {
    fn start(command: &str, stdin: File) -> io::Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", command]);
        shell.stdin(stdin);
        // Our own stdout may carry a command's result, so the hook's output goes to the log's stream.
        shell.stdout(io::stderr());
        // A process group of its own lets one signal reach the command's children too.
        shell.process_group(0);
        for variable in WITHHELD_VARIABLES {
            shell.env_remove(variable);
        }

        let shell = shell.spawn()?;
        Ok(Self { shell })
    }
}

impl Drop for HookProcess {
    fn drop(&mut self) {
        let is_running = matches!(self.shell.try_wait(), Ok(None));
        if !is_running {
            return;
        }

        let killed = kill_process_group(Pid::from_child(&self.shell), Signal::KILL);
        // Waiting for a command that could not be killed might block for ever.
        if killed.is_ok() {
            self.shell.wait().ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    use serde_json::Value;

    use super::*;

    #[test]
    fn a_change_is_one_line_of_json_that_has_every_field() {
        let site = SiteName {
            did: "did:web:author.example".parse().unwrap(),
            rkey: "blog".parse().unwrap(),
        };
        let handle: Handle = "author.example.com".parse().unwrap();

        let published = HookLine {
            event: "published",
            site: &site,
            handle: Some(&handle),
            version: Some(3),
            hosts: vec!["blog.example.com".parse().unwrap()],
            path: "/data/blog".into(),
        };
        let published_json = json!({
            "event": "published",
            "did": "did:web:author.example",
            "rkey": "blog",
            "handle": "author.example.com",
            "version": 3,
            "hosts": ["blog.example.com"],
            "path": "/data/blog",
        });

        // The path has a line break, and a byte that is not UTF-8.
        let withdrawn = HookLine {
            event: "withdrawn",
            site: &site,
            handle: None,
            version: None,
            hosts: Vec::new(),
            path: OsStr::from_bytes(b"/da\nta/\xff").into(),
        };
        let withdrawn_json = json!({
            "event": "withdrawn",
            "did": "did:web:author.example",
            "rkey": "blog",
            "handle": null,
            "version": null,
            "hosts": [],
            "path": "/da\nta/\u{fffd}",
        });

        for (line, expected) in [(published, published_json), (withdrawn, withdrawn_json)] {
            let text = line.to_json_line();
            assert_eq!(text.find('\n'), Some(text.len() - 1), "{text:?}");

            let parsed: Value = serde_json::from_str(&text).unwrap();
            assert_eq!(parsed, expected);
        }
    }

    #[test]
    fn a_command_is_polled_less_often_the_longer_it_runs() {
        for (running_millis, expected_millis) in [(0, 5), (2000, 200), (600_000, 1000)] {
            let interval = poll_interval(Duration::from_millis(running_millis));
            assert_eq!(interval, Duration::from_millis(expected_millis));
        }
    }
}
