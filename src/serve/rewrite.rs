//! Puts a site's prefix before the root-relative URLs in its HTML, as the page streams.

use std::io;
use std::sync::{Arc, mpsc};

use axum::body::Body;
use futures_util::StreamExt;
use lol_html::send::{Element, HtmlRewriter, Settings};
use lol_html::{AsciiCompatibleEncoding, MemorySettings, element};

/// The most that one tag may take. An image in a `data:` URL is part of its tag.
const MAX_TAG_SIZE: usize = 16 << 20;
/// These bound the time and memory that one tag can cost. Those past them stay as they are.
const MAX_REWRITTEN_ATTRIBUTES: usize = 16;
const MAX_CANDIDATES: usize = 64;
/// An attribute is rewritten if its name is one of these, or ends in one after `-` or `:`, as `data-src` does.
const URL_ATTRIBUTES: [&str; 6] = ["src", "href", "action", "formaction", "data", "poster"];
const LIST_ATTRIBUTES: [&str; 2] = ["srcset", "imagesrcset"];

pub struct Prefix {
    /// `/ACCOUNT/SITE`, as the visitor wrote it.
    pub own: String,
    /// Its other spellings. An author may have written one of them into the page.
    pub others: [String; 2],
}

impl Prefix {
    /// `None` if the URL stays as it is.
    pub fn apply(&self, url: &str) -> Option<String> {
        let url = url.trim_start_matches(|c: char| c.is_ascii_whitespace());
        let rest = url.strip_prefix('/').filter(|rest| !rest.starts_with(['/', '\\']))?;
        let has = |prefix: &String| {
            url.strip_prefix(prefix)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
        };
        if self.others.iter().chain([&self.own]).any(has) {
            return None;
        }
        // At the root of a host, `..` leads nowhere. Here it would lead out of the site.
        let mut rest = rest;
        while let Some(inside) = rest.strip_prefix("../").or(rest.strip_prefix("./")) {
            rest = inside;
        }
        Some(format!("{}/{rest}", self.own))
    }

    /// A candidate's URL runs to the next space, and may hold commas. Its descriptor runs to the next comma.
    fn apply_to_list(&self, mut list: &str) -> String {
        let mut rewritten = String::new();
        for _ in 0..MAX_CANDIDATES {
            let Some(start) = list.find(|c: char| c != ',' && !c.is_ascii_whitespace()) else {
                break;
            };
            let (space, candidate) = list.split_at(start);
            let (url, after) = candidate.split_at(
                candidate
                    .find(|c: char| c.is_ascii_whitespace())
                    .unwrap_or(candidate.len()),
            );
            let (descriptor, rest) = after.split_at(if url.ends_with(',') {
                0
            } else {
                after.find(',').unwrap_or(after.len())
            });
            rewritten.extend([space, self.apply(url).as_deref().unwrap_or(url), descriptor]);
            list = rest;
        }
        rewritten + list
    }

    fn apply_to_element(&self, element: &mut Element) {
        let rewrite = |attribute: &lol_html::html_content::Attribute| {
            let (name, value) = (attribute.name(), attribute.value());
            let rewritten = match name.rsplit(['-', ':']).next()? {
                kind if URL_ATTRIBUTES.contains(&kind) => self.apply(&value)?,
                kind if LIST_ATTRIBUTES.contains(&kind) => self.apply_to_list(&value),
                _ => return None,
            };
            (rewritten != value).then_some((name, rewritten))
        };
        for (name, value) in Vec::from_iter(
            element
                .attributes()
                .iter()
                .filter_map(rewrite)
                .take(MAX_REWRITTEN_ATTRIBUTES),
        ) {
            // A name that cannot be written back keeps its value.
            element.set_attribute(&name, &value).ok();
        }
    }
}

pub fn html(body: Body, prefix: Prefix) -> Body {
    let (prefix, (sink, output)) = (Arc::new(prefix), mpsc::channel::<Vec<u8>>());
    let handler = element!("*", move |element: &mut Element| {
        prefix.apply_to_element(element);
        Ok(())
    });
    // Every byte is a character in this encoding and comes back unchanged, so the page's own encoding does not matter.
    let bytewise =
        AsciiCompatibleEncoding::new(encoding_rs::WINDOWS_1252).unwrap_or_else(AsciiCompatibleEncoding::utf_8);
    let settings = Settings::new_send()
        .append_element_content_handler(handler)
        .with_encoding(bytewise)
        .with_strict(false);
    let settings = settings.with_memory_settings(MemorySettings::new().with_max_allowed_memory_usage(MAX_TAG_SIZE));
    let mut rewriter = Some(HtmlRewriter::new(settings, move |bytes: &[u8]| {
        drop(sink.send(bytes.to_vec()))
    }));
    let chunks = body
        .into_data_stream()
        .map(Some)
        .chain(futures_util::stream::iter([None]));
    Body::from_stream(chunks.map(move |chunk| {
        // A rewriter must not be used again after it has failed.
        let mut working = rewriter.take().ok_or(io::ErrorKind::BrokenPipe)?;
        match chunk {
            Some(chunk) => {
                working
                    .write(&chunk.map_err(io::Error::other)?)
                    .map_err(io::Error::other)?;
                rewriter = Some(working);
            }
            None => working.end().map_err(io::Error::other)?,
        }
        Ok::<_, io::Error>(Vec::from_iter(output.try_iter().flatten()))
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn one_tag_grows_by_a_bounded_number_of_prefixes() {
        let list = "/, ".repeat(1000);
        let page = format!(
            "<img {}>",
            String::from_iter((0..100).map(|n| format!("a{n}-srcset='{list}' ")))
        );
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
                let chunks = Vec::from_iter(page.chunks(size).map(|chunk| Ok::<_, io::Error>(chunk.to_vec())));
                let prefix = Prefix {
                    own: "/w/s".into(),
                    others: ["/did:x:w/s".into(), "/w/s".into()],
                };
                let rewritten = html(Body::from_stream(futures_util::stream::iter(chunks)), prefix);
                let expected = if expected.is_empty() { page } else { expected };
                assert_eq!(axum::body::to_bytes(rewritten, usize::MAX).await.unwrap(), expected);
            }
        }
    }
}
