//! Serving sites over HTTP as wisp.place does, and the configurations that put nginx or Caddy in front.

pub mod caddy;
mod catalog;
mod current_data;
mod files;
pub mod front;
mod history;
mod links;
mod listener;
mod local;
pub mod nginx;
pub mod pages;
mod reply;
mod request_path;
mod resolve;
mod rewrite;
mod routes;
mod rules;
mod site;

use std::sync::Arc;

use axum::response::Response;
use http::request::Parts;

pub use catalog::{Catalog, Overrides, ServeConfig};
pub use listener::Listener;
pub use local::Local;
pub use reply::{Wanted, accepts_gzip, reply_from_inventory};
pub use request_path::ESCAPED;
pub use routes::routes;
pub use rules::Rules;

use self::history::History;
use crate::data::store::{ServedSite, StoreError};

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
pub enum ServeError {
    #[error(transparent)]
    Store(#[from] Arc<StoreError>),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// An outage that is reported elsewhere.
    #[error("{0}")]
    Unavailable(String),
}

impl From<StoreError> for ServeError {
    fn from(error: StoreError) -> Self {
        Self::Store(error.into())
    }
}

/// Where a server gets its sites from.
pub trait SiteSource: Send + Sync + 'static {
    /// `suffices` says whether a catalog has what the request is looking for. If not, a newer one may.
    fn catalog(
        &self,
        suffices: impl Fn(&Catalog) -> bool + Send,
    ) -> impl Future<Output = Result<Arc<Catalog>, ServeError>> + Send;

    /// `None` if the site has been withdrawn since the catalog was read.
    fn answer(
        &self,
        site: &ServedSite,
        request: Parts,
    ) -> impl Future<Output = Result<Option<Response>, ServeError>> + Send;

    /// What `/healthz` on the base domain says. `None` if the source has no such route.
    fn health(&self) -> Option<Result<(), String>> {
        None
    }

    /// `None` if the source has only current versions.
    fn history(&self) -> Option<&History> {
        None
    }
}
