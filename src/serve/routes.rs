//! Sends each request to a site, to one of its versions, or to a page of the base domain.
//!
//! The host name decides, and not the path, since every path on a site's host belongs to the site. That is why the
//! router has a single handler. The mirror's own pages are at its *home*: the base domain, or a bare IP address.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HOST};
use http::request::Parts;
use http::uri::Authority;
use http::{Extensions, HeaderMap, HeaderValue, Method, StatusCode, Version};
use tower_http::CompressionLevel;
use tower_http::compression::predicate::SizeAbove;
use tower_http::compression::{CompressionLayer, Predicate};

use super::catalog::{Catalog, CatalogEntry};
use super::links::SiteLink;
use super::{ASK_PATH, MIN_COMPRESSED_SIZE, PREFLIGHT, ServeError, SiteSource, conditional, pages};
use crate::data::store::ServedSite;
use crate::wisp::hostname::Hostname;
use crate::wisp::media;

/// The gzip level for replies that are compressed for each request. It is low, because the visitor is waiting.
const COMPRESSION_LEVEL: i32 = 3;

/// The router that answers every request from `source`.
pub fn routes<S: SiteSource>(source: Arc<S>) -> Router {
    let is_worth_compressing = SizeAbove::new(MIN_COMPRESSED_SIZE).and(has_compressible_type);
    let compression = CompressionLayer::new()
        .quality(CompressionLevel::Precise(COMPRESSION_LEVEL))
        .compress_when(is_worth_compressing);

    // A response passes through the layers in this order, so its ETag is marked after it has been compressed.
    Router::new()
        .fallback(answer::<S>)
        .with_state(source)
        .layer(compression)
        .layer(axum::middleware::map_response(conditional::mark_compressed))
}

fn has_compressible_type(_: StatusCode, _: Version, headers: &HeaderMap, _: &Extensions) -> bool {
    match headers.get(CONTENT_TYPE).map(HeaderValue::to_str) {
        Some(Ok(content_type)) => media::is_compressible(content_type),
        _ => false,
    }
}

async fn answer<S: SiteSource>(State(source): State<Arc<S>>, request: Request) -> Response {
    let (request, _) = request.into_parts();
    if request.method == Method::OPTIONS {
        return (StatusCode::NO_CONTENT, PREFLIGHT).into_response();
    }
    if !matches!(request.method, Method::GET | Method::HEAD) {
        let page = pages::status(StatusCode::METHOD_NOT_ALLOWED);
        return ([(ALLOW, "GET, HEAD")], page).into_response();
    }

    match route(&*source, request).await {
        Ok(response) => response,
        Err(error) => {
            match error {
                ServeError::Unavailable(_) => tracing::debug!("cannot answer a request: {error}"),
                _ => tracing::warn!("cannot answer a request: {error}"),
            }
            let page = pages::status(StatusCode::SERVICE_UNAVAILABLE);
            ([(CACHE_CONTROL, "no-store")], page).into_response()
        }
    }
}

/// The host that a request is for.
struct AskedHost {
    /// `None` if it is not a valid host name, as an IPv6 address is not.
    name: Option<Hostname>,
    is_ip_address: bool,
    port: Option<u16>,
}

impl AskedHost {
    /// A full URL in the request's first line takes precedence over `Host`, as HTTP requires.
    fn of(request: &Parts) -> Option<Self> {
        let authority = match request.uri.authority() {
            Some(authority) => authority.clone(),
            None => {
                let header = request.headers.get(HOST)?;
                Authority::try_from(header.as_bytes()).ok()?
            }
        };
        let host = authority.host();
        let without_brackets = host.trim_matches(['[', ']']);
        Some(Self {
            name: host.parse().ok(),
            is_ip_address: without_brackets.parse::<IpAddr>().is_ok(),
            port: authority.port_u16(),
        })
    }

    fn is_home(&self, catalog: &Catalog) -> bool {
        self.is_ip_address || self.name.as_ref() == Some(&catalog.naming.base_domain)
    }

    /// Whether this is the home, a site's host or a version's.
    fn is_known(&self, catalog: &Catalog) -> bool {
        if self.is_home(catalog) {
            return true;
        }
        let Some(name) = &self.name else {
            return false;
        };
        catalog.at_host(name).is_some() || catalog.version_at(name).is_some()
    }
}

async fn route(source: &impl SiteSource, request: Parts) -> Result<Response, ServeError> {
    let Some(host) = AskedHost::of(&request) else {
        return Ok(pages::status(StatusCode::BAD_REQUEST));
    };
    if request.uri.path() == "/healthz"
        && let Some(response) = health(source, &host).await
    {
        return Ok(response);
    }

    let catalog = source.catalog(|catalog| host.is_known(catalog)).await?;
    if let Some(name) = &host.name {
        if let Some(entry) = catalog.at_host(name) {
            return site_at_host(source, entry, name, request).await;
        }
        if let Some((site, number)) = catalog.version_at(name)
            && let Some(history) = source.history()
        {
            let response = history.answer(site, number, request).await?;
            return Ok(response.unwrap_or_else(not_found));
        }
    }

    if request.uri.path() == ASK_PATH {
        return ask(source, &request).await;
    }
    if host.is_home(&catalog) {
        return home(source, request, host.port).await;
    }
    Ok(not_found())
}

