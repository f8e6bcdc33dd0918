//! Gets a complete, proven listing of an account's wisp records from its PDS.
//!
//! The signed commit comes from `getRecord`, or else from `getLatestCommit` and `getBlocks`, since neither way works on
//! every server. `getBlocks` then fetches the MST nodes that overlap the wisp keys. Only a PDS without those calls is
//! asked for the whole repository, which is saved to a temporary file and read from there.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::BufReader;
use std::sync::Arc;

use crate::atproto::car::{Blocks, Car, CarError, MAX_BLOCK_SIZE, Sections};
use crate::atproto::commit::{CommitError, SignedCommit};
use crate::atproto::document::Document;
use crate::atproto::http::{Client, Fault, HttpError};
use crate::atproto::mst::{TreeError, Walk};
use crate::atproto::xrpc::{self, Service};
use crate::atproto::{Cid, Inactive, Rev};
use crate::clock;
use crate::data::blobs::{Blobs, Incoming, ReceiveError};
use crate::data::store::{Account, Applied, Store, StoreError};
use crate::disk::{DiskError, unblock};
use crate::limit::{LimitExceeded, Limits};
use crate::wisp::Collection;
use crate::work::{ConcurrencyLimit, HEAVY_JOB_SIZE, Permit};

/// The most CIDs in one `getBlocks` request. Some servers' query parsers turn a longer list into an object.
const CIDS_PER_REQUEST: usize = 20;
/// The most attempts at walking the MST. A commit made during a walk can delete nodes that the walk
/// needs, and it then starts over.
const MAX_WALKS: u32 = 5;

