//! An account's wisp records. They are only ever replaced whole, by a newer proven listing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::columns::cid_list;
use super::exclusions::apply_exclusions;
use super::site_state::{self, Reason, Sites};
use super::sql::{query, query_as, query_scalar, sql};
use super::{AccountId, Accounts, Result, Write};
use crate::atproto::car::Blocks;
use crate::atproto::mst::Listing;
use crate::atproto::{Cid, Did, Rev};
use crate::clock::Steady;
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{AccountDecisions, Decisions};
use crate::limit::{Limit, LimitExceeded};
use crate::wisp::Collection;

/// The outcome of [`Accounts::apply`].
#[derive(Debug)]
pub enum Applied {
    Stored,
    /// A later revision is stored already.
    Older,
    /// The listing needs this block, which is neither among those passed in nor already stored.
    Lacks(Cid),
    Refused(LimitExceeded),
}

impl Accounts {
    /// Returns the account's stored MST nodes. A later commit shares most of them, so they need not be fetched again.
    pub async fn tree_nodes(&self, account_id: AccountId) -> Result<Blocks> {
        let nodes = query_scalar::<Vec<u8>>(sql!("SELECT data FROM blocks WHERE account_id = ? AND is_node = 1"))
            .bind(account_id);
        let mut blocks = Blocks::default();
        for node in nodes.fetch_all(&self.database.readers).await? {
            blocks.insert(node);
        }
        Ok(blocks)
    }

    pub async fn record_cids(&self, account_id: AccountId) -> Result<BTreeSet<Cid>> {
        stored_cids(&mut *self.database.readers.acquire().await?, account_id, false).await
    }

