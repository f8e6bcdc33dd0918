//! Parses `place.wisp.settings`. An invalid field is dropped with a warning, and the other fields still apply.

use http::{HeaderName, HeaderValue};
use wildmatch::WildMatch;

use super::SitePath;
use crate::atproto::cbor::Cbor;
use crate::text::excerpt;

const DEFAULT_INDEX_FILES: [&str; 2] = ["index.html", "index.htm"];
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
const FORBIDDEN_PREFIX: &str = "x-accel-";

/// How a site wants to be served. A site with no settings record gets the defaults.
#[derive(Debug)]
pub struct Settings {
    pub directory_listing: bool,
    pub clean_urls: bool,
    pub spa_file: Option<SitePath>,
    pub not_found_file: Option<SitePath>,
    /// The file names to try for a directory, in order. Never empty.
    pub index_files: Vec<SitePath>,
    headers: Vec<Header>,
    pub warnings: Vec<String>,
}

/// A custom response header. It applies to the files that match `paths`, or to all if that is `None`.
#[derive(Debug)]
struct Header {
    name: HeaderName,
    value: HeaderValue,
    paths: Option<WildMatch>,
}

impl Settings {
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
        let [listing, clean_urls, spa, not_found, index_files, headers] = fields.unwrap_or_default();
        let mut warnings = Vec::new();
        let mut file = |field: &str, value: Cbor| {
            let text = value.text().filter(|text| !text.is_empty())?;
            let path = SitePath::try_from(text.trim_start_matches("./").trim_start_matches('/').to_owned());
            path.inspect_err(|_| {
                warnings.push(format!(
                    "settings: {field} \"{}\" is not a path in the site",
                    excerpt(text)
                ))
            })
            .ok()
        };
        let spa_file = spa.and_then(|value| file("spaMode", value));
        let not_found_file = not_found.and_then(|value| file("custom404", value));
        let mut index_files = Vec::from_iter(
            list(index_files)
                .take(MAX_INDEX_FILES)
                .filter_map(|value| file("indexFiles", value)),
        );
        if index_files.is_empty() {
            index_files.extend(DEFAULT_INDEX_FILES.iter().flat_map(|name| SitePath::join(None, name)));
        }
        if list(headers).nth(MAX_HEADERS).is_some() {
            warnings.push(format!("settings: only the first {MAX_HEADERS} headers are sent"));
        }
        let headers = list(headers).take(MAX_HEADERS).map(Header::parse);
        Self {
            directory_listing: listing.and_then(Cbor::bool) == Some(true),
            clean_urls: clean_urls.and_then(Cbor::bool) == Some(true),
            spa_file,
            not_found_file,
            index_files,
            headers: headers
                .filter_map(|header| header.map_err(|warning| warnings.push(warning)).ok())
                .collect(),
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
        let applies = move |header: &&Header| {
            header
                .paths
                .as_ref()
                .is_none_or(|glob| glob.matches(&format!("/{file}")))
        };
        self.headers
            .iter()
            .filter(applies)
            .map(|header| (&header.name, &header.value))
    }
}

fn list(value: Option<Cbor<'_>>) -> impl Iterator<Item = Cbor<'_>> {
    value.and_then(Cbor::items).into_iter().flatten()
}

impl Header {
    fn parse(header: Cbor) -> Result<Self, String> {
        let [name, value, glob] = header
            .fields(["name", "value", "path"])
            .unwrap_or_default()
            .map(|field| field?.text());
        let text = name.unwrap_or_default().trim();
        let skip = |why: &str| format!("settings: header \"{}\" is not sent: {why}", excerpt(text));
        let name = HeaderName::try_from(text)
            .ok()
            .filter(|_| text.len() <= MAX_NAME_LENGTH)
            .ok_or_else(|| skip("its name is invalid"))?;
        if name.as_str().starts_with(FORBIDDEN_PREFIX)
            || FORBIDDEN.split_whitespace().any(|forbidden| name == forbidden)
        {
            return Err(skip("a site may not set it"));
        }
        let value = value
            .filter(|value| value.len() <= MAX_VALUE_LENGTH)
            .and_then(|value| value.trim().try_into().ok());
        let value = value.ok_or_else(|| skip("its value is invalid or longer than 1000 bytes"))?;
        if glob.is_some_and(|glob| glob.len() > MAX_GLOB_LENGTH) {
            return Err(skip("its path is longer than 500 bytes"));
        }
        let paths = glob
            .filter(|glob| !glob.is_empty())
            .map(|glob| WildMatch::new(&format!("/{}", glob.trim_start_matches('/'))));
        Ok(Self { name, value, paths })
    }
}

#[cfg(test)]
mod tests {
    use ipld_core::ipld;
    use ipld_core::ipld::Ipld;

    use super::*;

    fn parse(record: Ipld) -> Settings {
        Settings::parse(Some(&serde_ipld_dagcbor::to_vec(&record).unwrap()))
    }

    #[test]
    fn a_star_crosses_slashes_and_the_leading_slash_is_implied() {
        let header = |name: &str, path: &str| ipld!({ "name": name, "value": "1", "path": path });
        let settings = parse(ipld!({ "headers": [header("a", "*.js"), header("b", "/v?/*"), header("c", "")] }));
        let names = |file| String::from_iter(settings.headers_for(file).map(|(name, _)| name.as_str()));
        assert_eq!(["v1/lib/x.js", "x.js", "v10/x.json"].map(names), ["abc", "ac", "c"]);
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
        assert_eq!(
            (settings.headers.len(), settings.warnings.len(), settings.spa_file),
            (0, 7, None)
        );
        assert_eq!(settings.index_files[0].as_str(), "index.html");
        assert_eq!(settings.not_found_file.unwrap().as_str(), "a/b");
    }
}
