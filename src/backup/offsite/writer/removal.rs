//! The last step of a round, which is the one that cannot be undone.
//!
//! A version is removed only if the mirror has recorded its end, and that record is in the backup. What the mirror
//! merely lacks stays. A blob is removed only if it is *loose*, and no version in either place lists it. It becomes
//! loose when a version that lists it is about to go, and while it waits for its own version to be written.

use std::collections::{BTreeSet, HashSet};

use futures_util::{StreamExt, stream};

use super::holdings::{ForeignVersions, HeldContent};
use super::marker::Marker;
use super::round::{CopyContext, FILES_PER_BATCH, Round};
use crate::atproto::Cid;
use crate::backup::offsite::Result;
use crate::data::ledger::decisions::AccountDecisions;
use crate::data::ledger::version::VersionOutline;
use crate::data::ledger::{FileName, Key, Ledger, VersionName, if_sound};
use crate::data::store::{BackupFile, StoreError};
use crate::disk::{DiskError, unblock};

/// As many as S3 deletes in one request.
const FILES_PER_REMOVAL: usize = 1000;

/// The loose blobs, while it is being found out which of them are needed.
struct LooseBlobs {
    /// Those that no version has listed so far.
    unneeded: HashSet<Cid>,
    /// Those that a version in the backup lists, and that are therefore not loose after all.
    listed_in_backup: Vec<Cid>,
    /// The backup's versions that need not be read there, since the mirror's own files have stood in for them.
    accounted_for: BTreeSet<VersionName>,
}

/// One of the mirror's versions that is not gone.
struct LiveVersion {
    name: VersionName,
    is_held: bool,
}

impl Round<'_> {
    /// The versions of purged sites that only the backup has, as when the mirror has lost their files. It
    /// cannot have recorded their end one by one, but the purge covers them.
    pub async fn purged_foreign_versions(&self, gone: &BTreeSet<VersionName>) -> Result<Vec<VersionName>> {
        let mut foreign: Vec<VersionName> = self.holdings.versions().collect();
        foreign.retain(|name| !gone.contains(name) && !self.listing.contains_key(&FileName::Version(*name)));

        let mut purged = Vec::new();
        let mut outlines = read_outlines(self.context, foreign);
        while let Some(read) = outlines.next().await {
            let (name, Some(outline)) = read? else { continue };
            let account = Key::of_account(&outline.site.did);
            let decisions = self.context.ledger.decisions::<AccountDecisions>(account);
            if let Some(account) = decisions.map_err(StoreError::from)?
                && account.decided.has_purged(Some(&outline.site.rkey))
            {
                purged.push(name);
            }
        }
        Ok(purged)
    }

    /// Removes the versions that are `gone`, and the loose blobs that nothing else needs.
    pub async fn remove(&mut self, marker: &Marker, gone: &BTreeSet<VersionName>) -> Result<()> {
        let context = self.context;
        let versions: Vec<VersionName> = self.holdings.versions().filter(|name| gone.contains(name)).collect();
        self.release(&versions).await?;

        let loose = self.census(gone).await?;
        context
            .backups
            .clear_loose_blobs(self.backup, &loose.listed_in_backup)
            .await?;

        // In this order, a blob that a kill leaves behind is still listed by its version.
        let mut names: Vec<FileName> = loose.unneeded.into_iter().map(FileName::Blob).collect();
        names.extend(versions.into_iter().map(FileName::Version));
        if !names.is_empty() {
            marker.confirm(&context.location).await?;
        }
        for batch in names.chunks(FILES_PER_REMOVAL) {
            self.remove_batch(batch).await?;
        }
        Ok(())
    }

    /// Records the versions' blobs as loose. The mirror's own files are gone, so the lists come from the backup.
    async fn release(&mut self, versions: &[VersionName]) -> Result<()> {
        let context = self.context;
        let mut unreleased = versions.to_vec();
        unreleased.retain(|name| self.holdings.content(FileName::Version(*name)) != Some(HeldContent::Released));

        for batch in unreleased.chunks(FILES_PER_BATCH) {
            let mut blobs = BTreeSet::new();
            let mut outlines = read_outlines(context, batch.to_vec());
            while let Some(read) = outlines.next().await {
                match read? {
                    (_, Some(outline)) => blobs.extend(outline.blobs),
                    (name, None) => self.report_lost_list(name),
                }
            }
            context
                .backups
                .add_loose_blobs(self.backup, &Vec::from_iter(blobs))
                .await?;

            let mut released = Vec::new();
            for &version in batch {
                let name = FileName::Version(version);
                if let Some(held) = self.holdings.files.get(&name) {
                    let tag = held.fingerprint;
                    released.push(BackupFile { name, tag, stamp: None });
                }
            }
            self.holdings.record(&context.backups, self.backup, &released).await?;
        }
        Ok(())
    }

    /// This is said only once, since the file is then removed and nothing more can be done.
    fn report_lost_list(&mut self, version: VersionName) {
        let name = FileName::Version(version);
        self.copied.problems.push(format!(
            "{name} was lost or damaged there, so its blobs may stay although that version is gone"
        ));
        self.copied.has_lost_track_of_blobs = true;
    }

    /// Strikes off each loose blob that a version lists, unless that version is `gone`.
    async fn census(&mut self, gone: &BTreeSet<VersionName>) -> Result<LooseBlobs> {
        let loose = LooseBlobs {
            unneeded: HashSet::from_iter(self.context.backups.loose_blobs(self.backup).await?),
            listed_in_backup: Vec::new(),
            accounted_for: BTreeSet::new(),
        };
        if loose.unneeded.is_empty() {
            return Ok(loose);
        }

        let mut ours = Vec::new();
        for name in self.listing.keys().filter_map(|name| name.version()) {
            if !gone.contains(&name) {
                let is_held = self.is_held(FileName::Version(name));
                ours.push(LiveVersion { name, is_held });
            }
        }
        let ledger = self.context.ledger.clone();
        let mut loose = unblock(move || strike_off_ours(&ledger, loose, ours)).await?;

        let mut foreign: Vec<VersionName> = self.holdings.versions().collect();
        foreign.retain(|name| !gone.contains(name) && !loose.accounted_for.contains(name));
        self.read_foreign_versions(foreign).await?;

        let foreign_blobs = &self.holdings.foreign.blobs;
        let listed = loose.unneeded.extract_if(|cid| foreign_blobs.contains(cid.digest()));
        loose.listed_in_backup.extend(listed);
        Ok(loose)
    }

    /// Makes [`ForeignVersions`] describe exactly these.
    async fn read_foreign_versions(&mut self, mut names: Vec<VersionName>) -> Result<()> {
        let known = &mut self.holdings.foreign;
        let is_still_foreign = |name: &VersionName| names.binary_search(name).is_ok();
        if !known.read.iter().all(is_still_foreign) {
            *known = ForeignVersions::default();
        }
        names.retain(|name| !known.read.contains(name));

        let mut outlines = read_outlines(self.context, names);
        while let Some(read) = outlines.next().await {
            let (name, outline) = read?;
            for cid in outline.into_iter().flat_map(|outline| outline.blobs) {
                known.blobs.insert(cid.digest());
            }
            known.read.insert(name);
        }
        Ok(())
    }

    async fn remove_batch(&mut self, names: &[FileName]) -> Result<()> {
        let mut blobs = Vec::new();
        let mut versions = Vec::new();
        for &name in names {
            match name {
                FileName::Blob(cid) => blobs.push(cid),
                _ => versions.push(name),
            }
        }

        // A removal that fails may have taken effect. A later version that needs one of these must send it again.
        for cid in &blobs {
            self.holdings.blobs.remove(cid.digest());
        }
        self.context.location.remove(names).await?;

        for name in &versions {
            self.holdings.files.remove(name);
            if let Some(version) = name.version() {
                self.holdings.unsettled.remove(&version);
            }
        }
        self.copied.removed_files += names.len() as u64;
        self.context.backups.forget_files(self.backup, &versions).await?;
        Ok(self.context.backups.clear_loose_blobs(self.backup, &blobs).await?)
    }
}

