//! A site as a WACZ file, for ReplayWeb.page or pywb.
//!
//! Those tools know no server rules. So each URL that answers is put to the mirror's own resolver, and the reply is recorded.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use futures_util::FutureExt;
use http::header::LOCATION;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use url::Url;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::destination::Destination;
use super::warc::{self, Index, Payload, Tally};
use super::{BUFFER_SIZE, BackupError, Progress};
use crate::clock::{self, Timestamp};
use crate::data::DataDir;
use crate::data::store::Version;
use crate::disk::At;
use crate::serve::{ESCAPED, Rules, Wanted, reply_from_inventory};
use crate::wisp::SiteName;

type Zip = ZipWriter<BufWriter<File>>;

pub fn is_wacz(path: &Path) -> bool {
    path.to_string_lossy().to_lowercase().ends_with(".wacz")
}

pub struct Wacz<'a> {
    pub data: &'a DataDir,
    pub site: &'a SiteName,
    /// Where the site is filed. It ends in a slash.
    pub base: &'a Url,
    pub progress: &'a Progress,
}

impl Wacz<'_> {
    /// Each version, oldest first, becomes a capture at its own date. This blocks its thread, and the caller must hold
    /// the blob store's lock.
    pub fn export(&self, versions: &[Version], to: &Path, force: bool) -> Result<(), BackupError> {
        let destination = Destination::prepare(to, false, force, self.data.tree.root())?;
        let mut zip = ZipWriter::new(BufWriter::with_capacity(BUFFER_SIZE, destination.create_file()?));
        let (mut index, mut pages, mut date) = (Index::default(), Vec::new(), -1000);
        self.progress
            .expect(versions.iter().map(|version| version.size).max().unwrap_or(0));
        let path = format!("archive/{}", warc::FILE_NAME);
        // Records are read by their offset, so this member must not be deflated.
        let mut archive = start(&mut zip, &path, CompressionMethod::Stored).at("write", to)?;
        warc::write_info(&mut archive).at("write", to)?;
        for (position, version) in versions.iter().enumerate() {
            // A capture is known by its second, so two versions cannot share one.
            date = version.published_at.max(date + 1000);
            let rules = Rules::of_version(self.data, self.site, version.name(), &BTreeSet::new()).at("write", to)?;
            for path in addresses(&rules) {
                self.progress.check_stop()?;
                let page = self
                    .capture(&rules, (&path, date), &mut archive, &mut index)
                    .at("write", to)?;
                pages.extend(page.filter(|_| path == "/" || position + 1 == versions.len()));
            }
        }
        let resources = vec![resource(&path, archive)];
        if let Some(url) = index.case_collision() {
            tracing::warn!("replay tools ignore letter case, so they will confuse {url} with another URL");
        }
        self.finish(zip, resources, &index, &pages, date).at("write", to)?;
        destination.finish(&[])
    }

    /// Records the reply for a path, unless it is an error. Returns its line for the list of pages, if it is one.
    fn capture(
        &self,
        rules: &Rules,
        (path, date): (&str, Timestamp),
        archive: &mut Tally<&mut Zip>,
        index: &mut Index,
    ) -> io::Result<Option<String>> {
        let Ok(request) = http::Request::get(escaped(path)).body(()) else {
            return Ok(None);
        };
        let (response, wanted) = reply_from_inventory(rules, &request.into_parts().0)?;
        let (mut response, body) = response.into_parts();
        if response.status.as_u16() >= 400 {
            return Ok(None);
        }
        let url = self
            .base
            .join(&format!(".{}", escaped(path)))
            .map_err(io::Error::other)?;
        let local = response
            .headers
            .get(LOCATION)
            .and_then(|to| to.to_str().ok())
            .filter(|to| to.starts_with('/') && !to.starts_with("//"));
        if let Some(Ok(absolute)) = local
            .and_then(|to| self.base.join(&format!(".{to}")).ok())
            .map(|to| to.as_str().try_into())
        {
            response.headers.insert(LOCATION, absolute);
        }
        if let Some(Wanted { file, .. }) = wanted {
            let content = self
                .progress
                .watch(self.data.blobs.read_file(file).map_err(io::Error::other)?);
            index.write_response(
                archive,
                (&url, date),
                &response,
                Payload {
                    content,
                    size: file.size,
                    sha256: file.sha256,
                },
            )?;
        } else {
            // A listing or a redirect, whose body is in memory already.
            let page = axum::body::to_bytes(body, usize::MAX)
                .now_or_never()
                .and_then(Result::ok)
                .unwrap_or_default();
            let payload = Payload {
                content: &page[..],
                size: page.len() as u64,
                sha256: Sha256::digest(&page).into(),
            };
            index.write_response(archive, (&url, date), &response, payload)?;
        }
        let is_html = response
            .headers
            .get(http::header::CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        let is_page = is_html && response.status == 200 && !path.ends_with("/index.html");
        Ok(is_page.then(|| json!({ "url": url.as_str(), "ts": clock::rfc3339(date), "title": path }).to_string()))
    }

    fn finish(
        &self,
        mut zip: Zip,
        mut resources: Vec<Value>,
        index: &Index,
        pages: &[String],
        date: Timestamp,
    ) -> io::Result<()> {
        let mut add = |path: &str, write: &dyn Fn(&mut Tally<&mut Zip>) -> io::Result<()>| {
            let mut member = start(&mut zip, path, CompressionMethod::Deflated)?;
            write(&mut member).map(|()| resource(path, member))
        };
        resources.push(add("indexes/index.cdx", &|out| index.write(out))?);
        let header = json!({ "format": "json-pages-1.0", "id": "pages", "title": "All Pages" }).to_string();
        resources.push(add("pages/pages.jsonl", &|out| {
            [&header]
                .into_iter()
                .chain(pages)
                .try_for_each(|line| writeln!(out, "{line}"))
        })?);
        let mut package = json!({
            "profile": "data-package",
            "wacz_version": "1.1.1",
            "title": self.site.to_string(),
            "created": clock::rfc3339(clock::now()),
            "software": warc::SOFTWARE,
            "resources": resources,
        });
        if pages
            .iter()
            .any(|line| line.contains(&json!(self.base.as_str()).to_string()))
        {
            (package["mainPageUrl"], package["mainPageDate"]) =
                (self.base.as_str().into(), clock::rfc3339(date).into());
        }
        let package = add("datapackage.json", &|out| write!(out, "{package:#}"))?;
        add("datapackage-digest.json", &|out| {
            write!(out, "{}", json!({ "path": package["path"], "hash": package["hash"] }))
        })?;
        zip.finish()?.flush()
    }
}

