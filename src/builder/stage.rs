//! The third step of a build: writes a version's files into a directory that no visitor can see.
//!
//! It uses the blob store alone, so restoring a version and importing one start here too.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::arrivals::Arrivals;
use super::error::BuildError;
use super::succession::{Candidate, Succession, accounts_of};
use super::tree_writer::{TreeWriter, Written};
use super::twins::Twins;
use crate::atproto::Did;
use crate::clock::Timestamp;
use crate::data::DataDir;
use crate::data::ledger::if_sound;
use crate::data::quota::Claim;
use crate::data::store::{BuiltTree, Site, StoreError, TreeContent, Version};
use crate::data::tree::StagedSite;
use crate::disk::{At, unblock};
use crate::limit::Limits;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::{self, Proof};
use crate::wisp::rules;

/// One block of a usual file system.
const ENTRY_COST: u64 = 4096;

/// What a version is built from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The account's stored records.
    Records,
    /// The kept version with this number. Only the served tree is made again.
    Kept(u64),
    /// An imported archive. With `is_withdrawn`, the version is not served until something confirms it. With
    /// `number`, it takes that number, which must be higher than any that the site has had.
    Archive {
        published_at: Timestamp,
        is_withdrawn: bool,
        number: Option<u64>,
    },
}

/// What a version is to hold, and what proves it.
pub struct Content {
    pub layout: Layout,
    pub proofs: Vec<Proof>,
}

impl Content {
    /// A kept version, less the files of the `hidden` accounts.
    pub(super) async fn of_version(
        data: &DataDir,
        site: &Site,
        version: &Version,
        hidden: BTreeSet<Did>,
    ) -> Result<Self, BuildError> {
        let ledger = data.store.ledger.clone();
        let site = site.name.clone();
        let name = version.name();
        unblock(move || {
            let mut proofs = ledger.proofs(name).map_err(StoreError::from)?;
            proofs.retain(|proof| !hidden.contains(proof.did()));
            Ok(Self {
                layout: expand(&proof::gather(&site, &proofs, Limits::NONE)?)?,
                proofs,
            })
        })
        .await
    }

    pub fn proof_size(&self) -> u64 {
        self.proofs.iter().map(|proof| proof.blocks.size()).sum()
    }

    /// Claims room under `--max-total-size`, with `downloads` bytes of blobs still to come.
    pub async fn claim(
        &self,
        data: &Arc<DataDir>,
        site: &Site,
        limits: &Limits,
        downloads: u64,
    ) -> Result<Option<Arc<Claim>>, BuildError> {
        let Some(max) = limits.total_size else { return Ok(None) };
        // A file is at least three quarters as large as its blob.
        let sizes = (downloads, self.layout.claimed_size / 4 * 3);
        Ok(Some(Arc::new(
            Claim::new(data, max, site, &self.layout.blobs(), sizes).await?,
        )))
    }

    /// The least that it counts for against `--max-account-size`. Empty files, directories and records take room too.
    pub fn least_cost(&self) -> u64 {
        let entries = (self.layout.files.len() + self.layout.directories.len()) as u64;
        self.layout.claimed_size.max(entries * ENTRY_COST + self.proof_size())
    }
}

/// What staging has made, ready to be published.
pub enum StagedVersion {
    /// The site has this version already, and it is not to be served. Nothing was written.
    Known(u64),
    Written(Box<WrittenVersion>),
}

pub struct WrittenVersion {
    pub(super) succession: Succession,
    pub(super) proofs: Vec<Proof>,
    /// The hidden accounts whose files it lacks.
    pub(super) gaps: BTreeSet<Did>,
    /// Its number is not set yet.
    pub(super) built: BuiltTree,
    /// Whether `built` counts for more than the build has reserved.
    pub(super) has_grown: bool,
    /// `None` if the served directory holds the right files already.
    pub(super) tree: Option<StagedSite>,
    /// What must be flushed before the version is recorded.
    pub(super) unflushed: Vec<PathBuf>,
}

#[derive(Clone)]
pub struct Stager {
    pub data: Arc<DataDir>,
    pub site: Arc<Site>,
    pub origin: Origin,
    /// If not, the version is only added to the history. That is so behind a pin, and for much that is imported.
    pub is_for_serving: bool,
    pub limits: Limits,
    pub cancel: CancellationToken,
    /// `None` without `--max-total-size`.
    pub claim: Option<Arc<Claim>>,
}

/// What a build starts from.
#[derive(Default)]
struct Previous {
    tree: Option<TreeContent>,
    last_good: Option<Version>,
    /// The version that a new one would follow. There is none after a deletion.
    newest: Option<Version>,
}

impl Stager {
    /// With `arrivals`, some blobs are still downloading, and each is decoded as it comes.
    pub async fn stage(&self, content: Content, arrivals: Option<Arrivals>) -> Result<StagedVersion, BuildError> {
        let previous = self.previous().await?;
        // Taking hidden files out of a kept version must work on a disk that is nearly full.
        if !matches!(self.origin, Origin::Kept(_)) {
            self.data.check_free_space(content.proof_size())?;
        }
        let twins = Twins::find(&self.data, self.site.id, &content.layout).await?;
        let stager = self.clone();
        unblock(move || stager.stage_blocking(content, previous, &twins, arrivals)).await
    }

