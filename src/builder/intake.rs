//! The one way in for a version, whether it comes from an account's records or from an archive.
//!
//! The caller has checked the proofs, and has a [`Blueprint`]. The steps from there are always the same:
//!
//! 1. Reserve the version's share of its account's limits, and protect its blobs from garbage collection.
//! 2. Claim room under `--max-total-size`.
//! 3. Store the blobs that are missing.
//! 4. Stage a directory.
//! 5. Publish: keep the version, and then serve it.
//!
//! [`Intake::reserve`] is the first step, and [`Intake::take_in`] is the others. They are two calls because a build
//! looks for its missing blobs in between, and may then have to wait for its turn. What differs between the callers is
//! in their [`Supplier`].
//!
//! The reservation is a row, and outlasts these calls. `Builds::finish_build` ends it, when the caller is done with
//! the site.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::arrivals::{Announcer, Arrivals};
use super::blueprint::{Blueprint, least_file_size};
use super::error::BuildError;
use super::origin::{Origin, Purpose, Terms};
use super::publish::Gain;
use super::stage::{StagedVersion, Stager};
use super::workspace::Workspace;
use crate::atproto::Cid;
use crate::data::quota::Claim;
use crate::data::store::Site;
use crate::disk::{self, DiskError, MAX_SINGLE_FLUSHES, unblock};
use crate::limit::Limits;

/// How often a build with many downloads flushes what it has written so far.
const EARLY_FLUSH_INTERVAL: Duration = Duration::from_millis(200);

/// Supplies a version's missing blobs, and says how the version is to be kept.
///
/// [`Intake::take_in`] calls the methods in the order in which they stand here, unless the supplier asks to overlap.
pub trait Supplier: Send + Sync {
    type Error: From<BuildError> + Send;

    /// The size of the blobs that it has yet to store, as far as that is known.
    fn missing_size(&self) -> u64;

    /// Returns the blobs to wait for, if each is to be decoded as it arrives. The terms are then asked for first, and
    /// nothing waits to stage.
    fn try_overlap(&mut self) -> Option<BTreeSet<Cid>> {
        None
    }

    /// Puts the missing blobs into the blob store, and announces each.
    fn store_blobs(&mut self, announcer: Announcer) -> impl Future<Output = Result<(), Self::Error>> + Send;

    fn wait_to_stage(&mut self) -> impl Future<Output = Result<(), BuildError>> + Send {
        std::future::ready(Ok(()))
    }

    fn terms(&self, blueprint: &Blueprint) -> impl Future<Output = Result<Terms, Self::Error>> + Send;

    fn finish_staging(&mut self) {}
}

/// A blueprint whose blobs and size have been reserved. Only [`Intake::reserve`] makes one.
pub struct Reserved(Blueprint);

impl Reserved {
    pub(super) fn blueprint(&self) -> &Blueprint {
        &self.0
    }

    pub(super) fn into_blueprint(self) -> Blueprint {
        self.0
    }
}

/// Takes versions into one site's history.
#[derive(Clone, Copy)]
pub struct Intake<'a> {
    pub workspace: &'a Arc<Workspace>,
    pub site: &'a Site,
    pub limits: &'a Limits,
}

