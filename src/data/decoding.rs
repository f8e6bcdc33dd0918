//! Reads a file of any kept version straight from its blob, without writing it to the disk.
//!
//! A blob may hold its file as it is, or encoded with gzip and base64. So there are two hashes to check: the blob's
//! CID shows that the disk has kept it well, and the file's SHA-256 that it decodes to what the version describes.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use sha2::{Digest, Sha256};

use super::blobs::{BlobError, Blobs};
use crate::clock;
use crate::disk::{At, DiskError};
use crate::limit::{LimitExceeded, Limits};
use crate::wisp::expand::{Lack, Layout, OwnedFile};
use crate::wisp::inventory::{DecodedFile, Inventory, Measurement};
use crate::wisp::record::Content;
use crate::wisp::{SitePath, decode};

/// Why a blob does not give a file.
#[derive(Debug, thiserror::Error)]
pub enum MeasureError {
    #[error(transparent)]
    Blob(#[from] BlobError),
    #[error("its blob cannot be decoded as {encoding}: {cause}")]
    Decode { encoding: &'static str, cause: io::Error },
    #[error("its blob does not decode to the file that the version describes")]
    OtherFile,
}

impl Blobs {
    /// Returns a reader of the decoded file. Its last read fails unless the whole is the file that was published.
    pub fn read_file(&self, file: &DecodedFile) -> Result<impl Read + Send + use<>, BlobError> {
        let blob = self.open(file.content.blob)?;
        Ok(CheckedReader {
            decoded: decode::decoder(blob, file.content),
            hasher: Sha256::new(),
            left: file.size,
            expected: file.sha256,
        })
    }

    /// Like [`Self::read_file`], from `offset` on.
    ///
    /// An encoded blob has to be decoded from its start. In a plain blob the bytes before `offset` are not read, and
    /// if there are any, the hash therefore cannot be checked.
    pub fn read_file_from(&self, file: &DecodedFile, offset: u64) -> Result<Box<dyn Read + Send>, BlobError> {
        let path = self.path(file.content.blob);
        let is_encoded = file.content.gzip || file.content.base64;
        if offset > 0 && !is_encoded {
            let mut blob = File::open(&path).at("read", &path)?;
            blob.seek(SeekFrom::Start(offset)).at("read", &path)?;
            return Ok(Box::new(blob));
        }

        let mut reader = self.read_file(file)?;
        let mut skipped = reader.by_ref().take(offset);
        io::copy(&mut skipped, &mut io::sink()).at("read", &path)?;
        Ok(Box::new(reader))
    }

    /// Decodes a blob to learn about its file, and checks the blob's hash.
    ///
    /// Decoding stops one byte past `max_size`, which is enough for the caller to see that the file is too large.
    pub fn measure_file(&self, content: Content, max_size: u64) -> Result<Measurement, MeasureError> {
        let mut blob = self.open(content.blob)?;
        let mut measurement = Measurement::default();

        let mut decoder = decode::decoder(&mut blob, content).take(max_size.saturating_add(1));
        let decoded = io::copy(&mut decoder, &mut measurement);
        drop(decoder);

        // Check the hash first: a blob that our own disk has damaged is not the author's fault.
        blob.finish()?;
        if let Err(cause) = decoded {
            let encoding = decode::describe(content);
            return Err(MeasureError::Decode { encoding, cause });
        }
        Ok(measurement)
    }

    /// Fails unless the blob is sound, and decodes to a file of this size and hash.
    pub fn check_file(&self, content: Content, size: u64, sha256: [u8; 32]) -> Result<(), MeasureError> {
        let found = self.measure_file(content, size)?;
        if found.size == size && found.sha256() == sha256 {
            Ok(())
        } else {
            Err(MeasureError::OtherFile)
        }
    }

    /// Decodes what it can of a layout's files, for a copy of a site that cannot be had whole.
    ///
    /// Returns the files that it has, and the layout's lacks with one more for each file that it cannot have. Only a
    /// failure of our own disk is an error. `known` gives a file that has been measured before.
    pub fn salvage(
        &self,
        layout: Layout,
        limits: &Limits,
        known: impl Fn(Content) -> Option<DecodedFile>,
    ) -> Result<(Inventory, Vec<Lack>), DiskError> {
        let mut inventory = Inventory {
            directories: layout.directories,
            ..Inventory::default()
        };
        let mut lacks = layout.lacks;
        let mut site_size = 0;

        for (path, owned) in layout.files {
            let decoded = match self.describe_file(owned, limits, &known) {
                Ok(decoded) => decoded,
                Err(MeasureError::Blob(BlobError::Disk(error))) => return Err(error),
                Err(error) => {
                    lacks.push(lack(&path, error));
                    continue;
                }
            };
            if let Err(error) = check_sizes(limits, decoded.size, site_size) {
                lacks.push(lack(&path, error));
                continue;
            }

            site_size += decoded.size;
            inventory.files.insert(path, decoded);
        }
        Ok((inventory, lacks))
    }

    /// Takes the description from `known` if the blob is still there, and otherwise tries to decode the blob.
    fn describe_file(
        &self,
        owned: OwnedFile,
        limits: &Limits,
        known: impl Fn(Content) -> Option<DecodedFile>,
    ) -> Result<DecodedFile, MeasureError> {
        let file = owned.file;
        let is_stored = self.contains(file.content.blob);
        if let Some(known) = known(file.content)
            && is_stored
        {
            // The content type comes from the record, and can differ between two files with the same bytes.
            return Ok(DecodedFile {
                mime_type: file.mime_type,
                ..known
            });
        }

        let measurement = self.measure_file(file.content, limits.file_size.max)?;
        let now_in_seconds = clock::now() / 1000;
        Ok(measurement.of(file, now_in_seconds))
    }
}

/// Fails if a file is too large, either by itself or on top of the site's earlier files.
fn check_sizes(limits: &Limits, file_size: u64, site_size_so_far: u64) -> Result<(), LimitExceeded> {
    limits.file_size.check(file_size, "the file")?;
    limits.site_size.check(site_size_so_far + file_size, "the site")
}

fn lack(path: &SitePath, cause: impl ToString) -> Lack {
    Lack {
        path: path.to_string(),
        cause: cause.to_string(),
    }
}

/// Holds back the last bytes of a file that does not match its hash.
///
/// The earlier bytes have been passed on by then. But whoever gets them sees a file that is cut short, and cannot
/// take it for the whole.
struct CheckedReader<R> {
    decoded: R,
    hasher: Sha256,
    /// The bytes that are still to come.
    left: u64,
    /// The SHA-256 of the whole file.
    expected: [u8; 32],
}

impl<R: Read> Read for CheckedReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.decoded.by_ref().take(self.left).read(buffer)?;
        self.hasher.update(&buffer[..length]);
        self.left -= length as u64;

        let has_ended_early = length == 0 && !buffer.is_empty();
        if self.left == 0 || has_ended_early {
            let found = self.hasher.clone().finalize();
            if found[..] != self.expected {
                return Err(io::Error::other("its blob is damaged; `verify --repair` may mend that"));
            }
        }
        Ok(length)
    }
}
