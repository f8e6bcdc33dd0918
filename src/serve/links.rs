//! wisp.place's form of address, `/ACCOUNT/SITE/PATH`, on the base domain. It is a redirect to the site's own host
//! name, or with `--serve-paths` is served in place.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LOCATION,
    RANGE,
};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use percent_encoding::percent_decode_str;

use super::catalog::{Catalog, Found};
use super::rewrite::{self, Prefix};
use super::{ServeError, SiteSource};
use crate::data::store::ServedSite;

/// Headers that act on a whole origin. Under `--serve-paths` that is every site's.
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

pub struct Link {
    account: String,
    rkey: String,
    /// `/ACCOUNT/SITE`, and the rest of the path, both as the visitor wrote them.
    prefix: String,
    rest: String,
}

impl Link {
    /// The path is split before it is decoded, so that an escaped slash cannot move a script out of its prefix.
    pub fn parse(path: &str) -> Option<Self> {
        let mut segments = path.strip_prefix('/')?.splitn(3, '/');
        let (account, rkey) = (segments.next()?, segments.next()?);
        let (prefix, rest) = path.split_at(account.len() + rkey.len() + 2);
        // A did:web may hold an escape of its own, before a port.
        let decode = |text: &str| {
            if text.starts_with("did:") {
                text.to_owned()
            } else {
                percent_decode_str(text).decode_utf8_lossy().into_owned()
            }
        };
        Some(Self {
            account: decode(account),
            rkey: decode(rkey),
            prefix: prefix.to_owned(),
            rest: rest.to_owned(),
        })
    }

    pub fn find<'a>(&self, catalog: &'a Catalog) -> Option<Found<'a>> {
        catalog
            .named(&self.account, &self.rkey)
            .or_else(|| catalog.named(&percent_decode_str(&self.account).decode_utf8_lossy(), &self.rkey))
    }

    /// `None` if the site has been withdrawn since the catalog was read.
    pub async fn answer(
        &self,
        source: &impl SiteSource,
        catalog: &Catalog,
        site: &ServedSite,
        request: &Parts,
        port: Option<u16>,
    ) -> Result<Option<Response>, ServeError> {
        let query = request.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        let mut path = if self.rest.is_empty() { "/" } else { &self.rest };
        // wisp.place drops a last slash, so its links may have one after a file's name.
        if let Some(file) = path
            .strip_suffix('/')
            .filter(|file| file.rsplit('/').next().is_some_and(|name| name.contains('.')))
        {
            let mut probe = within(request, file);
            probe.headers.clear();
            if source
                .answer(site, probe)
                .await?
                .is_some_and(|response| response.status() == StatusCode::OK)
            {
                path = file;
            }
        }
        let redirect = |status: StatusCode, to: String| {
            Ok(Some(
                (status, [(LOCATION, to), (CACHE_CONTROL, "no-cache".into())]).into_response(),
            ))
        };
        if !catalog.settings.serves_paths {
            let port = port.map(|port| format!(":{port}")).unwrap_or_default();
            // Without a scheme, the visitor keeps theirs, which we cannot see behind a proxy.
            return redirect(
                StatusCode::FOUND,
                format!("//{}{port}{path}{query}", catalog.naming.own_host(&site.name)),
            );
        }
        if self.rest.is_empty() {
            return redirect(StatusCode::MOVED_PERMANENTLY, format!("{}/{query}", self.prefix));
        }
        let mut inner = within(request, &format!("{path}{query}"));
        let mut response = source.answer(site, inner.clone()).await?;
        if response.as_ref().is_some_and(|it| {
            is_html(it) && (it.status() == StatusCode::PARTIAL_CONTENT || it.headers().contains_key(CONTENT_ENCODING))
        }) {
            // Only the whole, plain page can be rewritten.
            inner.headers.remove(RANGE);
            inner.headers.remove(ACCEPT_ENCODING);
            response = source.answer(site, inner).await?;
        }
        let others = [site.name.did.as_str(), site.account()].map(|account| format!("/{account}/{}", site.name.rkey));
        Ok(response.map(|response| {
            confine(
                response,
                Prefix {
                    own: self.prefix.clone(),
                    others,
                },
            )
        }))
    }
}

/// The request as the site would get it under its own host name.
fn within(request: &Parts, path_and_query: &str) -> Parts {
    let mut inner = request.clone();
    inner.uri = http::uri::PathAndQuery::try_from(path_and_query)
        .map(Into::into)
        .unwrap_or_default();
    inner
}

fn is_html(response: &Response) -> bool {
    let content_type = response
        .headers()
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok());
    content_type.is_some_and(|text| text.to_ascii_lowercase().contains("text/html"))
}

/// Keeps a site's reply within its prefix.
fn confine(mut response: Response, prefix: Prefix) -> Response {
    let is_html = is_html(&response);
    let headers = response.headers_mut();
    for name in ORIGIN_WIDE {
        headers.remove(name);
    }
    if let Some(Ok(location)) = headers
        .get(LOCATION)
        .and_then(|to| prefix.apply(to.to_str().ok()?))
        .map(HeaderValue::try_from)
    {
        headers.insert(LOCATION, location);
    }
    if !is_html {
        return response;
    }
    headers.remove(CONTENT_LENGTH);
    headers.remove(ACCEPT_RANGES);
    // A strong ETag would name the file's own bytes.
    if let Some(Ok(weak)) = headers
        .get(ETAG)
        .map(|tag| HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat()))
    {
        headers.insert(ETAG, weak);
    }
    response.map(|body| rewrite::html(body, prefix))
}
