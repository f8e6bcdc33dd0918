//! One job of the queue of sites: makes the disk agree with the database for one site.
//!
//! The job first puts the site's directory in order, and only then looks at the records. A build may be slow or fail,
//! and neither a takedown nor the last good version should wait for it. `course` makes the decisions.
//!
//! Thousands of jobs can be waiting for a permit, and a future is as large as the largest step in it. Every step that
//! is not such a wait is therefore boxed, so that it takes memory only while it runs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::Builder;
use super::admission::Admitted;
use super::blueprint::Blueprint;
use super::course::{self, DirectoryFacts, DirectoryStanding, Fallback, ImportedCommit, JobFacts, NextStep};
use super::error::{BuildError, unless_superseded};
use super::failure::FailedBuild;
use super::intake::Intake;
use super::partial::{self, Salvage};
use super::pds_supplier::PdsSupplier;
use super::plan::{Extent, Plan, Planned};
use crate::clock::Steady;
use crate::data::desired::{Absence, Desired};
use crate::data::ledger::if_sound;
use crate::data::ledger::version::StoredProof;
use crate::data::store::{Account, BuildOutcome, Site, SiteId, StoreError, VersionId};
use crate::disk::unblock;
use crate::limit::Limits;

/// Under `--max-total-size`, how long other sites wait before they look again whether the named ones are built.
const GIVE_WAY_TO_NAMED: Duration = Duration::from_secs(2);

impl Builder {
    /// `cancel` is cancelled if the site changes meanwhile. The queue then runs it again.
    pub async fn build(self: Arc<Self>, site_id: SiteId, cancel: CancellationToken) -> Result<(), StoreError> {
        let site = Box::pin(self.workspace.builds.site(site_id)).await?;
        let mut job = Job {
            builder: &self,
            site: Box::new(site),
            cancel,
            started: Instant::now(),
            has_kept_partial: false,
        };
        let span = tracing::error_span!("build", site = %job.site.name);
        let outcome = job.run().instrument(span).await;
        Box::pin(self.workspace.builds.finish_build(site_id, &outcome)).await
    }
}

struct Job<'a> {
    builder: &'a Builder,
    /// As read at the start of the job, or after a restore.
    site: Box<Site>,
    cancel: CancellationToken,
    started: Instant,
    /// Whether the site's partial copy holds the deploy that this job could not build.
    has_kept_partial: bool,
}

/// What the first half of a job leaves for the second.
struct Remainder {
    step: NextStep,
    /// Why the pinned version could not be restored. The job fails with it after the step.
    deferred_error: Option<Box<BuildError>>,
}

