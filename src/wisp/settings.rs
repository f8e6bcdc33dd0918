//! Parses `place.wisp.settings`, the record in which an author says how a site is to be served.
//!
//! Parsing never fails. An invalid field is dropped with a warning, and the other fields still apply.

use http::{HeaderName, HeaderValue};
use wildmatch::WildMatch;

use super::SitePath;
use crate::atproto::cbor::Cbor;
use crate::text::excerpt;

const DEFAULT_INDEX_FILES: [&str; 2] = ["index.html", "index.htm"];

// These are the limits of the record's lexicon.
const MAX_INDEX_FILES: usize = 10;
const MAX_HEADERS: usize = 50;
const MAX_NAME_LENGTH: usize = 100;
const MAX_VALUE_LENGTH: usize = 1000;
const MAX_GLOB_LENGTH: usize = 500;

/// Headers that a site may not set: those that control message framing, instruct a proxy, or have an effect
/// beyond the site's own origin.
const FORBIDDEN: &str = "accept-ranges connection content-encoding content-length content-range date etag keep-alive \
    proxy-authenticate proxy-authorization proxy-connection status te trailer transfer-encoding upgrade x-sendfile \
    alt-svc clear-site-data expect-ct nel public-key-pins public-key-pins-report-only report-to set-cookie set-cookie2 \
    strict-transport-security";
/// nginx takes headers with this prefix as instructions to itself.
const FORBIDDEN_PREFIX: &str = "x-accel-";

/// How a site wants to be served. A site with no settings record gets the defaults.
#[derive(Debug)]
pub struct Settings {
    /// Whether a directory without an index file is answered with a list of its files.
    pub directory_listing: bool,
    /// Whether `/about` finds `about.html`.
    pub clean_urls: bool,
    /// The page of a single-page application. It answers, with status 200, for any path that has no page.
    pub spa_file: Option<SitePath>,
    /// The site's own page for status 404.
    pub not_found_file: Option<SitePath>,
    /// The file names to try for a directory, in order. Never empty.
    pub index_files: Vec<SitePath>,
    headers: Vec<CustomHeader>,
    pub warnings: Vec<String>,
}

/// A response header that the site asks for.
#[derive(Debug)]
struct CustomHeader {
    name: HeaderName,
    value: HeaderValue,
    /// The files that get the header, as a glob that starts with a slash. `None` means all of them.
    paths: Option<WildMatch>,
}

impl Settings {
    /// Reads a settings record. One that is absent or malformed gives the defaults.
    pub fn parse(record: Option<&[u8]>) -> Self {
        let keys = [
            "directoryListing",
            "cleanUrls",
            "spaMode",
            "custom404",
            "indexFiles",
            "headers",
        ];
        let fields = record.and_then(Cbor::whole).and_then(|record| record.fields(keys));
        let [
            directory_listing,
            clean_urls,
            spa_file,
            not_found_file,
            index_files,
            headers,
        ] = fields.unwrap_or_default();

        let mut warnings = Vec::new();
        let spa_file = parse_path("spaMode", spa_file, &mut warnings);
        let not_found_file = parse_path("custom404", not_found_file, &mut warnings);
        let index_files = parse_index_files(index_files, &mut warnings);
        let headers = parse_headers(headers, &mut warnings);

        Self {
            directory_listing: directory_listing.and_then(Cbor::bool).unwrap_or(false),
            clean_urls: clean_urls.and_then(Cbor::bool).unwrap_or(false),
            spa_file,
            not_found_file,
            index_files,
            headers,
            warnings,
        }
    }

    /// Roughly how many bytes of memory this takes. A glob takes four for each character.
    pub fn weight(&self) -> usize {
        self.headers.len() * (MAX_NAME_LENGTH + MAX_VALUE_LENGTH + 4 * MAX_GLOB_LENGTH)
    }

    /// Returns the custom headers for `file`, the file that a request resolved to. If two have the same name,
    /// the later one wins.
    pub fn headers_for<'a>(&'a self, file: &'a str) -> impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)> {
        self.headers
            .iter()
            .filter(move |header| header.applies_to(file))
            .map(|header| (&header.name, &header.value))
    }
}

/// Reads a path within the site. The author may have started it with `./` or `/`.
fn parse_path(field: &str, value: Option<Cbor>, warnings: &mut Vec<String>) -> Option<SitePath> {
    let text = value?.text()?;
    if text.is_empty() {
        return None;
    }

    let relative = text.trim_start_matches("./").trim_start_matches('/');
    let Ok(path) = SitePath::try_from(relative.to_owned()) else {
        warnings.push(format!(
            "settings: {field} \"{}\" is not a path in the site",
            excerpt(text)
        ));
        return None;
    };
    Some(path)
}

