//! Reads an archive. Everything in it is untrusted until it has been verified.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;

use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use super::format::{self, FormatHeader, PinEntry, Root, SiteEntry, VersionEntry};
use super::identity::Identities;
use super::scan::{self, Place};
use super::{BUFFER_SIZE, BackupError, Progress, bad};
use crate::atproto::Cid;
use crate::atproto::car::{Blocks, MAX_BLOCK_SIZE, Sections};
use crate::atproto::commit::SignedCommit;
use crate::atproto::document::{Document, MAX_DOCUMENT_SIZE};
use crate::atproto::plc::MAX_LOG_SIZE;
use crate::clock;
use crate::limit::Limits;
use crate::text::excerpt;
use crate::wisp::decode;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::gather::{MAX_ACCOUNTS, SiteRecords};
use crate::wisp::proof::Proof;
use crate::wisp::record::Content;
use crate::wisp::{Collection, SiteError, SiteName};

/// Bounds the memory of the block index, which takes about 100 bytes for each block.
const MAX_BLOCKS: usize = 20_000_000;
const MAX_SITES: usize = 1_000_000;
/// The most that the entries of one site's versions may take, since they are read together.
const MAX_HISTORY_SIZE: u64 = 16 << 20;

/// An open archive. Every block that it gives out has been checked against its CID.
pub struct Archive {
    file: File,
    index: BTreeMap<Cid, Place>,
    /// Links to [`SiteEntry`] blocks.
    pub sites: BTreeSet<Cid>,
    pub identities: Identities,
    /// What [`Self::open_damaged`] has had to leave out.
    pub damage: Vec<String>,
    /// Links to earlier versions that are among that.
    lost_versions: BTreeSet<Cid>,
}

/// An archived site, with its versions, oldest first. It has at least one.
pub struct ArchivedSite {
    pub name: SiteName,
    pub is_withdrawn: bool,
    pub is_deleted: bool,
    pub pin: Option<PinEntry>,
    pub retracted_up_to: Option<u64>,
    pub versions: Vec<VersionEntry>,
}

/// An archived version whose signatures and MST proofs have been verified.
pub struct ProvenVersion {
    pub proofs: Vec<Proof>,
    /// The site's files and directories, or an error if the site is valid but exceeds one of this mirror's limits.
    pub layout: Result<Layout, SiteError>,
}

impl Archive {
    /// Hashes every block and then verifies every site's proofs, so that a bad archive is rejected
    /// before anything is imported.
    pub fn open(file: File, limits: Limits, progress: &Progress) -> Result<Self, BackupError> {
        expect_file(&file, progress)?;
        let mut sections = Sections::open(BufReader::with_capacity(BUFFER_SIZE, progress.watch(&file))).map_err(bad)?;
        let mut index = BTreeMap::new();
        while let Some((cid, length)) = sections.next().map_err(bad)? {
            let (offset, mut hasher) = (sections.offset(), Sha256::new());
            if io::copy(sections.content(), &mut hasher).map_err(bad)? < length {
                return Err(bad("it is cut off"));
            }
            if !cid.matches(hasher) {
                return Err(bad(format!("it is damaged: block {cid} does not match its hash")));
            }
            index.insert(cid, Place { offset, length });
            if index.len() > MAX_BLOCKS {
                return Err(bad(format!("it has more than {MAX_BLOCKS} blocks")));
            }
        }
        let root = sections.root.ok_or_else(|| bad("it has no root"))?;
        drop(sections);
        let mut archive = Self::of_blocks(file, index);
        archive.sites = archive.read_root(root)?;
        archive.check_sites(limits, progress)
    }

