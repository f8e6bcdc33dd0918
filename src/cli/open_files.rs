//! Raises the process's limit on open files. The usual 1,024 is too few for the sockets and files of a backfill.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const WANTED_OPEN_FILES: u64 = 16_384;

/// Raises the soft limit as far as the hard limit allows, and never lowers it.
pub fn raise_limit() {
    // In both limits, `None` means that there is no limit.
    let limit = getrlimit(Resource::Nofile);
    let Some(current) = limit.current else { return };
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(WANTED_OPEN_FILES);
    if current >= wanted {
        return;
    }

    let raised = Rlimit {
        current: Some(wanted),
        ..limit
    };
    if let Err(error) = setrlimit(Resource::Nofile, raised) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}
