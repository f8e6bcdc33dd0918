//! Makes an account's next listing from a commit on the stream, without asking its PDS.
//!
//! A commit carries the tree nodes that it has changed, and the stored listing has the others. Together they normally
//! prove all of the account's wisp records. If they do not, nothing is stored, and the account needs a resync.

use std::error::Error;
use std::time::Duration;

use super::FollowUp;
use crate::atproto::car::{Blocks, Car};
use crate::atproto::commit::SignedCommit;
use crate::atproto::frame::{self, CommitBody};
use crate::atproto::mst::{Listing, Walk};
use crate::clock;
use crate::data::store::{Account, AccountId, Accounts, Applied, StoreError};
use crate::limit::Limits;
use crate::wisp::Collection;
use crate::work::KeyedRateLimit;

/// The rate limit on proving one account's commits. The costs are about ten times the real ones, so after
/// a burst no account gets more than a tenth of our time. Its other commits are left to resync.
const COMMIT_COST: Duration = Duration::from_millis(10);
const COMMIT_COST_PER_KIB: Duration = Duration::from_micros(500);
const COMMIT_BURST: Duration = Duration::from_secs(30);

/// Proves commits, and stores the listings that they lead to.
pub(super) struct CommitProver {
    accounts: Accounts,
    limits: Limits,
    rate_limits: KeyedRateLimit<AccountId>,
}

impl CommitProver {
    pub fn new(accounts: Accounts, limits: Limits) -> Self {
        Self {
            accounts,
            limits,
            rate_limits: KeyedRateLimit::new(COMMIT_BURST),
        }
    }

    /// Stores the commit in the frame's `body` if it can be proven. `is_wisp` is whether the frame claims to change
    /// a wisp record.
    pub async fn store(&self, account: &Account, is_wisp: bool, body: &[u8]) -> Result<FollowUp, StoreError> {
        let (Some(stored_rev), Some(stored_root)) = (&account.rev, account.root) else {
            return Ok(follow_up_without_listing(account, is_wisp));
        };
        let Some(commit) = frame::decode::<CommitBody>(body) else {
            return Ok(FollowUp::Resync);
        };
        if commit.rev <= *stored_rev {
            return Ok(FollowUp::Nothing);
        }
        if account.status.is_in_doubt() || self.is_over_rate_limit(account) {
            return Ok(FollowUp::Resync);
        }

        let mut blocks = self.accounts.tree_nodes(account.id).await?;
        self.charge(account, blocks.size() + body.len() as u64);
        let listing = match self.prove(account, commit.blocks, &mut blocks) {
            Ok(listing) => listing,
            Err(fault) => return Ok(resync_because(&fault.to_string())),
        };

        let applied = self.accounts.apply(&listing, &blocks, self.limits.record_bytes).await?;
        let follow_up = match applied {
            Applied::Stored | Applied::Older if commit.follows(stored_rev, stored_root) => FollowUp::Nothing,
            // A commit may have been lost before this one. The records are complete all the same, but a change of
            // handle or status may have been lost with it.
            Applied::Stored | Applied::Older => FollowUp::Resync,
            Applied::Lacks(cid) => resync_because(&format!("it lacks block {cid}")),
            Applied::Refused(exceeded) => resync_because(&exceeded.to_string()),
        };
        Ok(follow_up)
    }

    fn is_over_rate_limit(&self, account: &Account) -> bool {
        let wait = self.rate_limits.with(account.id, |limit| limit.wait());
        !wait.is_zero()
    }

    /// Counts a proof over this many bytes against the account's rate limit.
    fn charge(&self, account: &Account, bytes: u64) {
        let kib = u32::try_from(bytes / 1024).unwrap_or(u32::MAX);
        let cost = COMMIT_COST + COMMIT_COST_PER_KIB * kib;
        self.rate_limits.with(account.id, |limit| limit.spend(cost));
    }

    /// Lists the account's wisp records anew, from the commit's CAR and the stored tree nodes in `blocks`. The CAR's
    /// blocks are added to `blocks`.
    ///
    /// The frame's list of `ops` is unsigned and plays no part, so a relay gains nothing by editing it.
    fn prove(&self, account: &Account, car: &[u8], blocks: &mut Blocks) -> Result<Listing, Box<dyn Error>> {
        let car = Car::parse(car)?;
        let document = account.document().ok_or("no key is known")?;
        let commit = SignedCommit::from_car(&car, &document, clock::now())?;
        blocks.merge(car.blocks);

        let walk = Walk::new(commit.root(), Collection::key_ranges(), self.limits.account_records);
        let listing = walk.finish(commit, blocks)?;
        Ok(listing)
    }
}

/// What to do about a commit of an account that has no listing yet, so that there is nothing to build on.
fn follow_up_without_listing(account: &Account, is_wisp: bool) -> FollowUp {
    // A first resync that is still to come will cover this commit.
    let is_first_resync_queued = account.due_at.is_some() && account.error.is_none();
    if is_wisp && !is_first_resync_queued {
        FollowUp::Resync
    } else {
        FollowUp::Nothing
    }
}

fn resync_because(fault: &str) -> FollowUp {
    tracing::debug!("a commit needs a resync: {fault}");
    FollowUp::Resync
}
