//! Escaping and taking apart the URLs in rules and requests.
//!
//! Paths and queries are compared in decoded form, so that `%20` in a rule matches a space. Whatever goes from a
//! request into a target is escaped again.

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str};

/// Further parameters in a request's query are not seen by the rules.
const MAX_PARAMETERS: usize = 256;

/// What JavaScript's `encodeURIComponent` escapes.
pub(super) const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'!')
    .remove(b'~')
    .remove(b'*')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')');
/// What to escape in text that becomes a URL's path. Its slashes are kept.
pub const PATH: &AsciiSet = &COMPONENT.remove(b'/');
/// What to escape in a finished URL. Browsers read a backslash as a slash, so `/\host` would leave the site.
pub(super) const NOT_IN_URLS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\');

/// One decoded `key=value` of a query.
#[derive(Debug)]
pub(super) struct QueryParameter {
    pub key: String,
    pub value: String,
}

/// Parses a request's query. A repeated key keeps the position of its first occurrence and the value of its last.
pub(super) fn parse_query(query: &str) -> Vec<QueryParameter> {
    let pairs = url::form_urlencoded::parse(query.as_bytes()).into_owned();

    let mut parameters: Vec<QueryParameter> = Vec::new();
    for (key, value) in pairs.take(MAX_PARAMETERS) {
        match parameters.iter_mut().find(|earlier| earlier.key == key) {
            Some(earlier) => earlier.value = value,
            None => parameters.push(QueryParameter { key, value }),
        }
    }
    parameters
}

/// Adds the request's query to a redirect's target, before any fragment. A target with a query keeps its own.
pub(super) fn with_query(mut target: String, query: &str) -> String {
    let fragment_start = target.find('#').unwrap_or(target.len());
    let has_own_query = target[..fragment_start].contains('?');
    if !query.is_empty() && !has_own_query {
        target.insert_str(fragment_start, &format!("?{query}"));
    }
    target
}

/// Whether a target names a host, as `https://example.com/` and `//example.com/` do.
pub(super) fn is_absolute(target: &str) -> bool {
    if target.starts_with("//") {
        return true;
    }
    match target.split_once("://") {
        Some((scheme, _)) => scheme.bytes().all(|byte| byte.is_ascii_alphabetic()),
        None => false,
    }
}

pub(super) fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}
