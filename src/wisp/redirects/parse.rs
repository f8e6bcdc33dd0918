//! Parses one line of `_redirects`: `SOURCE [key=value...] TARGET [STATUS[!]] [Condition=a,b...]`.
//!
//! A line with a word that is not understood is refused whole. A rule that applied without its misspelt condition
//! would redirect visitors whom its author did not mean.

use super::conditions::Condition;
use super::pattern::Pattern;
use super::rule::Rule;
use super::urls::{QueryParameter, decode, is_absolute};
use crate::text::excerpt;

const MAX_LINE_LENGTH: usize = 8192;
const MAX_QUERY_TESTS: usize = 32;
const MAX_CONDITIONS: usize = 8;
const DEFAULT_STATUS: u16 = 301;

/// A word such as `302` or `200!`.
struct StatusWord {
    status: u16,
    is_forced: bool,
}

/// Parses a line that is neither empty nor a comment. An error says what is wrong, for the site's author.
pub(super) fn rule(line: &str) -> Result<Rule, String> {
    if line.len() > MAX_LINE_LENGTH {
        return Err(format!("it is longer than {MAX_LINE_LENGTH} bytes"));
    }
    if line.contains(is_unreadable) {
        return Err("it is not readable text; save the file as UTF-8".into());
    }

    let mut words = line
        .split_whitespace()
        .take_while(|word| !word.starts_with('#'))
        .peekable();
    let source = words.next().unwrap_or_default();
    let (source_path, source_query) = source.split_once('?').unwrap_or((source, ""));

    // Query tests may be written after a `?` in the source, as words of their own, or both.
    let mut written_tests: Vec<&str> = source_query.split('&').collect();
    while let Some(word) = words.next_if(|word| is_query_test(word)) {
        written_tests.push(word);
    }
    let query_tests: Vec<QueryParameter> = written_tests.into_iter().filter_map(query_test).collect();
    if query_tests.len() > MAX_QUERY_TESTS {
        return Err(format!("it tests more than {MAX_QUERY_TESTS} query parameters"));
    }

    let target = match words.next() {
        Some(word) if status_word(word).is_none() => word,
        _ => return Err("it has no target".into()),
    };

    let mut rule = Rule {
        source: Pattern::parse(source_path)?,
        query_tests,
        target: target.to_owned(),
        status: DEFAULT_STATUS,
        is_forced: false,
        conditions: Vec::new(),
    };
    for word in words {
        add_status_or_condition(&mut rule, word)?;
    }
    Ok(rule)
}

/// Bytes that could not be decoded have become the replacement character by the time a line gets here.
fn is_unreadable(character: char) -> bool {
    character == char::REPLACEMENT_CHARACTER || (character.is_control() && !character.is_whitespace())
}

/// Tells a query test from the target, which can also hold a `=`, as `/search?q=1` does.
fn is_query_test(word: &str) -> bool {
    word.contains('=') && !word.starts_with('/') && !is_absolute(word)
}

/// Parses `key=value` or `key=:name`. A test that lacks one of its parts is ignored.
fn query_test(text: &str) -> Option<QueryParameter> {
    let (key, value) = text.split_once('=')?;
    if key.is_empty() || matches!(value, "" | ":") {
        return None;
    }
    Some(QueryParameter {
        key: decode(key),
        value: decode(value),
    })
}

/// Adds one of the words that follow the target. They may come in any order.
fn add_status_or_condition(rule: &mut Rule, word: &str) -> Result<(), String> {
    if let Some(StatusWord { status, is_forced }) = status_word(word) {
        rule.status = status;
        rule.is_forced = is_forced;
        return Ok(());
    }

    if rule.conditions.len() == MAX_CONDITIONS {
        return Err(format!("it has more than {MAX_CONDITIONS} conditions"));
    }
    let Some(condition) = Condition::parse(word) else {
        return Err(format!(
            "\"{}\" is neither a status nor a known condition",
            excerpt(word)
        ));
    };
    rule.conditions.push(condition);
    Ok(())
}

fn status_word(word: &str) -> Option<StatusWord> {
    let digits = word.strip_suffix('!').unwrap_or(word);
    let status = digits.parse().ok()?;
    if !(100..600).contains(&status) {
        return None;
    }
    Some(StatusWord {
        status,
        is_forced: word.ends_with('!'),
    })
}
