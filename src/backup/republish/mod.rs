//! Puts a kept version back on a PDS: blobs first, then subfs records, and last the one commit that visitors see.
//!
//! [`Republish::prepare`] reads what the PDS has, and `plan` works out the difference, with `records` to read and edit
//! the JSON. [`Republish::run`] then sends the blobs through `upload`, and applies the plan. Nothing is stored about a
//! run. One that was interrupted is simply started again, and finds on the PDS what has been done.

mod plan;
mod records;
mod upload;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use url::Url;

pub use plan::RepublishPlan;

use self::plan::{KeptRecords, LiveRecords, MAX_WRITES, RecordWrite};
use self::upload::BlobUploader;
use super::Progress;
use crate::atproto::http::{Fault, HttpError};
use crate::atproto::identity::{DidError, Resolver};
use crate::atproto::repo::{Session, record_to_json};
use crate::atproto::xrpc::Service;
use crate::atproto::{Cid, Did, Rkey};
use crate::clock;
use crate::data::blobs::{BlobError, Blobs};
use crate::limit::Limits;
use crate::wisp::gather::Subfs;
use crate::wisp::proof::{self, Proof, ProofError};
use crate::wisp::{Collection, SiteName, Subject};

/// The switch names the commit that it follows. Any other write to the account, such as a like, makes it fail, and it
/// is then tried again.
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
        let until = clock::now().saturating_add(clock::millis(wait));
        Self::Limited {
            host: error.host,
            until: clock::rfc3339(until),
        }
    }
}

/// A republishing that has been worked out, and has written nothing yet.
pub struct Republish<'a> {
    resolver: &'a Resolver,
    blobs: &'a Blobs,
    to: SiteName,
    pub pds: Url,
    pub plan: RepublishPlan,
    /// The blobs that the PDS lacks, each with its type.
    pub missing: BTreeMap<Cid, String>,
    /// The manifest that was live when the plan was made.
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
        let document = resolver.document(&to.did, resolver.client().timeout()).await?;
        let url = document.pds;
        let pds = Service::pds(resolver.client(), &url);

        let mut kept = read_kept(site, proofs)?;
        if *site == to {
            kept.unchanged_elsewhere = find_unchanged_elsewhere(resolver, &kept).await;
        }
        let mut live = read_live(pds, &to).await?;
        let plan = RepublishPlan::new(&kept, &to, &live);

        let present = pds.blobs(&to.did).await?;
        let mut missing = BTreeMap::new();
        for (cid, mime_type) in plan.records.iter().flat_map(records::blobs) {
            if !present.contains(&cid) {
                missing.insert(cid, mime_type);
            }
        }
        if let Some(lost) = missing.keys().find(|cid| blobs.size(**cid).is_none()) {
            return Err(BlobError::Missing(*lost).into());
        }

        let replaced = live.manifests.remove(to.rkey.as_str());
        Ok(Self {
            resolver,
            blobs,
            to,
            pds: url,
            plan,
            missing,
            replaced,
        })
    }

    /// Whether a live site would change.
    pub fn replaces_a_site(&self) -> bool {
        self.replaced.is_some() && !self.plan.switch.is_empty()
    }

    /// Whether the PDS has the version already, and nothing is left to tidy up.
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
        let pds = Service::pds(self.resolver.client(), &self.pds);
        let session = Session::create(pds, &self.to.did, password).await?;

        let mut uploader = BlobUploader::new(&session, self.blobs, &self.to.rkey, progress);
        uploader.upload(&self.missing).await?;
        for write in self.plan.preparation {
            session.apply_writes(&[uploader.to_json(write)], None).await?;
        }

        let mut writes = Vec::new();
        for write in self.plan.switch {
            writes.push(uploader.to_json(write));
        }
        for rkey in self.plan.leftovers.iter().chain(&uploader.anchors) {
            writes.push(RecordWrite::subfs_deletion(rkey).to_json());
        }

        // As many deletions as fit go with the switch. Once it is made, no manifest leads a later run to those records.
        let mut commits = writes.chunks(MAX_WRITES);
        if let Some(first) = commits.next() {
            switch(&session, &self.to, self.replaced.as_ref(), first).await?;
        }
        for deletions in commits {
            session.apply_writes(deletions, None).await?;
        }
        Ok(())
    }
}

