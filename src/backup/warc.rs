//! Writes WARC 1.1 records, each as a gzip member of its own, and the CDXJ index that finds them.
//!
//! A replay tool looks a URL up in the index, and decompresses only the member at that offset. A body that several
//! URLs or versions share is written once. The later records are *revisits*, which refer to the first.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Read, Write};
use std::rc::Rc;

use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::response::Parts;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde_json::json;
use sha2::{Digest, Sha256};
use url::{Position, Url};

use crate::clock::{self, Timestamp};
use crate::wisp::media;

pub const FILE_NAME: &str = "data.warc.gz";
pub const SOFTWARE: &str = concat!("wisp-mirror ", env!("CARGO_PKG_VERSION"));

/// The media type under which the index lists a revisit.
const REVISIT_TYPE: &str = "warc/revisit";
/// All that stays escaped in the path of a sort key, besides bytes that are not ASCII.
const ESCAPED_IN_SORT_KEY: &AsciiSet = &CONTROLS.add(b' ').add(b'#').add(b'%');

/// Counts and hashes what passes through it.
pub struct Tally<W> {
    inner: W,
    pub size: u64,
    pub hasher: Sha256,
}

impl<W> Tally<W> {
    pub fn new(inner: W) -> Self {
        Self {
            inner,
            size: 0,
            hasher: Sha256::new(),
        }
    }
}

impl<W: Write> Write for Tally<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = self.inner.write(bytes)?;
        self.size += length as u64;
        self.hasher.update(&bytes[..length]);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

/// The body of a response.
pub struct WarcPayload<R> {
    pub content: R,
    pub size: u64,
    pub sha256: [u8; 32],
}

/// One line of the index. There is one for each URL of each version, so it is kept small.
struct Capture {
    date: Timestamp,
    status: u16,
    media_type: Rc<str>,
    sha256: [u8; 32],
    /// Where the record's gzip member starts in the WARC file.
    offset: u64,
    /// The member's compressed size.
    length: u64,
}

impl Capture {
    fn to_line(&self, url: &CapturedUrl) -> String {
        let time: String = clock::rfc3339(self.date).chars().filter(char::is_ascii_digit).collect();
        let fields = json!({
            "url": *url.url,
            "mime": *self.media_type,
            "status": self.status.to_string(),
            "digest": format!("sha256:{}", hex::encode(self.sha256)),
            "offset": self.offset.to_string(),
            "length": self.length.to_string(),
            "filename": FILE_NAME,
        });
        format!("{} {time} {fields}\n", url.sort_key)
    }
}

/// A URL in the index. These sort as the index must, since `sort_key` comes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CapturedUrl {
    /// Several URLs can share one. See [`sort_key`].
    sort_key: String,
    url: Rc<str>,
}

/// The capture whose record holds a body.
struct FirstCapture {
    url: Rc<str>,
    date: Timestamp,
}

/// Writes the records of responses, and remembers where each is.
#[derive(Default)]
pub struct WarcIndex {
    captures: BTreeMap<CapturedUrl, Vec<Capture>>,
    /// By the hash of the body.
    first_captures: HashMap<[u8; 32], FirstCapture>,
    /// One copy of each media type, which the captures share.
    media_types: HashMap<String, Rc<str>>,
}

/// What a record says about itself.
struct WarcHeader {
    kind: &'static str,
    date: Timestamp,
    /// The fields that are particular to this record, each with its line ending.
    fields: String,
    /// The size of what follows the header.
    block_size: u64,
}

/// Writes the record that opens a WARC file.
pub fn write_info<W: Write>(out: &mut Tally<W>) -> io::Result<()> {
    let block = format!("software: {SOFTWARE}\r\nformat: WARC File Format 1.1\r\n");
    let header = WarcHeader {
        kind: "warcinfo",
        date: clock::now(),
        fields: format!("WARC-Filename: {FILE_NAME}\r\nContent-Type: application/warc-fields\r\n"),
        block_size: block.len() as u64,
    };
    write_record(out, &header, block.as_bytes(), Compression::default())
}

impl WarcIndex {
    /// Writes a response, or a revisit if its body has been written before.
    pub fn write_response<W: Write>(
        &mut self,
        out: &mut Tally<W>,
        url: &Url,
        date: Timestamp,
        response: &Parts,
        payload: WarcPayload<impl Read>,
    ) -> io::Result<()> {
        let head = http_head(response, payload.size);
        let shared_url = Rc::<str>::from(url.as_str());
        let offset = out.size;

        let mut fields = format!("WARC-Target-URI: {url}\r\n");
        fields += &format!("WARC-Payload-Digest: sha256:{}\r\n", hex::encode(payload.sha256));
        fields += "Content-Type: application/http; msgtype=response\r\n";

        let media_type;
        if payload.size > 0
            && let Some(first) = self.first_captures.get(&payload.sha256)
        {
            media_type = REVISIT_TYPE;
            let header = WarcHeader {
                kind: "revisit",
                date,
                fields: fields + &revisit_fields(first),
                block_size: head.len() as u64,
            };
            write_record(out, &header, &head[..], Compression::default())?;
        } else {
            media_type = media_type_of(response).unwrap_or(media::UNKNOWN);
            let header = WarcHeader {
                kind: "response",
                date,
                fields,
                block_size: head.len() as u64 + payload.size,
            };
            write_record(out, &header, head.chain(payload.content), compression_for(media_type))?;
            let url = shared_url.clone();
            self.first_captures.insert(payload.sha256, FirstCapture { url, date });
        }

        let capture = Capture {
            date,
            status: response.status.as_u16(),
            media_type: self.share(media_type),
            sha256: payload.sha256,
            offset,
            length: out.size - offset,
        };
        let key = CapturedUrl {
            sort_key: sort_key(url),
            url: shared_url,
        };
        // An empty `Vec` would grow to four at once, and most URLs have a single capture.
        let captures = self.captures.entry(key).or_insert_with(|| Vec::with_capacity(1));
        captures.push(capture);
        Ok(())
    }

