//! A request's path, percent-decoded once and rejected if it is ambiguous or could be used for path traversal.

use percent_encoding::percent_decode_str;

const MAX_LENGTH: usize = 4096;
const MAX_SEGMENTS: usize = 128;

/// A decoded path that starts with a slash and has no empty, `.` or `..` segment.
#[derive(Debug)]
pub struct RequestPath(String);

impl RequestPath {
    pub fn parse(encoded: &str) -> Option<Self> {
        let path = percent_decode_str(encoded).decode_utf8().ok()?;
        let inner = path.strip_prefix('/')?;
        let segments = || inner.strip_suffix('/').unwrap_or(inner).split('/');
        let lower = inner.to_ascii_lowercase();
        let is_drive = |segment: &str| matches!(segment.as_bytes(), [letter, b':'] if letter.is_ascii_alphabetic());
        let is_doubtful = inner.len() > MAX_LENGTH
            || inner.contains(|c: char| c == '\\' || c.is_control())
            || ["%2e", "%2f", "%5c"].iter().any(|twice_encoded| lower.contains(twice_encoded))
            || segments().count() > MAX_SEGMENTS
            || segments().any(|segment| matches!(segment, "" | "." | "..") || is_drive(segment));
        (inner.is_empty() || !is_doubtful).then(|| Self(path.to_string()))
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
        for path in [
            "",
            "*",
            "//",
            "/a//b",
            "/..",
            "/a/./b",
            "/%2e%2e/x",
            "/..%2fx",
            "/%252e",
            "/a%5Cb",
            "/a%00",
            "/%0a",
            "/%ff",
            "/C:/x",
            &deep,
        ] {
            assert!(RequestPath::parse(path).is_none(), "{path}");
        }
        for (path, inner) in
            [("/", ""), ("/a%20b/", "a b"), ("/.well-known/a..b", ".well-known/a..b"), ("/100%", "100%")]
        {
            assert_eq!(RequestPath::parse(path).unwrap().inner(), inner);
        }
    }
}
