//! Creates and deletes the rows of sites.

use crate::atproto::{Did, Rkey};
use crate::clock::Steady;
use crate::data::store::sql::{query, query_scalar, sql};
use crate::data::store::{AccountId, Result, SiteId, Write};

/// Adds a site for each manifest that the targets cover and that has none yet, and queues it. Looks at one account,
/// or with `None` at all of them. Returns how many it added.
pub async fn create_targeted(write: &mut Write<'_>, account: Option<AccountId>) -> Result<u64> {
    // A range serves both cases, and still uses the index.
    let first = account.unwrap_or(AccountId(0));
    let last = account.unwrap_or(AccountId(i64::MAX));
    // '0' follows '/' in ASCII, so the range of keys is the collection. The last line checks the syntax of the
    // record key again, since a PDS can sign a record with any key.
    let create = sql!(
        "INSERT INTO sites (did, rkey, due_at)
         SELECT m.did, m.rkey, ?3 FROM (
             SELECT a.did, substr(r.key, 15) AS rkey FROM accounts a JOIN records r ON r.account_id = a.id
             WHERE a.id BETWEEN ?1 AND ?2 AND r.key > 'place.wisp.fs/' AND r.key < 'place.wisp.fs0'
               AND instr(CAST(r.key AS BLOB), x'00') = 0) AS m
         WHERE NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = m.did AND s.rkey = m.rkey)
           AND EXISTS (SELECT 1 FROM targets t WHERE t.did IN ('*', m.did) AND t.rkey IN ('*', m.rkey))
           AND m.rkey NOT GLOB '*[^A-Za-z0-9._:~-]*' AND m.rkey NOT IN ('.', '..') AND length(m.rkey) <= 512"
    );
    write
        .run(query(create).bind(first).bind(last).bind(Steady::AT_ONCE))
        .await
}

/// The row that [`create`] found or added.
pub struct Created {
    pub id: SiteId,
    pub is_new: bool,
}

/// Adds a site that comes from an archive or from the ledger, unless it has a row already. It is not queued.
pub async fn create(write: &mut Write<'_>, did: &Did, rkey: &Rkey) -> Result<Created> {
    let find = query_scalar(sql!("SELECT id FROM sites WHERE did = ? AND rkey = ?"))
        .bind(did)
        .bind(rkey);
    if let Some(id) = find.fetch_optional(&mut **write).await? {
        return Ok(Created { id, is_new: false });
    }

    let insert = query_scalar(sql!("INSERT INTO sites (did, rkey) VALUES (?, ?) RETURNING id"))
        .bind(did)
        .bind(rkey);
    let id = insert.fetch_one(&mut **write).await?;
    Ok(Created { id, is_new: true })
}

/// Makes a site whose versions have been erased look as if it had never been built. Returns whether its row is
/// still of use, because the site is followed and its author has not deleted it.
pub async fn reset_erased(write: &mut Write<'_>, site: SiteId) -> Result<bool> {
    let reset = sql!(
        "UPDATE sites SET needs_build = deleted_at IS NULL, error = NULL WHERE id = ?
         RETURNING followed AND deleted_at IS NULL"
    );
    Ok(query_scalar(reset).bind(site).fetch_one(&mut **write).await?)
}

/// Deletes a site's row, and with it every row that refers to it.
pub async fn delete(write: &mut Write<'_>, site: SiteId) -> Result<()> {
    write
        .run(query(sql!("DELETE FROM sites WHERE id = ?")).bind(site))
        .await?;
    Ok(())
}
