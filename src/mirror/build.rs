//! Makes the disk agree with the database for one site.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;
use url::Url;

use super::download::{self, Wanted};
use super::error::{BuildError, Remedy};
use super::lanes::{HEAVY, Lane, Lanes, Place};
use super::plan::{self, Planned};
use super::publish::{self, Plan};
use super::staging::Arrivals;
use super::{Mirror, Mode};
use crate::atproto::{Cid, Did};
use crate::clock;
use crate::disk::unblock;
use crate::store::{BuildOutcome, Origin, Site, StoreError};
use crate::wisp::SitePath;

const LONGEST_BACKOFF: Duration = Duration::from_secs(60 * 60);
const LONGEST_LOCAL_BACKOFF: Duration = Duration::from_secs(10);

/// A build that waits for a place holds no plan, so these bound memory as well as effort.
#[derive(Default)]
pub struct Shared {
    accounts: Lanes<Did, 4>,
    planning: Lane<4>,
    /// By the host that the missing blobs are on; `None` if there are none.
    hosts: Lanes<Option<url::Origin>, 8>,
    all: Lane<256>,
    publishing: Lane<8>,
    heavy: Lane<4>,
    /// Builds that decode as they download. Nobody waits for this lane, so a hanging host costs little.
    overlapping: Lane<4>,
    /// Apart from `publishing`, so that a takedown never queues behind a large site.
    restoring: Lane<4>,
}

/// Futures are boxed once they have a place, so that the thousands still waiting stay small.
pub async fn run(mirror: Arc<Mirror>, id: i64, cancel: CancellationToken) -> Result<(), StoreError> {
    let mut job = Job {
        site: Box::pin(mirror.data.store.site(id)).await?,
        mirror,
        cancel,
        started: Instant::now(),
        heavy: OnceLock::new(),
    };
    let outcome = match job.bring_up_to_date().await {
        Ok(outcome) => outcome,
        Err(BuildError::Superseded) => BuildOutcome::Settling(clock::now()),
        Err(error) => job.failure(&error),
    };
    Box::pin(job.mirror.data.store.finish_build(id, &outcome)).await?;
    job.mirror.may_have_garbage.notify_one();
    Ok(())
}

struct Job {
    mirror: Arc<Mirror>,
    site: Site,
    cancel: CancellationToken,
    started: Instant,
    heavy: OnceLock<Place>,
}

/// What a plan still lacks from one host.
struct Missing {
    pds: Url,
    blobs: Vec<(SitePath, Wanted)>,
}

impl Job {
    async fn bring_up_to_date(&mut self) -> Result<BuildOutcome, BuildError> {
        let is_ahead = self.site.imported && Box::pin(self.is_ahead_of_records()).await?;
        if self.site.is_deleted && self.site.followed && !is_ahead {
            Box::pin(self.withdraw("it has been deleted")).await?;
            return Ok(BuildOutcome::Deleted);
        }
        if let Some(reason) = self.site.hidden.clone() {
            Box::pin(self.withdraw(&reason)).await?;
            return Ok(BuildOutcome::Skipped);
        }
        if self.site.version_id.is_none() {
            Box::pin(self.withdraw("no version of it has been proven")).await?;
        }
        // Before anything that may be slow or fail, the last good version must be in place.
        let restored = self.restore().await;
        if restored.is_err() && self.site.holds_hidden_content && !self.cancel.is_cancelled() {
            Box::pin(self.withdraw("it holds content that may not be served")).await?;
        }
        if !self.site.followed || (restored.is_ok() && !self.site.stale) {
            return restored.map(|()| BuildOutcome::Skipped);
        }
        if is_ahead {
            return restored.map(|()| BuildOutcome::Current);
        }
        self.build().await
    }

    /// Whether an imported version is later than what is known of one of its accounts. Once an
    /// account's own key is known, only a commit that it has signed counts.
    async fn is_ahead_of_records(&self) -> Result<bool, StoreError> {
        let (Some(version_id), mut snapshot) = (self.site.version_id, self.mirror.data.store.snapshot().await?) else {
            return Ok(false);
        };
        let mut is_ahead = false;
        for stored in snapshot.proofs(version_id).await?.iter().filter(|stored| !stored.is_hidden) {
            let account = snapshot.account(&stored.did).await?;
            let (rev, document) = account.map(|account| (account.rev.clone(), account.document())).unwrap_or_default();
            if rev.is_some()
                && document.is_some_and(|document| !stored.open().is_ok_and(|it| it.commit.is_signed_by(&document)))
            {
                return Ok(false);
            }
            // An account that is not followed is listed only once a build has asked for it.
            let can_wait = stored.did == self.site.did || rev.is_some() || self.mirror.mode == Mode::Offline;
            is_ahead |= can_wait && rev.as_ref() < Some(&stored.rev);
        }
        Ok(is_ahead)
    }

