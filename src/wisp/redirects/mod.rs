//! The `_redirects` file, in which a site lists paths to redirect or to answer with another page.
//!
//! [`Redirects::read`] takes the file line by line, and `parse` turns each line into a `rule`. A rule has a `pattern`
//! for the request's path, and may have `conditions` on its headers. [`Redirects::find`] returns the outcome of the
//! first rule that matches. `urls` has the escaping that these share.
//!
//! Nothing here knows which files the site has, so the server decides whether a file wins over a rule.
//! docs/serving.md describes the format.

mod conditions;
mod parse;
mod pattern;
mod rule;
mod urls;

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::io::Read;

use self::rule::Rule;
pub use self::rule::{Action, Match, RuleInput};
pub use self::urls::PATH;
use crate::text::{counted, decode_file};

/// Only the file of this name in the site's root has any effect.
pub const FILE_NAME: &str = "_redirects";
/// The limits on the file's size and on its number of rules are wisp.place's.
const MAX_FILE_SIZE: u64 = 1_000_000;
const MAX_RULES: usize = 1000;
/// How many faulty lines get a warning of their own. The others are only counted.
const MAX_WARNINGS: usize = 10;
const BYTE_ORDER_MARK: char = '\u{feff}';

/// A parsed `_redirects` file.
#[derive(Debug, Default)]
pub struct Redirects {
    rules: Vec<Rule>,
    /// What the site's author should know about lines that do not work as written.
    pub warnings: Vec<String>,
}

impl Redirects {
    /// Fails only if the file cannot be read. Whatever is wrong with its content becomes a warning.
    pub fn read(file: impl Read) -> std::io::Result<Self> {
        // One byte more than the limit is enough to show that the file is too large.
        let mut bytes = Vec::new();
        file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_FILE_SIZE {
            let warning = format!("{FILE_NAME} is ignored: it is larger than {MAX_FILE_SIZE} bytes");
            return Ok(Self {
                rules: Vec::new(),
                warnings: vec![warning],
            });
        }

        let text = decode_file(&bytes);
        Ok(Self::parse(&text))
    }

    fn parse(text: &str) -> Self {
        let mut rules = Vec::new();
        let mut warnings = Vec::new();
        let mut faulty_lines = 0;

        for (line, number) in text.lines().zip(1..) {
            let line = line.trim_matches(|character: char| character.is_whitespace() || character == BYTE_ORDER_MARK);
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            if rules.len() == MAX_RULES {
                warnings.push(format!(
                    "{FILE_NAME} line {number} and later are skipped: the limit is {MAX_RULES} rules"
                ));
                break;
            }

            let fault = match parse::rule(line) {
                Ok(rule) => {
                    let caveat = rule.caveat();
                    rules.push(rule);
                    caveat
                }
                Err(fault) => Some(format!("is skipped: {fault}")),
            };
            if let Some(fault) = fault {
                faulty_lines += 1;
                if faulty_lines <= MAX_WARNINGS {
                    warnings.push(format!("{FILE_NAME} line {number} {fault}"));
                }
            }
        }

        if faulty_lines > MAX_WARNINGS {
            let more_lines = counted((faulty_lines - MAX_WARNINGS) as u64, "more line");
            warnings.push(format!("{FILE_NAME} has {more_lines} with a fault"));
        }
        Self { rules, warnings }
    }

    /// The decoded paths of the rules that apply to one path alone.
    pub fn fixed_paths(&self) -> impl Iterator<Item = String> {
        self.rules.iter().filter_map(|rule| rule.source.fixed_path())
    }

    /// Roughly how many bytes of memory the rules take.
    pub fn weight(&self) -> usize {
        self.rules.iter().map(Rule::weight).sum()
    }

    /// Returns the outcome of the first rule that matches. Adds to `vary` each request header that could have
    /// affected the result.
    pub fn find(&self, request: &RuleInput, vary: &mut BTreeSet<&'static str>) -> Option<Match> {
        let parameters = urls::parse_query(request.query);
        for rule in &self.rules {
            if let Some(outcome) = rule.apply(request, &parameters, vary) {
                return Some(outcome);
            }
        }
        None
    }
}
