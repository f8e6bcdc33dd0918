//! Which content type a file is served with, and whether its name alone implies that.

pub const UNKNOWN: &str = "application/octet-stream";
pub const PLAIN_TEXT: &str = "text/plain";
pub const UTF8: &str = "; charset=utf-8";
/// Files in `.well-known/` that are plain text, although their names do not say so.
pub const WELL_KNOWN_TEXT: [&str; 3] = ["atproto-did", "discord", "site.standard.publication"];

/// The content types in the generated nginx and Caddy configurations, each with its extensions and its
/// aliases. A site with other types is proxied to the daemon. Installed configurations rely on these rows, so
/// a row may be added but never removed.
pub const TYPES: &[(&str, &[&str], &[&str])] = &[
    ("text/html", &["html", "htm"], &[]),
    ("text/css", &["css"], &[]),
    (
        "text/javascript",
        &["js", "mjs"],
        &["application/javascript", "application/x-javascript"],
    ),
    ("text/plain", &["txt"], &[]),
    ("text/markdown", &["md"], &[]),
    ("text/csv", &["csv"], &[]),
    ("text/calendar", &["ics"], &[]),
    ("text/vtt", &["vtt"], &[]),
    ("application/json", &["json", "map"], &[]),
    ("application/manifest+json", &["webmanifest"], &[]),
    ("application/xml", &["xml", "xsl"], &["text/xml"]),
    ("application/atom+xml", &["atom"], &[]),
    ("application/rss+xml", &["rss"], &[]),
    ("application/wasm", &["wasm"], &[]),
    ("application/pdf", &["pdf"], &[]),
    ("application/zip", &["zip"], &["application/x-zip-compressed"]),
    ("application/gzip", &["gz"], &["application/x-gzip"]),
    ("image/svg+xml", &["svg"], &[]),
    ("image/png", &["png"], &[]),
    ("image/jpeg", &["jpg", "jpeg"], &[]),
    ("image/gif", &["gif"], &[]),
    ("image/webp", &["webp"], &[]),
    ("image/avif", &["avif"], &[]),
    ("image/vnd.microsoft.icon", &["ico"], &["image/x-icon"]),
    ("font/woff2", &["woff2"], &[]),
    ("font/woff", &["woff"], &["application/font-woff"]),
    ("font/ttf", &["ttf"], &[]),
    ("font/otf", &["otf"], &[]),
    ("audio/mpeg", &["mp3"], &[]),
    ("audio/ogg", &["ogg", "opus"], &[]),
    ("audio/wav", &["wav"], &["audio/wave", "audio/x-wav"]),
    ("video/mp4", &["mp4"], &["application/mp4"]),
    ("video/webm", &["webm"], &[]),
];

fn extension(path: &str) -> &str {
    path.rsplit('/')
        .next()
        .and_then(|name| name.rsplit_once('.'))
        .map_or("", |(_, extension)| extension)
}

fn row(extension: &str) -> Option<(&'static str, &'static [&'static str])> {
    TYPES
        .iter()
        .find(|(_, extensions, _)| extensions.contains(&extension))
        .map(|(name, _, aliases)| (*name, *aliases))
}

/// The `Content-Type` of a file. `declared` is its type in the manifest.
pub fn content_type(path: &str, declared: Option<&str>, is_utf8: bool) -> String {
    let is_valid = |text: &&str| text.bytes().all(|b| (b' '..=b'~').contains(&b)) && text.parse::<mime::Mime>().is_ok();
    let extension = extension(path).to_ascii_lowercase();
    let media_type = match (declared.filter(is_valid), row(&extension)) {
        // Publishing tools declare this for every name that they do not know.
        (None | Some(UNKNOWN), _) if is_well_known_text(path) => PLAIN_TEXT,
        // A web server that has only the name sends the usual form, and we must agree with it.
        (Some(alias), Some((usual, aliases))) if aliases.contains(&alias) => usual,
        (Some(declared), _) => declared,
        (None, Some((usual, _))) => usual,
        (None, None) => mime_guess::from_ext(&extension).first_raw().unwrap_or(UNKNOWN),
    };
    let needs_charset = is_utf8 && is_text(media_type) && !media_type.to_ascii_lowercase().contains("charset");
    if needs_charset {
        format!("{media_type}{UTF8}")
    } else {
        media_type.to_owned()
    }
}

/// Whether nginx and Caddy, which see only the name and take all text for UTF-8, send this `Content-Type`.
pub fn is_implied(path: &str, content_type: &str) -> bool {
    let extension = extension(path);
    let implied = match (row(extension), row(&extension.to_ascii_lowercase())) {
        _ if is_well_known_text(path) => PLAIN_TEXT,
        (Some((usual, _)), _) => usual,
        // nginx ignores an extension's letter case, and Caddy does not.
        (None, Some(_)) => return false,
        (None, None) => UNKNOWN,
    };
    content_type.strip_prefix(implied) == Some(if is_text(implied) { UTF8 } else { "" })
}

/// Whether a browser needs to be told the encoding. JSON, XML and SVG have rules of their own for that.
pub fn is_text(media_type: &str) -> bool {
    media_type.starts_with("text/") || media_type.ends_with("javascript")
}

fn is_well_known_text(path: &str) -> bool {
    path.strip_prefix(".well-known/")
        .is_some_and(|name| WELL_KNOWN_TEXT.contains(&name))
}

pub fn is_compressible(content_type: &str) -> bool {
    let essence = content_type.split(';').next().unwrap_or_default().trim();
    essence.starts_with("text/")
        || ["json", "xml", "javascript", "wasm", "/ttf", "/otf"]
            .iter()
            .any(|end| essence.ends_with(end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_comes_from_the_manifest_and_then_from_the_name() {
        for (path, declared, is_utf8, served, implied) in [
            ("a/b.html", None, true, "text/html; charset=utf-8", true),
            ("a.txt", None, false, "text/plain", false),
            ("a.svg", None, false, "image/svg+xml", true),
            (
                "app.js",
                Some("application/javascript"),
                true,
                "text/javascript; charset=utf-8",
                true,
            ),
            ("v1.2/CNAME", Some(UNKNOWN), true, UNKNOWN, true),
            (
                ".well-known/atproto-did",
                Some(UNKNOWN),
                true,
                "text/plain; charset=utf-8",
                true,
            ),
            (
                "a.html",
                Some("text/html\r\nSet-Cookie: a=b"),
                true,
                "text/html; charset=utf-8",
                true,
            ),
            (
                "a.html",
                Some("text/html; charset=latin1"),
                true,
                "text/html; charset=latin1",
                false,
            ),
            ("feed", Some("application/rss+xml"), true, "application/rss+xml", false),
            ("PHOTO.JPG", None, false, "image/jpeg", false),
            ("book.epub", None, false, "application/epub+zip", false),
        ] {
            assert_eq!(
                (&*content_type(path, declared, is_utf8), is_implied(path, served)),
                (served, implied),
                "{path}"
            );
        }
    }
}
