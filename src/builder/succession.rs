//! Whether what a build has found is a new version of its site.
//!
//! It is, if a visitor or a restore could tell it from the newest version, or if it draws on other accounts. The hard
//! case is a hidden contributor. Its files are left out of the build, though the author has changed nothing. So the
//! newest version is expanded without that account too, and the two are compared as they would be served.

use std::collections::BTreeSet;

use super::origin::Origin;
use crate::atproto::Did;
use crate::data::ledger::{Ledger, LedgerError, if_sound};
use crate::data::store::{TreeContent, Version};
use crate::disk::DiskError;
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::{self, Proof, ProofError};

/// How a build relates to its site's history.
pub enum Succession {
    /// It is the version with this number.
    Same(u64),
    /// It is a new version.
    Next {
        /// What to list its changes against. With `None`, they are worked out when they are read.
        before: Option<Inventory>,
    },
    /// It is this version, whose file is lost or damaged and can be written again.
    Mend(Version),
}

/// What a build has found.
pub struct Candidate<'a> {
    pub site: &'a SiteName,
    pub layout: &'a Layout,
    pub proofs: &'a [Proof],
    pub settings: Option<&'a [u8]>,
    pub origin: Origin,
}

/// What the index still knows of a version whose file is lost or damaged.
#[derive(Clone, Copy)]
struct LostVersion {
    number: u64,
    file_count: u64,
}

#[derive(Debug, PartialEq, Eq)]
enum AfterLoss {
    /// The candidate is the lost version, so the file is written again under the same number.
    Mend,
    /// Nothing shows that they are the same, so the candidate gets a number of its own.
    NewVersion,
}

impl Candidate<'_> {
    /// `newest` is the version that the candidate would follow, and `served` is what the site's directory holds.
    /// This blocks.
    pub fn succession(
        &self,
        ledger: &Ledger,
        newest: Option<&Version>,
        served: Option<&TreeContent>,
    ) -> Result<Succession, DiskError> {
        match self.origin {
            Origin::Kept(number) => return Ok(Succession::Same(number)),
            // An archive's history keeps its numbers, so each of its versions is a new one.
            Origin::Archive { number: Some(_), .. } => return Ok(Succession::Next { before: None }),
            Origin::Archive { number: None, .. } | Origin::Records => {}
        }
        let Some(newest) = newest else {
            let before = Some(Inventory::default());
            return Ok(Succession::Next { before });
        };

        let compared = self.compare_with(ledger, newest);
        if let Some(succession) = if_sound(compared)? {
            return Ok(succession);
        }
        let lost = LostVersion {
            number: newest.number,
            file_count: newest.files,
        };
        match self.after_loss(lost, served) {
            AfterLoss::Mend => Ok(Succession::Mend(newest.clone())),
            AfterLoss::NewVersion => Ok(Succession::Next { before: None }),
        }
    }

    fn compare_with(&self, ledger: &Ledger, newest: &Version) -> Result<Succession, LedgerError> {
        let inventory = ledger.inventory(newest.name())?;
        if self.has_only_files_of(&inventory) && self.is_same_as(ledger, newest)? {
            // This build will leave nothing else behind, so all of that file must be sound.
            ledger.check_parts(newest.name())?;
            return Ok(Succession::Same(newest.number));
        }
        let before = Some(inventory);
        Ok(Succession::Next { before })
    }

    /// A quick test that spares most deploys the expanding of the version before. The candidate may have fewer files,
    /// since those of hidden accounts are left out of it.
    fn has_only_files_of(&self, inventory: &Inventory) -> bool {
        self.layout.files.iter().all(|(path, new)| {
            let old = inventory.files.get(path);
            old.is_some_and(|old| old.content == new.file.content)
        })
    }

    fn is_same_as(&self, ledger: &Ledger, version: &Version) -> Result<bool, LedgerError> {
        let name = version.name();
        let hidden = self.layout.missing_accounts();
        let mut old_proofs = ledger.proofs(name)?;
        old_proofs.retain(|proof| !hidden.contains(proof.did()));
        let old_layout = layout_of(self.site, &old_proofs).map_err(|error| ledger.damaged(name, error))?;
        let old_settings = proof::settings(self.site, &old_proofs).map_err(|error| ledger.damaged(name, error))?;

        // An archive can be forged. Its proofs must not stand for a version that was signed by another key.
        let is_either_imported = version.imported || self.is_imported();
        if is_either_imported && !old_proofs.iter().all(|old| self.has_key_of(old)) {
            return Ok(false);
        }
        Ok(old_settings.as_deref() == self.settings && old_layout.is_same_as(self.layout))
    }

    /// Whether the candidate's key for the same account has signed the `old` commit. It is true if the candidate does
    /// not draw on that account.
    fn has_key_of(&self, old: &Proof) -> bool {
        let new = self.proofs.iter().find(|new| new.did() == old.did());
        new.is_none_or(|new| old.commit.is_signed_by(new.commit.document()))
    }

    fn is_imported(&self) -> bool {
        matches!(self.origin, Origin::Archive { .. })
    }

    /// With the version's file gone, only the served directory can tell what the version was. It must have been derived
    /// from that version with nothing left out.
    fn after_loss(&self, lost: LostVersion, served: Option<&TreeContent>) -> AfterLoss {
        let Some(served) = served else {
            return AfterLoss::NewVersion;
        };
        let file_count = served.inventory.files.len() as u64;
        let is_whole_version = served.number == lost.number && file_count == lost.file_count;
        if is_whole_version && self.is_same_as_served(served) && !self.is_imported() {
            AfterLoss::Mend
        } else {
            AfterLoss::NewVersion
        }
    }

    fn is_same_as_served(&self, served: &TreeContent) -> bool {
        let served_files = served.inventory.files.iter();
        let served_files = served_files.map(|(path, file)| (path, file.content, &file.mime_type));
        let own_files = self.layout.files.iter();
        let own_files = own_files.map(|(path, owned)| (path, owned.file.content, &owned.file.mime_type));

        served.accounts == accounts_of(self.proofs)
            && served.settings.as_deref() == self.settings
            && served.inventory.directories == self.layout.directories
            && served_files.eq(own_files)
    }
}

