//! Writes a gzip copy of each larger text file, so that no web server has to compress it for each visitor.
//!
//! The copies go into a directory of their own, which is staged and swapped in together with the site's. A file's
//! `gzip_size` records what became of it: `None` if it has not been compressed, and zero if that gained too little.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::write::GzEncoder;

use super::error::BuildError;
use crate::data::DataDir;
use crate::data::store::Site;
use crate::data::tree::{Staged, is_gzip_of, is_intact};
use crate::disk::{self, At};
use crate::wisp::inventory::DecodedFile;
use crate::wisp::record::Content;
use crate::wisp::{SitePath, decode, media};

/// The sizes of the files that get a copy. A smaller file is quick to compress, and its copy would still take a whole
/// block. The upper bound is on memory, since a copy is made there.
const SIZES: RangeInclusive<u64> = 2048..=16 << 20;

pub struct GzipWriter<'a> {
    data: &'a DataDir,
    site: &'a Site,
    /// The directory with the site's current copies.
    served: PathBuf,
    /// The mtime to set on the new directory.
    mtime: i64,
    /// Created with the first copy, since many sites need none.
    staged: Option<Staged>,
}

impl<'a> GzipWriter<'a> {
    pub fn new(data: &'a DataDir, site: &'a Site, mtime: i64) -> Self {
        Self {
            data,
            site,
            served: data.tree.gzip(&site.name),
            mtime,
            staged: None,
        }
    }

    /// `None` if no file has a copy.
    pub fn into_staged(self) -> Option<Staged> {
        self.staged
    }

    /// Whether a file of the served version has the copy that it should have, or rightly has none.
    pub fn is_current(&self, path: &SitePath, file: &DecodedFile) -> bool {
        if !deserves_copy(path, file) {
            return file.gzip_size.is_none();
        }
        match file.gzip_size {
            None => false,
            Some(0) => true,
            Some(size) => {
                let copy = self.served.join(path);
                let needs_hashing = self.site.directory.needs_hashing;
                is_intact(&copy, size, file.modified) && (!needs_hashing || is_gzip_of(&copy, file))
            }
        }
    }

    /// Gives the file its copy, and records that in `file`. `decoded` is where the file itself is. `twin` is
    /// where another site may have a copy of the same content.
    pub fn add(
        &mut self,
        path: &SitePath,
        file: &mut DecodedFile,
        decoded: &Path,
        twin: Option<PathBuf>,
    ) -> Result<(), BuildError> {
        if self.is_current(path, file) {
            if file.has_gzip_copy() {
                let copy = self.served.join(path);
                self.directory_for(path)?.reuse(path, &copy, file.modified)?;
            }
            return Ok(());
        }

        file.gzip_size = None;
        // A site works without its copies, so they never take the last of the disk.
        if !deserves_copy(path, file) || self.data.check_free_space(file.size).is_err() {
            return Ok(());
        }

        let copy = match self.published_gzip(file) {
            Some(published) => published,
            None => compress(decoded).at("compress", decoded)?,
        };
        if !is_worth_keeping(&copy, file) {
            file.gzip_size = Some(0);
            return Ok(());
        }
        file.gzip_size = Some(copy.len() as u64);
        self.write_copy(path, &copy, file.modified, twin)
    }

    fn write_copy(
        &mut self,
        path: &SitePath,
        copy: &[u8],
        modified: i64,
        twin: Option<PathBuf>,
    ) -> Result<(), BuildError> {
        let staged = self.directory_for(path)?;
        let mut output = staged.create_file(path)?;
        let is_shared = match twin {
            Some(twin) if has_bytes(&twin, copy) => disk::share_blocks(&twin, &output),
            _ => false,
        };
        if !is_shared {
            output.write_all(copy).at("write a file in", staged.path())?;
        }
        staged.seal_file(&output, modified)?;
        Ok(())
    }

    /// Most text is published as gzip, which can then be sent as it is.
    fn published_gzip(&self, file: &DecodedFile) -> Option<Vec<u8>> {
        if !file.content.gzip {
            return None;
        }
        let without_inflating = Content {
            gzip: false,
            ..file.content
        };
        let mut blob = self.data.blobs.open(file.content.blob).ok()?;
        let mut gzip = Vec::new();
        let decoder = decode::decoder(&mut blob, without_inflating);
        decoder.take(file.size).read_to_end(&mut gzip).ok()?;
        blob.finish().ok()?;

        if is_one_member(&gzip, file.size) && is_worth_keeping(&gzip, file) {
            Some(gzip)
        } else {
            None
        }
    }

    /// Returns the staged directory, with the parents of `path` in it.
    fn directory_for(&mut self, path: &SitePath) -> Result<&mut Staged, BuildError> {
        let staged = match self.staged.take() {
            Some(staged) => staged,
            None => self.data.tree.stage(&self.site.name, self.mtime)?,
        };
        let staged = self.staged.insert(staged);
        staged.create_parents(path)?;
        Ok(staged)
    }
}

fn deserves_copy(path: &SitePath, file: &DecodedFile) -> bool {
    SIZES.contains(&file.size) && media::is_compressible(&file.content_type(path.as_str()))
}

/// A copy must save a tenth of the file's size.
fn is_worth_keeping(copy: &[u8], file: &DecodedFile) -> bool {
    copy.len() as u64 <= file.size / 10 * 9
}

/// Whether a gzip stream that inflates to `size` bytes has them all in its first member. Browsers read no other.
///
/// A member ends with the size of its content, which shows whether the last member holds the whole file. Any member
/// before it is then empty. So if the first one has content, it is the last.
fn is_one_member(gzip: &[u8], size: u64) -> bool {
    let Ok(size) = u32::try_from(size) else {
        return false;
    };
    let last_is_whole = gzip.ends_with(&size.to_le_bytes());
    let mut first_member = flate2::bufread::GzDecoder::new(gzip);
    let first_has_content = matches!(first_member.read(&mut [0]), Ok(1));
    last_is_whole && first_has_content
}

fn has_bytes(path: &Path, expected: &[u8]) -> bool {
    // The size comes first, so that a file of any other size is never read into memory.
    let has_size = path.metadata().is_ok_and(|found| found.len() == expected.len() as u64);
    has_size && std::fs::read(path).is_ok_and(|found| found == expected)
}

fn compress(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    io::copy(&mut file, &mut encoder)?;
    encoder.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_published_gzip_is_sent_only_if_a_browser_would_read_all_of_it() {
        for (members, expected) in [
            (&["hello"][..], true),
            (&["he", "llo"], false),
            (&["", "hello"], false),
            (&["hello", ""], false),
        ] {
            let mut gzip = Vec::new();
            for text in members {
                let mut encoder = GzEncoder::new(&mut gzip, Compression::default());
                encoder.write_all(text.as_bytes()).unwrap();
                encoder.finish().unwrap();
            }
            assert_eq!(is_one_member(&gzip, 5), expected, "{members:?}");
        }
    }
}
