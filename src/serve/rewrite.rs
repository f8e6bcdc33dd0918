//! Puts a site's prefix before the root-relative URLs in its HTML, as the page streams.
//!
//! An author writes `/style.css` for a site that has a host to itself. Under `--serve-paths` that file is at
//! `/ACCOUNT/SITE/style.css`. Only attributes are rewritten, and never style sheets or scripts.

use std::io;
use std::sync::mpsc;

use axum::body::Body;
use futures_util::{StreamExt, stream};
use lol_html::html_content::Attribute;
use lol_html::send::{Element, HtmlRewriter, Settings};
use lol_html::{AsciiCompatibleEncoding, MemorySettings, OutputSink, element};

/// The most that one tag may take. An image in a `data:` URL is part of its tag.
const MAX_TAG_SIZE: usize = 16 << 20;
/// How many attributes of a tag are rewritten, and how many URLs in each list. Any others stay as they are. Each
/// prefix makes the page longer, so these bound the time and memory that one tag can cost.
const MAX_REWRITTEN_ATTRIBUTES: usize = 16;
const MAX_CANDIDATES: usize = 64;
/// An attribute is rewritten if its name is one of these, or ends in one after `-` or `:`, as `data-src` does.
const URL_ATTRIBUTES: [&str; 6] = ["src", "href", "action", "formaction", "data", "poster"];
/// The same for attributes that hold a list of URLs.
const LIST_ATTRIBUTES: [&str; 2] = ["srcset", "imagesrcset"];

/// The path under which a site is served.
pub struct Prefix {
    /// `/ACCOUNT/SITE`, as the visitor wrote it.
    pub own: String,
    /// Its other spellings. An author may have written one of them into the page.
    pub others: [String; 2],
}

impl Prefix {
    /// Returns the URL with the prefix before it, or `None` if it stays as it is.
    pub fn apply(&self, url: &str) -> Option<String> {
        let url = url.trim_ascii_start();
        let mut rest = url.strip_prefix('/')?;

        // To a browser, both `//` and `/\` start the name of another host.
        let names_a_host = rest.starts_with(['/', '\\']);
        if names_a_host || self.is_already_in(url) {
            return None;
        }

        // At the root of a host, `..` leads nowhere. Here it would lead out of the site.
        while let Some(inside) = rest.strip_prefix("../").or(rest.strip_prefix("./")) {
            rest = inside;
        }
        Some(format!("{}/{rest}", self.own))
    }

    /// Whether the URL starts with the prefix, in any of its spellings.
    fn is_already_in(&self, url: &str) -> bool {
        let mut spellings = self.others.iter().chain([&self.own]);
        spellings.any(|spelling| match url.strip_prefix(spelling) {
            Some(rest) => rest.is_empty() || rest.starts_with(['/', '?', '#']),
            None => false,
        })
    }

    /// Rewrites a list of image candidates, such as `/a.png 1x, /b.png 2x`.
    ///
    /// The list cannot be split at its commas, since a URL may hold some. A candidate's URL runs to the next space,
    /// and its descriptor from there to the next comma. A URL that ends in a comma has no descriptor.
    fn apply_to_list(&self, list: &str) -> String {
        let mut rewritten = String::new();
        let mut rest = list;

        for _ in 0..MAX_CANDIDATES {
            let Some(url_start) = rest.find(|character| character != ',' && !is_space(character)) else {
                break;
            };
            let (separator, candidate) = rest.split_at(url_start);

            let url_end = candidate.find(is_space).unwrap_or(candidate.len());
            let (url, after_url) = candidate.split_at(url_end);

            let descriptor_end = if url.ends_with(',') {
                0
            } else {
                after_url.find(',').unwrap_or(after_url.len())
            };
            let (descriptor, after_candidate) = after_url.split_at(descriptor_end);

            let prefixed = self.apply(url);
            rewritten.push_str(separator);
            rewritten.push_str(prefixed.as_deref().unwrap_or(url));
            rewritten.push_str(descriptor);
            rest = after_candidate;
        }

        rewritten.push_str(rest);
        rewritten
    }

    /// Returns the attribute's name and its new value, or `None` if it stays as it is.
    fn apply_to_attribute(&self, attribute: &Attribute) -> Option<(String, String)> {
        let name = attribute.name();
        let value = attribute.value();

        let last_word = name.rsplit(['-', ':']).next()?;
        let rewritten = if URL_ATTRIBUTES.contains(&last_word) {
            self.apply(&value)?
        } else if LIST_ATTRIBUTES.contains(&last_word) {
            self.apply_to_list(&value)
        } else {
            return None;
        };

        if rewritten == value {
            return None;
        }
        Some((name, rewritten))
    }

