//! The last step of a build: keeps a staged version, and swaps its directory into the served tree.
//!
//! The order makes a crash or a power cut harmless. The staged tree and its blobs are flushed first, then the
//! version is kept and recorded, and only then are the directories swapped. So nothing is ever served that is not
//! kept, and a directory's mtime shows whether it is the one that the database describes.

use std::path::PathBuf;

use bytesize::ByteSize;

use super::error::BuildError;
use super::origin::{Origin, Purpose};
use super::stage::{StagedVersion, Stager, WrittenVersion};
use super::succession::Succession;
use crate::clock::{Timestamp, network};
use crate::data::ledger::VersionName;
use crate::data::store::BuiltTree;
use crate::data::tree::StagedSite;
use crate::disk::unblock;
use crate::text::counted;

/// What publishing has added to a site's history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gain {
    NewVersion,
    /// The site had this version already.
    Nothing,
}

/// A version's place in its site's history.
struct Dating {
    name: VersionName,
    published_at: Timestamp,
}

impl Stager {
    pub async fn publish(&self, staged: StagedVersion) -> Result<Gain, BuildError> {
        match staged {
            StagedVersion::Written(version) => self.publish_written(version).await,
            StagedVersion::Known(number) => {
                let confirmation = self.origin.confirmation(number);
                self.workspace
                    .builds
                    .record_build(self.site.id, confirmation, None)
                    .await?;
                Ok(Gain::Nothing)
            }
        }
    }

    async fn publish_written(&self, mut version: Box<WrittenVersion>) -> Result<Gain, BuildError> {
        let gain = match version.succession {
            Succession::Next { .. } => Gain::NewVersion,
            Succession::Same(_) | Succession::Mend(_) => Gain::Nothing,
        };
        let recorded = self.record(&mut version).await;

        let tree = version.tree.take();
        if recorded.is_ok() && self.purpose == Purpose::Serve {
            self.serve(tree, &version.built, gain).await?;
        } else {
            // Dropping a tree removes it, which blocks.
            unblock(move || drop(tree)).await;
        }
        recorded?;
        Ok(gain)
    }

    /// Makes the version and the description of its directory survive a power cut.
    async fn record(&self, version: &mut WrittenVersion) -> Result<(), BuildError> {
        if self.cancel.is_cancelled() {
            return Err(BuildError::Superseded);
        }
        if version.has_grown && !self.origin.is_kept() {
            let blobs = version.built.content.inventory.blobs();
            let builds = &self.workspace.builds;
            builds
                .reserve(&self.site, &blobs, version.built.cost, &self.limits)
                .await?;
        }

        let unflushed = std::mem::take(&mut version.unflushed);
        let dating = match &version.succession {
            Succession::Same(number) => {
                version.built.content.number = *number;
                return self.record_directory(&version.built, unflushed).await;
            }
            Succession::Mend(lost) => Dating {
                name: lost.name(),
                published_at: lost.published_at,
            },
            Succession::Next { .. } => self.date_new_version().await?,
        };
        version.built.content.number = dating.name.number;
        self.keep(version, dating, unflushed).await
    }

    async fn date_new_version(&self) -> Result<Dating, BuildError> {
        let mut name = self.workspace.data.next_version(&self.site).await?;
        let published_at = match self.origin {
            Origin::Archive {
                published_at, number, ..
            } => {
                if let Some(archived_number) = number {
                    name.number = name.number.max(archived_number);
                }
                published_at
            }
            Origin::Records | Origin::Kept(_) => network::date(),
        };
        Ok(Dating { name, published_at })
    }

    /// Writes the version's file, and indexes it.
    async fn keep(
        &self,
        version: &mut WrittenVersion,
        dating: Dating,
        unflushed: Vec<PathBuf>,
    ) -> Result<(), BuildError> {
        let data = &self.workspace.data;
        let inventory = &version.built.content.inventory;
        let Dating { name, published_at } = dating;

        let mut file = data.describe_version(&self.site, name, published_at, inventory, &version.proofs)?;
        file.summary.gaps = std::mem::take(&mut version.gaps);
        if let Origin::Archive { is_withdrawn, .. } = self.origin {
            file.summary.imported = true;
            file.summary.withdrawn = is_withdrawn;
        }
        if let Succession::Next { before: Some(before) } = &version.succession {
            file.changes = Some(inventory.changes_since(before));
        }

        let tree = match self.purpose {
            Purpose::Serve => Some(&version.built),
            Purpose::KeepOnly => None,
        };
        data.keep_version(&self.site, file, tree, unflushed).await?;
        Ok(())
    }

    /// Records a directory that has been made again for a version that the site has.
    async fn record_directory(&self, built: &BuiltTree, unflushed: Vec<PathBuf>) -> Result<(), BuildError> {
        let workspace = &self.workspace;
        workspace.data.flush(unflushed).await?;

        let confirmation = self.origin.confirmation(built.content.number);
        workspace
            .builds
            .record_build(self.site.id, confirmation, Some(built))
            .await?;
        workspace.data.flush(vec![workspace.database.log_path()]).await?;
        Ok(())
    }

    /// `tree` is `None` if the served directory is right already, and only has to be recorded as served.
    async fn serve(&self, tree: Option<StagedSite>, built: &BuiltTree, gain: Gain) -> Result<(), BuildError> {
        let directory = &self.site.directory;
        // nginx or Caddy must already be passing the site to the daemon when its first rules arrive.
        let gains_or_loses_rules = built.rules.is_some() != directory.rules.is_some();
        if directory.is_served && gains_or_loses_rules {
            self.workspace.data.relink().await?;
        }

        if let Some(tree) = tree {
            self.swap_in(tree).await?;
            log_publication(built, gain);
        }

        let has_gzip = built.content.inventory.gzip_size() > 0;
        let changes_links = !directory.is_served || directory.marks.has_gzip != has_gzip;
        let is_served = true;
        let builds = &self.workspace.builds;
        builds.set_served(self.site.id, is_served, changes_links).await?;
        Ok(())
    }

    async fn swap_in(&self, tree: StagedSite) -> Result<(), BuildError> {
        let data = self.workspace.data.clone();
        let name = self.site.name.clone();
        let changed_paths = unblock(move || data.tree.swap_in(tree, &name)).await?;
        self.workspace.data.flush(changed_paths).await?;
        Ok(())
    }
}

/// The caller's span names the site.
fn log_publication(built: &BuiltTree, gain: Gain) {
    let inventory = &built.content.inventory;
    let verb = match gain {
        Gain::NewVersion => "published",
        Gain::Nothing => "renewed",
    };
    let files = counted(inventory.files.len() as u64, "file");
    tracing::info!("{verb} {files}, {}", ByteSize(inventory.size()));
    for warning in &built.warnings {
        tracing::warn!("{warning}");
    }
}