    /// Replaces the account's records, and queues every site that the change touches.
    pub async fn apply(&self, listing: &Listing, blocks: &Blocks, max_bytes: Limit) -> Result<Applied> {
        let commit = listing.commit();
        let did = &commit.document().did;
        let mut write = self.database.write().await?;
        let (id, rev, wrote_at): (AccountId, Option<Rev>, Steady) =
            query_as(sql!("SELECT id, rev, wrote_at FROM accounts WHERE did = ?"))
                .bind(did)
                .fetch_one(&mut *write)
                .await?;
        let is_first = rev.is_none();
        if rev.is_some_and(|rev| rev > *commit.rev()) {
            return Ok(Applied::Older);
        }

        for (is_node, needed) in [
            (true, listing.nodes()),
            (false, &listing.records().values().copied().collect()),
        ] {
            let stored = if is_first {
                BTreeSet::new()
            } else {
                stored_cids(&mut write, id, is_node).await?
            };
            if let Some(lacking) = replace_blocks(&mut write, id, is_node, &stored, needed, blocks).await? {
                return Ok(Applied::Lacks(lacking));
            }
        }
        // An account without a listing has no records and no blocks, and a backfill is slowed by each needless query.
        let mut stored: Vec<(String, Cid)> = Vec::new();
        if !is_first {
            stored = query_as(sql!("SELECT key, cid FROM records WHERE account_id = ?"))
                .bind(id)
                .fetch_all(&mut *write)
                .await?;
        }
        let changed = changed_keys(&stored.into_iter().collect(), listing.records());
        if is_first || !changed.is_empty() {
            let size = query_scalar(sql!(
                "SELECT coalesce(sum(length(data)), 0) FROM blocks WHERE account_id = ?"
            ))
            .bind(id);
            if let Err(exceeded) =
                max_bytes.check(size.fetch_one(&mut *write).await?, "the size of the account's records")
            {
                return Ok(Applied::Refused(exceeded));
            }
            // When the records changed is unknown for a first listing, but it was no later than the
            // commit. After that we see each change as it happens, and use the current time.
            let seen_at = match is_first {
                true => Steady::at_date(commit.rev().time()),
                false => Steady::now().max(wrote_at + Duration::from_millis(1)),
            };
            replace_records(&mut write, id, listing, &changed, seen_at).await?;
            mark_sites(&mut write, id, did, &changed, is_first).await?;
        }
        let update = sql!("UPDATE accounts SET rev = ?, root = ?, commit_block = ?, commit_document = ? WHERE id = ?
            RETURNING EXISTS (SELECT 1 FROM labels l WHERE l.did = accounts.did) OR EXISTS (SELECT 1 FROM decisions WHERE name = ?)");
        let update = query_scalar(update)
            .bind(commit.rev())
            .bind(commit.root())
            .bind(&commit.block()[..]);
        let update = update
            .bind(&commit.document().json[..])
            .bind(id)
            .bind(AccountDecisions::name(Key::of_account(did)));
        let has_decisions: bool = update.fetch_one(&mut *write).await?;
        if is_first && has_decisions {
            // The account may have been labelled before it mattered, or have a file from before it ceased to exist.
            write.save_what_hides_anyway(did).await?;
        }
        write.commit().await?;
        Ok(Applied::Stored)
    }
}

async fn stored_cids(
    connection: &mut sqlx::SqliteConnection,
    account_id: AccountId,
    is_node: bool,
) -> Result<BTreeSet<Cid>> {
    let cids = query_scalar(sql!("SELECT cid FROM blocks WHERE account_id = ? AND is_node = ?"))
        .bind(account_id)
        .bind(is_node);
    Ok(cids.fetch_all(connection).await?.into_iter().collect())
}

/// Makes the account's stored MST nodes, or records, equal to `needed`. Returns the first needed block
/// that is neither stored nor in `blocks`.
async fn replace_blocks(
    write: &mut Write<'_>,
    account_id: AccountId,
    is_node: bool,
    stored: &BTreeSet<Cid>,
    needed: &BTreeSet<Cid>,
    blocks: &Blocks,
) -> Result<Option<Cid>> {
    for cid in needed.difference(stored) {
        let Some(data) = blocks.get(cid) else {
            return Ok(Some(*cid));
        };
        write
            .run(
                query(sql!(
                    "REPLACE INTO blocks (account_id, is_node, cid, data) VALUES (?, ?, ?, ?)"
                ))
                .bind(account_id)
                .bind(is_node)
                .bind(cid)
                .bind(&data[..]),
            )
            .await?;
    }
    if !stored.is_subset(needed) {
        let delete = sql!(
            "DELETE FROM blocks WHERE account_id = ? AND is_node = ? AND cid IN (SELECT unhex(value) FROM json_each(?))"
        );
        write
            .run(
                query(delete)
                    .bind(account_id)
                    .bind(is_node)
                    .bind(cid_list(stored.difference(needed))),
            )
            .await?;
    }
    Ok(None)
}

fn changed_keys(old: &BTreeMap<String, Cid>, new: &BTreeMap<String, Cid>) -> Vec<String> {
    let removed = old.keys().filter(|key| !new.contains_key(*key));
    removed
        .chain(new.keys().filter(|key| old.get(*key) != new.get(*key)))
        .cloned()
        .collect()
}

/// Updates the `records` rows of the changed keys. A key with a malformed rkey is stored too, but never becomes a site.
async fn replace_records(
    write: &mut Write<'_>,
    id: AccountId,
    listing: &Listing,
    changed: &[String],
    seen_at: Steady,
) -> Result<()> {
    for key in changed {
        let statement = match listing.records().get(key) {
            Some(cid) => query(sql!(
                "REPLACE INTO records (account_id, key, cid, seen_at)
                 VALUES (?, ?, ?, ?)"
            ))
            .bind(id)
            .bind(key)
            .bind(cid)
            .bind(seen_at),
            None => query(sql!("DELETE FROM records WHERE account_id = ? AND key = ?"))
                .bind(id)
                .bind(key),
        };
        write.run(statement).await?;
    }
    write
        .run(
            query(sql!("UPDATE accounts SET wrote_at = ? WHERE id = ?"))
                .bind(seen_at)
                .bind(id),
        )
        .await
        .map(drop)
}

/// Creates the sites of new manifests, and queues every site that one of the `changed` record keys bears on.
async fn mark_sites(write: &mut Write<'_>, id: AccountId, did: &Did, changed: &[String], is_first: bool) -> Result<()> {
    let created = site_state::create_targeted(write, Some(id)).await?;
    if created > 0 {
        apply_exclusions(write, Some(did)).await?;
    }
    // The first listing also proves which records do not exist, so it bears on every site.
    if is_first {
        return write.requeue(Sites::Using(did), Reason::RecordsChanged).await;
    }

    let mut sites = Vec::new();
    let mut subfs = Vec::new();
    for (collection, rkey) in changed.iter().filter_map(|key| Collection::split_key(key)) {
        match collection {
            Collection::Subfs => subfs.push(rkey),
            // A settings record has the key of its site.
            _ => sites.push(rkey),
        }
    }
    let affected = Sites::UsingRecords {
        did,
        sites: &sites,
        subfs: &subfs,
    };
    write.requeue(affected, Reason::RecordsChanged).await
}

/// Deletes the account's records, blocks and commit, as if it had never been listed.
pub(super) async fn forget(write: &mut Write<'_>, account_id: AccountId) -> Result<()> {
    for statement in [
        sql!("DELETE FROM records WHERE account_id = ?"),
        sql!("DELETE FROM blocks WHERE account_id = ?"),
        sql!("UPDATE accounts SET rev = NULL, root = NULL, commit_block = NULL, commit_document = NULL WHERE id = ?"),
    ] {
        write.run(query(statement).bind(account_id)).await?;
    }
    Ok(())
}
