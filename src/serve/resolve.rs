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
use crate::wisp::redirects::{Action, Match, Redirects, RuleInput};
use crate::wisp::settings::Settings;

/// The files in a site's root that serve as its 404 page, unless its settings name another.
const NOT_FOUND_FILES: [&str; 2] = ["404.html", "not_found.html"];
/// The limit on a redirect's `Location`. It is longer than any browser accepts.
const MAX_LOCATION_LENGTH: usize = 16 << 10;
const MAX_QUERY_LENGTH: usize = 8 << 10;

/// How to answer a request. Paths are within the site, and have no slash at either end.
#[derive(Debug)]
pub enum Resolved {
    File {
        status: StatusCode,
        path: String,
    },
    Listing {
        status: StatusCode,
        directory: String,
    },
    Redirect {
        status: StatusCode,
        location: String,
    },
    /// The mirror's own page for this status.
    Status(StatusCode),
}

impl Resolved {
    /// The same content, under the status that a rule asks for.
    fn with_status(self, status: StatusCode) -> Self {
        match self {
            Self::File { path, .. } => Self::File { status, path },
            Self::Listing { directory, .. } => Self::Listing { status, directory },
            Self::Redirect { .. } | Self::Status(_) => Self::Status(status),
        }
    }
}

/// What the site itself has at a path, before any rule or fallback.
enum SitePage {
    /// The path of the file that was asked for, perhaps by a clean URL.
    File(String),
    /// The path of the index file in the directory that was asked for.
    Index(String),
    /// The path of a directory that has no index file.
    Listing(String),
}

impl SitePage {
    fn is_directory(&self) -> bool {
        matches!(self, Self::Index(_) | Self::Listing(_))
    }

    fn into_resolved(self) -> Resolved {
        let status = StatusCode::OK;
        match self {
            Self::File(path) | Self::Index(path) => Resolved::File { status, path },
            Self::Listing(directory) => Resolved::Listing { status, directory },
        }
    }
}

/// Resolves requests against one version of a site.
pub struct RequestResolver<'a> {
    pub files: &'a dyn Files,
    pub settings: &'a Settings,
    pub redirects: &'a Redirects,
}

