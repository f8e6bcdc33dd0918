//! `serve --from`: a bucket as the source of sites.
//!
//! The head is polled, and the list of sites is kept in memory, so a request for an unknown name costs the store nothing.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use http::HeaderValue;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, RANGE, VARY};
use http::request::Parts;
use tokio::sync::watch;

use super::client::Bucket;
use super::format::{self, CATALOGS, CHUNK_SIZE, Head};
use super::objects::Objects;
use super::{BucketError, Result};
use crate::data::store::ServedSite;
use crate::serve::{self, Catalog, ServeError, SiteSource, Wanted, accepts_gzip, reply_from_inventory};
use crate::wisp::hostname::Naming;
use crate::wisp::{SiteName, media};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const MIN_GZIP_SIZE: u64 = 1024;

pub struct Reader {
    objects: Arc<Objects>,
    settings: watch::Receiver<serve::ServeConfig>,
    /// What the last head said.
    catalog: watch::Sender<Option<Arc<Catalog>>>,
    /// Why the last poll failed, if it did.
    problem: watch::Sender<Option<String>>,
}

/// The head that is being served, and the catalog that it names.
type Known = Option<(Head, format::Catalog)>;

impl Reader {
    pub fn new(bucket: Bucket, cache_size: u64, settings: watch::Receiver<serve::ServeConfig>) -> Self {
        let objects = Arc::new(Objects::new(bucket, cache_size));
        Self {
            objects,
            settings,
            catalog: watch::Sender::new(None),
            problem: watch::Sender::new(Some("it is starting".into())),
        }
    }

    pub async fn keep_polling(&self) -> std::convert::Infallible {
        let (mut known, mut settings, mut was_failing) = (None, self.settings.clone(), false);
        loop {
            let polled = self.poll(&mut known).await;
            if let Some((head, catalog)) = known
                .as_ref()
                .filter(|_| matches!(polled, Ok(true)) || settings.has_changed().unwrap_or(false))
            {
                let catalog = Arc::new(to_catalog(head, catalog, settings.borrow_and_update().clone()));
                self.catalog.send_replace(Some(catalog));
            }
            let problem = polled
                .err()
                .map(|error| format!("cannot read {}: {error}", self.objects.bucket.url));
            match (&problem, std::mem::replace(&mut was_failing, problem.is_some())) {
                (Some(problem), false) if known.is_none() => tracing::warn!("{problem}"),
                (Some(problem), false) => tracing::warn!("{problem}; serving what is in the cache"),
                (None, true) => tracing::info!("the bucket can be read again"),
                _ => {}
            }
            self.problem.send_replace(problem);
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Returns whether there is a newer head. An older one, from a store that is only eventually consistent, is ignored.
    async fn poll(&self, known: &mut Known) -> Result<bool> {
        let bucket = &self.objects.bucket;
        let head = bucket.head().await?.ok_or(BucketError::NoHead)?;
        match known {
            Some((old, _)) if head.generation <= old.generation => return Ok(false),
            Some((old, _)) if head.catalog == old.catalog => *old = head,
            _ => {
                let catalog = bucket.get_json(CATALOGS, &head.catalog).await?;
                *known = Some((head, catalog));
            }
        }
        Ok(true)
    }
}

fn to_catalog(head: &Head, base: &format::Catalog, settings: serve::ServeConfig) -> Catalog {
    let parse = |name: &str| {
        name.split_once('/').and_then(|(did, rkey)| {
            Some(SiteName {
                did: did.parse().ok()?,
                rkey: rkey.parse().ok()?,
            })
        })
    };
    let (mut sites, mut labelled) = (Vec::new(), Vec::new());
    for (name, entry) in head
        .apply_to(base.clone())
        .into_iter()
        .filter_map(|(name, entry)| Some((parse(&name)?, entry)))
    {
        let format::Entry {
            handle,
            version,
            size,
            published_at,
        } = entry;
        match version {
            Some(version) => sites.push(ServedSite {
                name,
                handle,
                size,
                published_at,
                bucket_version: version,
                has_rules: false,
                has_gzip: false,
            }),
            None => labelled.push((name, handle)),
        }
    }
    let custom = head
        .hosts
        .iter()
        .filter_map(|(host, site)| Some((host.parse().ok()?, parse(site)?)))
        .collect();
    let naming = Naming {
        base_domain: head.base_domain.parse().unwrap_or(Naming::default().base_domain),
        custom,
    };
    Catalog::new(settings, naming, sites, &labelled)
}

impl SiteSource for Reader {
    async fn catalog(&self, _: impl Fn(&Catalog) -> bool + Send) -> Result<Arc<Catalog>, ServeError> {
        let catalog = self.catalog.borrow().clone();
        catalog.ok_or_else(|| ServeError::Unavailable("the list of sites has not been read yet".into()))
    }

    async fn answer(&self, site: &ServedSite, request: Parts) -> Result<Option<Response>, ServeError> {
        let unavailable = |error: Arc<BucketError>| match *error {
            // The poll reports an outage, once.
            BucketError::Remote(_) => ServeError::Unavailable(error.to_string()),
            _ => ServeError::Io(io::Error::other(error)),
        };
        let version = self.objects.version(&site.bucket_version).await.map_err(unavailable)?;
        let (mut response, wanted) = reply_from_inventory(&version.rules, &request)?;
        let Some(Wanted { file, range }) = wanted.filter(|wanted| !wanted.range.is_empty()) else {
            return Ok(Some(response));
        };
        let is_text = response
            .headers()
            .get(CONTENT_TYPE)
            .and_then(|kind| kind.to_str().ok())
            .is_some_and(media::is_compressible);
        let takes_gzip = is_text && !request.headers.contains_key(RANGE) && accepts_gzip(&request.headers);
        *response.body_mut() = if takes_gzip && (MIN_GZIP_SIZE..=CHUNK_SIZE).contains(&file.size) {
            let gzip = self.objects.gzip(file).await.map_err(unavailable)?;
            let headers = response.headers_mut();
            headers.insert(CONTENT_LENGTH, gzip.len().into());
            headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
            headers.append(VARY, HeaderValue::from_static("Accept-Encoding"));
            gzip.into()
        } else {
            self.objects
                .body(file, version.chunks.get(&file.sha256).cloned(), range)
                .await
                .map_err(unavailable)?
        };
        Ok(Some(response))
    }

    fn health(&self) -> Option<Result<(), String>> {
        Some(self.problem.borrow().clone().map_or(Ok(()), Err))
    }
}
