//! The reply to a request for a site, all but a file's bytes: status, type, validators, ranges and the site's own
//! headers. The served tree, earlier versions and a bucket differ only in where the bytes then come from.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use axum::response::{IntoResponse, Response};
use headers::{ETag, HeaderMapExt, IfNoneMatch, IfRange};
use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH,
    CONTENT_RANGE, CONTENT_TYPE, ETAG, LOCATION, RANGE, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};
use http_range::{HttpRange, HttpRangeParseError};

use super::files::Files;
use super::pages;
use super::resolve::{Resolved, Resolver};
use super::rules::Rules;
use crate::wisp::inventory::DecodedFile;
use crate::wisp::media;

/// What is known of a file that can be sent.
pub struct Offer {
    pub tag: String,
    pub size: u64,
    pub gzip_size: Option<u64>,
}

impl Offer {
    /// The ETag is a content hash, since a rule can map one URL to two files of the same size and mtime.
    pub fn of(file: &DecodedFile) -> Self {
        let tag = format!("\"{}\"", hex::encode(&file.sha256[..16]));
        Self {
            tag,
            size: file.size,
            gzip_size: file.gzip_size.filter(|size| *size > 0),
        }
    }
}

/// The bytes that a reply still lacks.
pub struct Wanted<T> {
    /// What the caller returned with its [`Offer`].
    pub file: T,
    pub range: Range<u64>,
}

/// Resolves the request. If that leads to a file, `open` is given its path, and whether a gzip copy would be of use.
pub fn reply<T>(
    files: &dyn Files,
    rules: &Rules,
    request: &Parts,
    open: impl FnOnce(&str, bool) -> io::Result<(Offer, T)>,
) -> io::Result<(Response, Option<Wanted<T>>)> {
    let (mut vary, resolver) = (
        BTreeSet::new(),
        Resolver {
            files,
            settings: &rules.settings,
            redirects: &rules.redirects,
        },
    );
    let (mut response, wanted) = match resolver.resolve(request, &mut vary) {
        Resolved::File(status, path) => {
            let takes_gzip = !request.headers.contains_key(RANGE) && accepts_gzip(&request.headers);
            let (offer, file) = open(&path, takes_gzip)?;
            let offer = Offer {
                gzip_size: offer.gzip_size.filter(|_| takes_gzip),
                ..offer
            };
            let (response, range) =
                file_reply(&path, status, &offer, rules, &request.headers).map_err(io::Error::other)?;
            (response, range.map(|range| Wanted { file, range }))
        }
        Resolved::Listing(status, path) => {
            let mut entries = files.entries(&path)?.collect::<io::Result<Vec<_>>>()?;
            entries.sort_by(|(a, a_size), (b, b_size)| (a_size.is_some(), a).cmp(&(b_size.is_some(), b)));
            (pages::listing(status, &path, entries), None)
        }
        Resolved::Redirect(status, location) => ((status, [(LOCATION, location)]).into_response(), None),
        Resolved::Status(status) => (pages::status(status), None),
    };
    let is_revalidation = response.status() == StatusCode::NOT_MODIFIED;
    let headers = response.headers_mut();
    // A 304 gets no default headers, since they would overwrite the site's custom ones in the client's cached copy.
    if !is_revalidation {
        headers
            .entry(CACHE_CONTROL)
            .or_insert(HeaderValue::from_static(super::CACHE_CONTROL));
        headers
            .entry(ACCESS_CONTROL_ALLOW_ORIGIN)
            .or_insert(HeaderValue::from_static("*"));
    }
    for name in vary {
        headers.append(VARY, HeaderValue::from_static(name));
    }
    Ok((response, wanted))
}

/// Like [`reply`], for a version whose files are known only from its inventory.
pub fn reply_from_inventory<'a>(
    rules: &'a Rules,
    request: &Parts,
) -> io::Result<(Response, Option<Wanted<&'a DecodedFile>>)> {
    reply(&rules.inventory, rules, request, |path, _| {
        let file = rules.inventory.files.get(path).ok_or(io::ErrorKind::NotFound)?;
        Ok((
            Offer {
                gzip_size: None,
                ..Offer::of(file)
            },
            file,
        ))
    })
}

