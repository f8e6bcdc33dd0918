//! The accounts and sites that the operator has blocked. A block may name an account that the mirror has never seen.
//!
//! A block is a decision, so it is made in the account's file in the ledger. The table `blocked` only repeats that.

use sqlx::FromRow;

use super::accounts::apply_visibility;
use super::columns::json_list;
use super::facts::{select_sites, visibility};
use super::site_state::{Reason, Sites};
use super::sql::{query_as, query_scalar, sql};
use super::{Controls, Result, SiteId, Target, Write};
use crate::atproto::Did;
use crate::data::desired::SiteFacts;
use crate::data::ledger::Key;
use crate::data::ledger::decisions::AccountDecisions;

/// What the operator wants for a target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Block {
    Lifted,
    Blocked,
    /// Blocked, and about to be erased.
    Purged,
}

impl Controls {
    /// Stores the block, and queues the affected sites. Returns whether that changed what is blocked.
    pub async fn set_block(&self, target: &Target, block: Block) -> Result<bool> {
        let mut write = self.database.write().await?;
        let has_changed = set_block(&mut write, target, block).await?;
        write.commit().await?;
        Ok(has_changed)
    }

    pub async fn blocked(&self) -> Result<Vec<Target>> {
        let select = sql!("SELECT did, nullif(rkey, '*') AS rkey FROM blocked ORDER BY did, blocked.rkey");
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Whether the builder has caught up with what hides the account's own sites: each is served if it may be, and
    /// not otherwise. `block` and `unblock` wait for this.
    pub async fn is_visibility_applied(&self, did: &Did) -> Result<bool> {
        let select = select_sites!("s.served, s.error IS NOT NULL AS has_failed", "WHERE s.did = ?");
        let select = query_as(select).bind(did);
        let sites: Vec<SiteVisibility> = select.fetch_all(&self.database.readers).await?;
        Ok(sites.iter().all(SiteVisibility::is_applied))
    }

    /// The other accounts' served sites that have, or may have, files of this account.
    pub async fn served_sites_drawing_on(&self, did: &Did) -> Result<Vec<SiteId>> {
        // A directory can outlast the version that it was derived from, so the versions alone would not do.
        let select = sql!(
            "SELECT id
             FROM sites
             WHERE served AND did <> ?1 AND id IN (
                 SELECT site_id FROM version_accounts a JOIN versions v ON v.id = a.version_id WHERE a.did = ?1
                 UNION
                 SELECT site_id FROM trees, json_each(accounts) WHERE value = ?1
             )"
        );
        let select = query_scalar(select).bind(did);
        Ok(select.fetch_all(&self.database.readers).await?)
    }
}

/// Whether a site is served, with the facts that say whether it should be.
#[derive(FromRow)]
struct SiteVisibility {
    #[sqlx(flatten)]
    facts: SiteFacts,
    served: bool,
    has_failed: bool,
}

impl SiteVisibility {
    fn is_applied(&self) -> bool {
        let is_wanted = self.facts.desired().version().is_some();
        if is_wanted {
            // A site that cannot be built cannot come back, so `unblock` must not wait for it.
            self.served || self.has_failed
        } else {
            !self.served
        }
    }
}

/// Like [`Controls::set_block`], as part of a larger transaction.
pub(super) async fn set_block(write: &mut Write<'_>, target: &Target, block: Block) -> Result<bool> {
    let mut has_changed = false;
    let change = |account: &mut AccountDecisions| has_changed = change_decisions(account, target, block);
    let decided = write.decide(Key::of_account(&target.did), change).await?;

    // The account may have had no file until here, and its labels and its status belong in that too.
    write.save_what_hides(&target.did).await?;
    index_blocks(write, &target.did, &decided).await?;
    Ok(has_changed)
}

/// Returns whether what is blocked has changed.
fn change_decisions(account: &mut AccountDecisions, target: &Target, block: Block) -> bool {
    let rkey = match &target.rkey {
        Some(rkey) => rkey.as_str(),
        None => AccountDecisions::WHOLE_ACCOUNT,
    };

    if block == Block::Lifted {
        account.purged.remove(rkey);
        return account.blocked.remove(rkey);
    }

    account.did = Some(target.did.clone());
    if block == Block::Purged {
        account.purged.insert(rkey.to_owned());
    }
    account.blocked.insert(rkey.to_owned())
}

/// Makes the table `blocked` say what the account's file says, and queues the sites that this hides or shows.
pub(super) async fn index_blocks(write: &mut Write<'_>, did: &Did, decided: &AccountDecisions) -> Result<()> {
    let before = visibility(write, did).await?;

    let index = sql!(
        "DELETE FROM blocked
         WHERE did = ?1 AND rkey NOT IN (SELECT value FROM json_each(?2))
         RETURNING rkey;

         INSERT OR IGNORE INTO blocked (did, rkey)
         SELECT ?1, value FROM json_each(?2)
         RETURNING rkey"
    );
    let blocked = json_list(decided.blocked.iter().map(String::as_str));
    let index = query_scalar(index).bind(did).bind(blocked);
    let changed: Vec<String> = index.fetch_all(&mut **write).await?;

    for rkey in changed {
        // `*` does not parse as an rkey. A block of the whole account is left to `apply_visibility`.
        if let Ok(rkey) = rkey.parse() {
            let site = Sites::Named(did, &rkey);
            write.requeue(site, Reason::VisibilityChanged).await?;
        }
    }
    apply_visibility(write, did, before).await
}
