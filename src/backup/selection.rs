//! Which files of a version an export writes, and what it has to leave out.

use std::collections::BTreeSet;

use super::{BackupError, Progress};
use crate::data::DataDir;
use crate::data::ledger::{LedgerError, VersionName};
use crate::limit::Limits;
use crate::wisp::expand::{Lack, Layout, expand_what_it_can};
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::{self, Proof, ProofError};
use crate::wisp::{SiteName, SitePath};

/// The files to export. It starts as a whole version, and is then narrowed. All of its methods block.
pub struct Selection {
    pub inventory: Inventory,
    /// What the version should have, and the export will not.
    pub lacks: Vec<Lack>,
}

impl Selection {
    /// Fails if the list of the version's files is damaged.
    pub fn of(data: &DataDir, version: VersionName) -> Result<Self, LedgerError> {
        let ledger = &data.store.ledger;
        let lacks = if version.is_partial() {
            ledger.lacks(version)?
        } else {
            Vec::new()
        };
        let inventory = ledger.inventory(version)?;
        Ok(Self { inventory, lacks })
    }

    /// Like [`Self::of`], but a damaged list is made again from the version's records and blobs.
    pub fn salvaged(data: &DataDir, site: &SiteName, version: VersionName) -> Result<Self, BackupError> {
        match Self::of(data, version) {
            Ok(selection) => return Ok(selection),
            Err(LedgerError::Damaged { .. }) => {}
            Err(error) => return Err(error.into()),
        }

        let ledger = &data.store.ledger;
        let proofs = ledger.proofs(version)?;
        let layout = salvage_layout(site, &proofs).map_err(|error| ledger.damaged(version, error))?;
        let (inventory, lacks) = data.blobs.salvage(layout, &Limits::NONE, |_| None)?;
        Ok(Self { inventory, lacks })
    }

    /// Keeps only these files and directories, at their places in the site. Fails with a path that matches nothing.
    pub fn narrow_to<'a>(&mut self, wanted: &'a [SitePath]) -> Result<(), &'a SitePath> {
        let Inventory { files, directories } = &mut self.inventory;
        for path in wanted {
            // A path that the version lacks is no typo, and is reported among the lacks.
            let is_lacking = self.lacks.iter().any(|lack| is_within(path.as_str(), &lack.path));
            if !files.contains_key(path) && !directories.contains(path) && !is_lacking {
                return Err(path);
            }
        }

        let is_wanted = |path: &str| wanted.iter().any(|wanted| is_within(path, wanted.as_str()));
        let leads_to_wanted = |path: &str| wanted.iter().any(|wanted| is_within(wanted.as_str(), path));
        files.retain(|path, _| is_wanted(path.as_str()));
        directories.retain(|path| is_wanted(path.as_str()) || leads_to_wanted(path.as_str()));
        self.lacks
            .retain(|lack| is_wanted(&lack.path) || leads_to_wanted(&lack.path));
        Ok(())
    }

    /// Moves each file whose blob is lost or damaged to `lacks`. It is done beforehand, since a file that fails
    /// halfway cannot be taken out of a tar or a zip again.
    pub fn leave_out_damage(&mut self, data: &DataDir, progress: &Progress) -> Result<(), BackupError> {
        progress.expect(self.inventory.size());
        let mut damaged = BTreeSet::new();
        for (path, file) in &self.inventory.files {
            progress.check_stop()?;
            if let Err(fault) = data.blobs.check_file(file.content, file.size, file.sha256) {
                self.lacks.push(Lack {
                    path: path.to_string(),
                    cause: fault.to_string(),
                });
                damaged.insert(path.clone());
            }
            progress.advance(file.size);
        }

        self.inventory.files.retain(|path, _| !damaged.contains(path));
        self.lacks.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(())
    }
}

fn salvage_layout(site: &SiteName, proofs: &[Proof]) -> Result<Layout, ProofError> {
    let records = proof::gather(site, proofs, Limits::NONE)?;
    Ok(expand_what_it_can(&records)?)
}

/// Whether `path` is `ancestor`, or lies under it.
fn is_within(path: &str, ancestor: &str) -> bool {
    let Some(rest) = path.strip_prefix(ancestor) else {
        return false;
    };
    rest.is_empty() || rest.starts_with('/')
}
