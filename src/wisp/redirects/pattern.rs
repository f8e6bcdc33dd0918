//! A rule's source path, such as `/blog/:year/*`.
//!
//! A *placeholder*, `:year`, matches text within one segment. The *splat*, `*`, matches all the rest of the path.
//!
//! A publisher writes the patterns, and a request may be tried against all of them. So matching is one pass over the
//! segments, with no backtracking.

use super::urls::decode;

/// The name under which a target refers to what the `*` matched.
const SPLAT: &str = "splat";

const MAX_LENGTH: usize = 2048;
const MAX_SEGMENTS: usize = 128;
const MAX_PLACEHOLDERS: usize = 32;

/// A parsed source path, such as `/blog/:year/*`.
#[derive(Debug)]
pub(super) struct Pattern {
    /// The segments before the one with the `*`, or all of them if there is none.
    segments: Vec<Segment>,
    /// The literal text before the `*` in its segment: `img-` for `/img-*`. It is `None` if there is no `*`.
    splat_prefix: Option<String>,
}

/// One path segment of a pattern: literal text, optionally followed by a placeholder.
#[derive(Debug)]
struct Segment {
    prefix: String,
    placeholder: Option<Placeholder>,
}

/// The `:id.html` in `post-:id.html`.
#[derive(Debug)]
struct Placeholder {
    name: String,
    /// The literal text from the end of the name to the end of the segment.
    suffix: String,
}

/// The text of a request that a placeholder or the splat has matched.
#[derive(Clone, Copy)]
pub(super) struct PlaceholderValue<'a> {
    pub name: &'a str,
    pub text: &'a str,
}

impl PlaceholderValue<'_> {
    pub fn is_splat(&self) -> bool {
        self.name == SPLAT
    }
}

impl Pattern {
    /// An error says what is wrong, for the site's author.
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

        let has_splat = path.ends_with('*');
        let before_splat = path.strip_suffix('*').unwrap_or(path);
        if before_splat.contains('*') {
            return Err("a * may stand only once, at the end of the source".into());
        }

        let mut segments = Vec::new();
        for text in before_splat.split('/') {
            segments.push(Segment::parse(text)?);
        }
        let placeholders = segments.iter().filter(|segment| segment.placeholder.is_some());
        if placeholders.count() > MAX_PLACEHOLDERS {
            return Err(format!("its source has more than {MAX_PLACEHOLDERS} placeholders"));
        }

        let mut splat_prefix = None;
        if has_splat && let Some(last) = segments.pop() {
            if last.placeholder.is_some() {
                return Err("a placeholder shares a segment with the *".into());
            }
            splat_prefix = Some(last.prefix);
        }
        Ok(Self { segments, splat_prefix })
    }

    /// The one path that it matches, if it has neither a placeholder nor a splat.
    pub fn fixed_path(&self) -> Option<String> {
        let has_placeholder = self.segments.iter().any(|segment| segment.placeholder.is_some());
        if has_placeholder || self.splat_prefix.is_some() {
            return None;
        }
        let path = self
            .segments
            .iter()
            .map(|segment| format!("/{}", segment.prefix))
            .collect();
        Some(path)
    }

    /// Roughly how many bytes of memory this takes.
    pub fn weight(&self) -> usize {
        self.segments
            .iter()
            .map(|segment| size_of::<Segment>() + segment.prefix.len())
            .sum()
    }

    /// Returns what each placeholder and the splat matched, or `None` if `path` does not match.
    pub fn captures<'a>(&'a self, path: &'a str) -> Option<Vec<PlaceholderValue<'a>>> {
        let mut captures = Vec::new();
        let mut rest = path;

        for segment in &self.segments {
            rest = rest.strip_prefix('/')?;
            let segment_end = rest.find('/').unwrap_or(rest.len());
            let after_prefix = rest[..segment_end].strip_prefix(&segment.prefix)?;
            match &segment.placeholder {
                Some(placeholder) => captures.push(placeholder.capture(after_prefix)?),
                None if after_prefix.is_empty() => {}
                None => return None,
            }
            rest = &rest[segment_end..];
        }

        match &self.splat_prefix {
            Some(prefix) => {
                let text = rest.strip_prefix('/')?.strip_prefix(prefix)?;
                captures.push(PlaceholderValue { name: SPLAT, text });
            }
            // A final slash may be left over, so that `/a` also matches `/a/`.
            None if matches!(rest, "" | "/") => {}
            None => return None,
        }
        Some(captures)
    }
}

impl Segment {
    fn parse(text: &str) -> Result<Self, String> {
        // A colon that no name follows, as in `12:30`, is literal text.
        let mut colons = text
            .match_indices(':')
            .map(|(position, _)| position)
            .filter(|position| text[position + 1..].starts_with(can_start_name));
        let Some(colon) = colons.next() else {
            return Ok(Self {
                prefix: decode(text),
                placeholder: None,
            });
        };
        if colons.next().is_some() {
            return Err("a segment holds more than one placeholder".into());
        }

        let after_colon = &text[colon + 1..];
        let name_end = after_colon.find(ends_name).unwrap_or(after_colon.len());
        let (name, suffix) = after_colon.split_at(name_end);
        let placeholder = Placeholder {
            name: name.to_owned(),
            suffix: decode(suffix),
        };
        Ok(Self {
            prefix: decode(&text[..colon]),
            placeholder: Some(placeholder),
        })
    }
}

impl Placeholder {
    /// Matches the part of a segment that follows its prefix. A placeholder never matches empty text.
    fn capture<'a>(&'a self, after_prefix: &'a str) -> Option<PlaceholderValue<'a>> {
        let text = after_prefix.strip_suffix(&self.suffix)?;
        if text.is_empty() {
            return None;
        }
        Some(PlaceholderValue { name: &self.name, text })
    }
}

fn can_start_name(character: char) -> bool {
    character.is_ascii_alphabetic() || character == '_'
}

fn ends_name(character: char) -> bool {
    !character.is_ascii_alphanumeric() && character != '_'
}
