//! A request's path, percent-decoded once. Any name that a site can hold passes, and nothing that leaves the site.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

const MAX_LENGTH: usize = 4096;
const MAX_SEGMENTS: usize = 128;
/// What nginx escapes in the redirect that adds a slash.
pub const ESCAPED: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// A decoded path that starts with a slash and has no empty, `.` or `..` segment.
#[derive(Debug)]
pub struct RequestPath(String);

impl RequestPath {
    /// Repeated slashes count as one, as they do for nginx and Caddy.
    pub fn parse(encoded: &str) -> Option<Self> {
        let path = percent_decode_str(encoded).decode_utf8().ok()?;
        let segments = Vec::from_iter(path.strip_prefix('/')?.split('/').filter(|segment| !segment.is_empty()));
        let is_refused = path.len() > MAX_LENGTH
            || path.contains('\0')
            || segments.len() > MAX_SEGMENTS
            || segments.iter().any(|segment| matches!(*segment, "." | ".."));
        let end = if path.ends_with('/') && !segments.is_empty() {
            "/"
        } else {
            ""
        };
        (!is_refused).then(|| Self(format!("/{}{end}", segments.join("/"))))
    }

    pub fn with_slash(&self) -> Self {
        Self(format!("{}/", self.0.trim_end_matches('/')))
    }

    /// The path as it is written in a URL.
    pub fn escaped(&self) -> String {
        utf8_percent_encode(&self.0, ESCAPED).to_string()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Returns the path without its leading and trailing slashes. It is empty for the root.
    pub fn inner(&self) -> &str {
        self.0.trim_matches('/')
    }

    pub fn ends_with_slash(&self) -> bool {
        self.0.ends_with('/')
    }

    pub fn has_extension(&self) -> bool {
        let last = self.inner().rsplit_once('.').map(|(_, last)| last);
        last.is_some_and(|last| !last.is_empty() && last.bytes().all(|b| b.is_ascii_alphanumeric()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubtful_paths_are_refused() {
        let deep = "/a".repeat(129);
        for path in ["", "*", "/..", "/a/./b", "/%2e%2e/x", "/..%2fx", "/a%00", "/%ff", &deep] {
            assert!(RequestPath::parse(path).is_none(), "{path}");
        }
        for (path, inner) in [
            ("/", ""),
            ("//", ""),
            ("//a//b", "a/b"),
            ("/a%20b/", "a b"),
            ("/.well-known/a..b", ".well-known/a..b"),
            ("/100%", "100%"),
            ("/%252e%252e/x", "%2e%2e/x"),
            ("/C:/..%5Cb%0a", "C:/..\\b\n"),
        ] {
            assert_eq!(RequestPath::parse(path).unwrap().inner(), inner);
        }
    }
}
