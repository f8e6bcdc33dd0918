//! When a build may take each of its steps.
//!
//! A plan holds a site's whole layout and its proofs. A build that has to wait for a host drops its plan
//! and makes it again later, so these limits bound memory as well as effort.

use tokio_util::sync::CancellationToken;
use url::Origin;

use super::error::BuildError;
use super::plan::{Plan, Planned};
use crate::atproto::Did;
use crate::work::{ConcurrencyLimit, HEAVY_JOB_SIZE, KeyedConcurrencyLimit, Permit};

pub struct Admission {
    per_account: KeyedConcurrencyLimit<Did>,
    planning: ConcurrencyLimit,
    /// By the PDS that a build downloads from. Builds with nothing to download share the key `None`.
    per_host: KeyedConcurrencyLimit<Option<Origin>>,
    /// Builds that are past planning.
    total: ConcurrencyLimit,
    /// Builds with megabytes of records.
    heavy: ConcurrencyLimit,
    staging: ConcurrencyLimit,
    /// Each of these blocks a thread for as long as its host takes. No build waits for one.
    staging_while_downloading: ConcurrencyLimit,
    /// Separate from `staging`, so that taking out hidden content never queues behind a large site.
    restoring: ConcurrencyLimit,
}

impl Default for Admission {
    fn default() -> Self {
        Self {
            per_account: KeyedConcurrencyLimit::new(64),
            planning: ConcurrencyLimit::new(4),
            per_host: KeyedConcurrencyLimit::new(96),
            total: ConcurrencyLimit::new(256),
            heavy: ConcurrencyLimit::new(4),
            staging: ConcurrencyLimit::new(8),
            staging_while_downloading: ConcurrencyLimit::new(4),
            restoring: ConcurrencyLimit::new(4),
        }
    }
}

impl Admission {
    /// Calls `make_plan` until it has a plan that there are permits for.
    pub async fn admit<F>(
        &self,
        account: &Did,
        cancel: &CancellationToken,
        make_plan: impl Fn() -> F,
    ) -> Result<Planned<(Box<Plan>, Permits<'_>)>, BuildError>
    where
        F: Future<Output = Result<Planned<Box<Plan>>, BuildError>>,
    {
        let account = cancel
            .run_until_cancelled(self.per_account.acquire(account.clone()))
            .await;
        let _account = account.ok_or(BuildError::Superseded)?;
        let mut permits = Permits {
            admission: self,
            _account,
            heavy: None,
            host: None,
            total: None,
            staging: None,
        };
        loop {
            // A build that has waited for its host's permit is bounded by that one.
            let planning = match permits.host {
                None => Some(
                    cancel
                        .run_until_cancelled(self.planning.acquire())
                        .await
                        .ok_or(BuildError::Superseded)?,
                ),
                Some(_) => None,
            };
            let plan = match make_plan().await? {
                Planned::Ready(plan) => plan,
                Planned::Later(outcome) => return Ok(Planned::Later(outcome)),
            };
            let needs = Needs {
                is_heavy: plan.content.proof_size() > HEAVY_JOB_SIZE,
                host: plan.missing.first().map(|from_host| from_host.pds.origin()),
            };
            if permits.try_acquire(&needs) {
                return Ok(Planned::Ready((plan, permits)));
            }
            drop((plan, planning));
            cancel
                .run_until_cancelled(permits.acquire(needs))
                .await
                .ok_or(BuildError::Superseded)?;
        }
    }

    pub async fn admit_restore(&self) -> Permit {
        self.restoring.acquire().await
    }
}

/// What a plan needs before its downloads can start.
struct Needs {
    is_heavy: bool,
    host: Option<Origin>,
}

/// What one build holds.
pub struct Permits<'a> {
    admission: &'a Admission,
    _account: Permit,
    heavy: Option<Permit>,
    host: Option<(Option<Origin>, Permit)>,
    total: Option<Permit>,
    staging: Option<Permit>,
}

impl Permits<'_> {
    /// For a site with blobs on several hosts, which are downloaded one host after another.
    pub fn move_to_host(&mut self, host: Origin) {
        let host = Some(host);
        if !self.holds(&host) {
            // The permit of `total` is kept, since this build keeps its plan. With it in hand, waiting
            // for a host could deadlock against builds that hold the host's and wait for `total`. So
            // where the host has none free, the downloads go ahead under the client's own limits.
            self.host = self
                .admission
                .per_host
                .try_acquire(host.clone())
                .map(|permit| (host, permit));
        }
    }

    pub async fn wait_to_stage(&mut self) {
        self.staging = Some(self.admission.staging.acquire().await);
    }

    /// Publishing mostly waits for the disk, and the more builds wait together, the fewer flushes they need.
    pub fn finish_staging(&mut self) {
        self.staging = None;
    }

    pub fn try_stage_while_downloading(&mut self) -> bool {
        self.staging = self.admission.staging_while_downloading.try_acquire();
        self.staging.is_some()
    }

    fn holds(&self, host: &Option<Origin>) -> bool {
        self.host.as_ref().is_some_and(|(held, _)| held == host)
    }

    fn try_acquire(&mut self, needs: &Needs) -> bool {
        let admission = self.admission;
        if needs.is_heavy && self.heavy.is_none() {
            self.heavy = admission.heavy.try_acquire();
        }
        // Another build may have fetched the blobs meanwhile. The permit that is held then serves.
        if !self.holds(&needs.host) && (needs.host.is_some() || self.host.is_none()) {
            self.host = admission
                .per_host
                .try_acquire(needs.host.clone())
                .map(|permit| (needs.host.clone(), permit));
        }
        self.total = self.total.take().or_else(|| admission.total.try_acquire());
        (self.heavy.is_some() || !needs.is_heavy) && self.host.is_some() && self.total.is_some()
    }

    async fn acquire(&mut self, needs: Needs) {
        (self.host, self.total) = (None, None);
        if needs.is_heavy && self.heavy.is_none() {
            self.heavy = Some(self.admission.heavy.acquire().await);
        }
        self.host = Some((needs.host.clone(), self.admission.per_host.acquire(needs.host).await));
        self.total = Some(self.admission.total.acquire().await);
    }
}
