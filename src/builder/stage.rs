//! The third step of a build: writes a version's files into a directory that no visitor can see.
//!
//! It uses the blob store alone, and never the network. So a kept version is restored with the same code.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::arrivals::Arrivals;
use super::blueprint::Blueprint;
use super::error::BuildError;
use super::origin::{Origin, Purpose};
use super::succession::{Candidate, Succession, accounts_of};
use super::tree_writer::{TreeContext, TreeWriter, WrittenTree};
use super::twins::Twins;
use super::workspace::Workspace;
use crate::atproto::Did;
use crate::data::ledger::if_sound;
use crate::data::quota::Claim;
use crate::data::store::{BuiltTree, Site, StoreError, TreeContent, Version};
use crate::data::tree::StagedSite;
use crate::disk::{At, DiskError, unblock};
use crate::limit::Limits;
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::{self, Proof};
use crate::wisp::rules;

/// What staging has made, ready to be published.
pub enum StagedVersion {
    /// The site has the version with this number already, and it is not to be served. Nothing was written.
    Known(u64),
    Written(Box<WrittenVersion>),
}

pub struct WrittenVersion {
    pub succession: Succession,
    pub proofs: Vec<Proof>,
    /// The hidden accounts whose files it lacks.
    pub gaps: BTreeSet<Did>,
    /// Its number is not set yet.
    pub built: BuiltTree,
    /// Whether `built` counts for more than the build has reserved.
    pub has_grown: bool,
    /// `None` if the served directory holds the right files already.
    pub tree: Option<StagedSite>,
    /// What must be flushed before the version is recorded.
    pub unflushed: Vec<PathBuf>,
}

/// Stages one version, and then publishes it.
#[derive(Clone)]
pub struct Stager {
    pub workspace: Arc<Workspace>,
    pub site: Arc<Site>,
    pub origin: Origin,
    pub purpose: Purpose,
    pub limits: Limits,
    pub cancel: CancellationToken,
    /// `None` without `--max-total-size`.
    pub claim: Option<Arc<Claim>>,
}

/// What the site has before this version.
#[derive(Default)]
struct Previous {
    /// What its directory holds.
    tree: Option<TreeContent>,
    last_good: Option<Version>,
    /// The version that a new one would follow. There is none after a deletion.
    newest: Option<Version>,
}

impl Stager {
    /// With `arrivals`, some blobs are still downloading, and each is decoded as it comes.
    pub async fn stage(&self, blueprint: Blueprint, arrivals: Option<Arrivals>) -> Result<StagedVersion, BuildError> {
        let previous = self.previous().await?;
        // Taking hidden files out of a kept version must work on a disk that is nearly full.
        if !self.origin.is_kept() {
            self.workspace.data.check_free_space(blueprint.proof_size())?;
        }
        let twins = Twins::find(&self.workspace, self.site.id, &blueprint.layout).await?;

        let stager = self.clone();
        unblock(move || stager.stage_blocking(blueprint, previous, &twins, arrivals)).await
    }

    async fn previous(&self) -> Result<Previous, StoreError> {
        let site = &self.site;
        let mut previous = Previous::default();
        if site.newest_number == 0 {
            return Ok(previous);
        }

        let mut snapshot = self.workspace.database.snapshot().await?;
        if let Some(id) = site.facts.last_good {
            previous.last_good = Some(snapshot.version(id).await?);
            previous.tree = snapshot.tree_if_sound(&site.name).await?;
        }
        if let Some(newest) = snapshot.newest_version(site.id).await? {
            let is_from_before_deletion = newest.number <= site.retracted_up_to;
            let is_last_good = site.facts.last_good == Some(newest.id);
            if !is_from_before_deletion || is_last_good {
                previous.newest = Some(newest);
            }
        }
        Ok(previous)
    }

