//! Restores the pin that an archive has on a site.
//!
//! A pin keeps a site served even after its author has deleted it, and nobody has signed it. So it counts only if the
//! operator asks for it, and never replaces a pin of this mirror's own.

use std::sync::Arc;

use super::Importer;
use super::existing::compare_revisions;
use super::report::PinReport;
use crate::backup::BackupError;
use crate::backup::reader::ArchivedSite;
use crate::data::ledger::if_sound;
use crate::data::store::Version;
use crate::disk::DiskError;
use crate::wisp::proof::Proof;

const WAS_HIDDEN: PinReport = PinReport::Refused("the site was hidden when archived, and the pin would serve it");
const NO_SUCH_VERSION: PinReport = PinReport::Refused("this mirror does not have that version");
const HAS_OWN_PIN: PinReport = PinReport::Refused("this mirror has a pin of its own on the site");

/// How well a kept version with the right commits matches the pinned one. The first field weighs most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Likeness {
    has_as_many_accounts: bool,
    has_same_number: bool,
}

impl Importer {
    /// Returns `None` if the archive has no pin on the site.
    pub(super) async fn restore_pin(self: &Arc<Self>, site: &ArchivedSite) -> Result<Option<PinReport>, BackupError> {
        let Some(pin) = &site.pin else {
            return Ok(None);
        };
        let report = if !self.config.restores_pins {
            PinReport::NotAsked(pin.number)
        } else if !pin.served {
            WAS_HIDDEN
        } else {
            self.pin_version(site, pin.number).await?
        };
        Ok(Some(report))
    }

    /// Pins the version that has this number in the archive.
    async fn pin_version(self: &Arc<Self>, site: &ArchivedSite, number: u64) -> Result<PinReport, BackupError> {
        // An archive without history does not number its one version.
        let mut entries = site.versions.iter();
        let Some(entry) = entries.find(|entry| entry.number.is_none() || entry.number == Some(number)) else {
            return Ok(NO_SUCH_VERSION);
        };
        let proofs = self.prove(&site.name, entry).await?.proofs;

        let mut snapshot = self.workspace.database.snapshot().await?;
        let Some(kept) = snapshot.kept_site(&site.name).await? else {
            return Ok(NO_SUCH_VERSION);
        };
        let versions = snapshot.versions(kept.id).await?;
        drop(snapshot);

        let Some(version) = self.find_same_version(&versions, &proofs, number)? else {
            return Ok(NO_SUCH_VERSION);
        };
        if kept.facts.is_pinned && !kept.is_pinned_at(version) {
            return Ok(HAS_OWN_PIN);
        }
        self.controls.set_pin(kept.id, Some(version.number)).await?;
        Ok(PinReport::Restored(version.number))
    }

    /// Finds the archived version with these proofs and this number among the kept `versions`.
    ///
    /// The mirror may have numbered the versions differently, so they are told apart by their commits. But a version
    /// with a gap has the same commit as the one that fills it. Between those, the accounts and the number decide.
    fn find_same_version<'a>(
        &self,
        versions: &'a [Version],
        proofs: &[Proof],
        number: u64,
    ) -> Result<Option<&'a Version>, DiskError> {
        let ledger = &self.workspace.ledger;
        let mut candidates = Vec::new();
        for version in versions {
            let stored = if_sound(ledger.stored_proofs(version.name()))?.unwrap_or_default();
            let has_same_commits = compare_revisions(proofs, &stored).iter().all(|order| order.is_eq());
            if !stored.is_empty() && has_same_commits {
                let likeness = Likeness {
                    has_as_many_accounts: stored.len() == proofs.len(),
                    has_same_number: version.number == number,
                };
                candidates.push((likeness, version));
            }
        }
        let best = candidates.into_iter().max_by_key(|(likeness, _)| *likeness);
        Ok(best.map(|(_, version)| version))
    }
}
