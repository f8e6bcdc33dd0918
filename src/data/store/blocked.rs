//! The accounts and sites that the operator has blocked. A block may name an account that the mirror has never seen.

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
        let select = query_as(sql!("SELECT did, nullif(rkey, '*') FROM blocked ORDER BY did, rkey"));
        Ok(select
            .fetch_all(&self.database.readers)
            .await?
            .into_iter()
            .map(|(did, rkey)| Target { did, rkey })
            .collect())
    }

    /// Whether each of the account's own sites is served if it may be, and not otherwise.
    pub async fn is_visibility_applied(&self, did: &Did) -> Result<bool> {
        #[derive(FromRow)]
        struct Row {
            #[sqlx(flatten)]
            facts: SiteFacts,
            served: bool,
            has_failed: bool,
        }
        let select = select_sites!("s.served, s.error IS NOT NULL AS has_failed", "WHERE s.did = ?");
        let sites: Vec<Row> = query_as(select).bind(did).fetch_all(&self.database.readers).await?;
        Ok(sites.iter().all(|site| {
            let is_wanted = site.facts.desired().version().is_some();
            // A site that cannot be built cannot come back, and that is not for `unblock` to wait for.
            site.served == is_wanted || (is_wanted && site.has_failed)
        }))
    }

    /// The other accounts' served sites that have, or may have, files of this account.
    pub async fn served_sites_drawing_on(&self, did: &Did) -> Result<Vec<SiteId>> {
        let select = sql!(
            "SELECT id FROM sites WHERE served AND did <> ?1 AND id IN (
            SELECT site_id FROM version_accounts a JOIN versions v ON v.id = a.version_id WHERE a.did = ?1
            UNION SELECT site_id FROM trees, json_each(accounts) WHERE value = ?1)"
        );
        Ok(query_scalar(select).bind(did).fetch_all(&self.database.readers).await?)
    }
}

pub(super) async fn set_block(write: &mut Write<'_>, target: &Target, block: Block) -> Result<bool> {
    let rkey = target
        .rkey
        .as_ref()
        .map_or(AccountDecisions::WHOLE_ACCOUNT, |rkey| rkey.as_str());
    let mut has_changed = false;
    let change = |account: &mut AccountDecisions| {
        if block == Block::Lifted {
            has_changed = account.blocked.remove(rkey);
            account.purged.remove(rkey);
            return;
        }
        account.did = Some(target.did.clone());
        has_changed = account.blocked.insert(rkey.to_owned());
        if block == Block::Purged {
            account.purged.insert(rkey.to_owned());
        }
    };
    let decided = write.decide(Key::of_account(&target.did), change).await?;
    write.save_what_hides(&target.did).await?;
    index_blocks(write, &target.did, &decided).await?;
    Ok(has_changed)
}

/// Makes `blocked` say what the account's file says, and queues the sites that this hides or shows.
pub(super) async fn index_blocks(write: &mut Write<'_>, did: &Did, decided: &AccountDecisions) -> Result<()> {
    let before = visibility(write, did).await?;
    let index = sql!(
        "DELETE FROM blocked WHERE did = ?1 AND rkey NOT IN (SELECT value FROM json_each(?2)) RETURNING rkey;
        INSERT OR IGNORE INTO blocked (did, rkey) SELECT ?1, value FROM json_each(?2) RETURNING rkey"
    );
    let index = query_scalar(index)
        .bind(did)
        .bind(json_list(decided.blocked.iter().map(String::as_str)));
    let changed: Vec<String> = index.fetch_all(&mut **write).await?;
    for rkey in changed.iter().filter_map(|rkey| rkey.parse().ok()) {
        write
            .requeue(Sites::Named(did, &rkey), Reason::VisibilityChanged)
            .await?;
    }
    apply_visibility(write, did, before).await
}
