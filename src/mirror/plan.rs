//! Reads one snapshot of a site's records, and decides whether it is time to build them.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::time::Duration;

use url::Url;

use super::Mirror;
use super::error::BuildError;
use super::publish::Plan;
use crate::atproto::{Did, Rkey};
use crate::clock::{self, Timestamp};
use crate::disk::unblock;
use crate::limit::Limits;
use crate::store::{Account, BuildOutcome, Site, Snapshot, StoreError};
use crate::wisp::expand::expand;
use crate::wisp::gather::{SiteRecords, Subfs};
use crate::wisp::proof::Proof;
use crate::wisp::{Collection, Subject};

pub enum Planned {
    /// With the PDS of each account that the site draws on.
    Ready(Plan, BTreeMap<Did, Url>),
    Later(BuildOutcome),
}

pub async fn plan(mirror: &Mirror, site: &Site) -> Result<Planned, BuildError> {
    let store = &mirror.data.store;
    loop {
        let mut reading = Reading { snapshot: store.snapshot().await?, found: Found::default() };
        let gathered = reading.gather(site, mirror.settings.limits).await;
        // A change to a record marks the site only once this is stored, so read again after that.
        if reading.snapshot.subjects(site.id).await? != reading.found.subjects {
            drop(reading.snapshot);
            if !store.set_subjects(site.id, &reading.found.subjects).await? {
                return Err(BuildError::TooManyStrangers);
            }
            continue;
        }
        drop(reading.snapshot);
        let found = reading.found;
        if let Some(outcome) = found.reason_to_wait(mirror.settings.settle) {
            return Ok(Planned::Later(outcome));
        }
        let records = gathered?.ok_or(BuildError::Superseded)?;
        let layout = unblock(move || expand(&records)).await?;
        let (mut proofs, mut hosts) = (Vec::new(), BTreeMap::new());
        for (did, (account, proof)) in found.authors {
            hosts.insert(
                did,
                account.document().map_or_else(|| proof.commit.document().pds.clone(), |document| document.pds),
            );
            proofs.push(proof);
        }
        return Ok(Planned::Ready(Plan::new(layout, proofs, Vec::new()), hosts));
    }
}

struct Reading {
    snapshot: Snapshot,
    found: Found,
}

#[derive(Default)]
struct Found {
    authors: BTreeMap<Did, (Account, Proof)>,
    subjects: BTreeSet<Subject>,
    /// Accounts whose records are not known yet, with why if that has been tried.
    unlisted: BTreeMap<Did, Option<String>>,
    /// Accounts with a subfs record that is newer than the manifest.
    ahead: BTreeSet<Did>,
}

impl Reading {
    /// `None` if there is no manifest to be had.
    async fn gather(&mut self, site: &Site, limits: Limits) -> Result<Option<SiteRecords>, BuildError> {
        let Some((manifest, manifest_seen_at)) = self.record(&site.did, Collection::Fs, &site.rkey).await? else {
            return Ok(None);
        };
        self.record(&site.did, Collection::Settings, &site.rkey).await?;
        let mut records = SiteRecords::new(site.name(), &manifest, limits)?;
        while let Some(subject) = records.next_wanted() {
            self.found.subjects.insert(subject.clone());
            if !self.found.authors.contains_key(&subject.did) && self.snapshot.is_hidden(&subject.did).await? {
                records.withhold(subject);
            } else if let Some((block, seen_at)) = self.record(&subject.did, Collection::Subfs, &subject.rkey).await? {
                let supplied = records.supply(subject.clone(), &block);
                let created_at = match records.subfs.get(&subject) {
                    Some(Subfs::Found(tree)) => tree.created_at,
                    _ => None,
                };
                // Of records that one listing brought together, only their own dates tell the order.
                let claims_later =
                    created_at.zip(records.manifest.created_at).is_some_and(|(own, manifest)| own > manifest);
                if seen_at > manifest_seen_at || (seen_at == manifest_seen_at && claims_later) {
                    self.found.ahead.insert(subject.did);
                }
                supplied?;
            }
        }
        Ok(Some(records))
    }

    /// A proven record, and when it last changed.
    async fn record(
        &mut self,
        did: &Did,
        collection: Collection,
        rkey: &Rkey,
    ) -> Result<Option<(bytes::Bytes, Timestamp)>, StoreError> {
        let (account, proof) = match self.found.authors.entry(did.clone()) {
            btree_map::Entry::Occupied(known) => known.into_mut(),
            btree_map::Entry::Vacant(place) => {
                let account = self.snapshot.account(did).await?;
                let proof = account.as_ref().map(Account::empty_proof).transpose()?.flatten();
                match (account, proof) {
                    (Some(account), Some(proof)) => place.insert((account, proof)),
                    (account, _) => {
                        self.found.unlisted.insert(did.clone(), account.and_then(|account| account.error));
                        return Ok(None);
                    }
                }
            }
        };
        self.snapshot.prove(account, collection, rkey, proof).await
    }
}

impl Found {
    fn reason_to_wait(&self, settle: Duration) -> Option<BuildOutcome> {
        if !self.unlisted.is_empty() {
            return Some(waiting_for(self.unlisted.iter().map(|(did, error)| (did, error.as_ref()))));
        }
        if self.ahead.is_empty() || settle.is_zero() {
            return None;
        }
        // A publisher may be overwriting subfs records one by one, with the manifest still to come.
        let quiet_at = |account: &Account| account.wrote_at.saturating_add(clock::millis(settle));
        let authors = || self.authors.values().map(|(account, _)| account);
        if let Some(until) = authors().map(quiet_at).max().filter(|until| *until > clock::now()) {
            return Some(BuildOutcome::Settling(until));
        }
        // A stream that lags, or none at all, is quiet too. Only the host can confirm it.
        let mut unconfirmed = authors()
            .filter(|account| self.ahead.contains(&account.did) && account.listed_at < quiet_at(account))
            .peekable();
        unconfirmed.peek()?;
        Some(waiting_for(unconfirmed.map(|account| (&account.did, account.error.as_ref()))))
    }
}

fn waiting_for<'a>(accounts: impl Iterator<Item = (&'a Did, Option<&'a String>)>) -> BuildOutcome {
    let mut error = None;
    let accounts = Vec::from_iter(accounts.map(|(did, cause)| {
        error = error.take().or(cause.map(|cause| format!("cannot get the records of {did}: {cause}")));
        did.clone()
    }));
    BuildOutcome::Waiting { accounts, error }
}
