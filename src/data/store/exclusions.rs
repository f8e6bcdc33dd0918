//! The sites that `--exclude` leaves out.

use std::str::FromStr;
use std::sync::atomic::Ordering::Relaxed;

use sqlx::{query, query_scalar};

use super::columns::json_list;
use super::{Result, Store, Write};
use crate::atproto::{Did, Handle};
use crate::clock::Steady;
use crate::wisp::SiteName;

/// A glob on `ACCOUNT/SITE`, in the syntax of SQLite's `GLOB`.
#[derive(Clone, Debug)]
pub struct Exclusion(String);

impl FromStr for Exclusion {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().trim_start_matches('@').trim_end_matches('/');
        let (account, site) = text.split_once('/').unwrap_or((text, "*"));
        let is_glob = |part: &str| {
            (1..=2048).contains(&part.len())
                && part
                    .bytes()
                    .all(|b| b.is_ascii_alphanumeric() || b"._:~%-*?[]^".contains(&b))
                && part.matches('[').count() == part.matches(']').count()
        };
        // Handles are stored in lower case.
        let account = if account.starts_with("did:") {
            account.to_owned()
        } else {
            account.to_lowercase()
        };
        let pattern = (is_glob(&account) && is_glob(site)).then(|| Self(format!("{account}/{site}")));
        pattern.ok_or("expected ACCOUNT or ACCOUNT/SITE, with *, ? or [a-z] as wildcards, such as */pr-*")
    }
}

impl Store {
    /// The pattern, stored or among `more`, that leaves out a site which the mirror need not have yet.
    /// `claim` is the handle that its DID document claims.
    pub async fn exclusion_of(
        &self,
        site: &SiteName,
        claim: Option<&Handle>,
        more: &[Exclusion],
    ) -> Result<Option<String>> {
        let select = "SELECT min(pattern)
            FROM (SELECT pattern FROM exclusions UNION SELECT value FROM json_each(?4)),
                 (SELECT ?1 AS account UNION SELECT ?3 UNION SELECT handle FROM accounts WHERE did = ?1)
            WHERE account || '/' || ?2 GLOB pattern
                AND NOT EXISTS (SELECT 1 FROM targets WHERE did = ?1 AND rkey = ?2)
                AND NOT EXISTS (SELECT 1 FROM hostnames WHERE did = ?1 AND rkey = ?2)";
        let more = json_list(more.iter().map(|exclusion| exclusion.0.as_str()));
        let select = query_scalar(select)
            .bind(&site.did)
            .bind(&site.rkey)
            .bind(claim)
            .bind(more);
        Ok(select.fetch_one(&self.readers).await?)
    }
}

pub(super) async fn set_exclusions(write: &mut Write<'_>, exclusions: &[Exclusion]) -> Result<()> {
    let set = "DELETE FROM exclusions; INSERT OR IGNORE INTO exclusions SELECT value FROM json_each(?)";
    write
        .run(query(set).bind(json_list(exclusions.iter().map(|exclusion| exclusion.0.as_str()))))
        .await?;
    apply_exclusions(write, None).await
}

/// Works out again which sites of an account, or of all accounts, are excluded. Queues those for which that changes.
pub(super) async fn apply_exclusions(write: &mut Write<'_>, did: Option<&Did>) -> Result<()> {
    // A backfill asks three times for each account, and most mirrors have no pattern.
    if did.is_some() && !write.store.may_have_exclusions.load(Relaxed) {
        return Ok(());
    }
    // Every DID sorts between '' and 'e'. Written as a range, the condition can use the index.
    let apply = "UPDATE sites SET excluded_by = found.pattern, needs_build = needs_build OR deleted_at IS NULL, due_at = ?2, attempts = 0, error = NULL
        FROM (SELECT s.id, (
                SELECT min(pattern) FROM exclusions
                WHERE (s.did || '/' || s.rkey GLOB pattern OR a.handle || '/' || s.rkey GLOB pattern
                       OR a.claimed_handle || '/' || s.rkey GLOB pattern)
                AND NOT EXISTS (SELECT 1 FROM targets t WHERE t.did = s.did AND t.rkey = s.rkey)
                AND NOT EXISTS (SELECT 1 FROM hostnames h WHERE h.did = s.did AND h.rkey = s.rkey)) AS pattern
              FROM accounts a JOIN sites s USING (did) WHERE a.did BETWEEN coalesce(?1, '') AND coalesce(?1, 'e')) AS found
        WHERE sites.id = found.id AND excluded_by IS NOT found.pattern";
    write.run(query(apply).bind(did).bind(Steady::AT_ONCE)).await.map(drop)
}
