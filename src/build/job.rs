//! One build: makes the disk agree with the database for one site.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::Builder;
use super::admission::Permits;
use super::arrivals::Arrivals;
use super::download::FromHost;
use super::error::{BuildError, Remedy};
use super::plan::{Plan, Planned};
use super::publish::publish;
use super::stage::{Content, StagedVersion, Stager};
use crate::clock::Steady;
use crate::data::desired::{Absence, Desired, Frozen, VersionId};
use crate::data::store::{BuildOutcome, Origin, Site, StoreError};
use crate::disk::{self, DiskError, MAX_SINGLE_FLUSHES, unblock};
use crate::limit::Limits;
use crate::work::{Mode, backoff};

const EARLY_FLUSH_INTERVAL: Duration = Duration::from_millis(200);
/// Under `--max-total-size`, how long other sites wait before they look again whether the named ones are built.
const GIVE_WAY_TO_NAMED: Duration = Duration::from_secs(2);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60 * 60);
const LONGEST_LOCAL_BACKOFF: Duration = Duration::from_secs(10);

impl Builder {
    /// `cancel` is cancelled if the site changes meanwhile. The queue then runs it again.
    ///
    /// Thousands of builds can be waiting for a permit, and a future is as large as the largest step in
    /// it. The steps are therefore boxed, so that they take memory only while they run.
    pub async fn build(self: Arc<Self>, site_id: i64, cancel: CancellationToken) -> Result<(), StoreError> {
        let site = Box::pin(self.data.store.site(site_id)).await?;
        let mut job = Job { builder: &self, site: Box::new(site), cancel, started: Instant::now() };
        let outcome = match job.run().await {
            Ok(outcome) => {
                self.data.quota.stop_waiting(site_id);
                outcome
            }
            Err(BuildError::Superseded) => BuildOutcome::Settling(Steady::AT_ONCE),
            Err(error) => job.failure(&error),
        };
        Box::pin(self.data.store.finish_build(site_id, &outcome)).await
    }
}

struct Job<'a> {
    builder: &'a Builder,
    site: Box<Site>,
    cancel: CancellationToken,
    started: Instant,
}

