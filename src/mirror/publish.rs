//! Puts one version on disk, from the blob store alone.
//!
//! The order is what makes a crash or a power cut harmless: flush the new tree and its blobs,
//! record the version and flush that, and only then swap. The database is never behind the disk,
//! and a directory's stamp shows whether the disk is behind the database.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use sha2::{Digest, Sha256};
use tokio_util::sync::CancellationToken;

use super::DataDir;
use super::error::BuildError;
use crate::clock;
use crate::disk::{At, Floor, unblock};
use crate::limit::Limits;
use crate::store::blobs::BlobError;
use crate::store::{NewVersion, Origin, Site, StoreError};
use crate::text::counted;
use crate::tree::{Staged, has_content, is_intact};
use crate::wisp::expand::{Layout, expand};
use crate::wisp::inventory::{DecodedFile, Inventory};
use crate::wisp::proof::{self, Proof};
use crate::wisp::record::File;
use crate::wisp::{SitePath, decode, rules};

const BUFFER_SIZE: usize = 64 << 10;

pub struct Plan {
    pub layout: Layout,
    pub proofs: Vec<Proof>,
    /// Of accounts whose content has been taken out of a finished version.
    pub withheld: Vec<Proof>,
}

/// Puts the last good version back, less the content of any account that is hidden now.
pub async fn restore(
    data: &Arc<DataDir>,
    site: &Site,
    version_id: i64,
    cancel: &CancellationToken,
) -> Result<(), BuildError> {
    let ((proofs, withheld), name) = (data.store.proofs(version_id).await?, site.name());
    let plan = unblock(move || -> Result<Plan, BuildError> {
        Ok(Plan { layout: expand(&proof::gather(&name, &proofs, Limits::NONE)?)?, proofs, withheld })
    });
    publish(data, site, plan.await?, Origin::LastGood, Limits::NONE, cancel).await
}

pub async fn publish(
    data: &Arc<DataDir>,
    site: &Site,
    plan: Plan,
    origin: Origin,
    limits: Limits,
    cancel: &CancellationToken,
) -> Result<(), BuildError> {
    let previous = match site.version_id {
        Some(id) => match data.store.inventory(id).await {
            // Then the new version replaces it whole.
            Err(StoreError::Damaged(_)) => None,
            inventory => Some(inventory?),
        },
        None => None,
    };
    let Plan { mut layout, proofs, withheld } = plan;
    let mut warnings = std::mem::take(&mut layout.warnings);
    let mut writer = Writer {
        data: data.clone(),
        site: site.clone(),
        settings: proof::settings(&site.name(), &proofs)?,
        limits,
        cancel: cancel.clone(),
        // Later than every earlier version's, since web servers make ETags from mtime and size.
        stamp: (clock::now() / 1000).max(site.stamp + 1),
        size: 0,
        unchecked: 0,
        blobs_to_flush: BTreeSet::new(),
    };
    let stamp = writer.stamp;
    let (inventory, staged, changes, rules, rule_warnings) = unblock(move || {
        let (inventory, staged) = writer.stage(layout, previous.as_ref())?;
        // A repair makes the same version again, even where the stored inventory has become wrong.
        let site = &writer.site;
        let is_repair = origin == Origin::LastGood && !site.holds_hidden_content && !site.lacks_returned_content;
        let amends = is_repair || previous.as_ref().is_some_and(|previous| previous.has_content_of(&inventory));
        let changes = (!amends).then(|| inventory.changes_since(&previous.unwrap_or_default()));
        let (served, settings) = (writer.data.tree.site(&writer.site.name()), writer.settings.as_deref());
        let root = staged.as_ref().map_or(&*served, Staged::path);
        let warnings = rules::warnings(root, &inventory, settings).at("read the rules in", root)?;
        let rules = rules::fingerprint(&inventory, settings);
        Ok::<_, BuildError>((inventory, staged, changes, rules, warnings))
    })
    .await?;
    warnings.extend(rule_warnings);

    let stamp = if staged.is_some() { stamp } else { site.stamp };
    let rules = rules.as_deref();
    let version = NewVersion {
        inventory: &inventory,
        proofs: &proofs,
        withheld: &withheld,
        warnings: &warnings,
        rules,
        stamp,
        changes: changes.as_ref(),
        origin,
    };
    let recorded = async {
        if !data.store.record_version(site, version, &limits).await?.map_err(BuildError::AccountFull)? {
            return Err(BuildError::Superseded);
        }
        data.store.flush().await?;
        // The web server must be passing requests on by the time that the rules arrive.
        if site.served && rules.is_some() != site.rules.is_some() {
            data.relink().await?;
        }
        Ok(())
    };
    let is_shown = site.hidden.is_none() && !origin.is_withdrawn();
    let (recorded, tree, name) = (recorded.await, data.clone(), site.name());
    // Also where nothing was recorded, since dropping a staged tree removes it from the disk.
    let swapped = unblock(move || {
        recorded.and_then(|()| {
            Ok(staged.filter(|_| is_shown).map(|staged| tree.tree.swap_in(staged, &name)).transpose()?)
        })
    });
    if swapped.await?.is_some() {
        let (files, size) = (counted(inventory.files.len() as u64, "file"), bytesize::ByteSize(inventory.size()));
        tracing::info!(site = %site.name(), "{} {files}, {size}", if changes.is_none() { "renewed" } else { "published" });
        warnings.iter().for_each(|warning| tracing::warn!(site = %site.name(), "{warning}"));
    }
    if is_shown && (!site.served || site.distrusted) {
        data.store.set_served(site.id, true).await?;
    }
    Ok(())
}

