//! The first step of a build: reads a site's records, and works out its files and the blobs that are missing.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::BuilderConfig;
use super::download::{FromHost, Wanted};
use super::error::BuildError;
use super::stage::Content;
use crate::atproto::{Did, Rkey};
use crate::clock::Steady;
use crate::data::DataDir;
use crate::data::blobs::Blobs;
use crate::data::store::{Account, BuildOutcome, Site, Snapshot, StoreError};
use crate::disk::unblock;
use crate::limit::Limits;
use crate::wisp::expand::{expand, expand_what_it_can};
use crate::wisp::gather::{MAX_ACCOUNTS, SiteRecords, Subfs};
use crate::wisp::proof::Proof;
use crate::wisp::{Collection, SiteError, Subject};
use crate::work::{KeyedRateLimit, Mode};

/// Rate limit on accounts that we first meet in a subfs reference. Without it, one author could make us
/// resolve any number of DIDs. Each author gets a burst of as many as one site can reach.
const NEW_ACCOUNT_INTERVAL: Duration = Duration::from_secs(10);

pub enum Planned<T> {
    Ready(T),
    /// The site cannot be built yet. The outcome says when to try again.
    Later(BuildOutcome),
}

/// How much of a site a plan must cover.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    Whole,
    /// Whatever is sound. The layout lists the rest.
    Partial,
}

pub struct Plan {
    pub content: Content,
    pub missing: Vec<FromHost>,
}

pub struct Planner {
    data: Arc<DataDir>,
    settings: BuilderConfig,
    /// By the author of the site.
    new_accounts: KeyedRateLimit<Did>,
}

impl Planner {
    pub fn new(data: Arc<DataDir>, settings: BuilderConfig) -> Self {
        Self {
            data,
            settings,
            new_accounts: KeyedRateLimit::new(NEW_ACCOUNT_INTERVAL * MAX_ACCOUNTS as u32),
        }
    }

    pub async fn plan(&self, site: &Site, extent: Extent) -> Result<Planned<Box<Plan>>, BuildError> {
        let (is_offline, limits) = (self.settings.mode == Mode::Offline, &self.settings.limits);
        let Read { mut found, records } = self.read_records(site).await?;
        if extent == Extent::Partial && found.authors.contains_key(&site.name.did) {
            // An account that cannot be reached is what the copy lacks, and no reason to wait.
            found.unlisted.retain(|_, error| error.is_none());
        }
        if let Some(outcome) = found.reason_to_wait(self.settings.settle) {
            return Ok(Planned::Later(if is_offline { BuildOutcome::Skipped } else { outcome }));
        }
        let records = records?;
        let layout = match (extent, found.malformed.take()) {
            (Extent::Whole, Some(fault)) => return Err(fault.into()),
            (Extent::Whole, None) => unblock(move || expand(&records)).await?,
            (Extent::Partial, _) => unblock(move || expand_what_it_can(&records)).await?,
        };
        let hosts = found.hosts();
        let proofs = found.authors.into_values().map(|(_, proof)| proof).collect();
        let content = Content { layout, proofs };

        // The blobs are reserved before we look for them, so that none is collected after we have counted on it.
        let (cids, cost) = (content.layout.blobs(), content.least_cost());
        self.data.store.builds.reserve(site, &cids, cost, limits).await?;
        let blobs = self.data.blobs.clone();
        let (plan, stored_size) = unblock(move || Plan::find_missing(content, &hosts, &blobs)).await;
        // Records need not say how large a blob is, so the site may be larger than they claim.
        if stored_size > cost {
            limits.site_size.check(stored_size, "the site")?;
            self.data.store.builds.reserve(site, &cids, stored_size, limits).await?;
        }
        if is_offline && !plan.missing.is_empty() {
            return Ok(Planned::Later(BuildOutcome::Skipped));
        }
        // A download takes room as a blob and again as a file, which is at least three quarters as large.
        // Without this check, a site that cannot fit would first take all the space that is free.
        let to_download = plan
            .missing
            .iter()
            .map(FromHost::claimed_size)
            .fold(0, u64::saturating_add);
        self.data.check_free_space(to_download.saturating_mul(7) / 4)?;
        Ok(Planned::Ready(Box::new(plan)))
    }

    async fn read_records(&self, site: &Site) -> Result<Read, BuildError> {
        let store = &self.data.store;
        loop {
            let mut reading = Reading {
                snapshot: store.snapshot().await?,
                found: Found::default(),
            };
            let records = reading.gather(site, self.settings.limits).await;
            let Reading { mut snapshot, found } = reading;
            if snapshot.subjects(site.id).await? == found.subjects {
                return Ok(Read { found, records });
            }
            drop(snapshot);
            // A change to a subfs record queues the site only once this is stored, so read again afterwards.
            let may_add_accounts = |count: u32| {
                self.new_accounts.with(site.name.did.clone(), |limit| {
                    limit.try_spend(NEW_ACCOUNT_INTERVAL * count)
                })
            };
            if !store
                .builds
                .set_subjects(site.id, &found.subjects, may_add_accounts)
                .await?
            {
                return Err(BuildError::TooManyNewAccounts);
            }
        }
    }
}

