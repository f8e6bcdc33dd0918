//! The one way into a site's history, whether a version comes from a build or from an archive.
//!
//! The caller has checked the proofs and stored the blobs. Here the blobs and the version's file are flushed, the file
//! gets its name, that name is flushed, and only then does the index hear of it. So neither a kill nor a power cut
//! leaves anything that refers to what is not there.

use std::path::PathBuf;

use super::DataDir;
use super::ledger::decisions::SiteDecisions;
use super::ledger::version::NewVersion;
use super::ledger::{Key, VersionName};
use super::store::{Addition, BuiltTree, Site, StoreError, VersionError};
use crate::disk::unblock;

impl DataDir {
    /// The name of the site's next version.
    pub async fn next_version(&self, site: &Site) -> Result<VersionName, StoreError> {
        let key = Key::of_site(&site.name);
        let decided: SiteDecisions = self.store.database.decided(key).await?;
        let highest = site
            .newest_number
            .max(decided.expired.highest())
            .max(decided.retracted_up_to);
        let mut name = VersionName {
            site: key,
            epoch: decided.epoch,
            number: highest + 1,
        };
        // A file that is too damaged to be indexed still owns its number.
        while self.store.ledger.has_version(name) {
            name.number += 1;
        }
        Ok(name)
    }

    /// Writes the version's file and indexes it, with the `tree` that is about to be served for it.
    /// `unflushed` are the paths of its new blobs and of that tree.
    pub async fn keep_version(
        &self,
        site: &Site,
        version: NewVersion,
        tree: Option<&BuiltTree>,
        mut unflushed: Vec<PathBuf>,
    ) -> Result<(), VersionError> {
        let name = version.summary.name();
        let ledger = self.store.ledger.clone();
        let write = move || {
            ledger
                .draft(&version)
                .map(|draft| (draft, version.summary, version.blobs))
        };
        let (draft, summary, blobs) = unblock(write).await.map_err(StoreError::from)?;
        unflushed.push(draft.path().to_owned());
        self.flush(unflushed).await.map_err(StoreError::from)?;

        let ledger = self.store.ledger.clone();
        let keep = move || {
            let is_new = !ledger.has_version(name);
            ledger.keep(draft).map(|directories| (is_new, directories))
        };
        let (is_new, directories) = unblock(keep).await.map_err(StoreError::from)?;
        let indexed = match self.flush(directories).await {
            Ok(()) => {
                self.store
                    .builds
                    .record_build(
                        site.id,
                        Addition::Version {
                            summary: &summary,
                            blobs: &blobs,
                        },
                        tree,
                    )
                    .await
            }
            Err(error) => Err(VersionError::Store(error.into())),
        };
        if is_new && matches!(indexed, Err(VersionError::Store(_))) {
            // The build is tried again, and each attempt on a full disk would otherwise leave one more version.
            self.store.ledger.remove_version(name).map_err(StoreError::from)?;
        }
        indexed
    }
}
