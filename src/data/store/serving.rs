//! What is served, and under which names.
//!
//! The host names are stored, and not only read from the options, so that `serve` and the other commands use the same
//! names as the last `run` or `sync`.

use std::collections::BTreeSet;

use sqlx::FromRow;

use super::columns::cid_list;
use super::site_status::account_label;
use super::sql::{query, query_as, query_scalar, sql};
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
    /// Whether it needs anything that a plain web server cannot tell from its files.
    pub has_rules: bool,
    /// Whether it has a directory of gzip copies.
    pub has_gzip: bool,
    pub size: u64,
    pub published_at: Timestamp,
    /// For a site that is read from a bucket: the hash of its version there.
    #[sqlx(skip)]
    pub bucket_version: String,
}

impl ServedSite {
    /// The account's handle, or else its DID.
    pub fn account(&self) -> &str {
        account_label(self.handle.as_ref(), &self.name.did)
    }
}

/// A row of `hostnames`. The one without a site is the base domain.
#[derive(FromRow)]
struct HostnameRow {
    name: String,
    did: Option<Did>,
    rkey: Option<Rkey>,
}

impl Serving {
    pub async fn served_sites(&self) -> Result<Vec<ServedSite>> {
        let select = sql!(
            "SELECT did,
                    rkey,
                    handle,
                    served_rules IS NOT NULL AS has_rules,
                    gzip_size > 0 AS has_gzip,
                    v.size,
                    v.published_at
             FROM sites s
             JOIN accounts USING (did)
             JOIN versions v ON v.id = s.version_id
             WHERE served"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Every handle, and every domain of the operator's own, for which the mirror may have made a link.
    pub async fn known_names(&self) -> Result<BTreeSet<String>> {
        let select = sql!(
            "SELECT handle FROM accounts WHERE handle IS NOT NULL
             UNION ALL
             SELECT handle FROM target_handles
             UNION ALL
             SELECT name FROM hostnames WHERE did IS NOT NULL"
        );
        let names = query_scalar(select).fetch_all(&self.database.readers).await?;
        Ok(names.into_iter().collect())
    }

    /// Returns the base domain and the operator's own domains, as the last `run` or `sync` stored them.
    pub async fn naming(&self) -> Result<Naming> {
        let select = query_as(sql!("SELECT * FROM hostnames"));
        let rows: Vec<HostnameRow> = select.fetch_all(&self.database.readers).await?;

        let mut naming = Naming::default();
        for row in rows {
            let name = row.name.parse().map_err(StoreError::damaged)?;
            if let Some(did) = row.did
                && let Some(rkey) = row.rkey
            {
                naming.custom.insert(name, SiteName { did, rkey });
            } else {
                naming.base_domain = name;
            }
        }
        Ok(naming)
    }

    pub async fn set_naming(&self, naming: &Naming) -> Result<()> {
        let mut write = self.database.write().await?;
        let clear = query(sql!("DELETE FROM hostnames"));
        write.run(clear).await?;

        for (name, site) in &naming.custom {
            let insert = sql!("INSERT INTO hostnames (name, did, rkey) VALUES (?, ?, ?)");
            let insert = query(insert).bind(name.as_str()).bind(&site.did).bind(&site.rkey);
            write.run(insert).await?;
        }
        let insert_base = sql!("INSERT INTO hostnames (name, did, rkey) VALUES (?, NULL, NULL)");
        let insert_base = query(insert_base).bind(naming.base_domain.as_str());
        write.run(insert_base).await?;

        write.save_setup().await?;
        write.commit_and_announce(Topic::Links).await
    }
}

impl Builds {
    /// Returns the other served site whose newest version has the most of these blobs, and its inventory.
    pub async fn most_similar_site(
        &self,
        site_id: SiteId,
        blobs: &BTreeSet<Cid>,
    ) -> Result<Option<(SiteName, Inventory)>> {
        // The join gives a site one row for each of the blobs that it uses. Only a few users of each blob are
        // counted, since thousands of sites may have the same script.
        let select = sql!(
            "SELECT s.did, s.rkey
             FROM json_each(?2) j
             JOIN sites s ON s.id IN (
                 SELECT site_id FROM blob_uses WHERE cid = unhex(j.value) AND last IS NULL LIMIT 8
             )
             WHERE s.id <> ?1 AND s.served AND s.version_id IS NOT NULL
             GROUP BY s.id
             ORDER BY count(*) DESC
             LIMIT 1"
        );
        let select = query_as(select).bind(site_id).bind(cid_list(blobs));

        let mut snapshot = self.database.snapshot().await?;
        let Some(site) = select.fetch_optional(&mut *snapshot.transaction).await? else {
            return Ok(None);
        };

        // Damage to another site's inventory must not fail this build.
        let Some(tree) = snapshot.tree_if_sound(&site).await? else {
            return Ok(None);
        };
        Ok(Some((site, tree.inventory)))
    }
}