    async fn withdraw(&mut self, reason: &str) -> Result<(), BuildError> {
        let (data, name) = (self.mirror.data.clone(), self.site.name());
        unblock(move || data.tree.withdraw(&name)).await?;
        if std::mem::take(&mut self.site.served) {
            self.mirror.data.store.set_served(self.site.id, false).await?;
            self.mirror.links_changed.notify_one();
            tracing::info!(site = %self.site.name(), "withdrawn, since {reason}");
        }
        Ok(())
    }

    async fn restore(&mut self) -> Result<(), BuildError> {
        let data = &self.mirror.data;
        let Some(version_id) = self.site.version_id else { return Ok(()) };
        let is_outdated = self.site.distrusted || self.site.holds_hidden_content || self.site.lacks_returned_content;
        if self.site.served && !is_outdated && data.tree.stamp(&self.site.name()) == Some(self.site.stamp) {
            return Ok(());
        }
        let _place = self.unless_superseded(self.mirror.builds.restoring.enter(())).await?;
        let restored = Box::pin(publish::restore(data, &self.site, version_id, &self.cancel)).await;
        self.mirror.links_changed.notify_one();
        let holds_hidden_content = self.site.holds_hidden_content && restored.is_err();
        self.site = Site { holds_hidden_content, ..Box::pin(data.store.site(self.site.id)).await? };
        restored
    }

    async fn build(&self) -> Result<BuildOutcome, BuildError> {
        let lanes = &self.mirror.builds;
        let _account = self.unless_superseded(lanes.accounts.enter(self.site.did.clone())).await?;
        let mut held = None;
        loop {
            let planning = match held {
                None => Some(self.unless_superseded(lanes.planning.enter(())).await?),
                Some(_) => None,
            };
            let wanted = match Box::pin(self.attempt(held.take(), planning)).await? {
                Ok(outcome) => return Ok(outcome),
                Err(lane) => lane,
            };
            let places = async { [lanes.hosts.enter(wanted.clone()).await, lanes.all.enter(()).await] };
            let places = self.unless_superseded(places).await?;
            held = Some((wanted, places));
        }
    }

    /// Builds as far as places are free. Otherwise drops its plan, and gives the lane to wait for.
    async fn attempt(
        &self,
        mut held: Option<(Option<url::Origin>, [Place; 2])>,
        mut planning: Option<Place>,
    ) -> Result<Result<BuildOutcome, Option<url::Origin>>, BuildError> {
        let (mirror, lanes, limits) = (&self.mirror, &self.mirror.builds, self.mirror.settings.limits);
        let (plan, hosts) = match plan::plan(mirror, &self.site).await? {
            Planned::Ready(plan, hosts) => (plan, hosts),
            Planned::Later(_) if mirror.mode == Mode::Offline => return Ok(Ok(BuildOutcome::Skipped)),
            Planned::Later(outcome) => return Ok(Ok(outcome)),
        };
        if plan.proof_size() > HEAVY && self.heavy.get().is_none() {
            drop((plan, held, planning));
            self.heavy.set(self.unless_superseded(lanes.heavy.enter(())).await?).ok();
            return Ok(Err(None));
        }
        // Pinned before looking, so that no blob is collected after we have counted on it.
        let (blobs, cost) = (plan.layout.blobs(), plan.least_cost());
        let pin = async |cost| {
            mirror.data.store.pin(&self.site, &blobs, cost, &limits).await?.map_err(BuildError::AccountFull)
        };
        pin(cost).await?;
        let (plan, missing, stored) = self.find_missing(plan, hosts).await;
        // Records need not say how large a blob is.
        if stored > cost {
            limits.site_size.check(stored, "the site")?;
            pin(stored).await?;
        }
        if mirror.mode == Mode::Offline && !missing.is_empty() {
            return Ok(Ok(BuildOutcome::Skipped));
        }
        // As blobs and then as files, or a site that cannot fit would first take all that is free.
        let to_fetch = missing.iter().flat_map(|missing| &missing.blobs).filter_map(|(_, wanted)| wanted.size);
        mirror
            .data
            .floor
            .check(mirror.data.tree.root(), to_fetch.fold(0, u64::saturating_add).saturating_mul(7) / 4)?;

        // The last place is kept for publishing; a site with nothing to download needs one too.
        if missing.is_empty() && held.is_none() {
            let Some(places) = lanes.try_enter(&None) else { return Ok(Err(None)) };
            held = Some((None, places));
        }
        let mut last = None;
        for from_host in missing {
            if let Some(earlier) = last.take() {
                self.download(earlier, plan.layout.claimed_size, |_| {}).await?;
            }
            let lane = Some(from_host.pds.origin());
            if held.as_ref().is_none_or(|(held, _)| *held != lane) {
                let Some(places) = lanes.try_enter(&lane) else { return Ok(Err(lane)) };
                held = Some((lane, places));
            }
            (planning, last) = (None, Some(from_host));
        }
        drop(planning);

        self.download_and_publish(last, plan).await?;
        drop(held);
        if !self.site.served {
            mirror.links_changed.notify_one();
        }
        Ok(Ok(BuildOutcome::Current))
    }