impl Plan {
    /// Also returns the size of the blobs that are stored already.
    fn find_missing(content: Content, hosts: &BTreeMap<Did, Url>, blobs: &Blobs) -> (Self, u64) {
        let (mut seen, mut by_host, mut stored_size) = (BTreeSet::new(), BTreeMap::<&Url, Vec<_>>::new(), 0);
        for (path, owned) in content
            .layout
            .files
            .iter()
            .filter(|(_, owned)| seen.insert(owned.file.content.blob))
        {
            let cid = owned.file.content.blob;
            if let Some(size) = blobs.size(cid) {
                stored_size += size;
            } else if let Some(pds) = hosts.get(&owned.owner) {
                // Some publishers write zero for "unknown".
                let size = owned.file.blob_size.filter(|size| *size > 0);
                by_host.entry(pds).or_default().push((
                    path.clone(),
                    Wanted {
                        owner: owned.owner.clone(),
                        cid,
                        size,
                    },
                ));
            }
        }
        let missing = by_host
            .into_iter()
            .map(|(pds, blobs)| FromHost {
                pds: pds.clone(),
                blobs,
            })
            .collect();
        (Self { content, missing }, stored_size)
    }
}

/// What one snapshot of the database holds for a site.
struct Read {
    found: Found,
    /// A fault in the records does not count while the site has to wait, since the deploy may be unfinished.
    records: Result<SiteRecords, BuildError>,
}

struct Reading {
    snapshot: Snapshot,
    found: Found,
}

#[derive(Default)]
struct Found {
    authors: BTreeMap<Did, (Account, Proof)>,
    subjects: BTreeSet<Subject>,
    /// Accounts that have not been listed yet, each with the error of its last resync, if any.
    unlisted: BTreeMap<Did, Option<String>>,
    /// Accounts with a subfs record that is newer than the manifest.
    ahead: BTreeSet<Did>,
    /// The fault of the first subfs record that could not be parsed.
    malformed: Option<SiteError>,
}

impl Reading {
    async fn gather(&mut self, site: &Site, limits: Limits) -> Result<SiteRecords, BuildError> {
        let (did, rkey) = (&site.name.did, &site.name.rkey);
        // If the manifest has gone since the build started, the site is queued again already.
        let (manifest, manifest_seen_at) = self
            .record(did, Collection::Fs, rkey)
            .await?
            .ok_or(BuildError::Superseded)?;
        self.record(did, Collection::Settings, rkey).await?;
        let mut records = SiteRecords::new(site.name.clone(), &manifest, limits)?;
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
                // If both records arrived in the same listing, only their own dates tell which is newer.
                let claims_later = created_at
                    .zip(records.manifest.created_at)
                    .is_some_and(|(own, manifest)| own > manifest);
                if seen_at > manifest_seen_at || (seen_at == manifest_seen_at && claims_later) {
                    self.found.ahead.insert(subject.did);
                }
                match supplied {
                    Err(fault @ SiteError::Subfs(..)) => {
                        self.found.malformed = self.found.malformed.take().or(Some(fault))
                    }
                    supplied => supplied?,
                }
            }
        }
        Ok(records)
    }

    /// A proven record, and when it last changed.
    async fn record(
        &mut self,
        did: &Did,
        collection: Collection,
        rkey: &Rkey,
    ) -> Result<Option<(bytes::Bytes, Steady)>, StoreError> {
        let (account, proof) = match self.found.authors.entry(did.clone()) {
            btree_map::Entry::Occupied(known) => known.into_mut(),
            btree_map::Entry::Vacant(vacant) => {
                let account = self.snapshot.account(did).await?;
                let proof = account.as_ref().map(Account::empty_proof).transpose()?.flatten();
                match (account, proof) {
                    (Some(account), Some(proof)) => vacant.insert((account, proof)),
                    (account, _) => {
                        self.found
                            .unlisted
                            .insert(did.clone(), account.and_then(|account| account.error));
                        return Ok(None);
                    }
                }
            }
        };
        self.snapshot.prove(account, collection, rkey, proof).await
    }
}

impl Found {
    /// The PDS of each account that the site draws on.
    fn hosts(&self) -> BTreeMap<Did, Url> {
        let pds = |account: &Account, proof: &Proof| {
            account
                .document()
                .map_or_else(|| proof.commit.document().pds.clone(), |document| document.pds)
        };
        self.authors
            .iter()
            .map(|(did, (account, proof))| (did.clone(), pds(account, proof)))
            .collect()
    }

    fn reason_to_wait(&self, settle: Duration) -> Option<BuildOutcome> {
        if !self.unlisted.is_empty() {
            return Some(waiting_for(
                self.unlisted.iter().map(|(did, error)| (did, error.as_ref())),
            ));
        }
        if self.ahead.is_empty() || settle.is_zero() {
            return None;
        }
        // A publisher may be overwriting subfs records one by one, with the manifest still to come.
        let quiet_at = |account: &Account| account.wrote_at + settle;
        let authors = || self.authors.values().map(|(account, _)| account);
        if let Some(until) = authors().map(quiet_at).max().filter(|until| *until > Steady::now()) {
            return Some(BuildOutcome::Settling(until));
        }
        // The author only seems quiet if the stream lags, or if there is none. A resync must confirm it.
        let mut unconfirmed = authors()
            .filter(|account| self.ahead.contains(&account.did) && account.listed_at < quiet_at(account))
            .peekable();
        unconfirmed.peek()?;
        Some(waiting_for(
            unconfirmed.map(|account| (&account.did, account.error.as_ref())),
        ))
    }
}

fn waiting_for<'a>(accounts: impl Iterator<Item = (&'a Did, Option<&'a String>)>) -> BuildOutcome {
    let mut error = None;
    let accounts = Vec::from_iter(accounts.map(|(did, cause)| {
        error = error
            .take()
            .or(cause.map(|cause| format!("cannot get the records of {did}: {cause}")));
        did.clone()
    }));
    BuildOutcome::Waiting { accounts, error }
}
