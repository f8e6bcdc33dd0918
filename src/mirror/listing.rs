//! Gets a complete, proven listing of an account's wisp records from its PDS.
//!
//! `getRecord` gives a signed root, and `getBlocks` the tree nodes that overlap the wisp keys. A
//! host without those calls is asked for the whole repository, which is read from a file.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::BufReader;

use super::Mirror;
use super::download::{SpoolError, spool};
use super::lanes::{HEAVY, Place};
use crate::atproto::car::{Blocks, Car, CarError, MAX_BLOCK_SIZE, Sections};
use crate::atproto::commit::{CommitError, SignedCommit};
use crate::atproto::document::Document;
use crate::atproto::http::{Fault, HttpError};
use crate::atproto::mst::{TreeError, Walk};
use crate::atproto::xrpc::{Inactive, Service};
use crate::atproto::{Cid, Rev};
use crate::clock;
use crate::disk::{DiskError, unblock};
use crate::limit::LimitExceeded;
use crate::store::blobs::Incoming;
use crate::store::{Account, Applied, StoreError};
use crate::wisp::Collection;

/// Some query parsers turn a longer list into an object.
const CIDS_PER_REQUEST: usize = 20;
/// A commit made during the walk removes nodes from under it; then the walk starts over.
const MAX_WALKS: u32 = 3;

