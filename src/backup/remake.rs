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

/// The levels that publishers use.
const LEVELS: [u32; 2] = [9, 6];
/// The header's byte for the operating system: Unix, unknown, macOS and Windows.
const SYSTEMS: [u8; 4] = [3, 255, 19, 10];

/// Tries for each of the `lost` blobs that a version of the site uses, and takes those that it makes out of the set.
/// This blocks.
pub fn remake_blobs(data: &DataDir, site: &SiteName, lost: &mut BTreeSet<Cid>) -> Result<(), BackupError> {
    let ledger = &data.store.ledger;
    let mut tried = BTreeSet::new();
    for version in ledger.versions_of(Key::of_site(site))? {
        for (path, file) in if_sound(ledger.inventory(version))?.unwrap_or_default().files {
            let blob = file.content.blob;
            if lost.contains(&blob) && tried.insert((blob, path.clone())) && remake(data, site, &path, &file)? {
                lost.remove(&blob);
            }
        }
    }
    Ok(())
}

fn remake(data: &DataDir, site: &SiteName, path: &SitePath, file: &DecodedFile) -> Result<bool, BackupError> {
    let served = data.tree.site(site).join(path);
    let copy = data.tree.gzip(site).join(path);
    if file.content.gzip && is_file(&copy) && try_to_store(&data.blobs, file.content, File::open(&copy))? {
        return Ok(true);
    }
    if !has_content(&served, file, |path| File::open(path)) {
        return Ok(false);
    }
    if !file.content.gzip {
        return try_to_store(&data.blobs, file.content, File::open(&served));
    }
    for level in LEVELS {
        for system in SYSTEMS {
            let compress = |file| {
                GzBuilder::new()
                    .operating_system(system)
                    .read(file, Compression::new(level))
            };
            if try_to_store(&data.blobs, file.content, File::open(&served).map(compress))? {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

fn is_file(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_file())
}

/// Returns whether the source, in base64 if the blob is, was the blob.
fn try_to_store(blobs: &Blobs, content: Content, source: io::Result<impl Read>) -> Result<bool, BackupError> {
    let mut incoming = blobs.receive()?;
    let copied = source.and_then(|mut source| {
        if !content.base64 {
            return io::copy(&mut source, &mut incoming).map(drop);
        }
        let mut encoder = EncoderWriter::new(&mut incoming, &STANDARD);
        io::copy(&mut source, &mut encoder)?;
        encoder.finish()?.flush()
    });
    if copied.is_err() {
        return Ok(false);
    }
    match blobs.keep(incoming, content.blob) {
        Ok(_) => {
            blobs.flush_list(content.blob).try_for_each(|path| disk::flush(&path))?;
            Ok(true)
        }
        Err(BlobError::Damaged(_)) => Ok(false),
        Err(error) => Err(error.into()),
    }
}
