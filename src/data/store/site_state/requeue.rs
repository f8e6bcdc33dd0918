//! The one way to queue a site: say which [`Sites`], and for what [`Reason`].
//!
//! A queued site is due at once. If its build is running, setting `due_at` also supersedes that build: the queue
//! runner cancels it, its outcome is discarded, and the site is built again.

use crate::atproto::{Did, Rkey};
use crate::clock::Steady;
use crate::data::store::columns::json_list;
use crate::data::store::sql::{Query, Sql, query};
use crate::data::store::{Database, Result, SiteId, Write};

/// Which sites a change may bear on.
#[derive(Clone, Copy)]
pub enum Sites<'a> {
    All,
    Ids(&'a [SiteId]),
    Named(&'a Did, &'a Rkey),
    /// The account's own sites, and those whose present records include one of its subfs records.
    Using(&'a Did),
    /// The part of [`Self::Using`] that has one of these names, or includes one of these subfs records.
    UsingRecords {
        did: &'a Did,
        sites: &'a [Rkey],
        subfs: &'a [Rkey],
    },
    /// [`Self::Using`], and also the sites with any kept version that has files of the account.
    DrawingOn(&'a Did),
    /// The sites whose last good version came from an archive, and has files of the account.
    ImportedFrom(&'a Did),
}

/// Why sites are queued. The reason decides which of the chosen sites it applies to, and what else changes.
#[derive(Clone, Copy, Debug)]
pub enum Reason {
    /// The author has written or deleted a record.
    RecordsChanged,
    /// A block, a label or an account's status now hides or shows something.
    VisibilityChanged,
    /// An `--exclude` pattern has begun or ceased to match, or `verify --repair` has found a fault.
    StartOver,
    /// The operator has moved a pin, or asked for an erasure.
    OperatorDecided,
    /// The site's versions have been indexed from the ledger or from an archive.
    Reindexed,
    /// A PDS has answered a resync, which confirms or refutes what was imported.
    PdsAnswered,
    /// The resync that a site was waiting for has ended, well or not.
    WaitIsOver,
    /// What made a build fail may have gone: a PDS is back or has moved, or room has been made.
    BackoffIsOver,
    /// A run has started, or has read its options again. That is how a raised limit takes effect.
    OptionsChanged,
    /// The site's directory is not what the database says that it is.
    DiskDiffers,
}

/// What a [`Reason`] does, as pieces of SQL.
struct Effect {
    /// The condition that a chosen site must meet.
    applies_if: &'static str,
    /// The new value of `needs_build`, if that changes.
    needs_build: Option<&'static str>,
    /// Any further assignments.
    also_sets: Option<&'static str>,
}

const ALWAYS: &str = "true";
/// Something is different now, so the failures of earlier builds say nothing about the next one.
const FORGET_FAILURES: &str = "attempts = 0, error = NULL";

impl Reason {
    fn effect(self) -> Effect {
        match self {
            Self::RecordsChanged => Effect {
                applies_if: ALWAYS,
                needs_build: Some("1"),
                also_sets: Some(FORGET_FAILURES),
            },
            // A deleted site has nothing to hide or show, unless it is pinned or its withdrawal is unfinished.
            Self::VisibilityChanged => Effect {
                applies_if: "deleted_at IS NULL OR needs_build OR pinned",
                needs_build: Some("1"),
                also_sets: Some(FORGET_FAILURES),
            },
            Self::StartOver => Effect {
                applies_if: ALWAYS,
                needs_build: Some("needs_build OR deleted_at IS NULL"),
                also_sets: Some(FORGET_FAILURES),
            },
            Self::OperatorDecided => Effect {
                applies_if: ALWAYS,
                needs_build: None,
                also_sets: Some(FORGET_FAILURES),
            },
            // Only a followed site is compared with its records. If its account has no listing to compare with, a
            // site that the ledger calls deleted stays so.
            Self::Reindexed => Effect {
                applies_if: ALWAYS,
                needs_build: Some(
                    "iif((SELECT rev IS NOT NULL FROM accounts WHERE did = sites.did),
                         needs_build OR followed, followed AND deleted_at IS NULL)",
                ),
                also_sets: None,
            },
            // A failing site keeps its backoff, since an account that is polled answers again and again.
            Self::PdsAnswered => Effect {
                applies_if: "followed AND error IS NULL AND NOT running",
                needs_build: Some("1"),
                also_sets: None,
            },
            Self::WaitIsOver => Effect {
                applies_if: "waiting AND NOT running",
                needs_build: None,
                also_sets: Some("waiting = 0"),
            },
            Self::BackoffIsOver => Effect {
                applies_if: "due_at IS NOT NULL AND NOT running",
                needs_build: None,
                also_sets: None,
            },
            Self::OptionsChanged => Effect {
                applies_if: "followed AND needs_build AND NOT running",
                needs_build: None,
                also_sets: None,
            },
            // A running build is about to change the directory anyway.
            Self::DiskDiffers => Effect {
                applies_if: "NOT running",
                needs_build: None,
                also_sets: None,
            },
        }
    }
}

impl Sites<'_> {
    /// The condition that chooses the sites. Its parameters start at `?2`.
    fn condition(self) -> &'static str {
        match self {
            Self::All => ALWAYS,
            Self::Ids(_) => "id IN (SELECT value FROM json_each(?2))",
            Self::Named(..) => "did = ?2 AND rkey = ?3",
            Self::Using(_) => {
                "id IN (SELECT id FROM sites WHERE did = ?2 UNION SELECT site_id FROM site_subfs WHERE did = ?2)"
            }
            Self::UsingRecords { .. } => {
                "id IN (SELECT id FROM sites WHERE did = ?2 AND rkey IN (SELECT value FROM json_each(?3))
                     UNION SELECT site_id FROM site_subfs WHERE did = ?2 AND rkey IN (SELECT value FROM json_each(?4)))"
            }
            Self::DrawingOn(_) => {
                "id IN (SELECT id FROM sites WHERE did = ?2
                     UNION SELECT site_id FROM site_subfs WHERE did = ?2
                     UNION SELECT v.site_id FROM version_accounts p JOIN versions v ON v.id = p.version_id
                           WHERE p.did = ?2)"
            }
            Self::ImportedFrom(_) => {
                "version_id IN (SELECT p.version_id FROM version_accounts p JOIN versions v ON v.id = p.version_id
                     WHERE p.did = ?2 AND v.imported)"
            }
        }
    }

    /// Binds the parameters of [`Self::condition`].
    fn bind(self, query: Query<'static>) -> Query<'static> {
        match self {
            Self::All => query,
            Self::Ids(ids) => query.bind(json_list(ids.iter().copied())),
            Self::Named(did, rkey) => query.bind(did).bind(rkey),
            Self::Using(did) | Self::DrawingOn(did) | Self::ImportedFrom(did) => query.bind(did),
            Self::UsingRecords { did, sites, subfs } => query
                .bind(did)
                .bind(json_list(sites.iter().map(Rkey::as_str)))
                .bind(json_list(subfs.iter().map(Rkey::as_str))),
        }
    }
}

fn statement(sites: Sites<'_>, reason: Reason) -> Query<'static> {
    let effect = reason.effect();
    let mut pieces = vec!["UPDATE sites SET due_at = ?1"];
    if let Some(value) = effect.needs_build {
        pieces.extend([", needs_build = ", value]);
    }
    if let Some(assignments) = effect.also_sets {
        pieces.extend([", ", assignments]);
    }
    pieces.extend([" WHERE (", sites.condition(), ") AND (", effect.applies_if, ")"]);

    let update = query(Sql::joined(&pieces)).bind(Steady::AT_ONCE);
    sites.bind(update)
}

impl Write<'_> {
    /// Queues sites as part of the transaction that changed something.
    pub async fn requeue(&mut self, sites: Sites<'_>, reason: Reason) -> Result<()> {
        self.run(statement(sites, reason)).await?;
        Ok(())
    }
}

impl Database {
    /// Queues sites when nothing else is to be written. The builder is woken only if there were any.
    pub(in crate::data::store) async fn requeue(&self, sites: Sites<'_>, reason: Reason) -> Result<()> {
        self.execute(statement(sites, reason)).await?;
        Ok(())
    }
}

#[cfg(test)]
mod tests;
