//! Decides which of one site's files to copy, in which order, and which to remove. There is no I/O here.
//!
//! A kill can come between any two writes, and the backup must restore rightly then too. Three things could go wrong:
//!
//! - A version that arrives before the site's decisions would be served although its author has deleted the site.
//! - Decisions that arrive before a version would expire the only versions that the backup has.
//! - An old version that arrives before the newest would be served in its place.
//!
//! So the *anchor* goes before the other versions: the pinned version, or else the newest. The decisions go before the
//! anchor if the backup has no version that they could expire, and after it otherwise.

use crate::data::ledger::VersionName;
use crate::data::ledger::decisions::SiteDecisions;

/// One site in the mirror and in the backup. Each list is in rising order.
#[derive(Default)]
pub struct SiteCopies {
    /// The mirror's decisions.
    pub decided: SiteDecisions,
    /// Whether the backup lacks them.
    pub has_new_decisions: bool,
    /// The mirror's versions.
    pub ours: Vec<VersionName>,
    /// The backup's versions.
    pub held: Vec<VersionName>,
    /// Those of `ours` that the backup lacks, or may lack blobs of.
    pub to_copy: Vec<VersionName>,
    /// The versions that both have, with different contents.
    pub disputed_versions: Vec<VersionName>,
    /// Whether the backup has decisions that the mirror does not know of.
    pub has_disputed_decisions: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum SitePlan {
    /// The backup has a history of the site that the mirror does not share. Mixing the two would spoil both.
    Disputed,
    Agreed(SiteSteps),
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct SiteSteps {
    pub decisions: DecisionsStep,
    /// `None` if the backup has it already.
    pub anchor: Option<VersionName>,
    pub others: Vec<VersionName>,
    /// The versions, in either place, that the decisions have ended.
    pub gone: Vec<VersionName>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DecisionsStep {
    #[default]
    NotNeeded,
    BeforeAnchor,
    AfterAnchor,
}

impl SiteCopies {
    pub fn plan(&self) -> SitePlan {
        let to_copy: Vec<VersionName> = self.kept(&self.to_copy).collect();
        if self.is_disputed() {
            // A mirror that was restored without this site has nothing to say about it, and is not at fault.
            let has_anything_to_copy = self.has_new_decisions || !to_copy.is_empty();
            return if has_anything_to_copy {
                SitePlan::Disputed
            } else {
                SitePlan::Agreed(SiteSteps::default())
            };
        }

        let anchor = self.anchor();
        let mut steps = SiteSteps {
            decisions: self.decisions_step(),
            ..SiteSteps::default()
        };
        for name in to_copy.into_iter().rev() {
            if Some(name) == anchor {
                steps.anchor = Some(name);
            } else {
                steps.others.push(name);
            }
        }

        steps.gone = [&self.ours[..], &self.held[..]].concat();
        steps.gone.retain(|name| self.decided.is_gone(*name));
        steps.gone.sort();
        steps.gone.dedup();
        SitePlan::Agreed(steps)
    }

    fn kept<'a>(&'a self, names: &'a [VersionName]) -> impl Iterator<Item = VersionName> + 'a {
        names.iter().copied().filter(|name| !self.decided.is_gone(*name))
    }

    fn newest_of(&self, names: &[VersionName]) -> Option<VersionName> {
        self.kept(names).filter(|name| !name.is_partial()).last()
    }

    fn is_disputed(&self) -> bool {
        let has_other_content = self.kept(&self.disputed_versions).next().is_some();
        // Our decisions say nothing of such a version, so a deletion in them would not withdraw it.
        let has_later_version = self.newest_of(&self.held) > self.newest_of(&self.ours);
        self.has_disputed_decisions || has_other_content || has_later_version
    }

    fn anchor(&self) -> Option<VersionName> {
        let pinned = self
            .kept(&self.ours)
            .find(|name| Some(name.number) == self.decided.pinned);
        pinned.or_else(|| self.newest_of(&self.ours))
    }

    fn decisions_step(&self) -> DecisionsStep {
        let is_of_this_history = |name: &VersionName| name.epoch == self.decided.epoch && !name.is_partial();
        if !self.has_new_decisions {
            DecisionsStep::NotNeeded
        } else if self.held.iter().any(is_of_this_history) {
            DecisionsStep::AfterAnchor
        } else {
            DecisionsStep::BeforeAnchor
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::ledger::Key;

    fn version(number: u64) -> VersionName {
        VersionName {
            site: Key::MIRROR,
            epoch: 0,
            number,
        }
    }

    fn versions(numbers: &[u64]) -> Vec<VersionName> {
        numbers.iter().copied().map(version).collect()
    }

    fn site(ours: &[u64], held: &[u64]) -> SiteCopies {
        let mut to_copy = ours.to_vec();
        to_copy.retain(|number| !held.contains(number));
        SiteCopies {
            ours: versions(ours),
            held: versions(held),
            to_copy: versions(&to_copy),
            ..SiteCopies::default()
        }
    }

    fn deciding(mut site: SiteCopies, change: impl FnOnce(&mut SiteDecisions)) -> SiteCopies {
        change(&mut site.decided);
        site.has_new_decisions = true;
        site
    }

    fn agreed(decisions: DecisionsStep, anchor: Option<u64>, others: &[u64], gone: &[u64]) -> SitePlan {
        SitePlan::Agreed(SiteSteps {
            decisions,
            anchor: anchor.map(version),
            others: versions(others),
            gone: versions(gone),
        })
    }

    #[test]
    fn the_version_to_serve_goes_first() {
        let plain = site(&[0, 1, 2, 3], &[]);
        assert_eq!(plain.plan(), agreed(DecisionsStep::NotNeeded, Some(3), &[2, 1, 0], &[]));

        let pinned = deciding(site(&[1, 2, 3], &[]), |decided| decided.pinned = Some(2));
        assert_eq!(
            pinned.plan(),
            agreed(DecisionsStep::BeforeAnchor, Some(2), &[3, 1], &[])
        );
    }

    #[test]
    fn a_deletion_arrives_before_the_first_version_and_an_expiry_after_its_successor() {
        let deleted = deciding(site(&[1], &[]), |decided| decided.retracted_up_to = 1);
        assert_eq!(deleted.plan(), agreed(DecisionsStep::BeforeAnchor, Some(1), &[], &[]));

        let replaced = deciding(site(&[2], &[1]), |decided| decided.expire(1));
        assert_eq!(replaced.plan(), agreed(DecisionsStep::AfterAnchor, Some(2), &[], &[1]));
    }

    #[test]
    fn only_a_decision_removes_a_version() {
        for ours in [&[][..], &[2]] {
            assert_eq!(site(ours, &[1, 2]).plan(), SitePlan::Agreed(SiteSteps::default()));
        }

        let erased = deciding(site(&[], &[1, 2]), SiteDecisions::start_epoch);
        assert_eq!(erased.plan(), agreed(DecisionsStep::BeforeAnchor, None, &[], &[1, 2]));
    }

    #[test]
    fn a_version_that_has_ended_is_not_copied_although_its_file_is_still_there() {
        let lingering = deciding(site(&[1, 2], &[]), |decided| decided.expire(1));
        assert_eq!(
            lingering.plan(),
            agreed(DecisionsStep::BeforeAnchor, Some(2), &[], &[1])
        );
    }

    #[test]
    fn two_histories_are_not_mixed() {
        let behind = deciding(site(&[1], &[1, 2]), |decided| decided.retracted_up_to = 1);
        let forked = SiteCopies {
            disputed_versions: versions(&[2]),
            ..site(&[1, 2, 3], &[1, 2])
        };
        let overruled = SiteCopies {
            has_disputed_decisions: true,
            ..site(&[1, 2], &[1])
        };
        for site in [behind, forked, overruled] {
            assert_eq!(site.plan(), SitePlan::Disputed);
        }
    }
}
