//! A request's path, checked and percent-decoded once.
//!
//! Any name that a site can hold must be reachable, even one with a backslash or a `%`. So little is refused: what
//! could leave the site, what is not text, and what is too long.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

const MAX_LENGTH: usize = 4096;
const MAX_SEGMENTS: usize = 128;
/// What to escape when a path goes back into a URL. It is what nginx escapes in the redirect that adds a slash, so
/// that both give the same `Location`.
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
    /// Returns `None` for a path that is refused. Repeated slashes count as one, as they do for nginx and Caddy.
    pub fn parse(encoded: &str) -> Option<Self> {
        let decoded = percent_decode_str(encoded).decode_utf8().ok()?;
        if decoded.len() > MAX_LENGTH || decoded.contains('\0') {
            return None;
        }

        let relative = decoded.strip_prefix('/')?;
        let segments: Vec<&str> = relative.split('/').filter(|segment| !segment.is_empty()).collect();
        let has_dot_segment = segments.iter().any(|segment| matches!(*segment, "." | ".."));
        if has_dot_segment || segments.len() > MAX_SEGMENTS {
            return None;
        }

        let inner = segments.join("/");
        let final_slash = if decoded.ends_with('/') && !inner.is_empty() {
            "/"
        } else {
            ""
        };
        Some(Self(format!("/{inner}{final_slash}")))
    }

    /// The same path, ending in a slash.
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

    /// Whether the path ends in a dot and then letters or digits, which is how wisp.place defines an extension.
    pub fn has_extension(&self) -> bool {
        let Some((_, extension)) = self.inner().rsplit_once('.') else {
            return false;
        };
        !extension.is_empty() && extension.bytes().all(|byte| byte.is_ascii_alphanumeric())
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
