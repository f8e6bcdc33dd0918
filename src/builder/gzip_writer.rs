//! Writes a gzip copy of each larger text file, so that no web server has to compress it for each visitor.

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
use crate::disk::At;
use crate::wisp::inventory::DecodedFile;
use crate::wisp::record::Content;
use crate::wisp::{SitePath, decode, media};

/// A smaller file is quick to compress, and its copy would still take a whole block. The upper bound is on
/// memory, since a copy is made there.
const SIZES: RangeInclusive<u64> = 2048..=16 << 20;

pub struct GzipWriter<'a> {
    data: &'a DataDir,
    site: &'a Site,
    /// The site's current copies.
    served: PathBuf,
    mtime: i64,
    /// Created with the first copy, since many sites need none.
    pub staged: Option<Staged>,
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

    /// Whether a file of the served version has the copy that it should have, or rightly has none.
    pub fn is_current(&self, path: &SitePath, file: &DecodedFile) -> bool {
        let copy = self.served.join(path);
        match (deserves_copy(path, file), file.gzip_size) {
            (false, None) | (true, Some(0)) => true,
            (true, Some(size)) => {
                is_intact(&copy, size, file.modified) && (!self.site.directory.needs_hashing || is_gzip_of(&copy, file))
            }
            _ => false,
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
        file.gzip_size = Some(if is_worth_keeping(&copy, file) {
            copy.len() as u64
        } else {
            0
        });
        if file.has_gzip_copy() {
            let staged = self.directory_for(path)?;
            let mut output = staged.create_file(path)?;
            let twin = twin.filter(|twin| is_intact_copy(twin, &copy));
            if !twin.is_some_and(|twin| crate::disk::share_blocks(&twin, &output)) {
                output.write_all(&copy).at("write a file in", staged.path())?;
            }
            staged.seal_file(&output, file.modified)?;
        }
        Ok(())
    }

    /// Most text is published as gzip, which can then be sent as it is.
    fn published_gzip(&self, file: &DecodedFile) -> Option<Vec<u8>> {
        let (mut blob, mut gzip) = (
            self.data
                .blobs
                .open(file.content.gzip.then_some(file.content.blob)?)
                .ok()?,
            Vec::new(),
        );
        let unarmoured = decode::decoder(
            &mut blob,
            Content {
                gzip: false,
                ..file.content
            },
        );
        unarmoured.take(file.size).read_to_end(&mut gzip).ok()?;
        blob.finish().ok()?;
        // Browsers read only the first member of a gzip stream. A member ends with the size of its content,
        // so this shows that the last member holds the whole file. The first must then not be an empty one.
        let is_whole = gzip.ends_with(&u32::try_from(file.size).ok()?.to_le_bytes());
        let starts_with_content = flate2::bufread::GzDecoder::new(&gzip[..]).read(&mut [0]).ok()? == 1;
        (is_whole && starts_with_content && is_worth_keeping(&gzip, file)).then_some(gzip)
    }

    fn directory_for(&mut self, path: &SitePath) -> Result<&mut Staged, BuildError> {
        let staged = self
            .staged
            .take()
            .map_or_else(|| self.data.tree.stage(&self.site.name, self.mtime), Ok)?;
        let staged = self.staged.insert(staged);
        staged.create_parents(path)?;
        Ok(staged)
    }
}

fn deserves_copy(path: &SitePath, file: &DecodedFile) -> bool {
    SIZES.contains(&file.size) && media::is_compressible(&file.content_type(path.as_str()))
}

fn is_worth_keeping(copy: &[u8], file: &DecodedFile) -> bool {
    copy.len() as u64 <= file.size / 10 * 9
}

fn is_intact_copy(path: &Path, expected: &[u8]) -> bool {
    path.metadata().is_ok_and(|found| found.len() == expected.len() as u64)
        && std::fs::read(path).is_ok_and(|found| found == expected)
}

fn compress(path: &Path) -> io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    io::copy(&mut File::open(path)?, &mut encoder)?;
    encoder.finish()
}