/// Every decoded path that may answer. Those that a placeholder or a single-page app would answer cannot be listed.
fn addresses(rules: &Rules) -> BTreeSet<String> {
    let files = || rules.inventory.files.keys().map(|path| format!("/{path}"));
    let directories = rules
        .inventory
        .directories
        .iter()
        .flat_map(|path| [format!("/{path}"), format!("/{path}/")]);
    let clean = files().filter_map(|path| {
        Some(
            path.strip_suffix(".html")
                .filter(|_| rules.settings.clean_urls)?
                .to_owned(),
        )
    });
    files()
        .chain(directories)
        .chain(clean)
        .chain(rules.redirects.fixed_paths())
        .chain(["/".into()])
        .collect()
}

/// As a browser would escape a link to it.
fn escaped(path: &str) -> String {
    percent_encoding::utf8_percent_encode(path, ESCAPED).to_string()
}

fn start<'a>(zip: &'a mut Zip, path: &str, method: CompressionMethod) -> io::Result<Tally<&'a mut Zip>> {
    zip.start_file(
        path,
        SimpleFileOptions::default()
            .compression_method(method)
            .large_file(method == CompressionMethod::Stored),
    )?;
    Ok(Tally::new(zip))
}

fn resource(path: &str, member: Tally<&mut Zip>) -> Value {
    let hash = format!("sha256:{}", hex::encode(member.hasher.finalize()));
    json!({ "name": path.rsplit('/').next(), "path": path, "hash": hash, "bytes": member.size })
}
