//! What is served, and under which names.

use std::collections::BTreeSet;

use sqlx::FromRow;

use super::columns::cid_list;
use super::sql::{query, query_as, query_scalar, sql};
use super::status::account_label;
use super::{Builds, Result, Serving, SiteId, StoreError, Topic};
use crate::atproto::{Cid, Did, Handle, Rkey};
use crate::clock::Timestamp;
use crate::wisp::SiteName;
use crate::wisp::hostname::Naming;
use crate::wisp::inventory::Inventory;

/// A site that is in `sites/`.
#[derive(Debug, FromRow)]
pub struct ServedSite {
    #[sqlx(flatten)]
    pub name: SiteName,
    pub handle: Option<Handle>,
    pub has_rules: bool,
    pub has_gzip: bool,
    pub size: u64,
    pub published_at: Timestamp,
    /// For a site that is read from a bucket: the hash of its version there.
    #[sqlx(skip)]
    pub bucket_version: String,
}

impl ServedSite {
    pub fn account(&self) -> &str {
        account_label(self.handle.as_ref(), &self.name.did)
    }
}

impl Serving {
    pub async fn served_sites(&self) -> Result<Vec<ServedSite>> {
        let select = sql!("SELECT did, rkey, handle, served_rules IS NOT NULL AS has_rules, gzip_size > 0 AS has_gzip, v.size, v.published_at
             FROM sites s JOIN accounts USING (did) JOIN versions v ON v.id = s.version_id WHERE served");
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Every handle and own domain that may have had a link.
    pub async fn known_names(&self) -> Result<BTreeSet<String>> {
        let select = sql!(
            "SELECT handle FROM accounts WHERE handle IS NOT NULL
             UNION ALL SELECT handle FROM target_handles UNION ALL SELECT name FROM hostnames WHERE did IS NOT NULL"
        );
        Ok(query_scalar(select)
            .fetch_all(&self.database.readers)
            .await?
            .into_iter()
            .collect())
    }

    pub async fn naming(&self) -> Result<Naming> {
        let rows: Vec<(String, Option<Did>, Option<Rkey>)> = query_as(sql!("SELECT * FROM hostnames"))
            .fetch_all(&self.database.readers)
            .await?;
        let mut naming = Naming::default();
        for (name, did, rkey) in rows {
            let name = name.parse().map_err(StoreError::damaged)?;
            match did.zip(rkey) {
                Some((did, rkey)) => drop(naming.custom.insert(name, SiteName { did, rkey })),
                None => naming.base_domain = name,
            }
        }
        Ok(naming)
    }

    pub async fn set_naming(&self, naming: &Naming) -> Result<()> {
        let mut write = self.database.write().await?;
        write.run(query(sql!("DELETE FROM hostnames"))).await?;
        let custom = naming.custom.iter().map(|(name, site)| (name, Some(site)));
        for (name, site) in custom.chain([(&naming.base_domain, None)]) {
            let insert = query(sql!("INSERT INTO hostnames (name, did, rkey) VALUES (?, ?, ?)")).bind(name.as_str());
            write
                .run(
                    insert
                        .bind(site.map(|site| &site.did))
                        .bind(site.map(|site| &site.rkey)),
                )
                .await?;
        }
        write.save_setup().await?;
        write.commit_and_announce(Topic::Links).await
    }
}

impl Builds {
    /// The other served site whose current version has most of these blobs, and its inventory.
    pub async fn most_similar_site(
        &self,
        site_id: SiteId,
        blobs: &BTreeSet<Cid>,
    ) -> Result<Option<(SiteName, Inventory)>> {
        // Only a few users of each blob are counted, since thousands of sites may have the same script.
        let select = sql!(
            "SELECT s.did, s.rkey FROM json_each(?2) j JOIN sites s ON s.id IN (
            SELECT site_id FROM blob_uses WHERE cid = unhex(j.value) AND last IS NULL LIMIT 8)
        WHERE s.id <> ?1 AND s.served AND s.version_id IS NOT NULL GROUP BY s.id ORDER BY count(*) DESC LIMIT 1"
        );
        let select = query_as(select).bind(site_id).bind(cid_list(blobs));
        let mut snapshot = self.database.snapshot().await?;
        let Some(site) = select.fetch_optional(&mut *snapshot.transaction).await? else {
            return Ok(None);
        };
        // Damage to another site's inventory must not fail this build.
        Ok(snapshot.tree_if_sound(&site).await?.map(|tree| (site, tree.inventory)))
    }
}
