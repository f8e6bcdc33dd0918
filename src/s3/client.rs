//! A bucket's prefix, and the connections to it. The calls themselves are in the files beside this one.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AwsCredential};
use object_store::client::{HttpClient, HttpConnector};
use object_store::path::Path;
use object_store::{BackoffConfig, ClientOptions, RetryConfig};
use url::Url;

use super::error::Failure;
use super::replacing::Replacements;
use super::request::Sender;
use super::{BucketUrl, Keys, Result, S3Error};
use crate::atproto::http::Client;

/// A small upload is cheap to start again, and its caller keeps the work for later.
const RETRIES_OF_AN_OBJECT: usize = 1;
/// If one part fails, all the parts before it must be sent again.
const RETRIES_OF_A_PART: usize = 8;

/// Gives `object_store` our own HTTP client, which follows `--proxy` and ignores proxy variables.
#[derive(Debug)]
struct Connector(HttpClient);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(self.0.clone())
    }
}

/// One prefix of a bucket. Keys are relative to it. Clones share their connections.
#[derive(Clone)]
pub struct Bucket {
    pub url: BucketUrl,
    /// `None` stands for Amazon S3.
    endpoint: Option<Url>,
    /// What the store puts before each of our keys.
    prefix: Path,
    pub(super) sender: Arc<Sender>,
    pub(super) for_objects: AmazonS3,
    pub(super) for_parts: AmazonS3,
    pub(super) replacements: Arc<Replacements>,
}

impl Bucket {
    pub fn new(url: BucketUrl, endpoint: Option<Url>, region: &str, keys: Keys, client: &Client) -> Result<Self> {
        let http = HttpClient::new(client.for_operator_urls());
        Self::with_http(url, endpoint, region, keys, http)
    }

    pub(super) fn with_http(
        url: BucketUrl,
        endpoint: Option<Url>,
        region: &str,
        keys: Keys,
        http: HttpClient,
    ) -> Result<Self> {
        let Place { server, prefix } = Place::of(&url, endpoint.as_ref(), region);
        let builder = AmazonS3Builder::new()
            .with_endpoint(&server)
            .with_bucket_name(&url.name)
            .with_region(region)
            .with_access_key_id(&keys.id)
            .with_secret_access_key(&keys.secret)
            .with_allow_http(true)
            .with_http_connector(Connector(http.clone()));
        let builder = match &keys.session_token {
            Some(token) => builder.with_token(token),
            None => builder,
        };

        let sender = Sender {
            http,
            bucket_address: format!("{server}/{}", url.name),
            region: region.to_owned(),
            credential: AwsCredential {
                key_id: keys.id,
                secret_key: keys.secret,
                token: keys.session_token,
            },
        };
        Ok(Self {
            url,
            endpoint,
            prefix,
            sender: Arc::new(sender),
            for_objects: build_uploader(builder.clone(), RETRIES_OF_AN_OBJECT)?,
            for_parts: build_uploader(builder, RETRIES_OF_A_PART)?,
            replacements: Arc::default(),
        })
    }

    /// The endpoint as the database stores it: empty for Amazon S3.
    pub fn endpoint(&self) -> &str {
        self.endpoint.as_ref().map_or("", Url::as_str)
    }

    /// The whole key, as the store knows it. A key may come from an object in the bucket, so one that is not a plain
    /// path counts as damage.
    pub(super) fn path(&self, key: &str) -> Result<Path> {
        let whole = format!("{}/{key}", self.prefix);
        Path::parse(whole).map_err(|_| S3Error::Damaged(key.to_owned()))
    }
}

fn build_uploader(builder: AmazonS3Builder, max_retries: usize) -> Result<AmazonS3> {
    let retry = RetryConfig {
        max_retries,
        backoff: BackoffConfig {
            max_backoff: Duration::from_secs(2),
            ..BackoffConfig::default()
        },
        ..RetryConfig::default()
    };
    let built = builder.with_retry(retry).build();
    built.map_err(|error| Failure::of_upload(&error).into_error())
}

/// Where the objects of an address really are.
#[derive(Debug, PartialEq, Eq)]
struct Place {
    /// The URL to which the bucket's name is added.
    server: String,
    prefix: Path,
}

impl Place {
    /// Some dashboards show the endpoint with the bucket's name at its end. The store then takes the name that we add
    /// for the start of each key. Reads and writes work like that, so there may be objects under those keys, and they
    /// must stay where they are. But a listing or a bulk delete has to name the same keys, and go to the bucket itself.
    fn of(url: &BucketUrl, endpoint: Option<&Url>, region: &str) -> Self {
        let Some(endpoint) = endpoint else {
            return Self {
                server: format!("https://s3.{region}.amazonaws.com"),
                prefix: url.prefix.clone(),
            };
        };

        let server = endpoint.as_str().trim_end_matches('/');
        let name_as_path = format!("/{}", url.name);
        if !endpoint.path().trim_end_matches('/').ends_with(&name_as_path) {
            return Self {
                server: server.to_owned(),
                prefix: url.prefix.clone(),
            };
        }

        let name = Path::from(url.name.as_str());
        Self {
            server: server.strip_suffix(&name_as_path).unwrap_or(server).to_owned(),
            prefix: name.parts().chain(url.prefix.parts()).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Expected;
    use super::super::scripted_store::{ScriptedStore, error};
    use super::*;

    /// The compiler can fail to prove this of a closure that borrows, and would say so only where a loop is spawned.
    #[tokio::test]
    async fn every_call_can_run_in_a_spawned_task() {
        let store = ScriptedStore::start(vec![error(403, "InvalidAccessKeyId"); 5]).await;
        let bucket = store.bucket.clone();
        let calls = async move {
            if let Ok(mut download) = bucket.download("a").await {
                download.next_piece().await.unwrap();
            }
            bucket.list("", |_| {}).await.unwrap_err();
            bucket.put_over("a", "a".into(), Expected::Nothing).await.unwrap_err();
            bucket.delete(&["a".into()]).await.unwrap_err();
        };
        tokio::spawn(calls).await.unwrap();
        assert_eq!(store.methods(), ["GET", "GET", "GET", "POST", "DELETE"]);
    }

    #[test]
    fn a_buckets_name_at_the_end_of_the_endpoint_is_the_start_of_each_key() {
        let url = "s3://sites/mirror".parse().unwrap();
        for (endpoint, server, prefix) in [
            (None, "https://s3.eu-west-1.amazonaws.com", "mirror"),
            (Some("https://s3.test/"), "https://s3.test", "mirror"),
            (Some("https://s3.test/sites"), "https://s3.test", "sites/mirror"),
            (Some("https://s3.test/v1/sites/"), "https://s3.test/v1", "sites/mirror"),
            (Some("https://s3.test/my-sites"), "https://s3.test/my-sites", "mirror"),
            (Some("http://sites"), "http://sites", "mirror"),
        ] {
            let endpoint = endpoint.map(|text| Url::parse(text).unwrap());
            let expected = Place {
                server: server.into(),
                prefix: prefix.into(),
            };
            assert_eq!(Place::of(&url, endpoint.as_ref(), "eu-west-1"), expected);
        }
    }
}
