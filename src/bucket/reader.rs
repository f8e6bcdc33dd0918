//! `serve --from`: a bucket as the source of sites.
//!
//! The head is polled, and the list of sites is kept in memory, so a request for an unknown name costs the store
//! nothing. While the store cannot be reached, the last list and whatever is in the cache are still served.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use http::HeaderValue;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, RANGE, VARY};
use http::request::Parts;
use tokio::sync::watch;

use super::format::{BucketCatalog, CATALOGS, CHUNK_SIZE, HEAD, Head, parse_site_name};
use super::objects::Objects;
use super::{BucketError, Result};
use crate::data::store::ServedSite;
use crate::s3::Bucket;
use crate::serve::{Catalog, ServeConfig, ServeError, SiteSource, Wanted, accepts_gzip, reply_from_inventory};
use crate::wisp::hostname::Naming;
use crate::wisp::media;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A smaller file is sent as it is.
const MIN_GZIP_SIZE: u64 = 1024;

pub struct BucketReader {
    objects: Arc<Objects>,
    config: watch::Receiver<ServeConfig>,
    /// The sites of the last head. It is `None` until one has been read.
    catalog: watch::Sender<Option<Arc<Catalog>>>,
    /// Why the last poll failed, if it did.
    problem: watch::Sender<Option<String>>,
}

/// The head that is being served, and the catalog that it names.
struct ServedHead {
    head: Head,
    catalog: BucketCatalog,
    /// The store's tag for the last head that was read. While that stays, a poll downloads nothing.
    tag: String,
}

/// What a poll found.
#[derive(PartialEq, Eq)]
enum PolledHead {
    Newer,
    NotNewer,
}

impl BucketReader {
    pub fn new(bucket: watch::Receiver<Bucket>, cache_size: u64, config: watch::Receiver<ServeConfig>) -> Self {
        Self {
            objects: Arc::new(Objects::new(bucket, cache_size)),
            config,
            catalog: watch::Sender::new(None),
            problem: watch::Sender::new(Some("it is starting".into())),
        }
    }

