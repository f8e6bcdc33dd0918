//! The HTML pages that the mirror generates itself. maud escapes every value, and the Content-Security-Policy
//! allows no script but ours.

use std::sync::LazyLock;

use axum::response::{Html, IntoResponse, Response};
use base64::Engine;
use bytesize::ByteSize;
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use percent_encoding::utf8_percent_encode;
use sha2::{Digest, Sha256};

use super::host_map::Snapshot;
use crate::clock;
use crate::data::store::ServedSite;
use crate::text::{counted, printable};
use crate::wisp::redirects::PATH;

const STYLE: &str = include_str!("pages.css");
const SCRIPT: &str = include_str!("filter.js");
const SITES_PER_PAGE: usize = 200;

static POLICY: LazyLock<String> = LazyLock::new(|| {
    let [style, script] =
        [STYLE, SCRIPT].map(|text| base64::engine::general_purpose::STANDARD.encode(Sha256::digest(text)));
    format!("default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; connect-src 'self'")
});

pub fn page(status: StatusCode, title: &str, content: Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                style { (PreEscaped(STYLE)) }
            }
            body { h1 { (title) } (content) }
        }
    };
    (status, [(CONTENT_SECURITY_POLICY, POLICY.as_str())], Html(page.into_string())).into_response()
}

pub fn status(status: StatusCode) -> Response {
    page(status, &status.to_string(), html! {})
}

/// The answer for a site that a label hides. It must not be cached, since the label can be lifted.
pub fn labelled() -> Response {
    let (status, text) =
        (StatusCode::UNAVAILABLE_FOR_LEGAL_REASONS, html! { p { "This site has been taken down by a moderator." } });
    ([(CACHE_CONTROL, "no-store")], page(status, &status.to_string(), text)).into_response()
}

/// Renders a directory listing. `entries` are names, each with its size unless it is a directory.
pub fn listing(status: StatusCode, directory: &str, entries: Vec<(String, Option<u64>)>) -> Response {
    let with_slashes = |path: &str| if path.is_empty() { "/".to_owned() } else { format!("/{path}/") };
    let here = with_slashes(directory);
    let parent = with_slashes(directory.rsplit_once('/').map_or("", |(parent, _)| parent));
    let content = html! {
        table {
            @if !directory.is_empty() {
                tr { td colspan="2" { a href=(utf8_percent_encode(&parent, PATH)) { "../" } } }
            }
            @for (name, size) in entries {
                @let name = if size.is_some() { name } else { name + "/" };
                tr {
                    td { a href=(utf8_percent_encode(&format!("{here}{name}"), PATH)) { (printable(&name)) } }
                    td.figure { @if let Some(size) = size { (ByteSize(size)) } }
                }
            }
        }
    };
    page(status, &format!("Index of {}", printable(&here)), content)
}

/// Renders the list of mirrored sites that match every word of `filter`. Links keep the visitor's scheme and port.
pub(super) fn index(known: &Snapshot, filter: &str, page_number: usize, port: Option<u16>) -> Response {
    let words = filter.to_lowercase();
    let matches = |site: &&ServedSite| {
        let text = format!("{}/{} {}", site.account(), site.name.rkey, site.name).to_lowercase();
        words.split_whitespace().take(8).all(|word| text.contains(word.trim_start_matches('@')))
    };
    let mut found = Vec::from_iter(known.sites.iter().filter(matches));
    found.sort_by_key(|site| (site.handle.is_none(), site.account(), &site.name.rkey));
    let pages = found.len().div_ceil(SITES_PER_PAGE).max(1);
    let number = page_number.clamp(1, pages);
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    let link_to_page = |number: usize| format!("/?q={}&page={number}", utf8_percent_encode(filter, PATH));
    let content = html! {
        p { "Static sites from the AT Protocol network, mirrored here. Each is its author's own work." }
        form role="search" {
            input type="search" name="q" value=(filter) placeholder="Filter by site, handle or DID" aria-label="Filter" autocomplete="off";
        }
        main aria-live="polite" {
            @if !found.is_empty() {
                table {
                    tr { th { "Site" } th { "Account" } th.figure.wide { "Size" } th.figure.wide { "Updated" } }
                    @for site in found.iter().skip((number - 1) * SITES_PER_PAGE).take(SITES_PER_PAGE) {
                        tr {
                            td { @if let Some(host) = known.naming.hosts_of(&site.name).last() { a href={ "//" (host) (port) "/" } { (site.name.rkey) } } }
                            td { (site.account()) }
                            td.figure.wide { (ByteSize(site.size)) }
                            td.figure.wide { (clock::rfc3339(site.published_at).split('T').next().unwrap_or_default()) }
                        }
                    }
                }
            }
            p { @if found.len() < known.sites.len() { (found.len()) " of " } (counted(known.sites.len() as u64, "site")) }
            nav {
                @if number > 1 { a href=(link_to_page(number - 1)) rel="prev" { "Previous" } }
                @if number < pages { a href=(link_to_page(number + 1)) rel="next" { "Next" } }
            }
        }
        script { (PreEscaped(SCRIPT)) }
    };
    ([(CACHE_CONTROL, "no-cache")], page(StatusCode::OK, "Mirrored sites", content)).into_response()
}
