//! Which content type a file is served with, and whether its name alone implies that type.
//!
//! The daemon knows the type that a manifest declares. nginx and Caddy see only a file's name. All three must give
//! the same answer, so they share the table here, and a site that the table gets wrong is left to the daemon.

pub const UNKNOWN: &str = "application/octet-stream";
pub const PLAIN_TEXT: &str = "text/plain";
/// What follows the type of text that is UTF-8.
pub const UTF8: &str = "; charset=utf-8";
/// Files in `.well-known/` that are plain text, although their names do not say so.
pub const WELL_KNOWN_TEXT: [&str; 3] = ["atproto-did", "discord", "site.standard.publication"];

/// A content type that nginx and Caddy can tell from a file's name.
pub struct KnownType {
    pub name: &'static str,
    /// In lower case, and without the dot.
    pub extensions: &'static [&'static str],
    /// Other names for the same type, which a manifest may declare.
    aliases: &'static [&'static str],
}

impl KnownType {
    const fn new(name: &'static str, extensions: &'static [&'static str]) -> Self {
        Self {
            name,
            extensions,
            aliases: &[],
        }
    }

    const fn with_aliases(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    fn of_extension(extension: &str) -> Option<&'static Self> {
        TYPES.iter().find(|known| known.extensions.contains(&extension))
    }
}

/// What is known of the encoding of a file's text.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Charset {
    Utf8,
    /// The file is in another encoding, is not text, or has not been checked.
    Unknown,
}

/// The content types in the generated nginx and Caddy configurations. A site with other types is passed to the
/// daemon. Installed configurations rely on these rows, so a row may be added but never removed.
pub const TYPES: &[KnownType] = &[
    KnownType::new("text/html", &["html", "htm"]),
    KnownType::new("text/css", &["css"]),
    KnownType::new("text/javascript", &["js", "mjs"])
        .with_aliases(&["application/javascript", "application/x-javascript"]),
    KnownType::new("text/plain", &["txt"]),
    KnownType::new("text/markdown", &["md"]),
    KnownType::new("text/csv", &["csv"]),
    KnownType::new("text/calendar", &["ics"]),
    KnownType::new("text/vtt", &["vtt"]),
    KnownType::new("application/json", &["json", "map"]),
    KnownType::new("application/manifest+json", &["webmanifest"]),
    KnownType::new("application/xml", &["xml", "xsl"]).with_aliases(&["text/xml"]),
    KnownType::new("application/atom+xml", &["atom"]),
    KnownType::new("application/rss+xml", &["rss"]),
    KnownType::new("application/wasm", &["wasm"]),
    KnownType::new("application/pdf", &["pdf"]),
    KnownType::new("application/zip", &["zip"]).with_aliases(&["application/x-zip-compressed"]),
    KnownType::new("application/gzip", &["gz"]).with_aliases(&["application/x-gzip"]),
    KnownType::new("image/svg+xml", &["svg"]),
    KnownType::new("image/png", &["png"]),
    KnownType::new("image/jpeg", &["jpg", "jpeg"]),
    KnownType::new("image/gif", &["gif"]),
    KnownType::new("image/webp", &["webp"]),
    KnownType::new("image/avif", &["avif"]),
    KnownType::new("image/vnd.microsoft.icon", &["ico"]).with_aliases(&["image/x-icon"]),
    KnownType::new("font/woff2", &["woff2"]),
    KnownType::new("font/woff", &["woff"]).with_aliases(&["application/font-woff"]),
    KnownType::new("font/ttf", &["ttf"]),
    KnownType::new("font/otf", &["otf"]),
    KnownType::new("audio/mpeg", &["mp3"]),
    KnownType::new("audio/ogg", &["ogg", "opus"]),
    KnownType::new("audio/wav", &["wav"]).with_aliases(&["audio/wave", "audio/x-wav"]),
    KnownType::new("video/mp4", &["mp4"]).with_aliases(&["application/mp4"]),
    KnownType::new("video/webm", &["webm"]),
];

/// What follows the last dot in the file's name. It is empty if the name has no dot.
fn extension(path: &str) -> &str {
    let name = path.rsplit('/').next().unwrap_or(path);
    match name.rsplit_once('.') {
        Some((_stem, extension)) => extension,
        None => "",
    }
}

/// The `Content-Type` of a file. `declared` is its type in the manifest.
pub fn content_type(path: &str, declared: Option<&str>, charset: Charset) -> String {
    let media_type = media_type(path, declared);
    let needs_charset =
        charset == Charset::Utf8 && is_text(media_type) && !media_type.to_ascii_lowercase().contains("charset");
    if needs_charset {
        format!("{media_type}{UTF8}")
    } else {
        media_type.to_owned()
    }
}

