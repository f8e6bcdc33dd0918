//! The ledger's files as bytes, for copying them to a backup and back.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::decisions::{AccountDecisions, Identity, SiteDecisions};
use super::{FileName, Ledger};
use crate::disk::{At, DiskError};

/// Tells one content of a file from the next. It is the mtime, which rises each time that a file is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[sqlx(transparent)]
pub struct Stamp(pub i64);

impl Stamp {
    /// A file that is written once needs no stamp. That saves a system call for nearly every file.
    pub const WRITTEN_ONCE: Self = Self(0);

    fn of(name: FileName, metadata: &Metadata) -> Self {
        if name.is_written_once() {
            return Self::WRITTEN_ONCE;
        }
        let whole_seconds = metadata.mtime().wrapping_mul(1_000_000_000);
        Self(whole_seconds.wrapping_add(metadata.mtime_nsec()))
    }
}

/// The versions and decisions of a ledger, each with the stamp that it had when it was listed.
pub type LedgerListing = BTreeMap<FileName, Stamp>;

impl Ledger {
    pub fn path(&self, name: FileName) -> PathBuf {
        self.root.join(name.to_string())
    }

    /// Lists every version and every file of decisions, except the one about backups.
    ///
    /// The decisions come first. So whichever version they pin, or keep in the place of one that has expired, is in the
    /// listing too.
    pub fn list(&self) -> Result<LedgerListing, DiskError> {
        let accounts = self.subjects(AccountDecisions::DIRECTORY)?;
        let identities = self.subjects(Identity::DIRECTORY)?;
        let sites = self.subjects(SiteDecisions::DIRECTORY)?;

        let mut listing = LedgerListing::new();
        self.add_stamps(&mut listing, [FileName::Mirror])?;
        self.add_stamps(&mut listing, accounts.into_iter().map(FileName::Account))?;
        self.add_stamps(&mut listing, identities.into_iter().map(FileName::Identity))?;
        self.add_stamps(&mut listing, sites.into_iter().map(FileName::Site))?;

        let versions = self.all_versions()?;
        self.add_stamps(&mut listing, versions.into_iter().map(FileName::Version))?;
        Ok(listing)
    }

    fn add_stamps(
        &self,
        listing: &mut LedgerListing,
        names: impl IntoIterator<Item = FileName>,
    ) -> Result<(), DiskError> {
        for name in names {
            if name.is_written_once() {
                listing.insert(name, Stamp::WRITTEN_ONCE);
                continue;
            }
            let path = self.path(name);
            if let Some(metadata) = if_present(path.metadata()).at("read", &path)? {
                listing.insert(name, Stamp::of(name, &metadata));
            }
        }
        Ok(())
    }

    /// Reads a file as it was listed. Returns `None` if it has been replaced or removed since.
    pub fn read_listed(&self, name: FileName, stamp: Stamp) -> Result<Option<Vec<u8>>, DiskError> {
        let path = self.path(name);
        let Some(mut file) = if_present(File::open(&path)).at("read", &path)? else {
            return Ok(None);
        };
        let metadata = file.metadata().at("read", &path)?;
        if Stamp::of(name, &metadata) != stamp {
            return Ok(None);
        }

        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).at("read", &path)?;
        Ok(Some(bytes))
    }

    /// Writes a file without flushing it. This is only for a ledger that no mirror uses yet.
    pub fn write_unflushed(&self, name: FileName, bytes: &[u8]) -> Result<(), DiskError> {
        let file = self.write_temporary(bytes)?;
        self.put_in_place(file, &self.path(name))?;
        Ok(())
    }
}

fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}
