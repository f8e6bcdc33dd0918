//! One rule of `_redirects`: whether it matches a request, and what it then tells the server to do.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use http::HeaderMap;
use percent_encoding::utf8_percent_encode;

use super::conditions::Condition;
use super::pattern::{Pattern, PlaceholderValue};
use super::urls::{COMPONENT, NOT_IN_URLS, PATH, QueryParameter, decode, is_absolute, with_query};

/// Estimates of the memory that a rule and each of its query tests take, apart from the source and the target.
const BYTES_PER_RULE: usize = 256;
const BYTES_PER_QUERY_TEST: usize = 128;

/// One line of `_redirects`.
#[derive(Debug)]
pub(super) struct Rule {
    pub source: Pattern,
    /// The parameters that a request must have. A value of the form `:name` accepts anything, and captures it.
    pub query_tests: Vec<QueryParameter>,
    /// As the author wrote it, with its placeholders.
    pub target: String,
    pub status: u16,
    /// Whether the status is followed by `!`.
    pub is_forced: bool,
    pub conditions: Vec<Condition>,
}

/// The parts of a request that rules can match on.
pub struct RuleInput<'a> {
    /// The percent-decoded path, with its leading slash.
    pub path: &'a str,
    /// As the visitor sent it, without the `?`.
    pub query: &'a str,
    pub headers: &'a HeaderMap,
}

/// The outcome of the first rule that matches a request.
#[derive(Debug, PartialEq, Eq)]
pub struct Match {
    pub action: Action,
    /// Whether the rule applies even where the path is a file.
    pub is_forced: bool,
    /// Whether the rule serves one fixed page for many paths, as `/* /index.html 200` does.
    pub is_catch_all: bool,
    /// Whether the rule's source ends in `*`.
    pub has_splat: bool,
}

/// What a matching rule tells the server to do.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Send the visitor to `location`.
    Redirect { status: u16, location: String },
    /// Serve this path, which is still percent-encoded, with this status.
    Rewrite { status: u16, path: String },
    /// The rule asks us to proxy another host's content, which we never do.
    Refuse,
    /// The rule's status is unsupported. Later rules are skipped, and the request is served as if none had matched.
    Ignore,
}

impl Rule {
    /// Returns the rule's outcome, if it matches. `parameters` is the request's query, parsed.
    pub fn apply(
        &self,
        request: &RuleInput,
        parameters: &[QueryParameter],
        vary: &mut BTreeSet<&'static str>,
    ) -> Option<Match> {
        let captures = self.match_url(request.path, parameters)?;

        // From here on the answer depends on these headers, even if the conditions do not hold. A cache must know.
        vary.extend(self.conditions.iter().flat_map(Condition::headers));
        let conditions_hold = self.conditions.iter().all(|condition| condition.holds(request.headers));
        if !conditions_hold || self.leads_back(request, &captures) {
            return None;
        }

        let matches_many_paths = !captures.is_empty();
        let has_splat = captures.iter().any(PlaceholderValue::is_splat);
        let target = substitute(&self.target, captures);
        let action = self.action(target, request.query);
        let is_rewrite = matches!(action, Action::Rewrite { .. });
        Some(Match {
            action,
            is_forced: self.is_forced,
            is_catch_all: matches_many_paths && is_rewrite && self.always_has_one_target(),
            has_splat,
        })
    }

    /// Returns what the source and the query tests capture, or `None` if one of them does not match.
    fn match_url<'a>(&'a self, path: &'a str, parameters: &'a [QueryParameter]) -> Option<Vec<PlaceholderValue<'a>>> {
        let mut captures = self.source.captures(path)?;
        for test in &self.query_tests {
            let given = parameters.iter().find(|parameter| parameter.key == test.key)?;
            if let Some(name) = test.value.strip_prefix(':') {
                captures.push(PlaceholderValue {
                    name,
                    text: &given.value,
                });
            } else if test.value != given.value {
                return None;
            }
        }
        Some(captures)
    }

    /// Whether the rule would redirect the request to itself. `/blog /blog/` does, since it also matches `/blog/`.
    fn leads_back(&self, request: &RuleInput, captures: &[PlaceholderValue]) -> bool {
        if !(300..400).contains(&self.status) {
            return false;
        }

        let target = substitute(&self.target, captures.to_vec());
        let location = with_query(target, request.query);
        let without_fragment = location.split('#').next().unwrap_or_default();
        let (path, query) = without_fragment.split_once('?').unwrap_or((without_fragment, ""));
        decode(path) == request.path && query == request.query
    }

    /// What to do, given the target with its placeholders filled and the request's query.
    fn action(&self, target: String, query: &str) -> Action {
        let status = self.status;
        if self.is_redirect() {
            let location = with_query(target, query);
            return Action::Redirect { status, location };
        }
        if !self.is_rewrite() {
            return Action::Ignore;
        }
        if is_absolute(&self.target) {
            return Action::Refuse;
        }

        let path = target.split(['?', '#']).next().unwrap_or_default();
        let relative = path.trim_start_matches("./").trim_start_matches('/');
        Action::Rewrite {
            status,
            path: format!("/{relative}"),
        }
    }

    fn is_redirect(&self) -> bool {
        matches!(self.status, 301..=303 | 307 | 308)
    }

    /// Whether the status asks for the target's content to be served in place.
    fn is_rewrite(&self) -> bool {
        matches!(self.status, 200 | 404 | 410)
    }

    /// Whether every request whose path matches gets the same target.
    fn always_has_one_target(&self) -> bool {
        self.conditions.is_empty() && self.query_tests.is_empty() && !self.target.contains(':')
    }

    /// Returns a warning if the rule is valid but will not do what its author probably expects.
    pub fn caveat(&self) -> Option<String> {
        if !self.is_redirect() && !self.is_rewrite() {
            return Some(format!("only ends the search: status {} has no effect", self.status));
        }
        if self.is_rewrite() && is_absolute(&self.target) {
            return Some("answers 400: another host's content is never proxied".into());
        }
        None
    }

    /// Roughly how many bytes of memory this takes.
    pub fn weight(&self) -> usize {
        BYTES_PER_RULE + self.target.len() + self.source.weight() + BYTES_PER_QUERY_TEST * self.query_tests.len()
    }
}

/// Fills the placeholders in `target`, and escapes the result.
///
/// The captured text comes from the visitor. So this takes a single pass, in which that text is never read as a
/// placeholder itself. Each capture fills only the first place that names it, as on wisp.place.
fn substitute(target: &str, mut captures: Vec<PlaceholderValue>) -> String {
    // Longer names go first, so that `:idx` is not taken for `:id` and an `x`.
    captures.sort_by_key(|capture| Reverse(capture.name.len()));

    let mut pieces = target.split(':');
    let mut filled = pieces.next().unwrap_or_default().to_owned();
    for after_colon in pieces {
        let Some(index) = captures
            .iter()
            .position(|capture| after_colon.starts_with(capture.name))
        else {
            filled.push(':');
            filled.push_str(after_colon);
            continue;
        };
        let capture = captures.remove(index);
        let to_escape = if capture.is_splat() { PATH } else { COMPONENT };
        filled.extend(utf8_percent_encode(capture.text, to_escape));
        filled.push_str(&after_colon[capture.name.len()..]);
    }

    // An empty capture must not turn "/:a/:b" into a link to another host.
    if filled.starts_with("//") && !target.starts_with("//") {
        filled = format!("/{}", filled.trim_start_matches('/'));
    }
    utf8_percent_encode(&filled, NOT_IN_URLS).to_string()
}
