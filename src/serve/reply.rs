//! The reply to a request for a site, with everything but a file's bytes.
//!
//! The served tree, earlier versions and a bucket differ only in where those bytes come from. So the status and the
//! headers are made here for all three, and the caller is told which bytes to add.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH,
    CONTENT_RANGE, CONTENT_TYPE, ETAG, LOCATION, RANGE, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::conditional::{AskedRange, asked_range, held_tag};
use super::files::{DirectoryEntry, Files};
use super::pages;
use super::resolve::{RequestResolver, Resolved};
use super::rules::Rules;
use crate::wisp::inventory::DecodedFile;
use crate::wisp::media::{self, Charset};

/// How many bytes of a file's hash go into its ETag.
const TAG_LENGTH: usize = 16;

/// What the caller knows of a file that it has opened.
pub struct Offer {
    /// The ETag of the file's plain form, with its quotes.
    pub tag: String,
    pub size: u64,
    /// If this is set, the caller has opened the file's gzip copy, which has this size.
    pub gzip_size: Option<u64>,
}

impl Offer {
    /// Offers the file's own bytes.
    ///
    /// The ETag is a hash of the content, since a rule can map one URL to two files of the same size and mtime.
    pub fn plain(file: &DecodedFile) -> Self {
        let hash = hex::encode(&file.sha256[..TAG_LENGTH]);
        Self {
            tag: format!("\"{hash}\""),
            size: file.size,
            gzip_size: None,
        }
    }

    /// Offers the gzip copy of a file that has one.
    pub fn gzip_copy(file: &DecodedFile) -> Self {
        Self {
            gzip_size: file.gzip_size,
            ..Self::plain(file)
        }
    }
}

/// The bytes that a reply still lacks.
pub struct Wanted<T> {
    /// What the caller returned with its [`Offer`].
    pub file: T,
    pub range: Range<u64>,
}

/// Resolves the request, and returns the response. If its body is to come from a file, the second value says which
/// bytes the caller must add.
///
/// `open` is called only if the request leads to a file. It is given the file's path, and whether it may open a
/// gzip copy instead. It returns an [`Offer`], and whatever the caller will need to read the bytes.
pub fn reply<T>(
    files: &dyn Files,
    rules: &Rules,
    request: &Parts,
    open: impl FnOnce(&str, bool) -> io::Result<(Offer, T)>,
) -> io::Result<(Response, Option<Wanted<T>>)> {
    let resolver = RequestResolver {
        files,
        settings: &rules.settings,
        redirects: &rules.redirects,
    };
    let mut vary = BTreeSet::new();
    let resolved = resolver.resolve(request, &mut vary);

    let mut wanted = None;
    let mut response = match resolved {
        Resolved::File { status, path } => {
            // A range is always of the file's own bytes.
            let takes_gzip = !request.headers.contains_key(RANGE) && accepts_gzip(&request.headers);
            let (mut offer, file) = open(&path, takes_gzip)?;
            if !takes_gzip {
                offer.gzip_size = None;
            }

            let reply = file_reply(&path, status, &offer, rules, &request.headers).map_err(io::Error::other)?;
            wanted = reply.body.map(|range| Wanted { file, range });
            reply.response
        }
        Resolved::Listing { status, directory } => listing(files, status, &directory)?,
        Resolved::Redirect { status, location } => (status, [(LOCATION, location)]).into_response(),
        Resolved::Status(status) => pages::status(status),
    };

    // A 304 gets no default headers, since they would overwrite the site's custom ones in the client's cached copy.
    if response.status() != StatusCode::NOT_MODIFIED {
        add_default_headers(response.headers_mut());
    }
    for name in vary {
        response.headers_mut().append(VARY, HeaderValue::from_static(name));
    }
    Ok((response, wanted))
}

/// Like [`reply`], for a version whose files are known only from its inventory. It never offers a gzip copy.
pub fn reply_from_inventory<'a>(
    rules: &'a Rules,
    request: &Parts,
) -> io::Result<(Response, Option<Wanted<&'a DecodedFile>>)> {
    reply(&rules.inventory, rules, request, |path, _takes_gzip| {
        let file = rules.inventory.files.get(path).ok_or(io::ErrorKind::NotFound)?;
        Ok((Offer::plain(file), file))
    })
}

