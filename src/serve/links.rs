//! wisp.place's form of address, `/ACCOUNT/SITE/PATH`, on the base domain.
//!
//! Normally such a link is redirected to the site's own host name. With `--serve-paths` it is served in place, for a
//! mirror that has no wildcard DNS. The site then answers as if it had a host to itself, and its reply is adjusted
//! afterwards to keep it within `/ACCOUNT/SITE`.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LOCATION,
    RANGE,
};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, StatusCode, Uri};
use percent_encoding::percent_decode_str;

use super::catalog::{Catalog, CatalogEntry};
use super::pages::port_suffix;
use super::rewrite::{self, Prefix};
use super::{ServeError, SiteSource};
use crate::data::store::ServedSite;

/// Headers that act on a whole origin. Under `--serve-paths` all sites share one origin, so no site may send these.
const ORIGIN_WIDE: [&str; 9] = [
    "service-worker-allowed",
    "use-as-dictionary",
    "accept-ch",
    "critical-ch",
    "origin-agent-cluster",
    "www-authenticate",
    "set-login",
    "sec-session-registration",
    "secure-session-registration",
];

/// A path of the form `/ACCOUNT/SITE/PATH`. The site may not exist.
pub struct SiteLink {
    /// A DID or a handle.
    account: String,
    rkey: String,
    /// `/ACCOUNT/SITE`, as the visitor wrote it.
    prefix: String,
    /// The rest of the path, as the visitor wrote it. It is empty, or starts with a slash.
    rest: String,
}

impl SiteLink {
    /// The path is split before it is decoded, so that an escaped slash cannot move a script out of its prefix.
    pub fn parse(path: &str) -> Option<Self> {
        let mut segments = path.strip_prefix('/')?.splitn(3, '/');
        let account = segments.next()?;
        let rkey = segments.next()?;

        let prefix_length = "/".len() + account.len() + "/".len() + rkey.len();
        let (prefix, rest) = path.split_at(prefix_length);
        Some(Self {
            account: decode_unless_did(account),
            rkey: decode_unless_did(rkey),
            prefix: prefix.to_owned(),
            rest: rest.to_owned(),
        })
    }

    pub fn find<'a>(&self, catalog: &'a Catalog) -> Option<CatalogEntry<'a>> {
        if let Some(entry) = catalog.named(&self.account, &self.rkey) {
            return Some(entry);
        }
        // `parse` left the escapes in a DID alone, but they may have been the URL's and not the DID's own.
        let decoded_account = percent_decode_str(&self.account).decode_utf8_lossy();
        catalog.named(&decoded_account, &self.rkey)
    }

    /// Redirects the request or serves it in place. `port` is the one in the request's `Host`.
    ///
    /// Returns `None` if the site has been withdrawn since the catalog was read.
    pub async fn answer(
        &self,
        source: &impl SiteSource,
        catalog: &Catalog,
        site: &ServedSite,
        request: &Parts,
        port: Option<u16>,
    ) -> Result<Option<Response>, ServeError> {
        let path = self.path_in_site(source, site, request).await?;
        let query = match request.uri.query() {
            Some(query) => format!("?{query}"),
            None => String::new(),
        };

        if !catalog.settings.serves_paths {
            let host = catalog.naming.own_host(&site.name);
            let port = port_suffix(port);
            // Without a scheme, the visitor keeps theirs, which we cannot see behind a proxy.
            let location = format!("//{host}{port}{path}{query}");
            return Ok(Some(redirect(StatusCode::FOUND, location)));
        }

        // The relative links of the site's front page only work under a slash.
        if self.rest.is_empty() {
            let location = format!("{}/{query}", self.prefix);
            return Ok(Some(redirect(StatusCode::MOVED_PERMANENTLY, location)));
        }

        let site_request = with_uri(request, &format!("{path}{query}"));
        let Some(response) = rewritable_answer(source, site, site_request).await? else {
            return Ok(None);
        };
        Ok(Some(confine(response, self.prefix_for(site))))
    }

    /// The path to ask the site for.
    ///
    /// wisp.place ignores a final slash, so links to it may have one after a file's name: `/page.html/`. We drop
    /// that slash if the last segment has a dot, and the site answers the path without it with status 200.
    async fn path_in_site(
        &self,
        source: &impl SiteSource,
        site: &ServedSite,
        request: &Parts,
    ) -> Result<&str, ServeError> {
        if self.rest.is_empty() {
            return Ok("/");
        }
        let Some(without_slash) = self.rest.strip_suffix('/') else {
            return Ok(&self.rest);
        };
        let last_segment = without_slash.rsplit('/').next().unwrap_or_default();
        if !last_segment.contains('.') {
            return Ok(&self.rest);
        }

        // The visitor's headers could turn a 200 into a 206 or a 304.
        let mut probe = with_uri(request, without_slash);
        probe.headers.clear();
        match source.answer(site, probe).await? {
            Some(response) if response.status() == StatusCode::OK => Ok(without_slash),
            _ => Ok(&self.rest),
        }
    }

    fn prefix_for(&self, site: &ServedSite) -> Prefix {
        let rkey = &site.name.rkey;
        let by_did = format!("/{}/{rkey}", site.name.did.as_str());
        let by_account = format!("/{}/{rkey}", site.account());
        Prefix {
            own: self.prefix.clone(),
            others: [by_did, by_account],
        }
    }
}