/// Returns a response with no body yet, and the bytes to put in it, if any.
fn file_reply(
    path: &str,
    status: StatusCode,
    offer: &Offer,
    rules: &Rules,
    request: &HeaderMap,
) -> http::Result<(Response, Option<Range<u64>>)> {
    let (mut response, mut part) = (
        Response::builder().status(status),
        0..offer.gzip_size.unwrap_or(offer.size),
    );
    if status == StatusCode::OK {
        if let Some(held) = held_tag(request, &offer.tag) {
            let response = response
                .status(StatusCode::NOT_MODIFIED)
                .header(ETAG, held)
                .header(VARY, "Accept-Encoding");
            return Ok((response.body(Default::default())?, None));
        }
        match asked_range(request, &offer.tag, offer.size) {
            Some(range) if range.is_empty() => {
                let response = response.status(StatusCode::RANGE_NOT_SATISFIABLE);
                return Ok((
                    response
                        .header(CONTENT_RANGE, format!("bytes */{}", offer.size))
                        .body(Default::default())?,
                    None,
                ));
            }
            Some(range) => {
                let span = format!("bytes {}-{}/{}", range.start, range.end - 1, offer.size);
                (response, part) = (
                    response.status(StatusCode::PARTIAL_CONTENT).header(CONTENT_RANGE, span),
                    range,
                );
            }
            None => {}
        }
        response = response.header(ETAG, &offer.tag).header(ACCEPT_RANGES, "bytes");
    }
    if offer.gzip_size.is_some() {
        response = response
            .header(CONTENT_ENCODING, "gzip")
            .header(VARY, "Accept-Encoding");
    }
    let known = rules.inventory.files.get(path);
    let content_type = known.map_or_else(
        || media::content_type(path, None, false),
        |known| known.content_type(path),
    );
    let response = response
        .header(CONTENT_TYPE, content_type)
        .header(CONTENT_LENGTH, part.end - part.start);
    let mut response: Response = response.body(Default::default())?;
    for (name, value) in rules.settings.headers_for(path) {
        response.headers_mut().insert(name, value.clone());
    }
    Ok((response, Some(part)))
}

pub fn accepts_gzip(request: &HeaderMap) -> bool {
    let offers = request
        .get_all(ACCEPT_ENCODING)
        .iter()
        .filter_map(|value| value.to_str().ok());
    offers.flat_map(|list| list.split(',')).any(|offer| {
        let (name, weight) = offer.split_once(';').unwrap_or((offer, "q=1"));
        name.trim().eq_ignore_ascii_case("gzip") && weight.contains(|digit| matches!(digit, '1'..='9'))
    })
}

/// Returns the ETag in `If-None-Match` that matches this content, in its plain or its compressed form.
fn held_tag(request: &HeaderMap, tag: &str) -> Option<String> {
    let held = request.typed_get::<IfNoneMatch>()?;
    let is_held = |tag: &String| tag.parse::<ETag>().is_ok_and(|tag| !held.precondition_passes(&tag));
    [tag.to_owned(), compressed_tag(tag)].into_iter().find(is_held)
}

/// Returns the byte range to send. `None` means the whole file, and an empty range means that the requested
/// range is unsatisfiable.
fn asked_range(request: &HeaderMap, tag: &str, size: u64) -> Option<Range<u64>> {
    let asked = request.get(RANGE)?;
    let has_changed = |held: IfRange| held.is_modified(tag.parse::<ETag>().ok().as_ref(), None);
    if request.typed_try_get().ok()?.is_some_and(has_changed) {
        return None;
    }
    match HttpRange::parse_bytes(asked.as_bytes(), size).as_deref() {
        Ok([only]) => Some(only.start..only.start + only.length),
        Err(HttpRangeParseError::NoOverlap) => Some(0..0),
        // A server may answer a request for several ranges, or a malformed one, with the whole file.
        _ => None,
    }
}

fn compressed_tag(tag: &str) -> String {
    format!("{}-gzip\"", tag.trim_end_matches('"'))
}

/// A strong ETag names exact bytes, so the compressed form needs one of its own.
pub async fn mark_compressed(mut response: Response) -> Response {
    let headers = response.headers_mut();
    let tag = headers
        .get(ETAG)
        .filter(|_| headers.contains_key(CONTENT_ENCODING))
        .and_then(|tag| tag.to_str().ok());
    if let Some(Ok(tag)) = tag.map(|tag| HeaderValue::try_from(compressed_tag(tag))) {
        headers.insert(ETAG, tag);
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_of_a_ten_byte_file() {
        let range = |text: &str| asked_range(&HeaderMap::from_iter([(RANGE, text.parse().unwrap())]), "", 10);
        for (text, part) in [
            ("bytes=0-0", 0..1),
            ("bytes=4-", 4..10),
            ("bytes=-3", 7..10),
            ("bytes=-99", 0..10),
            ("bytes=8-99", 8..10),
        ] {
            assert_eq!(range(text), Some(part), "{text}");
        }
        assert!(
            ["bytes=10-", "bytes=11-12", "bytes=-0"]
                .iter()
                .all(|text| range(text).unwrap().is_empty())
        );
        assert!(
            ["bytes=5-2", "bytes=0-1,3-4", "bytes=-", "lines=1-2"]
                .iter()
                .all(|text| range(text).is_none())
        );
    }
}
