//! Collects a manifest and the subfs records that it references, within limits. The caller supplies the records.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::record::Tree;
use super::{SiteError, SiteName, Subject};
use crate::atproto::Did;
use crate::limit::Limits;

/// The limit on accounts that one site's subfs references may name. Each account costs a network lookup.
pub const MAX_ACCOUNTS: usize = 100;

/// The result of looking up one subfs record.
#[derive(Debug)]
pub enum Subfs {
    Found(Tree),
    Missing,
    /// The record's account must not be served, so the site is built without this content.
    Withheld,
}

/// A site's manifest and subfs records. To fill it, call [`Self::next_wanted`] until it returns `None`, and
/// pass each subject to [`Self::supply`] or [`Self::withhold`].
#[derive(Debug)]
pub struct SiteRecords {
    pub site: SiteName,
    pub manifest: Tree,
    /// Every subfs record referenced so far. A record counts as missing until it is supplied or withheld.
    pub subfs: BTreeMap<Subject, Subfs>,
    pub(super) limits: Limits,
    wanted: VecDeque<Subject>,
    accounts: BTreeSet<Did>,
    entries: u64,
    bytes: u64,
}

impl SiteRecords {
    pub fn new(site: SiteName, manifest: &[u8], limits: Limits) -> Result<Self, SiteError> {
        let tree = Tree::parse(manifest).map_err(SiteError::Manifest)?;
        let mut records = Self {
            site,
            manifest: Tree::default(),
            subfs: BTreeMap::new(),
            limits,
            wanted: VecDeque::new(),
            accounts: BTreeSet::new(),
            entries: 0,
            bytes: 0,
        };
        records.admit(&tree, manifest)?;
        records.manifest = tree;
        Ok(records)
    }

    pub fn next_wanted(&mut self) -> Option<Subject> {
        self.wanted.pop_front()
    }

    pub fn supply(&mut self, subject: Subject, block: &[u8]) -> Result<(), SiteError> {
        let tree = Tree::parse(block).map_err(|error| SiteError::Subfs(subject.clone(), error))?;
        self.admit(&tree, block)?;
        self.subfs.insert(subject, Subfs::Found(tree));
        Ok(())
    }

    pub fn withhold(&mut self, subject: Subject) {
        self.subfs.insert(subject, Subfs::Withheld);
    }

    fn admit(&mut self, tree: &Tree, block: &[u8]) -> Result<(), SiteError> {
        self.entries += tree.entry_count;
        self.bytes += block.len() as u64;
        self.limits
            .entries
            .check(self.entries, "the site's number of entries")?;
        self.limits
            .record_bytes
            .check(self.bytes, "the size of the site's records")?;
        for subject in &tree.subjects {
            if self.subfs.contains_key(subject) {
                continue;
            }
            self.limits
                .subfs_records
                .check(self.subfs.len() as u64 + 1, "the site's number of subfs records")?;
            if self.accounts.insert(subject.did.clone()) && self.accounts.len() > MAX_ACCOUNTS {
                return Err(SiteError::TooManyAccounts);
            }
            self.subfs.insert(subject.clone(), Subfs::Missing);
            self.wanted.push_back(subject.clone());
        }
        Ok(())
    }
}
