//! Creates the account and site rows that an import needs. An import never changes an account's listing.

use super::exclusions::apply_exclusions;
use super::expiring::default_promise;
use super::site_state;
use super::sql::{query_as, sql};
use super::{Imports, Result, Site, SiteId};
use crate::atproto::{Did, Handle};
use crate::clock;
use crate::data::ledger::expiry::{Promise, Retention};
use crate::wisp::SiteName;

impl Imports {
    /// Adds an account from an archive. Its handle cannot be verified offline, so it is stored only if
    /// the mirror has no handle or DID document for the account, and no other account has that handle.
    pub async fn add_imported_account(&self, did: &Did, handle: Option<&Handle>, claim: Option<&Handle>) -> Result<()> {
        let mut write = self.database.write().await?;
        let add = sql!(
            "INSERT INTO accounts (did) VALUES (?1) ON CONFLICT DO NOTHING;
            UPDATE OR IGNORE accounts SET handle = ?2, handle_doubted_at = ?3
            WHERE did = ?1 AND handle IS NULL AND document IS NULL;
            UPDATE accounts SET claimed_handle = ?4 WHERE did = ?1 AND document IS NULL;
            SELECT did, handle, claimed_handle FROM accounts WHERE did = ?1"
        );
        let add = query_as(add).bind(did).bind(handle).bind(clock::now()).bind(claim);
        for handles in add.fetch_all(&mut *write).await? {
            write.save_handles(handles).await?;
        }
        write.save_what_hides_anyway(did).await?;
        apply_exclusions(&mut write, Some(did)).await?;
        write.commit().await
    }

    /// Records that the site's author had taken back the versions up to `number`, by deleting it.
    pub async fn retract_imported(&self, site: SiteId, number: u64) -> Result<()> {
        let mut write = self.database.write().await?;
        write
            .decide_site(site, |site| site.retracted_up_to = site.retracted_up_to.max(number))
            .await?;
        write.commit().await
    }

    /// Creates or updates the site's row, marks it as running, and returns it ready for publishing.
    /// Values that `retention` leaves unset take the defaults for named targets, with room for the archive's `versions`.
    pub async fn add_imported_site(&self, site: &SiteName, retention: Retention, versions: u32) -> Result<Site> {
        let mut write = self.database.write().await?;
        let site_state::Created { id, is_new } = site_state::create(&mut write, &site.did, &site.rkey).await?;
        apply_exclusions(&mut write, Some(&site.did)).await?;
        site_state::claim_for_import(&mut write, id).await?;

        let default = default_promise(&mut write).await?;
        let offered = retention.or(Promise {
            keep_versions: versions.max(Promise::FOR_NAMED_SITES.keep_versions),
            was_named: is_new && default.was_named,
            ..Promise::FOR_NAMED_SITES
        });
        let mut promise = offered;
        write
            .decide_site(id, |site| {
                if !is_new {
                    promise = site.retention.unwrap_or(default).renewed(offered, Retention::default());
                }
                if promise != site.retention.unwrap_or(default) {
                    site.retention = Some(promise);
                }
            })
            .await?;
        site_state::copy_promise(&mut write, &[id], promise).await?;
        write.commit().await?;
        self.database.site(id).await
    }
}
