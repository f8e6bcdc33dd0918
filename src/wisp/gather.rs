//! Collects a manifest and the subfs records that it refers to.
//!
//! The records may come from the database, an archive or a version's proofs. So this file fetches nothing: it says
//! which record it wants next, and the caller supplies it. The limits are checked as each record arrives, so a site
//! that is too large fails before all of it is in memory.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::record::RecordTree;
use super::{SiteError, SiteName, Subject};
use crate::atproto::Did;
use crate::limit::Limits;

/// The limit on accounts that one site's subfs references may name. Each account costs a network lookup.
pub const MAX_ACCOUNTS: usize = 100;

/// The result of looking up one subfs record.
#[derive(Debug)]
pub enum Subfs {
    Found(RecordTree),
    Missing,
    /// The record's account must not be served, so the site is built without this content.
    Withheld,
}

/// A site's manifest and subfs records. To fill it, call [`Self::next_wanted`] until it returns `None`, and
/// pass each subject to [`Self::supply`] or [`Self::withhold`].
#[derive(Debug)]
pub struct SiteRecords {
    pub site: SiteName,
    pub manifest: RecordTree,
    /// Every subfs record referenced so far. A record counts as missing until it is supplied or withheld.
    pub subfs: BTreeMap<Subject, Subfs>,
    pub(super) limits: Limits,
    /// The records that the caller has not been asked for yet.
    wanted: VecDeque<Subject>,
    /// The accounts that the keys of `subfs` name.
    accounts: BTreeSet<Did>,
    /// The number of entries in all the records so far.
    entry_count: u64,
    /// The size of all the records so far.
    record_bytes: u64,
}

impl SiteRecords {
    pub fn new(site: SiteName, manifest: &[u8], limits: Limits) -> Result<Self, SiteError> {
        let tree = RecordTree::parse(manifest).map_err(SiteError::Manifest)?;
        let mut records = Self {
            site,
            manifest: RecordTree::default(),
            subfs: BTreeMap::new(),
            limits,
            wanted: VecDeque::new(),
            accounts: BTreeSet::new(),
            entry_count: 0,
            record_bytes: 0,
        };
        records.admit(&tree, manifest)?;
        records.manifest = tree;
        Ok(records)
    }

    /// The next subfs record to look up. Each is asked for once, however many nodes refer to it.
    pub fn next_wanted(&mut self) -> Option<Subject> {
        self.wanted.pop_front()
    }

    /// Adds a subfs record. The records that it refers to become wanted in turn.
    pub fn supply(&mut self, subject: Subject, block: &[u8]) -> Result<(), SiteError> {
        let tree = RecordTree::parse(block).map_err(|error| SiteError::Subfs(subject.clone(), error))?;
        self.admit(&tree, block)?;
        self.subfs.insert(subject, Subfs::Found(tree));
        Ok(())
    }

    /// Notes that the record's account is hidden, so that the site gets a gap in its place.
    pub fn withhold(&mut self, subject: Subject) {
        self.subfs.insert(subject, Subfs::Withheld);
    }

    /// Counts a record against the site's limits, and asks for the subfs records that it is the first to name.
    fn admit(&mut self, tree: &RecordTree, block: &[u8]) -> Result<(), SiteError> {
        self.entry_count += tree.entry_count;
        self.record_bytes += block.len() as u64;

        let limits = &self.limits;
        limits.entries.check(self.entry_count, "the site's number of entries")?;
        limits
            .record_bytes
            .check(self.record_bytes, "the size of the site's records")?;

        for subject in &tree.subjects {
            if !self.subfs.contains_key(subject) {
                self.want(subject)?;
            }
        }
        Ok(())
    }

    fn want(&mut self, subject: &Subject) -> Result<(), SiteError> {
        let record_count = self.subfs.len() as u64 + 1;
        self.limits
            .subfs_records
            .check(record_count, "the site's number of subfs records")?;

        let is_new_account = self.accounts.insert(subject.did.clone());
        if is_new_account && self.accounts.len() > MAX_ACCOUNTS {
            return Err(SiteError::TooManyAccounts);
        }

        self.subfs.insert(subject.clone(), Subfs::Missing);
        self.wanted.push_back(subject.clone());
        Ok(())
    }
}
