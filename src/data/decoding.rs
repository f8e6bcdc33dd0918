//! Reads a file of any kept version straight from its blob, without writing it to the disk.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use sha2::{Digest, Sha256};

use super::blobs::{BlobError, Blobs};
use crate::clock;
use crate::disk::{At, DiskError};
use crate::limit::Limits;
use crate::wisp::decode;
use crate::wisp::expand::{Lack, Layout, OwnedFile};
use crate::wisp::inventory::{DecodedFile, Inventory, Measurement};
use crate::wisp::record::Content;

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
    /// The last read fails unless the whole is the file that was published.
    pub fn read_file(&self, file: &DecodedFile) -> Result<impl Read + Send + use<>, BlobError> {
        let decoded = decode::decoder(self.open(file.content.blob)?, file.content);
        Ok(Checked {
            decoded,
            hasher: Sha256::new(),
            left: file.size,
            expected: file.sha256,
        })
    }

    /// Reads from `offset` on. An encoded blob has to be decoded from its start.
    pub fn read_file_from(&self, file: &DecodedFile, offset: u64) -> Result<Box<dyn Read + Send>, BlobError> {
        let path = self.path(file.content.blob);
        if offset > 0 && !file.content.gzip && !file.content.base64 {
            let mut blob = File::open(&path).at("read", &path)?;
            blob.seek(SeekFrom::Start(offset)).at("read", &path)?;
            return Ok(Box::new(blob));
        }
        let mut reader = self.read_file(file)?;
        io::copy(&mut reader.by_ref().take(offset), &mut io::sink()).at("read", &path)?;
        Ok(Box::new(reader))
    }

    /// Decodes a blob to learn about its file, and checks the blob's hash. It stops just past `max_size`.
    pub fn measure_file(&self, content: Content, max_size: u64) -> Result<Measurement, MeasureError> {
        let mut blob = self.open(content.blob)?;
        let mut measurement = Measurement::default();
        let decoded = io::copy(
            &mut decode::decoder(&mut blob, content).take(max_size.saturating_add(1)),
            &mut measurement,
        );
        // Check the hash first: a blob that our own disk has damaged is not the author's fault.
        blob.finish()?;
        decoded.map_err(|cause| MeasureError::Decode {
            encoding: decode::describe(content),
            cause,
        })?;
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

    /// Decodes what it can of a layout's files. Each file that it cannot have is added to the layout's lacks.
    /// `known` gives a file that has been measured before.
    pub fn salvage(
        &self,
        mut layout: Layout,
        limits: &Limits,
        known: impl Fn(Content) -> Option<DecodedFile>,
    ) -> Result<(Inventory, Vec<Lack>), DiskError> {
        let mut inventory = Inventory {
            directories: layout.directories,
            ..Inventory::default()
        };
        let mut size = 0;
        for (path, OwnedFile { file, .. }) in layout.files {
            let is_stored = self.size(file.content.blob).is_some();
            let decoded = match known(file.content) {
                Some(known) if is_stored => Ok(DecodedFile {
                    mime_type: file.mime_type,
                    ..known
                }),
                _ => self
                    .measure_file(file.content, limits.file_size.max)
                    .map(|found| found.of(file, clock::now() / 1000)),
            };
            let cause = match decoded {
                Ok(decoded) => {
                    let fits = limits.file_size.check(decoded.size, "the file");
                    match fits.and(limits.site_size.check(size + decoded.size, "the site")) {
                        Ok(()) => {
                            size += decoded.size;
                            inventory.files.insert(path, decoded);
                            continue;
                        }
                        Err(limit) => limit.to_string(),
                    }
                }
                Err(MeasureError::Blob(BlobError::Disk(error))) => return Err(error),
                Err(fault) => fault.to_string(),
            };
            layout.lacks.push(Lack {
                path: path.to_string(),
                cause,
            });
        }
        Ok((inventory, layout.lacks))
    }
}

/// Holds back the last bytes of a file that does not match its hash.
struct Checked<R> {
    decoded: R,
    hasher: Sha256,
    left: u64,
    expected: [u8; 32],
}

impl<R: Read> Read for Checked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.decoded.by_ref().take(self.left).read(buffer)?;
        self.hasher.update(&buffer[..length]);
        self.left -= length as u64;
        let is_at_end = self.left == 0 || (length == 0 && !buffer.is_empty());
        if is_at_end && self.hasher.clone().finalize()[..] != self.expected {
            return Err(io::Error::other("its blob is damaged; `verify --repair` may mend that"));
        }
        Ok(length)
    }
}
