//! The sites that `--exclude` leaves out.

use std::str::FromStr;
use std::sync::atomic::Ordering::Relaxed;

use super::columns::json_list;
use super::site_state::{self, Reason, Sites};
use super::sql::{query, query_scalar, sql};
use super::{Imports, Result, Write};
use crate::atproto::{Did, Handle};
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

impl Imports {
    /// The pattern, stored or among `more`, that leaves out a site which the mirror need not have yet.
    /// `claim` is the handle that its DID document claims.
    pub async fn exclusion_of(
        &self,
        site: &SiteName,
        claim: Option<&Handle>,
        more: &[Exclusion],
    ) -> Result<Option<String>> {
        let select = sql!(
            "SELECT min(pattern)
            FROM (SELECT pattern FROM exclusions UNION SELECT value FROM json_each(?4)),
                 (SELECT ?1 AS account UNION SELECT ?3 UNION SELECT handle FROM accounts WHERE did = ?1)
            WHERE account || '/' || ?2 GLOB pattern
                AND NOT EXISTS (SELECT 1 FROM targets WHERE did = ?1 AND rkey = ?2)
                AND NOT EXISTS (SELECT 1 FROM hostnames WHERE did = ?1 AND rkey = ?2)"
        );
        let more = json_list(more.iter().map(|exclusion| exclusion.0.as_str()));
        let select = query_scalar(select)
            .bind(&site.did)
            .bind(&site.rkey)
            .bind(claim)
            .bind(more);
        Ok(select.fetch_one(&self.database.readers).await?)
    }
}

pub(super) async fn set_exclusions(write: &mut Write<'_>, exclusions: &[Exclusion]) -> Result<()> {
    let set = sql!("DELETE FROM exclusions; INSERT OR IGNORE INTO exclusions (pattern) SELECT value FROM json_each(?)");
    write
        .run(query(set).bind(json_list(exclusions.iter().map(|exclusion| exclusion.0.as_str()))))
        .await?;
    apply_exclusions(write, None).await
}

/// Works out again which sites of an account, or of all accounts, are excluded. Queues those for which that changes.
pub(super) async fn apply_exclusions(write: &mut Write<'_>, did: Option<&Did>) -> Result<()> {
    // A backfill asks three times for each account, and most mirrors have no pattern.
    if did.is_some() && !write.database.may_have_exclusions.load(Relaxed) {
        return Ok(());
    }
    let changed = site_state::match_exclusions(write, did).await?;
    if !changed.is_empty() {
        write.requeue(Sites::Ids(&changed), Reason::StartOver).await?;
    }
    Ok(())
}