    pub async fn keep_polling(&self) -> Infallible {
        let mut served = None;
        let mut config = self.config.clone();
        let mut was_failing = false;
        loop {
            let polled = self.poll(&mut served).await;

            let has_new_head = matches!(polled, Ok(PolledHead::Newer));
            let has_new_config = config.has_changed().unwrap_or(false);
            if let Some(served) = &served
                && (has_new_head || has_new_config)
            {
                let current_config = config.borrow_and_update().clone();
                let catalog = served.to_catalog(current_config);
                self.catalog.send_replace(Some(Arc::new(catalog)));
            }

            let url = self.objects.bucket().url;
            let problem = polled.err().map(|error| format!("cannot read {url}: {error}"));
            // An outage is logged when it starts and when it ends.
            match &problem {
                Some(_) if was_failing => {}
                Some(problem) if served.is_none() => tracing::warn!("{problem}"),
                Some(problem) => tracing::warn!("{problem}; serving what is in the cache"),
                None if was_failing => tracing::info!("the bucket can be read again"),
                None => {}
            }
            was_failing = problem.is_some();
            self.problem.send_replace(problem);

            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Reads the head, and puts it in `served` if it is newer.
    async fn poll(&self, served: &mut Option<ServedHead>) -> Result<PolledHead> {
        let bucket = self.objects.bucket();
        let known_tag = served.as_ref().map_or("", |served| &served.tag);
        let Some(stored) = bucket.head_if_changed(known_tag).await? else {
            return Ok(PolledHead::NotNewer);
        };
        let tag = stored.tag;
        let head = stored.head.ok_or_else(|| BucketError::Damaged(HEAD.into()))?;

        match served {
            // An earlier head may have landed late, or the store may be only eventually consistent.
            Some(old) if head.generation <= old.head.generation => {
                old.tag = tag;
                return Ok(PolledHead::NotNewer);
            }
            Some(old) if head.catalog == old.head.catalog => {
                old.head = head;
                old.tag = tag;
            }
            _ => {
                let catalog = bucket.get_json(CATALOGS, &head.catalog).await?;
                *served = Some(ServedHead { head, catalog, tag });
            }
        }
        Ok(PolledHead::Newer)
    }

    /// The poll logs an outage once, so each request need not. But while the poll works, only the request knows.
    fn to_serve_error(&self, error: Arc<BucketError>) -> ServeError {
        let is_known_outage = self.problem.borrow().is_some();
        match *error {
            BucketError::Remote(_) if is_known_outage => ServeError::Unavailable(error.to_string()),
            _ => ServeError::Io(io::Error::other(error)),
        }
    }
}

impl ServedHead {
    /// Puts the sites into the form that `serve` takes. A name that cannot be parsed is left out.
    fn to_catalog(&self, config: ServeConfig) -> Catalog {
        let mut sites = Vec::new();
        let mut labelled = Vec::new();
        for (name, entry) in self.head.apply_to(self.catalog.clone()) {
            let Some(name) = parse_site_name(&name) else {
                continue;
            };
            match entry.version {
                Some(version) => sites.push(ServedSite {
                    name,
                    handle: entry.handle,
                    size: entry.size,
                    published_at: entry.published_at,
                    bucket_version: version,
                    has_rules: false,
                    has_gzip: false,
                }),
                None => labelled.push((name, entry.handle)),
            }
        }
        Catalog::new(config, self.naming(), sites, &labelled)
    }

    fn naming(&self) -> Naming {
        let mut custom = BTreeMap::new();
        for (host, site) in &self.head.hosts {
            if let Ok(host) = host.parse()
                && let Some(site) = parse_site_name(site)
            {
                custom.insert(host, site);
            }
        }
        let base_domain = self.head.base_domain.parse().unwrap_or(Naming::default().base_domain);
        Naming { base_domain, custom }
    }
}

impl SiteSource for BucketReader {
    async fn catalog(&self, _: impl Fn(&Catalog) -> bool + Send) -> Result<Arc<Catalog>, ServeError> {
        let catalog = self.catalog.borrow().clone();
        catalog.ok_or_else(|| ServeError::Unavailable("the list of sites has not been read yet".into()))
    }

    async fn answer(&self, site: &ServedSite, request: Parts) -> Result<Option<Response>, ServeError> {
        let to_serve_error = |error| self.to_serve_error(error);
        let version = self
            .objects
            .version(&site.bucket_version)
            .await
            .map_err(to_serve_error)?;
        let (mut response, wanted) = reply_from_inventory(&version.rules, &request)?;
        let Some(Wanted { file, range }) = wanted else {
            return Ok(Some(response));
        };
        if range.is_empty() {
            return Ok(Some(response));
        }

        if should_compress(&request, &response, file.size) {
            let gzip = self.objects.gzip(file).await.map_err(to_serve_error)?;
            let headers = response.headers_mut();
            headers.insert(CONTENT_LENGTH, gzip.len().into());
            headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
            headers.append(VARY, HeaderValue::from_static("Accept-Encoding"));
            *response.body_mut() = gzip.into();
        } else {
            let chunk_hashes = version.chunks.get(&file.sha256).cloned();
            let body = self.objects.body(file, chunk_hashes, range).await;
            *response.body_mut() = body.map_err(to_serve_error)?;
        }
        Ok(Some(response))
    }

    fn health(&self) -> Option<Result<(), String>> {
        match self.problem.borrow().clone() {
            Some(problem) => Some(Err(problem)),
            None => Some(Ok(())),
        }
    }
}

/// A file is compressed whole and in memory, so it must fit in one chunk.
fn should_compress(request: &Parts, response: &Response, file_size: u64) -> bool {
    let Some(content_type) = response.headers().get(CONTENT_TYPE) else {
        return false;
    };
    content_type.to_str().is_ok_and(media::is_compressible)
        && !request.headers.contains_key(RANGE)
        && accepts_gzip(&request.headers)
        && (MIN_GZIP_SIZE..=CHUNK_SIZE).contains(&file_size)
}