impl RequestResolver<'_> {
    /// Adds to `vary` each request header that could have affected the result.
    pub fn resolve(&self, request: &Parts, vary: &mut BTreeSet<&'static str>) -> Resolved {
        let Some(path) = RequestPath::parse(request.uri.path()) else {
            return Resolved::Status(StatusCode::BAD_REQUEST);
        };
        if query_of(request).len() > MAX_QUERY_LENGTH {
            return Resolved::Status(StatusCode::URI_TOO_LONG);
        }

        match self.rule_for(&path, request, vary) {
            Some(rule) if rule.is_forced || !rule.is_catch_all => self.follow(Some(rule), &path),
            catch_all if path.ends_with_slash() => self.follow(catch_all, &path),
            catch_all => self.resolve_without_slash(&path, catch_all, request, vary),
        }
    }

    /// Resolves a path such as `/guide`, for which there is no rule or only a catch-all.
    ///
    /// The visitor may have meant `/guide/`, where the site may have a directory or a rule. Either of them could
    /// lead back to `/guide`, so each is used only where it cannot make a loop of redirects.
    fn resolve_without_slash(
        &self,
        path: &RequestPath,
        catch_all: Option<Match>,
        request: &Parts,
        vary: &mut BTreeSet<&'static str>,
    ) -> Resolved {
        let Some(page) = self.page(path) else {
            // A rule for `/moved/` also applies to `/moved`, if nothing else is there.
            let rule = match self.rule_for(&path.with_slash(), request, vary) {
                Some(rule) if !rule.has_splat && !leads_to(&rule, path) => Some(rule),
                _ => catch_all,
            };
            return self.follow(rule, path);
        };

        // The page can only be a listing here, since a catch-all yields to any other.
        if catch_all.is_some() {
            return self.follow(catch_all, path);
        }

        // A directory's relative links only work under a slash. But a rule that sends the visitor away from there
        // may well send them back here, so the page is then served where it is.
        if page.is_directory() {
            let with_slash = path.with_slash();
            let rule_with_slash = self.rule_for(&with_slash, request, vary);
            if rule_with_slash.is_none() {
                return redirect_keeping_query(&with_slash, request);
            }
        }
        page.into_resolved()
    }

    /// The first rule that matches `path`, unless it yields to a page of the site. Later rules are not tried.
    fn rule_for(&self, path: &RequestPath, request: &Parts, vary: &mut BTreeSet<&'static str>) -> Option<Match> {
        let input = RuleInput {
            path: path.as_str(),
            query: query_of(request),
            headers: &request.headers,
        };
        let rule = self.redirects.find(&input, vary)?;
        if self.yields_to_a_page(&rule, path) {
            return None;
        }
        Some(rule)
    }

    /// A rule without `!` yields to the exact file, or to a directory's first index file. A catch-all yields
    /// to any page that the author made, which a listing is not.
    fn yields_to_a_page(&self, rule: &Match, path: &RequestPath) -> bool {
        if rule.is_forced {
            return false;
        }
        if rule.is_catch_all {
            return matches!(self.page(path), Some(SitePage::File(_) | SitePage::Index(_)));
        }
        if path.ends_with_slash()
            && let Some(first_index) = self.settings.index_files.first()
        {
            return self.files.is_file(&under(path.inner(), first_index));
        }
        self.files.is_file(path.inner())
    }

    /// Does what the rule says. Without a rule, this looks `path` up.
    fn follow(&self, rule: Option<Match>, path: &RequestPath) -> Resolved {
        let Some(rule) = rule else {
            return self.look_up(path);
        };
        match rule.action {
            Action::Ignore => self.look_up(path),
            Action::Refuse => Resolved::Status(StatusCode::BAD_REQUEST),
            Action::Redirect { location, .. } if location.len() > MAX_LOCATION_LENGTH => {
                Resolved::Status(StatusCode::URI_TOO_LONG)
            }
            Action::Redirect { status, location } => Resolved::Redirect {
                status: status_code(status),
                location,
            },
            Action::Rewrite { status, path: target } => self.rewrite(&target, status_code(status)),
        }
    }

    /// Serves a rule's target in place. The target is not matched against the rules again.
    fn rewrite(&self, target: &str, status: StatusCode) -> Resolved {
        let Some(target) = RequestPath::parse(target) else {
            return Resolved::Status(StatusCode::BAD_REQUEST);
        };
        let resolved = self.look_up(&target);

        // A 200 rule whose target is missing must still answer 404.
        if status == StatusCode::OK {
            return resolved;
        }
        resolved.with_status(status)
    }

    /// The page at this path, or else what the site shows for a missing one.
    fn look_up(&self, path: &RequestPath) -> Resolved {
        match self.page(path) {
            Some(page) => page.into_resolved(),
            None => self.missing_page(),
        }
    }

    fn page(&self, path: &RequestPath) -> Option<SitePage> {
        let settings = self.settings;
        let inner = path.inner();

        if !path.ends_with_slash() && self.files.is_file(inner) {
            return Some(SitePage::File(inner.to_owned()));
        }

        for name in &settings.index_files {
            let index = under(inner, name);
            if self.files.is_file(&index) {
                return Some(SitePage::Index(index));
            }
        }

        if settings.directory_listing && self.has_content(inner) {
            return Some(SitePage::Listing(inner.to_owned()));
        }

        if settings.clean_urls && !path.has_extension() && !inner.is_empty() {
            let with_extension = format!("{inner}.html");
            if self.files.is_file(&with_extension) {
                return Some(SitePage::File(with_extension));
            }
        }
        None
    }

    /// What the site shows for a path that has no page.
    fn missing_page(&self) -> Resolved {
        let settings = self.settings;

        if let Some(spa_file) = &settings.spa_file
            && self.files.is_file(spa_file.as_str())
        {
            return Resolved::File {
                status: StatusCode::OK,
                path: spa_file.to_string(),
            };
        }

        let status = StatusCode::NOT_FOUND;
        let named_in_settings = settings.not_found_file.iter().map(SitePath::as_str);
        for candidate in named_in_settings.chain(NOT_FOUND_FILES) {
            if self.files.is_file(candidate) {
                return Resolved::File {
                    status,
                    path: candidate.to_owned(),
                };
            }
        }

        if settings.directory_listing {
            let root = String::new();
            return Resolved::Listing {
                status,
                directory: root,
            };
        }
        Resolved::Status(status)
    }

    fn has_content(&self, directory: &str) -> bool {
        match self.files.entries(directory) {
            Ok(mut entries) => entries.next().is_some(),
            Err(_) => false,
        }
    }
}

fn query_of(request: &Parts) -> &str {
    request.uri.query().unwrap_or_default()
}

/// A rule's status is always a valid one, since `_redirects` accepts no other.
fn status_code(status: u16) -> StatusCode {
    StatusCode::from_u16(status).unwrap_or(StatusCode::OK)
}

fn redirect_keeping_query(path: &RequestPath, request: &Parts) -> Resolved {
    let mut location = path.escaped();
    let query = query_of(request);
    if !query.is_empty() {
        location.push('?');
        location.push_str(query);
    }
    Resolved::Redirect {
        status: StatusCode::MOVED_PERMANENTLY,
        location,
    }
}

/// The path of `file` in `directory`, which is empty for the root.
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
    match path_after_redirect(path, location) {
        Some(target) => target.inner() == path.inner(),
        None => false,
    }
}

/// The path that a browser at `from` would ask for next. `location` may be relative.
fn path_after_redirect(from: &RequestPath, location: &str) -> Option<RequestPath> {
    // Only the path matters, so any origin will do.
    let origin = url::Url::parse("http://site.invalid").ok()?;
    let current = origin.join(&from.escaped()).ok()?;
    let next = current.join(location).ok()?;
    RequestPath::parse(next.path())
}
