//! The first step of a round: finds out how the backup differs from the mirror, and makes a [`Plan`].

use std::collections::{BTreeMap, BTreeSet};

use futures_util::{StreamExt, stream};

use super::comparison::{Comparison, compare};
use super::holdings::HeldContent;
use super::round::{CopyContext, FILES_PER_BATCH, Plan, Round};
use super::site_plan::{DecisionsStep, SiteCopies, SitePlan};
use crate::atproto::Cid;
use crate::backup::offsite::Result;
use crate::backup::offsite::location::Listed;
use crate::data::ledger::decisions::{Revised, SiteDecisions};
use crate::data::ledger::version::VersionOutline;
use crate::data::ledger::{FileName, Key, Ledger, Stamp, VersionName};
use crate::data::store::BackupFile;
use crate::disk::{DiskError, unblock};

/// What reading a file in both places has shown.
enum Inspection {
    /// The mirror's has changed since the listing.
    Deferred,
    /// The backup does not have it after all.
    Absent,
    Compared {
        comparison: Comparison,
        theirs: Listed,
        /// If it is a version that will be replaced: the blobs that it lists.
        replaced_blobs: Vec<Cid>,
    },
}

/// What reading the mirror's decisions about a site has given.
enum OurDecisions {
    Sound(SiteDecisions),
    Damaged,
    /// The file has changed since the listing.
    Deferred,
}

impl Round<'_> {
    pub async fn plan(&mut self) -> Result<Plan> {
        let disputed = self.inspect_doubtful_files().await?;
        let mut plan = Plan::default();

        for &name in self.listing.keys() {
            if !matches!(name, FileName::Account(_) | FileName::Identity(_)) || self.is_held(name) {
                continue;
            }
            if disputed.contains(&name) {
                self.copied.problems.push(format!(
                    "{name} there is later than the mirror's; copy it into blobs/, and run `verify --repair`"
                ));
            } else {
                plan.steps.early_decisions.push(name);
            }
        }

        for batch in self.sites_that_differ().chunks(FILES_PER_BATCH) {
            for (site, decisions) in self.read_our_decisions(batch).await? {
                self.plan_site(site, decisions, &disputed, &mut plan);
            }
        }

        // They stay so until they are removed, even if this round fails before that.
        let held_and_gone = self.holdings.versions().filter(|name| plan.gone.contains(name));
        let held_and_gone: Vec<VersionName> = held_and_gone.collect();
        self.holdings.unsettled.extend(held_and_gone);
        Ok(plan)
    }

    /// Compares each file that the backup has, and that is not known to be as ours. Returns the disputed ones.
    async fn inspect_doubtful_files(&mut self) -> Result<BTreeSet<FileName>> {
        let mut doubtful = Vec::new();
        for (&name, &stamp) in &self.listing {
            match self.holdings.content(name) {
                None => {}
                Some(HeldContent::CopyOf(copied)) if copied == stamp => {}
                Some(HeldContent::Released) if name.is_written_once() => {}
                Some(_) => doubtful.push((name, stamp)),
            }
        }

        let context = self.context;
        let mut disputed = BTreeSet::new();
        for batch in doubtful.chunks(FILES_PER_BATCH) {
            let inspections: Vec<_> = stream::iter(batch.to_vec())
                .map(|(name, stamp)| inspect(context, name, stamp))
                .buffered(context.location.concurrency())
                .collect()
                .await;

            let mut good = Vec::new();
            for (&(name, stamp), inspection) in batch.iter().zip(inspections) {
                match inspection? {
                    Inspection::Deferred => {
                        self.deferred.insert(name);
                    }
                    Inspection::Absent => {
                        self.holdings.files.remove(&name);
                    }
                    Inspection::Compared {
                        comparison: Comparison::Good,
                        theirs,
                        ..
                    } => good.push(BackupFile {
                        name,
                        tag: theirs.fingerprint(),
                        stamp: Some(stamp),
                    }),
                    Inspection::Compared {
                        comparison: Comparison::Outdated,
                        theirs,
                        replaced_blobs,
                    } => {
                        context.backups.add_loose_blobs(self.backup, &replaced_blobs).await?;
                        self.outdated.insert(name, theirs.tag);
                    }
                    Inspection::Compared { .. } => {
                        disputed.insert(name);
                    }
                }
            }
            self.holdings.record(&context.backups, self.backup, &good).await?;
        }
        Ok(disputed)
    }

    /// The sites that have a file in only one of the two places, or an unsettled version.
    fn sites_that_differ(&self) -> Vec<Key> {
        let not_held = self.listing.keys().filter(|name| !self.is_held(**name));
        let not_ours = self
            .holdings
            .files
            .keys()
            .filter(|name| !self.listing.contains_key(name));

        let mut sites: BTreeSet<Key> = not_held.chain(not_ours).filter_map(|name| name.site()).collect();
        sites.extend(self.holdings.unsettled.iter().map(|name| name.site));
        sites.into_iter().collect()
    }

    async fn read_our_decisions(&self, sites: &[Key]) -> Result<Vec<(Key, OurDecisions)>, DiskError> {
        let stamp_of = |site: &Key| self.listing.get(&FileName::Site(*site)).copied();
        let listed: Vec<(Key, Option<Stamp>)> = sites.iter().map(|site| (*site, stamp_of(site))).collect();

        let ledger = self.context.ledger.clone();
        let read = move |(site, stamp)| Ok((site, read_decisions(&ledger, site, stamp)?));
        unblock(move || listed.into_iter().map(read).collect()).await
    }

    fn plan_site(&mut self, site: Key, decisions: OurDecisions, disputed: &BTreeSet<FileName>, plan: &mut Plan) {
        let decisions_file = FileName::Site(site);
        let decided = match decisions {
            OurDecisions::Sound(decided) => decided,
            OurDecisions::Damaged => {
                self.possibly_erased.insert(site);
                return self.report_damage(decisions_file);
            }
            OurDecisions::Deferred => {
                self.possibly_erased.insert(site);
                self.deferred.insert(decisions_file);
                return;
            }
        };

        let copies = self.copies_of(site, decided, disputed);
        if copies.held.iter().any(|name| name.epoch < copies.decided.epoch) {
            self.possibly_erased.insert(site);
        }
        let steps = match copies.plan() {
            SitePlan::Agreed(steps) => steps,
            SitePlan::Disputed => return self.report_dispute(site, &copies.ours),
        };

        match steps.decisions {
            DecisionsStep::NotNeeded => {}
            DecisionsStep::BeforeAnchor => plan.steps.early_decisions.push(decisions_file),
            DecisionsStep::AfterAnchor => plan.steps.late_decisions.push(site),
        }
        plan.steps.anchors.extend(steps.anchor);
        plan.steps.other_versions.extend(steps.others);
        plan.gone.extend(steps.gone);
    }

    fn copies_of(&self, site: Key, decided: SiteDecisions, disputed: &BTreeSet<FileName>) -> SiteCopies {
        let decisions_file = FileName::Site(site);
        let have_we_decisions = self.listing.contains_key(&decisions_file);
        let has_only_backup_decisions = self.holdings.files.contains_key(&decisions_file) && !have_we_decisions;
        let are_backup_decisions_later = disputed.contains(&decisions_file);

        let mut copies = SiteCopies {
            decided,
            has_new_decisions: have_we_decisions && !self.is_held(decisions_file),
            has_disputed_decisions: are_backup_decisions_later || has_only_backup_decisions,
            ours: versions_of(site, &self.listing),
            held: versions_of(site, &self.holdings.files),
            ..SiteCopies::default()
        };
        for &version in &copies.ours {
            let name = FileName::Version(version);
            if !self.is_held(name) || self.holdings.unsettled.contains(&version) {
                copies.to_copy.push(version);
            }
            if disputed.contains(&name) {
                copies.disputed_versions.push(version);
            }
        }
        copies
    }

    pub fn report_damage(&mut self, name: FileName) {
        let problem = format!("the mirror's blobs/{name} is damaged; `verify --repair` may mend that");
        self.copied.problems.push(problem);
        self.failed.insert(name);
    }

    fn report_dispute(&mut self, site: Key, ours: &[VersionName]) {
        let summary = ours.last().and_then(|name| self.context.ledger.summary(*name).ok());
        let site = match summary {
            Some(summary) => summary.site().to_string(),
            None => format!("the site of {}", FileName::Site(site)),
        };
        self.copied.problems.push(format!(
            "it has a later or another history of {site}, so that site is left as it is there; \
             copy its files into blobs/ and run `verify --repair`, or choose another location"
        ));
    }
}