    fn share(&mut self, media_type: &str) -> Rc<str> {
        let entry = self.media_types.entry(media_type.to_owned());
        entry.or_insert_with(|| media_type.into()).clone()
    }

    /// Writes the index, whose lines must be sorted.
    ///
    /// The lines of URLs that share a sort key interleave by date. So each such group is collected and sorted, which
    /// avoids holding all lines in memory at once.
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let mut urls = self.captures.iter().peekable();
        let mut group = Vec::new();
        while let Some((url, captures)) = urls.next() {
            for capture in captures {
                group.push(capture.to_line(url));
            }

            let is_end_of_group = urls.peek().is_none_or(|(next, _)| next.sort_key != url.sort_key);
            if is_end_of_group {
                group.sort();
                for line in group.drain(..) {
                    out.write_all(line.as_bytes())?;
                }
            }
        }
        Ok(())
    }

    /// A URL that differs from another only in letter case. Replay tools cannot tell the two apart.
    pub fn case_collision(&self) -> Option<&str> {
        let urls = self.captures.keys();
        for (one, next) in urls.clone().zip(urls.skip(1)) {
            // A directory is captured with and without its slash, and those two share a sort key as well.
            let differs_beyond_slash = one.url.trim_end_matches('/') != next.url.trim_end_matches('/');
            if one.sort_key == next.sort_key && differs_beyond_slash {
                return Some(&one.url);
            }
        }
        None
    }
}

/// The status line and the headers, as HTTP/1.1 sends them.
fn http_head(response: &Parts, body_size: u64) -> Vec<u8> {
    let mut head = format!("HTTP/1.1 {}\r\n", response.status).into_bytes();
    for (name, value) in &response.headers {
        if name != CONTENT_LENGTH {
            head.extend_from_slice(name.as_str().as_bytes());
            head.extend_from_slice(b": ");
            head.extend_from_slice(value.as_bytes());
            head.extend_from_slice(b"\r\n");
        }
    }
    head.extend(format!("content-length: {body_size}\r\n\r\n").bytes());
    head
}

/// The `Content-Type` without its parameters.
fn media_type_of(response: &Parts) -> Option<&str> {
    let content_type = response.headers.get(CONTENT_TYPE)?.to_str().ok()?;
    content_type.split(';').next()
}

fn compression_for(media_type: &str) -> Compression {
    if media::is_compressible(media_type) {
        Compression::default()
    } else {
        Compression::fast()
    }
}

fn revisit_fields(first: &FirstCapture) -> String {
    let mut fields = format!("WARC-Refers-To-Target-URI: {}\r\n", first.url);
    fields += &format!("WARC-Refers-To-Date: {}\r\n", clock::rfc3339(first.date));
    fields += "WARC-Profile: http://netpreserve.org/warc/1.1/revisit/identical-payload-digest\r\n";
    fields
}

fn write_record(out: &mut impl Write, header: &WarcHeader, mut block: impl Read, level: Compression) -> io::Result<()> {
    let mut text = String::from("WARC/1.1\r\n");
    text += &format!("WARC-Type: {}\r\n", header.kind);
    text += &format!("WARC-Record-ID: <urn:uuid:{}>\r\n", random_uuid());
    text += &format!("WARC-Date: {}\r\n", clock::rfc3339(header.date));
    text += &header.fields;
    text += &format!("Content-Length: {}\r\n\r\n", header.block_size);

    let mut member = GzEncoder::new(out, level);
    member.write_all(text.as_bytes())?;
    io::copy(&mut block, &mut member)?;
    member.write_all(b"\r\n\r\n")?;
    member.finish()?;
    Ok(())
}

fn random_uuid() -> String {
    let digits = format!("{:032x}", fastrand::u128(..));
    // The fixed 4 and 8 mark it as a random UUID, of version 4.
    format!(
        "{}-{}-4{}-8{}-{}",
        &digits[..8],
        &digits[8..12],
        &digits[13..16],
        &digits[17..20],
        &digits[20..]
    )
}

/// The URL as pywb looks it up: its host reversed, in lower case, without `www.` or a last slash, and with as few
/// escapes as possible. For example, `https://www.example.com/Docs/` gives `com,example)/docs`.
fn sort_key(url: &Url) -> String {
    let host = url.host_str().unwrap_or_default();
    let host = host.strip_prefix("www.").unwrap_or(host);
    let labels: Vec<&str> = host.rsplit('.').collect();
    let reversed_host = labels.join(",");
    let port = &url[Position::AfterHost..Position::AfterPort];

    let decoded_path: Vec<u8> = percent_decode_str(url.path().trim_end_matches('/')).collect();
    let path = if decoded_path.is_empty() {
        "/".into()
    } else {
        percent_encode(&decoded_path, ESCAPED_IN_SORT_KEY).to_string()
    };
    format!("{reversed_host}{port}){path}").to_lowercase()
}