fn layout_of(site: &SiteName, proofs: &[Proof]) -> Result<Layout, ProofError> {
    let records = proof::gather(site, proofs, Limits::NONE)?;
    let layout = expand(&records)?;
    Ok(layout)
}

pub fn accounts_of(proofs: &[Proof]) -> BTreeSet<Did> {
    proofs.iter().map(|proof| proof.did().clone()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::builder::fixtures::{did, inventory, layout, path};

    fn site() -> SiteName {
        SiteName {
            did: did("author"),
            rkey: "blog".parse().unwrap(),
        }
    }

    fn archive(number: Option<u64>) -> Origin {
        Origin::Archive {
            published_at: 0,
            is_withdrawn: false,
            number,
        }
    }

    fn candidate<'a>(site: &'a SiteName, layout: &'a Layout, origin: Origin) -> Candidate<'a> {
        Candidate {
            site,
            layout,
            proofs: &[],
            settings: None,
            origin,
        }
    }

    #[test]
    fn what_a_build_is_when_there_is_no_version_to_follow() {
        let site = site();
        let layout = layout("a=one");
        // There is nothing to compare with, so the ledger is never read.
        let ledger = Ledger::new(std::path::Path::new("unused"));
        for (origin, expected) in [
            (Origin::Records, "new, with every file added"),
            (archive(None), "new, with every file added"),
            (archive(Some(9)), "new, with no list of changes"),
            (Origin::Kept(7), "version 7"),
        ] {
            let succession = candidate(&site, &layout, origin).succession(&ledger, None, None);
            let found = match succession.unwrap() {
                Succession::Same(number) => format!("version {number}"),
                Succession::Next { before: None } => "new, with no list of changes".into(),
                Succession::Next { before } if before == Some(inventory("")) => "new, with every file added".into(),
                _ => "something else".into(),
            };
            assert_eq!(found, expected, "{origin:?}");
        }
    }

    #[test]
    fn the_quick_test_lets_through_only_a_build_with_no_new_or_changed_file() {
        let site = site();
        let newest = inventory("a=one b=two");
        for (files, expected) in [
            ("a=one b=two", true),
            ("a=one", true),
            ("a=one b=changed", false),
            ("a=one b=two c=three", false),
            ("a=one moved=two", false),
        ] {
            let layout = layout(files);
            let candidate = candidate(&site, &layout, Origin::Records);
            assert_eq!(candidate.has_only_files_of(&newest), expected, "{files}");
        }
    }

    #[test]
    fn a_lost_version_is_mended_only_from_records_that_match_its_whole_directory() {
        let site = site();
        let layout = layout("a=one b=two");
        for (difference, expected) in [
            ("none", AfterLoss::Mend),
            ("imported", AfterLoss::NewVersion),
            ("not served", AfterLoss::NewVersion),
            ("number", AfterLoss::NewVersion),
            ("files left out", AfterLoss::NewVersion),
            ("content", AfterLoss::NewVersion),
            ("directories", AfterLoss::NewVersion),
            ("accounts", AfterLoss::NewVersion),
            ("settings", AfterLoss::NewVersion),
        ] {
            let mut candidate = candidate(&site, &layout, Origin::Records);
            let mut lost = LostVersion {
                number: 7,
                file_count: 2,
            };
            let mut served = TreeContent {
                number: 7,
                inventory: inventory("a=one b=two"),
                ..TreeContent::default()
            };
            match difference {
                "imported" => candidate.origin = archive(None),
                "number" => served.number = 6,
                "files left out" => lost.file_count = 3,
                "content" => served.inventory = inventory("a=one b=changed"),
                "directories" => served.inventory.directories = [path("empty")].into(),
                "accounts" => served.accounts = [did("other")].into(),
                "settings" => candidate.settings = Some(b"settings"),
                _ => {}
            }
            let served = if difference == "not served" {
                None
            } else {
                Some(&served)
            };
            assert_eq!(candidate.after_loss(lost, served), expected, "{difference}");
        }
    }
}
