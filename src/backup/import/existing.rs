//! What the mirror has of a site before it is imported. This gathers the facts that `decisions` works from.

use std::cmp::Ordering;

use super::decisions::{ArchiveAge, ArchivedState, ImportFacts, NewestKept};
use super::{Importer, proof_of};
use crate::atproto::Rev;
use crate::backup::reader::ArchivedSite;
use crate::data::ledger::if_sound;
use crate::data::ledger::version::StoredProof;
use crate::data::store::{Snapshot, StoreError};
use crate::wisp::SiteName;
use crate::wisp::proof::Proof;

#[derive(Default)]
pub(super) struct Existing {
    has_last_good: bool,
    newest: NewestKept,
    /// Those of the newest version. There are none if its file is lost or damaged.
    pub proofs: Vec<StoredProof>,
    /// The mirror knows that the site was deleted after the archive's last version.
    is_deleted_since: bool,
}

impl Existing {
    /// `proofs` are those of the archive's last version.
    pub fn beside(&self, site: &ArchivedSite, proofs: &[Proof]) -> ImportFacts {
        let age = if self.proofs.is_empty() {
            ArchiveAge::Unrivalled
        } else {
            ArchiveAge::of(&compare_revisions(proofs, &self.proofs))
        };
        let archived = if !site.is_withdrawn {
            ArchivedState::Served
        } else if site.is_deleted {
            ArchivedState::Deleted
        } else {
            ArchivedState::NotServed
        };
        ImportFacts {
            archived,
            age,
            newest: self.newest,
            has_last_good: self.has_last_good,
            is_deleted_since: self.is_deleted_since,
        }
    }
}

impl Importer {
    /// `archived` are the proofs of the archive's last version.
    pub(super) async fn existing(&self, site: &SiteName, archived: &[Proof]) -> Result<Existing, StoreError> {
        let ledger = &self.workspace.ledger;
        let archived_rev = proof_of(archived, &site.did).map(|proof| proof.commit.rev());
        let mut snapshot = self.workspace.database.snapshot().await?;
        let mut existing = Existing {
            is_deleted_since: is_deleted_in_later_listing(&mut snapshot, site, archived_rev).await?,
            ..Existing::default()
        };

        let Some(kept) = snapshot.kept_site(site).await? else {
            return Ok(existing);
        };
        existing.has_last_good = kept.facts.last_good.is_some();

        let Some(newest) = snapshot.newest_version(kept.id).await? else {
            return Ok(existing);
        };
        existing.newest = if newest.imported {
            NewestKept::Imported
        } else {
            NewestKept::FromPds
        };
        existing.proofs = if_sound(ledger.stored_proofs(newest.name()))?.unwrap_or_default();

        // After a rebuild there are no records to ask, but a deletion that this mirror has seen for itself stands.
        // If the newest version came in as withdrawn, the deletion is only the word of an earlier archive.
        let account = snapshot.account(&site.did).await?;
        let is_listed = account.is_some_and(|account| account.rev.is_some());
        let summary = if_sound(ledger.summary(newest.name()))?;
        let came_in_withdrawn = summary.is_some_and(|summary| summary.withdrawn);
        if let Some(deleted_at) = kept.deleted_at
            && !is_listed
            && !came_in_withdrawn
        {
            existing.is_deleted_since = archived_rev.is_some_and(|rev| rev.time() < deleted_at);
        }
        Ok(existing)
    }
}

/// Whether the mirror's own records are newer than the archive's, and prove that the site is gone.
async fn is_deleted_in_later_listing(
    snapshot: &mut Snapshot,
    site: &SiteName,
    archived_rev: Option<&Rev>,
) -> Result<bool, StoreError> {
    let Some(account) = snapshot.account(&site.did).await? else {
        return Ok(false);
    };
    let is_listing_later = account.rev.as_ref() > archived_rev;
    if !is_listing_later {
        return Ok(false);
    }
    snapshot.proves_deletion(&account, &site.rkey).await
}

/// How each `archived` commit compares with the `kept` one of the same account. An account that only one side draws on
/// is left out.
pub(super) fn compare_revisions(archived: &[Proof], kept: &[StoredProof]) -> Vec<Ordering> {
    let mut orders = Vec::new();
    for proof in archived {
        if let Some(stored) = kept.iter().find(|stored| stored.did == *proof.did()) {
            orders.push(proof.commit.rev().cmp(&stored.rev));
        }
    }
    orders
}