    async fn download_and_publish(&self, missing: Option<Missing>, mut plan: Plan) -> Result<(), BuildError> {
        let (mirror, size) = (&self.mirror, plan.layout.claimed_size);
        let publish = |plan| {
            publish::publish(&mirror.data, &self.site, plan, Origin::Records, mirror.settings.limits, &self.cancel)
        };
        if let Some(missing) = missing {
            // Decoding while downloading is wasted if a download fails, so a retry does not.
            let is_worth_it = missing.blobs.len() > 1 && self.site.attempts == 0;
            if let Some(_place) = is_worth_it.then(|| mirror.builds.overlapping.try_enter(())).flatten() {
                let (announce, arrived) = mpsc::channel();
                plan.arrivals =
                    Some(Arrivals { awaited: missing.blobs.iter().map(|(_, wanted)| wanted.cid).collect(), arrived });
                // If staging has failed, it says so itself.
                let download = self.download(missing, size, |cid| announce.send(cid).unwrap_or(()));
                return tokio::try_join!(biased; download, publish(plan)).map(drop);
            }
            self.download(missing, size, |_| {}).await?;
        }
        let _place = self.unless_superseded(mirror.builds.publishing.enter(())).await?;
        publish(plan).await
    }

    async fn download(&self, missing: Missing, site_size: u64, on_arrival: impl Fn(Cid)) -> Result<(), BuildError> {
        self.unless_superseded(download::fetch_all(&self.mirror, &missing.pds, missing.blobs, site_size, on_arrival))
            .await?
    }

    /// Also gives the size of the blobs that are there.
    async fn find_missing(&self, plan: Plan, hosts: BTreeMap<Did, Url>) -> (Plan, Vec<Missing>, u64) {
        let blobs = self.mirror.data.blobs.clone();
        unblock(move || {
            let (mut seen, mut by_host) = (BTreeSet::new(), BTreeMap::<&Url, Vec<_>>::new());
            let mut stored = 0;
            for (path, owned) in plan.layout.files.iter().filter(|(_, owned)| seen.insert(owned.file.content.blob)) {
                let cid = owned.file.content.blob;
                if let Some(size) = blobs.size(cid) {
                    stored += size;
                } else if let Some(pds) = hosts.get(&owned.owner) {
                    // Some publishers write zero for "unknown".
                    let size = owned.file.blob_size.filter(|size| *size > 0);
                    by_host
                        .entry(pds)
                        .or_default()
                        .push((path.clone(), Wanted { owner: owned.owner.clone(), cid, size }));
                }
            }
            let missing = by_host.into_iter().map(|(pds, blobs)| Missing { pds: pds.clone(), blobs }).collect();
            (plan, missing, stored)
        })
        .await
    }

    async fn unless_superseded<T>(&self, work: impl Future<Output = T>) -> Result<T, BuildError> {
        self.cancel.run_until_cancelled(work).await.ok_or(BuildError::Superseded)
    }

    fn failure(&self, error: &BuildError) -> BuildOutcome {
        if self.site.error.is_none() {
            tracing::warn!(site = %self.site.name(), "{error}");
        }
        self.mirror.metrics.fail(error.cause());
        let remedy = error.remedy();
        let (failures, doubted) = match error {
            // The record may have changed since, or the account may have moved.
            BuildError::Download { owner, made_progress, .. } if remedy == Remedy::RetryPatiently => {
                (if *made_progress { 0 } else { self.site.attempts }, Some(owner.clone()))
            }
            _ => (self.site.attempts, None),
        };
        let longest = match remedy {
            Remedy::NewRecords => None,
            Remedy::RetryOften => Some(LONGEST_LOCAL_BACKOFF),
            Remedy::RetryPatiently => Some(LONGEST_BACKOFF),
        };
        // A large site that does not fit must not keep the disk busy with its attempts.
        let rest = if remedy == Remedy::RetryOften {
            (self.started.elapsed() * 4).min(LONGEST_BACKOFF)
        } else {
            Duration::ZERO
        };
        let retry_at = longest.map(|longest| clock::after(clock::backoff(failures, longest).max(rest)));
        BuildOutcome::Failed { failure: error.failure(), attempts: failures.saturating_add(1), retry_at, doubted }
    }
}

impl Shared {
    fn try_enter(&self, host: &Option<url::Origin>) -> Option<[Place; 2]> {
        Some([self.hosts.try_enter(host.clone())?, self.all.try_enter(())?])
    }
}
