//! Finds out from the version files which of some blobs are needed, without trusting the index.
//!
//! Builds go on writing version files meanwhile. So a census remembers which files it has read, and can be brought up
//! to date cheaply just before a blob is removed.

use std::collections::{BTreeSet, HashSet};

use crate::atproto::Cid;
use crate::data::DataDir;
use crate::data::ledger::{Ledger, VersionName, if_sound};
use crate::disk::{DiskError, unblock};

/// Starts by taking all of its blobs for unneeded, and strikes off each one that a version's file lists.
#[derive(Default)]
pub(super) struct Census {
    /// The blobs that no file has listed so far.
    unneeded: HashSet<Cid>,
    /// The files that need not be read, because they have been or because their versions are gone.
    done: BTreeSet<VersionName>,
    has_met_damage: bool,
}

impl Census {
    /// The versions that are `gone` may still have files, but those keep no blob.
    pub fn new(blobs: Vec<Cid>, gone: BTreeSet<VersionName>) -> Self {
        Self {
            unneeded: blobs.into_iter().collect(),
            done: gone,
            has_met_damage: false,
        }
    }

    pub fn is_unneeded(&self, cid: Cid) -> bool {
        self.unneeded.contains(&cid)
    }

    pub fn into_unneeded(self) -> Vec<Cid> {
        self.unneeded.into_iter().collect()
    }

    /// Whether a version's file was too damaged to tell which blobs it needs.
    pub fn has_met_damage(&self) -> bool {
        self.has_met_damage
    }

    /// Reads the version files that have appeared since the last call.
    pub async fn read_new_files(&mut self, data: &DataDir) -> Result<(), DiskError> {
        if self.unneeded.is_empty() {
            return Ok(());
        }

        // The blocking thread has to own the census. After a failure `self` stays empty, and calls no blob unneeded.
        let ledger = data.store.ledger.clone();
        let census = std::mem::take(self);
        *self = unblock(move || census.read_blocking(&ledger)).await?;
        Ok(())
    }

    /// A damaged file leaves the decision to the index. A file that cannot be read for any other reason ends
    /// the collection.
    fn read_blocking(mut self, ledger: &Ledger) -> Result<Self, DiskError> {
        for name in ledger.all_versions()? {
            if self.done.contains(&name) {
                continue;
            }

            if let Some(needed) = if_sound(ledger.needed_blobs(name))? {
                for cid in &needed {
                    self.unneeded.remove(cid);
                }
            } else if ledger.has_version(name) {
                // A file that has merely been removed since it was listed is no damage.
                self.has_met_damage = true;
            }

            // A partial copy can be replaced under the same name, so it is read every time.
            if !name.is_partial() {
                self.done.insert(name);
            }
        }
        Ok(self)
    }
}