    async fn previous(&self) -> Result<Previous, StoreError> {
        let site = &self.site;
        if site.newest_number == 0 {
            return Ok(Previous::default());
        }
        let mut snapshot = self.data.store.snapshot().await?;
        let mut previous = Previous::default();
        if let Some(id) = site.facts.last_good {
            previous.last_good = Some(snapshot.version(id).await?);
            previous.tree = snapshot.tree_if_sound(&site.name).await?;
        }
        let stands = |newest: &Version| newest.number > site.retracted_up_to || site.facts.last_good == Some(newest.id);
        previous.newest = snapshot.newest_version(site.id).await?.filter(stands);
        Ok(previous)
    }

    fn stage_blocking(
        mut self,
        content: Content,
        previous: Previous,
        twins: &Twins,
        arrivals: Option<Arrivals>,
    ) -> Result<StagedVersion, BuildError> {
        let least_cost = content.least_cost();
        let Content { mut layout, proofs } = content;
        let settings = proof::settings(&self.site.name, &proofs)?;
        let succession = self.succession(&layout, &proofs, settings.as_deref(), &previous)?;
        if let Succession::Same(number) = succession
            && !self.is_for_serving
        {
            return Ok(StagedVersion::Known(number));
        }
        let accounts = self.accounts_of_tree(&proofs, &succession, previous.tree.as_ref());
        let reusable = self.reusable_files(previous)?;
        let gaps = layout.missing_accounts();
        let mut warnings = std::mem::take(&mut layout.warnings);

        let Self { data, site, .. } = &self;
        let mut writer = TreeWriter::new(
            data,
            site,
            settings.as_deref(),
            twins,
            self.limits,
            &self.cancel,
            self.claim.as_deref(),
        );
        // The hook and the bucket learn of a new version from its directory's mtime.
        writer.needs_new_directory = matches!(succession, Succession::Next(_));
        let new_mtime = writer.mtime;
        let Written {
            inventory,
            tree,
            unflushed,
        } = writer.write(layout, reusable.as_ref(), arrivals)?;

        let served = data.tree.site(&site.name);
        let (root, mtime) = match &tree {
            Some(tree) => (tree.files.path(), new_mtime),
            None => (served.as_path(), site.directory.marks.mtime),
        };
        warnings.extend(rules::warnings(root, &inventory, settings.as_deref()).at("read the rules in", root)?);
        let rules = rules::fingerprint(&inventory, settings.as_deref());
        let blob_size = inventory
            .blobs()
            .into_iter()
            .filter_map(|cid| data.blobs.size(cid))
            .sum();
        let cost = least_cost.max(inventory.size()).max(blob_size);
        let content = TreeContent {
            number: 0,
            accounts,
            inventory,
            settings,
        };
        let built = BuiltTree {
            content,
            warnings,
            rules,
            cost,
            mtime,
        };
        let has_grown = cost > least_cost;
        let written = WrittenVersion {
            succession,
            proofs,
            gaps,
            built,
            has_grown,
            tree,
            unflushed,
        };
        Ok(StagedVersion::Written(Box::new(written)))
    }

    fn succession(
        &self,
        layout: &Layout,
        proofs: &[Proof],
        settings: Option<&[u8]>,
        previous: &Previous,
    ) -> Result<Succession, BuildError> {
        let newest = match (self.origin, &previous.newest) {
            (Origin::Kept(number), _) => return Ok(Succession::Same(number)),
            // An archive's history keeps its numbers. Its changes are worked out when they are read.
            (Origin::Archive { number: Some(_), .. }, _) => return Ok(Succession::Next(None)),
            (_, None) => return Ok(Succession::Next(Some(Inventory::default()))),
            (_, Some(newest)) => newest.clone(),
        };
        let is_imported = self.origin != Origin::Records;
        let candidate = Candidate {
            site: &self.site.name,
            layout,
            proofs,
            settings,
            is_imported,
        };
        Ok(candidate.after(&self.data.store.ledger, newest, previous.tree.as_ref())?)
    }

    /// The accounts that the new directory does not leave out.
    ///
    /// A version may reach one account only through another that is hidden. The records then do not lead to the first,
    /// though nothing hides it. The directory that was derived from the version just before this build has it right.
    fn accounts_of_tree(&self, proofs: &[Proof], succession: &Succession, tree: Option<&TreeContent>) -> BTreeSet<Did> {
        let mut accounts = accounts_of(proofs);
        if let (Origin::Records, Succession::Same(number), Some(tree)) = (self.origin, succession, tree)
            && tree.number == *number
            && !self.site.contributors.is_any_served_hidden
        {
            accounts.extend(tree.accounts.iter().cloned());
        }
        accounts
    }

    /// What the served directory should hold, so that its unchanged files can be linked.
    fn reusable_files(&mut self, previous: Previous) -> Result<Option<Inventory>, BuildError> {
        if let Some(tree) = previous.tree {
            return Ok(Some(tree.inventory));
        }
        // The database has been made again, and knows nothing of the directory. Its files may be the only copies
        // of lost blobs, so each is still used if it has the right hash.
        let Some(last_good) = previous.last_good else {
            return Ok(None);
        };
        Arc::make_mut(&mut self.site).directory.needs_hashing = true;
        Ok(if_sound(self.data.store.ledger.inventory(last_good.name()))?)
    }
}
