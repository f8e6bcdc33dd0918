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

use super::catalog::{Catalog, Found};
use crate::clock;
use crate::data::store::{ServedSite, Version};
use crate::text::{counted, printable};
use crate::wisp::inventory::Changes;
use crate::wisp::redirects::PATH;

const STYLE: &str = include_str!("pages.css");
const SCRIPT: &str = include_str!("filter.js");
/// Before `/ACCOUNT/SITE`, for the list of its versions. No handle starts with an underscore.
pub const VERSIONS_PATH: &str = "/_versions";
const PATHS_PER_CHANGE: usize = 10;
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
    (
        status,
        [(CONTENT_SECURITY_POLICY, POLICY.as_str())],
        Html(page.into_string()),
    )
        .into_response()
}

pub fn status(status: StatusCode) -> Response {
    page(status, &status.to_string(), html! {})
}

/// The answer for a site that a label hides. It must not be cached, since the label can be lifted.
pub fn labelled() -> Response {
    let (status, text) = (
        StatusCode::UNAVAILABLE_FOR_LEGAL_REASONS,
        html! { p { "This site has been taken down by a moderator." } },
    );
    ([(CACHE_CONTROL, "no-store")], page(status, &status.to_string(), text)).into_response()
}

/// The answer of `/healthz`.
pub fn health(health: Result<(), String>) -> Response {
    match health {
        Ok(()) => "ok\n".into_response(),
        Err(problem) => (StatusCode::SERVICE_UNAVAILABLE, printable(&problem) + "\n").into_response(),
    }
}

/// The answer for a name that leads to no served site.
pub(super) fn absent(found: Option<Found>) -> Response {
    if matches!(found, Some(Found::Labelled)) {
        labelled()
    } else {
        status(StatusCode::NOT_FOUND)
    }
}

/// Renders a directory listing. `entries` are names, each with its size unless it is a directory.
pub fn listing(status: StatusCode, directory: &str, entries: Vec<(String, Option<u64>)>) -> Response {
    let with_slashes = |path: &str| {
        if path.is_empty() {
            "/".to_owned()
        } else {
            format!("/{path}/")
        }
    };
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
pub(super) fn index(known: &Catalog, filter: &str, page_number: usize, port: Option<u16>) -> Response {
    let words = filter.to_lowercase();
    let matches = |site: &&ServedSite| {
        let text = format!("{}/{} {}", site.account(), site.name.rkey, site.name).to_lowercase();
        words
            .split_whitespace()
            .take(8)
            .all(|word| text.contains(word.trim_start_matches('@')))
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
                    tr { th { "Site" } th { "Account" } th.figure.wide { "Size" } th.figure.wide { "Updated" } @if known.settings.serves_history { th {} } }
                    @for site in found.iter().skip((number - 1) * SITES_PER_PAGE).take(SITES_PER_PAGE) {
                        tr {
                            td { a href=(address(known, site, &port)) { (site.name.rkey) } }
                            td { (site.account()) }
                            td.figure.wide { (ByteSize(site.size)) }
                            td.figure.wide { (clock::rfc3339(site.published_at).split('T').next().unwrap_or_default()) }
                            @if known.settings.serves_history { td.figure { a href={ (VERSIONS_PATH) "/" (site.name) } { "Versions" } } }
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
    (
        [(CACHE_CONTROL, "no-cache")],
        page(StatusCode::OK, "Mirrored sites", content),
    )
        .into_response()
}

fn address(known: &Catalog, site: &ServedSite, port: &str) -> String {
    match known.naming.hosts_of(&site.name).last() {
        Some(host) if !known.settings.serves_paths => format!("//{host}{port}/"),
        _ => format!("/{}/{}/", site.account(), site.name.rkey),
    }
}

/// Renders a site's versions, newest first.
pub(super) fn versions(
    known: &Catalog,
    site: &ServedSite,
    history: &[(Version, Option<Changes>)],
    port: Option<u16>,
) -> Response {
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    let content = html! {
        p { a href=(address(known, site, &port)) { "The site as it is now" } }
        table.versions {
            tr { th { "Version" } th { "Published" } th { "Changes" } th.figure.wide { "Size" } }
            @for (version, changes) in history.iter().rev() {
                tr {
                    td { a href={ "//" (known.naming.version_host(&site.name, version.number)) (port) "/" } rel="nofollow" { "Version " (version.number) } }
                    td { (clock::rfc3339(version.published_at).replace('T', " ").replace('Z', " UTC")) }
                    td {
                        @for (word, paths) in changes.iter().flat_map(Changes::lists).filter(|(_, paths)| !paths.is_empty()) {
                            details {
                                summary { (paths.len()) " " (word) }
                                @for path in paths.iter().take(PATHS_PER_CHANGE) { div { (printable(path.as_str())) } }
                                @if paths.len() > PATHS_PER_CHANGE { div { "…" } }
                            }
                        }
                    }
                    td.figure.wide { (ByteSize(version.size)) }
                }
            }
        }
    };
    let page = page(
        StatusCode::OK,
        &format!("{}/{}", site.account(), site.name.rkey),
        content,
    );
    ([("cache-control", "no-cache"), ("x-robots-tag", "noindex")], page).into_response()
}
