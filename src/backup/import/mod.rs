//! Adds the sites of an archive to the mirror, each as its site's next version, or with their history.
//!
//! The mirror's own decisions outrank the archive. What it has purged or excludes is not stored, and what it has
//! blocked is not served. The archive may be a stranger's, so its pins count only if the operator asks for them.
//!
//! The archive's hashes and signatures were checked when it was opened. For each site, this file then goes through:
//!
//! | File | Job |
//! |---|---|
//! | `checks` | what the archive may bring: nothing purged or excluded, and nothing signed by the wrong key |
//! | `existing` | what the mirror has of the site already |
//! | `decisions` | what to do with each version, and how the import of the site ends. No I/O |
//! | `storing` | hands each version to the builder's [`Intake`](crate::builder::Intake), with the archive's blobs |
//! | `pins` | restores the archive's pin |
//! | `report` | what the operator is told |

mod checks;
mod decisions;
mod existing;
mod pins;
mod report;
mod storing;

use std::sync::Arc;

pub use report::{Imported, PinReport, SiteReport};
use tracing::Instrument;

use self::decisions::{Ending, ImportAction};
use self::storing::AddError;
use super::format::VersionEntry;
use super::reader::{Archive, ArchivedSite, ProvenVersion};
use super::{BackupError, Progress, bad};
use crate::atproto::Did;
use crate::builder::{Workspace, final_outcome};
use crate::data::DataDir;
use crate::data::ledger::expiry::Retention;
use crate::data::store::{Accounts, Controls, Exclusion, Imports};
use crate::disk::unblock;
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::proof::Proof;

pub struct ImportConfig {
    pub limits: Limits,
    pub retention: Retention,
    /// They apply beside the patterns that the mirror has stored.
    pub exclusions: Vec<Exclusion>,
    pub restores_pins: bool,
}

/// Imports every site in the archive. `data` must have been opened with the writer's lock.
pub async fn import(
    data: &Arc<DataDir>,
    archive: Archive,
    config: ImportConfig,
    progress: &Progress,
) -> Result<Vec<SiteReport>, BackupError> {
    let importer = Arc::new(Importer {
        workspace: Workspace::of(data.clone()),
        accounts: data.store.accounts.clone(),
        controls: data.store.controls.clone(),
        imports: data.store.imports.clone(),
        archive,
        config,
        progress: progress.clone(),
    });

    let mut reports = Vec::new();
    for entry in importer.archive.sites.iter().copied() {
        progress.check_stop()?;
        let site = importer.archive.site(entry)?;
        let span = tracing::error_span!("import", site = %site.name);
        let report = importer.import_with_pin(site).instrument(span).await?;
        reports.push(report);
    }
    Ok(reports)
}

/// What the imports of all sites in one archive share.
struct Importer {
    workspace: Arc<Workspace>,
    accounts: Accounts,
    controls: Controls,
    imports: Imports,
    archive: Archive,
    config: ImportConfig,
    progress: Progress,
}

impl Importer {
    async fn import_with_pin(self: &Arc<Self>, site: ArchivedSite) -> Result<SiteReport, BackupError> {
        let imported = self.import_site(&site).await?;
        let pin = match imported {
            Imported::LeftOut(_) | Imported::Failed(_) => None,
            Imported::Served | Imported::Kept(_) | Imported::NotNewer(_) => self.restore_pin(&site).await?,
        };
        Ok(SiteReport {
            site: site.name,
            imported,
            pin,
        })
    }

    /// The site's last version alone decides whether anything of the site is imported.
    async fn import_site(self: &Arc<Self>, site: &ArchivedSite) -> Result<Imported, BackupError> {
        let name = &site.name;
        let last = site.versions.last().ok_or_else(|| bad("a site has no version"))?;
        let ProvenVersion { proofs, layout } = self.prove(name, last).await?;
        if let Some(reason) = self.reason_to_leave_out(name, &proofs).await? {
            return Ok(Imported::LeftOut(reason));
        }
        if let Err(over_limit) = layout {
            return Ok(Imported::Failed(over_limit.to_string()));
        }

        let existing = self.existing(name, &proofs).await?;
        let facts = existing.beside(site, &proofs);
        if facts.action() == ImportAction::MendBlobs {
            let mended = self.mend_blobs(site).await?;
            return Ok(Imported::NotNewer(mended));
        }
        if let Some(did) = self.signed_by_another_key(&proofs, &existing.proofs).await? {
            return Ok(Imported::Failed(format!(
                "this mirror knows another key for {did}; import into an empty data directory to trust the archive's"
            )));
        }

        // This marks the site as being built, as the queue does for the builder. `finish_build` ends that.
        self.add_accounts(last, &proofs).await?;
        let retention = self.config.retention;
        let version_count = site.versions.len() as u32;
        let row = self.imports.add_imported_site(name, retention, version_count).await?;

        let ending = match self.add_versions(site, &row, facts).await {
            Ok(gain) => facts.ending(gain, &row.facts),
            Err(AddError::OfImport(error)) => return Err(error),
            Err(AddError::OfSite(error)) => {
                // An interrupted build fails too, and that is not the site's fault.
                self.progress.check_stop()?;
                Ending {
                    outcome: final_outcome(&error, row.facts.is_deleted),
                    imported: Imported::Failed(error.to_string()),
                }
            }
        };
        self.workspace.builds.finish_build(row.id, &ending.outcome).await?;
        if !matches!(ending.imported, Imported::Failed(_)) {
            // The records that the mirror already has may be newer than the archive, so the builder must compare them.
            self.imports.reconsider(row.id).await?;
        }
        Ok(ending.imported)
    }

    /// Reads one version's proofs from the archive, checks them, and expands them into files.
    async fn prove(self: &Arc<Self>, name: &SiteName, version: &VersionEntry) -> Result<ProvenVersion, BackupError> {
        let importer = self.clone();
        let name = name.clone();
        let version = version.clone();
        unblock(move || importer.archive.version(&name, &version, importer.config.limits)).await
    }
}

fn proof_of<'a>(proofs: &'a [Proof], did: &Did) -> Option<&'a Proof> {
    proofs.iter().find(|proof| proof.did() == did)
}
