//! Resolves a request to a file, a redirect or a directory listing.
//!
//! The order is wisp.place's, so that whatever works there works here. Where wisp.place breaks a page, we do
//! what other static hosts do. docs/serving.md lists the differences.

use std::collections::BTreeSet;

use http::StatusCode;
use http::request::Parts;

use super::files::Files;
use super::request_path::RequestPath;
use crate::wisp::SitePath;
use crate::wisp::redirects::{self, Action, Match, Redirects};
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

/// A file or a listing that is at the path that was asked for.
struct Page {
    resolved: Resolved,
    /// Whether it is a directory's index file or listing.
    is_directory: bool,
}

/// Resolves requests against one version of a site.
pub struct Resolver<'a> {
    pub files: &'a dyn Files,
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
        let query = request.uri.query().unwrap_or_default();
        let mut find_rule = |path: &RequestPath| {
            let asked = redirects::Request {
                path: path.as_str(),
                query,
                headers: &request.headers,
            };
            self.redirects
                .find(&asked, vary)
                .filter(|rule| self.applies(rule, path))
        };
        let rule = match find_rule(&path) {
            Some(rule) if !rule.is_catch_all || rule.is_forced => Some(rule),
            fallback if path.ends_with_slash() => fallback,
            fallback => match self.page(&path) {
                Some(_) if fallback.is_some() => fallback,
                // A page's relative links only work under a slash. But if a rule would send the visitor
                // away from there, it may well send them back here, so the page is then served where it is.
                Some(page) if page.is_directory && find_rule(&path.with_slash()).is_none() => {
                    let query = if query.is_empty() {
                        String::new()
                    } else {
                        format!("?{query}")
                    };
                    return Resolved::Redirect(StatusCode::MOVED_PERMANENTLY, path.with_slash().escaped() + &query);
                }
                Some(page) => return page.resolved,
                // A rule for `/moved/` also applies to `/moved`, if nothing else is there.
                None => find_rule(&path.with_slash())
                    .filter(|rule| !rule.has_splat && !leads_to(rule, &path))
                    .or(fallback),
            },
        };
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

    /// A rule without `!` yields to the exact file, or to a directory's first index file. A catch-all yields
    /// to any page of the site.
    fn applies(&self, rule: &Match, path: &RequestPath) -> bool {
        let is_shadowed = || match self.settings.index_files.first().filter(|_| path.ends_with_slash()) {
            // A listing is not a page that the author made.
            _ if rule.is_catch_all => matches!(
                self.page(path),
                Some(Page {
                    resolved: Resolved::File(..),
                    ..
                })
            ),
            Some(index) => self.is_file(&under(path.inner(), index)),
            None => self.is_file(path.inner()),
        };
        rule.is_forced || !is_shadowed()
    }

    /// What the site itself has at this path.
    fn page(&self, path: &RequestPath) -> Option<Page> {
        let (settings, inner) = (self.settings, path.inner());
        let file = |file: String, is_directory| Page {
            resolved: Resolved::File(StatusCode::OK, file),
            is_directory,
        };
        if !path.ends_with_slash() && self.is_file(inner) {
            return Some(file(inner.to_owned(), false));
        }
        if let Some(index) = self.first_file(settings.index_files.iter().map(|index| under(inner, index))) {
            return Some(file(index, true));
        }
        if settings.directory_listing && self.has_content(inner) {
            return Some(Page {
                resolved: Resolved::Listing(StatusCode::OK, inner.to_owned()),
                is_directory: true,
            });
        }
        let is_clean_url = settings.clean_urls && !path.has_extension() && !inner.is_empty();
        self.first_file(is_clean_url.then(|| format!("{inner}.html")).into_iter())
            .map(|clean| file(clean, false))
    }

    /// The page at this path, or else what the site shows for a missing one.
    fn look_up(&self, path: &RequestPath) -> Resolved {
        let settings = self.settings;
        if let Some(page) = self.page(path) {
            return page.resolved;
        }
        if let Some(file) = self.first_file(settings.spa_file.iter().map(SitePath::to_string)) {
            return Resolved::File(StatusCode::OK, file);
        }
        match self.first_file(
            settings
                .not_found_file
                .iter()
                .map(SitePath::to_string)
                .chain(NOT_FOUND_FILES.map(String::from)),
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
        self.files.is_file(path)
    }

    fn has_content(&self, directory: &str) -> bool {
        self.files
            .entries(directory)
            .is_ok_and(|mut entries| entries.next().is_some())
    }
}

fn under(directory: &str, file: &SitePath) -> String {
    if directory.is_empty() {
        file.to_string()
    } else {
        format!("{directory}/{file}")
    }
}

/// Whether a rule redirects to this path, on any host. Applying it to that path could loop.
fn leads_to(rule: &Match, path: &RequestPath) -> bool {
    let Action::Redirect { location, .. } = &rule.action else {
        return false;
    };
    let target = url::Url::parse("http://site.invalid").and_then(|base| base.join(&path.escaped())?.join(location));
    target
        .ok()
        .and_then(|url| RequestPath::parse(url.path()))
        .is_some_and(|target| target.inner() == path.inner())
}
