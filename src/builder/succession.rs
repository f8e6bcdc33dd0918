//! Whether what a build has found is a new version of its site.
//!
//! It is, if a visitor or a restore could tell it from the newest version, or if it draws on other accounts. The hard
//! case is a hidden contributor. Its files are left out of the build, though the author has changed nothing. So the
//! newest version is expanded without that account too, and the two are compared as they would be served.

use std::collections::BTreeSet;

use crate::atproto::Did;
use crate::data::ledger::{Ledger, LedgerError, if_sound};
use crate::data::store::{TreeContent, Version};
use crate::disk::DiskError;
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::{self, Proof};

/// How a build relates to its site's history.
pub enum Succession {
    /// It is the version with this number.
    Same(u64),
    /// It is a new version. Holds the inventory to list its changes against, unless that is lost.
    Next(Option<Inventory>),
    /// It is this version, whose file is lost or damaged and can be written again.
    Mend(Version),
}

/// What a build has found.
pub struct Candidate<'a> {
    pub site: &'a SiteName,
    pub layout: &'a Layout,
    pub proofs: &'a [Proof],
    pub settings: Option<&'a [u8]>,
    /// Whether it comes from an archive.
    pub is_imported: bool,
}

impl Candidate<'_> {
    /// `tree` is what is served. This blocks.
    pub fn after(&self, ledger: &Ledger, newest: Version, tree: Option<&TreeContent>) -> Result<Succession, DiskError> {
        let compare = || {
            let inventory = ledger.inventory(newest.name())?;
            if self.may_be(&inventory) && self.is_same_as(ledger, &newest)? {
                // This build will leave nothing else behind, so all of that file must be sound.
                return ledger
                    .check_parts(newest.name())
                    .map(|()| Succession::Same(newest.number));
            }
            Ok(Succession::Next(Some(inventory)))
        };
        if let Some(succession) = if_sound(compare())? {
            return Ok(succession);
        }
        let is_served = tree.is_some_and(|tree| tree.number == newest.number && self.is_all_of(tree, &newest));
        Ok(if is_served && !self.is_imported {
            Succession::Mend(newest)
        } else {
            Succession::Next(None)
        })
    }

    /// A quick test that spares most deploys the expanding of the version before.
    fn may_be(&self, inventory: &Inventory) -> bool {
        let mut files = self.layout.files.iter();
        files.all(|(path, new)| {
            inventory
                .files
                .get(path)
                .is_some_and(|old| old.content == new.file.content)
        })
    }

    fn is_same_as(&self, ledger: &Ledger, version: &Version) -> Result<bool, LedgerError> {
        let hidden = self.layout.missing_accounts();
        let mut proofs = ledger.proofs(version.name())?;
        proofs.retain(|proof| !hidden.contains(proof.did()));
        let expanded = proof::gather(self.site, &proofs, Limits::NONE).and_then(|records| Ok(expand(&records)?));
        let layout = expanded.map_err(|error| ledger.damaged(version.name(), error))?;
        let settings = proof::settings(self.site, &proofs).map_err(|error| ledger.damaged(version.name(), error))?;
        let has_same_keys = || proofs.iter().all(|old| self.has_key_of(old));
        // An archive can be forged. Its proofs must not stand for a version that was signed by another key.
        let is_vouched_for = !(version.imported || self.is_imported) || has_same_keys();
        Ok(is_vouched_for && settings.as_deref() == self.settings && layout.is_same_as(self.layout))
    }

    fn has_key_of(&self, old: &Proof) -> bool {
        let new = self.proofs.iter().find(|new| new.did() == old.did());
        new.is_none_or(|new| old.commit.is_signed_by(new.commit.document()))
    }

    /// Whether the served tree is the whole of `version`, and is the same as this.
    fn is_all_of(&self, tree: &TreeContent, version: &Version) -> bool {
        let served = tree
            .inventory
            .files
            .iter()
            .map(|(path, file)| (path, file.content, &file.mime_type));
        let found = self
            .layout
            .files
            .iter()
            .map(|(path, it)| (path, it.file.content, &it.file.mime_type));
        tree.inventory.files.len() as u64 == version.files
            && tree.accounts == accounts_of(self.proofs)
            && tree.settings.as_deref() == self.settings
            && tree.inventory.directories == self.layout.directories
            && served.eq(found)
    }
}

pub fn accounts_of(proofs: &[Proof]) -> BTreeSet<Did> {
    proofs.iter().map(|proof| proof.did().clone()).collect()
}
