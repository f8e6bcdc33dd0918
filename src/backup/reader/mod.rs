//! Reads an archive. Everything in it is untrusted until it has been verified.
//!
//! [`Archive::open`] checks the whole file before it returns, so that an import never stops halfway at a forgery.
//! This file reads the list of sites. `blocks` gives it the bytes, `proving` checks each version's signatures and
//! records, and `identity` whether the signing keys were the accounts' own. `damage` and `scan` are the other way to
//! open an archive, which salvages what is sound.

mod blocks;
mod damage;
mod identity;
mod proving;
mod scan;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;

pub use proving::ProvenVersion;

use self::blocks::BlockIndex;
use self::identity::Identities;
use super::format::{self, FormatHeader, PinEntry, Root, SiteEntry, VersionEntry};
use super::{BackupError, Progress, bad};
use crate::atproto::car::MAX_BLOCK_SIZE;
use crate::atproto::{Cid, Did, Rkey};
use crate::limit::Limits;
use crate::wisp::SiteName;

const MAX_SITES: usize = 1_000_000;
/// The most that the entries of one site's versions may take, since they are read together.
const MAX_HISTORY_SIZE: u64 = 16 << 20;

/// An open archive. Every block that it gives out has been checked against its CID.
pub struct Archive {
    file: File,
    index: BlockIndex,
    /// Links to [`SiteEntry`] blocks.
    pub sites: BTreeSet<Cid>,
    pub identities: Identities,
    /// One message for each thing that [`Self::open_damaged`] has had to leave out.
    pub damage: Vec<String>,
    /// Links to the earlier versions that it has left out.
    lost_versions: BTreeSet<Cid>,
}

/// An archived site. The fields mean the same as in [`SiteEntry`].
pub struct ArchivedSite {
    pub name: SiteName,
    pub is_withdrawn: bool,
    pub is_deleted: bool,
    pub pin: Option<PinEntry>,
    pub retracted_up_to: Option<u64>,
    /// Oldest first. There is at least one.
    pub versions: Vec<VersionEntry>,
}

impl Archive {
    /// Hashes every block and then verifies every site's proofs, so that a bad archive is rejected
    /// before anything is imported.
    pub fn open(file: File, limits: Limits, progress: &Progress) -> Result<Self, BackupError> {
        expect_file(&file, progress)?;
        let (root, index) = blocks::index_sound_file(&file, progress)?;

        let mut archive = Self::of_blocks(file, index);
        archive.sites = archive.read_root(root)?;
        archive.check_sites(limits, progress)
    }

    fn of_blocks(file: File, index: BlockIndex) -> Self {
        Self {
            file,
            index,
            sites: BTreeSet::new(),
            identities: Identities::default(),
            damage: Vec::new(),
            lost_versions: BTreeSet::new(),
        }
    }

    /// Returns the links to the sites.
    fn read_root(&self, root: Cid) -> Result<BTreeSet<Cid>, BackupError> {
        self.check_format(root)?;
        let root: Root = self.value(root)?;
        // A page that is listed many times is read only once.
        let pages = BTreeSet::from_iter(root.pages);

        let mut sites = BTreeSet::new();
        for page in pages {
            let links: Vec<Cid> = self.value(page)?;
            sites.extend(links);
            if sites.len() > MAX_SITES {
                return Err(bad(format!("it has more than {MAX_SITES} sites")));
            }
        }
        Ok(sites)
    }

    fn check_format(&self, root: Cid) -> Result<(), BackupError> {
        let block = self.block(root, MAX_BLOCK_SIZE)?;
        let version = match serde_ipld_dagcbor::from_slice::<FormatHeader>(&block) {
            Ok(header) if header.format == format::FORMAT => header.version,
            _ => return Err(bad("it is a CAR file, but not one that `wisp-mirror archive` wrote")),
        };
        if version != format::VERSION {
            return Err(bad(format!(
                "it has format version {version}, which needs a newer release"
            )));
        }
        Ok(())
    }

    /// Verifies the proofs of every version, and judges each account's key.
    fn check_sites(self, limits: Limits, progress: &Progress) -> Result<Self, BackupError> {
        self.check_names(limits)?;

        let mut identities = Identities::default();
        for link in &self.sites {
            let site = self.site(*link)?;
            for version in &site.versions {
                progress.check_stop()?;
                let proofs = self.version(&site.name, version, limits)?.proofs;
                for account in &version.accounts {
                    if let Some(proof) = proofs.iter().find(|proof| *proof.did() == account.did) {
                        identities.judge(account, &proof.commit, |cid| self.log(cid))?;
                    }
                }
            }
        }
        Ok(Self { identities, ..self })
    }

    /// Rejects duplicate sites, and accounts with too many sites. This runs before any proof is
    /// checked, so that a small malicious file cannot cause hours of work.
    fn check_names(&self, limits: Limits) -> Result<(), BackupError> {
        let mut rkeys_by_account = BTreeMap::<Did, BTreeSet<Rkey>>::new();
        for link in &self.sites {
            let SiteEntry { did, rkey, .. } = self.value(*link)?;
            let rkeys = rkeys_by_account.entry(did.clone()).or_default();
            if rkeys.contains(&rkey) {
                return Err(bad(format!("it holds {did}/{rkey} twice")));
            }
            rkeys.insert(rkey);

            let what = format!("the number of sites of {did}");
            limits.account_sites.check(rkeys.len() as u64, &what).map_err(bad)?;
        }
        Ok(())
    }

    /// Reads one of [`Self::sites`], with the entries of all its versions that are not lost.
    pub fn site(&self, link: Cid) -> Result<ArchivedSite, BackupError> {
        let entry: SiteEntry = self.value(link)?;
        let name = entry.name();
        if entry.history.len() > format::MAX_HISTORY || self.size_of(&entry.history) > MAX_HISTORY_SIZE {
            return Err(bad(format!("{name} has too many versions")));
        }

        let mut versions: Vec<VersionEntry> = Vec::new();
        for earlier in &entry.history {
            if !self.lost_versions.contains(earlier) {
                versions.push(self.value(*earlier)?);
            }
        }
        versions.push(entry.last_version());
        if !are_numbered_in_order(&entry, &versions) {
            return Err(bad(format!("the versions of {name} are not numbered in order")));
        }

        Ok(ArchivedSite {
            name,
            is_withdrawn: entry.withdrawn,
            is_deleted: entry.deleted,
            pin: entry.pin,
            retracted_up_to: entry.retracted_up_to,
            versions,
        })
    }

    /// The total size of those of the blocks that the archive has.
    fn size_of(&self, blocks: &[Cid]) -> u64 {
        let places = blocks.iter().filter_map(|cid| self.index.get(cid));
        places.map(|place| place.length).sum()
    }
}

fn are_numbered_in_order(site: &SiteEntry, versions: &[VersionEntry]) -> bool {
    let has_valid_number = |version: &VersionEntry| match version.number {
        Some(number) => (1..=u64::from(u32::MAX)).contains(&number),
        // Only a site without a history may go without a number.
        None => site.history.is_empty(),
    };
    versions.iter().all(has_valid_number) && versions.is_sorted_by(|earlier, later| earlier.number < later.number)
}

/// Fails for anything but a regular file, since blocks are read by their offset. Adds its size to the work ahead.
fn expect_file(file: &File, progress: &Progress) -> Result<(), BackupError> {
    let metadata = file.metadata().map_err(bad)?;
    if !metadata.is_file() {
        return Err(bad("it is not a regular file"));
    }
    // The file is read twice: once to check it, and again when the blobs are copied.
    progress.expect(metadata.len().saturating_mul(2));
    Ok(())
}
