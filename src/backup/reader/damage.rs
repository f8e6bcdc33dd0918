//! Opens a damaged archive, and leaves out only what the damage has touched.
//!
//! Whatever remains is checked as strictly as a sound archive. So damage cannot be used to slip in a forgery.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::BufReader;

use super::blocks::{MAX_BLOCKS, check_block_count};
use super::{Archive, MAX_SITES, expect_file, scan};
use crate::atproto::Cid;
use crate::atproto::car::Sections;
use crate::backup::format::{MAX_HISTORY, SiteEntry, VersionEntry};
use crate::backup::{BackupError, Progress, bad};
use crate::limit::Limits;
use crate::wisp::SiteName;

impl Archive {
    /// Like [`Self::open`], but leaves out the sites and the earlier versions that damage has touched. A forgery
    /// is still refused whole.
    pub fn open_damaged(file: File, limits: Limits, progress: &Progress) -> Result<Self, BackupError> {
        expect_file(&file, progress)?;
        let root = root_in_header(&file);
        let scanned = scan::sound_blocks(&file, MAX_BLOCKS, progress)?;
        check_block_count(&scanned.blocks)?;

        let mut archive = Self::of_blocks(file, scanned.blocks);
        if scanned.has_gaps {
            archive.damage.push("part of the file is damaged or cut off".into());
        }
        archive.recover_list_of_sites(root)?;
        archive.leave_out_nameless_sites();
        archive.check_names(limits)?;

        for site in archive.sites.clone() {
            progress.check_stop()?;
            archive.leave_out_damaged_versions(site, limits)?;
        }
        if archive.sites.is_empty() {
            return Err(bad("none of its sites is sound"));
        }
        archive.check_sites(limits, progress)
    }

    /// Takes the sites from the root if it and its pages are sound, and otherwise searches all blocks for them.
    fn recover_list_of_sites(&mut self, root: Option<Cid>) -> Result<(), BackupError> {
        if let Some(root) = root
            && self.index.contains_key(&root)
        {
            // A sound root of another format is no damage, so it still ends the attempt.
            self.check_format(root)?;
            if let Ok(sites) = self.read_root(root) {
                self.sites = sites;
                return Ok(());
            }
        }

        self.damage
            .push("its list of sites is lost, so there may have been others".into());
        self.sites = self.find_sites();
        Ok(())
    }

    /// The blocks that have the shape of a site's entry.
    fn find_sites(&self) -> BTreeSet<Cid> {
        let is_site = |cid: &Cid| cid.is_cbor() && self.value::<SiteEntry>(*cid).is_ok();
        self.index.keys().copied().filter(is_site).take(MAX_SITES).collect()
    }

    /// Leaves out the sites that are listed, but whose entry cannot be read.
    fn leave_out_nameless_sites(&mut self) {
        for site in self.sites.clone() {
            if self.value::<SiteEntry>(site).is_err() {
                self.sites.remove(&site);
                self.damage.push("left out a site whose name is lost".into());
            }
        }
    }

    /// Leaves the whole site out unless its last version is sound, and leaves out each earlier version that is not.
    fn leave_out_damaged_versions(&mut self, site: Cid, limits: Limits) -> Result<(), BackupError> {
        let entry: SiteEntry = self.value(site)?;
        let name = entry.name();
        if let Err(error) = self.check_version(&name, &entry.last_version(), limits) {
            self.sites.remove(&site);
            self.damage.push(format!("left out {name}: {}", cause_of(error)));
            return Ok(());
        }

        for link in entry.history.into_iter().take(MAX_HISTORY) {
            let version = match self.value::<VersionEntry>(link) {
                Ok(version) => version,
                Err(error) => {
                    self.lose_version(&name, link, None, error);
                    continue;
                }
            };
            if let Err(error) = self.check_version(&name, &version, limits) {
                self.lose_version(&name, link, version.number, error);
            }
        }
        Ok(())
    }

    fn lose_version(&mut self, site: &SiteName, link: Cid, number: Option<u64>, error: BackupError) {
        let which = match number {
            Some(number) => format!("version {number}"),
            None => "an earlier version".into(),
        };
        let cause = cause_of(error);
        self.damage.push(format!("left out {which} of {site}: {cause}"));
        self.lost_versions.insert(link);
    }

    /// Fails unless the version's proofs hold, and its blobs and audit logs are all there.
    fn check_version(&self, name: &SiteName, version: &VersionEntry, limits: Limits) -> Result<(), BackupError> {
        for log in version.accounts.iter().filter_map(|account| account.log) {
            self.locate(log)?;
        }
        self.prove(name, version, limits)?;
        Ok(())
    }
}

fn root_in_header(file: &File) -> Option<Cid> {
    let sections = Sections::open(BufReader::new(file)).ok()?;
    sections.root
}

/// The error's text without the words that say that the whole archive is refused.
fn cause_of(error: BackupError) -> String {
    match error {
        BackupError::BadArchive(cause) => cause,
        other => other.to_string(),
    }
}
