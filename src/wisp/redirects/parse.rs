//! One line of `_redirects`: `SOURCE [key=value...] TARGET [STATUS[!]] [Condition=a,b...]`.

use super::conditions::Condition;
use super::pattern::Pattern;
use super::{Rule, decode, is_absolute};
use crate::text::excerpt;

const MAX_LINE_LENGTH: usize = 8192;
const MAX_QUERY_TESTS: usize = 32;
const MAX_CONDITIONS: usize = 8;
const DEFAULT_STATUS: u16 = 301;

pub(super) fn rule(line: &str) -> Result<Rule, String> {
    if line.len() > MAX_LINE_LENGTH {
        return Err(format!("it is longer than {MAX_LINE_LENGTH} bytes"));
    }
    if line.contains(|c: char| c == char::REPLACEMENT_CHARACTER || (c.is_control() && !c.is_whitespace())) {
        return Err("it is not readable text; save the file as UTF-8".into());
    }
    let mut words = line
        .split_whitespace()
        .take_while(|word| !word.starts_with('#'))
        .peekable();
    let source = words.next().unwrap_or_default();
    let (path, query) = source.split_once('?').unwrap_or((source, ""));
    let mut tests = Vec::from_iter(query.split('&'));
    tests.extend(std::iter::from_fn(|| {
        words.next_if(|word| word.contains('=') && !word.starts_with('/') && !is_absolute(word))
    }));
    let tests = tests
        .into_iter()
        .filter_map(|test| test.split_once('='))
        .filter(|(key, value)| !key.is_empty() && !matches!(*value, "" | ":"));
    let query = Vec::from_iter(tests.map(|(key, value)| (decode(key), decode(value))));
    if query.len() > MAX_QUERY_TESTS {
        return Err(format!("it tests more than {MAX_QUERY_TESTS} query parameters"));
    }

    let target = words
        .next()
        .filter(|word| status(word).is_none())
        .ok_or("it has no target")?
        .to_owned();
    let mut rule = Rule {
        source: Pattern::parse(path)?,
        query,
        target,
        status: DEFAULT_STATUS,
        is_forced: false,
        conditions: Vec::new(),
    };
    for word in words {
        match status(word) {
            Some((status, is_forced)) => (rule.status, rule.is_forced) = (status, is_forced),
            None if rule.conditions.len() == MAX_CONDITIONS => {
                return Err(format!("it has more than {MAX_CONDITIONS} conditions"));
            }
            None => rule.conditions.push(
                Condition::parse(word)
                    .ok_or_else(|| format!("\"{}\" is neither a status nor a known condition", excerpt(word)))?,
            ),
        }
    }
    Ok(rule)
}

fn status(word: &str) -> Option<(u16, bool)> {
    let digits = word.strip_suffix('!').unwrap_or(word);
    digits
        .parse()
        .ok()
        .filter(|status| (100..600).contains(status))
        .map(|status| (status, digits != word))
}
