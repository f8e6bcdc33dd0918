//! The one owner of a site's state: every statement that changes a row of `sites` is in this module.
//!
//! A site is idle, queued, running or waiting. Three columns say which:
//!
//! | State | `running` | `due_at` | `waiting` |
//! |---|---|---|---|
//! | idle | 0 | NULL | 0 |
//! | queued | 0 | when to start | either |
//! | running | 1 | NULL | either |
//! | running, and superseded by a change | 1 | set | either |
//! | waiting for an account's resync | 0 | NULL | 1 |
//!
//! | File | Transitions |
//! |---|---|
//! | `rows` | a site's row is created or deleted |
//! | `requeue` | something has changed, so the site is queued. A [`Reason`] says what |
//! | `builds` | a build starts, reserves room, records its directory, and ends |
//! | `copies` | columns that repeat a fact from the ledger or from another table are made to agree with it |
//!
//! The functions here change rows and decide nothing. Their callers write any decision to the ledger first, in the
//! same transaction. docs/architecture.md has the table of transitions.

mod builds;
mod copies;
mod requeue;
mod rows;

pub(super) use builds::{
    claim_due, claim_for_import, claim_some_due, end_build, record_outcome, record_served, record_tree, release,
    release_reservation, request_hashing, reserve, reset_attempts, resume_builds,
};
pub(super) use copies::{
    adopt_newest_version, clear_last_good, copy_decisions, copy_epoch, copy_promise, match_exclusions, match_targets,
    settle_unfollowed, unfollow,
};
pub(super) use requeue::{Reason, Sites};
pub(super) use rows::{Created, create, create_targeted, delete, reset_erased};