/// A file's type before any charset is added: the declared one if that is valid, or else the one for its name.
fn media_type<'a>(path: &str, declared: Option<&'a str>) -> &'a str {
    let declared = declared.filter(|declared| is_valid_type(declared));

    // Publishing tools declare `UNKNOWN` for every name that they do not know, so it is not the author's choice.
    if matches!(declared, None | Some(UNKNOWN)) && is_well_known_text(path) {
        return PLAIN_TEXT;
    }

    let extension = extension(path).to_ascii_lowercase();
    match (declared, KnownType::of_extension(&extension)) {
        // A web server that has only the name sends the usual form, and we must agree with it.
        (Some(declared), Some(known)) if known.aliases.contains(&declared) => known.name,
        (Some(declared), _) => declared,
        (None, Some(known)) => known.name,
        (None, None) => mime_guess::from_ext(&extension).first_raw().unwrap_or(UNKNOWN),
    }
}

/// Whether a publisher's text is a content type, and is safe to send as a header.
fn is_valid_type(text: &str) -> bool {
    let is_printable_ascii = text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    is_printable_ascii && text.parse::<mime::Mime>().is_ok()
}

/// Whether nginx and Caddy, which see only the name and take all text for UTF-8, send this `Content-Type`.
pub fn is_implied(path: &str, content_type: &str) -> bool {
    let Some(implied) = implied_type(path) else {
        return false;
    };
    let implied_charset = if is_text(implied) { UTF8 } else { "" };
    content_type.strip_prefix(implied) == Some(implied_charset)
}

/// The type that nginx and Caddy take from a file's name, or `None` if the two would disagree.
fn implied_type(path: &str) -> Option<&'static str> {
    if is_well_known_text(path) {
        return Some(PLAIN_TEXT);
    }

    let extension = extension(path);
    if let Some(known) = KnownType::of_extension(extension) {
        return Some(known.name);
    }

    // nginx ignores an extension's letter case, and Caddy does not.
    let is_known_in_lower_case = KnownType::of_extension(&extension.to_ascii_lowercase()).is_some();
    if is_known_in_lower_case { None } else { Some(UNKNOWN) }
}

/// Whether a browser needs to be told the encoding. JSON, XML and SVG have rules of their own for that.
pub fn is_text(media_type: &str) -> bool {
    media_type.starts_with("text/") || media_type.ends_with("javascript")
}

fn is_well_known_text(path: &str) -> bool {
    path.strip_prefix(".well-known/")
        .is_some_and(|name| WELL_KNOWN_TEXT.contains(&name))
}

/// Whether a file of this type is worth compressing.
pub fn is_compressible(content_type: &str) -> bool {
    const ENDINGS: [&str; 6] = ["json", "xml", "javascript", "wasm", "/ttf", "/otf"];

    let without_parameters = content_type.split(';').next().unwrap_or_default().trim();
    without_parameters.starts_with("text/") || ENDINGS.iter().any(|ending| without_parameters.ends_with(ending))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_comes_from_the_manifest_and_then_from_the_name() {
        for (path, declared, charset, served, implied) in [
            ("a/b.html", None, Charset::Utf8, "text/html; charset=utf-8", true),
            ("a.txt", None, Charset::Unknown, "text/plain", false),
            ("a.svg", None, Charset::Unknown, "image/svg+xml", true),
            (
                "app.js",
                Some("application/javascript"),
                Charset::Utf8,
                "text/javascript; charset=utf-8",
                true,
            ),
            ("v1.2/CNAME", Some(UNKNOWN), Charset::Utf8, UNKNOWN, true),
            (
                ".well-known/atproto-did",
                Some(UNKNOWN),
                Charset::Utf8,
                "text/plain; charset=utf-8",
                true,
            ),
            (
                "a.html",
                Some("text/html\r\nSet-Cookie: a=b"),
                Charset::Utf8,
                "text/html; charset=utf-8",
                true,
            ),
            (
                "a.html",
                Some("text/html; charset=latin1"),
                Charset::Utf8,
                "text/html; charset=latin1",
                false,
            ),
            (
                "feed",
                Some("application/rss+xml"),
                Charset::Utf8,
                "application/rss+xml",
                false,
            ),
            ("PHOTO.JPG", None, Charset::Unknown, "image/jpeg", false),
            ("book.epub", None, Charset::Unknown, "application/epub+zip", false),
        ] {
            assert_eq!(content_type(path, declared, charset), served, "{path}");
            assert_eq!(is_implied(path, served), implied, "{path}");
        }
    }
}
