//! The few calls that we make to the object store, each with a timeout and confined to the prefix.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::client::{HttpClient, HttpConnector};
use object_store::path::Path;
use object_store::{
    ClientOptions, GetOptions, GetResult, MultipartUpload, ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
    UpdateVersion,
};
use url::Url;

use super::{BucketUrl, Keys, Result, S3Error};
use crate::atproto::http::Client;

/// A request may take this long, and a second more for each `MIN_SPEED` bytes.
const TIMEOUT: Duration = Duration::from_secs(10);
/// In bytes a second.
const MIN_SPEED: u64 = 16 << 10;

/// Gives `object_store` our own HTTP client, which follows `--proxy` and ignores proxy variables.
#[derive(Debug)]
struct Connector(reqwest::Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

/// One prefix of a bucket. Keys are relative to it. Clones share their connections.
#[derive(Clone)]
pub struct Bucket {
    pub url: BucketUrl,
    /// `None` stands for Amazon S3.
    endpoint: Option<Url>,
    store: Arc<dyn ObjectStore>,
}

impl Bucket {
    pub fn new(url: BucketUrl, endpoint: Option<Url>, region: &str, keys: Keys, client: &Client) -> Result<Self> {
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(&url.name)
            .with_region(region)
            .with_access_key_id(keys.id)
            .with_secret_access_key(keys.secret)
            .with_allow_http(true)
            // The callers deal with a longer outage. The writer keeps its work in SQLite and tries again later, and a
            // reader has a visitor waiting.
            .with_retry(RetryConfig {
                max_retries: 1,
                retry_timeout: TIMEOUT,
                ..RetryConfig::default()
            })
            .with_http_connector(Connector(client.for_operator_urls()));
        if let Some(endpoint) = &endpoint {
            builder = builder.with_endpoint(endpoint.as_str().trim_end_matches('/'));
        }
        if let Some(token) = keys.session_token {
            builder = builder.with_token(token);
        }

        let store = builder.build().map_err(|error| S3Error::of("", error))?;
        Ok(Self {
            url,
            endpoint,
            store: Arc::new(store),
        })
    }

    /// The endpoint as the database stores it: empty for Amazon S3.
    pub fn endpoint(&self) -> &str {
        self.endpoint.as_ref().map_or("", Url::as_str)
    }

    pub async fn put(&self, key: &str, bytes: Bytes) -> Result<()> {
        let path = self.path(key)?;
        let size = bytes.len() as u64;
        timed(key, size, self.store.put(&path, bytes.into())).await?;
        Ok(())
    }

    /// Writes an object in the place of the `expected` one, so that a write which lands late cannot undo a later one.
    /// Some stores ignore the condition. Returns the new object's tag, as [`Object::tag`] will show it.
    pub async fn put_over(&self, key: &str, bytes: Bytes, expected: Expected<'_>) -> Result<String> {
        let path = self.path(key)?;
        let mode = match expected {
            Expected::Nothing => PutMode::Create,
            Expected::Tag(tag) => PutMode::Update(UpdateVersion {
                e_tag: Some(tag.to_owned()),
                version: None,
            }),
        };
        let size = bytes.len() as u64;
        let written = timed(key, size, self.store.put_opts(&path, bytes.into(), mode.into())).await?;
        Ok(written.e_tag.unwrap_or_default())
    }

    /// Starts a multipart upload, which the caller must complete or abort.
    pub async fn start_parts(&self, key: &str) -> Result<Parts> {
        let path = self.path(key)?;
        let upload = timed(key, 0, self.store.put_multipart(&path)).await?;
        Ok(Parts {
            key: key.to_owned(),
            upload,
            sent: 0,
        })
    }

    /// Reads an object, or a range of one. More than `max_size` bytes count as damage, and are not read.
    pub async fn get(&self, key: &str, range: Option<Range<u64>>, max_size: u64) -> Result<Bytes> {
        let found = self.request(key, range).await?;
        let size = found.range.end - found.range.start;
        if size > max_size {
            return Err(S3Error::Damaged(key.to_owned()));
        }
        timed(key, size, read_body(found, size as usize)).await
    }

    /// Starts to read an object that may be too large for memory.
    pub async fn download(&self, key: &str) -> Result<Download> {
        let found = self.request(key, None).await?;
        Ok(Download {
            key: key.to_owned(),
            size: found.meta.size,
            tag: found.meta.e_tag.clone().unwrap_or_default(),
            pieces: found.into_stream(),
        })
    }

    async fn request(&self, key: &str, range: Option<Range<u64>>) -> Result<GetResult> {
        let path = self.path(key)?;
        let options = GetOptions {
            range: range.map(Into::into),
            ..GetOptions::default()
        };
        timed(key, 0, self.store.get_opts(&path, options)).await
    }

    /// An object that is gone already is no failure.
    pub async fn delete(&self, keys: &[String]) -> Result<()> {
        let mut paths = Vec::new();
        for key in keys {
            paths.push(self.path(key)?);
        }
        let paths = futures_util::stream::iter(paths).map(Ok).boxed();

        let mut results = self.store.delete_stream(paths);
        let delete_all = async move {
            while let Some(result) = results.next().await {
                match result {
                    Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        };
        // This size allows a second for every ten objects.
        let nominal_size = keys.len() as u64 * MIN_SPEED / 10;
        timed("", nominal_size, delete_all).await
    }

    /// Shows `visit` each object in one folder under the prefix, or with `""` each object under the prefix. After an
    /// error it has seen only some.
    pub async fn list(&self, folder: &str, mut visit: impl FnMut(Object)) -> Result<()> {
        let folder_path = self.path(folder)?;
        let mut objects = self.store.list(Some(&folder_path));

        while let Some(object) = timed(folder, 0, objects.try_next()).await? {
            if let Some(rest) = object.location.prefix_match(&self.url.prefix) {
                visit(Object {
                    key: Path::from_iter(rest).into(),
                    size: object.size,
                    tag: object.e_tag.clone().unwrap_or_default(),
                });
            }
        }
        Ok(())
    }

    /// A key may come from an object in the bucket, so one that is not a plain path counts as damage.
    fn path(&self, key: &str) -> Result<Path> {
        let whole = format!("{}/{key}", self.url.prefix);
        Path::parse(whole).map_err(|_| S3Error::Damaged(key.to_owned()))
    }
}

/// One entry of a listing.
pub struct Object {
    pub key: String,
    pub size: u64,
    /// Changes when the content does. Empty if the store gives none.
    pub tag: String,
}

/// What [`Bucket::put_over`] expects to find at its key.
#[derive(Clone, Copy)]
pub enum Expected<'a> {
    Nothing,
    Tag(&'a str),
}

/// An object that is being read piece by piece.
pub struct Download {
    key: String,
    pub size: u64,
    pub tag: String,
    pieces: BoxStream<'static, object_store::Result<Bytes>>,
}

impl Download {
    /// `None` at the object's end.
    pub async fn next_piece(&mut self) -> Result<Option<Bytes>> {
        timed(&self.key, 0, self.pieces.try_next()).await
    }
}

/// An object that is being written part by part.
pub struct Parts {
    key: String,
    upload: Box<dyn MultipartUpload>,
    /// The size of the parts so far.
    sent: u64,
}

impl Parts {
    pub async fn put(&mut self, part: Bytes) -> Result<()> {
        let size = part.len() as u64;
        self.sent += size;
        timed(&self.key, size, self.upload.put_part(part.into())).await
    }

    /// Makes the object appear. A store may take a while to join the parts.
    pub async fn complete(&mut self) -> Result<()> {
        timed(&self.key, self.sent.min(8 << 20), self.upload.complete()).await?;
        Ok(())
    }

    /// A store keeps the parts of an upload until it is completed or aborted.
    pub async fn abort(&mut self) {
        timed(&self.key, 0, self.upload.abort()).await.ok();
    }
}

/// Reads up to `size` bytes into a buffer of exactly that capacity, since the cache counts only a buffer's length.
async fn read_body(found: GetResult, size: usize) -> object_store::Result<Bytes> {
    let mut pieces = found.into_stream();
    let mut body = Vec::with_capacity(size);
    while let Some(piece) = pieces.try_next().await? {
        let room = size - body.len();
        body.extend_from_slice(&piece[..piece.len().min(room)]);
    }
    Ok(body.into())
}

/// Runs a request for `key` that moves about `size` bytes, with a timeout to suit.
async fn timed<T>(key: &str, size: u64, request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
    let patience = TIMEOUT + Duration::from_secs(size / MIN_SPEED);
    match tokio::time::timeout(patience, request).await {
        Ok(answer) => answer.map_err(|error| S3Error::of(key, error)),
        Err(_) => Err(S3Error::timed_out()),
    }
}
