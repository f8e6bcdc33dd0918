//! Moves blobs to and from a location a piece at a time.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::time::Instant;

use bytes::Bytes;
use tokio::runtime::Handle;

use super::buffers::{Buffers, PIECE_SIZE};
use super::directory::{Directory, read_piece};
use super::{ATTEMPTS, BACKOFF, Location, LocationError, Place, Result, may_pass};
use crate::atproto::Cid;
use crate::backup::Progress;
use crate::data::blobs::{BlobError, BlobReader, Blobs};
use crate::data::ledger::FileName;
use crate::disk::{At, unblock};
use crate::s3::{Bucket, Download, Parts, S3Error};

/// A larger blob is uploaded in parts of this size. S3 takes none under 5 MiB.
const PART_SIZE: u64 = 8 << 20;

/// Why a blob did not get into the backup.
#[derive(Debug, thiserror::Error)]
pub enum BlobCopyError {
    /// The mirror's own copy is at fault.
    #[error(transparent)]
    Blob(#[from] BlobError),
    #[error(transparent)]
    Location(#[from] LocationError),
}

impl BlobCopyError {
    fn may_pass(&self) -> bool {
        matches!(self, Self::Location(LocationError::S3(error)) if may_pass(error))
    }
}

impl Location {
    /// Copies a blob from the mirror, and returns its size. It gets into the backup only if its hash is right.
    pub async fn copy_blob(&self, blobs: &Blobs, cid: Cid, progress: &Progress) -> Result<u64, BlobCopyError> {
        match &self.place {
            Place::Directory(directory) => {
                let directory = directory.clone();
                let blobs = blobs.clone();
                let buffers = self.buffers.clone();
                let progress = progress.clone();
                unblock(move || {
                    let blob = OutgoingBlob::open(&blobs, cid, buffers)?;
                    copy_to_directory(blob, &directory, FileName::Blob(cid), &progress)
                })
                .await
            }
            Place::Bucket(bucket) => {
                let attempt = || self.upload(bucket, blobs, cid, progress);
                BACKOFF.retry(ATTEMPTS, BlobCopyError::may_pass, attempt).await
            }
        }
    }

    async fn upload(
        &self,
        bucket: &Bucket,
        blobs: &Blobs,
        cid: Cid,
        progress: &Progress,
    ) -> Result<u64, BlobCopyError> {
        let blobs = blobs.clone();
        let buffers = self.buffers.clone();
        let blob = unblock(move || OutgoingBlob::open(&blobs, cid, buffers)).await?;
        let size = blob.left;
        let share = self.line_share.current();
        let _memory = self.reserve(size.min(PART_SIZE).max(share.into())).await;

        let started = Instant::now();
        let sent = send(blob, bucket, &FileName::Blob(cid).to_string(), progress).await;
        match sent {
            Ok(()) => self.line_share.succeeded(started.elapsed()),
            Err(_) => self.line_share.failed(share, started.elapsed()),
        }
        sent.map(|()| size)
    }

    /// Starts to read a blob of the backup. Returns `None` if the place says that there is none.
    pub async fn open_blob(&self, cid: Cid) -> Result<Option<Source>> {
        let name = FileName::Blob(cid);
        match &self.place {
            Place::Directory(directory) => {
                let directory = directory.clone();
                unblock(move || Source::of_file(&directory, name)).await
            }
            Place::Bucket(bucket) => Source::of_object(bucket, name).await,
        }
    }
}

fn copy_to_directory(
    blob: OutgoingBlob,
    directory: &Directory,
    name: FileName,
    progress: &Progress,
) -> Result<u64, BlobCopyError> {
    let size = blob.left;
    let mut copy = directory.start_file().map_err(LocationError::from)?;

    let mut unread = Some(blob);
    while let Some(blob) = unread {
        let part = blob.read(PIECE_SIZE)?;
        for piece in &part.pieces {
            copy.write(piece).map_err(LocationError::from)?;
        }
        progress.advance(part.length);
        unread = part.rest;
    }

    directory.stage(copy, name).map_err(LocationError::from)?;
    Ok(size)
}

async fn send(blob: OutgoingBlob, bucket: &Bucket, key: &str, progress: &Progress) -> Result<(), BlobCopyError> {
    let size = blob.left;
    if size <= PART_SIZE {
        let whole = blob.next_part().await?;
        bucket
            .put_pieces(key, whole.pieces)
            .await
            .map_err(LocationError::from)?;
        progress.advance(size);
        return Ok(());
    }

    let mut parts = bucket.start_parts(key).await.map_err(LocationError::from)?;
    let sent = send_parts(blob, &mut parts, progress).await;
    if sent.is_err() {
        parts.abort().await;
    }
    sent
}

async fn send_parts(blob: OutgoingBlob, parts: &mut Parts, progress: &Progress) -> Result<(), BlobCopyError> {
    let mut unread = Some(blob);
    while let Some(blob) = unread {
        let part = blob.next_part().await?;
        parts.put_pieces(part.pieces).await.map_err(LocationError::from)?;
        progress.advance(part.length);
        unread = part.rest;
    }
    parts.complete().await.map_err(LocationError::from)?;
    Ok(())
}

/// One of the mirror's blobs that is being read. Its last part is given out only if the whole has the right hash.
struct OutgoingBlob {
    reader: BlobReader,
    path: PathBuf,
    /// The bytes that are still to come.
    left: u64,
    buffers: Buffers,
}

/// Some of a blob's bytes.
struct BlobPart {
    pieces: Vec<Bytes>,
    length: u64,
    /// `None` if this is the last part.
    rest: Option<OutgoingBlob>,
}

impl OutgoingBlob {
    fn open(blobs: &Blobs, cid: Cid, buffers: Buffers) -> Result<Self, BlobError> {
        Ok(Self {
            reader: blobs.open(cid)?,
            path: blobs.path(cid),
            left: blobs.size(cid).ok_or(BlobError::Missing(cid))?,
            buffers,
        })
    }

    /// Reads at most `max_length` bytes. This blocks.
    fn read(mut self, max_length: u64) -> Result<BlobPart, BlobError> {
        let length = self.left.min(max_length);
        let mut pieces = Vec::new();
        for offset in (0..length).step_by(PIECE_SIZE as usize) {
            let mut source = self.reader.by_ref().take(PIECE_SIZE.min(length - offset));
            let piece = self.buffers.fill(|buffer| source.read_to_end(buffer));
            pieces.push(piece.at("read", &self.path)?);
        }

        self.left -= length;
        let rest = if self.left > 0 {
            Some(self)
        } else {
            self.reader.finish()?;
            None
        };
        Ok(BlobPart { pieces, length, rest })
    }

    async fn next_part(self) -> Result<BlobPart, BlobError> {
        unblock(move || self.read(PART_SIZE)).await
    }
}

/// A blob in a backup that is being read.
pub enum Source {
    File { file: File, path: PathBuf, left: u64 },
    Object { download: Box<Download>, runtime: Handle },
}

impl Source {
    fn of_file(directory: &Directory, name: FileName) -> Result<Option<Self>> {
        let Some((file, listed)) = directory.open(name)? else {
            return Ok(None);
        };
        Ok(Some(Self::File {
            file,
            path: directory.path(name),
            left: listed.size,
        }))
    }

    async fn of_object(bucket: &Bucket, name: FileName) -> Result<Option<Self>> {
        let download = match bucket.download(&name.to_string()).await {
            Err(S3Error::Absent(_)) => return Ok(None),
            started => started?,
        };
        Ok(Some(Self::Object {
            download: Box::new(download),
            runtime: Handle::current(),
        }))
    }

    /// Returns `None` at the blob's end. This blocks.
    pub fn next_piece(&mut self) -> Result<Option<Bytes>> {
        match self {
            Self::File { left: 0, .. } => Ok(None),
            Self::File { file, path, left } => {
                let length = PIECE_SIZE.min(*left);
                *left -= length;
                Ok(Some(read_piece(file, length).at("read", path)?.into()))
            }
            Self::Object { download, runtime } => Ok(runtime.block_on(download.next_piece())?),
        }
    }
}
