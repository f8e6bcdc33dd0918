//! Reads a site's manifest, its settings and every subfs record that they lead to, each with its proof.
//!
//! The subfs records can belong to any account. On the way, a [`Survey`] notes those accounts, since the plan must
//! know whether to wait for any of them and where to download from.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::time::Duration;

use bytes::Bytes;
use url::Url;

use super::error::BuildError;
use super::settling::{self, AuthorActivity, AwaitedAccount, RecordAge, Settlement};
use crate::atproto::{Did, Rkey};
use crate::clock::Steady;
use crate::data::store::{Account, BuildOutcome, Snapshot, StoreError};
use crate::limit::Limits;
use crate::wisp::gather::{SiteRecords, Subfs};
use crate::wisp::proof::Proof;
use crate::wisp::{Collection, SiteError, SiteName, Subject};

/// What reading a site's records has shown, apart from their content.
#[derive(Default)]
pub struct Survey {
    /// The listed accounts that the site draws on.
    authors: BTreeMap<Did, ListedAuthor>,
    /// Accounts that have not been listed yet, each with the error of its last resync, if any.
    unlisted: BTreeMap<Did, Option<String>>,
    /// Accounts with a subfs record that is newer than the manifest.
    ahead: BTreeSet<Did>,
    /// Every subfs record that the site refers to, whether or not it could be read.
    pub subjects: BTreeSet<Subject>,
    /// The fault of the first subfs record that could not be parsed.
    pub malformed: Option<SiteError>,
}

struct ListedAuthor {
    account: Account,
    /// It grows with each of the account's records that is read.
    proof: Proof,
}

struct StoredRecord {
    block: Bytes,
    /// When the mirror last saw it change.
    seen_at: Steady,
}

pub struct RecordReader<'a> {
    pub snapshot: &'a mut Snapshot,
    pub survey: &'a mut Survey,
}

impl RecordReader<'_> {
    /// Even if this fails, the survey covers what was read up to then.
    pub async fn gather(&mut self, site: &SiteName, limits: Limits) -> Result<SiteRecords, BuildError> {
        let Some(manifest) = self.read(&site.did, Collection::Fs, &site.rkey).await? else {
            // The manifest has gone since the build started, so the site is queued again already.
            return Err(BuildError::Superseded);
        };
        // This adds the settings record, or its absence, to the proof. Staging takes it from there.
        self.read(&site.did, Collection::Settings, &site.rkey).await?;

        let mut records = SiteRecords::new(site.clone(), &manifest.block, limits)?;
        while let Some(subject) = records.next_wanted() {
            self.survey.subjects.insert(subject.clone());
            let is_known_author = self.survey.authors.contains_key(&subject.did);
            if !is_known_author && self.snapshot.is_hidden(&subject.did).await? {
                records.withhold(subject);
            } else {
                self.add_subfs(subject, &mut records, manifest.seen_at).await?;
            }
        }
        Ok(records)
    }

    async fn add_subfs(
        &mut self,
        subject: Subject,
        records: &mut SiteRecords,
        manifest_seen_at: Steady,
    ) -> Result<(), BuildError> {
        let Some(record) = self.read(&subject.did, Collection::Subfs, &subject.rkey).await? else {
            return Ok(());
        };
        let supplied = records.supply(subject.clone(), &record.block);

        let subfs_age = RecordAge {
            seen_at: record.seen_at,
            created_at: match records.subfs.get(&subject) {
                Some(Subfs::Found(tree)) => tree.created_at,
                _ => None,
            },
        };
        let manifest_age = RecordAge {
            seen_at: manifest_seen_at,
            created_at: records.manifest.created_at,
        };
        if subfs_age.is_newer_than(manifest_age) {
            self.survey.ahead.insert(subject.did);
        }

        match supplied {
            Ok(()) => {}
            // A partial copy can do without this record, so the others are still read.
            Err(fault @ SiteError::Subfs(..)) => {
                self.survey.malformed.get_or_insert(fault);
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Adds the record to its account's proof. Returns `None` if it does not exist, or if the account is not listed.
    async fn read(
        &mut self,
        did: &Did,
        collection: Collection,
        rkey: &Rkey,
    ) -> Result<Option<StoredRecord>, StoreError> {
        let author = match self.survey.authors.entry(did.clone()) {
            btree_map::Entry::Occupied(known) => known.into_mut(),
            btree_map::Entry::Vacant(vacant) => {
                let Some(account) = self.snapshot.account(did).await? else {
                    self.survey.unlisted.insert(did.clone(), None);
                    return Ok(None);
                };
                let Some(proof) = account.empty_proof()? else {
                    self.survey.unlisted.insert(did.clone(), account.error);
                    return Ok(None);
                };
                vacant.insert(ListedAuthor { account, proof })
            }
        };
        let ListedAuthor { account, proof } = author;
        let proven = self.snapshot.prove(account, collection, rkey, proof).await?;
        Ok(proven.map(|(block, seen_at)| StoredRecord { block, seen_at }))
    }
}

impl Survey {
    /// For a partial copy. An account that cannot be reached is what the copy lacks, and no reason to wait. But nothing
    /// can be kept without the site's `owner`.
    pub fn give_up_on_failing_accounts(&mut self, owner: &Did) {
        if self.authors.contains_key(owner) {
            self.unlisted.retain(|_, error| error.is_none());
        }
    }

    /// Returns how the build ends if the records cannot be built yet.
    pub fn reason_to_wait(&self, settle: Duration, now: Steady) -> Option<BuildOutcome> {
        let mut unlisted = Vec::new();
        for (did, error) in &self.unlisted {
            let error = error.as_deref();
            unlisted.push(AwaitedAccount { did, error });
        }
        let mut authors = Vec::new();
        for (did, ListedAuthor { account, .. }) in &self.authors {
            let error = account.error.as_deref();
            authors.push(AuthorActivity {
                account: AwaitedAccount { did, error },
                wrote_at: account.wrote_at,
                listed_at: account.listed_at,
                is_ahead: self.ahead.contains(did),
            });
        }

        match settling::settlement(unlisted, &authors, settle, now) {
            Settlement::Settled => None,
            Settlement::NotBefore(time) => Some(BuildOutcome::Settling(time)),
            Settlement::AfterResyncOf(accounts) => Some(settling::waiting_for(&accounts)),
        }
    }

    /// The PDS of each account that the site draws on.
    pub fn hosts(&self) -> BTreeMap<Did, Url> {
        let mut hosts = BTreeMap::new();
        for (did, author) in &self.authors {
            // The account's own document may be newer than the one that its commit was checked against.
            let pds = match author.account.document() {
                Some(document) => document.pds,
                None => author.proof.commit.document().pds.clone(),
            };
            hosts.insert(did.clone(), pds);
        }
        hosts
    }

    pub fn into_proofs(self) -> Vec<Proof> {
        self.authors.into_values().map(|author| author.proof).collect()
    }
}
