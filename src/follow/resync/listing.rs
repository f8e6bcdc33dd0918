//! Gets a complete, proven listing of an account's wisp records from its PDS.
//!
//! The signed commit comes from `getRecord`, or else from `getLatestCommit` and `getBlocks`, since neither way works on
//! every server. `getBlocks` then fetches the tree nodes that overlap the wisp keys, and the records that we lack.
//!
//! Only a PDS without those calls is asked for the whole repository. That is saved to a temporary file, and the same
//! steps then read their blocks from there.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::BufReader;

use bytes::Bytes;

use super::is_failing_steadily;
use crate::atproto::car::{Blocks, Car, CarError, MAX_BLOCK_SIZE, Sections};
use crate::atproto::commit::{CommitError, SignedCommit};
use crate::atproto::document::Document;
use crate::atproto::http::{Client, Fault, HttpError};
use crate::atproto::mst::{Listing, MstError, Walk};
use crate::atproto::xrpc::{self, Service};
use crate::atproto::{Cid, Inactive, Rev};
use crate::clock;
use crate::data::blobs::{Blobs, Incoming, ReceiveError};
use crate::data::store::{Account, Accounts, Applied, StoreError};
use crate::disk::{DiskError, unblock};
use crate::limit::{LimitExceeded, Limits};
use crate::wisp::Collection;
use crate::work::{ConcurrencyLimit, HEAVY_JOB_SIZE, Permit};

/// The most CIDs in one `getBlocks` request. Some servers' query parsers turn a longer list into an object.
const CIDS_PER_REQUEST: usize = 20;
/// The most attempts at walking the tree. A commit made during a walk can delete nodes that the walk
/// needs, and it then starts over.
const MAX_WALKS: u32 = 5;
const HEAVY_LISTINGS_AT_ONCE: usize = 4;
const REPO_READ_BUFFER: usize = 256 << 10;

/// Why an account's listing could not be fetched or stored.
#[derive(Debug, thiserror::Error)]
pub(super) enum ListingError {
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
    Tree(#[from] MstError),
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
    /// The inactive status that the PDS gave as its reason for refusing, if it gave one.
    pub fn account_status(&self) -> Option<Inactive> {
        match self {
            Self::Http(error) => Inactive::from_error(error),
            _ => None,
        }
    }

    /// Whether the host seems to lack the call, or to get it wrong, so that another call might work.
    fn suggests_missing_call(&self) -> bool {
        match self {
            Self::Http(error) => is_missing_route(error),
            Self::Car(_)
            | Self::Tree(MstError::Missing(_))
            | Self::Commit(CommitError::Missing | CommitError::Malformed) => true,
            _ => false,
        }
    }

    fn is_server_error(&self) -> bool {
        matches!(self, Self::Http(error) if error.is_server_error())
    }
}

/// Whether the PDS seems to lack a route. A refusal for an inactive account can have the same HTTP status.
fn is_missing_route(error: &HttpError) -> bool {
    error.suggests_missing_route() && Inactive::from_error(error).is_none()
}

/// Fetches listings and stores them.
pub(super) struct Lister {
    accounts: Accounts,
    /// Provides the temporary file that holds a whole repository while it is read.
    scratch: Blobs,
    client: Client,
    limits: Limits,
    /// Limits how many listings with megabytes of records run at once, to bound memory use.
    heavy: ConcurrencyLimit,
}

impl Lister {
    pub fn new(accounts: Accounts, scratch: Blobs, client: Client, limits: Limits) -> Self {
        Self {
            accounts,
            scratch,
            client,
            limits,
            heavy: ConcurrencyLimit::new(HEAVY_LISTINGS_AT_ONCE),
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
        let mut fetch = ListingFetch::new(self, account, document);
        // After a change of key, the stored listing must be proven again even if its revision is the same.
        if account.is_listed_under(document) {
            let is_unchanged = fetch.is_unchanged(advertised).await?;
            if is_unchanged {
                return Ok(());
            }
        }

        let Err(error) = fetch.list_by_blocks().await else {
            return Ok(());
        };
        // A server that is only overloaded should not be asked for even more.
        let is_call_broken = error.is_server_error() && is_failing_steadily(account);
        if error.suggests_missing_call() || is_call_broken {
            tracing::debug!("fetching the whole repository, since: {error}");
            fetch.list_whole_repo().await
        } else {
            Err(error)
        }
    }

    /// As [`Self::refresh`], but never asks for the whole repository.
    pub async fn refresh_sparsely(&self, account: &Account, document: &Document) -> Result<(), ListingError> {
        ListingFetch::new(self, account, document).list_by_blocks().await
    }
}

/// One attempt to list one account.
struct ListingFetch<'a> {
    lister: &'a Lister,
    account: &'a Account,
    document: &'a Document,
    pds: Service<'a>,
    /// The blocks that are at hand. They are kept when a walk starts over, so that none is fetched twice.
    blocks: Blocks,
    /// The whole repository, if it had to be downloaded.
    repo: Option<Incoming>,
    /// A permit from `Lister::heavy`, held once this listing has turned out to be large.
    heavy: Option<Permit>,
}

impl<'a> ListingFetch<'a> {
    fn new(lister: &'a Lister, account: &'a Account, document: &'a Document) -> Self {
        Self {
            lister,
            account,
            document,
            pds: Service::pds(&lister.client, &document.pds),
            blocks: Blocks::default(),
            repo: None,
            heavy: None,
        }
    }

