//! Checks one blob of a backup as it streams past, and stores it if it is being restored. Everything here blocks.
//!
//! There are two hashes to check. The blob's CID shows that it is what the author signed, and the file's SHA-256 that
//! it decodes to what its version describes.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use sha2::{Digest, Sha256};

use crate::atproto::Cid;
use crate::backup::Progress;
use crate::backup::offsite::OffsiteError;
use crate::backup::offsite::location::Source;
use crate::data::blobs::{BlobError, Blobs, Incoming};
use crate::data::ledger::VersionName;
use crate::wisp::decode;
use crate::wisp::inventory::{DecodedFile, Measurement};
use crate::wisp::record::Content;

/// A file that a version lists.
#[derive(Clone, Copy)]
pub struct NeededFile {
    pub content: Content,
    pub size: u64,
    pub sha256: [u8; 32],
    /// The first version that was found to list it.
    pub version: VersionName,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BlobVerdict {
    Sound,
    WrongHash,
    /// The blob is what the author signed, and the version's list of files is at fault.
    OtherFile,
}

impl NeededFile {
    pub fn of(file: &DecodedFile, version: VersionName) -> Self {
        Self {
            content: file.content,
            size: file.size,
            sha256: file.sha256,
            version,
        }
    }

    /// Is the same for two files only if checking one of them checks the other too.
    pub fn identity(&self) -> [u8; 32] {
        let encoding = [u8::from(self.content.base64), u8::from(self.content.gzip)];
        let mut hasher = Sha256::new();
        hasher.update(self.content.blob.to_bytes());
        hasher.update(encoding);
        hasher.update(self.size.to_be_bytes());
        hasher.update(self.sha256);
        hasher.finalize().into()
    }
}

/// Reads the blob to its end. With `store`, a blob that has the right hash is kept there.
pub fn check(
    source: Source,
    file: &NeededFile,
    store: Option<&Blobs>,
    progress: &Progress,
) -> Result<BlobVerdict, OffsiteError> {
    let destination = match store {
        Some(blobs) => Destination::Store(blobs, Box::new(blobs.receive()?)),
        None => Destination::Nowhere(Sha256::new()),
    };
    let mut passing = Passing {
        source,
        destination,
        progress,
        piece: Bytes::new(),
        size: 0,
        failure: None,
    };

    let is_encoded = file.content.base64 || file.content.gzip;
    let decodes_rightly = is_encoded && decodes_to(&mut passing, file);
    if let Some(failure) = passing.failure.take() {
        return Err(failure);
    }
    while passing.next_piece()? {}

    let cid = file.content.blob;
    let is_the_file_itself = !is_encoded && passing.size == file.size && *cid.digest() == file.sha256;
    if !passing.destination.finish(cid)? {
        Ok(BlobVerdict::WrongHash)
    } else if decodes_rightly || is_the_file_itself {
        Ok(BlobVerdict::Sound)
    } else {
        Ok(BlobVerdict::OtherFile)
    }
}

fn decodes_to(blob: impl Read + Send, file: &NeededFile) -> bool {
    let mut measurement = Measurement::default();
    let mut decoder = decode::decoder(blob, file.content).take(file.size.saturating_add(1));
    let decoded = io::copy(&mut decoder, &mut measurement);
    decoded.is_ok() && measurement.size == file.size && measurement.sha256() == file.sha256
}

/// Where a blob's bytes go. Either way they are hashed.
enum Destination<'a> {
    Store(&'a Blobs, Box<Incoming>),
    Nowhere(Sha256),
}

impl Destination<'_> {
    /// Returns whether the bytes have the hash of `cid`.
    fn finish(self, cid: Cid) -> Result<bool, OffsiteError> {
        match self {
            Self::Nowhere(hasher) => Ok(cid.matches(hasher)),
            Self::Store(blobs, incoming) => match blobs.keep(*incoming, cid) {
                Ok(_) => Ok(true),
                Err(BlobError::Disk(error)) => Err(error.into()),
                Err(BlobError::Damaged(_) | BlobError::Missing(_)) => Ok(false),
            },
        }
    }
}

/// A reader of the blob that also hands every piece to its destination.
struct Passing<'a> {
    source: Source,
    destination: Destination<'a>,
    progress: &'a Progress,
    /// What the reader has not taken of the last piece.
    piece: Bytes,
    size: u64,
    /// Why a read has failed. A decoder would make that look like a fault of the blob.
    failure: Option<OffsiteError>,
}

impl Passing<'_> {
    /// Returns false at the blob's end.
    fn next_piece(&mut self) -> Result<bool, OffsiteError> {
        let Some(piece) = self.source.next_piece()? else {
            return Ok(false);
        };
        match &mut self.destination {
            Destination::Store(_, incoming) => incoming.write(&piece)?,
            Destination::Nowhere(hasher) => hasher.update(&piece),
        }
        self.size += piece.len() as u64;
        self.progress.advance(piece.len() as u64);
        self.piece = piece;
        Ok(true)
    }
}

impl Read for Passing<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() {
            match self.next_piece() {
                Ok(true) => {}
                Ok(false) => return Ok(0),
                Err(failure) => {
                    self.failure = Some(failure);
                    return Err(io::Error::other("the blob broke off"));
                }
            }
        }
        let length = buffer.len().min(self.piece.len());
        self.piece.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}