/// Applies `writes` in one commit, unless the live manifest is no longer `replaced`.
///
/// The author may deploy while the blobs are being uploaded, and that deploy must not be overwritten. So the
/// manifest is read after the account's latest commit, and the PDS must apply the writes on top of that very commit.
async fn switch(
    session: &Session<'_>,
    site: &SiteName,
    replaced: Option<&Value>,
    writes: &[Value],
) -> Result<(), RepublishError> {
    for _ in 0..MAX_SWITCH_ATTEMPTS {
        let latest_commit = match session.pds.get_latest_commit(&site.did).await {
            Ok(commit) => Some(commit),
            // With a PDS that lacks this call, the look at the manifest is the only guard.
            Err(error) if error.suggests_missing_route() => None,
            Err(error) => return Err(error.into()),
        };
        let manifest = live_record(session.pds, &site.did, Collection::Fs, &site.rkey).await?;
        if manifest.as_ref() != replaced {
            return Err(RepublishError::Changed);
        }

        match session.apply_writes(writes, latest_commit).await {
            Ok(()) => return Ok(()),
            Err(error) if is_outdated_commit(&error) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Err(RepublishError::Changed)
}

/// Whether the PDS refused a write because the account has had another commit meanwhile.
fn is_outdated_commit(error: &HttpError) -> bool {
    error
        .rejection()
        .is_some_and(|rejection| rejection.name == "InvalidSwap")
}

async fn read_live(pds: Service<'_>, site: &SiteName) -> Result<LiveRecords, HttpError> {
    Ok(LiveRecords {
        manifests: pds.records(&site.did, Collection::Fs.nsid()).await?,
        subfs: pds.records(&site.did, Collection::Subfs.nsid()).await?,
        settings: live_record(pds, &site.did, Collection::Settings, &site.rkey).await?,
    })
}

async fn live_record(
    pds: Service<'_>,
    did: &Did,
    collection: Collection,
    rkey: &Rkey,
) -> Result<Option<Value>, HttpError> {
    let record = pds.record(did, collection.nsid(), rkey.as_str()).await?;
    Ok(record.map(|record| record.value))
}

/// Takes a version's records out of its proofs.
fn read_kept(site: &SiteName, proofs: &[Proof]) -> Result<KeptRecords, RepublishError> {
    let gathered = proof::gather(site, proofs, Limits::NONE)?;
    let mut subfs = BTreeMap::new();
    for (subject, state) in &gathered.subfs {
        if matches!(state, Subfs::Found(_))
            && let Some(record) = kept_record(proofs, &subject.did, Collection::Subfs, &subject.rkey)?
        {
            subfs.insert(subject.clone(), record);
        }
    }

    let Some(manifest) = kept_record(proofs, &site.did, Collection::Fs, &site.rkey)? else {
        return Err(ProofError::NoManifest.into());
    };
    let settings = kept_record(proofs, &site.did, Collection::Settings, &site.rkey)?;
    Ok(KeptRecords {
        site: site.clone(),
        manifest,
        settings,
        subfs,
        unchanged_elsewhere: BTreeSet::new(),
    })
}

fn kept_record(
    proofs: &[Proof],
    did: &Did,
    collection: Collection,
    rkey: &Rkey,
) -> Result<Option<Value>, RepublishError> {
    let Some(proof) = proofs.iter().find(|proof| proof.did() == did) else {
        return Ok(None);
    };
    let Some(block) = proof.record(collection, rkey).map_err(ProofError::from)? else {
        return Ok(None);
    };
    let Some(mut record) = record_to_json(block).filter(Value::is_object) else {
        return Err(RepublishError::TooDeep(collection.key(rkey)));
    };

    // A PDS adds this if it is lacking, and the live record would then never look the same as the kept one.
    record["$type"] = collection.nsid().into();
    Ok(Some(record))
}

/// The other accounts' subfs records that are still published as the version has them. The site gets its own copy of
/// any that cannot be found so.
async fn find_unchanged_elsewhere(resolver: &Resolver, kept: &KeptRecords) -> BTreeSet<Subject> {
    let mut unchanged = BTreeSet::new();
    for (subject, record) in &kept.subfs {
        if subject.did != kept.site.did && is_still_published(resolver, subject, record).await {
            unchanged.insert(subject.clone());
        }
    }
    unchanged
}

async fn is_still_published(resolver: &Resolver, subject: &Subject, record: &Value) -> bool {
    let Ok(document) = resolver.document(&subject.did, resolver.client().timeout()).await else {
        return false;
    };
    let pds = Service::pds(resolver.client(), &document.pds);
    match live_record(pds, &subject.did, Collection::Subfs, &subject.rkey).await {
        Ok(Some(live)) => records::are_same(&live, record),
        Ok(None) | Err(_) => false,
    }
}
