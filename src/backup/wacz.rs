//! A site as a WACZ file, for ReplayWeb.page or pywb.
//!
//! A WACZ is a zip with a WARC file of recorded responses, an index of them, a list of pages, and the hashes of
//! all three.
//!
//! Replay tools know nothing of `_redirects` or a site's settings. So each URL that may answer is put to the
//! mirror's own resolver, and the reply is recorded.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use futures_util::FutureExt;
use http::header::{CONTENT_TYPE, LOCATION};
use http::response::Parts;
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use url::Url;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::destination::{Destination, IfExists, OutputKind};
use super::warc::{self, Tally, WarcIndex, WarcPayload};
use super::{BUFFER_SIZE, BackupError, Progress};
use crate::clock::{self, Timestamp};
use crate::data::DataDir;
use crate::data::store::Version;
use crate::disk::At;
use crate::serve::{ESCAPED, Rules, Wanted, reply_from_inventory};
use crate::wisp::SiteName;

type Zip = ZipWriter<BufWriter<File>>;
/// A file of the zip that is being written. The package lists each one's size and hash.
type ZipMember<'a> = Tally<&'a mut Zip>;

/// Replay tools know a capture by its second, so two versions are dated at least this many milliseconds apart.
const MIN_CAPTURE_GAP: Timestamp = 1000;

pub fn is_wacz(path: &Path) -> bool {
    path.to_string_lossy().to_lowercase().ends_with(".wacz")
}

/// The export of one site.
pub struct Wacz<'a> {
    pub data: &'a DataDir,
    pub site: &'a SiteName,
    /// The URL under which replay tools will find the site. It ends in a slash.
    pub base: &'a Url,
    pub progress: &'a Progress,
}

/// What has been written to the WARC file.
struct Recording {
    index: WarcIndex,
    /// The lines of the list of pages.
    pages: Vec<String>,
    /// The date of the version that is being captured, and in the end that of the last.
    date: Timestamp,
}

impl Wacz<'_> {
    /// Each version, oldest first, becomes a capture at its own date. This blocks its thread, and the caller must hold
    /// the blob store's lock.
    pub fn export(&self, versions: &[Version], to: &Path, force: bool) -> Result<(), BackupError> {
        let destination =
            Destination::prepare(to, OutputKind::File, IfExists::from_force(force), self.data.tree.root())?;
        let output = BufWriter::with_capacity(BUFFER_SIZE, destination.create_file()?);
        let mut zip = ZipWriter::new(output);
        // This is an estimate. Versions share most of their files, and each is written only once.
        let largest = versions.iter().map(|version| version.size).max();
        self.progress.expect(largest.unwrap_or(0));

        let warc_path = format!("archive/{}", warc::FILE_NAME);
        // Records are read by their offset, so this member must not be deflated.
        let mut warc = start_member(&mut zip, &warc_path, CompressionMethod::Stored).at("write", to)?;
        warc::write_info(&mut warc).at("write", to)?;
        let recording = self.record_versions(versions, &mut warc, to)?;
        let warc_resource = describe_member(&warc_path, warc);

        if let Some(url) = recording.index.case_collision() {
            tracing::warn!("replay tools ignore letter case, so they will confuse {url} with another URL");
        }
        self.finish(zip, warc_resource, &recording).at("write", to)?;
        destination.finish(&[])
    }

    /// `to` is for error messages.
    fn record_versions(
        &self,
        versions: &[Version],
        warc: &mut ZipMember<'_>,
        to: &Path,
    ) -> Result<Recording, BackupError> {
        let mut recording = Recording {
            index: WarcIndex::default(),
            pages: Vec::new(),
            // The first version then keeps its own date.
            date: -MIN_CAPTURE_GAP,
        };
        for (position, version) in versions.iter().enumerate() {
            let is_last_version = position + 1 == versions.len();
            recording.date = version.published_at.max(recording.date + MIN_CAPTURE_GAP);
            let rules = Rules::of_version(self.data, self.site, version.name(), &BTreeSet::new()).at("write", to)?;

            for path in paths_that_may_answer(&rules) {
                self.progress.check_stop()?;
                let page = self.capture(&rules, &path, warc, &mut recording).at("write", to)?;
                // The list has every page of the last version, but only the front page of the earlier ones.
                if let Some(page) = page
                    && (is_last_version || path == "/")
                {
                    recording.pages.push(page);
                }
            }
        }
        Ok(recording)
    }

    /// Records the reply for a path, unless it is an error. Returns its line for the list of pages, if it is a page.
    fn capture(
        &self,
        rules: &Rules,
        path: &str,
        warc: &mut ZipMember<'_>,
        recording: &mut Recording,
    ) -> io::Result<Option<String>> {
        let escaped_path = escaped(path);
        let Ok(request) = http::Request::get(&escaped_path).body(()) else {
            return Ok(None);
        };
        let (request, ()) = request.into_parts();
        let (response, wanted) = reply_from_inventory(rules, &request)?;
        let (mut response, body) = response.into_parts();
        if response.status.as_u16() >= 400 {
            return Ok(None);
        }

        let url = self.url_of(&escaped_path).map_err(io::Error::other)?;
        if let Some(location) = self.absolute_location(&response) {
            response.headers.insert(LOCATION, location);
        }

        let date = recording.date;
        if let Some(Wanted { file, .. }) = wanted {
            let content = self.data.blobs.read_file(file).map_err(io::Error::other)?;
            let payload = WarcPayload {
                content: self.progress.watch(content),
                size: file.size,
                sha256: file.sha256,
            };
            recording.index.write_response(warc, &url, date, &response, payload)?;
        } else {
            // This is a directory's listing or a redirect. Its body is in memory, so reading it never has to wait.
            let read = axum::body::to_bytes(body, usize::MAX).now_or_never();
            let content = read.and_then(Result::ok).unwrap_or_default();
            let payload = WarcPayload {
                content: &content[..],
                size: content.len() as u64,
                sha256: Sha256::digest(&content).into(),
            };
            recording.index.write_response(warc, &url, date, &response, payload)?;
        }

        if !is_page(path, &response) {
            return Ok(None);
        }
        let line = json!({ "url": url.as_str(), "ts": clock::rfc3339(date), "title": path });
        Ok(Some(line.to_string()))
    }

    /// Takes a path from the site's root. The dot keeps it under the base, which may have a path of its own.
    fn url_of(&self, escaped_path: &str) -> Result<Url, url::ParseError> {
        self.base.join(&format!(".{escaped_path}"))
    }

    /// The whole URL that a redirect leads to, if it leads to a path of this site.
    fn absolute_location(&self, response: &Parts) -> Option<HeaderValue> {
        let location = response.headers.get(LOCATION)?.to_str().ok()?;
        let is_path = location.starts_with('/') && !location.starts_with("//");
        if !is_path {
            return None;
        }
        let url = self.url_of(location).ok()?;
        url.as_str().try_into().ok()
    }

    /// Adds the members that describe the WARC file, and closes the zip.
    fn finish(&self, mut zip: Zip, warc_resource: Value, recording: &Recording) -> io::Result<()> {
        let index_resource = add_member(&mut zip, "indexes/index.cdx", |out| recording.index.write(out))?;
        let pages_resource = add_member(&mut zip, "pages/pages.jsonl", |out| write_pages(out, &recording.pages))?;

        let package = self.package(&[warc_resource, index_resource, pages_resource], recording);
        let package_resource = add_member(&mut zip, "datapackage.json", |out| write!(out, "{package:#}"))?;
        let digest = json!({ "path": package_resource["path"], "hash": package_resource["hash"] });
        add_member(&mut zip, "datapackage-digest.json", |out| write!(out, "{digest}"))?;

        zip.finish()?.flush()
    }

    /// The content of `datapackage.json`.
    fn package(&self, resources: &[Value], recording: &Recording) -> Value {
        let mut package = json!({
            "profile": "data-package",
            "wacz_version": "1.1.1",
            "title": self.site.to_string(),
            "created": clock::rfc3339(clock::now()),
            "software": warc::SOFTWARE,
            "resources": resources,
        });

        // With its quotes, the base matches only the front page's URL, and not those that start with it.
        let quoted_base = json!(self.base.as_str()).to_string();
        let has_front_page = recording.pages.iter().any(|line| line.contains(&quoted_base));
        if has_front_page {
            package["mainPageUrl"] = self.base.as_str().into();
            package["mainPageDate"] = clock::rfc3339(recording.date).into();
        }
        package
    }
}

