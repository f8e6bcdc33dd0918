//! One consistent view of the records, for one build.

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

/// The MST nodes that were read last. All sites of one account need the same few near the root.
#[derive(Clone, Default)]
pub(super) struct RecentNodes(Arc<Mutex<HashMap<Cid, Bytes>>>);

impl RecentNodes {
    /// These bound it to 2 MiB.
    const CAPACITY: usize = 512;
    const LARGEST: usize = 4096;

    fn get(&self, cid: Cid) -> Option<Bytes> {
        self.0.lock().ok()?.get(&cid).cloned()
    }

    fn remember(&self, cid: Cid, node: Bytes) {
        if let Some(mut nodes) = self.0.lock().ok().filter(|_| node.len() <= Self::LARGEST) {
            if nodes.len() >= Self::CAPACITY {
                nodes.clear();
            }
            nodes.insert(cid, node);
        }
    }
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
        Ok(query_as(sql!("SELECT * FROM accounts WHERE did = ?"))
            .bind(did)
            .fetch_optional(&mut *self.transaction)
            .await?)
    }

    pub async fn is_hidden(&mut self, did: &Did) -> Result<bool> {
        Ok(visibility(&mut self.transaction, did).await?.is_hidden)
    }

    pub async fn subjects(&mut self, site_id: SiteId) -> Result<BTreeSet<Subject>> {
        let rows = query_as(sql!("SELECT did, rkey FROM site_subfs WHERE site_id = ?")).bind(site_id);
        Ok(rows
            .fetch_all(&mut *self.transaction)
            .await?
            .into_iter()
            .map(|(did, rkey)| Subject { did, rkey })
            .collect())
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
        let mut walk = proof.walk_to(&key);
        while let Some(node) = walk.advance(&proof.blocks).map_err(StoreError::damaged)?.pop() {
            match self.recent_nodes.get(node) {
                Some(block) => drop(proof.blocks.insert(block)),
                None => {
                    let block = self.load(account, true, node, &mut proof.blocks).await?;
                    self.recent_nodes.remember(node, block);
                }
            }
        }
        let listing = walk
            .finish(proof.commit.clone(), &proof.blocks)
            .map_err(StoreError::damaged)?;
        let Some(cid) = listing.records().get(&key) else {
            return Ok(None);
        };
        let record = self.load(account, false, *cid, &mut proof.blocks).await?;
        let seen_at = query_scalar(sql!("SELECT seen_at FROM records WHERE account_id = ? AND key = ?"))
            .bind(account.id)
            .bind(key);
        let seen_at = seen_at.fetch_optional(&mut *self.transaction).await?;
        let unlisted = || StoreError::Damaged(format!("a record of {} is not in its listing", account.did));
        Ok(Some((record, seen_at.ok_or_else(unlisted)?)))
    }

    /// Whether the account's stored listing proves that the site has no manifest. Without a listing, nothing does.
    pub async fn proves_deletion(&mut self, account: &Account, rkey: &Rkey) -> Result<bool> {
        let Some(mut proof) = account.empty_proof()? else {
            return Ok(false);
        };
        Ok(self.prove(account, Collection::Fs, rkey, &mut proof).await?.is_none())
    }

    async fn load(&mut self, account: &Account, is_node: bool, cid: Cid, blocks: &mut Blocks) -> Result<Bytes> {
        let select = query_scalar(sql!(
            "SELECT data FROM blocks WHERE account_id = ? AND is_node = ? AND cid = ?"
        ));
        let data: Option<Vec<u8>> = select
            .bind(account.id)
            .bind(is_node)
            .bind(cid)
            .fetch_optional(&mut *self.transaction)
            .await?;
        let intact = data.map(Bytes::from).filter(|data| blocks.insert(data.clone()) == cid);
        intact.ok_or_else(|| StoreError::Damaged(format!("block {cid} of {} is lost", account.did)))
    }
}

impl Account {
    /// Returns a proof that holds only the stored commit, for records to be added to. `None` if the
    /// account has no listing.
    pub fn empty_proof(&self) -> Result<Option<Proof>> {
        let (Some(block), Some(document)) = (&self.commit_block, &self.commit_document) else {
            return Ok(None);
        };
        let document = Document::parse(&self.did, document.clone().into()).map_err(StoreError::damaged)?;
        let commit =
            SignedCommit::verify(block.clone().into(), &document, Timestamp::MAX).map_err(StoreError::damaged)?;
        Ok(Some(Proof {
            commit,
            blocks: Blocks::default(),
        }))
    }
}
