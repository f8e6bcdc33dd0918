//! The few calls that we make to the object store, each with a timeout and confined to the prefix.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::client::{HttpClient, HttpConnector};
use object_store::path::Path;
use object_store::{ClientOptions, GetOptions, MultipartUpload, ObjectStore, ObjectStoreExt, RetryConfig};
use url::Url;

use super::{BucketError, Result};
use crate::atproto::http::{Client, root_cause};
use crate::data::store::BucketState;

/// A request may take this long, and a second more for each `MIN_SPEED` bytes.
const TIMEOUT: Duration = Duration::from_secs(10);
const MIN_SPEED: u64 = 16 << 10;

/// `s3://BUCKET/PREFIX`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BucketUrl {
    name: String,
    prefix: Path,
}

impl FromStr for BucketUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (_, rest) = text
                .trim()
                .split_once("://")
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("s3"))?;
            let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
            let is_name = !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
            Some(Self {
                name: name.to_owned(),
                prefix: Path::parse(prefix).ok()?,
            })
            .filter(|_| is_name && prefix.len() <= 900)
        };
        parse().ok_or("expected s3://BUCKET/PREFIX, such as s3://sites/mirror")
    }
}

impl fmt::Display for BucketUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}/{}", self.name, self.prefix)
    }
}

/// A [`Bucket`] cannot be made without these, since `object_store` would then ask the cloud metadata address.
pub struct Keys {
    id: String,
    secret: String,
    session_token: Option<String>,
}

impl Keys {
    /// Each is a variable, or else a systemd credential of the same name.
    pub fn from_environment() -> Result<Self, &'static str> {
        let find = |name: &str| {
            let credential = || {
                let path = std::path::PathBuf::from(std::env::var_os("CREDENTIALS_DIRECTORY")?).join(name);
                Some(crate::text::decode_file(&std::fs::read(path).ok()?))
            };
            let usable = |text: String| Some(text.trim().to_owned()).filter(|text| !text.is_empty());
            std::env::var(name)
                .ok()
                .and_then(usable)
                .or_else(|| credential().and_then(usable))
        };
        let (id, secret) = find("AWS_ACCESS_KEY_ID").zip(find("AWS_SECRET_ACCESS_KEY")).ok_or(
            "a bucket needs both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, as variables or as systemd credentials",
        )?;
        let session_token = find("AWS_SESSION_TOKEN");
        // These two go into headers, and `object_store` panics on one that cannot.
        let is_printable = [&id]
            .into_iter()
            .chain(&session_token)
            .all(|text| text.bytes().all(|b| b.is_ascii_graphic()));
        is_printable
            .then_some(Self {
                id,
                secret,
                session_token,
            })
            .ok_or("the bucket's keys hold a space or an unprintable character")
    }
}

/// Gives `object_store` our own HTTP client, which follows `--proxy` and ignores proxy variables.
#[derive(Debug)]
struct Connector(reqwest::Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

/// Keys are relative to the prefix. Clones share their connections.
#[derive(Clone)]
pub struct Bucket {
    pub url: BucketUrl,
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
            // Longer outages are for the callers, who keep their work in SQLite or have a visitor waiting.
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
        Ok(Self {
            store: Arc::new(builder.build().map_err(describe)?),
            url,
            endpoint,
        })
    }

    /// The endpoint as the database stores it: empty for Amazon S3.
    pub fn endpoint(&self) -> &str {
        self.endpoint.as_ref().map_or("", Url::as_str)
    }

    pub fn is_described_by(&self, state: &BucketState) -> bool {
        state.url == self.url.to_string() && state.endpoint == self.endpoint()
    }

    pub async fn put(&self, key: &str, bytes: Bytes) -> Result<()> {
        timed(bytes.len() as u64, self.store.put(&self.path(key)?, bytes.into()))
            .await
            .map(drop)
    }

    pub async fn start_parts(&self, key: &str) -> Result<Box<dyn MultipartUpload>> {
        timed(0, self.store.put_multipart(&self.path(key)?)).await
    }

    /// An object of up to `max_size` bytes, or a range of one.
    pub async fn get(&self, key: &str, range: Option<Range<u64>>, max_size: u64) -> Result<Bytes> {
        let options = GetOptions {
            range: range.map(Into::into),
            ..GetOptions::default()
        };
        let found = tokio::time::timeout(TIMEOUT, self.store.get_opts(&self.path(key)?, options)).await;
        let found = match found.map_err(|_| timed_out())? {
            Err(object_store::Error::NotFound { .. }) => return Err(BucketError::Missing(key.to_owned())),
            found => found.map_err(describe)?,
        };
        let size = found.range.end - found.range.start;
        if size > max_size {
            return Err(BucketError::Damaged(key.to_owned()));
        }
        // A buffer of exactly this size, since the cache counts the length and not the capacity.
        let collect = found
            .into_stream()
            .try_fold(Vec::with_capacity(size as usize), async |mut all, chunk| {
                all.extend_from_slice(&chunk[..chunk.len().min(size as usize - all.len())]);
                Ok(all)
            });
        timed(size, collect).await.map(Bytes::from)
    }

    pub async fn delete(&self, keys: &[String]) -> Result<()> {
        let paths = keys.iter().map(|key| self.path(key)).collect::<Result<Vec<_>>>()?;
        let deleted = self
            .store
            .delete_stream(futures_util::stream::iter(paths).map(Ok).boxed());
        let failures =
            deleted.filter(|result| std::future::ready(!matches!(result, Err(object_store::Error::NotFound { .. }))));
        timed(
            keys.len() as u64 * MIN_SPEED / 10,
            failures.try_for_each(async |_| Ok(())),
        )
        .await
    }

    /// The key and size of each object in one folder under the prefix.
    pub async fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let (start, mut found) = (self.path(folder)?, Vec::new());
        let mut objects = self.store.list(Some(&start));
        while let Some(object) = timed(0, objects.try_next()).await? {
            let name = object.location.as_ref().strip_prefix(start.as_ref());
            found.extend(name.map(|name| (format!("{folder}{name}"), object.size)));
        }
        Ok(found)
    }

    fn path(&self, key: &str) -> Result<Path> {
        Path::parse(format!("{}/{key}", self.url.prefix)).map_err(|_| BucketError::Damaged(key.to_owned()))
    }
}

/// Runs a request that moves about `size` bytes.
pub async fn timed<T>(size: u64, request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
    let patience = TIMEOUT + Duration::from_secs(size / MIN_SPEED);
    tokio::time::timeout(patience, request)
        .await
        .map_err(|_| timed_out())?
        .map_err(describe)
}

fn timed_out() -> BucketError {
    BucketError::Remote("it timed out".into())
}

/// `object_store` gives the store's XML answer only as part of its own long message.
fn describe(error: object_store::Error) -> BucketError {
    let whole = error.to_string();
    let element = |name: &str| {
        let (text, _) = whole
            .split_once(&format!("<{name}>"))?
            .1
            .split_once(&format!("</{name}>"))?;
        Some(crate::text::excerpt(text))
    };
    BucketError::Remote(match (element("Code"), element("Message")) {
        (Some(code), Some(message)) => format!("it answered {code}: {message}"),
        (Some(code), None) => format!("it answered {code}"),
        (None, _) => root_cause(&error),
    })
}
