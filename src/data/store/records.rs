//! Stores an account's listing: its wisp records, and the tree nodes that prove that they are all of them.
//!
//! A listing is only ever replaced whole, by a later one, in a single transaction. So a build always reads a state
//! that the author has signed. `records` maps each key to a CID, `blocks` has the content of the records and the
//! nodes, and the account's row has the commit. `snapshot` reads them back.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sqlx::{FromRow, SqliteConnection};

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

/// The outcome of [`Accounts::apply`]. Unless it is `Stored`, nothing has changed.
#[derive(Debug)]
pub enum Applied {
    Stored,
    /// A later revision is stored already.
    Older,
    /// The listing needs this block, which is neither among those passed in nor already stored.
    Lacks(Cid),
    /// The account's records would be too large.
    Refused(LimitExceeded),
}

/// What a row of `blocks` holds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum BlockKind {
    TreeNode,
    Record,
}

impl BlockKind {
    /// The value of the column `is_node`.
    fn is_node(self) -> bool {
        self == Self::TreeNode
    }
}

/// What an account's row says before a listing is applied.
#[derive(FromRow)]
struct AccountBefore {
    id: AccountId,
    rev: Option<Rev>,
    wrote_at: Steady,
}

impl AccountBefore {
    /// An account without a listing has no records and no blocks, so they need not be read. That matters in a
    /// backfill, which is slowed by each needless query.
    fn has_listing(&self) -> bool {
        self.rev.is_some()
    }

    /// The time to store for the records that `listing` changes.
    fn time_of_change(&self, listing: &Listing) -> Steady {
        if self.has_listing() {
            // We see each change as it happens. Two changes never get the same time, since the builder tells an
            // unfinished deploy by the order in which its records were written.
            let after_last_change = self.wrote_at + Duration::from_millis(1);
            Steady::now().max(after_last_change)
        } else {
            // When the records of a first listing changed is unknown, but it was no later than the commit.
            Steady::at_date(listing.commit().rev().time())
        }
    }
}

impl Accounts {
    /// Returns the account's stored tree nodes. A later commit shares most of them, so they need not be fetched again.
    pub async fn tree_nodes(&self, account_id: AccountId) -> Result<Blocks> {
        let select = sql!("SELECT data FROM blocks WHERE account_id = ? AND is_node = 1");
        let select = query_scalar(select).bind(account_id);
        let nodes: Vec<Vec<u8>> = select.fetch_all(&self.database.readers).await?;

        let mut blocks = Blocks::default();
        for node in nodes {
            blocks.insert(node);
        }
        Ok(blocks)
    }

    /// Returns the CIDs of the account's stored records, which need not be fetched again either.
    pub async fn record_cids(&self, account_id: AccountId) -> Result<BTreeSet<Cid>> {
        let mut connection = self.database.readers.acquire().await?;
        stored_cids(&mut connection, account_id, BlockKind::Record).await
    }

    /// Replaces the account's listing, and queues every site that the change touches. `blocks` need only have what
    /// is not stored yet.
    ///
    /// A lacking block or an exceeded limit shows only when some rows have been written. Each early return drops the
    /// transaction, which rolls them back.
    pub async fn apply(&self, listing: &Listing, blocks: &Blocks, max_bytes: Limit) -> Result<Applied> {
        let commit = listing.commit();
        let did = &commit.document().did;
        let select = query_as(sql!("SELECT id, rev, wrote_at FROM accounts WHERE did = ?")).bind(did);

        let mut write = self.database.write().await?;
        let account: AccountBefore = select.fetch_one(&mut *write).await?;
        if let Some(stored_rev) = &account.rev
            && stored_rev > commit.rev()
        {
            return Ok(Applied::Older);
        }

        let record_cids: BTreeSet<Cid> = listing.records().values().copied().collect();
        let needed_blocks = [
            (BlockKind::TreeNode, listing.nodes()),
            (BlockKind::Record, &record_cids),
        ];
        for (kind, needed) in needed_blocks {
            let lacking = replace_blocks(&mut write, &account, kind, needed, blocks).await?;
            if let Some(cid) = lacking {
                return Ok(Applied::Lacks(cid));
            }
        }

        let is_first_listing = !account.has_listing();
        let old_records = stored_records(&mut write, &account).await?;
        let changed = changed_keys(&old_records, listing.records());
        if is_first_listing || !changed.is_empty() {
            let size = stored_size(&mut write, account.id).await?;
            if let Err(exceeded) = max_bytes.check(size, "the size of the account's records") {
                return Ok(Applied::Refused(exceeded));
            }

            let seen_at = account.time_of_change(listing);
            replace_records(&mut write, account.id, listing, &changed, seen_at).await?;
            queue_sites(&mut write, &account, did, &changed).await?;
        }

        replace_commit(&mut write, &account, listing).await?;
        write.commit().await?;
        Ok(Applied::Stored)
    }
}

