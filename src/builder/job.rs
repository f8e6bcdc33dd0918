//! One build: makes the disk agree with the database for one site.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::Builder;
use super::admission::Permits;
use super::arrivals::Arrivals;
use super::download::FromHost;
use super::error::{BuildError, Remedy};
use super::partial::{self, Salvage};
use super::plan::{Extent, Plan, Planned};
use super::stage::{Content, Origin, StagedVersion, Stager};
use crate::clock::Steady;
use crate::data::desired::{Absence, Desired, Frozen};
use crate::data::ledger::if_sound;
use crate::data::store::{BuildOutcome, Site, SiteId, StoreError, VersionId};
use crate::disk::{self, DiskError, MAX_SINGLE_FLUSHES, unblock};
use crate::limit::Limits;
use crate::work::{Backoff, Mode};

const EARLY_FLUSH_INTERVAL: Duration = Duration::from_millis(200);
/// Under `--max-total-size`, how long other sites wait before they look again whether the named ones are built.
const GIVE_WAY_TO_NAMED: Duration = Duration::from_secs(2);
const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(60 * 60),
};
const LOCAL_BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(10),
};

impl Builder {
    /// `cancel` is cancelled if the site changes meanwhile. The queue then runs it again.
    ///
    /// Thousands of builds can be waiting for a permit, and a future is as large as the largest step in
    /// it. The steps are therefore boxed, so that they take memory only while they run.
    pub async fn build(self: Arc<Self>, site_id: SiteId, cancel: CancellationToken) -> Result<(), StoreError> {
        let site = Box::pin(self.data.store.builds.site(site_id)).await?;
        let mut job = Job {
            builder: &self,
            site: Box::new(site),
            cancel,
            started: Instant::now(),
            has_kept_partial: false,
        };
        let outcome = match job.run().await {
            Ok(outcome) => {
                self.data.quota.stop_waiting(site_id);
                outcome
            }
            Err(BuildError::Superseded) => BuildOutcome::Settling(Steady::AT_ONCE),
            Err(error) => job.failure(&error),
        };
        Box::pin(self.data.store.builds.finish_build(site_id, &outcome)).await
    }
}

struct Job<'a> {
    builder: &'a Builder,
    site: Box<Site>,
    cancel: CancellationToken,
    started: Instant,
    has_kept_partial: bool,
}