    /// Like [`Self::open`], but leaves out the sites and the earlier versions that damage has touched. A forgery
    /// is still refused whole.
    pub fn open_damaged(file: File, limits: Limits, progress: &Progress) -> Result<Self, BackupError> {
        expect_file(&file, progress)?;
        let root = Sections::open(BufReader::new(&file))
            .ok()
            .and_then(|sections| sections.root);
        let scanned = scan::sound_blocks(&file, MAX_BLOCKS, progress)?;
        if scanned.blocks.len() > MAX_BLOCKS {
            return Err(bad(format!("it has more than {MAX_BLOCKS} blocks")));
        }
        let mut archive = Self::of_blocks(file, scanned.blocks);
        if scanned.has_gaps {
            archive.damage.push("part of the file is damaged or cut off".into());
        }
        let sound_root = root.filter(|root| archive.index.contains_key(root));
        if let Some(root) = sound_root {
            archive.check_format(root)?;
        }
        archive.sites = match sound_root.and_then(|root| archive.read_root(root).ok()) {
            Some(sites) => sites,
            None => {
                archive
                    .damage
                    .push("its list of sites is lost, so there may have been others".into());
                archive.find_sites()
            }
        };
        for site in archive.sites.clone() {
            if archive.value::<SiteEntry>(site).is_err() {
                archive.sites.remove(&site);
                archive.damage.push("left out a site whose name is lost".into());
            }
        }
        archive.check_names(limits)?;
        for site in archive.sites.clone() {
            progress.check_stop()?;
            let entry = archive.value(site)?;
            archive.drop_damage(site, entry, limits);
        }
        if archive.sites.is_empty() {
            return Err(bad("none of its sites is sound"));
        }
        archive.check_sites(limits, progress)
    }

    fn of_blocks(file: File, index: BTreeMap<Cid, Place>) -> Self {
        Self {
            file,
            index,
            sites: BTreeSet::new(),
            identities: Identities::default(),
            damage: Vec::new(),
            lost_versions: BTreeSet::new(),
        }
    }

    /// The blocks that have the shape of a site's entry.
    fn find_sites(&self) -> BTreeSet<Cid> {
        let is_site = |cid: &Cid| cid.is_cbor() && self.value::<SiteEntry>(*cid).is_ok();
        self.index.keys().copied().filter(is_site).take(MAX_SITES).collect()
    }

    /// Leaves the site out unless its last version is sound, and leaves out each earlier version that is not.
    fn drop_damage(&mut self, site: Cid, entry: SiteEntry, limits: Limits) {
        let name = SiteName {
            did: entry.did.clone(),
            rkey: entry.rkey.clone(),
        };
        if let Err(error) = self.check_version(&name, &entry.last_version(), limits) {
            self.sites.remove(&site);
            return self.damage.push(format!("left out {name}: {}", cause_of(error)));
        }
        for link in entry.history.into_iter().take(format::MAX_HISTORY) {
            let version = self.value::<VersionEntry>(link);
            let number = version.as_ref().ok().and_then(|version| version.number);
            if let Err(error) = version.and_then(|version| self.check_version(&name, &version, limits)) {
                let which = number.map_or("an earlier version".into(), |number| format!("version {number}"));
                self.damage
                    .push(format!("left out {which} of {name}: {}", cause_of(error)));
                self.lost_versions.insert(link);
            }
        }
    }

    fn check_version(&self, name: &SiteName, version: &VersionEntry, limits: Limits) -> Result<(), BackupError> {
        for log in version.accounts.iter().filter_map(|account| account.log) {
            self.locate(log)?;
        }
        self.prove(name, version, limits).map(drop)
    }

    /// Verifies the proofs of every version, and judges each account's key.
    fn check_sites(self, limits: Limits, progress: &Progress) -> Result<Self, BackupError> {
        self.check_names(limits)?;
        let mut identities = Identities::default();
        for site in &self.sites {
            let site = self.site(*site)?;
            for version in &site.versions {
                progress.check_stop()?;
                let proofs = self.version(&site.name, version, limits)?.proofs;
                for (account, proof) in version
                    .accounts
                    .iter()
                    .flat_map(|it| Some(it).zip(proofs.iter().find(|proof| *proof.did() == it.did)))
                {
                    identities.judge(account, &proof.commit, |cid| self.log(cid))?;
                }
            }
        }
        Ok(Self { identities, ..self })
    }

    /// Rejects duplicate sites, and accounts with too many sites. This runs before any proof is
    /// checked, so that a small malicious file cannot cause hours of work.
    fn check_names(&self, limits: Limits) -> Result<(), BackupError> {
        let mut accounts = BTreeMap::<_, BTreeSet<_>>::new();
        for site in &self.sites {
            let SiteEntry { did, rkey, .. } = self.value(*site)?;
            let rkeys = accounts.entry(did.clone()).or_default();
            if let Some(rkey) = rkeys.replace(rkey) {
                return Err(bad(format!("it holds {did}/{rkey} twice")));
            }
            limits
                .account_sites
                .check(rkeys.len() as u64, &format!("the number of sites of {did}"))
                .map_err(bad)?;
        }
        Ok(())
    }

