//! Serving sites over HTTP as wisp.place does, and the configurations that put nginx or Caddy in front.

pub mod caddy;
mod current_data;
mod file;
pub mod front;
mod host_map;
mod listener;
pub mod nginx;
pub mod pages;
mod request_path;
mod resolve;
mod rules;
mod site;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::header::{ALLOW, CONTENT_TYPE, HOST};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, Method, StatusCode};
use tokio::sync::watch;
use tower_http::CompressionLevel;
use tower_http::compression::predicate::SizeAbove;
use tower_http::compression::{CompressionLayer, Predicate};

pub use host_map::{Overrides, Settings};
pub use listener::Listener;

use self::current_data::CurrentData;
use self::host_map::HostMap;
use crate::data::DataDir;
use crate::data::store::StoreError;
use crate::wisp::hostname::Hostname;
use crate::wisp::media;

pub const CACHE_CONTROL: &str = "public, max-age=600";
/// The headers of a CORS preflight response: any origin may read any site, without credentials.
const PREFLIGHT: [(&str, &str); 3] = [
    ("access-control-allow-origin", "*"),
    ("access-control-allow-methods", "GET, HEAD"),
    ("access-control-allow-headers", "*"),
];
/// The endpoint that Caddy's on-demand TLS calls to ask whether it should get a certificate for a host name.
pub const ASK_PATH: &str = "/ask";
const MIN_COMPRESSED_SIZE: u16 = 256;
/// A regular expression for nginx and Caddy. It matches an `Accept-Encoding` that allows gzip.
const ACCEPTS_GZIP: &str = r"(?i)(^|,)\s*gzip\s*(,|$|;[^,]*[1-9])";

#[derive(Debug, thiserror::Error)]
enum ServeError {
    #[error(transparent)]
    Store(#[from] Arc<StoreError>),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl From<StoreError> for ServeError {
    fn from(error: StoreError) -> Self {
        Self::Store(error.into())
    }
}

/// The state shared by all requests.
struct Server {
    hosts: HostMap,
    sites: Arc<site::Sites>,
}

pub fn sites(data: &Arc<DataDir>, settings: watch::Receiver<Settings>) -> Router {
    let current = Arc::new(CurrentData::new(data.clone()));
    let server = Server {
        hosts: HostMap::new(current.clone(), settings),
        sites: Arc::new(site::Sites::new(data.tree.root(), current)),
    };
    let is_text = |_, _, headers: &HeaderMap, _: &_| {
        headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).is_some_and(media::is_compressible)
    };
    let compression = CompressionLayer::new().quality(CompressionLevel::Precise(3));
    Router::new()
        .fallback(answer)
        .with_state(Arc::new(server))
        .layer(compression.compress_when(SizeAbove::new(MIN_COMPRESSED_SIZE).and(is_text)))
        .layer(axum::middleware::map_response(file::mark_compressed))
}

async fn answer(State(server): State<Arc<Server>>, request: Request) -> Response {
    let (request, _) = request.into_parts();
    if request.method == Method::OPTIONS {
        return (StatusCode::NO_CONTENT, PREFLIGHT).into_response();
    }
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return ([(ALLOW, "GET, HEAD")], pages::status(StatusCode::METHOD_NOT_ALLOWED)).into_response();
    }
    server.route(request).await.unwrap_or_else(|error| {
        tracing::warn!("cannot answer a request: {error}");
        pages::status(StatusCode::SERVICE_UNAVAILABLE)
    })
}

impl Server {
    async fn route(&self, request: Parts) -> Result<Response, ServeError> {
        let from_header = || Authority::try_from(request.headers.get(HOST)?.as_bytes()).ok();
        let Some(authority) = request.uri.authority().cloned().or_else(from_header) else {
            return Ok(pages::status(StatusCode::BAD_REQUEST));
        };
        let host = authority.host().parse::<Hostname>().ok();
        let known = self.hosts.snapshot_for(host.as_ref()).await?;
        if host.as_ref().is_some_and(|host| known.labelled.contains(host)) {
            return Ok(pages::labelled());
        }
        if let Some(site) = host.as_ref().and_then(|host| known.site_at(host)) {
            if let Some(response) = self.sites.answer(site.name.clone(), request).await? {
                return Ok(response);
            }
            // It has been withdrawn since the snapshot was taken, perhaps for a label.
            let known = self.hosts.snapshot_for(None).await?;
            let is_labelled = host.is_some_and(|host| known.labelled.contains(&host));
            return Ok(if is_labelled { pages::labelled() } else { pages::status(StatusCode::NOT_FOUND) });
        }

        let parameter = |name: &str| {
            let mut query = url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
            query.find(|(key, _)| key == name).map(|(_, value)| value.into_owned()).unwrap_or_default()
        };
        let is_address = authority.host().trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_ok();
        let is_home = is_address || host.as_ref() == Some(&known.naming.base_domain);
        Ok(match request.uri.path() {
            "/" if is_home && known.shows_index => {
                pages::index(&known, &parameter("q"), parameter("page").parse().unwrap_or(1), authority.port_u16())
            }
            ASK_PATH => {
                let asked = parameter("domain").parse::<Hostname>().ok();
                let known = self.hosts.snapshot_for(asked.as_ref()).await?;
                let is_ours = asked.is_some_and(|asked| match known.site_at(&asked) {
                    Some(site) => self.sites.is_served(&site.name),
                    None => known.labelled.contains(&asked) || (known.shows_index && asked == known.naming.base_domain),
                });
                pages::status(if is_ours { StatusCode::OK } else { StatusCode::NOT_FOUND })
            }
            _ => pages::status(StatusCode::NOT_FOUND),
        })
    }
}
