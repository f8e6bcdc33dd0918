//! The first step of a build: reads a site's records, and works out its files and the blobs that are missing.
//!
//! A plan is only made of records that are all there and have settled. Otherwise it says what the site waits for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::BuilderConfig;
use super::blueprint::Blueprint;
use super::download::{Downloads, FromHost, MissingBlob, WantedBlob};
use super::error::BuildError;
use super::intake::{Intake, Reserved};
use super::records::{RecordReader, Survey};
use super::workspace::Workspace;
use crate::atproto::Did;
use crate::clock::Steady;
use crate::data::blobs::Blobs;
use crate::data::store::{BuildOutcome, Site};
use crate::disk::unblock;
use crate::wisp::expand::{Layout, expand, expand_what_it_can};
use crate::wisp::gather::{MAX_ACCOUNTS, SiteRecords};
use crate::work::{KeyedRateLimit, Mode};

/// The rate limit on accounts that we first meet in a subfs reference. Without it, one author could make us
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
    pub reserved: Reserved,
    pub downloads: Downloads,
}

pub struct Planner {
    workspace: Arc<Workspace>,
    config: BuilderConfig,
    /// By the author of the site.
    new_accounts: KeyedRateLimit<Did>,
}

/// What one snapshot of the database holds for a site.
struct Gathered {
    survey: Survey,
    /// A fault in the records does not count while the site has to wait, since the deploy may be unfinished.
    records: Result<SiteRecords, BuildError>,
}

/// Which of a site's blobs the blob store has.
struct Stock {
    downloads: Downloads,
    /// The size of the blobs that are there.
    stored_size: u64,
}

impl Planner {
    pub fn new(workspace: Arc<Workspace>, config: BuilderConfig) -> Self {
        Self {
            workspace,
            config,
            new_accounts: KeyedRateLimit::new(NEW_ACCOUNT_INTERVAL * MAX_ACCOUNTS as u32),
        }
    }

    pub async fn plan(&self, site: &Site, extent: Extent) -> Result<Planned<Box<Plan>>, BuildError> {
        let is_offline = self.config.mode == Mode::Offline;
        let Gathered { mut survey, records } = self.read_records(site).await?;
        if extent == Extent::Partial {
            survey.give_up_on_failing_accounts(&site.name.did);
        }
        if let Some(outcome) = survey.reason_to_wait(self.config.settle, Steady::now()) {
            let outcome = if is_offline { BuildOutcome::Skipped } else { outcome };
            return Ok(Planned::Later(outcome));
        }

        let records = records?;
        let layout = match (extent, survey.malformed.take()) {
            (Extent::Whole, Some(fault)) => return Err(fault.into()),
            (Extent::Whole, None) => unblock(move || expand(&records)).await?,
            (Extent::Partial, _) => unblock(move || expand_what_it_can(&records)).await?,
        };
        let hosts = survey.hosts();
        let proofs = survey.into_proofs();

        let plan = self
            .reserve_and_take_stock(site, Blueprint { layout, proofs }, hosts)
            .await?;
        if is_offline && !plan.downloads.is_empty() {
            return Ok(Planned::Later(BuildOutcome::Skipped));
        }
        // A download takes room as a blob and again as a file, which is at least three quarters as large.
        // Without this check, a site that cannot fit would first take all the space that is free.
        let space_needed = plan.downloads.claimed_size().saturating_mul(7) / 4;
        self.workspace.data.check_free_space(space_needed)?;
        Ok(Planned::Ready(Box::new(plan)))
    }

    /// Reads the site's records from one snapshot.
    ///
    /// A change to a subfs record queues only the sites that are stored as using it. A change that came just before
    /// this site was stored as one of them would be missed. So whenever that list has to change, the records are read
    /// again afterwards.
    async fn read_records(&self, site: &Site) -> Result<Gathered, BuildError> {
        loop {
            let mut snapshot = self.workspace.database.snapshot().await?;
            let mut survey = Survey::default();
            let mut reader = RecordReader {
                snapshot: &mut snapshot,
                survey: &mut survey,
            };
            let records = reader.gather(&site.name, self.config.limits).await;

            let stored_subjects = snapshot.subjects(site.id).await?;
            if stored_subjects == survey.subjects {
                return Ok(Gathered { survey, records });
            }
            drop(snapshot);
            self.store_subjects(site, &survey).await?;
        }
    }

    async fn store_subjects(&self, site: &Site, survey: &Survey) -> Result<(), BuildError> {
        let may_add_accounts = |count: u32| {
            let author = site.name.did.clone();
            let cost = NEW_ACCOUNT_INTERVAL * count;
            self.new_accounts.with(author, |limit| limit.try_spend(cost))
        };
        let builds = &self.workspace.builds;
        let is_stored = builds.set_subjects(site.id, &survey.subjects, may_add_accounts).await?;
        if !is_stored {
            return Err(BuildError::TooManyNewAccounts);
        }
        Ok(())
    }

    async fn reserve_and_take_stock(
        &self,
        site: &Site,
        blueprint: Blueprint,
        hosts: BTreeMap<Did, Url>,
    ) -> Result<Plan, BuildError> {
        let limits = &self.config.limits;
        let intake = Intake {
            workspace: &self.workspace,
            site,
            limits,
        };
        let reserved_size = blueprint.least_cost();
        let reserved = intake.reserve(blueprint).await?;

        let blobs = self.workspace.data.blobs.clone();
        let (reserved, stock) = unblock(move || {
            let stock = Stock::take(&reserved.blueprint().layout, &hosts, &blobs);
            (reserved, stock)
        })
        .await;

        // Records need not say how large a blob is, so the site may be larger than they claim.
        if stock.stored_size > reserved_size {
            limits.site_size.check(stock.stored_size, "the site")?;
            let cids = reserved.blueprint().layout.blobs();
            intake.reserve_size(&cids, stock.stored_size).await?;
        }
        Ok(Plan {
            reserved,
            downloads: stock.downloads,
        })
    }
}

impl Stock {
    /// `hosts` has the PDS of each account. This blocks.
    fn take(layout: &Layout, hosts: &BTreeMap<Did, Url>, blobs: &Blobs) -> Self {
        let mut seen = BTreeSet::new();
        let mut missing: BTreeMap<&Url, Vec<MissingBlob>> = BTreeMap::new();
        let mut stored_size = 0;
        for (path, owned) in &layout.files {
            let cid = owned.file.content.blob;
            let is_first_use = seen.insert(cid);
            if !is_first_use {
                continue;
            }

            if let Some(size) = blobs.size(cid) {
                stored_size += size;
            } else if let Some(pds) = hosts.get(&owned.owner) {
                let wanted = WantedBlob {
                    owner: owned.owner.clone(),
                    cid,
                    // Some publishers write zero for "unknown".
                    size: owned.file.blob_size.filter(|size| *size > 0),
                };
                let path = path.clone();
                missing.entry(pds).or_default().push(MissingBlob { path, wanted });
            }
        }

        let mut by_host = Vec::new();
        for (pds, blobs) in missing {
            let pds = pds.clone();
            by_host.push(FromHost { pds, blobs });
        }
        let downloads = Downloads {
            by_host,
            site_size: layout.claimed_size,
        };
        Self { downloads, stored_size }
    }
}
