//! Serving sites over HTTP as wisp.place does, and the configurations that put nginx or Caddy in front.
//!
//! A request takes these steps:
//!
//! 1. `listener` accepts the connection.
//! 2. `routes` looks the host name up in the `catalog`. On the base domain, `links` finds the site from the path
//!    instead, and `rewrite` adjusts its HTML to that address.
//! 3. A [`SiteSource`] answers for the site. `local` is the source for a data directory, where `site` reads the served
//!    tree and `history` reads earlier versions. The other source is a bucket's reader.
//! 4. `resolve` decides what the `request_path` leads to, from the site's `files` and its `rules`.
//! 5. `reply` makes the status and the headers, with `conditional` for ETags and ranges. The source adds the bytes.
//!
//! Every source shares the last two steps, so all give the same answers. [`pages`] has the HTML that the mirror
//! writes itself. [`nginx`] and [`caddy`] print configurations from the inputs in [`front`].

pub mod caddy;
mod catalog;
mod conditional;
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

/// What a site's replies say unless the site sets its own. It is what wisp.place sends.
pub const CACHE_CONTROL: &str = "public, max-age=600";
/// The headers of a CORS preflight response: any origin may read any site, without credentials.
const PREFLIGHT: [(&str, &str); 3] = [
    ("access-control-allow-origin", "*"),
    ("access-control-allow-methods", "GET, HEAD"),
    ("access-control-allow-headers", "*"),
];
/// The endpoint that Caddy's on-demand TLS calls to ask whether it should get a certificate for a host name.
pub const ASK_PATH: &str = "/ask";
/// A shorter reply is never compressed, by the daemon or by nginx.
const MIN_COMPRESSED_SIZE: u16 = 256;
/// A regular expression for nginx and Caddy. It matches an `Accept-Encoding` that allows gzip.
const ACCEPTS_GZIP: &str = r"(?i)(^|,)\s*gzip\s*(,|$|;[^,]*[1-9])";

/// Why a request cannot be answered. The visitor gets status 503.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    /// It is shared, because all the requests that wait for one load of a site's rules get the same error.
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
    /// Returns the sites that are served.
    ///
    /// A source may keep a catalog for a while. `suffices` says whether a catalog has what the request is looking
    /// for. If it does not, the source can look for a newer one, which may.
    fn catalog(
        &self,
        suffices: impl Fn(&Catalog) -> bool + Send,
    ) -> impl Future<Output = Result<Arc<Catalog>, ServeError>> + Send;

    /// Answers a request for a site. Returns `None` if the site has been withdrawn since the catalog was read.
    fn answer(
        &self,
        site: &ServedSite,
        request: Parts,
    ) -> impl Future<Output = Result<Option<Response>, ServeError>> + Send;

    /// What `/healthz` on the base domain says. `None` if the source has no such route.
    fn health(&self) -> Option<Result<(), String>> {
        None
    }

    /// The earlier versions of the sites, or `None` if the source has only the current ones.
    fn history(&self) -> Option<&History> {
        None
    }
}