/// The paths are not escaped. Those that a placeholder or a single-page app would answer cannot be listed.
fn paths_that_may_answer(rules: &Rules) -> BTreeSet<String> {
    let mut paths = BTreeSet::from(["/".to_owned()]);
    for file in rules.inventory.files.keys() {
        let path = format!("/{file}");
        if rules.settings.clean_urls
            && let Some(clean) = path.strip_suffix(".html")
        {
            paths.insert(clean.to_owned());
        }
        paths.insert(path);
    }
    for directory in &rules.inventory.directories {
        paths.insert(format!("/{directory}"));
        paths.insert(format!("/{directory}/"));
    }
    paths.extend(rules.redirects.fixed_paths());
    paths
}

/// An `index.html` does not count, since its directory is listed with the same content.
fn is_page(path: &str, response: &Parts) -> bool {
    let Some(content_type) = response.headers.get(CONTENT_TYPE) else {
        return false;
    };
    let is_html = content_type.as_bytes().starts_with(b"text/html");
    is_html && response.status == StatusCode::OK && !path.ends_with("/index.html")
}

/// Escapes a path as a browser would escape a link to it.
fn escaped(path: &str) -> String {
    percent_encoding::utf8_percent_encode(path, ESCAPED).to_string()
}

fn write_pages(out: &mut impl Write, pages: &[String]) -> io::Result<()> {
    let header = json!({ "format": "json-pages-1.0", "id": "pages", "title": "All Pages" }).to_string();
    writeln!(out, "{header}")?;
    for line in pages {
        writeln!(out, "{line}")?;
    }
    Ok(())
}

/// Adds a deflated member, whose content comes from `write`. Returns its entry for the package.
fn add_member(
    zip: &mut Zip,
    path: &str,
    write: impl FnOnce(&mut ZipMember<'_>) -> io::Result<()>,
) -> io::Result<Value> {
    let mut member = start_member(zip, path, CompressionMethod::Deflated)?;
    write(&mut member)?;
    Ok(describe_member(path, member))
}

fn start_member<'a>(zip: &'a mut Zip, path: &str, method: CompressionMethod) -> io::Result<ZipMember<'a>> {
    // The one member that is stored is the WARC file, which may pass 4 GiB.
    let may_be_large = method == CompressionMethod::Stored;
    let options = SimpleFileOptions::default()
        .compression_method(method)
        .large_file(may_be_large);
    zip.start_file(path, options)?;
    Ok(Tally::new(zip))
}

/// The member's entry among the package's `resources`.
fn describe_member(path: &str, member: ZipMember<'_>) -> Value {
    let name = path.rsplit('/').next();
    let hash = format!("sha256:{}", hex::encode(member.hasher.finalize()));
    json!({ "name": name, "path": path, "hash": hash, "bytes": member.size })
}