async fn inspect(context: &CopyContext, name: FileName, stamp: Stamp) -> Result<Inspection> {
    let Some(fetched) = context.location.read(name).await? else {
        return Ok(Inspection::Absent);
    };
    let ledger = context.ledger.clone();
    let their_bytes = fetched.bytes.clone();
    let theirs = fetched.listed.clone();

    unblock(move || {
        let Some(our_bytes) = ledger.read_listed(name, stamp)? else {
            return Ok(Inspection::Deferred);
        };
        let comparison = compare(name, &our_bytes, &their_bytes);

        let mut replaced_blobs = Vec::new();
        if comparison == Comparison::Outdated
            && let Some(version) = name.version()
            && let Some(outline) = VersionOutline::of_file(version, &their_bytes)
        {
            replaced_blobs = outline.blobs;
        }
        Ok(Inspection::Compared {
            comparison,
            theirs,
            replaced_blobs,
        })
    })
    .await
}

/// `stamp` is `None` if the site had no file when the ledger was listed. This blocks.
fn read_decisions(ledger: &Ledger, site: Key, stamp: Option<Stamp>) -> Result<OurDecisions, DiskError> {
    let Some(stamp) = stamp else {
        return Ok(OurDecisions::Sound(SiteDecisions::default()));
    };
    let Some(bytes) = ledger.read_listed(FileName::Site(site), stamp)? else {
        return Ok(OurDecisions::Deferred);
    };
    match Revised::from_bytes(&bytes) {
        Some(revised) => Ok(OurDecisions::Sound(revised.decided)),
        None => Ok(OurDecisions::Damaged),
    }
}

fn versions_of<T>(site: Key, files: &BTreeMap<FileName, T>) -> Vec<VersionName> {
    let lowest = VersionName {
        site,
        epoch: 0,
        number: 0,
    };
    let from_lowest = files.range(FileName::Version(lowest)..);
    let versions = from_lowest.map_while(|(name, _)| name.version());
    versions.take_while(|name| name.site == site).collect()
}