/// Answers `/healthz`. Returns `None` if the source has no such route, or if the host is not the home.
async fn health(source: &impl SiteSource, host: &AskedHost) -> Option<Response> {
    let health = source.health()?;

    // A source that has no catalog yet has no sites either, so it reports its health under any name.
    let any_catalog = source.catalog(|_| true).await;
    if let Ok(catalog) = any_catalog
        && !host.is_home(&catalog)
    {
        return None;
    }
    Some(pages::health(health))
}

/// Answers a request to one of a site's own host names.
async fn site_at_host(
    source: &impl SiteSource,
    entry: CatalogEntry<'_>,
    host: &Hostname,
    request: Parts,
) -> Result<Response, ServeError> {
    let CatalogEntry::Site(site) = entry else {
        return Ok(pages::labelled());
    };
    if let Some(response) = source.answer(site, request).await? {
        return Ok(response);
    }

    // The site has just been withdrawn. A newer catalog tells whether that was for a label.
    let catalog = newest_catalog(source).await?;
    Ok(pages::absent(catalog.at_host(host)))
}

/// Answers a request to the home: for the list of sites, for a site by its path, or for the list of its versions.
async fn home(source: &impl SiteSource, request: Parts, port: Option<u16>) -> Result<Response, ServeError> {
    let path = request.uri.path();
    let after_versions_path = path.strip_prefix(pages::VERSIONS_PATH);
    let asks_for_versions = after_versions_path.is_some();
    let Some(link) = SiteLink::parse(after_versions_path.unwrap_or(path)) else {
        return index(source, &request, port).await;
    };

    let catalog = source.catalog(|catalog| link.find(catalog).is_some()).await?;
    let entry = link.find(&catalog);
    let Some(CatalogEntry::Site(site)) = entry else {
        return Ok(pages::absent(entry));
    };

    if asks_for_versions {
        return versions(source, &catalog, site, port).await;
    }
    if let Some(response) = link.answer(source, &catalog, site, &request, port).await? {
        return Ok(response);
    }

    // The site has just been withdrawn. A newer catalog tells whether that was for a label.
    let catalog = newest_catalog(source).await?;
    Ok(pages::absent(link.find(&catalog)))
}

/// Answers a path at the home that names no site. The only page there is the list of sites, at `/`.
async fn index(source: &impl SiteSource, request: &Parts, port: Option<u16>) -> Result<Response, ServeError> {
    let is_root = request.uri.path() == "/";
    // The list should have the newest sites. For a 404, any catalog will do.
    let catalog = source.catalog(|_| !is_root).await?;
    if !is_root || !catalog.settings.shows_index {
        return Ok(not_found());
    }

    let filter = parameter(request, "q");
    let page_number = parameter(request, "page").parse().unwrap_or(1);
    Ok(pages::index(&catalog, &filter, page_number, port))
}

async fn versions(
    source: &impl SiteSource,
    catalog: &Catalog,
    site: &ServedSite,
    port: Option<u16>,
) -> Result<Response, ServeError> {
    if !catalog.settings.serves_history {
        return Ok(not_found());
    }
    let Some(history) = source.history() else {
        return Ok(not_found());
    };
    let versions = history.list(&site.name).await?;
    Ok(pages::versions(catalog, site, &versions, port))
}

/// Tells Caddy whether to get a certificate for `?domain=`: status 200 for a name that we serve, or else 404.
async fn ask(source: &impl SiteSource, request: &Parts) -> Result<Response, ServeError> {
    let catalog = newest_catalog(source).await?;
    let Ok(host) = parameter(request, "domain").parse::<Hostname>() else {
        return Ok(not_found());
    };

    let is_ours = if let Some((site, number)) = catalog.version_at(&host)
        && let Some(history) = source.history()
    {
        history.has(site, number).await?
    } else {
        catalog.at_host(&host).is_some() || host == catalog.naming.base_domain
    };
    let status = if is_ours { StatusCode::OK } else { StatusCode::NOT_FOUND };
    Ok(pages::status(status))
}

/// Tells the source that no catalog that it holds is good enough.
async fn newest_catalog(source: &impl SiteSource) -> Result<Arc<Catalog>, ServeError> {
    source.catalog(|_| false).await
}

fn not_found() -> Response {
    pages::status(StatusCode::NOT_FOUND)
}

/// The first value of a query parameter, decoded. It is empty if the request has none.
fn parameter(request: &Parts, name: &str) -> String {
    let query = request.uri.query().unwrap_or_default();
    for (key, value) in url::form_urlencoded::parse(query.as_bytes()) {
        if key == name {
            return value.into_owned();
        }
    }
    String::new()
}