/// Adds the headers that every reply for a site has, unless the site has set them itself.
fn add_default_headers(headers: &mut HeaderMap) {
    headers
        .entry(CACHE_CONTROL)
        .or_insert(HeaderValue::from_static(super::CACHE_CONTROL));
    headers
        .entry(ACCESS_CONTROL_ALLOW_ORIGIN)
        .or_insert(HeaderValue::from_static("*"));
}

/// Lists a directory: its subdirectories and then its files, each in order of name.
fn listing(files: &dyn Files, status: StatusCode, directory: &str) -> io::Result<Response> {
    let mut entries: Vec<DirectoryEntry> = files.entries(directory)?.collect::<io::Result<_>>()?;
    entries.sort_by(|left, right| {
        let by_kind = left.is_file().cmp(&right.is_file());
        by_kind.then_with(|| left.name.cmp(&right.name))
    });
    Ok(pages::listing(status, directory, entries))
}

/// A response for a file, whose body is still empty.
struct FileReply {
    response: Response,
    /// The bytes that belong in the body. A 304 and a 416 have none.
    body: Option<Range<u64>>,
}

impl FileReply {
    fn not_modified(held_tag: String) -> http::Result<Self> {
        let response = Response::builder()
            .status(StatusCode::NOT_MODIFIED)
            .header(ETAG, held_tag)
            .header(VARY, "Accept-Encoding")
            .body(Body::empty())?;
        Ok(Self { response, body: None })
    }

    fn range_not_satisfiable(size: u64) -> http::Result<Self> {
        let response = Response::builder()
            .status(StatusCode::RANGE_NOT_SATISFIABLE)
            .header(CONTENT_RANGE, format!("bytes */{size}"))
            .body(Body::empty())?;
        Ok(Self { response, body: None })
    }
}

fn file_reply(
    path: &str,
    status: StatusCode,
    offer: &Offer,
    rules: &Rules,
    request: &HeaderMap,
) -> http::Result<FileReply> {
    let mut builder = Response::builder().status(status);
    let mut body = 0..offer.gzip_size.unwrap_or(offer.size);

    // A file that is sent as an error page is always sent whole, and has no ETag.
    if status == StatusCode::OK {
        if let Some(held) = held_tag(request, &offer.tag) {
            return FileReply::not_modified(held);
        }
        match asked_range(request, &offer.tag, offer.size) {
            AskedRange::Whole => {}
            AskedRange::Unsatisfiable => return FileReply::range_not_satisfiable(offer.size),
            AskedRange::Part(range) => {
                let content_range = format!("bytes {}-{}/{}", range.start, range.end - 1, offer.size);
                builder = builder
                    .status(StatusCode::PARTIAL_CONTENT)
                    .header(CONTENT_RANGE, content_range);
                body = range;
            }
        }
        builder = builder.header(ETAG, &offer.tag).header(ACCEPT_RANGES, "bytes");
    }

    if offer.gzip_size.is_some() {
        builder = builder.header(CONTENT_ENCODING, "gzip").header(VARY, "Accept-Encoding");
    }
    let content_type = match rules.inventory.files.get(path) {
        Some(known) => known.content_type(path),
        None => media::content_type(path, None, Charset::Unknown),
    };
    let mut response = builder
        .header(CONTENT_TYPE, content_type)
        .header(CONTENT_LENGTH, body.end - body.start)
        .body(Body::empty())?;

    // The site's own headers come last, so that they can replace the content type.
    for (name, value) in rules.settings.headers_for(path) {
        response.headers_mut().insert(name, value.clone());
    }
    Ok(FileReply {
        response,
        body: Some(body),
    })
}

/// Whether `Accept-Encoding` names gzip, with a weight above zero.
pub fn accepts_gzip(request: &HeaderMap) -> bool {
    let lists = request
        .get_all(ACCEPT_ENCODING)
        .iter()
        .filter_map(|value| value.to_str().ok());
    lists.flat_map(|list| list.split(',')).any(is_gzip_with_weight)
}

/// Tests one item of `Accept-Encoding`, such as `gzip;q=0.5`. [`super::ACCEPTS_GZIP`] is the same test for nginx
/// and Caddy.
fn is_gzip_with_weight(item: &str) -> bool {
    let (name, weight) = item.split_once(';').unwrap_or((item, "q=1"));
    let is_above_zero = weight.contains(|digit| matches!(digit, '1'..='9'));
    name.trim().eq_ignore_ascii_case("gzip") && is_above_zero
}