impl Intake<'_> {
    /// Call this before looking for the blobs, so that none is collected after the caller has counted on it.
    pub async fn reserve(self, blueprint: Blueprint) -> Result<Reserved, BuildError> {
        let blobs = blueprint.layout.blobs();
        self.reserve_size(&blobs, blueprint.least_cost()).await?;
        Ok(Reserved(blueprint))
    }

    /// Replaces the site's reservation. That is needed when a version turns out to be larger than its records claim.
    pub(super) async fn reserve_size(self, blobs: &BTreeSet<Cid>, size: u64) -> Result<(), BuildError> {
        let builds = &self.workspace.builds;
        builds.reserve(self.site, blobs, size, self.limits).await?;
        Ok(())
    }

    /// Claims room, stores the blobs, stages the version and publishes it.
    pub async fn take_in<S: Supplier>(
        self,
        reserved: Reserved,
        supplier: &mut S,
        cancel: &CancellationToken,
    ) -> Result<Gain, S::Error> {
        let blueprint = reserved.into_blueprint();
        let claim = Box::pin(self.claim(&blueprint, supplier.missing_size())).await?;

        let stager;
        let staged = if let Some(awaited) = supplier.try_overlap() {
            let terms = supplier.terms(&blueprint).await?;
            stager = self.stager(terms, claim, cancel);
            Box::pin(self.stage_while_storing(&stager, blueprint, awaited, supplier)).await?
        } else {
            Box::pin(supplier.store_blobs(Announcer::to_claim(claim.clone()))).await?;
            supplier.wait_to_stage().await?;
            let terms = supplier.terms(&blueprint).await?;
            stager = self.stager(terms, claim, cancel);
            Box::pin(stager.stage(blueprint, None)).await?
        };
        supplier.finish_staging();

        let gain = Box::pin(stager.publish(staged)).await?;
        Ok(gain)
    }

    /// Makes the directory of a kept version again. It is stored and counted already, so this starts at staging.
    pub(super) async fn restore(
        self,
        blueprint: Blueprint,
        number: u64,
        cancel: &CancellationToken,
    ) -> Result<(), BuildError> {
        let terms = Terms {
            origin: Origin::Kept(number),
            purpose: Purpose::Serve,
        };
        let stager = self.stager(terms, None, cancel);
        let staged = stager.stage(blueprint, None).await?;
        stager.publish(staged).await?;
        Ok(())
    }

    /// Claims room under `--max-total-size`, with `missing_size` bytes of blobs still to come. Without that option
    /// there is no claim.
    pub(super) async fn claim(
        self,
        blueprint: &Blueprint,
        missing_size: u64,
    ) -> Result<Option<Arc<Claim>>, BuildError> {
        let Some(max) = self.limits.total_size else {
            return Ok(None);
        };
        let blobs = blueprint.layout.blobs();
        let files_size = least_file_size(blueprint.layout.claimed_size);
        let claim = Claim::new(&self.workspace.data, max, self.site, &blobs, (missing_size, files_size)).await?;
        Ok(Some(Arc::new(claim)))
    }

    /// Stores the `awaited` blobs, and decodes each as it arrives.
    async fn stage_while_storing<S: Supplier>(
        self,
        stager: &Stager,
        blueprint: Blueprint,
        awaited: BTreeSet<Cid>,
        supplier: &mut S,
    ) -> Result<StagedVersion, S::Error> {
        let is_large = awaited.len() > MAX_SINGLE_FLUSHES;
        let (announcer, arrivals) = Arrivals::of(awaited, stager.claim.clone());

        // The supplier owns the announcer, so that the stager stops waiting as soon as the supplier gives up.
        let storing = supplier.store_blobs(announcer);
        let staging = async { stager.stage(blueprint, Some(arrivals)).await.map_err(S::Error::from) };
        let both = async { tokio::try_join!(biased; storing, staging) };
        tokio::select! {
            result = both => {
                let ((), staged) = result?;
                Ok(staged)
            }
            error = self.flush_until_error(), if is_large => Err(BuildError::Disk(error).into()),
        }
    }

    /// Writes to the disk while the build waits for the network, so that little is left for the last flush.
    async fn flush_until_error(self) -> DiskError {
        loop {
            tokio::time::sleep(EARLY_FLUSH_INTERVAL).await;
            let root = self.workspace.data.tree.root().to_owned();
            let flushed = unblock(move || disk::flush_file_system(&root, &[])).await;
            if let Err(error) = flushed {
                return error;
            }
        }
    }

    fn stager(self, terms: Terms, claim: Option<Arc<Claim>>, cancel: &CancellationToken) -> Stager {
        Stager {
            workspace: self.workspace.clone(),
            site: Arc::new(self.site.clone()),
            origin: terms.origin,
            purpose: terms.purpose,
            limits: *self.limits,
            cancel: cancel.clone(),
            claim,
        }
    }
}
