//! The SQL that reads the facts from which `desired.rs` decides.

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
         (SELECT json_object('labeler', labeler, 'value', value) FROM labels l
          WHERE l.did = a.did AND l.rkey = '*' AND is_active) AS account_label"
    };
}

/// Builds a query that selects `$columns` and the columns of a `SiteFacts`. In it, `s` is the site, `a`
/// its account, and `v` its last good version, if any.
macro_rules! select_sites {
    ($columns:literal, $rest:literal) => {
        sql!(
            "SELECT ",
            $columns,
            ", s.followed AS is_followed, s.version_id AS last_good, coalesce(v.imported, 0) AS is_import_ahead,
             EXISTS (SELECT 1 FROM blocked b WHERE b.did = s.did AND b.rkey = s.rkey) AS is_blocked, s.excluded_by, s.pinned AS is_pinned,
             (SELECT json_object('labeler', labeler, 'value', value) FROM labels l
              WHERE l.did = s.did AND l.rkey = s.rkey AND is_active) AS label,
             iif(a.rev IS NULL, s.deleted_at IS NOT NULL, NOT EXISTS (
                 SELECT 1 FROM records WHERE account_id = a.id AND key = 'place.wisp.fs/' || s.rkey)) AS is_deleted,
             a.rev IS NULL AND s.version_id IS NULL AND s.deleted_at IS NULL
                 AND EXISTS (SELECT 1 FROM versions WHERE site_id = s.id AND number > 0) AS is_unconfirmed,
             s.is_erasing, ",
            super::facts::account_facts!(),
            " FROM sites s JOIN accounts a ON a.did = s.did LEFT JOIN versions v ON v.id = s.version_id ",
            $rest
        )
    };
}

pub(super) use {account_facts, select_sites};

/// Whether an account's content is left out of versions that are not pinned, and of those that are.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Visibility {
    pub is_hidden: bool,
    pub is_moderated: bool,
}

pub(super) async fn visibility(connection: &mut SqliteConnection, did: &Did) -> Result<Visibility> {
    let select = query_as(sql!("SELECT ", account_facts!(), " FROM accounts a WHERE did = ?")).bind(did);
    let facts: AccountFacts = select.fetch_optional(connection).await?.unwrap_or_default();
    Ok(Visibility {
        is_hidden: facts.is_withheld(false),
        is_moderated: facts.is_withheld(true),
    })
}