fn parse_index_files(list: Option<Cbor>, warnings: &mut Vec<String>) -> Vec<SitePath> {
    let mut index_files = Vec::new();
    for item in items_of(list).take(MAX_INDEX_FILES) {
        if let Some(path) = parse_path("indexFiles", Some(item), warnings) {
            index_files.push(path);
        }
    }

    if index_files.is_empty() {
        let defaults = DEFAULT_INDEX_FILES.iter().flat_map(|name| SitePath::join(None, name));
        index_files.extend(defaults);
    }
    index_files
}

fn parse_headers(list: Option<Cbor>, warnings: &mut Vec<String>) -> Vec<CustomHeader> {
    let has_too_many = items_of(list).nth(MAX_HEADERS).is_some();
    if has_too_many {
        warnings.push(format!("settings: only the first {MAX_HEADERS} headers are sent"));
    }

    let mut headers = Vec::new();
    for item in items_of(list).take(MAX_HEADERS) {
        match CustomHeader::parse(item) {
            Ok(header) => headers.push(header),
            Err(warning) => warnings.push(warning),
        }
    }
    headers
}

/// The items of a list. A field that is absent, or is not a list, has none.
fn items_of(list: Option<Cbor<'_>>) -> impl Iterator<Item = Cbor<'_>> {
    list.and_then(Cbor::items).into_iter().flatten()
}

impl CustomHeader {
    /// Reads one item of `headers`. An error is the warning for the site's author.
    fn parse(item: Cbor) -> Result<Self, String> {
        let [name, value, glob] = item.fields(["name", "value", "path"]).unwrap_or_default();
        let name = name.and_then(Cbor::text).unwrap_or_default().trim();
        let value = value.and_then(Cbor::text);
        let glob = glob.and_then(Cbor::text).unwrap_or_default();

        Self::new(name, value, glob).map_err(|why| format!("settings: header \"{}\" is not sent: {why}", excerpt(name)))
    }

    fn new(name: &str, value: Option<&str>, glob: &str) -> Result<Self, &'static str> {
        let name = header_name(name).ok_or("its name is invalid")?;
        if is_forbidden(&name) {
            return Err("a site may not set it");
        }

        let Some(value) = value.and_then(header_value) else {
            return Err("its value is invalid or longer than 1000 bytes");
        };

        if glob.len() > MAX_GLOB_LENGTH {
            return Err("its path is longer than 500 bytes");
        }
        let paths = if glob.is_empty() {
            None
        } else {
            let from_root = format!("/{}", glob.trim_start_matches('/'));
            Some(WildMatch::new(&from_root))
        };

        Ok(Self { name, value, paths })
    }

    fn applies_to(&self, file: &str) -> bool {
        match &self.paths {
            Some(glob) => glob.matches(&format!("/{file}")),
            None => true,
        }
    }
}

fn header_name(text: &str) -> Option<HeaderName> {
    if text.len() > MAX_NAME_LENGTH {
        return None;
    }
    HeaderName::try_from(text).ok()
}

fn header_value(text: &str) -> Option<HeaderValue> {
    if text.len() > MAX_VALUE_LENGTH {
        return None;
    }
    HeaderValue::try_from(text.trim()).ok()
}

fn is_forbidden(name: &HeaderName) -> bool {
    name.as_str().starts_with(FORBIDDEN_PREFIX) || FORBIDDEN.split_whitespace().any(|forbidden| name == forbidden)
}

#[cfg(test)]
mod tests {
    use ipld_core::ipld;
    use ipld_core::ipld::Ipld;

    use super::*;

    fn parse(record: Ipld) -> Settings {
        let block = serde_ipld_dagcbor::to_vec(&record).unwrap();
        Settings::parse(Some(&block))
    }

    #[test]
    fn a_star_crosses_slashes_and_the_leading_slash_is_implied() {
        let header = |name: &str, path: &str| ipld!({ "name": name, "value": "1", "path": path });
        let settings = parse(ipld!({ "headers": [header("a", "*.js"), header("b", "/v?/*"), header("c", "")] }));

        for (file, expected) in [("v1/lib/x.js", "abc"), ("x.js", "ac"), ("v10/x.json", "c")] {
            let names: String = settings.headers_for(file).map(|(name, _)| name.as_str()).collect();
            assert_eq!(names, expected, "{file}");
        }
    }

    #[test]
    fn unsafe_headers_and_paths_are_dropped_and_reported() {
        let headers = [
            ("Set-Cookie", "a=b"),
            ("X-ACCEL-Redirect", "/"),
            ("a", "b\r\nc: d"),
            ("a: b\r\nc", "d"),
            ("", ""),
        ];
        let headers = Vec::from(headers.map(|(name, value)| ipld!({ "name": name, "value": value })));
        let settings =
            parse(ipld!({ "headers": headers, "spaMode": "../x", "indexFiles": ["..", 5], "custom404": "/a/b" }));

        assert_eq!(settings.headers.len(), 0);
        assert_eq!(settings.warnings.len(), 7);
        assert_eq!(settings.spa_file, None);
        assert_eq!(settings.index_files[0].as_str(), "index.html");
        assert_eq!(settings.not_found_file.unwrap().as_str(), "a/b");
    }
}