/// Percent-decodes a segment. A DID is left as it is, since a did:web has an escape of its own before a port.
fn decode_unless_did(segment: &str) -> String {
    if segment.starts_with("did:") {
        segment.to_owned()
    } else {
        percent_decode_str(segment).decode_utf8_lossy().into_owned()
    }
}

fn redirect(status: StatusCode, location: String) -> Response {
    (status, [(LOCATION, location)], [(CACHE_CONTROL, "no-cache")]).into_response()
}

/// The request as the site would get it under its own host name.
fn with_uri(request: &Parts, path_and_query: &str) -> Parts {
    let mut site_request = request.clone();
    site_request.uri = match PathAndQuery::try_from(path_and_query) {
        Ok(path_and_query) => Uri::from(path_and_query),
        Err(_) => Uri::default(),
    };
    site_request
}

/// Gets the site's answer, with any HTML whole and uncompressed, since only that can be rewritten.
///
/// Only the answer shows whether a path leads to HTML. So the site is first asked as the visitor asked, which
/// keeps ranges and gzip copies working for every other file.
async fn rewritable_answer(
    source: &impl SiteSource,
    site: &ServedSite,
    mut request: Parts,
) -> Result<Option<Response>, ServeError> {
    let Some(response) = source.answer(site, request.clone()).await? else {
        return Ok(None);
    };
    let is_partial = response.status() == StatusCode::PARTIAL_CONTENT;
    let is_compressed = response.headers().contains_key(CONTENT_ENCODING);
    let must_ask_again = is_html(&response) && (is_partial || is_compressed);
    if !must_ask_again {
        return Ok(Some(response));
    }

    request.headers.remove(RANGE);
    request.headers.remove(ACCEPT_ENCODING);
    source.answer(site, request).await
}

fn is_html(response: &Response) -> bool {
    match response.headers().get(CONTENT_TYPE).map(HeaderValue::to_str) {
        Some(Ok(content_type)) => content_type.to_ascii_lowercase().contains("text/html"),
        _ => false,
    }
}

/// Keeps a site's reply within its prefix: its headers, its redirect, and the URLs in its HTML.
fn confine(mut response: Response, prefix: Prefix) -> Response {
    let is_html = is_html(&response);
    let headers = response.headers_mut();
    for name in ORIGIN_WIDE {
        headers.remove(name);
    }
    if let Some(location) = headers.get(LOCATION)
        && let Some(prefixed) = prefixed_location(location, &prefix)
    {
        headers.insert(LOCATION, prefixed);
    }
    if !is_html {
        return response;
    }

    // The rewritten page does not have the file's bytes, which a length, a range and a strong ETag all refer to.
    headers.remove(CONTENT_LENGTH);
    headers.remove(ACCEPT_RANGES);
    if let Some(tag) = headers.get(ETAG)
        && let Some(weak) = weakened(tag)
    {
        headers.insert(ETAG, weak);
    }
    response.map(|body| rewrite::html(body, prefix))
}

/// Returns `None` if the location stays as it is.
fn prefixed_location(location: &HeaderValue, prefix: &Prefix) -> Option<HeaderValue> {
    let location = location.to_str().ok()?;
    let prefixed = prefix.apply(location)?;
    HeaderValue::try_from(prefixed).ok()
}

fn weakened(tag: &HeaderValue) -> Option<HeaderValue> {
    let weak = [b"W/", tag.as_bytes()].concat();
    HeaderValue::from_bytes(&weak).ok()
}
