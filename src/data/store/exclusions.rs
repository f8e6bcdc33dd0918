//! The sites that `--exclude` leaves out.
//!
//! The pattern that matches a site is stored in its row, so that a build need not try them all. A pattern can name a
//! handle, so the match is worked out again whenever a handle changes, and not only when the patterns do.

use std::str::FromStr;
use std::sync::atomic::Ordering::Relaxed;

use super::columns::json_list;
use super::site_state::{self, Reason, Sites};
use super::sql::{query, query_scalar, sql};
use super::{Imports, Result, Write};
use crate::atproto::{Did, Handle};
use crate::wisp::SiteName;

/// The most bytes that the account or the site of a pattern may have.
const MAX_PART_LENGTH: usize = 2048;
/// What a DID, a handle or an rkey may have besides letters and digits, and then the wildcards.
const PUNCTUATION: &[u8] = b"._:~%-*?[]^";

/// A glob on `ACCOUNT/SITE`, in the syntax of SQLite's `GLOB`.
#[derive(Clone, Debug)]
pub struct Exclusion(String);

impl FromStr for Exclusion {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().trim_start_matches('@').trim_end_matches('/');
        let (account, site) = text.split_once('/').unwrap_or((text, "*"));

        // Handles are stored in lower case.
        let account = if account.starts_with("did:") {
            account.to_owned()
        } else {
            account.to_lowercase()
        };

        if !is_glob(&account) || !is_glob(site) {
            return Err("expected ACCOUNT or ACCOUNT/SITE, with *, ? or [a-z] as wildcards, such as */pr-*");
        }
        Ok(Self(format!("{account}/{site}")))
    }
}

/// Whether this can be the account or the site of a pattern.
fn is_glob(part: &str) -> bool {
    let has_valid_length = (1..=MAX_PART_LENGTH).contains(&part.len());
    let has_valid_characters = part
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || PUNCTUATION.contains(&byte));
    let has_paired_brackets = part.matches('[').count() == part.matches(']').count();
    has_valid_length && has_valid_characters && has_paired_brackets
}

fn pattern_list(exclusions: &[Exclusion]) -> String {
    json_list(exclusions.iter().map(|exclusion| exclusion.0.as_str()))
}

impl Imports {
    /// Returns the pattern that leaves out a site, among the stored ones and `more`.
    ///
    /// This is `site_state::match_exclusions` for a site that need not have a row yet. So the caller passes `claim`,
    /// the handle that the site's DID document claims.
    pub async fn exclusion_of(
        &self,
        site: &SiteName,
        claim: Option<&Handle>,
        more: &[Exclusion],
    ) -> Result<Option<String>> {
        // Every pattern is tried on each of the account's names: its DID, its claim and its confirmed handle.
        // No pattern applies to a site that the operator has named as a target, or has given a host name.
        let select = sql!(
            "SELECT min(pattern)
             FROM (SELECT pattern FROM exclusions UNION SELECT value FROM json_each(?4)),
                  (SELECT ?1 AS account UNION SELECT ?3 UNION SELECT handle FROM accounts WHERE did = ?1)
             WHERE account || '/' || ?2 GLOB pattern
               AND NOT EXISTS (SELECT 1 FROM targets WHERE did = ?1 AND rkey = ?2)
               AND NOT EXISTS (SELECT 1 FROM hostnames WHERE did = ?1 AND rkey = ?2)"
        );
        let select = query_scalar(select)
            .bind(&site.did)
            .bind(&site.rkey)
            .bind(claim)
            .bind(pattern_list(more));
        Ok(select.fetch_one(&self.database.readers).await?)
    }
}

/// Replaces the stored patterns, and applies them to every site.
pub(super) async fn set_exclusions(write: &mut Write<'_>, exclusions: &[Exclusion]) -> Result<()> {
    let replace = sql!(
        "DELETE FROM exclusions;
         INSERT OR IGNORE INTO exclusions (pattern) SELECT value FROM json_each(?)"
    );
    let replace = query(replace).bind(pattern_list(exclusions));
    write.run(replace).await?;

    apply_exclusions(write, None).await
}

/// Works out again which sites of an account, or with `None` of all accounts, are excluded. Queues those for which
/// that changes.
pub(super) async fn apply_exclusions(write: &mut Write<'_>, did: Option<&Did>) -> Result<()> {
    // A backfill calls this three times for each account, and most mirrors have no pattern.
    if did.is_some() && !write.database.may_have_exclusions.load(Relaxed) {
        return Ok(());
    }

    let changed = site_state::match_exclusions(write, did).await?;
    if !changed.is_empty() {
        write.requeue(Sites::Ids(&changed), Reason::StartOver).await?;
    }
    Ok(())
}