    fn apply_to_element(&self, element: &mut Element) {
        let changes: Vec<(String, String)> = element
            .attributes()
            .iter()
            .filter_map(|attribute| self.apply_to_attribute(attribute))
            .take(MAX_REWRITTEN_ATTRIBUTES)
            .collect();
        for (name, value) in changes {
            // A name that cannot be written back keeps its value.
            element.set_attribute(&name, &value).ok();
        }
    }
}

fn is_space(character: char) -> bool {
    character.is_ascii_whitespace()
}

/// Rewrites a page chunk by chunk.
///
/// The rewriter pushes its output into a callback, while a body is pulled. A channel joins the two: each chunk is
/// written to the rewriter, and whatever that has put into the channel is the next chunk of the result.
pub fn html(body: Body, prefix: Prefix) -> Body {
    let (sender, output) = mpsc::channel();
    let mut usable_rewriter = Some(new_rewriter(prefix, sender));

    // A last item of `None` marks the end of the page, where the rewriter must give up what it has held back.
    let chunks = body.into_data_stream().map(Some).chain(stream::iter([None]));
    let rewritten = chunks.map(move |chunk| -> io::Result<Vec<u8>> {
        // A rewriter must not be used again after it has failed, so it is put back only after a success.
        let mut rewriter = usable_rewriter.take().ok_or(io::ErrorKind::BrokenPipe)?;
        match chunk {
            Some(chunk) => {
                let bytes = chunk.map_err(io::Error::other)?;
                rewriter.write(&bytes).map_err(io::Error::other)?;
                usable_rewriter = Some(rewriter);
            }
            None => rewriter.end().map_err(io::Error::other)?,
        }
        Ok(output.try_iter().flatten().collect())
    });
    Body::from_stream(rewritten)
}

fn new_rewriter(prefix: Prefix, output: mpsc::Sender<Vec<u8>>) -> HtmlRewriter<'static, impl OutputSink> {
    let handler = element!("*", move |element: &mut Element| {
        prefix.apply_to_element(element);
        Ok(())
    });
    // Every byte is a character in this encoding and comes back unchanged, so the page's own encoding does not matter.
    let bytewise =
        AsciiCompatibleEncoding::new(encoding_rs::WINDOWS_1252).unwrap_or_else(AsciiCompatibleEncoding::utf_8);
    let memory = MemorySettings::new().with_max_allowed_memory_usage(MAX_TAG_SIZE);
    let settings = Settings::new_send()
        .append_element_content_handler(handler)
        .with_encoding(bytewise)
        .with_strict(false)
        .with_memory_settings(memory);

    HtmlRewriter::new(settings, move |bytes: &[u8]| {
        // Sending fails only if the body has been dropped, and then nobody wants the bytes.
        output.send(bytes.to_vec()).ok();
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn one_tag_grows_by_a_bounded_number_of_prefixes() {
        let list = "/, ".repeat(1000);
        let attributes: String = (0..100).map(|number| format!("a{number}-srcset='{list}' ")).collect();
        let page = format!("<img {attributes}>");
        let prefix = Prefix {
            own: "/w/s".into(),
            others: ["/w/s".into(), "/w/s".into()],
        };
        let rewritten = axum::body::to_bytes(html(page.into(), prefix), usize::MAX)
            .await
            .unwrap();
        assert_eq!(String::from_utf8_lossy(&rewritten).matches("/w/s").count(), 16 * 64);
    }

    #[tokio::test]
    async fn only_root_relative_urls_change_however_the_page_is_cut_up() {
        // An empty expectation means that the page must come back unchanged.
        for (page, expected) in [
            (&b"<A HREF=/a?b=1&amp;c>"[..], &b"<A HREF=\"/w/s/a?b=1&amp;c\">"[..]),
            (
                b"<img data-src='/\xe9\x81' alt=/x>\xff",
                b"<img data-src=\"/w/s/\xe9\x81\" alt=/x>\xff",
            ),
            (b"<a href='/../../other'>", b"<a href=\"/w/s/other\">"),
            (
                b"<img srcset='/a 1x,/b,c 2x, data:x,/d'>",
                b"<img srcset=\"/w/s/a 1x,/w/s/b,c 2x, data:x,/d\">",
            ),
            (b"<a href=//cdn/x><a href=x><a href=/did:x:w/s/y><a href=/w/s>", b""),
            (
                b"<!-- <a href=/x> --><script>'<a href=/x>'</script><textarea><a href=/x>",
                b"",
            ),
        ] {
            for size in [1, 7, 1000] {
                let chunks: Vec<io::Result<Vec<u8>>> = page.chunks(size).map(|chunk| Ok(chunk.to_vec())).collect();
                let body = Body::from_stream(stream::iter(chunks));
                let prefix = Prefix {
                    own: "/w/s".into(),
                    others: ["/did:x:w/s".into(), "/w/s".into()],
                };
                let rewritten = html(body, prefix);
                let expected = if expected.is_empty() { page } else { expected };
                assert_eq!(axum::body::to_bytes(rewritten, usize::MAX).await.unwrap(), expected);
            }
        }
    }
}
