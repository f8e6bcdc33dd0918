//! Writes an object, whole or in parts, over whatever is at its key.

use bytes::Bytes;
use futures_util::TryFutureExt;
use object_store::{MultipartUpload, ObjectStoreExt, PutPayload};

use super::error::Failure;
use super::patience::timed;
use super::request::normal_tag;
use super::{Bucket, Result};

impl Bucket {
    /// Returns the object's tag, as [`Object::tag`](super::Object::tag) will show it.
    pub async fn put(&self, key: &str, bytes: Bytes) -> Result<String> {
        self.put_pieces(key, vec![bytes]).await
    }

    /// Like [`Self::put`], for content that is not in one buffer.
    pub async fn put_pieces(&self, key: &str, pieces: Vec<Bytes>) -> Result<String> {
        let path = self.path(key)?;
        let content = PutPayload::from_iter(pieces);
        let size = content.content_length() as u64;
        let receipt = run(size, self.for_objects.put(&path, content)).await?;
        Ok(normal_tag(&receipt.e_tag.unwrap_or_default()))
    }

    /// Starts a multipart upload, which the caller must complete or abort.
    pub async fn start_parts(&self, key: &str) -> Result<Parts> {
        let path = self.path(key)?;
        let upload = run(0, self.for_parts.put_multipart(&path)).await?;
        Ok(Parts { upload, sent: 0 })
    }
}

/// An object that is being written part by part.
pub struct Parts {
    upload: Box<dyn MultipartUpload>,
    /// The size of the parts so far.
    sent: u64,
}

impl Parts {
    pub async fn put(&mut self, part: Bytes) -> Result<()> {
        self.put_pieces(vec![part]).await
    }

    /// Like [`Self::put`], for a part that is not in one buffer.
    pub async fn put_pieces(&mut self, pieces: Vec<Bytes>) -> Result<()> {
        let part = PutPayload::from_iter(pieces);
        let size = part.content_length() as u64;
        self.sent += size;
        run(size, self.upload.put_part(part)).await
    }

    /// Makes the object appear. A store may take a while to join the parts.
    pub async fn complete(&mut self) -> Result<()> {
        run(self.sent.min(8 << 20), self.upload.complete()).await?;
        Ok(())
    }

    /// A store keeps the parts of an upload until it is completed or aborted.
    pub async fn abort(&mut self) {
        run(0, self.upload.abort()).await.ok();
    }
}

/// Runs a request that moves about `size` bytes.
async fn run<T>(size: u64, request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
    let request = request.map_err(|error| Failure::of_upload(&error));
    timed(size, request).await.map_err(Failure::into_error)
}