impl Job<'_> {
    async fn run(&mut self) -> BuildOutcome {
        match self.try_run().await {
            Ok(outcome) => {
                self.builder.workspace.data.quota.stop_waiting(self.site.id);
                outcome
            }
            Err(BuildError::Superseded) => BuildOutcome::Settling(Steady::AT_ONCE),
            Err(error) => self.report_failure(&error),
        }
    }

    async fn try_run(&mut self) -> Result<BuildOutcome, BuildError> {
        // The store only knows that no PDS has confirmed the import. The revisions tell whether it is really ahead.
        if self.site.facts.is_import_ahead && !self.site.facts.is_pinned {
            self.site.facts.is_import_ahead = Box::pin(self.is_import_ahead()).await?;
        }
        let Remainder { step, deferred_error } = self.put_directory_in_order().await?;

        let result = match step {
            NextStep::Build => self.build_or_salvage().await,
            NextStep::ProveDeletion => Box::pin(self.prove_deletion()).await,
            NextStep::MarkCurrent => Ok(BuildOutcome::Current),
            NextStep::Skip => Ok(BuildOutcome::Skipped),
            NextStep::GiveWay => Err(BuildError::Superseded),
        };
        match deferred_error {
            Some(error) => Err(*error),
            None => result,
        }
    }

    async fn put_directory_in_order(&mut self) -> Result<Remainder, BuildError> {
        let desired = self.site.facts.desired();
        let result = match &desired {
            Desired::Nothing(reason) => Box::pin(self.withdraw(&reason.to_string())).await,
            Desired::Newest(None) => Box::pin(self.withdraw(&Absence::NeverBuilt.to_string())).await,
            Desired::Version(version, _) | Desired::Newest(Some(version)) => self.restore(*version).await,
        };

        let facts = JobFacts {
            site: &self.site.facts,
            needs_build: self.site.needs_build,
            is_cancelled: self.cancel.is_cancelled(),
        };
        let mut remainder = Remainder {
            step: course::next_step(&desired, &facts),
            deferred_error: None,
        };
        if let Err(error) = result {
            match course::fallback(&desired) {
                Fallback::Fail => return Err(error),
                Fallback::FailAfterNextStep => remainder.deferred_error = Some(Box::new(error)),
                Fallback::Build => remainder.step = NextStep::Build,
            }
        }
        Ok(remainder)
    }

    /// Puts the last good version in place, less the content of any account that is hidden now.
    ///
    /// If that fails, the directory usually stays as it is. But one that may hold a hidden account's files is
    /// withdrawn, since a takedown outranks keeping the site up.
    async fn restore(&mut self, version: VersionId) -> Result<(), BuildError> {
        let workspace = &self.builder.workspace;
        let marks = self.site.directory.marks;
        let standing = DirectoryFacts::of(&self.site).standing();
        if standing == DirectoryStanding::CurrentIfOnDisk && workspace.data.tree.holds(&self.site.name, Some(marks)) {
            return Ok(());
        }

        let _permit = unless_superseded(&self.cancel, self.builder.admission.admit_restore()).await?;
        let restored = Box::pin(self.derive_directory(version)).await;
        *self.site = Box::pin(workspace.builds.site(self.site.id)).await?;

        let has_failed = !matches!(restored, Ok(()) | Err(BuildError::Superseded));
        if has_failed && workspace.data.may_serve_hidden_files(&self.site) {
            Box::pin(self.withdraw("it holds content that may not be served")).await?;
        }
        restored
    }

    async fn derive_directory(&self, version: VersionId) -> Result<(), BuildError> {
        let workspace = &self.builder.workspace;
        let mut snapshot = workspace.database.snapshot().await?;
        let version = snapshot.version(version).await?;
        let hidden = snapshot.hidden_dids(version.id, self.site.facts.is_pinned).await?;
        drop(snapshot);
        // The site's own account has been hidden since this job started.
        if hidden.contains(&self.site.name.did) {
            return Err(BuildError::Superseded);
        }

        let ledger = workspace.ledger.clone();
        let site_name = self.site.name.clone();
        let version_name = version.name();
        let blueprint = unblock(move || Blueprint::of_kept_version(&ledger, &site_name, version_name, &hidden)).await?;

        let intake = Intake {
            workspace,
            site: &self.site,
            // The version was accepted before, so a limit that has been lowered since must not lose it.
            limits: &Limits::NONE,
        };
        intake.restore(blueprint, version.number, &self.cancel).await
    }

    /// Takes the site's directory out of the served tree. `reason` completes the sentence "withdrawn, since ...".
    async fn withdraw(&mut self, reason: &str) -> Result<(), BuildError> {
        let workspace = &self.builder.workspace;
        let data = workspace.data.clone();
        let name = self.site.name.clone();
        let changed_paths = unblock(move || data.tree.withdraw(&name)).await?;
        workspace.data.flush(changed_paths).await?;

        if self.site.directory.is_served {
            self.site.directory.is_served = false;
            let is_served = false;
            let changes_links = true;
            let builds = &workspace.builds;
            builds.set_served(self.site.id, is_served, changes_links).await?;
            tracing::info!("withdrawn, since {reason}");
        }
        Ok(())
    }

    /// Builds what the records say. If that fails for a named site, keeps what can be had of it.
    async fn build_or_salvage(&mut self) -> Result<BuildOutcome, BuildError> {
        let built = self.build_whole().await;

        let salvage = Salvage::after(&built);
        if self.site.is_named && salvage != Salvage::Nothing {
            let kept = Box::pin(self.builder.keep_partial_copy(&self.site, salvage, &self.cancel)).await;
            match kept {
                Ok(is_kept) => self.has_kept_partial = is_kept,
                Err(error) => tracing::debug!("cannot keep a partial copy: {error}"),
            }
        }
        if self.site.has_partial && matches!(built, Ok(BuildOutcome::Current)) {
            Box::pin(partial::drop_if_redundant(&self.builder.workspace, &self.site)).await?;
        }
        built
    }

    async fn build_whole(&self) -> Result<BuildOutcome, BuildError> {
        let builder = self.builder;
        if Box::pin(self.must_give_way_to_named()).await? {
            return Ok(BuildOutcome::Settling(Steady::after(GIVE_WAY_TO_NAMED)));
        }

        let make_plan = || Box::pin(builder.planner.plan(&self.site, Extent::Whole));
        let author = &self.site.name.did;
        let admitted = match builder.admission.admit(author, &self.cancel, make_plan).await? {
            Planned::Ready(admitted) => admitted,
            Planned::Later(outcome) => return Ok(outcome),
        };
        Box::pin(self.carry_out(admitted)).await?;
        Ok(BuildOutcome::Current)
    }

    /// Under `--max-total-size`, the named sites get their room first.
    async fn must_give_way_to_named(&self) -> Result<bool, StoreError> {
        if self.builder.config.limits.total_size.is_none() || self.site.is_named {
            return Ok(false);
        }
        self.builder.workspace.builds.has_named_work().await
    }

    /// Downloads, stages and publishes what has been planned.
    async fn carry_out(&self, admitted: Admitted<'_>) -> Result<(), BuildError> {
        let Plan { reserved, downloads } = *admitted.plan;
        let mut supplier = PdsSupplier {
            downloader: &self.builder.downloader,
            site: &self.site,
            downloads,
            permits: admitted.permits,
            cancel: &self.cancel,
        };
        let intake = Intake {
            workspace: &self.builder.workspace,
            site: &self.site,
            limits: &self.builder.config.limits,
        };
        intake.take_in(reserved, &mut supplier, &self.cancel).await?;
        Ok(())
    }

    /// A deletion starts the clock of `--keep-deleted`, so it is not taken from a missing row alone.
    async fn prove_deletion(&self) -> Result<BuildOutcome, BuildError> {
        let workspace = &self.builder.workspace;
        let name = &self.site.name;
        if self.site.facts.last_good.is_none() {
            return Ok(BuildOutcome::Deleted);
        }

        let mut snapshot = workspace.database.snapshot().await?;
        let Some(account) = snapshot.account(&name.did).await? else {
            return Err(BuildError::Superseded);
        };
        let is_listed = account.rev.is_some();
        match snapshot.proves_deletion(&account, &name.rkey).await {
            Ok(true) => Ok(BuildOutcome::Deleted),
            // The site has been published again meanwhile.
            Ok(false) if is_listed => Err(BuildError::Superseded),
            Ok(false) => Ok(BuildOutcome::Skipped),
            Err(StoreError::Damaged(cause)) => {
                tracing::warn!(did = %name.did, "its stored records are damaged, and are fetched again: {cause}");
                workspace.builds.relist(&name.did).await?;
                Err(BuildError::Superseded)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Whether an imported version is newer than the stored listing of one of its accounts.
    ///
    /// An archive can be forged. So once an account's real key is known, only a commit that it has signed counts.
    async fn is_import_ahead(&self) -> Result<bool, StoreError> {
        let Some(version_id) = self.site.facts.last_good else {
            return Ok(false);
        };
        let workspace = &self.builder.workspace;
        let mut snapshot = workspace.database.snapshot().await?;
        let version_name = snapshot.version(version_id).await?.name();
        let hidden = snapshot.hidden_dids(version_id, self.site.facts.is_pinned).await?;

        let ledger = workspace.ledger.clone();
        let read = unblock(move || ledger.stored_proofs(version_name)).await;
        let proofs = if_sound(read)?.unwrap_or_default();

        let mut is_ahead = false;
        for stored in &proofs {
            if hidden.contains(&stored.did) {
                continue;
            }
            let account = snapshot.account(&stored.did).await?;
            if account.as_ref().is_some_and(|account| is_disowned(stored, account)) {
                return Ok(false);
            }
            let commit = ImportedCommit {
                rev: &stored.rev,
                listed_rev: account.as_ref().and_then(|account| account.rev.as_ref()),
                is_of_site_owner: stored.did == self.site.name.did,
            };
            is_ahead |= commit.is_ahead(self.builder.config.mode);
        }
        Ok(is_ahead)
    }

    /// Logs and counts a failure. Of a run of failures, only the first is logged.
    fn report_failure(&self, error: &BuildError) -> BuildOutcome {
        if self.site.error.is_none() {
            tracing::warn!("{error}");
        }
        self.builder.failures.count(error.cause());

        let failed = FailedBuild {
            earlier_failures: self.site.attempts,
            took: self.started.elapsed(),
            has_kept_partial: self.has_kept_partial,
            is_deleted: self.site.facts.is_deleted,
        };
        failed.outcome(error)
    }
}

/// Whether the account has been listed, and its real key cannot be shown to have signed the proof's commit.
fn is_disowned(stored: &StoredProof, account: &Account) -> bool {
    if account.rev.is_none() {
        return false;
    }
    let Some(document) = account.document() else {
        return false;
    };
    match stored.open() {
        Ok(proof) => !proof.commit.is_signed_by(&document),
        Err(_) => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn size_of_future<F>(_job: fn(Arc<Builder>, SiteId, CancellationToken) -> F) -> usize {
        size_of::<F>()
    }

    /// If this fails, look for a step without `Box::pin`, or a large value that is held across a wait.
    #[test]
    fn a_waiting_job_is_small() {
        let size = size_of_future(Builder::build);
        assert!(size <= 2360, "a job's future takes {size} bytes");
    }
}
