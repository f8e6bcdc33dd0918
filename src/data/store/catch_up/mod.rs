//! Makes the database agree with the ledger. Every writer does this when it opens the data directory.
//!
//! It is the same work whether the database is one commit behind after a crash, was restored from an older
//! backup, or is new because the old one was lost. It runs in one transaction, and needs no network.
//!
//! There are three passes, and each needs the one before it:
//!
//! 1. `mirror` indexes the targets, the labelers and the default promise.
//! 2. `sites` indexes each site's versions and decisions. That adds the rows of the versions' accounts.
//! 3. `accounts` indexes handles, and whatever hides an account.
//!
//! Each pass first asks `reconcile` which decisions count, those in the file or those in the database's copy.
//!
//! A database that is behind also has old records, from which the builder would bring back an old or a deleted site.
//! So the records of each account concerned are dropped, and the next `run` or `sync` fetches them again.

mod accounts;
mod mirror;
mod reconcile;
mod sites;

use std::collections::{BTreeMap, BTreeSet};

use super::exclusions::apply_exclusions;
use super::scope::apply_targets;
use super::soundness::relist;
use super::{Database, Result, Topic, Write, site_state};
use crate::atproto::Did;
use crate::data::ledger::{Key, Ledger, VersionName};
use crate::disk::unblock;

/// What the database lacked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CaughtUp {
    /// How many versions had a file and no row.
    pub versions: u64,
    /// How many files of decisions took the place of the database's copy.
    pub decisions: u64,
}

impl Database {
    pub async fn catch_up(&self) -> Result<CaughtUp> {
        let write = self.write().await?;
        let version_files = version_files_by_site(&self.ledger).await?;
        let mut work = CatchUp {
            write,
            version_files,
            caught_up: CaughtUp::default(),
            outdated_accounts: BTreeSet::new(),
        };

        let mirror = work.mirror().await?;
        work.sites(mirror.default_promise).await?;
        work.accounts().await?;

        let CatchUp {
            mut write,
            caught_up,
            outdated_accounts,
            ..
        } = work;

        // The targets come first, because `relist` queues a resync only for an account that is followed.
        if mirror.has_new_setup || caught_up.versions > 0 {
            apply_targets(&mut write).await?;
        }
        for did in &outdated_accounts {
            relist(&mut write, did).await?;
        }
        if mirror.has_new_setup || caught_up != CaughtUp::default() {
            apply_exclusions(&mut write, None).await?;
            site_state::settle_unfollowed(&mut write).await?;
        }

        write.commit_and_announce(Topic::Links).await?;
        Ok(caught_up)
    }
}

/// What the three passes share.
struct CatchUp<'a> {
    write: Write<'a>,
    /// Each site's version files, oldest first. The pass over the sites takes them out as it goes.
    version_files: BTreeMap<Key, Vec<VersionName>>,
    caught_up: CaughtUp,
    /// The accounts whose stored records may be older than the ledger.
    outdated_accounts: BTreeSet<Did>,
}

async fn version_files_by_site(ledger: &Ledger) -> Result<BTreeMap<Key, Vec<VersionName>>> {
    let ledger = ledger.clone();
    let names = unblock(move || ledger.all_versions()).await?;

    let mut by_site = BTreeMap::<Key, Vec<VersionName>>::new();
    for name in names {
        by_site.entry(name.site).or_default().push(name);
    }
    Ok(by_site)
}
