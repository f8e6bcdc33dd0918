//! The few calls that we make to the object store, each with a timeout and confined to the prefix.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::client::{HttpClient, HttpConnector};
use object_store::path::Path;
use object_store::{ClientOptions, GetOptions, GetResult, MultipartUpload, ObjectStore, ObjectStoreExt, RetryConfig};
use url::Url;

use super::{BucketError, BucketUrl, Keys, Result};
use crate::atproto::http::{Client, root_cause};
use crate::data::store::BucketState;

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

        let store = builder.build().map_err(describe)?;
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

    /// Whether the database's record is about this address.
    pub fn is_described_by(&self, state: &BucketState) -> bool {
        state.url == self.url.to_string() && state.endpoint == self.endpoint()
    }

    pub async fn put(&self, key: &str, bytes: Bytes) -> Result<()> {
        let path = self.path(key)?;
        let size = bytes.len() as u64;
        timed(size, self.store.put(&path, bytes.into())).await?;
        Ok(())
    }

    /// Starts a multipart upload. The caller must run each of its requests through [`timed`].
    pub async fn start_parts(&self, key: &str) -> Result<Box<dyn MultipartUpload>> {
        let path = self.path(key)?;
        timed(0, self.store.put_multipart(&path)).await
    }

    /// Reads an object, or a range of one. More than `max_size` bytes count as damage, and are not read.
    pub async fn get(&self, key: &str, range: Option<Range<u64>>, max_size: u64) -> Result<Bytes> {
        let path = self.path(key)?;
        let options = GetOptions {
            range: range.map(Into::into),
            ..GetOptions::default()
        };
        let Ok(answer) = tokio::time::timeout(TIMEOUT, self.store.get_opts(&path, options)).await else {
            return Err(timed_out());
        };
        let found = match answer {
            Ok(found) => found,
            Err(object_store::Error::NotFound { .. }) => return Err(BucketError::Missing(key.to_owned())),
            Err(error) => return Err(describe(error)),
        };

        let size = found.range.end - found.range.start;
        if size > max_size {
            return Err(BucketError::Damaged(key.to_owned()));
        }
        timed(size, read_body(found, size as usize)).await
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
        timed(nominal_size, delete_all).await
    }

    /// The key and size of each object in one folder under the prefix.
    pub async fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let folder_path = self.path(folder)?;
        let mut objects = self.store.list(Some(&folder_path));

        let mut found = Vec::new();
        while let Some(object) = timed(0, objects.try_next()).await? {
            if let Some(rest) = object.location.as_ref().strip_prefix(folder_path.as_ref()) {
                found.push((format!("{folder}{rest}"), object.size));
            }
        }
        Ok(found)
    }

    /// A key may come from an object in the bucket, so one that is not a plain path counts as damage.
    fn path(&self, key: &str) -> Result<Path> {
        let whole = format!("{}/{key}", self.url.prefix);
        Path::parse(whole).map_err(|_| BucketError::Damaged(key.to_owned()))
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

/// Runs a request that moves about `size` bytes, with a timeout to suit.
pub async fn timed<T>(size: u64, request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
    let patience = TIMEOUT + Duration::from_secs(size / MIN_SPEED);
    match tokio::time::timeout(patience, request).await {
        Ok(answer) => answer.map_err(describe),
        Err(_) => Err(timed_out()),
    }
}

fn timed_out() -> BucketError {
    BucketError::Remote("it timed out".into())
}

/// Picks out what the store said. `object_store` gives its XML answer only as part of a long message of its own.
fn describe(error: object_store::Error) -> BucketError {
    let whole = error.to_string();
    let Some(code) = xml_element(&whole, "Code") else {
        return BucketError::Remote(root_cause(&error));
    };
    match xml_element(&whole, "Message") {
        Some(message) => BucketError::Remote(format!("it answered {code}: {message}")),
        None => BucketError::Remote(format!("it answered {code}")),
    }
}

/// An excerpt of the content of the first element with this name.
fn xml_element(text: &str, name: &str) -> Option<String> {
    let (_, after_start_tag) = text.split_once(&format!("<{name}>"))?;
    let (content, _) = after_start_tag.split_once(&format!("</{name}>"))?;
    Some(crate::text::excerpt(content))
}
