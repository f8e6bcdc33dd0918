//! The last step of a build: keeps a staged version, and swaps its directory into the served tree.
//!
//! The order makes a crash or a power cut harmless. The staged tree and its blobs are flushed first, then the
//! version is kept and recorded, and only then are the directories swapped. So nothing is ever served that is not
//! kept, and a directory's mtime shows whether it is the one that the database describes.

use std::path::PathBuf;
use std::sync::Arc;

use bytesize::ByteSize;

use super::error::BuildError;
use super::stage::{Origin, StagedVersion, Stager, WrittenVersion};
use super::succession::Succession;
use crate::clock::{Timestamp, network};
use crate::data::DataDir;
use crate::data::ledger::VersionName;
use crate::data::ledger::version::{NewVersion, StoredProof, Summary, encode_inventory};
use crate::data::store::{Addition, BuiltTree, Site};
use crate::data::tree::StagedSite;
use crate::disk::{At, DiskError, unblock};
use crate::text::counted;
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::Proof;

impl Stager {
    /// Returns whether the site has gained a version.
    pub async fn publish(&self, staged: StagedVersion) -> Result<bool, BuildError> {
        let Self { data, site, .. } = self;
        let mut version = match staged {
            StagedVersion::Written(written) => written,
            StagedVersion::Known(number) => {
                data.store
                    .builds
                    .record_build(site.id, self.confirmation(number), None)
                    .await?;
                return Ok(false);
            }
        };
        let is_new = matches!(version.succession, Succession::Next(_));
        let recorded = self.record(&mut version).await;
        let tree = version.tree.take();
        if recorded.is_ok() && self.is_for_serving {
            self.serve(tree, &version.built, if is_new { "published" } else { "renewed" })
                .await?;
        } else {
            // Dropping a tree removes it, which blocks.
            unblock(move || drop(tree)).await;
        }
        recorded.map(|()| is_new)
    }

    async fn record(&self, version: &mut WrittenVersion) -> Result<(), BuildError> {
        let Self { data, site, .. } = self;
        if self.cancel.is_cancelled() {
            return Err(BuildError::Superseded);
        }
        if version.has_grown && !matches!(self.origin, Origin::Kept(_)) {
            data.store
                .builds
                .reserve(
                    site,
                    &version.built.content.inventory.blobs(),
                    version.built.cost,
                    &self.limits,
                )
                .await?;
        }
        let unflushed = std::mem::take(&mut version.unflushed);
        let (name, published_at) = match &version.succession {
            Succession::Same(number) => {
                version.built.content.number = *number;
                return self.record_tree(&version.built, unflushed).await;
            }
            Succession::Mend(lost) => (lost.name(), lost.published_at),
            Succession::Next(_) => self.next_version().await?,
        };
        version.built.content.number = name.number;
        let inventory = &version.built.content.inventory;
        let mut file = new_version(data, site, name, published_at, inventory, &version.proofs)?;
        file.summary.gaps = std::mem::take(&mut version.gaps);
        if let Origin::Archive { is_withdrawn, .. } = self.origin {
            file.summary.imported = true;
            file.summary.withdrawn = is_withdrawn;
        }
        if let Succession::Next(Some(before)) = &version.succession {
            file.changes = Some(inventory.changes_since(before));
        }
        let tree = self.is_for_serving.then_some(&version.built);
        Ok(data.keep_version(site, file, tree, unflushed).await?)
    }

    async fn next_version(&self) -> Result<(VersionName, Timestamp), BuildError> {
        let mut name = self.data.next_version(&self.site).await?;
        let Origin::Archive {
            published_at, number, ..
        } = self.origin
        else {
            return Ok((name, network::date()));
        };
        name.number = name.number.max(number.unwrap_or(0));
        Ok((name, published_at))
    }

    /// Records a directory that has been made again for a version that the site has.
    async fn record_tree(&self, built: &BuiltTree, unflushed: Vec<PathBuf>) -> Result<(), BuildError> {
        let Self { data, site, .. } = self;
        data.flush(unflushed).await?;
        data.store
            .builds
            .record_build(site.id, self.confirmation(built.content.number), Some(built))
            .await?;
        Ok(data.flush(vec![data.store.database.log_path()]).await?)
    }

    fn confirmation(&self, number: u64) -> Addition<'static> {
        match self.origin {
            Origin::Records => Addition::Confirmation {
                number,
                by_its_pds: true,
            },
            Origin::Archive {
                is_withdrawn: false, ..
            } => Addition::Confirmation {
                number,
                by_its_pds: false,
            },
            Origin::Archive { is_withdrawn: true, .. } | Origin::Kept(_) => Addition::Nothing,
        }
    }

    async fn serve(&self, tree: Option<StagedSite>, built: &BuiltTree, verb: &str) -> Result<(), BuildError> {
        let Self { data, site, .. } = self;
        let inventory = &built.content.inventory;
        // nginx or Caddy must already be passing the site to the daemon when its first rules arrive.
        if site.directory.is_served && built.rules.is_some() != site.directory.rules.is_some() {
            data.relink().await?;
        }
        if let Some(tree) = tree {
            let swapper = Arc::clone(data);
            let name = site.name.clone();
            let changed = unblock(move || swapper.tree.swap_in(tree, &name)).await?;
            data.flush(changed).await?;
            let files = counted(inventory.files.len() as u64, "file");
            tracing::info!(site = %site.name, "{verb} {files}, {}", ByteSize(inventory.size()));
            for warning in &built.warnings {
                tracing::warn!(site = %site.name, "{warning}");
            }
        }
        let changes_links = !site.directory.is_served || site.directory.marks.has_gzip != (inventory.gzip_size() > 0);
        Ok(data.store.builds.set_served(site.id, true, changes_links).await?)
    }
}

/// The content of the file of a version that came from the records, is whole, and has not been compared with another.
pub(super) fn new_version(
    data: &DataDir,
    site: &Site,
    name: VersionName,
    published_at: Timestamp,
    inventory: &Inventory,
    proofs: &[Proof],
) -> Result<NewVersion, DiskError> {
    let path = data.store.ledger.version_path(name);
    let proofs: Vec<StoredProof> = proofs
        .iter()
        .map(StoredProof::of)
        .collect::<Result<_, _>>()
        .at("write", &path)?;
    let summary = Summary {
        did: site.name.did.clone(),
        rkey: site.name.rkey.clone(),
        epoch: name.epoch,
        number: name.number,
        published_at,
        files: inventory.files.len() as u64,
        size: inventory.size(),
        accounts: proofs.iter().map(StoredProof::contributor).collect(),
        gaps: Default::default(),
        imported: false,
        withdrawn: false,
    };
    let encoded = encode_inventory(inventory).at("write", &path)?;
    Ok(NewVersion {
        summary,
        blobs: inventory.blobs(),
        inventory: encoded,
        proofs,
        changes: None,
        lacks: Vec::new(),
    })
}