    /// Whether the PDS says that the stored commit is still the latest. Without an `advertised` revision, that takes
    /// a request.
    async fn is_unchanged(&self, advertised: Option<Rev>) -> Result<bool, ListingError> {
        if advertised.is_some() {
            return Ok(advertised == self.account.rev);
        }
        match self.pds.get_latest_commit(&self.account.did).await {
            Ok(latest) => {
                let stored = self.account.commit_block.as_deref().map(Cid::of_cbor);
                Ok(stored == Some(latest))
            }
            // The listing may still work, by other calls.
            Err(error) if error.suggests_missing_route() || error.is_server_error() => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Lists the account with small requests.
    ///
    /// The author may commit meanwhile, and the PDS then drops blocks of the commit that we are walking. So a
    /// missing block makes the walk start over from the latest commit.
    async fn list_by_blocks(&mut self) -> Result<(), ListingError> {
        let mut walks = 1;
        loop {
            let Err(error) = self.list_latest_commit().await else {
                return Ok(());
            };
            match error {
                ListingError::Tree(MstError::Missing(_)) | ListingError::BlocksRefused(_) if walks < MAX_WALKS => {
                    walks += 1;
                }
                // New commits cannot explain so many refusals, so this one is judged like any failed request.
                ListingError::BlocksRefused(refusal) => return Err(ListingError::Http(refusal)),
                other => return Err(other),
            }
        }
    }

    async fn list_latest_commit(&mut self) -> Result<(), ListingError> {
        let commit = self.latest_commit().await?;
        self.list(commit).await
    }

    async fn latest_commit(&mut self) -> Result<SignedCommit, ListingError> {
        let get_record_error = match self.commit_by_get_record().await {
            Ok(commit) => return Ok(commit),
            // Some PDS implementations send no proof for a key that does not exist: Cocoon answers 500, and Tranquil
            // and arroba answer `RecordNotFound`. Those get the `getLatestCommit` fallback.
            Err(error) if error.suggests_missing_call() || error.is_server_error() => error,
            Err(error) => return Err(error),
        };

        match self.pds.get_latest_commit(&self.account.did).await {
            Ok(cid) => self.verified_commit(cid).await,
            // Old versions of the Cirrus PDS lack this call. The error from `getRecord` then says more.
            Err(error) if is_missing_route(&error) => Err(get_record_error),
            Err(error) => Err(error.into()),
        }
    }

    async fn commit_by_get_record(&mut self) -> Result<SignedCommit, ListingError> {
        // The reply has the commit whichever key we ask for. This key's path through the tree leads into the wisp
        // records, so the reply also has nodes that we need.
        let did = &self.account.did;
        let reply = self.pds.get_record(did, Collection::Fs.nsid(), "self").await?;
        let car = Car::parse(&reply)?;
        drop(reply);

        let commit = SignedCommit::from_car(&car, self.document, clock::now())?;
        self.blocks.merge(car.blocks);
        Ok(commit)
    }

    /// Fetches the commit with this CID, and checks its signature.
    async fn verified_commit(&mut self, cid: Cid) -> Result<SignedCommit, ListingError> {
        self.fetch(&[cid]).await?;
        let block = self.blocks.get(&cid).ok_or(CommitError::Missing)?;
        let commit = SignedCommit::verify(block.clone(), self.document, clock::now())?;
        Ok(commit)
    }

    async fn list_whole_repo(&mut self) -> Result<(), ListingError> {
        let limit = self.lister.limits.repo_size;
        let downloaded = match self.download_repo(limit.max).await {
            Ok(downloaded) => downloaded,
            Err(ReceiveError::Http(error)) if is_too_large(&error) => {
                return Err(limit.exceeded("the account's repository").into());
            }
            Err(ReceiveError::Http(error)) => return Err(error.into()),
            Err(ReceiveError::Disk(error)) => return Err(error.into()),
        };
        let repo = self.repo.insert(downloaded);

        let root = read_repo(repo, |file| {
            let sections = Sections::open(file)?;
            Ok(sections.root)
        })
        .await?;
        let commit_cid = root.ok_or(CommitError::Missing)?;

        self.become_heavy().await;
        let commit = self.verified_commit(commit_cid).await?;
        self.list(commit).await
    }

    async fn download_repo(&self, max_size: u64) -> Result<Incoming, ReceiveError> {
        let reply = self.pds.get_repo(&self.account.did, max_size).await?;
        self.lister.scratch.receive_reply(reply).await
    }

    /// Fetches what the listing at `commit` needs, and stores it in place of the account's last one.
    async fn list(&mut self, commit: SignedCommit) -> Result<(), ListingError> {
        if self.account.commit_block.as_deref() == Some(commit.block()) {
            return Ok(());
        }
        if let Some(stored) = &self.account.rev
            && stored > commit.rev()
        {
            return Err(ListingError::RolledBack {
                offered: commit.rev().clone(),
                stored: stored.clone(),
            });
        }

        let listing = self.walk_tree(commit).await?;
        self.fetch_new_records(&listing).await?;

        let accounts = &self.lister.accounts;
        let limit = self.lister.limits.record_bytes;
        match accounts.apply(&listing, &self.blocks, limit).await? {
            // `Older` means that the stream has stored a later commit meanwhile.
            Applied::Stored | Applied::Older => Ok(()),
            Applied::Lacks(cid) => Err(MstError::Missing(cid).into()),
            Applied::Refused(exceeded) => Err(exceeded.into()),
        }
    }

    /// Walks the part of the commit's tree that holds the wisp keys. Only nodes that are not stored are fetched.
    async fn walk_tree(&mut self, commit: SignedCommit) -> Result<Listing, ListingError> {
        let stored_nodes = self.lister.accounts.tree_nodes(self.account.id).await?;
        self.blocks.merge(stored_nodes);

        let limit = self.lister.limits.account_records;
        let mut walk = Walk::new(commit.root(), Collection::key_ranges(), limit);
        loop {
            let missing = walk.advance(&self.blocks)?;
            if missing.is_empty() {
                break;
            }
            self.fetch(&missing).await?;
        }

        let listing = walk.finish(commit, &self.blocks)?;
        Ok(listing)
    }

    /// Fetches the listing's records that are neither stored nor at hand.
    async fn fetch_new_records(&mut self, listing: &Listing) -> Result<(), ListingError> {
        let stored = self.lister.accounts.record_cids(self.account.id).await?;
        // Records with the same content have the same CID, which is asked for once.
        let distinct: BTreeSet<Cid> = listing
            .records()
            .values()
            .filter(|cid| !stored.contains(cid) && !self.blocks.contains(cid))
            .copied()
            .collect();
        let missing: Vec<Cid> = distinct.into_iter().collect();
        self.fetch(&missing).await
    }

    /// Fetches all of `cids` into `self.blocks`. Fails if any is missing.
    async fn fetch(&mut self, cids: &[Cid]) -> Result<(), ListingError> {
        let limit = self.lister.limits.record_bytes;
        // Each batch is one pass over a downloaded repository, so that is given all the CIDs at once.
        let batch_size = match self.repo {
            Some(_) => usize::MAX,
            None => CIDS_PER_REQUEST,
        };

        let mut size = self.blocks.size();
        for batch in cids.chunks(batch_size) {
            let room = limit.max.saturating_sub(size);
            let mut found = self.fetch_batch(batch, room).await?;
            found.retain(|cid| !self.blocks.contains(cid));

            size += found.size();
            limit.check(size, "the size of the account's records")?;
            self.blocks.merge(found);
            if size > HEAVY_JOB_SIZE {
                self.become_heavy().await;
            }

            if let Some(missing) = batch.iter().find(|cid| !self.blocks.contains(cid)) {
                return Err(MstError::Missing(*missing).into());
            }
        }
        Ok(())
    }

    /// Returns those of the blocks that can be had. `room` bounds the bytes that are read from a downloaded
    /// repository. A reply of the PDS needs no such bound, since its request has one.
    async fn fetch_batch(&mut self, cids: &[Cid], room: u64) -> Result<Blocks, ListingError> {
        if let Some(repo) = &self.repo {
            let cids = cids.to_vec();
            let found = read_repo(repo, move |file| Car::pick(file, &cids, room)).await?;
            return Ok(found);
        }

        let reply = match self.get_blocks(cids).await {
            Ok(reply) => reply,
            Err(error) if xrpc::may_lack_block(&error) => return Err(ListingError::BlocksRefused(error)),
            Err(error) => return Err(error.into()),
        };
        let found = Car::pick(&reply[..], cids, u64::MAX)?;
        Ok(found)
    }

    /// Calls `getBlocks`.
    ///
    /// The size of the reply is not known beforehand. So it is first asked for with a small limit, and again under
    /// a heavy permit if it turns out to be larger.
    async fn get_blocks(&mut self, cids: &[Cid]) -> Result<Bytes, HttpError> {
        let did = &self.account.did;
        if self.heavy.is_none() {
            match self.pds.get_blocks(did, cids, HEAVY_JOB_SIZE).await {
                Err(error) if is_too_large(&error) => self.become_heavy().await,
                reply => return reply,
            }
        }

        let largest_reply = (cids.len() as u64 + 1) * MAX_BLOCK_SIZE;
        self.pds.get_blocks(did, cids, largest_reply).await
    }

    /// Waits for a turn among the large listings, unless this one has its turn already.
    async fn become_heavy(&mut self) {
        if self.heavy.is_none() {
            self.heavy = Some(self.lister.heavy.acquire().await);
        }
    }
}

fn is_too_large(error: &HttpError) -> bool {
    matches!(error.fault, Fault::TooLarge(_))
}

/// Gives `read` the downloaded repository from its start, on a thread where it may block.
async fn read_repo<T: Send + 'static>(
    repo: &Incoming,
    read: impl FnOnce(BufReader<File>) -> Result<T, CarError> + Send + 'static,
) -> Result<T, CarError> {
    let path = repo.path().to_owned();
    unblock(move || {
        let file = File::open(path)?;
        read(BufReader::with_capacity(REPO_READ_BUFFER, file))
    })
    .await
}