    fn stage_blocking(
        mut self,
        blueprint: Blueprint,
        previous: Previous,
        twins: &Twins,
        arrivals: Option<Arrivals>,
    ) -> Result<StagedVersion, BuildError> {
        let least_cost = blueprint.least_cost();
        let Blueprint { mut layout, proofs } = blueprint;
        let settings = proof::settings(&self.site.name, &proofs)?;

        let candidate = Candidate {
            site: &self.site.name,
            layout: &layout,
            proofs: &proofs,
            settings: settings.as_deref(),
            origin: self.origin,
        };
        let ledger = &self.workspace.ledger;
        let succession = candidate.succession(ledger, previous.newest.as_ref(), previous.tree.as_ref())?;
        if let Succession::Same(number) = succession
            && self.purpose == Purpose::KeepOnly
        {
            return Ok(StagedVersion::Known(number));
        }

        let accounts = self.accounts_of_directory(&proofs, &succession, previous.tree.as_ref());
        let reusable = self.reusable_files(previous)?;
        let gaps = layout.missing_accounts();
        let warnings = std::mem::take(&mut layout.warnings);

        let writer = TreeWriter::new(TreeContext {
            data: &self.workspace.data,
            site: &self.site,
            settings: settings.as_deref(),
            twins,
            limits: &self.limits,
            cancel: &self.cancel,
            claim: self.claim.as_deref(),
            // The hook and the bucket learn of a new version from its directory's mtime.
            needs_new_directory: matches!(succession, Succession::Next { .. }),
        });
        let WrittenTree {
            inventory,
            tree,
            mtime,
            unflushed,
        } = writer.write(layout, reusable.as_ref(), arrivals)?;

        let content = TreeContent {
            number: 0,
            accounts,
            inventory,
            settings,
        };
        let warnings = self.with_warnings_of_rules(warnings, &content, tree.as_ref())?;
        let built = BuiltTree {
            warnings,
            rules: rules::fingerprint(&content.inventory, content.settings.as_deref()),
            cost: least_cost.max(self.size_on_disk(&content.inventory)),
            mtime,
            content,
        };
        Ok(StagedVersion::Written(Box::new(WrittenVersion {
            succession,
            proofs,
            gaps,
            has_grown: built.cost > least_cost,
            built,
            tree,
            unflushed,
        })))
    }

    /// The accounts that the new directory does not leave out.
    ///
    /// A version may reach one account only through another that is hidden. The records then do not lead to the first,
    /// though nothing hides it. Left out here, it would look like an account that has returned. The directory that was
    /// derived from the version just before this build has it right, so its accounts are taken over.
    fn accounts_of_directory(
        &self,
        proofs: &[Proof],
        succession: &Succession,
        served: Option<&TreeContent>,
    ) -> BTreeSet<Did> {
        let mut accounts = accounts_of(proofs);
        if self.origin == Origin::Records
            && let Succession::Same(number) = succession
            && let Some(served) = served
            && served.number == *number
            && !self.site.contributors.is_any_served_hidden
        {
            accounts.extend(served.accounts.iter().cloned());
        }
        accounts
    }

    /// What the served directory should hold, so that its unchanged files can be linked.
    fn reusable_files(&mut self, previous: Previous) -> Result<Option<Inventory>, DiskError> {
        if let Some(tree) = previous.tree {
            return Ok(Some(tree.inventory));
        }
        let Some(last_good) = previous.last_good else {
            return Ok(None);
        };
        // The database has been made again, and knows nothing of the directory. Its files may be the only copies
        // of lost blobs, so each is still used if it has the right hash.
        Arc::make_mut(&mut self.site).directory.needs_hashing = true;
        if_sound(self.workspace.ledger.inventory(last_good.name()))
    }

    /// Adds the faults in the site's rules. They are read from the `staged` directory, or else from the served one.
    fn with_warnings_of_rules(
        &self,
        mut warnings: BTreeSet<String>,
        content: &TreeContent,
        staged: Option<&StagedSite>,
    ) -> Result<BTreeSet<String>, DiskError> {
        let served = self.workspace.data.tree.site(&self.site.name);
        let root = match staged {
            Some(staged) => staged.files.path(),
            None => served.as_path(),
        };
        let found = rules::warnings(root, &content.inventory, content.settings.as_deref());
        warnings.extend(found.at("read the rules in", root)?);
        Ok(warnings)
    }

    /// The size of the files or of their blobs, whichever is larger.
    fn size_on_disk(&self, inventory: &Inventory) -> u64 {
        let blobs = &self.workspace.data.blobs;
        let blob_size = inventory.blobs().into_iter().filter_map(|cid| blobs.size(cid)).sum();
        inventory.size().max(blob_size)
    }
}
