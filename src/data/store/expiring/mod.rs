//! Ends the versions that retention no longer keeps.
//!
//! That cannot be undone, and one flipped bit in the database could ask for it. So the index only proposes the sites
//! to look at, and the ledger decides from its own dates, pins and promises. An ended version is recorded in its
//! site's decisions and leaves the index. `garbage` removes its file and its blobs later.
//!
//! | File | Job |
//! |---|---|
//! | this one | one round of expiry, and the time that it goes by |
//! | `histories` | a site's history as the index has it and as the ledger has it |
//! | `deleted` | the sites and accounts whose time after deletion has run out |
//! | `ending` | takes versions and sites out of the index. Erasure and `catch_up` use it too |

mod deleted;
mod ending;
mod histories;

use std::time::Duration;

use deleted::{correct_future_deletions, drop_deleted_sites};
pub(super) use ending::{drop_all_versions, drop_versions, end_history, forget_site, release_files};
pub(super) use histories::{FiledHistory, IndexedHistory};

use super::retention::default_promise;
use super::sql::{query, query_scalar, sql};
use super::{Result, SiteId, Write};
use crate::clock::{self, network};
use crate::data::ledger::expiry::ExpiryTime;

/// The network's time is saved this rarely so that an idle daemon does not wear the disk.
const SAVE_NETWORK_TIME_EVERY: Duration = Duration::from_secs(60 * 60);

/// Ends the versions that nothing keeps. Returns how many there were.
pub(super) async fn drop_expired(write: &mut Write<'_>) -> Result<u64> {
    correct_future_deletions(write).await?;
    let now = expiry_time(write).await?;

    let of_deleted_sites = drop_deleted_sites(write, now).await?;
    let of_other_sites = drop_old_versions(write, now).await?;
    Ok(of_deleted_sites + of_other_sites)
}

/// Ends the single versions that their sites' promises do not cover. Returns how many there were.
async fn drop_old_versions(write: &mut Write<'_>, now: ExpiryTime) -> Result<u64> {
    // A site can lose something only if it has more versions than it is promised, or has a partial copy.
    let select = sql!(
        "SELECT id
         FROM sites s
         WHERE (SELECT count(*) FROM versions WHERE site_id = s.id) > keep_versions
            OR EXISTS (SELECT 1 FROM versions WHERE site_id = s.id AND number = 0)"
    );
    let sites: Vec<SiteId> = query_scalar(select).fetch_all(&mut **write).await?;

    let mut dropped = 0;
    let mut known_default = None;
    for site in sites {
        let indexed = IndexedHistory::of(write, site).await?;
        let proposed = indexed.expired(now);
        if proposed.is_empty() {
            continue;
        }

        // The mirror's file is read once at most, and not at all if nothing is proposed.
        let default = match known_default {
            Some(default) => default,
            None => default_promise(write).await?,
        };
        known_default = Some(default);

        let filed = FiledHistory::of(write, site, default).await?;
        let agreed = filed.agree_to(&proposed, now);
        if !agreed.is_empty() {
            filed.expire(write, site, &agreed).await?;
            dropped += agreed.len() as u64;
        }
    }
    Ok(dropped)
}

/// The time by which to judge what has expired.
///
/// This also stores the network's time. A later command that has heard from no server goes by the stored one.
pub(super) async fn expiry_time(write: &mut Write<'_>) -> Result<ExpiryTime> {
    let confirmed = match network::now() {
        Some(now) => {
            let save = sql!("UPDATE network_time SET confirmed_at = ?1 WHERE abs(confirmed_at - ?1) > ?2");
            let save = query(save).bind(now).bind(clock::millis(SAVE_NETWORK_TIME_EVERY));
            write.run(save).await?;
            now
        }
        None => {
            let select = query_scalar(sql!("SELECT confirmed_at FROM network_time"));
            select.fetch_one(&mut **write).await?
        }
    };
    Ok(ExpiryTime {
        system: clock::now(),
        confirmed,
    })
}