async fn stored_cids(
    connection: &mut SqliteConnection,
    account_id: AccountId,
    kind: BlockKind,
) -> Result<BTreeSet<Cid>> {
    let select = sql!("SELECT cid FROM blocks WHERE account_id = ? AND is_node = ?");
    let select = query_scalar(select).bind(account_id).bind(kind.is_node());
    let cids = select.fetch_all(connection).await?;
    Ok(cids.into_iter().collect())
}

/// Returns the CID of each stored record, by its key.
async fn stored_records(write: &mut Write<'_>, account: &AccountBefore) -> Result<BTreeMap<String, Cid>> {
    if !account.has_listing() {
        return Ok(BTreeMap::new());
    }

    let select = query_as(sql!("SELECT key, cid FROM records WHERE account_id = ?")).bind(account.id);
    let records = select.fetch_all(&mut **write).await?;
    Ok(records.into_iter().collect())
}

/// Returns how many bytes the account's records and tree nodes take.
async fn stored_size(write: &mut Write<'_>, account_id: AccountId) -> Result<u64> {
    let select = sql!("SELECT coalesce(sum(length(data)), 0) FROM blocks WHERE account_id = ?");
    let select = query_scalar(select).bind(account_id);
    Ok(select.fetch_one(&mut **write).await?)
}

/// Makes the account's stored blocks of one kind equal to `needed`. If a needed block is neither stored nor in
/// `blocks`, this stops there and returns its CID.
async fn replace_blocks(
    write: &mut Write<'_>,
    account: &AccountBefore,
    kind: BlockKind,
    needed: &BTreeSet<Cid>,
    blocks: &Blocks,
) -> Result<Option<Cid>> {
    let stored = if account.has_listing() {
        stored_cids(write, account.id, kind).await?
    } else {
        BTreeSet::new()
    };

    for cid in needed.difference(&stored) {
        let Some(data) = blocks.get(cid) else {
            return Ok(Some(*cid));
        };
        let insert = sql!("REPLACE INTO blocks (account_id, is_node, cid, data) VALUES (?, ?, ?, ?)");
        let insert = query(insert)
            .bind(account.id)
            .bind(kind.is_node())
            .bind(cid)
            .bind(&data[..]);
        write.run(insert).await?;
    }

    if !stored.is_subset(needed) {
        let delete = sql!(
            "DELETE FROM blocks
             WHERE account_id = ? AND is_node = ? AND cid IN (SELECT unhex(value) FROM json_each(?))"
        );
        let unneeded = cid_list(stored.difference(needed));
        let delete = query(delete).bind(account.id).bind(kind.is_node()).bind(unneeded);
        write.run(delete).await?;
    }
    Ok(None)
}

/// Returns the keys of the records that have been deleted, created or changed.
fn changed_keys(old: &BTreeMap<String, Cid>, new: &BTreeMap<String, Cid>) -> Vec<String> {
    let deleted = old.keys().filter(|key| !new.contains_key(*key));
    let written = new.keys().filter(|key| old.get(*key) != new.get(*key));
    deleted.chain(written).cloned().collect()
}

