//! Resolves a request to a file, a redirect or a directory listing, trying them in the same order as wisp.place.

use std::collections::BTreeSet;

use cap_std::fs::Dir;
use http::StatusCode;
use http::request::Parts;

use super::request_path::RequestPath;
use crate::wisp::SitePath;
use crate::wisp::redirects::{self, Action, Redirects};
use crate::wisp::settings::Settings;

const NOT_FOUND_FILES: [&str; 2] = ["404.html", "not_found.html"];
/// The limit on a redirect's `Location`. It is longer than any browser accepts.
const MAX_LOCATION_LENGTH: usize = 16 << 10;
const MAX_QUERY_LENGTH: usize = 8 << 10;

/// How to answer a request. The string is a path within the site, or a redirect's location.
#[derive(Debug)]
pub enum Resolved {
    File(StatusCode, String),
    Listing(StatusCode, String),
    Redirect(StatusCode, String),
    Status(StatusCode),
}

/// Resolves requests against one version of a site.
pub struct Resolver<'a> {
    pub root: &'a Dir,
    pub settings: &'a Settings,
    pub redirects: &'a Redirects,
}

impl Resolver<'_> {
    pub fn resolve(&self, request: &Parts, vary: &mut BTreeSet<&'static str>) -> Resolved {
        let Some(path) = RequestPath::parse(request.uri.path()) else {
            return Resolved::Status(StatusCode::BAD_REQUEST);
        };
        if request.uri.query().is_some_and(|query| query.len() > MAX_QUERY_LENGTH) {
            return Resolved::Status(StatusCode::URI_TOO_LONG);
        }
        let asked = redirects::Request {
            path: path.as_str(),
            query: request.uri.query().unwrap_or_default(),
            headers: &request.headers,
        };
        let rule = self.redirects.find(&asked, vary).filter(|rule| rule.is_forced || !self.shadows_rules(&path));
        let code = |status: u16| StatusCode::from_u16(status).unwrap_or(StatusCode::OK);
        match rule.map(|rule| rule.action) {
            None | Some(Action::Ignore) => self.look_up(&path),
            Some(Action::Refuse) => Resolved::Status(StatusCode::BAD_REQUEST),
            Some(Action::Redirect { location, .. }) if location.len() > MAX_LOCATION_LENGTH => {
                Resolved::Status(StatusCode::URI_TOO_LONG)
            }
            Some(Action::Redirect { status, location }) => Resolved::Redirect(code(status), location),
            Some(Action::Rewrite { status, path }) => {
                match RequestPath::parse(&path).map(|target| self.look_up(&target)) {
                    None => Resolved::Status(StatusCode::BAD_REQUEST),
                    Some(resolved) if status == 200 => resolved,
                    Some(Resolved::File(_, file)) => Resolved::File(code(status), file),
                    Some(Resolved::Listing(_, directory)) => Resolved::Listing(code(status), directory),
                    Some(_) => Resolved::Status(code(status)),
                }
            }
        }
    }

    /// Whether a file exists at this path, in which case a rule without `!` does not apply. Only the exact
    /// file or the first index file counts; clean URLs and later index files do not.
    fn shadows_rules(&self, path: &RequestPath) -> bool {
        match self.settings.index_files.first().filter(|_| path.ends_with_slash()) {
            Some(index) => self.is_file(&under(path.inner(), index)),
            None => self.is_file(path.inner()),
        }
    }

    fn look_up(&self, path: &RequestPath) -> Resolved {
        let (settings, inner) = (self.settings, path.inner());
        let exact = (!path.ends_with_slash()).then(|| inner.to_owned());
        let indexes = settings.index_files.iter().map(|index| under(inner, index));
        if let Some(file) = self.first_file(exact.into_iter().chain(indexes)) {
            return Resolved::File(StatusCode::OK, file);
        }
        if settings.directory_listing && self.has_content(inner) {
            return Resolved::Listing(StatusCode::OK, inner.to_owned());
        }
        let clean =
            (settings.clean_urls && !path.has_extension() && !inner.is_empty()).then(|| format!("{inner}.html"));
        if let Some(file) = self.first_file(clean.into_iter().chain(settings.spa_file.iter().map(SitePath::to_string)))
        {
            return Resolved::File(StatusCode::OK, file);
        }
        match self.first_file(
            settings.not_found_file.iter().map(SitePath::to_string).chain(NOT_FOUND_FILES.map(String::from)),
        ) {
            Some(file) => Resolved::File(StatusCode::NOT_FOUND, file),
            None if settings.directory_listing => Resolved::Listing(StatusCode::NOT_FOUND, String::new()),
            None => Resolved::Status(StatusCode::NOT_FOUND),
        }
    }

    fn first_file(&self, mut candidates: impl Iterator<Item = String>) -> Option<String> {
        candidates.find(|path| self.is_file(path))
    }

    fn is_file(&self, path: &str) -> bool {
        self.root.is_file(path)
    }

    fn has_content(&self, directory: &str) -> bool {
        self.root.read_dir(format!("./{directory}")).is_ok_and(|mut entries| entries.next().is_some())
    }
}

fn under(directory: &str, file: &SitePath) -> String {
    if directory.is_empty() { file.to_string() } else { format!("{directory}/{file}") }
}
