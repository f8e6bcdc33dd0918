//! What an import tells the operator of each site. The command puts it into words.

use crate::wisp::SiteName;

pub struct SiteReport {
    pub site: SiteName,
    pub imported: Imported,
    /// `None` if the archive has no pin on the site, or the site was not imported.
    pub pin: Option<PinReport>,
}

/// The outcome of importing one site.
#[derive(Debug, PartialEq, Eq)]
pub enum Imported {
    Served,
    /// The site is stored and can be exported, but is not served. Holds the reason.
    Kept(String),
    /// The mirror already has this version or a later one. Holds the number of lost or damaged blobs
    /// that were restored from the archive.
    NotNewer(u64),
    /// The operator does not want it stored. Holds the reason.
    LeftOut(String),
    /// Holds the error. It concerns this site alone, so the import went on with the others.
    Failed(String),
}

/// What became of an archive's pin.
pub enum PinReport {
    /// The operator did not ask for pins. Holds the version's number in the archive.
    NotAsked(u64),
    /// Holds the version's number in this mirror.
    Restored(u64),
    /// Holds the reason.
    Refused(&'static str),
}
