//! One consistent view of the records and the index, for one build or one command.
//!
//! A site is made of several records, and a listing can be replaced at any time. Reading them all in one transaction
//! keeps a build from mixing two commits. Each record is found by walking down from the signed commit, which checks
//! the stored blocks on the way and collects the proof that goes into the version.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use sqlx::{Sqlite, Transaction};

use super::facts::visibility;
use super::sql::{query_as, query_scalar, sql};
use super::{Account, Database, Result, SiteId, StoreError};
use crate::atproto::car::Blocks;
use crate::atproto::commit::SignedCommit;
use crate::atproto::document::Document;
use crate::atproto::{Cid, Did, Rkey};
use crate::clock::{Steady, Timestamp};
use crate::data::ledger::Ledger;
use crate::wisp::proof::Proof;
use crate::wisp::{Collection, Subject};

/// A read transaction. All queries through it see the database as of one moment.
pub struct Snapshot {
    pub(super) transaction: Transaction<'static, Sqlite>,
    pub(super) ledger: Ledger,
    recent_nodes: RecentNodes,
}

/// The tree nodes that were read last. All sites of one account need the same few near the root.
#[derive(Clone, Default)]
pub(super) struct RecentNodes(Arc<Mutex<HashMap<Cid, Bytes>>>);

impl RecentNodes {
    /// How many nodes are held. With [`Self::LARGEST_NODE`], this bounds the cache to 2 MiB.
    const CAPACITY: usize = 512;
    /// In bytes. A larger node is read from the database each time.
    const LARGEST_NODE: usize = 4096;

    fn get(&self, cid: Cid) -> Option<Bytes> {
        let nodes = self.0.lock().ok()?;
        nodes.get(&cid).cloned()
    }

    fn remember(&self, cid: Cid, node: Bytes) {
        if node.len() > Self::LARGEST_NODE {
            return;
        }
        let Ok(mut nodes) = self.0.lock() else {
            return;
        };
        if nodes.len() >= Self::CAPACITY {
            nodes.clear();
        }
        nodes.insert(cid, node);
    }
}

/// What a row of the table `blocks` holds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum StoredBlockKind {
    TreeNode,
    Record,
}

impl Database {
    pub async fn snapshot(&self) -> Result<Snapshot> {
        let transaction = self.readers.begin().await?;
        Ok(Snapshot {
            transaction,
            ledger: self.ledger.clone(),
            recent_nodes: self.recent_nodes.clone(),
        })
    }
}

impl Snapshot {
    pub async fn account(&mut self, did: &Did) -> Result<Option<Account>> {
        let select = query_as(sql!("SELECT * FROM accounts WHERE did = ?")).bind(did);
        Ok(select.fetch_optional(&mut *self.transaction).await?)
    }

    pub async fn is_hidden(&mut self, did: &Did) -> Result<bool> {
        let visibility = visibility(&mut self.transaction, did).await?;
        Ok(visibility.is_hidden)
    }

    /// The subfs records that the site references, as `Builds::set_subjects` last stored them.
    pub async fn subjects(&mut self, site_id: SiteId) -> Result<BTreeSet<Subject>> {
        let select = query_as(sql!("SELECT did, rkey FROM site_subfs WHERE site_id = ?")).bind(site_id);
        let rows: Vec<(Did, Rkey)> = select.fetch_all(&mut *self.transaction).await?;
        Ok(rows.into_iter().map(|(did, rkey)| Subject { did, rkey }).collect())
    }

    /// Adds to `proof` the stored blocks that prove a record or its absence. Returns the record and
    /// when it last changed.
    pub async fn prove(
        &mut self,
        account: &Account,
        collection: Collection,
        rkey: &Rkey,
        proof: &mut Proof,
    ) -> Result<Option<(Bytes, Steady)>> {
        let key = collection.key(rkey);

        // The walk goes as far as the proof's blocks take it, and then names the node that it needs next.
        let mut walk = proof.walk_to(&key);
        loop {
            let mut missing_nodes = walk.advance(&proof.blocks).map_err(StoreError::damaged)?;
            let Some(cid) = missing_nodes.pop() else {
                break;
            };
            if let Some(node) = self.recent_nodes.get(cid) {
                proof.blocks.insert(node);
            } else {
                let node = self
                    .load(account, StoredBlockKind::TreeNode, cid, &mut proof.blocks)
                    .await?;
                self.recent_nodes.remember(cid, node);
            }
        }
        let listing = walk
            .finish(proof.commit.clone(), &proof.blocks)
            .map_err(StoreError::damaged)?;

        let Some(&cid) = listing.records().get(&key) else {
            return Ok(None);
        };
        let record = self
            .load(account, StoredBlockKind::Record, cid, &mut proof.blocks)
            .await?;

        let select = sql!("SELECT seen_at FROM records WHERE account_id = ? AND key = ?");
        let select = query_scalar(select).bind(account.id).bind(key);
        let Some(seen_at) = select.fetch_optional(&mut *self.transaction).await? else {
            let cause = format!("a record of {} is not in its listing", account.did);
            return Err(StoreError::Damaged(cause));
        };
        Ok(Some((record, seen_at)))
    }

    /// Whether the account's stored listing proves that the site has no manifest. Without a listing, nothing does.
    pub async fn proves_deletion(&mut self, account: &Account, rkey: &Rkey) -> Result<bool> {
        let Some(mut proof) = account.empty_proof()? else {
            return Ok(false);
        };
        let manifest = self.prove(account, Collection::Fs, rkey, &mut proof).await?;
        Ok(manifest.is_none())
    }

    /// Reads one of the account's blocks, and also adds it to `blocks`. Fails if it is missing or has another hash.
    async fn load(&mut self, account: &Account, kind: StoredBlockKind, cid: Cid, blocks: &mut Blocks) -> Result<Bytes> {
        let is_node = kind == StoredBlockKind::TreeNode;
        let select = sql!("SELECT data FROM blocks WHERE account_id = ? AND is_node = ? AND cid = ?");
        let select = query_scalar(select).bind(account.id).bind(is_node).bind(cid);
        let stored: Option<Vec<u8>> = select.fetch_optional(&mut *self.transaction).await?;

        if let Some(stored) = stored {
            let block = Bytes::from(stored);
            let actual_cid = blocks.insert(block.clone());
            if actual_cid == cid {
                return Ok(block);
            }
        }
        Err(StoreError::Damaged(format!("block {cid} of {} is lost", account.did)))
    }
}

impl Account {
    /// Returns a proof that holds only the stored commit, for records to be added to. `None` if the
    /// account has no listing.
    pub fn empty_proof(&self) -> Result<Option<Proof>> {
        let Some(block) = &self.commit_block else {
            return Ok(None);
        };
        let Some(document) = &self.commit_document else {
            return Ok(None);
        };

        let document = Bytes::from(document.clone());
        let document = Document::parse(&self.did, document).map_err(StoreError::damaged)?;

        // The commit's date was checked when it arrived, so any date will do here.
        let block = Bytes::from(block.clone());
        let commit = SignedCommit::verify(block, &document, Timestamp::MAX).map_err(StoreError::damaged)?;

        Ok(Some(Proof {
            commit,
            blocks: Blocks::default(),
        }))
    }
}