struct Writer {
    data: Arc<DataDir>,
    site: Site,
    settings: Option<Bytes>,
    limits: Limits,
    cancel: CancellationToken,
    stamp: i64,
    size: u64,
    /// Written since free space was last measured.
    unchecked: u64,
    blobs_to_flush: BTreeSet<PathBuf>,
}

impl Writer {
    /// Gives no tree if the served one is right already.
    fn stage(
        &mut self,
        layout: Layout,
        previous: Option<&Inventory>,
    ) -> Result<(Inventory, Option<Staged>), BuildError> {
        let (data, name) = (self.data.clone(), self.site.name());
        data.tree.check_name(&name)?;
        let served = data.tree.site(&name);
        let mut inventory = Inventory { directories: layout.directories, ..Inventory::default() };
        let mut changed = Vec::new();
        for (path, owned) in layout.files {
            let known = previous.and_then(|previous| previous.files.get(&path));
            match known
                .filter(|known| known.content == owned.file.content && self.is_reusable(&served.join(&path), known))
            {
                Some(known) => {
                    self.count(&path, known.size, known.size)?;
                    inventory.files.insert(path, DecodedFile { mime_type: owned.file.mime_type, ..known.clone() });
                }
                None => changed.push((path, owned.file)),
            }
        }
        let is_served = !self.site.distrusted && data.tree.stamp(&name) == Some(self.site.stamp);
        // The server tells by the stamp that rules have changed, so they too need a new directory.
        let has_same_rules = || rules::fingerprint(&inventory, self.settings.as_deref()) == self.site.rules;
        if is_served
            && changed.is_empty()
            && has_same_rules()
            && previous.is_some_and(|previous| previous.has_content_of(&inventory))
        {
            return Ok((inventory, None));
        }

        // Taking files away must work on a disk that is nearly full.
        if !changed.is_empty() {
            // Base64 is the one encoding that makes a blob much larger than its file.
            let at_least =
                changed.iter().map(|(_, file)| file.blob_size.unwrap_or(0) / 4 * 3).fold(0, u64::saturating_add);
            data.floor.check(data.tree.root(), at_least)?;
        }
        let mut staged = data.tree.stage(self.stamp)?;
        for path in &inventory.directories {
            staged.create_directory(path)?;
        }
        for (path, file) in &inventory.files {
            staged.reuse(path, &served.join(path), file.modified)?;
        }
        let mut buffer = vec![0; BUFFER_SIZE];
        for (path, file) in changed {
            let decoded = self.decode(&mut staged, &path, file, &mut buffer)?;
            inventory.files.insert(path, decoded);
        }
        staged.seal(std::mem::take(&mut self.blobs_to_flush))?;
        Ok((inventory, Some(staged)))
    }

    fn decode(
        &mut self,
        staged: &mut Staged,
        path: &SitePath,
        file: File,
        buffer: &mut [u8],
    ) -> Result<DecodedFile, BuildError> {
        let content = file.content;
        let mut blob = self.data.blobs.open(content.blob)?;
        let mut output = staged.create_file(path)?;
        let (mut size, mut hasher) = (0, Sha256::new());
        let mut decoder = decode::decoder(&mut blob, content);
        let decoded = loop {
            if self.cancel.is_cancelled() {
                return Err(BuildError::Superseded);
            }
            let bytes = match decoder.read(buffer) {
                Ok(0) => break Ok(()),
                Ok(length) => &buffer[..length],
                Err(cause) => {
                    break Err(BuildError::Decode { path: path.clone(), encoding: decode::describe(content), cause });
                }
            };
            size += bytes.len() as u64;
            self.count(path, size, bytes.len() as u64)?;
            self.unchecked += bytes.len() as u64;
            if self.unchecked > Floor::CHECK_EVERY {
                self.unchecked = 0;
                self.data.floor.check(staged.path(), 0)?;
            }
            hasher.update(bytes);
            output.write_all(bytes).at("write a file in", staged.path())?;
        };
        drop(decoder);
        // First, since a blob that our own disk has damaged is not the author's fault.
        if let Err(error) = blob.finish() {
            if matches!(error, BlobError::Damaged(_)) {
                self.data.blobs.remove(content.blob)?;
            }
            return Err(error.into());
        }
        decoded?;
        staged.seal_file(&output, self.stamp)?;
        self.blobs_to_flush.extend(self.data.blobs.flush_list(content.blob));
        Ok(DecodedFile {
            content,
            mime_type: file.mime_type,
            size,
            sha256: hasher.finalize().into(),
            modified: self.stamp,
        })
    }

    fn is_reusable(&self, path: &Path, file: &DecodedFile) -> bool {
        is_intact(path, file) && (!self.site.distrusted || has_content(path, file, |path| std::fs::File::open(path)))
    }

    fn count(&mut self, path: &SitePath, file_size: u64, added: u64) -> Result<(), BuildError> {
        self.size += added;
        self.limits.file_size.check(file_size, path.as_str())?;
        Ok(self.limits.site_size.check(self.size, "the site")?)
    }
}
