//! Makes a lost blob again from the file that is served for it.
//!
//! A blob is its file, perhaps compressed and perhaps in base64. Base64 can always be done again. Compression only
//! gives the same bytes with the same program, but the gzip copy in `gzip/` is usually the publisher's own. Each way is
//! tried, and the blob's hash decides.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use base64::engine::general_purpose::STANDARD;
use base64::write::EncoderWriter;
use flate2::{Compression, GzBuilder};

use super::BackupError;
use crate::atproto::Cid;
use crate::data::DataDir;
use crate::data::blobs::{BlobError, Blobs};
use crate::data::ledger::{Key, if_sound};
use crate::data::tree::has_content;
use crate::disk;
use crate::wisp::inventory::DecodedFile;
use crate::wisp::record::Content;
use crate::wisp::{SiteName, SitePath};

/// The levels of compression that publishers use.
const LEVELS: [u32; 2] = [9, 6];
/// The gzip header's byte for the operating system: Unix, unknown, macOS and Windows.
const SYSTEMS: [u8; 4] = [3, 255, 19, 10];

/// Tries to make each of the `lost` blobs that a version of the site uses. Returns those that are still lost.
/// This blocks.
pub fn remake_blobs(data: &DataDir, site: &SiteName, mut lost: BTreeSet<Cid>) -> Result<BTreeSet<Cid>, BackupError> {
    let ledger = &data.store.ledger;
    // Most versions have the same blob at the same path, and the served file there needs trying only once.
    let mut tried = BTreeSet::new();
    for version in ledger.versions_of(Key::of_site(site))? {
        let Some(inventory) = if_sound(ledger.inventory(version))? else {
            continue;
        };
        for (path, file) in inventory.files {
            let blob = file.content.blob;
            if !lost.contains(&blob) {
                continue;
            }
            let is_first_try = tried.insert((blob, path.clone()));
            if !is_first_try {
                continue;
            }
            let is_remade = remake(data, site, &path, &file)?;
            if is_remade {
                lost.remove(&blob);
            }
        }
    }
    Ok(lost)
}

/// Returns whether the blob of `file` could be made from what the site serves at `path`.
fn remake(data: &DataDir, site: &SiteName, path: &SitePath, file: &DecodedFile) -> Result<bool, BackupError> {
    let gzip_copy = data.tree.gzip(site).join(path);
    if file.content.gzip && is_file(&gzip_copy) {
        let is_remade = try_to_store(&data.blobs, file.content, File::open(&gzip_copy))?;
        if is_remade {
            return Ok(true);
        }
    }

    let served = data.tree.site(site).join(path);
    if !has_content(&served, file, |path| File::open(path)) {
        return Ok(false);
    }
    if file.content.gzip {
        try_each_compression(&data.blobs, file.content, &served)
    } else {
        try_to_store(&data.blobs, file.content, File::open(&served))
    }
}

fn try_each_compression(blobs: &Blobs, content: Content, served: &Path) -> Result<bool, BackupError> {
    for level in LEVELS {
        for system in SYSTEMS {
            let header = GzBuilder::new().operating_system(system);
            let compressed = File::open(served).map(|file| header.read(file, Compression::new(level)));
            let is_remade = try_to_store(blobs, content, compressed)?;
            if is_remade {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

fn is_file(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_file())
}

/// Stores `source` if it turns out to be the blob, and returns whether it was. One that cannot be read is not.
fn try_to_store(blobs: &Blobs, content: Content, source: io::Result<impl Read>) -> Result<bool, BackupError> {
    let mut incoming = blobs.receive()?;
    let copied = source.and_then(|source| copy_as_blob(source, &mut incoming, content));
    if copied.is_err() {
        return Ok(false);
    }

    match blobs.keep(incoming, content.blob) {
        Ok(_) => {}
        Err(BlobError::Damaged(_)) => return Ok(false),
        Err(error) => return Err(error.into()),
    }
    for path in blobs.flush_list(content.blob) {
        disk::flush(&path)?;
    }
    Ok(true)
}

/// Copies `source`, in base64 if the blob is.
fn copy_as_blob(mut source: impl Read, output: &mut impl Write, content: Content) -> io::Result<()> {
    if !content.base64 {
        io::copy(&mut source, output)?;
        return Ok(());
    }
    let mut encoder = EncoderWriter::new(output, &STANDARD);
    io::copy(&mut source, &mut encoder)?;
    encoder.finish()?.flush()
}
