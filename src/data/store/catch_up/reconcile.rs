//! Makes a file of decisions and the database's copy of it agree.
//!
//! Either can be the later one. A crash just before SQLite commits leaves the file ahead, and restoring an older
//! `blobs/` leaves the copy ahead.

use std::collections::BTreeSet;

use super::CatchUp;
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{Decisions, FIRST_REVISION, Revised};
use crate::data::store::Result;
use crate::data::store::decided::{Copies, Latest, subjects};

/// One subject's decisions, once its file and the database's copy agree.
pub(super) struct Reconciled<T> {
    pub key: Key,
    pub decided: T,
    pub found_in: FoundIn,
}

impl<T> Reconciled<T> {
    /// Whether the database did not have these decisions before, so that its other tables may not reflect them.
    pub fn is_new_to_database(&self) -> bool {
        self.found_in != FoundIn::Database
    }
}

/// Where a subject's decisions were found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FoundIn {
    /// The database knew them already.
    Database,
    /// Only the file had them.
    File,
    /// They are lost, and the safest guess has taken their place.
    Nowhere,
}

impl CatchUp<'_> {
    /// The subjects that have a file in this directory of decisions, or a copy of one.
    pub(super) async fn subjects(&mut self, directory: &'static str) -> Result<BTreeSet<Key>> {
        subjects(&mut self.write.transaction, &self.write.database.ledger, directory).await
    }

    /// Gives each subject's file and copy the later of their contents. Leaves out subjects that have neither.
    pub(super) async fn reconcile<T: Decisions>(&mut self, keys: &[Key]) -> Result<Vec<Reconciled<T>>> {
        let ledger = &self.write.database.ledger;
        let all_copies = Copies::<T>::read_all(&mut self.write.transaction, ledger, keys).await?;

        let mut reconciled = Vec::new();
        for copies in all_copies {
            let key = copies.key;
            let (decided, found_in) = match copies.latest()? {
                Latest::NothingDecided => continue,
                Latest::Agreed(agreed) => (agreed.decided, FoundIn::Database),
                Latest::InFile(file) => {
                    self.write.save_copy(key, &file).await?;
                    self.caught_up.decisions += 1;
                    (file.decided, FoundIn::File)
                }
                Latest::InDatabase(copy) => {
                    self.write.save(key, &copy).await?;
                    (copy.decided, FoundIn::Database)
                }
                Latest::Lost => {
                    let guess = self.warn_and_guess::<T>(key);
                    let guess = self.save_first_revision(key, guess).await?;
                    (guess, FoundIn::Nowhere)
                }
            };
            reconciled.push(Reconciled { key, decided, found_in });
        }
        Ok(reconciled)
    }

    /// Tells the operator that a subject's decisions are lost, and returns the ones that serve least and keep most.
    pub(super) fn warn_and_guess<T: Decisions>(&self, key: Key) -> T {
        let path = self.write.database.ledger.decisions_path(&T::name(key));
        tracing::warn!(
            "{} is lost or damaged, and the database has no copy of it; {}",
            path.display(),
            T::IF_LOST
        );
        T::safest()
    }

    /// Saves decisions that nobody has made, with the lowest revision, and hands them back.
    pub(super) async fn save_first_revision<T: Decisions>(&mut self, key: Key, decided: T) -> Result<T> {
        let first = Revised {
            revision: FIRST_REVISION,
            decided,
        };
        self.write.save(key, &first).await?;
        Ok(first.decided)
    }
}