#[derive(Debug, thiserror::Error)]
pub enum ListingError {
    #[error(transparent)]
    Http(#[from] HttpError),
    #[error("the PDS sent a bad reply: {0}")]
    Car(#[from] CarError),
    #[error(transparent)]
    Commit(#[from] CommitError),
    #[error(transparent)]
    Tree(#[from] TreeError),
    #[error("the PDS is at revision {offered}, older than revision {stored} that it signed before, which is kept")]
    RolledBack { offered: Rev, stored: Rev },
    #[error(transparent)]
    Limit(#[from] LimitExceeded),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl ListingError {
    pub fn account_status(&self) -> Option<Inactive> {
        if let Self::Http(error) = self { Inactive::from_error(error) } else { None }
    }

    fn is_block_gone(&self) -> bool {
        match self {
            Self::Http(error) => error
                .rejection()
                .is_some_and(|said| said.name == "BlockNotFound" || said.message.starts_with("Could not find cids")),
            other => matches!(other, Self::Tree(TreeError::Missing(_))),
        }
    }

    /// Whether `getRepo` might work where this failed. A host that only seems overloaded is
    /// spared that at first.
    fn suggests_missing_call(&self, attempts: u32) -> bool {
        match self {
            Self::Http(error) => error.rejection().is_some_and(|said| match said.status {
                429 => false,
                400..=499 | 501 => self.account_status().is_none(),
                _ => attempts >= 2,
            }),
            Self::Car(_) | Self::Tree(TreeError::Missing(_)) => true,
            other => matches!(other, Self::Commit(CommitError::Missing | CommitError::Malformed)),
        }
    }
}

pub async fn refresh(mirror: &Mirror, account: &Account, document: &Document) -> Result<(), ListingError> {
    let mut fetch = Fetch {
        mirror,
        account,
        document,
        pds: Service::pds(&mirror.client, &document.pds),
        blocks: Blocks::default(),
        repo: None,
        heavy: None,
    };
    for walk in 1..=MAX_WALKS {
        match fetch.sparsely().await {
            Err(error) if error.is_block_gone() && walk < MAX_WALKS => {}
            Err(error) if error.suggests_missing_call(account.attempts) => {
                tracing::debug!(did = %account.did, "fetching the whole repository, since: {error}");
                break;
            }
            result => return result,
        }
    }
    fetch.wholly().await
}

struct Fetch<'a> {
    mirror: &'a Mirror,
    account: &'a Account,
    document: &'a Document,
    pds: Service<'a>,
    blocks: Blocks,
    /// The whole repository, once it has come to that.
    repo: Option<Incoming>,
    heavy: Option<Place>,
}

impl Fetch<'_> {
    async fn sparsely(&mut self) -> Result<(), ListingError> {
        // Any key will do; this one's path leads into the range that we want.
        let car = Car::parse(&self.pds.get_record(&self.account.did, Collection::Fs.nsid(), "self").await?)?;
        let commit = SignedCommit::from_car(&car, self.document, clock::now())?;
        self.blocks.merge(car.blocks);
        self.list(commit).await
    }

    async fn wholly(&mut self) -> Result<(), ListingError> {
        let limit = self.mirror.settings.limits.repo_size;
        let download = async { spool(&self.mirror.data, self.pds.get_repo(&self.account.did, limit.max).await?).await };
        let repo = match download.await {
            Ok(repo) => self.repo.insert(repo),
            Err(SpoolError::Http(HttpError { fault: Fault::TooLarge(_), .. })) => {
                return Err(limit.exceeded("the account's repository").into());
            }
            Err(SpoolError::Http(error)) => return Err(error.into()),
            Err(SpoolError::Disk(error)) => return Err(error.into()),
        };
        let root = read_repo(repo, |file| Ok(Sections::open(file)?.root)).await?.ok_or(CommitError::Missing)?;
        self.become_heavy().await;
        self.fetch(&[root]).await?;
        let block = self.blocks.get(&root).ok_or(CommitError::Missing)?;
        self.list(SignedCommit::verify(block.clone(), self.document, clock::now())?).await
    }

    async fn list(&mut self, commit: SignedCommit) -> Result<(), ListingError> {
        let (store, limits) = (&self.mirror.data.store, &self.mirror.settings.limits);
        if self.account.commit_block.as_deref() == Some(commit.block()) {
            return Ok(());
        }
        if let Some(stored) = self.account.rev.clone().filter(|stored| stored > commit.rev()) {
            return Err(ListingError::RolledBack { offered: commit.rev().clone(), stored });
        }
        self.blocks.merge(store.tree_nodes(self.account.id).await?);
        let mut walk = Walk::new(commit.root(), Collection::key_ranges(), limits.account_records);
        while let missing @ [_, ..] = &walk.advance(&self.blocks)?[..] {
            self.fetch(missing).await?;
        }
        let listing = walk.finish(commit, &self.blocks)?;

        let stored = store.record_cids(self.account.id).await?;
        let records = listing.records().values().filter(|cid| !stored.contains(cid) && !self.blocks.contains(cid));
        self.fetch(&Vec::from_iter(BTreeSet::from_iter(records.copied()))).await?;
        match store.apply(&listing, &self.blocks, limits.record_bytes).await? {
            // In the second case the stream was faster.
            Applied::Stored | Applied::Older => Ok(()),
            Applied::Lacks(cid) => Err(TreeError::Missing(cid).into()),
            Applied::Refused(exceeded) => Err(exceeded.into()),
        }
    }

    async fn get_blocks(&mut self, cids: &[Cid]) -> Result<bytes::Bytes, HttpError> {
        if self.heavy.is_none() {
            match self.pds.get_blocks(&self.account.did, cids, HEAVY).await {
                Err(HttpError { fault: Fault::TooLarge(_), .. }) => self.become_heavy().await,
                reply => return reply,
            }
        }
        self.pds.get_blocks(&self.account.did, cids, (cids.len() as u64 + 1) * MAX_BLOCK_SIZE).await
    }

    async fn become_heavy(&mut self) {
        if self.heavy.is_none() {
            self.heavy = Some(self.mirror.resyncs.heavy.enter(()).await);
        }
    }

    /// Adds all of `cids` to the blocks, or fails.
    async fn fetch(&mut self, cids: &[Cid]) -> Result<(), ListingError> {
        let limit = self.mirror.settings.limits.record_bytes;
        let mut size = self.blocks.size();
        for batch in cids.chunks(if self.repo.is_some() { usize::MAX } else { CIDS_PER_REQUEST }) {
            let mut found = match &self.repo {
                Some(repo) => {
                    let (batch, budget) = (batch.to_vec(), limit.max.saturating_sub(size));
                    read_repo(repo, move |file| Car::pick(file, &batch, budget)).await?
                }
                None => {
                    let mut found = Car::parse(&self.get_blocks(batch).await?)?.blocks;
                    found.retain(|cid| batch.contains(cid));
                    found
                }
            };
            found.retain(|cid| !self.blocks.contains(cid));
            size += found.size();
            limit.check(size, "the size of the account's records")?;
            self.blocks.merge(found);
            if size > HEAVY {
                self.become_heavy().await;
            }
            if let Some(missing) = batch.iter().find(|cid| !self.blocks.contains(cid)) {
                return Err(TreeError::Missing(*missing).into());
            }
        }
        Ok(())
    }
}

async fn read_repo<T: Send + 'static>(
    repo: &Incoming,
    read: impl FnOnce(BufReader<File>) -> Result<T, CarError> + Send + 'static,
) -> Result<T, CarError> {
    let path = repo.path().to_owned();
    unblock(move || read(BufReader::with_capacity(256 << 10, File::open(path)?))).await
}
