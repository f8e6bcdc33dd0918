//! When a build may take each of its steps.
//!
//! A plan holds a site's whole layout and its proofs. A build that has to wait for a host drops its plan
//! and makes it again later, so these limits bound memory as well as effort.

use tokio_util::sync::CancellationToken;
use url::Origin;

use super::error::{BuildError, unless_superseded};
use super::plan::{Plan, Planned};
use crate::atproto::Did;
use crate::work::{ConcurrencyLimit, HEAVY_JOB_SIZE, KeyedConcurrencyLimit, Permit};

/// The PDS that a build downloads from. Builds with nothing to download share the key `None`.
type HostKey = Option<Origin>;

/// The limits on how many builds may be at each step.
pub struct Admission {
    /// The builds of one account's sites, from before their first plan to their end.
    per_account: KeyedConcurrencyLimit<Did>,
    planning: ConcurrencyLimit,
    /// Builds that are past planning, by host.
    per_host: KeyedConcurrencyLimit<HostKey>,
    /// All builds that are past planning.
    total: ConcurrencyLimit,
    /// Builds with megabytes of records.
    heavy: ConcurrencyLimit,
    /// Builds that stage with all of their blobs in the store.
    staging: ConcurrencyLimit,
    /// Each of these blocks a thread for as long as its host takes. A build that gets no such permit does not wait for
    /// one, but stages after its downloads.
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

/// A plan, with the permits to start on it.
pub struct Admitted<'a> {
    pub plan: Box<Plan>,
    pub permits: Permits<'a>,
}

impl Admission {
    /// Calls `make_plan` until it has a plan that there are permits for.
    ///
    /// Only a plan tells which permits a build needs, but a plan is too large to hold while waiting for them. So a
    /// build that cannot have them at once drops its plan, waits, and plans again. The new plan may need other permits.
    pub async fn admit<F>(
        &self,
        account: &Did,
        cancel: &CancellationToken,
        make_plan: impl Fn() -> F,
    ) -> Result<Planned<Admitted<'_>>, BuildError>
    where
        F: Future<Output = Result<Planned<Box<Plan>>, BuildError>>,
    {
        let account_permit = unless_superseded(cancel, self.per_account.acquire(account.clone())).await?;
        let mut permits = Permits {
            admission: self,
            _account: account_permit,
            heavy: None,
            host: None,
            total: None,
            staging: None,
        };
        loop {
            // A build that has waited for its host's permit is bounded by that one.
            let mut planning_permit = None;
            if permits.host.is_none() {
                planning_permit = Some(unless_superseded(cancel, self.planning.acquire()).await?);
            }
            let plan = match make_plan().await? {
                Planned::Ready(plan) => plan,
                Planned::Later(outcome) => return Ok(Planned::Later(outcome)),
            };

            let needs = Needs::of(&plan);
            permits.acquire_what_is_free(&needs);
            if permits.satisfy(&needs) {
                return Ok(Planned::Ready(Admitted { plan, permits }));
            }

            drop(plan);
            drop(planning_permit);
            unless_superseded(cancel, permits.acquire(&needs)).await?;
        }
    }

    pub async fn admit_restore(&self) -> Permit {
        self.restoring.acquire().await
    }

    fn try_admit_to_host(&self, host: &HostKey) -> Option<HostPermit> {
        let permit = self.per_host.try_acquire(host.clone())?;
        Some(HostPermit {
            host: host.clone(),
            _permit: permit,
        })
    }
}

/// What a plan needs before its downloads can start.
struct Needs {
    is_heavy: bool,
    host: HostKey,
}

impl Needs {
    fn of(plan: &Plan) -> Self {
        Self {
            is_heavy: plan.reserved.blueprint().proof_size() > HEAVY_JOB_SIZE,
            host: plan.downloads.first_host(),
        }
    }
}

struct HostPermit {
    host: HostKey,
    _permit: Permit,
}

/// What one build holds. Dropping it gives all of them back.
pub struct Permits<'a> {
    admission: &'a Admission,
    _account: Permit,
    heavy: Option<Permit>,
    host: Option<HostPermit>,
    total: Option<Permit>,
    /// Of either kind of staging.
    staging: Option<Permit>,
}

impl Permits<'_> {
    /// For a site with blobs on several hosts, which are downloaded one host after another.
    ///
    /// The build keeps its plan, and so its permit of `total`. With that in hand, waiting for a host could deadlock
    /// against builds that hold the host's permits and wait for `total`. So where the host has none free, the downloads
    /// go ahead under the client's own limits.
    pub fn move_to_host(&mut self, host: Origin) {
        let host = Some(host);
        if !self.holds(&host) {
            self.host = self.admission.try_admit_to_host(&host);
        }
    }

    pub async fn wait_to_stage(&mut self) {
        self.staging = Some(self.admission.staging.acquire().await);
    }

    /// Returns whether the build has got the permit.
    pub fn try_stage_while_downloading(&mut self) -> bool {
        self.staging = self.admission.staging_while_downloading.try_acquire();
        self.staging.is_some()
    }

    /// Publishing needs no permit. It mostly waits for the disk, and the more builds wait together, the fewer flushes
    /// they need.
    pub fn finish_staging(&mut self) {
        self.staging = None;
    }

    fn holds(&self, host: &HostKey) -> bool {
        self.host.as_ref().is_some_and(|held| held.host == *host)
    }

    fn acquire_what_is_free(&mut self, needs: &Needs) {
        if needs.is_heavy && self.heavy.is_none() {
            self.heavy = self.admission.heavy.try_acquire();
        }
        // Another build may have fetched the blobs while this one waited for their host. That host's permit will do.
        let has_spare_permit = needs.host.is_none() && self.host.is_some();
        if !self.holds(&needs.host) && !has_spare_permit {
            self.host = self.admission.try_admit_to_host(&needs.host);
        }
        if self.total.is_none() {
            self.total = self.admission.total.try_acquire();
        }
    }

    fn satisfy(&self, needs: &Needs) -> bool {
        let lacks_heavy = needs.is_heavy && self.heavy.is_none();
        !lacks_heavy && self.host.is_some() && self.total.is_some()
    }

    /// Every build waits for these permits in the same order, and holds none of the later ones meanwhile. So no two
    /// builds can wait for each other.
    async fn acquire(&mut self, needs: &Needs) {
        self.host = None;
        self.total = None;

        if needs.is_heavy && self.heavy.is_none() {
            self.heavy = Some(self.admission.heavy.acquire().await);
        }
        let permit = self.admission.per_host.acquire(needs.host.clone()).await;
        self.host = Some(HostPermit {
            host: needs.host.clone(),
            _permit: permit,
        });
        self.total = Some(self.admission.total.acquire().await);
    }
}
