//! The `_redirects` file: reading it, and finding the rule for a request.

mod conditions;
mod parse;
mod pattern;

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::io::Read;

use http::HeaderMap;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use self::conditions::Condition;
use self::pattern::Pattern;
use crate::text::{counted, decode_file};

pub const FILE_NAME: &str = "_redirects";
const SPLAT: &str = "splat";
const MAX_FILE_SIZE: u64 = 1_000_000;
const MAX_RULES: usize = 1000;
const MAX_WARNINGS: usize = 10;

/// What JavaScript's `encodeURIComponent` escapes.
const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'!')
    .remove(b'~')
    .remove(b'*')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')');
pub const PATH: &AsciiSet = &COMPONENT.remove(b'/');
const NOT_IN_URLS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\');

/// A parsed `_redirects` file.
#[derive(Debug, Default)]
pub struct Redirects {
    rules: Vec<Rule>,
    pub warnings: Vec<String>,
}

/// One line of `_redirects`.
#[derive(Debug)]
struct Rule {
    source: Pattern,
    /// The query parameters that a request must have: each key, with its required value or a `:placeholder`.
    query: Vec<(String, String)>,
    target: String,
    status: u16,
    is_forced: bool,
    conditions: Vec<Condition>,
}

/// The parts of a request that rules can match on.
pub struct Request<'a> {
    /// The percent-decoded path, with its leading slash.
    pub path: &'a str,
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
    Redirect {
        status: u16,
        location: String,
    },
    /// Serve this path, which is still percent-encoded, with this status.
    Rewrite {
        status: u16,
        path: String,
    },
    /// The rule asks us to proxy another host's content, which we never do.
    Refuse,
    /// The rule's status is unsupported. Later rules are skipped, and the request is served as if none had matched.
    Ignore,
}

impl Redirects {
    pub fn read(file: impl Read) -> std::io::Result<Self> {
        let mut bytes = Vec::new();
        if file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_SIZE {
            let warning = format!("{FILE_NAME} is ignored: it is larger than {MAX_FILE_SIZE} bytes");
            return Ok(Self {
                rules: Vec::new(),
                warnings: vec![warning],
            });
        }
        let mut redirects = Self::default();
        let (text, mut faults) = (decode_file(&bytes), 0);
        let lines = text
            .lines()
            .map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'));
        for (line, number) in lines
            .zip(1..)
            .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
        {
            if redirects.rules.len() == MAX_RULES {
                redirects.warnings.push(format!(
                    "{FILE_NAME} line {number} and later are skipped: the limit is {MAX_RULES} rules"
                ));
                break;
            }
            let fault = match parse::rule(line) {
                Ok(rule) => {
                    let caveat = rule.caveat();
                    redirects.rules.push(rule);
                    caveat
                }
                Err(fault) => Some(format!("is skipped: {fault}")),
            };
            faults += usize::from(fault.is_some());
            redirects.warnings.extend(
                fault
                    .filter(|_| faults <= MAX_WARNINGS)
                    .map(|fault| format!("{FILE_NAME} line {number} {fault}")),
            );
        }
        if faults > MAX_WARNINGS {
            redirects.warnings.push(format!(
                "{FILE_NAME} has {} with a fault",
                counted((faults - MAX_WARNINGS) as u64, "more line")
            ));
        }
        Ok(redirects)
    }

    /// The decoded paths of the rules that apply to one path alone.
    pub fn fixed_paths(&self) -> impl Iterator<Item = String> {
        self.rules.iter().filter_map(|rule| rule.source.fixed_path())
    }

    /// Estimates the rules' memory use, in bytes.
    pub fn weight(&self) -> usize {
        self.rules
            .iter()
            .map(|rule| 256 + rule.target.len() + rule.source.weight() + 128 * rule.query.len())
            .sum()
    }