    fn check_format(&self, root: Cid) -> Result<(), BackupError> {
        let label: Option<FormatHeader> = serde_ipld_dagcbor::from_slice(&self.block(root, MAX_BLOCK_SIZE)?).ok();
        match label.filter(|label| label.format == format::FORMAT) {
            None => Err(bad("it is a CAR file, but not one that `wisp-mirror archive` wrote")),
            Some(label) if label.version != format::VERSION => Err(bad(format!(
                "it has format version {}, which needs a newer release",
                label.version
            ))),
            Some(_) => Ok(()),
        }
    }

    fn read_root(&self, root: Cid) -> Result<BTreeSet<Cid>, BackupError> {
        self.check_format(root)?;
        let mut sites = BTreeSet::new();
        for page in BTreeSet::from_iter(self.value::<Root>(root)?.pages) {
            sites.extend(self.value::<Vec<Cid>>(page)?);
            if sites.len() > MAX_SITES {
                return Err(bad(format!("it has more than {MAX_SITES} sites")));
            }
        }
        Ok(sites)
    }

    pub fn site(&self, entry: Cid) -> Result<ArchivedSite, BackupError> {
        let entry: SiteEntry = self.value(entry)?;
        let name = SiteName {
            did: entry.did.clone(),
            rkey: entry.rkey.clone(),
        };
        let sizes = entry
            .history
            .iter()
            .filter_map(|cid| self.index.get(cid))
            .map(|place| place.length);
        if entry.history.len() > format::MAX_HISTORY || sizes.sum::<u64>() > MAX_HISTORY_SIZE {
            return Err(bad(format!("{name} has too many versions")));
        }
        let sound = entry.history.iter().filter(|link| !self.lost_versions.contains(link));
        let mut versions = sound
            .map(|cid| self.value(*cid))
            .collect::<Result<Vec<VersionEntry>, _>>()?;
        versions.push(entry.last_version());
        let is_valid = |number: Option<u64>| {
            number.map_or(entry.history.is_empty(), |number| {
                (1..=u32::MAX.into()).contains(&number)
            })
        };
        if !versions.iter().all(|it| is_valid(it.number)) || !versions.is_sorted_by(|a, b| a.number < b.number) {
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

    pub fn version(&self, name: &SiteName, entry: &VersionEntry, limits: Limits) -> Result<ProvenVersion, BackupError> {
        self.prove(name, entry, limits).map_err(|error| match error {
            BackupError::BadArchive(cause) => bad(format!("{name}: {cause}")),
            other => other,
        })
    }

    pub fn log(&self, cid: Cid) -> Result<Vec<u8>, BackupError> {
        self.block(cid, MAX_LOG_SIZE)
    }

    /// The size of a file once it is decoded, or why it cannot be. It stops just past `max`.
    pub fn decoded_size(
        &self,
        content: Content,
        max: u64,
        progress: &Progress,
    ) -> Result<io::Result<u64>, BackupError> {
        let decoder = decode::decoder(progress.watch(self.blob(content.blob)?), content);
        let size = io::copy(&mut decoder.take(max.saturating_add(1)), &mut io::sink());
        progress.check_stop().map(|()| size)
    }

    fn prove(&self, name: &SiteName, entry: &VersionEntry, limits: Limits) -> Result<ProvenVersion, BackupError> {
        if entry.accounts.len() > MAX_ACCOUNTS + 1 {
            return Err(bad(SiteError::TooManyAccounts));
        }
        let mut proofs = BTreeMap::new();
        for account in &entry.accounts {
            let document =
                Document::parse(&account.did, self.block(account.document, MAX_DOCUMENT_SIZE)?.into()).map_err(bad)?;
            let commit = SignedCommit::verify(
                self.block(account.commit, MAX_BLOCK_SIZE)?.into(),
                &document,
                clock::now(),
            )
            .map_err(bad)?;
            if proofs
                .insert(
                    &account.did,
                    Proof {
                        commit,
                        blocks: Blocks::default(),
                    },
                )
                .is_some()
            {
                return Err(bad(format!("it lists {} twice", account.did)));
            }
        }
        let own = proofs
            .get_mut(&name.did)
            .ok_or_else(|| bad("its account's commit is missing"))?;
        self.record(own, &Collection::Settings.key(&name.rkey))?;
        let manifest = self
            .record(own, &Collection::Fs.key(&name.rkey))?
            .ok_or_else(|| bad("the commit holds no such site"))?;

        let mut gathered = SiteRecords::new(name.clone(), &manifest, limits);
        while let Ok(records) = &mut gathered
            && let Some(subject) = records.next_wanted()
        {
            let Some(proof) = proofs.get_mut(&subject.did) else {
                records.withhold(subject);
                continue;
            };
            if let Some(Err(error)) = self
                .record(proof, &Collection::Subfs.key(&subject.rkey))?
                .map(|block| records.supply(subject, &block))
            {
                gathered = Err(error);
            }
        }
        let layout = match gathered.and_then(|records| expand(&records)) {
            Err(limit @ SiteError::Limit(_)) => Err(limit),
            layout => Ok(layout.map_err(bad)?),
        };
        for owned in layout.iter().flat_map(|layout| layout.files.values()) {
            self.locate(owned.file.content.blob)?;
        }
        Ok(ProvenVersion {
            proofs: proofs.into_values().collect(),
            layout,
        })
    }

    /// Looks up `key` in the MST, and adds to `proof` the blocks that prove the record or its absence.
    fn record(&self, proof: &mut Proof, key: &str) -> Result<Option<Vec<u8>>, BackupError> {
        let mut walk = proof.walk_to(key);
        while let Some(node) = walk.advance(&proof.blocks).map_err(bad)?.pop() {
            self.load(node, &mut proof.blocks)?;
        }
        let listing = walk.finish(proof.commit.clone(), &proof.blocks).map_err(bad)?;
        listing
            .records()
            .get(key)
            .map(|cid| self.load(*cid, &mut proof.blocks))
            .transpose()
    }

    fn load(&self, cid: Cid, blocks: &mut Blocks) -> Result<Vec<u8>, BackupError> {
        let block = self.block(cid, MAX_BLOCK_SIZE)?;
        if blocks.insert(block.clone()) == cid {
            Ok(block)
        } else {
            Err(bad(format!("block {cid} is not DAG-CBOR")))
        }
    }

    fn value<T: DeserializeOwned>(&self, cid: Cid) -> Result<T, BackupError> {
        let value = serde_ipld_dagcbor::from_slice(&self.block(cid, MAX_BLOCK_SIZE)?);
        value.map_err(|error| bad(format!("block {cid} is malformed: {}", excerpt(&error.to_string()))))
    }

    fn block(&self, cid: Cid, max_size: u64) -> Result<Vec<u8>, BackupError> {
        let Place { offset, length } = self.locate(cid)?;
        if length > max_size {
            return Err(bad(format!("block {cid} is larger than {max_size} bytes")));
        }
        let mut block = vec![0; length as usize];
        self.file.read_exact_at(&mut block, offset).map_err(bad)?;
        if cid.matches(Sha256::new_with_prefix(&block)) {
            Ok(block)
        } else {
            Err(BackupError::Changed(cid))
        }
    }

    fn locate(&self, cid: Cid) -> Result<Place, BackupError> {
        self.index
            .get(&cid)
            .copied()
            .ok_or_else(|| bad(format!("it is cut off or incomplete: block {cid} is missing")))
    }

    /// Returns a reader for one blob. The caller must check the hash as it copies. All readers share
    /// the file's offset, so only one blob may be read at a time.
    pub fn blob(&self, cid: Cid) -> Result<io::Take<&File>, BackupError> {
        let Place { offset, length } = self.locate(cid)?;
        io::Seek::seek(&mut &self.file, io::SeekFrom::Start(offset)).map_err(bad)?;
        Ok((&self.file).take(length))
    }
}

fn expect_file(file: &File, progress: &Progress) -> Result<(), BackupError> {
    let metadata = file.metadata().map_err(bad)?;
    if !metadata.is_file() {
        return Err(bad("it is not a regular file"));
    }
    // The file is read twice: once to check it, and again when the blobs are copied.
    progress.expect(metadata.len().saturating_mul(2));
    Ok(())
}

fn cause_of(error: BackupError) -> String {
    if let BackupError::BadArchive(cause) = error {
        cause
    } else {
        error.to_string()
    }
}
