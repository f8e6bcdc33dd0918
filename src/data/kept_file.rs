//! Reads a file of any kept version straight from its blob, without writing it to the disk.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use sha2::{Digest, Sha256};

use super::blobs::{BlobError, Blobs};
use crate::disk::At;
use crate::wisp::decode;
use crate::wisp::inventory::DecodedFile;

impl Blobs {
    /// The last read fails unless the whole is the file that was published.
    pub fn read_file(&self, file: &DecodedFile) -> Result<impl Read + Send + use<>, BlobError> {
        let decoded = decode::decoder(self.open(file.content.blob)?, file.content);
        Ok(Checked { decoded, hasher: Sha256::new(), left: file.size, expected: file.sha256 })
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
