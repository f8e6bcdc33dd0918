//! Gets one file from a backup, and has it checked.
//!
//! A store that fails for one file may have lost that file, or may be down. Only the first is damage. A restore must
//! stop at the second, or it would end with most of the mirror missing and no way to go on.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::blob_check::{self, BlobVerdict, NeededFile};
use super::version_check::{self, VersionVerdict, WantedSites};
use crate::backup::Progress;
use crate::backup::offsite::location::Listed;
use crate::backup::offsite::{Location, OffsiteError, Result};
use crate::data::blobs::Blobs;
use crate::data::ledger::decisions::revision_of;
use crate::data::ledger::{FileName, Ledger, VersionName};
use crate::disk::unblock;

/// What the tasks of a walk share.
pub struct Reading {
    pub location: Location,
    /// Where the decisions and the versions are written.
    pub ledger: Ledger,
    /// Where the blobs are written. Without it, versions are not kept either.
    pub blobs: Option<Blobs>,
    pub progress: Progress,
}

/// A version's file or a file of decisions, as a listing has shown it.
#[derive(Clone, Copy)]
pub struct ListedFile {
    pub name: FileName,
    fingerprint: i64,
}

impl ListedFile {
    pub fn of(listed: &Listed) -> Self {
        Self {
            name: listed.name,
            fingerprint: listed.fingerprint(),
        }
    }

    /// Changes when the file does.
    pub fn identity(&self) -> [u8; 32] {
        Sha256::digest(format!("{} {}", self.name, self.fingerprint)).into()
    }
}

/// What asking the backup for one file has given.
pub enum Outcome<T> {
    Read(T),
    Missing,
    /// The backup works, but cannot give this file. Holds the cause.
    Unreadable(String),
}

impl Reading {
    /// `result` is `None` if the backup has no such file.
    async fn sort<T>(&self, result: Result<Option<T>>) -> Result<Outcome<T>> {
        match result {
            Ok(Some(value)) => Ok(Outcome::Read(value)),
            Ok(None) => Ok(Outcome::Missing),
            Err(OffsiteError::Location(error)) if error.may_be_damage() => {
                self.location.probe().await?;
                Ok(Outcome::Unreadable(error.to_string()))
            }
            Err(error) => Err(error),
        }
    }

    /// Gives `consume` a version's file or a file of decisions, on a thread where it may block.
    async fn fetch<T: Send + 'static>(
        &self,
        name: FileName,
        consume: impl FnOnce(&[u8]) -> Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        let Some(fetched) = self.location.read(name).await? else {
            return Ok(None);
        };
        self.progress.advance(fetched.listed.size);
        let bytes = fetched.bytes.clone();
        unblock(move || consume(&bytes)).await.map(Some)
    }
}

/// Copies a file of decisions, and returns its revision, or `None` if it is damaged.
///
/// A damaged one is copied as it is, and an unreadable one leaves an empty file. The restored mirror then knows that
/// something was decided, and assumes whatever serves least.
pub async fn read_decisions_file(
    reading: Arc<Reading>,
    file: ListedFile,
) -> Result<(ListedFile, Outcome<Option<i64>>)> {
    let name = file.name;
    let ledger = reading.ledger.clone();
    let copy = move |bytes: &[u8]| {
        ledger.write_unflushed(name, bytes)?;
        Ok(revision_of(bytes))
    };
    let outcome = reading.sort(reading.fetch(name, copy).await).await?;

    if !matches!(outcome, Outcome::Read(_)) {
        reading.ledger.write_unflushed(name, &[])?;
    }
    Ok((file, outcome))
}

pub async fn read_version(
    reading: Arc<Reading>,
    targets: Arc<[WantedSites]>,
    name: VersionName,
) -> Result<Outcome<VersionVerdict>> {
    let ledger = reading.ledger.clone();
    let keeps_it = reading.blobs.is_some();
    let check = move |bytes: &[u8]| {
        let verdict = version_check::check(&ledger, name, bytes, &targets)?;
        if !keeps_it {
            ledger.remove_version(name)?;
        }
        Ok(verdict)
    };
    let fetched = reading.fetch(FileName::Version(name), check).await;
    reading.sort(fetched).await
}

pub async fn read_blob(reading: Arc<Reading>, file: NeededFile) -> Result<(NeededFile, Outcome<BlobVerdict>)> {
    if is_restored_already(&reading, file).await {
        return Ok((file, Outcome::Read(BlobVerdict::Sound)));
    }

    let fetched = match reading.location.open_blob(file.content.blob).await {
        Ok(Some(source)) => {
            let reading = reading.clone();
            let check = move || blob_check::check(source, &file, reading.blobs.as_ref(), &reading.progress);
            unblock(check).await.map(Some)
        }
        Ok(None) => Ok(None),
        Err(error) => Err(error.into()),
    };
    Ok((file, reading.sort(fetched).await?))
}

/// Whether an interrupted restore has left a sound copy of the blob.
async fn is_restored_already(reading: &Reading, file: NeededFile) -> bool {
    let Some(blobs) = reading.blobs.clone() else {
        return false;
    };
    let Some(size) = blobs.size(file.content.blob) else {
        return false;
    };

    let checked = unblock(move || blobs.check_file(file.content, file.size, file.sha256)).await;
    if checked.is_ok() {
        reading.progress.advance(size);
    }
    checked.is_ok()
}
