//! Puts a kept version back on a PDS: blobs first, then subfs records, and last the one commit that visitors see.

mod plan;
mod records;
mod upload;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use url::Url;

pub use plan::Plan;

use self::plan::{Kept, Live, MAX_WRITES, Write};
use self::upload::Uploader;
use super::Progress;
use crate::atproto::Cid;
use crate::atproto::http::{Fault, HttpError};
use crate::atproto::identity::{DidError, Resolver};
use crate::atproto::repo::{Session, record_to_json};
use crate::atproto::xrpc::Service;
use crate::clock;
use crate::data::blobs::{BlobError, Blobs};
use crate::limit::Limits;
use crate::wisp::gather::Subfs;
use crate::wisp::proof::{self, Proof, ProofError};
use crate::wisp::{Collection, SiteName, Subject};

/// Any other write to the account, such as a like, makes the switch fail and look again.
const MAX_SWITCH_ATTEMPTS: u32 = 5;

#[derive(Debug, thiserror::Error)]
pub enum RepublishError {
    #[error("{host} allows no more for now; run the same command again after {until}, and it goes on from here")]
    Limited { host: String, until: String },
    #[error(transparent)]
    Http(HttpError),
    #[error(transparent)]
    Did(#[from] DidError),
    #[error("{0}; `verify --repair` may mend that")]
    Blob(#[from] BlobError),
    #[error("the stored proof is damaged: {0}")]
    Proof(#[from] ProofError),
    #[error("the record {0} is nested too deeply to be sent as JSON")]
    TooDeep(String),
    #[error("somebody else has changed the site meanwhile, so it was left as it is")]
    Changed,
}

impl From<HttpError> for RepublishError {
    fn from(error: HttpError) -> Self {
        let Fault::RateLimited(wait) = error.fault else {
            return Self::Http(error);
        };
        Self::Limited {
            host: error.host,
            until: clock::rfc3339(clock::now().saturating_add(clock::millis(wait))),
        }
    }
}

/// A republishing that has been worked out, and has written nothing yet.
pub struct Republish<'a> {
    resolver: &'a Resolver,
    blobs: &'a Blobs,
    to: SiteName,
    pub pds: Url,
    pub plan: Plan,
    /// The blobs that the PDS lacks, each with its type.
    pub missing: BTreeMap<Cid, String>,
    /// The manifest that is live there now.
    replaced: Option<Value>,
}

impl<'a> Republish<'a> {
    /// This only reads from the PDS, and needs no password.
    pub async fn prepare(
        resolver: &'a Resolver,
        blobs: &'a Blobs,
        (site, proofs): (&SiteName, &[Proof]),
        to: SiteName,
    ) -> Result<Self, RepublishError> {
        let url = resolver.document(&to.did, resolver.client().timeout()).await?.pds;
        let (pds, mut kept) = (Service::pds(resolver.client(), &url), read_kept(site, proofs)?);
        for (subject, record) in kept
            .subfs
            .iter()
            .filter(|(subject, _)| *site == to && subject.did != to.did)
        {
            if is_still_published(resolver, subject, record).await {
                kept.unchanged_elsewhere.insert(subject.clone());
            }
        }
        let mut live = Live {
            manifests: pds.records(&to.did, Collection::Fs.nsid()).await?,
            subfs: pds.records(&to.did, Collection::Subfs.nsid()).await?,
            settings: pds
                .record(&to.did, Collection::Settings.nsid(), to.rkey.as_str())
                .await?
                .map(|record| record.value),
        };
        let (plan, present) = (Plan::new(&kept, &to, &live), pds.blobs(&to.did).await?);
        let missing = BTreeMap::from_iter(
            plan.records
                .iter()
                .flat_map(records::blobs)
                .filter(|(cid, _)| !present.contains(cid)),
        );
        if let Some(lost) = missing.keys().find(|cid| blobs.size(**cid).is_none()) {
            return Err(BlobError::Missing(*lost).into());
        }
        Ok(Self {
            resolver,
            blobs,
            replaced: live.manifests.remove(to.rkey.as_str()),
            to,
            pds: url,
            plan,
            missing,
        })
    }

    /// Whether a live site would change.
    pub fn replaces_a_site(&self) -> bool {
        self.replaced.is_some() && !self.plan.switch.is_empty()
    }

    pub fn is_done(&self) -> bool {
        self.missing.is_empty()
            && self.plan.preparation.is_empty()
            && self.plan.switch.is_empty()
            && self.plan.leftovers.is_empty()
    }

    pub fn upload_size(&self) -> u64 {
        self.missing.keys().filter_map(|cid| self.blobs.size(*cid)).sum()
    }

    pub async fn run(self, password: &str, progress: &Progress) -> Result<(), RepublishError> {
        progress.expect(self.upload_size());
        let session = Session::create(Service::pds(self.resolver.client(), &self.pds), &self.to.did, password).await?;
        let mut uploader = Uploader {
            session: &session,
            blobs: self.blobs,
            site: &self.to.rkey,
            progress,
            uploaded: BTreeMap::new(),
            anchors: BTreeSet::new(),
        };
        uploader.upload(&self.missing).await?;
        for write in self.plan.preparation {
            session.apply_writes(&[uploader.to_json(write)], None).await?;
        }
        let deletion = |rkey: &String| {
            Write {
                collection: Collection::Subfs,
                rkey: rkey.clone(),
                value: None,
                exists: true,
            }
            .to_json()
        };
        // As many leftovers as fit go with the switch, since nothing leads to them after it.
        let writes = self.plan.switch.into_iter().map(|write| uploader.to_json(write));
        let writes = Vec::from_iter(writes.chain(self.plan.leftovers.iter().chain(&uploader.anchors).map(deletion)));
        let mut commits = writes.chunks(MAX_WRITES);
        if let Some(first) = commits.next() {
            switch(&session, &self.to, self.replaced.as_ref(), first).await?;
        }
        for rest in commits {
            session.apply_writes(rest, None).await?;
        }
        Ok(())
    }
}

/// Applies `writes`, unless the manifest is no longer `replaced`.
async fn switch(
    session: &Session<'_>,
    site: &SiteName,
    replaced: Option<&Value>,
    writes: &[Value],
) -> Result<(), RepublishError> {
    for _ in 0..MAX_SWITCH_ATTEMPTS {
        let commit = match session.pds.get_latest_commit(&site.did).await {
            Err(error) if error.suggests_missing_route() => None,
            commit => Some(commit?),
        };
        let manifest = session
            .pds
            .record(&site.did, Collection::Fs.nsid(), site.rkey.as_str())
            .await?;
        if manifest.as_ref().map(|manifest| &manifest.value) != replaced {
            break;
        }
        match session.apply_writes(writes, commit).await {
            Err(error) if error.rejection().is_some_and(|said| said.name == "InvalidSwap") => {}
            applied => return Ok(applied?),
        }
    }
    Err(RepublishError::Changed)
}

fn read_kept(site: &SiteName, proofs: &[Proof]) -> Result<Kept, RepublishError> {
    let read = |did, collection: Collection, rkey| {
        let Some(proof) = proofs.iter().find(|proof| proof.did() == did) else {
            return Ok(None);
        };
        let to_json = |block: &bytes::Bytes| {
            let mut record = record_to_json(block)
                .filter(Value::is_object)
                .ok_or_else(|| RepublishError::TooDeep(collection.key(rkey)))?;
            // A PDS adds this if it is lacking, and the record would then never look the same.
            record["$type"] = collection.nsid().into();
            Ok::<_, RepublishError>(record)
        };
        proof
            .record(collection, rkey)
            .map_err(ProofError::from)?
            .map(to_json)
            .transpose()
    };
    let (gathered, mut subfs) = (proof::gather(site, proofs, Limits::NONE)?, BTreeMap::new());
    for (subject, _) in gathered
        .subfs
        .iter()
        .filter(|(_, found)| matches!(found, Subfs::Found(_)))
    {
        subfs.extend(read(&subject.did, Collection::Subfs, &subject.rkey)?.map(|record| (subject.clone(), record)));
    }
    Ok(Kept {
        site: site.clone(),
        manifest: read(&site.did, Collection::Fs, &site.rkey)?.ok_or(ProofError::NoManifest)?,
        settings: read(&site.did, Collection::Settings, &site.rkey)?,
        subfs,
        unchanged_elsewhere: BTreeSet::new(),
    })
}

/// If another account's record cannot be found as it was, the site gets a copy of its own.
async fn is_still_published(resolver: &Resolver, subject: &Subject, record: &Value) -> bool {
    let Ok(document) = resolver.document(&subject.did, resolver.client().timeout()).await else {
        return false;
    };
    let live = Service::pds(resolver.client(), &document.pds).record(
        &subject.did,
        Collection::Subfs.nsid(),
        subject.rkey.as_str(),
    );
    live.await
        .is_ok_and(|live| live.is_some_and(|live| records::are_same(&live.value, record)))
}
