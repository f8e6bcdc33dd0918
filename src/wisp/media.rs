//! Which content type a file is served with, and whether its name alone implies that.

pub const UNKNOWN: &str = "application/octet-stream";

/// The content types in the generated nginx and Caddy configurations, each with its extensions and its
/// aliases. A site with other types is proxied to the daemon. Installed configurations rely on these rows, so
/// a row may be added but never removed.
pub const TYPES: &[(&str, &[&str], &[&str])] = &[
    ("text/html", &["html", "htm"], &[]),
    ("text/css", &["css"], &[]),
    ("text/javascript", &["js", "mjs"], &["application/javascript", "application/x-javascript"]),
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
    path.rsplit('/').next().and_then(|name| name.rsplit_once('.')).map_or("", |(_, extension)| extension)
}

fn row(extension: &str) -> Option<(&'static str, &'static [&'static str])> {
    TYPES.iter().find(|(_, extensions, _)| extensions.contains(&extension)).map(|(name, _, aliases)| (*name, *aliases))
}

/// Returns the type that the manifest declares if it is valid, and otherwise the type for the file's extension.
pub fn content_type<'a>(path: &str, declared: Option<&'a str>) -> &'a str {
    let is_valid = |text: &&str| text.bytes().all(|b| (b' '..=b'~').contains(&b)) && text.parse::<mime::Mime>().is_ok();
    declared.filter(is_valid).unwrap_or_else(|| {
        let extension = extension(path).to_ascii_lowercase();
        row(&extension)
            .map(|(name, _)| name)
            .or_else(|| mime_guess::from_ext(&extension).first_raw())
            .unwrap_or(UNKNOWN)
    })
}

/// Whether a web server that sees only the name gives the file an equivalent type.
pub fn is_implied(path: &str, declared: Option<&str>) -> bool {
    let (served, extension) = (content_type(path, declared), extension(path));
    match row(&extension.to_ascii_lowercase()) {
        // nginx ignores an extension's case, and Caddy does not.
        Some((name, aliases)) => row(extension).is_some() && (served == name || aliases.contains(&served)),
        None => served == UNKNOWN,
    }
}

pub fn is_compressible(content_type: &str) -> bool {
    let essence = content_type.split(';').next().unwrap_or_default().trim();
    essence.starts_with("text/")
        || ["json", "xml", "javascript", "wasm", "/ttf", "/otf"].iter().any(|end| essence.ends_with(end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_comes_from_the_manifest_and_then_from_the_name() {
        for (path, declared, served, implied) in [
            ("a/b.html", None, "text/html", true),
            ("app.js", Some("application/javascript"), "application/javascript", true),
            ("v1.2/CNAME", Some(UNKNOWN), UNKNOWN, true),
            ("a.html", Some("text/html\r\nSet-Cookie: a=b"), "text/html", true),
            ("a.html", Some("text/html; charset=latin1"), "text/html; charset=latin1", false),
            ("feed", Some("application/rss+xml"), "application/rss+xml", false),
            ("PHOTO.JPG", None, "image/jpeg", false),
            ("book.epub", None, "application/epub+zip", false),
        ] {
            assert_eq!((content_type(path, declared), is_implied(path, declared)), (served, implied), "{path}");
        }
    }
}