impl Job<'_> {
    async fn run(&mut self) -> Result<BuildOutcome, BuildError> {
        if self.site.facts.is_import_ahead && !self.site.facts.is_pinned {
            self.site.facts.is_import_ahead = Box::pin(self.is_import_ahead()).await?;
        }
        match self.site.facts.desired() {
            Desired::Nothing(reason) => {
                Box::pin(self.withdraw(&reason.to_string())).await?;
                Ok(if reason == Absence::Deleted { BuildOutcome::Deleted } else { BuildOutcome::Skipped })
            }
            Desired::Version(version, Frozen::Pinned) => {
                self.restore(version).await?;
                match self.site.facts.without_pin() {
                    Desired::Newest(_) if self.site.is_stale => self.build().await,
                    Desired::Nothing(Absence::Deleted) => Ok(BuildOutcome::Deleted),
                    _ => Ok(BuildOutcome::Skipped),
                }
            }
            Desired::Version(version, reason) => {
                self.restore(version).await?;
                Ok(if reason == Frozen::ImportIsAhead { BuildOutcome::Current } else { BuildOutcome::Skipped })
            }
            Desired::Newest(last_good) => {
                // A build may be slow or fail, so the last good version is put in place first. If even
                // that fails, a build may still succeed, for example by downloading a lost blob.
                let restored = match last_good {
                    Some(version) => self.restore(version).await,
                    None => Ok(Box::pin(self.withdraw(&Absence::NeverBuilt.to_string())).await?),
                };
                if restored.is_ok() && !self.site.is_stale { Ok(BuildOutcome::Skipped) } else { self.build().await }
            }
        }
    }

    /// Builds what the records say: plan, download, stage, publish.
    async fn build(&self) -> Result<BuildOutcome, BuildError> {
        let Builder { data, planner, admission, settings, .. } = self.builder;
        if settings.limits.total_size.is_some() && !self.site.is_named && Box::pin(data.store.has_named_work()).await? {
            return Ok(BuildOutcome::Settling(Steady::after(GIVE_WAY_TO_NAMED)));
        }
        let planned = admission.admit(&self.site.name.did, &self.cancel, || Box::pin(planner.plan(&self.site)));
        let (plan, mut permits) = match planned.await? {
            Planned::Ready(admitted) => admitted,
            Planned::Later(outcome) => return Ok(outcome),
        };
        let downloads = plan.missing.iter().map(FromHost::claimed_size).fold(0, u64::saturating_add);
        let claim = Box::pin(plan.content.claim(data, &self.site, &settings.limits, downloads)).await?;
        let stager = Stager { claim: claim.clone(), ..self.stager(Origin::Records, settings.limits) };
        let staged = Box::pin(self.download_and_stage(*plan, stager, &mut permits)).await?;
        permits.finish_staging();
        Box::pin(publish(data, &self.site, staged, &settings.limits)).await?;
        Ok(BuildOutcome::Current)
    }

    async fn download_and_stage(
        &self,
        plan: Plan,
        stager: Stager,
        permits: &mut Permits<'_>,
    ) -> Result<StagedVersion, BuildError> {
        let Plan { content, missing } = plan;
        let claim = stager.claim.clone();
        let (announce, arrivals) = Arrivals::of(missing.iter().flat_map(|from_host| from_host.cids()));
        // Decoding while downloading is wasted if a download fails, so a retry does not do it.
        let overlaps = arrivals.len() > 1 && self.site.attempts == 0 && permits.try_stage_while_downloading();

        let mut site_size = content.layout.claimed_size;
        let download = async {
            let announce = announce;
            for from_host in missing {
                permits.move_to_host(from_host.pds.origin());
                let fetched = self.builder.downloader.fetch_all(from_host, &mut site_size, |cid| {
                    claim.iter().for_each(|claim| claim.downloaded(cid));
                    announce.send(cid);
                });
                self.unless_superseded(fetched).await??;
            }
            Ok(())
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
        let (data, Site { directory, last_good, name, .. }) = (&self.builder.data, &*self.site);
        let had_hidden_content = last_good.has_hidden_content;
        let is_outdated = directory.is_distrusted
            || !directory.is_announced
            || had_hidden_content
            || last_good.lacks_returned_content;
        if directory.is_served && !is_outdated && data.tree.holds(name, Some(directory.marks)) {
            return Ok(());
        }
        let _permit = self.unless_superseded(self.builder.admission.admit_restore()).await?;
        let restored = Box::pin(async {
            // The version was accepted before, so a limit that has been lowered since must not lose it.
            let content = Content::of_version(&data.store, name, version).await?;
            let staged = self.stager(Origin::LastGood, Limits::NONE).stage(content, None).await?;
            publish(data, &self.site, staged, &Limits::NONE).await
        });
        let restored = restored.await;
        *self.site = Box::pin(data.store.site(self.site.id)).await?;
        if restored.is_err() && had_hidden_content && !self.cancel.is_cancelled() {
            Box::pin(self.withdraw("it holds content that may not be served")).await?;
        }
        restored
    }

    async fn withdraw(&mut self, reason: &str) -> Result<(), BuildError> {
        let (data, name) = (self.builder.data.clone(), self.site.name.clone());
        self.builder.data.flush(unblock(move || data.tree.withdraw(&name)).await?).await?;
        if std::mem::take(&mut self.site.directory.is_served) {
            self.builder.data.store.set_served(self.site.id, false, true).await?;
            tracing::info!(site = %self.site.name, "withdrawn, since {reason}");
        }
        Ok(())
    }

    /// Whether an imported version is newer than the stored listing of one of its accounts.
    ///
    /// An archive can be forged. So once an account's real key is known, only a commit that it has signed counts.
    async fn is_import_ahead(&self) -> Result<bool, StoreError> {
        let Some(version_id) = self.site.facts.last_good else { return Ok(false) };
        let (mut snapshot, mut is_ahead) = (self.builder.data.store.snapshot().await?, false);
        for stored in snapshot.proofs(version_id).await?.iter().filter(|stored| !stored.is_hidden()) {
            let account = snapshot.account(&stored.did).await?;
            let (rev, document) = account.map(|account| (account.rev.clone(), account.document())).unwrap_or_default();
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
        let (data, site, cancel) = (self.builder.data.clone(), (*self.site).clone(), self.cancel.clone());
        Stager { data, site, origin, limits, cancel, claim: None }
    }

    async fn unless_superseded<T>(&self, work: impl Future<Output = T>) -> Result<T, BuildError> {
        self.cancel.run_until_cancelled(work).await.ok_or(BuildError::Superseded)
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
            BuildError::Download { owner, made_progress, .. } if remedy == Remedy::RetryPatiently => {
                (if *made_progress { 0 } else { self.site.attempts }, Some(owner.clone()))
            }
            _ => (self.site.attempts, None),
        };
        let wait = match remedy {
            Remedy::NewRecords => None,
            Remedy::RetryPatiently => Some(backoff(failures, LONGEST_BACKOFF)),
            // A large site that does not fit must not keep the disk busy with its attempts.
            Remedy::RetryOften => {
                Some(backoff(failures, LONGEST_LOCAL_BACKOFF).max((self.started.elapsed() * 4).min(LONGEST_BACKOFF)))
            }
        };
        let (failure, attempts) = (error.failure(), failures.saturating_add(1));
        let keeps_downloads = wait.is_some() && !matches!(error, BuildError::MirrorFull(_));
        BuildOutcome::Failed { failure, attempts, retry_at: wait.map(Steady::after), resync, keeps_downloads }
    }
}
