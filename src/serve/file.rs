//! One file as a response: type, validators, ranges and the site's own headers.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use axum::body::Body;
use axum::response::Response;
use headers::{ETag, HeaderMapExt, IfNoneMatch, IfRange};
use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, RANGE, VARY,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use http_range::{HttpRange, HttpRangeParseError};
use tokio::io::AsyncReadExt;
use tokio_util::io::ReaderStream;

use super::rules::Rules;
use crate::wisp::inventory::DecodedFile;
use crate::wisp::media;

/// A file up to this size is read at once. A larger one is streamed in chunks of this size.
const CHUNK_SIZE: u64 = 64 << 10;

/// `gzip` is where the file's gzip copy would be.
pub fn respond(
    mut file: File,
    gzip: &Path,
    path: &str,
    status: StatusCode,
    rules: &Rules,
    request: &HeaderMap,
) -> io::Result<Response> {
    let found = file.metadata()?;
    let known = rules.inventory.files.get(path);
    // The ETag is a content hash where possible, since a rule can map one URL to two files of the same size and mtime.
    let unchanged = known.filter(|known| (known.size, known.modified) == (found.len(), found.mtime()));
    let tag = match unchanged {
        Some(known) => format!("\"{}\"", hex::encode(&known.sha256[..16])),
        None => format!("\"{:x}-{:x}-{:x}\"", found.ino(), found.mtime(), found.len()),
    };
    let mut response = Response::builder().status(status);
    let mut part = 0..found.len();
    if status == StatusCode::OK {
        if let Some(held) = held_tag(request, &tag) {
            let response = response.status(StatusCode::NOT_MODIFIED).header(ETAG, held).header(VARY, "Accept-Encoding");
            return response.body(Body::empty()).map_err(io::Error::other);
        }
        match asked_range(request, &tag, found.len()) {
            Some(range) if range.is_empty() => {
                let response = response
                    .status(StatusCode::RANGE_NOT_SATISFIABLE)
                    .header(CONTENT_RANGE, format!("bytes */{}", found.len()));
                return response.body(Body::empty()).map_err(io::Error::other);
            }
            Some(range) => {
                let span = format!("bytes {}-{}/{}", range.start, range.end - 1, found.len());
                (response, part) = (response.status(StatusCode::PARTIAL_CONTENT).header(CONTENT_RANGE, span), range);
            }
            None => {}
        }
        response = response.header(ETAG, tag).header(ACCEPT_RANGES, "bytes");
    }
    let wants_gzip = !request.contains_key(RANGE) && accepts_gzip(request);
    if let Some((copy, size)) = unchanged.filter(|_| wants_gzip).and_then(|known| open_copy(gzip, known)) {
        (file, part) = (copy, 0..size);
        response = response.header(CONTENT_ENCODING, "gzip").header(VARY, "Accept-Encoding");
    }

    let length = part.end - part.start;
    if part.start > 0 {
        file.seek(SeekFrom::Start(part.start))?;
    }
    let body = if length <= CHUNK_SIZE {
        let mut content = vec![0; length as usize];
        file.read_exact(&mut content)?;
        Body::from(content)
    } else {
        Body::from_stream(ReaderStream::with_capacity(
            tokio::fs::File::from_std(file).take(length),
            CHUNK_SIZE as usize,
        ))
    };
    let content_type = known.map_or_else(|| media::content_type(path, None, false), |known| known.content_type(path));
    let mut response = response
        .header(CONTENT_TYPE, content_type)
        .header(CONTENT_LENGTH, length)
        .body(body)
        .map_err(io::Error::other)?;
    for (name, value) in rules.settings.headers_for(path) {
        response.headers_mut().insert(name, value.clone());
    }
    Ok(response)
}

fn accepts_gzip(request: &HeaderMap) -> bool {
    let offers = request.get_all(ACCEPT_ENCODING).iter().filter_map(|value| value.to_str().ok());
    offers.flat_map(|list| list.split(',')).any(|offer| {
        let (name, weight) = offer.split_once(';').unwrap_or((offer, "q=1"));
        name.trim().eq_ignore_ascii_case("gzip") && weight.contains(|digit| matches!(digit, '1'..='9'))
    })
}

/// The site may have changed since its directory was opened. A copy has its file's mtime, so that would show.
fn open_copy(path: &Path, known: &DecodedFile) -> Option<(File, u64)> {
    let (size, copy) = (known.gzip_size.filter(|size| *size > 0)?, File::open(path).ok()?);
    copy.metadata().is_ok_and(|found| (found.len(), found.mtime()) == (size, known.modified)).then_some((copy, size))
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
    let tag = headers.get(ETAG).filter(|_| headers.contains_key(CONTENT_ENCODING)).and_then(|tag| tag.to_str().ok());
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
        for (text, part) in
            [("bytes=0-0", 0..1), ("bytes=4-", 4..10), ("bytes=-3", 7..10), ("bytes=-99", 0..10), ("bytes=8-99", 8..10)]
        {
            assert_eq!(range(text), Some(part), "{text}");
        }
        assert!(["bytes=10-", "bytes=11-12", "bytes=-0"].iter().all(|text| range(text).unwrap().is_empty()));
        assert!(["bytes=5-2", "bytes=0-1,3-4", "bytes=-", "lines=1-2"].iter().all(|text| range(text).is_none()));
    }
}