impl Job<'_> {
    async fn run(&mut self) -> Result<BuildOutcome, BuildError> {
        if self.site.facts.is_import_ahead && !self.site.facts.is_pinned {
            self.site.facts.is_import_ahead = Box::pin(self.is_import_ahead()).await?;
        }
        match self.site.facts.desired() {
            Desired::Nothing(reason) => {
                Box::pin(self.withdraw(&reason.to_string())).await?;
                if reason == Absence::Deleted {
                    Box::pin(self.prove_deletion()).await
                } else {
                    Ok(BuildOutcome::Skipped)
                }
            }
            Desired::Version(version, Frozen::Pinned) => {
                // Damage to the pinned version must not keep newer ones from being kept.
                let restored = self.restore(version).await;
                let outcome = match self.site.facts.without_pin() {
                    _ if self.cancel.is_cancelled() => Err(BuildError::Superseded),
                    Desired::Newest(_) if self.site.needs_build => self.build().await,
                    Desired::Nothing(Absence::Deleted) => Box::pin(self.prove_deletion()).await,
                    _ => Ok(BuildOutcome::Skipped),
                };
                restored.and(outcome)
            }
            Desired::Version(version, reason) => {
                self.restore(version).await?;
                Ok(if reason == Frozen::ImportIsAhead {
                    BuildOutcome::Current
                } else {
                    BuildOutcome::Skipped
                })
            }
            Desired::Newest(last_good) => {
                // A build may be slow or fail, so the last good version is put in place first. If even
                // that fails, a build may still succeed, for example by downloading a lost blob.
                let restored = match last_good {
                    Some(version) => self.restore(version).await,
                    None => Ok(Box::pin(self.withdraw(&Absence::NeverBuilt.to_string())).await?),
                };
                if restored.is_ok() && !self.site.needs_build {
                    Ok(BuildOutcome::Skipped)
                } else {
                    self.build().await
                }
            }
        }
    }

    /// A deletion starts the clock of `--keep-deleted`, so it is not taken from a missing row alone.
    async fn prove_deletion(&self) -> Result<BuildOutcome, BuildError> {
        let store = &self.builder.data.store;
        let name = &self.site.name;
        if self.site.facts.last_good.is_none() {
            return Ok(BuildOutcome::Deleted);
        }
        let mut snapshot = store.snapshot().await?;
        let Some(account) = snapshot.account(&name.did).await? else {
            return Err(BuildError::Superseded);
        };
        match snapshot.proves_deletion(&account, &name.rkey).await {
            Ok(true) => Ok(BuildOutcome::Deleted),
            // The site has been published again meanwhile.
            Ok(false) if account.rev.is_some() => Err(BuildError::Superseded),
            Ok(false) => Ok(BuildOutcome::Skipped),
            Err(StoreError::Damaged(cause)) => {
                tracing::warn!(did = %name.did, "its stored records are damaged, and are fetched again: {cause}");
                store.builds.relist(&name.did).await?;
                Err(BuildError::Superseded)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Builds what the records say. If that fails for a named site, keeps what can be had of it.
    async fn build(&mut self) -> Result<BuildOutcome, BuildError> {
        let built = self.build_whole().await;
        let salvage = Salvage::after(&built);
        if self.site.is_named && salvage != Salvage::Nothing {
            match Box::pin(self.builder.keep_partial_copy(&self.site, salvage, &self.cancel)).await {
                Ok(is_kept) => self.has_kept_partial = is_kept,
                Err(error) => tracing::debug!(site = %self.site.name, "cannot keep a partial copy: {error}"),
            }
        }
        if self.site.has_partial && matches!(built, Ok(BuildOutcome::Current)) {
            Box::pin(partial::drop_if_redundant(&self.builder.data, &self.site)).await?;
        }
        built
    }

    /// Plan, download, stage, publish.
    async fn build_whole(&self) -> Result<BuildOutcome, BuildError> {
        let Builder {
            data,
            planner,
            admission,
            settings,
            ..
        } = self.builder;
        if settings.limits.total_size.is_some()
            && !self.site.is_named
            && Box::pin(data.store.builds.has_named_work()).await?
        {
            return Ok(BuildOutcome::Settling(Steady::after(GIVE_WAY_TO_NAMED)));
        }
        let make_plan = || Box::pin(planner.plan(&self.site, Extent::Whole));
        let (plan, mut permits) = match admission.admit(&self.site.name.did, &self.cancel, make_plan).await? {
            Planned::Ready(admitted) => admitted,
            Planned::Later(outcome) => return Ok(outcome),
        };
        let downloads = plan
            .missing
            .iter()
            .map(FromHost::claimed_size)
            .fold(0, u64::saturating_add);
        let claim = Box::pin(plan.content.claim(data, &self.site, &settings.limits, downloads)).await?;
        let mut stager = self.stager(Origin::Records, settings.limits);
        stager.claim = claim;
        stager.is_for_serving = !self.site.facts.is_pinned;
        let staged = Box::pin(self.download_and_stage(*plan, &stager, &mut permits)).await?;
        permits.finish_staging();
        Box::pin(stager.publish(staged)).await?;
        Ok(BuildOutcome::Current)
    }

    async fn download_and_stage(
        &self,
        plan: Plan,
        stager: &Stager,
        permits: &mut Permits<'_>,
    ) -> Result<StagedVersion, BuildError> {
        let Plan { content, missing } = plan;
        let (announce, arrivals) = Arrivals::of(missing.iter().flat_map(|from_host| from_host.cids()));
        // Decoding while downloading is wasted if a download fails, so a retry does not do it.
        let overlaps = arrivals.len() > 1 && self.site.attempts == 0 && permits.try_stage_while_downloading();

        let mut site_size = content.layout.claimed_size;
        let download = async {
            // Moved in, so that the stager stops waiting when the downloads end.
            let announce = announce;
            let on_arrival = |cid| {
                if let Some(claim) = &stager.claim {
                    claim.downloaded(cid);
                }
                announce.send(cid);
            };
            let on_next_host = |host| permits.move_to_host(host);
            let downloader = &self.builder.downloader;
            let fetched =
                downloader.fetch_from_all(missing, &mut site_size, self.site.is_named, on_next_host, on_arrival);
            self.unless_superseded(fetched).await?
        };
        if overlaps {
            let is_large = arrivals.len() > MAX_SINGLE_FLUSHES;
            return tokio::select! {
                staged = async { tokio::try_join!(biased; download, stager.stage(content, Some(arrivals))) } => Ok(staged?.1),
                error = self.flush_as_it_goes(), if is_large => Err(error.into()),
            };
        }
        download.await?;
        self.unless_superseded(permits.wait_to_stage()).await?;
        stager.stage(content, None).await
    }

    /// Writes to the disk while the build waits for the network, so that little is left for the last flush.
    async fn flush_as_it_goes(&self) -> DiskError {
        loop {
            tokio::time::sleep(EARLY_FLUSH_INTERVAL).await;
            let root = self.builder.data.tree.root().to_owned();
            if let Err(error) = unblock(move || disk::flush_file_system(&root, &[])).await {
                return error;
            }
        }
    }

    /// Puts the last good version in place, less the content of any account that is hidden now.
    async fn restore(&mut self, version: VersionId) -> Result<(), BuildError> {
        let data = &self.builder.data;
        let Site {
            directory,
            contributors,
            name,
            ..
        } = &*self.site;
        let is_outdated = directory.needs_hashing
            || !directory.is_announced
            || !directory.is_of_last_good
            || contributors.is_any_served_hidden
            || contributors.has_any_returned;
        if directory.is_served && !is_outdated && data.tree.holds(name, Some(directory.marks)) {
            return Ok(());
        }
        let _permit = self.unless_superseded(self.builder.admission.admit_restore()).await?;
        let restored = Box::pin(self.derive_tree(version)).await;
        *self.site = Box::pin(data.store.builds.site(self.site.id)).await?;
        let has_failed = !matches!(restored, Ok(()) | Err(BuildError::Superseded));
        if has_failed && data.may_serve_hidden_files(&self.site) {
            Box::pin(self.withdraw("it holds content that may not be served")).await?;
        }
        restored
    }

    async fn derive_tree(&self, version: VersionId) -> Result<(), BuildError> {
        let data = &self.builder.data;
        let mut snapshot = data.store.snapshot().await?;
        let version = snapshot.version(version).await?;
        let hidden = snapshot.hidden_dids(version.id, self.site.facts.is_pinned).await?;
        drop(snapshot);
        if hidden.contains(&self.site.name.did) {
            return Err(BuildError::Superseded);
        }
        let content = Content::of_version(data, &self.site, &version, hidden).await?;
        // The version was accepted before, so a limit that has been lowered since must not lose it.
        let stager = self.stager(Origin::Kept(version.number), Limits::NONE);
        let staged = stager.stage(content, None).await?;
        stager.publish(staged).await.map(drop)
    }

    async fn withdraw(&mut self, reason: &str) -> Result<(), BuildError> {
        let (data, name) = (self.builder.data.clone(), self.site.name.clone());
        self.builder
            .data
            .flush(unblock(move || data.tree.withdraw(&name)).await?)
            .await?;
        if std::mem::take(&mut self.site.directory.is_served) {
            self.builder
                .data
                .store
                .builds
                .set_served(self.site.id, false, true)
                .await?;
            tracing::info!(site = %self.site.name, "withdrawn, since {reason}");
        }
        Ok(())
    }

    /// Whether an imported version is newer than the stored listing of one of its accounts.
    ///
    /// An archive can be forged. So once an account's real key is known, only a commit that it has signed counts.
    async fn is_import_ahead(&self) -> Result<bool, StoreError> {
        let Some(version_id) = self.site.facts.last_good else {
            return Ok(false);
        };
        let store = &self.builder.data.store;
        let mut snapshot = store.snapshot().await?;
        let name = snapshot.version(version_id).await?.name();
        let hidden = snapshot.hidden_dids(version_id, false).await?;
        let ledger = store.ledger.clone();
        let proofs = if_sound(unblock(move || ledger.stored_proofs(name)).await)?.unwrap_or_default();
        let mut is_ahead = false;
        for stored in proofs.iter().filter(|stored| !hidden.contains(&stored.did)) {
            let account = snapshot.account(&stored.did).await?;
            let (rev, document) = account
                .map(|account| (account.rev.clone(), account.document()))
                .unwrap_or_default();
            if rev.is_some()
                && document.is_some_and(|document| !stored.open().is_ok_and(|it| it.commit.is_signed_by(&document)))
            {
                return Ok(false);
            }
            // Another account is only listed once a build asks for it, so waiting for that would never end.
            let can_wait =
                stored.did == self.site.name.did || rev.is_some() || self.builder.settings.mode == Mode::Offline;
            is_ahead |= can_wait && rev.as_ref() < Some(&stored.rev);
        }
        Ok(is_ahead)
    }

    fn stager(&self, origin: Origin, limits: Limits) -> Stager {
        Stager {
            data: self.builder.data.clone(),
            site: Arc::new((*self.site).clone()),
            origin,
            is_for_serving: true,
            limits,
            cancel: self.cancel.clone(),
            claim: None,
        }
    }

    async fn unless_superseded<T>(&self, work: impl Future<Output = T>) -> Result<T, BuildError> {
        self.cancel
            .run_until_cancelled(work)
            .await
            .ok_or(BuildError::Superseded)
    }

    /// Logs and counts a failure, and decides when to try again.
    fn failure(&self, error: &BuildError) -> BuildOutcome {
        if self.site.error.is_none() {
            tracing::warn!(site = %self.site.name, "{error}");
        }
        self.builder.failures.count(error.cause());
        let remedy = error.remedy();
        let (failures, resync) = match error {
            // The record may have changed since, or the account may have moved.
            BuildError::Download {
                owner, made_progress, ..
            } if remedy == Remedy::RetryPatiently => {
                (if *made_progress { 0 } else { self.site.attempts }, Some(owner.clone()))
            }
            _ => (self.site.attempts, None),
        };
        let wait = match remedy {
            Remedy::NewRecords => None,
            Remedy::RetryPatiently => Some(BACKOFF.wait(failures)),
            // A large site that does not fit must not keep the disk busy with its attempts.
            Remedy::RetryOften => Some(
                LOCAL_BACKOFF
                    .wait(failures)
                    .max((self.started.elapsed() * 4).min(BACKOFF.longest)),
            ),
        };
        // The reservation is what makes a partial copy count against its account's limits.
        let keeps_downloads = self.has_kept_partial || (wait.is_some() && !matches!(error, BuildError::MirrorFull(_)));
        BuildOutcome::Failed {
            failure: error.failure(),
            attempts: failures.saturating_add(1),
            retry_at: wait.map(Steady::after),
            resync,
            keeps_downloads,
            is_deleted: self.site.facts.is_deleted,
        }
    }
}
