//! One file as a response: type, validators, ranges and the site's own headers.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use axum::body::Body;
use axum::response::Response;
use http::header::{
    ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_NONE_MATCH, IF_RANGE, RANGE,
    VARY,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use tokio::io::AsyncReadExt;
use tokio_util::io::ReaderStream;

use super::site::Rules;
use crate::wisp::media;

/// A file up to this size is read at once; a larger one streams in pieces of it.
const CHUNK_SIZE: u64 = 64 << 10;
const COMPRESSED: &str = "-gzip";

pub fn respond(
    mut file: File,
    path: &str,
    status: StatusCode,
    rules: &Rules,
    request: &HeaderMap,
) -> io::Result<Response> {
    let found = file.metadata()?;
    let known = rules.inventory.files.get(path);
    // By content, since a rule can lead one URL to two files of the same size and age.
    let tag = match known.filter(|known| (known.size, known.modified) == (found.len(), found.mtime())) {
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
    let content_type = media::content_type(path, known.and_then(|known| known.mime_type.as_deref()));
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

/// The tag under which the client already holds this content, in either encoding.
fn held_tag<'a>(request: &'a HeaderMap, tag: &'a str) -> Option<&'a str> {
    let offered = request.get_all(IF_NONE_MATCH).into_iter().filter_map(|value| value.to_str().ok());
    offered.flat_map(|list| list.split(',')).map(|held| held.trim().trim_start_matches("W/")).find_map(
        |held| match held {
            "*" => Some(tag),
            held => (held.replace(COMPRESSED, "") == tag).then_some(held),
        },
    )
}

/// `None` asks for the whole file, and an empty range for a part that it does not have.
fn asked_range(request: &HeaderMap, tag: &str, size: u64) -> Option<Range<u64>> {
    if request.get(IF_RANGE).is_some_and(|held| held != tag) {
        return None;
    }
    // Several ranges fail to parse here, and a server may answer those with the whole.
    let (first, last) = request.get(RANGE)?.to_str().ok()?.strip_prefix("bytes=")?.trim().split_once('-')?;
    Some(match (first, last) {
        ("", suffix) => size.saturating_sub(suffix.parse().ok()?)..size,
        (first, "") => first.parse().ok()?..size,
        (first, last) => {
            let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last).then(|| first..last.saturating_add(1).min(size))?
        }
    })
}

/// A strong ETag names exact bytes, so the compressed form needs one of its own.
pub async fn mark_compressed(mut response: Response) -> Response {
    let headers = response.headers_mut();
    let tag = headers.get(ETAG).filter(|_| headers.contains_key(CONTENT_ENCODING)).and_then(|tag| tag.to_str().ok());
    if let Some(Ok(tag)) = tag.map(|tag| HeaderValue::try_from(format!("{}{COMPRESSED}\"", tag.trim_end_matches('"'))))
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