/// Goes through the mirror's own files. This blocks.
fn strike_off_ours(
    ledger: &Ledger,
    mut loose: LooseBlobs,
    versions: Vec<LiveVersion>,
) -> Result<LooseBlobs, DiskError> {
    let mut awaited = Vec::new();
    for LiveVersion { name, is_held } in versions {
        let Some(mut blobs) = if_sound(ledger.needed_blobs(name))? else {
            continue;
        };
        blobs.retain(|cid| loose.unneeded.contains(cid));

        // A partial copy may have been replaced since the listing, so the backup's own is read too.
        if is_held && !name.is_partial() {
            loose.accounted_for.insert(name);
            for cid in blobs {
                loose.unneeded.remove(&cid);
                loose.listed_in_backup.push(cid);
            }
        } else {
            awaited.extend(blobs);
        }
    }

    // These stay loose, since their versions may never arrive.
    for cid in awaited {
        loose.unneeded.remove(&cid);
    }
    Ok(loose)
}

/// Reads versions from the backup. An outline is `None` if the file is missing, or too damaged to tell.
fn read_outlines(
    context: &CopyContext,
    names: Vec<VersionName>,
) -> impl futures_util::Stream<Item = Result<(VersionName, Option<VersionOutline>)>> + Send + Unpin + '_ {
    stream::iter(names)
        .map(move |name| read_outline(context, name))
        .buffer_unordered(context.location.concurrency())
}

async fn read_outline(context: &CopyContext, name: VersionName) -> Result<(VersionName, Option<VersionOutline>)> {
    let fetched = context.location.read(FileName::Version(name)).await?;
    let outline = fetched.and_then(|fetched| VersionOutline::of_file(name, &fetched.bytes));
    Ok((name, outline))
}