/// Why an account's listing could not be fetched or stored.
#[derive(Debug, thiserror::Error)]
pub enum ListingError {
    #[error(transparent)]
    Http(#[from] HttpError),
    /// A failed `getBlocks` that may only mean that a commit has just removed one of the blocks.
    #[error(transparent)]
    BlocksRefused(HttpError),
    #[error("the PDS sent a bad reply: {0}")]
    Car(#[from] CarError),
    #[error(transparent)]
    Commit(#[from] CommitError),
    #[error(transparent)]
    Tree(#[from] TreeError),
    #[error("the PDS is at revision {offered}, older than revision {stored} that it signed before, which is kept")]
    RolledBack { offered: Rev, stored: Rev },
    #[error("its last known PDS calls it {0}, but its DID cannot be resolved to see whether it has moved")]
    MayHaveMoved(Inactive),
    #[error(transparent)]
    Limit(#[from] LimitExceeded),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl ListingError {
    pub fn account_status(&self) -> Option<Inactive> {
        if let Self::Http(error) = self {
            Inactive::from_error(error)
        } else {
            None
        }
    }

    /// Whether the host seems to lack the call, or to get it wrong, so that another call might work.
    fn suggests_missing_call(&self) -> bool {
        match self {
            Self::Http(error) => error.suggests_missing_route() && self.account_status().is_none(),
            Self::Car(_) | Self::Tree(TreeError::Missing(_)) => true,
            other => matches!(other, Self::Commit(CommitError::Missing | CommitError::Malformed)),
        }
    }

    fn is_server_error(&self) -> bool {
        matches!(self, Self::Http(error) if error.is_server_error())
    }
}

/// Whether the account has failed too often for its host to be merely overloaded.
pub fn is_failing_steadily(account: &Account) -> bool {
    account.error.is_some() && account.attempts >= 2
}

/// Fetches listings and stores them.
pub struct Lister {
    store: Arc<Store>,
    /// Provides the temporary file that holds a whole repository while it is read.
    scratch: Blobs,
    client: Client,
    limits: Limits,
    /// Limits how many listings with megabytes of records run at once, to bound memory use.
    heavy: ConcurrencyLimit,
}

impl Lister {
    pub fn new(store: Arc<Store>, scratch: Blobs, client: Client, limits: Limits) -> Self {
        Self {
            store,
            scratch,
            client,
            limits,
            heavy: ConcurrencyLimit::new(4),
        }
    }

    /// Brings the account's stored listing up to date. `advertised` is the revision that
    /// `getRepoStatus` returned, if any. If it equals the stored revision, no request is made.
    pub async fn refresh(
        &self,
        account: &Account,
        document: &Document,
        advertised: Option<Rev>,
    ) -> Result<(), ListingError> {
        let mut fetch = Fetch::new(self, account, document);
        if account.is_listed_under(document) && fetch.is_unchanged(advertised).await? {
            return Ok(());
        }
        match fetch.list_by_blocks().await {
            Err(error)
                if error.suggests_missing_call() || (error.is_server_error() && is_failing_steadily(account)) =>
            {
                tracing::debug!(did = %account.did, "fetching the whole repository, since: {error}");
                fetch.list_whole_repo().await
            }
            result => result,
        }
    }

    /// As [`Self::refresh`], but never asks for the whole repository.
    pub async fn refresh_sparsely(&self, account: &Account, document: &Document) -> Result<(), ListingError> {
        Fetch::new(self, account, document).list_by_blocks().await
    }
}

/// One attempt to list one account.
struct Fetch<'a> {
    lister: &'a Lister,
    account: &'a Account,
    document: &'a Document,
    pds: Service<'a>,
    blocks: Blocks,
    /// The whole repository, if it had to be downloaded.
    repo: Option<Incoming>,
    /// A permit from `Lister::heavy`, held once this listing has turned out to be large.
    heavy: Option<Permit>,
}

impl<'a> Fetch<'a> {
    fn new(lister: &'a Lister, account: &'a Account, document: &'a Document) -> Self {
        let pds = Service::pds(&lister.client, &document.pds);
        Self {
            lister,
            account,
            document,
            pds,
            blocks: Blocks::default(),
            repo: None,
            heavy: None,
        }
    }

    async fn is_unchanged(&self, advertised: Option<Rev>) -> Result<bool, ListingError> {
        if advertised.is_some() {
            return Ok(advertised == self.account.rev);
        }
        match self.pds.get_latest_commit(&self.account.did).await {
            Ok(latest) => Ok(self.account.commit_block.as_deref().map(Cid::of_cbor) == Some(latest)),
            Err(error) if error.suggests_missing_route() || error.is_server_error() => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    async fn list_by_blocks(&mut self) -> Result<(), ListingError> {
        let mut walks = 1;
        loop {
            let listed = match self.latest_commit().await {
                Ok(commit) => self.list(commit).await,
                Err(error) => Err(error),
            };
            match listed {
                Err(ListingError::Tree(TreeError::Missing(_))) if walks < MAX_WALKS => walks += 1,
                Err(ListingError::BlocksRefused(_)) if walks < MAX_WALKS => walks += 1,
                Err(ListingError::BlocksRefused(error)) => return Err(error.into()),
                listed => return listed,
            }
        }
    }

    async fn latest_commit(&mut self) -> Result<SignedCommit, ListingError> {
        let first_error = match self.commit_by_get_record().await {
            // Some PDS implementations send no proof for a key that does not exist: Cocoon answers 500, and Tranquil
            // and arroba answer `RecordNotFound`. Those get the `getLatestCommit` fallback.
            Err(error) if error.suggests_missing_call() || error.is_server_error() => error,
            result => return result,
        };
        let cid = match self.pds.get_latest_commit(&self.account.did).await {
            // Old versions of the Cirrus PDS lack this call. The error from `getRecord` is more
            // informative, so return that.
            Err(error) if error.suggests_missing_route() && Inactive::from_error(&error).is_none() => {
                return Err(first_error);
            }
            result => result?,
        };
        self.verified_commit(cid).await
    }

    async fn commit_by_get_record(&mut self) -> Result<SignedCommit, ListingError> {
        // The reply has the commit whichever key we ask for. This key's MST path leads into the wisp
        // records, so the reply also has nodes that we need.
        let car = Car::parse(
            &self
                .pds
                .get_record(&self.account.did, Collection::Fs.nsid(), "self")
                .await?,
        )?;
        let commit = SignedCommit::from_car(&car, self.document, clock::now())?;
        self.blocks.merge(car.blocks);
        Ok(commit)
    }

    async fn verified_commit(&mut self, cid: Cid) -> Result<SignedCommit, ListingError> {
        self.fetch(&[cid]).await?;
        let block = self.blocks.get(&cid).ok_or(CommitError::Missing)?;
        Ok(SignedCommit::verify(block.clone(), self.document, clock::now())?)
    }

    async fn list_whole_repo(&mut self) -> Result<(), ListingError> {
        let limit = self.lister.limits.repo_size;
        let download = async {
            self.lister
                .scratch
                .receive_reply(self.pds.get_repo(&self.account.did, limit.max).await?)
                .await
        };
        let repo = match download.await {
            Ok(repo) => self.repo.insert(repo),
            Err(ReceiveError::Http(HttpError {
                fault: Fault::TooLarge(_),
                ..
            })) => {
                return Err(limit.exceeded("the account's repository").into());
            }
            Err(ReceiveError::Http(error)) => return Err(error.into()),
            Err(ReceiveError::Disk(error)) => return Err(error.into()),
        };
        let root = read_repo(repo, |file| Ok(Sections::open(file)?.root))
            .await?
            .ok_or(CommitError::Missing)?;
        self.become_heavy().await;
        let commit = self.verified_commit(root).await?;
        self.list(commit).await
    }

    async fn list(&mut self, commit: SignedCommit) -> Result<(), ListingError> {
        let (store, limits) = (&self.lister.store, &self.lister.limits);
        if self.account.commit_block.as_deref() == Some(commit.block()) {
            return Ok(());
        }
        if let Some(stored) = self.account.rev.clone().filter(|stored| stored > commit.rev()) {
            return Err(ListingError::RolledBack {
                offered: commit.rev().clone(),
                stored,
            });
        }
        self.blocks.merge(store.accounts.tree_nodes(self.account.id).await?);
        let mut walk = Walk::new(commit.root(), Collection::key_ranges(), limits.account_records);
        while let missing @ [_, ..] = &walk.advance(&self.blocks)?[..] {
            self.fetch(missing).await?;
        }
        let listing = walk.finish(commit, &self.blocks)?;

        let stored = store.accounts.record_cids(self.account.id).await?;
        let records = listing
            .records()
            .values()
            .filter(|cid| !stored.contains(cid) && !self.blocks.contains(cid));
        self.fetch(&Vec::from_iter(BTreeSet::from_iter(records.copied())))
            .await?;
        match store
            .accounts
            .apply(&listing, &self.blocks, limits.record_bytes)
            .await?
        {
            // `Older` means that the stream has stored a later commit meanwhile.
            Applied::Stored | Applied::Older => Ok(()),
            Applied::Lacks(cid) => Err(TreeError::Missing(cid).into()),
            Applied::Refused(exceeded) => Err(exceeded.into()),
        }
    }

    async fn get_blocks(&mut self, cids: &[Cid]) -> Result<bytes::Bytes, HttpError> {
        if self.heavy.is_none() {
            match self.pds.get_blocks(&self.account.did, cids, HEAVY_JOB_SIZE).await {
                Err(HttpError {
                    fault: Fault::TooLarge(_),
                    ..
                }) => self.become_heavy().await,
                reply => return reply,
            }
        }
        self.pds
            .get_blocks(&self.account.did, cids, (cids.len() as u64 + 1) * MAX_BLOCK_SIZE)
            .await
    }

    async fn become_heavy(&mut self) {
        if self.heavy.is_none() {
            self.heavy = Some(self.lister.heavy.acquire().await);
        }
    }

    /// Fetches all of `cids` into `self.blocks`. Fails if any is missing.
    async fn fetch(&mut self, cids: &[Cid]) -> Result<(), ListingError> {
        let limit = self.lister.limits.record_bytes;
        let mut size = self.blocks.size();
        for batch in cids.chunks(if self.repo.is_some() {
            usize::MAX
        } else {
            CIDS_PER_REQUEST
        }) {
            let mut found = match &self.repo {
                Some(repo) => {
                    let (batch, budget) = (batch.to_vec(), limit.max.saturating_sub(size));
                    read_repo(repo, move |file| Car::pick(file, &batch, budget)).await?
                }
                None => match self.get_blocks(batch).await {
                    Err(error) if xrpc::may_lack_block(&error) => return Err(ListingError::BlocksRefused(error)),
                    reply => Car::pick(&reply?[..], batch, u64::MAX)?,
                },
            };
            found.retain(|cid| !self.blocks.contains(cid));
            size += found.size();
            limit.check(size, "the size of the account's records")?;
            self.blocks.merge(found);
            if size > HEAVY_JOB_SIZE {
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
