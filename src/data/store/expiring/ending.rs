//! Takes versions and sites out of the index, once something else has decided that they end.
//!
//! Nothing here removes a file. A version's file is *released* instead, which proposes it to garbage collection. A
//! trigger releases a blob in the same way when one of its rows in `blob_uses` is deleted.

use std::collections::BTreeSet;

use crate::data::ledger::VersionName;
use crate::data::ledger::decisions::SiteDecisions;
use crate::data::store::columns::{json_list, signed};
use crate::data::store::sql::{query, sql};
use crate::data::store::{Result, SiteId, Write, site_state};
use crate::disk::unblock;

/// Ends all of a site's versions, by starting a new epoch. Returns how many the index had.
pub async fn end_history(write: &mut Write<'_>, site: SiteId) -> Result<u64> {
    let key = write.key_of(site).await?;
    let newest_number = write.newest_number(site).await?;

    // A new epoch clears the date of deletion, and a deleted site must stay deleted.
    let start_epoch = |decided: &mut SiteDecisions| {
        let deleted_at = decided.deletion(newest_number);
        decided.start_epoch();
        decided.deleted_at = deleted_at;
    };
    let decided = write.decide(key, start_epoch).await?;
    let dropped = drop_all_versions(write, site).await?;

    // The names come from the ledger, since a damaged file may have no row.
    let ledger = write.database.ledger.clone();
    let files = unblock(move || ledger.versions_of(key)).await?;
    release_files(write, files).await?;

    write.index_site(site, &decided).await?;
    Ok(dropped)
}

/// Deletes the row of a site that has no version left. Its file of decisions stays, to record that those are gone.
pub async fn forget_site(write: &mut Write<'_>, site: SiteId) -> Result<()> {
    let key = write.key_of(site).await?;
    let start_afresh = |decided: &mut SiteDecisions| {
        decided.retention = None;
        decided.deleted_at = None;
    };
    write.decide(key, start_afresh).await?;

    site_state::delete(write, site).await
}

/// Takes versions out of the index, and releases the blobs that only they used.
pub async fn drop_versions(write: &mut Write<'_>, site: SiteId, numbers: &BTreeSet<u64>) -> Result<()> {
    site_state::clear_last_good(write, site, Some(numbers)).await?;

    // A row of `blob_uses` stands for the versions from `first` to `last`. It goes when none of those is left.
    let delete = sql!(
        "DELETE FROM versions
         WHERE site_id = ?1 AND number IN (SELECT value FROM json_each(?2));

         DELETE FROM blob_uses
         WHERE site_id = ?1
           AND NOT EXISTS (
               SELECT 1 FROM versions WHERE site_id = ?1 AND number >= first AND number <= coalesce(last, number))"
    );
    let number_list = json_list(numbers.iter().copied().map(signed));
    let delete = query(delete).bind(site).bind(number_list);
    write.run(delete).await?;
    Ok(())
}

/// Like [`drop_versions`], for all of a site's. Returns how many there were.
pub async fn drop_all_versions(write: &mut Write<'_>, site: SiteId) -> Result<u64> {
    site_state::clear_last_good(write, site, None).await?;

    let clear = sql!(
        "DELETE FROM trees WHERE site_id = ?1;
         DELETE FROM blob_uses WHERE site_id = ?1"
    );
    let clear = query(clear).bind(site);
    write.run(clear).await?;

    // This runs by itself, so that the count of changed rows is that of the versions.
    let delete = query(sql!("DELETE FROM versions WHERE site_id = ?")).bind(site);
    write.run(delete).await
}

/// Proposes version files for removal.
pub async fn release_files(write: &mut Write<'_>, names: impl IntoIterator<Item = VersionName>) -> Result<()> {
    let name_list = json_list(names.into_iter().map(|name| name.to_string()));
    let release = sql!("INSERT OR IGNORE INTO released_versions (name) SELECT value FROM json_each(?)");
    let release = query(release).bind(name_list);
    write.run(release).await?;
    Ok(())
}
