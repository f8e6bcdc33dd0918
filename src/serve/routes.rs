//! Sends each request to a site, to one of its versions, or to a page of the base domain.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HOST};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, Method, StatusCode};
use tower_http::CompressionLevel;
use tower_http::compression::predicate::SizeAbove;
use tower_http::compression::{CompressionLayer, Predicate};

use super::catalog::{Catalog, Found};
use super::links::Link;
use super::{ASK_PATH, MIN_COMPRESSED_SIZE, PREFLIGHT, ServeError, SiteSource, pages, reply};
use crate::wisp::hostname::Hostname;
use crate::wisp::media;

type Answer = Result<Response, ServeError>;

pub fn routes<S: SiteSource>(source: Arc<S>) -> Router {
    let is_text = |_, _, headers: &HeaderMap, _: &_| {
        headers
            .get(CONTENT_TYPE)
            .and_then(|value| value.to_str().ok())
            .is_some_and(media::is_compressible)
    };
    let compression = CompressionLayer::new().quality(CompressionLevel::Precise(3));
    Router::new()
        .fallback(answer::<S>)
        .with_state(source)
        .layer(compression.compress_when(SizeAbove::new(MIN_COMPRESSED_SIZE).and(is_text)))
        .layer(axum::middleware::map_response(reply::mark_compressed))
}

async fn answer<S: SiteSource>(State(source): State<Arc<S>>, request: Request) -> Response {
    let (request, _) = request.into_parts();
    if request.method == Method::OPTIONS {
        return (StatusCode::NO_CONTENT, PREFLIGHT).into_response();
    }
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return ([(ALLOW, "GET, HEAD")], pages::status(StatusCode::METHOD_NOT_ALLOWED)).into_response();
    }
    route(&*source, request).await.unwrap_or_else(|error| {
        match error {
            ServeError::Unavailable(_) => tracing::debug!("cannot answer a request: {error}"),
            _ => tracing::warn!("cannot answer a request: {error}"),
        }
        (
            [(CACHE_CONTROL, "no-store")],
            pages::status(StatusCode::SERVICE_UNAVAILABLE),
        )
            .into_response()
    })
}

async fn route(source: &impl SiteSource, request: Parts) -> Answer {
    let from_header = || Authority::try_from(request.headers.get(HOST)?.as_bytes()).ok();
    let Some(authority) = request.uri.authority().cloned().or_else(from_header) else {
        return Ok(pages::status(StatusCode::BAD_REQUEST));
    };
    let host = authority.host().parse::<Hostname>().ok();
    let is_address = authority
        .host()
        .trim_matches(['[', ']'])
        .parse::<std::net::IpAddr>()
        .is_ok();
    let is_home = |catalog: &Catalog| is_address || host.as_ref() == Some(&catalog.naming.base_domain);
    if let Some(health) = (request.uri.path() == "/healthz").then(|| source.health()).flatten()
    // Before the first catalog, no name is a site's.
    && source.catalog(|_| true).await.ok().is_none_or(|catalog| is_home(&catalog))
    {
        return Ok(pages::health(health));
    }
    let catalog = source
        .catalog(|catalog| is_home(catalog) || host.as_ref().is_some_and(|host| leads_anywhere(catalog, host)))
        .await?;
    if let Some(host) = &host {
        if let Some(found) = catalog.at_host(host) {
            let answered = if let Found::Site(site) = found {
                source.answer(site, request).await?
            } else {
                return Ok(pages::labelled());
            };
            return match answered {
                Some(response) => Ok(response),
                None => Ok(pages::absent(source.catalog(|_| false).await?.at_host(host))),
            };
        }
        if let Some(((site, number), history)) = catalog.version_at(host).zip(source.history()) {
            return Ok(history
                .answer(site, number, request)
                .await?
                .unwrap_or_else(|| pages::absent(None)));
        }
    }
    match request.uri.path() {
        ASK_PATH => ask(source, parameter(&request, "domain").parse().ok()).await,
        _ if is_home(&catalog) => home(source, request, authority.port_u16()).await,
        _ => Ok(pages::absent(None)),
    }
}

fn leads_anywhere(catalog: &Catalog, host: &Hostname) -> bool {
    catalog.at_host(host).is_some() || catalog.version_at(host).is_some()
}

/// The base domain, or a bare IP address.
async fn home(source: &impl SiteSource, request: Parts, port: Option<u16>) -> Answer {
    let versions_of = request.uri.path().strip_prefix(pages::VERSIONS_PATH);
    let Some(link) = Link::parse(versions_of.unwrap_or(request.uri.path())) else {
        let catalog = source.catalog(|_| request.uri.path() != "/").await?;
        return Ok(match request.uri.path() {
            "/" if catalog.settings.shows_index => pages::index(
                &catalog,
                &parameter(&request, "q"),
                parameter(&request, "page").parse().unwrap_or(1),
                port,
            ),
            _ => pages::absent(None),
        });
    };
    let catalog = source.catalog(|catalog| link.find(catalog).is_some()).await?;
    let Some(Found::Site(site)) = link.find(&catalog) else {
        return Ok(pages::absent(link.find(&catalog)));
    };
    if versions_of.is_some() {
        let Some(history) = source.history().filter(|_| catalog.settings.serves_history) else {
            return Ok(pages::absent(None));
        };
        return Ok(pages::versions(&catalog, site, &history.list(&site.name).await?, port));
    }
    match link.answer(source, &catalog, site, &request, port).await? {
        Some(response) => Ok(response),
        None => Ok(pages::absent(link.find(&*source.catalog(|_| false).await?))),
    }
}

async fn ask(source: &impl SiteSource, host: Option<Hostname>) -> Answer {
    let (catalog, Some(host)) = (source.catalog(|_| false).await?, host) else {
        return Ok(pages::absent(None));
    };
    let is_ours = match catalog.version_at(&host).zip(source.history()) {
        Some(((site, number), history)) => history.has(site, number).await?,
        None => catalog.at_host(&host).is_some() || host == catalog.naming.base_domain,
    };
    Ok(pages::status(if is_ours {
        StatusCode::OK
    } else {
        StatusCode::NOT_FOUND
    }))
}

fn parameter(request: &Parts, name: &str) -> String {
    let mut query = url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
    query
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.into_owned())
        .unwrap_or_default()
}