    /// Returns the outcome of the first rule that matches. Adds to `vary` each request header that could have
    /// affected the result.
    pub fn find(&self, request: &Request, vary: &mut BTreeSet<&'static str>) -> Option<Match> {
        let query = parse_query(request.query);
        let (rule, captures) = self.rules.iter().find_map(|rule| {
            let mut captures = rule.source.captures(request.path)?;
            for (key, expected) in &rule.query {
                let (_, value) = query.iter().find(|(name, _)| name == key)?;
                match expected.strip_prefix(':') {
                    Some(name) => captures.push((name, value.as_str())),
                    None if expected == value => {}
                    None => return None,
                }
            }
            vary.extend(rule.conditions.iter().flat_map(Condition::headers));
            let applies = rule.conditions.iter().all(|condition| condition.holds(request.headers));
            (applies && !rule.leads_back(request, &captures)).then_some((rule, captures))
        })?;
        let (is_pattern, has_splat) = (!captures.is_empty(), captures.iter().any(|(name, _)| *name == SPLAT));
        let target = substitute(&rule.target, captures);
        let action = match rule.status {
            status @ (301..=303 | 307 | 308) => Action::Redirect {
                status,
                location: with_query(target, request.query),
            },
            200 | 404 | 410 if is_absolute(&rule.target) => Action::Refuse,
            status @ (200 | 404 | 410) => {
                let path = target.split(['?', '#']).next().unwrap_or_default();
                Action::Rewrite {
                    status,
                    path: format!("/{}", path.trim_start_matches("./").trim_start_matches('/')),
                }
            }
            _ => Action::Ignore,
        };
        let is_catch_all = is_pattern
            && matches!(action, Action::Rewrite { .. })
            && rule.conditions.is_empty()
            && rule.query.is_empty()
            && !rule.target.contains(':');
        Some(Match {
            action,
            is_forced: rule.is_forced,
            is_catch_all,
            has_splat,
        })
    }
}

impl Rule {
    /// Whether the rule would redirect the request to itself. `/blog /blog/` does, since it also matches `/blog/`.
    fn leads_back(&self, request: &Request, captures: &[(&str, &str)]) -> bool {
        let location = with_query(substitute(&self.target, captures.to_vec()), request.query);
        let location = location.split('#').next().unwrap_or_default();
        let (path, query) = location.split_once('?').unwrap_or((location, ""));
        (300..400).contains(&self.status) && decode(path) == request.path && query == request.query
    }

    /// Returns a warning if the rule is valid but will not do what its author probably expects.
    fn caveat(&self) -> Option<String> {
        match self.status {
            301..=303 | 307 | 308 => None,
            200 | 404 | 410 => {
                is_absolute(&self.target).then(|| "answers 400: another host's content is never proxied".into())
            }
            status => Some(format!("only ends the search: status {status} has no effect")),
        }
    }
}

fn is_absolute(target: &str) -> bool {
    target.starts_with("//")
        || target
            .split_once("://")
            .is_some_and(|(scheme, _)| scheme.bytes().all(|b| b.is_ascii_alphabetic()))
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Parses a query string. A repeated key keeps the position of its first occurrence and the value of its last.
fn parse_query(query: &str) -> Vec<(String, String)> {
    const MAX_PARAMETERS: usize = 256;
    let mut pairs: Vec<(String, String)> = Vec::new();
    for (key, value) in url::form_urlencoded::parse(query.as_bytes())
        .into_owned()
        .take(MAX_PARAMETERS)
    {
        match pairs.iter_mut().find(|(known, _)| *known == key) {
            Some(pair) => pair.1 = value,
            None => pairs.push((key, value)),
        }
    }
    pairs
}

/// Fills the placeholders in `target`. This takes a single pass, so that a captured value is never read as a
/// placeholder. Each capture is used at most once.
fn substitute(target: &str, mut captures: Vec<(&str, &str)>) -> String {
    captures.sort_by_key(|(name, _)| std::cmp::Reverse(name.len()));
    let mut pieces = target.split(':');
    let mut filled = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match captures
            .iter()
            .position(|(name, _)| piece.starts_with(name))
            .map(|index| captures.remove(index))
        {
            Some((name, value)) => {
                filled.extend(
                    utf8_percent_encode(value, if name == SPLAT { PATH } else { COMPONENT })
                        .chain([&piece[name.len()..]]),
                );
            }
            None => filled.extend([":", piece]),
        }
    }
    // An empty capture must not turn "/:a/:b" into a link to another host.
    if filled.starts_with("//") && !target.starts_with("//") {
        filled = format!("/{}", filled.trim_start_matches('/'));
    }
    utf8_percent_encode(&filled, NOT_IN_URLS).to_string()
}

fn with_query(mut target: String, query: &str) -> String {
    let end = target.find('#').unwrap_or(target.len());
    if !query.is_empty() && !target[..end].contains('?') {
        target.insert_str(end, &format!("?{query}"));
    }
    target
}
