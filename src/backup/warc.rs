//! Writes WARC 1.1 records, each as a gzip member of its own, and the CDXJ index that finds them.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Read, Write};
use std::rc::Rc;

use flate2::Compression;
use flate2::write::GzEncoder;
use http::response::Parts;
use serde_json::json;
use sha2::{Digest, Sha256};
use url::{Position, Url};

use crate::clock::{self, Timestamp};
use crate::wisp::media;

pub const FILE_NAME: &str = "data.warc.gz";
pub const SOFTWARE: &str = concat!("wisp-mirror ", env!("CARGO_PKG_VERSION"));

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
pub struct Payload<R> {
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
    offset: u64,
    length: u64,
}

#[derive(Default)]
pub struct Index {
    /// By the key that the index is sorted by, and the URL.
    captures: BTreeMap<(String, Rc<str>), Vec<Capture>>,
    /// Where each body was first written.
    originals: HashMap<[u8; 32], (Rc<str>, Timestamp)>,
    media_types: HashMap<String, Rc<str>>,
}

pub fn write_info<W: Write>(out: &mut Tally<W>) -> io::Result<()> {
    let fields = format!("software: {SOFTWARE}\r\nformat: WARC File Format 1.1\r\n");
    let headers = format!("WARC-Filename: {FILE_NAME}\r\nContent-Type: application/warc-fields\r\n");
    write_record(
        out,
        ("warcinfo", clock::now(), &headers),
        fields.len() as u64,
        fields.as_bytes(),
        Compression::default(),
    )
}

impl Index {
    /// Writes a response, or a revisit if its body has been written before.
    pub fn write_response<W: Write>(
        &mut self,
        out: &mut Tally<W>,
        (url, date): (&Url, Timestamp),
        response: &Parts,
        payload: Payload<impl Read>,
    ) -> io::Result<()> {
        let mut head = format!("HTTP/1.1 {}\r\n", response.status).into_bytes();
        for (name, value) in response
            .headers
            .iter()
            .filter(|(name, _)| *name != http::header::CONTENT_LENGTH)
        {
            head.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        head.extend(format!("content-length: {}\r\n\r\n", payload.size).bytes());
        let content_type = response
            .headers
            .get(http::header::CONTENT_TYPE)
            .and_then(|value| value.to_str().ok());
        let mut media_type = content_type
            .and_then(|text| text.split(';').next())
            .unwrap_or(media::UNKNOWN);
        let (offset, digest, address) = (out.size, hex::encode(payload.sha256), Rc::<str>::from(url.as_str()));
        let mut headers = format!(
            "WARC-Target-URI: {url}\r\nWARC-Payload-Digest: sha256:{digest}\r\nContent-Type: application/http; msgtype=response\r\n"
        );
        if let Some((first_url, first_date)) = self.originals.get(&payload.sha256).filter(|_| payload.size > 0) {
            headers += &format!(
                "WARC-Refers-To-Target-URI: {first_url}\r\nWARC-Refers-To-Date: {}\r\n",
                clock::rfc3339(*first_date)
            );
            headers += "WARC-Profile: http://netpreserve.org/warc/1.1/revisit/identical-payload-digest\r\n";
            write_record(
                out,
                ("revisit", date, &headers),
                head.len() as u64,
                &head[..],
                Compression::default(),
            )?;
            media_type = "warc/revisit";
        } else {
            let level = if media::is_compressible(media_type) {
                Compression::default()
            } else {
                Compression::fast()
            };
            write_record(
                out,
                ("response", date, &headers),
                head.len() as u64 + payload.size,
                head.chain(payload.content),
                level,
            )?;
            self.originals.insert(payload.sha256, (address.clone(), date));
        }
        let media_type = self
            .media_types
            .entry(media_type.to_owned())
            .or_insert_with(|| media_type.into())
            .clone();
        let capture = Capture {
            date,
            status: response.status.as_u16(),
            media_type,
            sha256: payload.sha256,
            offset,
            length: out.size - offset,
        };
        self.captures
            .entry((sort_key(url), address))
            .or_insert_with(|| Vec::with_capacity(1))
            .push(capture);
        Ok(())
    }

    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let (mut urls, mut lines) = (self.captures.iter().peekable(), Vec::new());
        while let Some(((key, url), captures)) = urls.next() {
            lines.extend(captures.iter().map(|capture| {
                let time = String::from_iter(clock::rfc3339(capture.date).chars().filter(char::is_ascii_digit));
                let (digest, status) = (format!("sha256:{}", hex::encode(capture.sha256)), capture.status.to_string());
                let (offset, length) = (capture.offset.to_string(), capture.length.to_string());
                let fields = json!({ "url": **url, "mime": *capture.media_type, "status": status, "digest": digest, "offset": offset, "length": length, "filename": FILE_NAME });
                format!("{key} {time} {fields}\n")
            }));
            if urls.peek().is_none_or(|((next, _), _)| next != key) {
                lines.sort();
                lines.drain(..).try_for_each(|line| out.write_all(line.as_bytes()))?;
            }
        }
        Ok(())
    }

    /// A URL that differs from another only in letter case. Replay tools cannot tell the two apart.
    pub fn case_collision(&self) -> Option<&str> {
        let mut pairs = self.captures.keys().zip(self.captures.keys().skip(1));
        pairs
            .find(|((a, a_url), (b, b_url))| a == b && a_url.trim_end_matches('/') != b_url.trim_end_matches('/'))
            .map(|((_, url), _)| &**url)
    }
}

fn write_record(
    out: &mut impl Write,
    (kind, date, headers): (&str, Timestamp, &str),
    size: u64,
    mut block: impl Read,
    level: Compression,
) -> io::Result<()> {
    // The fixed digits make it a random UUID, of version 4.
    let id = format!("{:032x}", fastrand::u128(..));
    let id = format!(
        "{}-{}-4{}-8{}-{}",
        &id[..8],
        &id[8..12],
        &id[13..16],
        &id[17..20],
        &id[20..]
    );
    let (mut member, date) = (GzEncoder::new(out, level), clock::rfc3339(date));
    let start = format!("WARC/1.1\r\nWARC-Type: {kind}\r\nWARC-Record-ID: <urn:uuid:{id}>\r\nWARC-Date: {date}\r\n");
    member.write_all(format!("{start}{headers}Content-Length: {size}\r\n\r\n").as_bytes())?;
    io::copy(&mut block, &mut member)?;
    member.write_all(b"\r\n\r\n")?;
    member.finish().map(drop)
}

/// The URL as pywb looks it up: its host reversed, in lower case, without `www.` or a last slash, and with as few
/// escapes as possible.
fn sort_key(url: &Url) -> String {
    const ESCAPED: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS.add(b' ').add(b'#').add(b'%');
    let host = url.host_str().unwrap_or_default();
    let host = Vec::from_iter(host.strip_prefix("www.").unwrap_or(host).rsplit('.')).join(",");
    let path = Vec::from_iter(percent_encoding::percent_decode_str(url.path().trim_end_matches('/')));
    let path = if path.is_empty() {
        "/".into()
    } else {
        percent_encoding::percent_encode(&path, ESCAPED).to_string()
    };
    format!("{host}{}){path}", &url[Position::AfterHost..Position::AfterPort]).to_lowercase()
}
