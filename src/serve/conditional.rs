//! ETags and byte ranges: whether a visitor has a file already, and which part of it they want.
//!
//! A strong ETag names exact bytes, so a file has two: one for its plain form and one for its compressed form.

use std::ops::Range;

use axum::response::Response;
use headers::{ETag, HeaderMapExt, IfNoneMatch, IfRange};
use http::header::{CONTENT_ENCODING, ETAG, RANGE};
use http::{HeaderMap, HeaderValue};
use http_range::{HttpRange, HttpRangeParseError};

/// How much of a file to send.
#[derive(Debug, PartialEq, Eq)]
pub enum AskedRange {
    Whole,
    /// The range is never empty.
    Part(Range<u64>),
    /// The request asks only for bytes that the file does not have.
    Unsatisfiable,
}

/// Returns the ETag in `If-None-Match` that matches this content, in its plain or its compressed form.
pub fn held_tag(request: &HeaderMap, plain_tag: &str) -> Option<String> {
    let held = request.typed_get::<IfNoneMatch>()?;
    let our_tags = [plain_tag.to_owned(), compressed_tag(plain_tag)];
    our_tags.into_iter().find(|tag| is_held(&held, tag))
}

fn is_held(held: &IfNoneMatch, tag: &str) -> bool {
    let Ok(tag) = tag.parse::<ETag>() else {
        return false;
    };
    // The precondition is that none of the visitor's tags matches.
    !held.precondition_passes(&tag)
}

/// Which part of a file the request asks for, given the file's ETag and size.
pub fn asked_range(request: &HeaderMap, tag: &str, size: u64) -> AskedRange {
    let Some(asked) = request.get(RANGE) else {
        return AskedRange::Whole;
    };
    if !passes_if_range(request, tag) {
        return AskedRange::Whole;
    }

    let ranges = HttpRange::parse_bytes(asked.as_bytes(), size);
    match ranges.as_deref() {
        Ok([only]) if only.length == 0 => AskedRange::Unsatisfiable,
        Ok([only]) => AskedRange::Part(only.start..only.start + only.length),
        Err(HttpRangeParseError::NoOverlap) => AskedRange::Unsatisfiable,
        // A server may answer a request for several ranges, or a malformed one, with the whole file.
        _ => AskedRange::Whole,
    }
}

/// A visitor who resumes a download sends `If-Range`, and wants a part only if the file is still the same.
fn passes_if_range(request: &HeaderMap, tag: &str) -> bool {
    match request.typed_try_get::<IfRange>() {
        Ok(None) => true,
        Ok(Some(held)) => {
            let current = tag.parse::<ETag>().ok();
            !held.is_modified(current.as_ref(), None)
        }
        Err(_) => false,
    }
}

/// Turns `"abc"` into `"abc-gzip"`.
fn compressed_tag(plain_tag: &str) -> String {
    format!("{}-gzip\"", plain_tag.trim_end_matches('"'))
}

/// Gives a compressed response the ETag of the compressed form.
///
/// This is a layer of its own, because a response may be compressed after the code that made it has returned.
pub async fn mark_compressed(mut response: Response) -> Response {
    let headers = response.headers_mut();
    if headers.contains_key(CONTENT_ENCODING)
        && let Some(plain_tag) = headers.get(ETAG)
        && let Ok(plain_tag) = plain_tag.to_str()
        && let Ok(tag) = HeaderValue::try_from(compressed_tag(plain_tag))
    {
        headers.insert(ETAG, tag);
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_of_a_ten_byte_file() {
        for (text, expected) in [
            ("bytes=0-0", AskedRange::Part(0..1)),
            ("bytes=4-", AskedRange::Part(4..10)),
            ("bytes=-3", AskedRange::Part(7..10)),
            ("bytes=-99", AskedRange::Part(0..10)),
            ("bytes=8-99", AskedRange::Part(8..10)),
            ("bytes=10-", AskedRange::Unsatisfiable),
            ("bytes=11-12", AskedRange::Unsatisfiable),
            ("bytes=-0", AskedRange::Unsatisfiable),
            ("bytes=5-2", AskedRange::Whole),
            ("bytes=0-1,3-4", AskedRange::Whole),
            ("bytes=-", AskedRange::Whole),
            ("lines=1-2", AskedRange::Whole),
        ] {
            let mut request = HeaderMap::new();
            request.insert(RANGE, text.parse().unwrap());
            assert_eq!(asked_range(&request, "", 10), expected, "{text}");
        }
    }
}