/// Updates the `records` rows of the changed keys. A key with a malformed rkey is stored too, but never becomes a site.
async fn replace_records(
    write: &mut Write<'_>,
    account_id: AccountId,
    listing: &Listing,
    changed: &[String],
    seen_at: Steady,
) -> Result<()> {
    for key in changed {
        let statement = match listing.records().get(key) {
            Some(cid) => {
                let replace = sql!("REPLACE INTO records (account_id, key, cid, seen_at) VALUES (?, ?, ?, ?)");
                query(replace).bind(account_id).bind(key).bind(cid).bind(seen_at)
            }
            None => {
                let delete = sql!("DELETE FROM records WHERE account_id = ? AND key = ?");
                query(delete).bind(account_id).bind(key)
            }
        };
        write.run(statement).await?;
    }

    let update = sql!("UPDATE accounts SET wrote_at = ? WHERE id = ?");
    let update = query(update).bind(seen_at).bind(account_id);
    write.run(update).await?;
    Ok(())
}

/// Creates the sites of new manifests, and queues every site that one of the `changed` record keys bears on.
async fn queue_sites(write: &mut Write<'_>, account: &AccountBefore, did: &Did, changed: &[String]) -> Result<()> {
    let created = site_state::create_targeted(write, Some(account.id)).await?;
    if created > 0 {
        apply_exclusions(write, Some(did)).await?;
    }

    // The first listing also proves which records do not exist, so it bears on every site.
    if !account.has_listing() {
        return write.requeue(Sites::Using(did), Reason::RecordsChanged).await;
    }

    let mut sites = Vec::new();
    let mut subfs = Vec::new();
    for key in changed {
        match Collection::split_key(key) {
            Some((Collection::Subfs, rkey)) => subfs.push(rkey),
            // A manifest and a settings record both have the key of their site.
            Some((_, rkey)) => sites.push(rkey),
            None => {}
        }
    }
    let affected = Sites::UsingRecords {
        did,
        sites: &sites,
        subfs: &subfs,
    };
    write.requeue(affected, Reason::RecordsChanged).await
}

/// Stores the commit that the listing belongs to.
///
/// With its first listing, an account's content is about to arrive, so the ledger must say what hides it. The account
/// may have been labelled while we had nothing of it, or have a file from before it ceased to exist. Few have either,
/// so the update itself finds out, which spares a backfill one query for each account.
async fn replace_commit(write: &mut Write<'_>, account: &AccountBefore, listing: &Listing) -> Result<()> {
    let commit = listing.commit();
    let did = &commit.document().did;
    let decisions_name = AccountDecisions::name(Key::of_account(did));

    let update = sql!(
        "UPDATE accounts
         SET rev = ?, root = ?, commit_block = ?, commit_document = ?
         WHERE id = ?
         RETURNING EXISTS (SELECT 1 FROM labels l WHERE l.did = accounts.did)
                OR EXISTS (SELECT 1 FROM decisions WHERE name = ?)"
    );
    let update = query_scalar(update)
        .bind(commit.rev())
        .bind(commit.root())
        .bind(&commit.block()[..])
        .bind(&commit.document().json[..])
        .bind(account.id)
        .bind(decisions_name);
    let has_labels_or_decisions: bool = update.fetch_one(&mut **write).await?;

    if !account.has_listing() && has_labels_or_decisions {
        write.save_what_hides_anyway(did).await?;
    }
    Ok(())
}

/// Deletes the account's records, blocks and commit, as if it had never been listed.
pub(super) async fn forget(write: &mut Write<'_>, account_id: AccountId) -> Result<()> {
    let delete_records = sql!("DELETE FROM records WHERE account_id = ?");
    let delete_blocks = sql!("DELETE FROM blocks WHERE account_id = ?");
    let clear_commit = sql!(
        "UPDATE accounts
         SET rev = NULL, root = NULL, commit_block = NULL, commit_document = NULL
         WHERE id = ?"
    );
    for statement in [delete_records, delete_blocks, clear_commit] {
        let statement = query(statement).bind(account_id);
        write.run(statement).await?;
    }
    Ok(())
}
