//! The SQL that reads the facts from which `desired.rs` decides.
//!
//! The builder, `status` and the archives must all see the same facts, and each needs other columns beside them. So
//! the columns of the facts are written once, in macros. `sql!` takes only literals, which rules out a function.

use sqlx::SqliteConnection;

use super::Result;
use super::sql::{query_as, sql};
use crate::atproto::Did;
use crate::data::desired::AccountFacts;

/// The columns of an `AccountFacts`, for a query that calls the accounts table `a`.
macro_rules! account_facts {
    () => {
        "a.pds_status, a.relay_status, a.takedown, a.event_status, a.is_hidden_by_event, a.event_count,
         EXISTS (SELECT 1 FROM blocked b WHERE b.did = a.did AND b.rkey = '*') AS is_account_blocked,
         (
             SELECT json_object('labeler', labeler, 'value', value)
             FROM labels l
             WHERE l.did = a.did AND l.rkey = '*' AND is_active
         ) AS account_label"
    };
}

/// Builds a query that selects `$columns` and the columns of a `SiteFacts`. In it, `s` is the site, `a`
/// its account, and `v` its last good version, if any. `$rest` is the query from its WHERE on.
macro_rules! select_sites {
    ($columns:literal, $rest:literal) => {
        sql!(
            "SELECT ",
            $columns,
            ",
             s.followed AS is_followed,
             s.version_id AS last_good,
             coalesce(v.imported, 0) AS is_import_ahead,
             EXISTS (SELECT 1 FROM blocked b WHERE b.did = s.did AND b.rkey = s.rkey) AS is_blocked,
             s.excluded_by,
             s.pinned AS is_pinned,
             (
                 SELECT json_object('labeler', labeler, 'value', value)
                 FROM labels l
                 WHERE l.did = s.did AND l.rkey = s.rkey AND is_active
             ) AS label,",
            // Only a listing proves that a manifest is gone. Without one, what the ledger last recorded stands.
            "iif(
                 a.rev IS NULL,
                 s.deleted_at IS NOT NULL,
                 NOT EXISTS (SELECT 1 FROM records WHERE account_id = a.id AND key = 'place.wisp.fs/' || s.rkey)
             ) AS is_deleted,",
            // The site has a whole version but none to serve, and no listing says whether it still exists.
            "a.rev IS NULL
                 AND s.version_id IS NULL
                 AND s.deleted_at IS NULL
                 AND EXISTS (SELECT 1 FROM versions WHERE site_id = s.id AND number > 0) AS is_unconfirmed,
             s.is_erasing, ",
            super::facts::account_facts!(),
            " FROM sites s
             JOIN accounts a ON a.did = s.did
             LEFT JOIN versions v ON v.id = s.version_id ",
            $rest
        )
    };
}

pub(super) use {account_facts, select_sites};

/// Whether an account's files are withheld from the sites that have them.
///
/// Code that changes a block, a label or a status reads this before and after. If the two differ, `apply_visibility`
/// queues those sites.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Visibility {
    /// They are withheld from sites that are not pinned.
    pub is_hidden: bool,
    /// They are withheld even from pinned sites.
    pub is_moderated: bool,
}

/// An account that has no row counts as visible.
pub(super) async fn visibility(connection: &mut SqliteConnection, did: &Did) -> Result<Visibility> {
    let select = sql!("SELECT ", account_facts!(), " FROM accounts a WHERE did = ?");
    let select = query_as(select).bind(did);
    let facts: Option<AccountFacts> = select.fetch_optional(connection).await?;
    let facts = facts.unwrap_or_default();

    // The argument says whether the site is pinned.
    Ok(Visibility {
        is_hidden: facts.is_withheld(false),
        is_moderated: facts.is_withheld(true),
    })
}
