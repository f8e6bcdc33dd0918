//! Checks one version's file from a backup, and decides whether it is wanted. Everything here blocks.

use super::blob_check::NeededFile;
use crate::atproto::Rkey;
use crate::backup::proven::ProvenKeptVersion;
use crate::data::ledger::decisions::{AccountDecisions, SiteDecisions};
use crate::data::ledger::{FileName, Key, Ledger, LedgerError, VersionName, if_sound};
use crate::disk::DiskError;
use crate::wisp::SiteName;

/// One target of a restore.
#[derive(Clone, Debug)]
pub struct WantedSites {
    /// As the user gave it.
    pub label: String,
    pub account: Key,
    /// `None` for all of the account's sites.
    pub rkey: Option<Rkey>,
    /// The key of the one site, if the target was given in a form that tells it.
    pub site: Option<Key>,
}

impl WantedSites {
    pub fn includes(&self, site: &SiteName) -> bool {
        self.account == Key::of_account(&site.did) && self.rkey.as_ref().is_none_or(|rkey| *rkey == site.rkey)
    }
}

pub enum VersionVerdict {
    Sound {
        site: SiteName,
        files: Vec<NeededFile>,
    },
    /// No target covers its site.
    Unwanted,
    /// Its site has been purged, and its removal from the backup has not been finished.
    Purged,
    Damaged(String),
}

/// Writes the file into `ledger`, and leaves it there only if it is sound and wanted. No targets means all sites.
pub fn check(
    ledger: &Ledger,
    name: VersionName,
    bytes: &[u8],
    targets: &[WantedSites],
) -> Result<VersionVerdict, DiskError> {
    ledger.write_unflushed(FileName::Version(name), bytes)?;
    let verdict = match judge(ledger, name, targets) {
        Ok(verdict) => verdict,
        Err(LedgerError::Disk(error)) => return Err(error),
        Err(LedgerError::Damaged { cause, .. }) => VersionVerdict::Damaged(describe(ledger, name, &cause)),
        Err(missing @ LedgerError::Missing(_)) => VersionVerdict::Damaged(missing.to_string()),
    };
    if !matches!(verdict, VersionVerdict::Sound { .. }) {
        ledger.remove_version(name)?;
    }
    Ok(verdict)
}

fn judge(ledger: &Ledger, name: VersionName, targets: &[WantedSites]) -> Result<VersionVerdict, LedgerError> {
    let site = ledger.summary(name)?.site();
    if !targets.is_empty() && !targets.iter().any(|target| target.includes(&site)) {
        return Ok(VersionVerdict::Unwanted);
    }
    let account = if_sound(ledger.decisions::<AccountDecisions>(Key::of_account(&site.did)))?.flatten();
    if account.is_some_and(|account| account.decided.has_purged(Some(&site.rkey))) {
        return Ok(VersionVerdict::Purged);
    }

    ledger.check_parts(name)?;
    let inventory = if name.is_partial() {
        // Its records are what could not be built, so only their signatures can be checked. It is never served.
        ledger.proofs(name)?;
        ledger.inventory(name)?
    } else {
        ProvenKeptVersion::read(ledger, &site, name)?.inventory
    };
    // Garbage collection goes by that list, and would remove a blob that is not on it.
    if !inventory.blobs().into_iter().eq(ledger.blobs(name)?) {
        return Err(ledger.damaged(name, "its list of blobs is not that of its files"));
    }

    let files = inventory.files.values().map(|file| NeededFile::of(file, name));
    Ok(VersionVerdict::Sound {
        site,
        files: files.collect(),
    })
}

fn describe(ledger: &Ledger, name: VersionName, cause: &str) -> String {
    match ledger.summary(name) {
        Ok(summary) => format!("version {} of {}: {cause}", name.number, summary.site()),
        Err(_) => cause.to_owned(),
    }
}

/// Whether the decisions that have been read so far have ended the version. Damaged ones end nothing.
pub fn is_gone(ledger: &Ledger, name: VersionName) -> Result<bool, DiskError> {
    let decisions = if_sound(ledger.decisions::<SiteDecisions>(name.site))?.flatten();
    Ok(decisions.is_some_and(|site| site.decided.is_gone(name)))
}
