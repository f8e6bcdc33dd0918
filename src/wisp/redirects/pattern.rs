//! A rule's source path. Matching is one pass over the segments, with no backtracking.

use super::{SPLAT, decode};

const MAX_LENGTH: usize = 2048;
const MAX_SEGMENTS: usize = 128;
const MAX_PLACEHOLDERS: usize = 32;

/// A parsed source path, such as `/blog/:year/*`.
#[derive(Debug)]
pub(super) struct Pattern {
    segments: Vec<Segment>,
    /// The literal text before the `*`, in the last segment.
    splat_prefix: Option<String>,
}

/// One path segment of a pattern: literal text, optionally followed by a placeholder.
#[derive(Debug)]
struct Segment {
    prefix: String,
    /// The placeholder's name, and the literal text after it.
    placeholder: Option<(String, String)>,
}

impl Pattern {
    pub fn parse(source: &str) -> Result<Self, String> {
        let path = if source == "*" {
            source
        } else {
            source.strip_prefix('/').ok_or("its source does not start with /")?
        };
        if source.len() > MAX_LENGTH || path.split('/').count() > MAX_SEGMENTS {
            return Err(format!(
                "its source has more than {MAX_LENGTH} bytes or {MAX_SEGMENTS} segments"
            ));
        }
        let literal = path.strip_suffix('*').unwrap_or(path);
        if literal.contains('*') {
            return Err("a * may stand only once, at the end of the source".into());
        }
        let mut segments = literal.split('/').map(Segment::parse).collect::<Result<Vec<_>, _>>()?;
        if segments.iter().filter(|segment| segment.placeholder.is_some()).count() > MAX_PLACEHOLDERS {
            return Err(format!("its source has more than {MAX_PLACEHOLDERS} placeholders"));
        }
        let splat_prefix = match segments.pop_if(|_| literal != path) {
            Some(Segment {
                placeholder: Some(_), ..
            }) => {
                return Err("a placeholder shares a segment with the *".into());
            }
            last => last.map(|segment| segment.prefix),
        };
        Ok(Self { segments, splat_prefix })
    }

    /// The one path that it matches, if it has no placeholder.
    pub fn fixed_path(&self) -> Option<String> {
        let is_fixed = self.splat_prefix.is_none() && self.segments.iter().all(|segment| segment.placeholder.is_none());
        is_fixed.then(|| {
            self.segments
                .iter()
                .map(|segment| format!("/{}", segment.prefix))
                .collect()
        })
    }

    pub fn weight(&self) -> usize {
        self.segments
            .iter()
            .map(|segment| size_of::<Segment>() + segment.prefix.len())
            .sum()
    }

    /// Returns each placeholder's name and the text it matched, or `None` if `path` does not match.
    pub fn captures<'a>(&'a self, path: &'a str) -> Option<Vec<(&'a str, &'a str)>> {
        let (mut rest, mut captures) = (path, Vec::new());
        for segment in &self.segments {
            rest = rest.strip_prefix('/')?;
            let (text, after) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            let text = text.strip_prefix(&segment.prefix)?;
            match &segment.placeholder {
                Some((name, suffix)) => captures.push((
                    name.as_str(),
                    text.strip_suffix(suffix).filter(|value| !value.is_empty())?,
                )),
                None if text.is_empty() => {}
                None => return None,
            }
            rest = after;
        }
        let splat = match &self.splat_prefix {
            Some(prefix) => Some(rest.strip_prefix('/')?.strip_prefix(prefix)?),
            None if matches!(rest, "" | "/") => None,
            None => return None,
        };
        captures.extend(splat.map(|splat| (SPLAT, splat)));
        Some(captures)
    }
}

impl Segment {
    fn parse(text: &str) -> Result<Self, String> {
        let starts_name = |at: &usize| text[at + 1..].starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
        let mut colons = text.match_indices(':').map(|(at, _)| at).filter(starts_name);
        let Some(colon) = colons.next() else {
            return Ok(Self {
                prefix: decode(text),
                placeholder: None,
            });
        };
        if colons.next().is_some() {
            return Err("a segment holds more than one placeholder".into());
        }
        let rest = &text[colon + 1..];
        let (name, suffix) = rest.split_at(
            rest.find(|c: char| !c.is_ascii_alphanumeric() && c != '_')
                .unwrap_or(rest.len()),
        );
        Ok(Self {
            prefix: decode(&text[..colon]),
            placeholder: Some((name.to_owned(), decode(suffix))),
        })
    }
}
