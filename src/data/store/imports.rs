//! Creates the account and site rows that an import needs, and tells it what it must not bring back.
//!
//! An import never changes an account's listing. An archive proves only the records that its sites use, and a
//! listing must prove that there are no others.

use super::decided::Handles;
use super::exclusions::apply_exclusions;
use super::retention::default_promise;
use super::sql::{query_as, sql};
use super::{Imports, Result, Site, SiteId, site_state};
use crate::atproto::{Did, Handle, Rkey};
use crate::clock;
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{AccountDecisions, SiteDecisions};
use crate::data::ledger::expiry::{Promise, Retention};
use crate::wisp::SiteName;

impl Imports {
    /// Whether the site, or with `None` the whole account, was purged and has not been unblocked since.
    pub async fn is_purged(&self, did: &Did, rkey: Option<&Rkey>) -> Result<bool> {
        let account: AccountDecisions = self.database.decided(Key::of_account(did)).await?;
        Ok(account.has_purged(rkey))
    }

    /// Adds an account from an archive. Its handle cannot be verified offline, so it is stored only if
    /// the mirror has no handle or DID document for the account, and no other account has that handle.
    pub async fn add_imported_account(
        &self,
        did: &Did,
        handle: Option<&Handle>,
        claimed_handle: Option<&Handle>,
    ) -> Result<()> {
        let mut write = self.database.write().await?;

        // Handles are unique, so `OR IGNORE` skips one that another account has.
        let add = sql!(
            "INSERT INTO accounts (did) VALUES (?1) ON CONFLICT DO NOTHING;

             UPDATE OR IGNORE accounts
             SET handle = ?2, handle_doubted_at = ?3
             WHERE did = ?1 AND handle IS NULL AND document IS NULL;

             UPDATE accounts
             SET claimed_handle = ?4
             WHERE did = ?1 AND document IS NULL;

             SELECT did, handle, claimed_handle FROM accounts WHERE did = ?1"
        );
        let add = query_as(add)
            .bind(did)
            .bind(handle)
            .bind(clock::now())
            .bind(claimed_handle);
        let rows: Vec<Handles> = add.fetch_all(&mut *write).await?;

        for handles in rows {
            write.save_handles(handles).await?;
        }
        write.save_what_hides_anyway(did).await?;
        apply_exclusions(&mut write, Some(did)).await?;
        write.commit().await
    }

    /// Records that the site's author had taken back the versions up to `number`, by deleting it.
    pub async fn retract_imported(&self, site: SiteId, number: u64) -> Result<()> {
        let mut write = self.database.write().await?;
        let retract = |decided: &mut SiteDecisions| {
            decided.retracted_up_to = decided.retracted_up_to.max(number);
        };
        write.decide_site(site, retract).await?;
        write.commit().await
    }

    /// Creates or updates the site's row, marks it as running, and returns it ready for publishing.
    ///
    /// Values that `retention` leaves unset take the defaults for named targets, with room for as many `versions` as
    /// the archive has. An import never shortens the promise of a site that the mirror has already.
    pub async fn add_imported_site(&self, site: &SiteName, retention: Retention, versions: u32) -> Result<Site> {
        let mut write = self.database.write().await?;
        let site_state::Created { id, is_new } = site_state::create(&mut write, &site.did, &site.rkey).await?;
        apply_exclusions(&mut write, Some(&site.did)).await?;
        site_state::claim_for_import(&mut write, id).await?;

        let mirror_promise = default_promise(&mut write).await?;
        let import_defaults = Promise {
            keep_versions: versions.max(Promise::FOR_NAMED_SITES.keep_versions),
            was_named: is_new && mirror_promise.was_named,
            ..Promise::FOR_NAMED_SITES
        };
        let offered = retention.or(import_defaults);

        // A new site is promised what is offered. For any other, the answer depends on what its file says.
        let mut promise = offered;
        let make_promise = |decided: &mut SiteDecisions| {
            let before = decided.retention.unwrap_or(mirror_promise);
            if !is_new {
                // Only a stated option can shorten a promise, so none is passed on as stated.
                promise = before.renewed(offered, Retention::default());
            }
            if promise != before {
                decided.retention = Some(promise);
            }
        };
        write.decide_site(id, make_promise).await?;
        site_state::copy_promise(&mut write, &[id], promise).await?;
        write.commit().await?;

        self.database.site(id).await
    }
}
