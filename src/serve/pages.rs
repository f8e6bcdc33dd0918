//! The HTML pages that the mirror writes itself: errors, directory listings, and the lists of sites and versions.
//!
//! They show publishers' text, such as the names of files. maud escapes every value, and the Content-Security-Policy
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

use super::catalog::{Catalog, CatalogEntry};
use super::files::DirectoryEntry;
use crate::clock;
use crate::data::store::{ServedSite, Version};
use crate::text::{counted, printable};
use crate::wisp::inventory::Changes;
use crate::wisp::redirects::PATH;

const STYLE: &str = include_str!("pages.css");
const SCRIPT: &str = include_str!("filter.js");
/// Put before `/ACCOUNT/SITE`, this leads to the list of the site's versions. No handle starts with an underscore,
/// so it cannot be taken for an account.
pub const VERSIONS_PATH: &str = "/_versions";
/// How many of the paths that a version added, changed or removed are shown, for each of the three.
const PATHS_PER_CHANGE: usize = 10;
const SITES_PER_PAGE: usize = 200;
/// Further words in the filter for the list of sites are ignored.
const MAX_FILTER_WORDS: usize = 8;

/// The Content-Security-Policy of these pages. It names our style sheet and our script by their hashes.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let style = policy_hash(STYLE);
    let script = policy_hash(SCRIPT);
    format!("default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; connect-src 'self'")
});

fn policy_hash(text: &str) -> String {
    base64::engine::general_purpose::STANDARD.encode(Sha256::digest(text))
}

/// Puts `content` into the frame that all these pages share.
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
    let headers = [(CONTENT_SECURITY_POLICY, POLICY.as_str())];
    (status, headers, Html(page.into_string())).into_response()
}

/// A page that says only what its status is.
pub fn status(status: StatusCode) -> Response {
    page(status, &status.to_string(), html! {})
}

/// The answer for a site that a label hides. It must not be cached, since the label can be lifted.
pub fn labelled() -> Response {
    let status = StatusCode::UNAVAILABLE_FOR_LEGAL_REASONS;
    let content = html! { p { "This site has been taken down by a moderator." } };
    let page = page(status, &status.to_string(), content);
    ([(CACHE_CONTROL, "no-store")], page).into_response()
}

/// The answer of `/healthz`.
pub fn health(health: Result<(), String>) -> Response {
    match health {
        Ok(()) => "ok\n".into_response(),
        Err(problem) => (StatusCode::SERVICE_UNAVAILABLE, printable(&problem) + "\n").into_response(),
    }
}

/// The answer for a name that leads to no served site.
pub(super) fn absent(entry: Option<CatalogEntry>) -> Response {
    match entry {
        Some(CatalogEntry::Labelled) => labelled(),
        Some(CatalogEntry::Site(_)) | None => status(StatusCode::NOT_FOUND),
    }
}

/// Renders a directory listing, with the entries in the order given.
pub(super) fn listing(status: StatusCode, directory: &str, entries: Vec<DirectoryEntry>) -> Response {
    let here = with_slashes(directory);
    let parent = match directory.rsplit_once('/') {
        Some((parent, _name)) => with_slashes(parent),
        None => with_slashes(""),
    };

    let content = html! {
        table {
            @if !directory.is_empty() {
                tr { td colspan="2" { a href=(utf8_percent_encode(&parent, PATH)) { "../" } } }
            }
            @for entry in entries {
                @let name = if entry.is_file() { entry.name } else { entry.name + "/" };
                @let path = format!("{here}{name}");
                tr {
                    td { a href=(utf8_percent_encode(&path, PATH)) { (printable(&name)) } }
                    td.figure {
                        @if let Some(size) = entry.size { (ByteSize(size)) }
                    }
                }
            }
        }
    };
    let title = format!("Index of {}", printable(&here));
    page(status, &title, content)
}

/// A directory's path as a URL has it, with a slash at each end.
fn with_slashes(directory: &str) -> String {
    if directory.is_empty() {
        "/".to_owned()
    } else {
        format!("/{directory}/")
    }
}

/// Renders one page of the list of mirrored sites that match every word of `filter`. Pages count from 1.
///
/// Links keep the visitor's scheme and port.
pub(super) fn index(catalog: &Catalog, filter: &str, page_number: usize, port: Option<u16>) -> Response {
    let matching = matching_sites(catalog, filter);
    let page_count = matching.len().div_ceil(SITES_PER_PAGE).max(1);
    let page_number = page_number.clamp(1, page_count);
    let on_earlier_pages = (page_number - 1) * SITES_PER_PAGE;
    let on_this_page = matching.iter().skip(on_earlier_pages).take(SITES_PER_PAGE);

    let port = port_suffix(port);
    let serves_history = catalog.settings.serves_history;
    let content = html! {
        p { "Static sites from the AT Protocol network, mirrored here. Each is its author's own work." }
        form role="search" {
            input type="search" name="q" value=(filter)
                placeholder="Filter by site, handle or DID" aria-label="Filter" autocomplete="off";
        }
        // The script replaces this element as the visitor types.
        main aria-live="polite" {
            @if !matching.is_empty() {
                table {
                    tr {
                        th { "Site" }
                        th { "Account" }
                        th.figure.wide { "Size" }
                        th.figure.wide { "Updated" }
                        @if serves_history { th {} }
                    }
                    @for site in on_this_page {
                        @let published = clock::rfc3339(site.published_at);
                        @let date = published.split('T').next().unwrap_or_default();
                        tr {
                            td { a href=(address(catalog, site, &port)) { (site.name.rkey) } }
                            td { (site.account()) }
                            td.figure.wide { (ByteSize(site.size)) }
                            td.figure.wide { (date) }
                            @if serves_history {
                                td.figure { a href={ (VERSIONS_PATH) "/" (site.name) } { "Versions" } }
                            }
                        }
                    }
                }
            }
            p {
                @if matching.len() < catalog.sites.len() { (matching.len()) " of " }
                (counted(catalog.sites.len() as u64, "site"))
            }
            nav {
                @if page_number > 1 {
                    a href=(index_address(filter, page_number - 1)) rel="prev" { "Previous" }
                }
                @if page_number < page_count {
                    a href=(index_address(filter, page_number + 1)) rel="next" { "Next" }
                }
            }
        }
        script { (PreEscaped(SCRIPT)) }
    };

    let page = page(StatusCode::OK, "Mirrored sites", content);
    ([(CACHE_CONTROL, "no-cache")], page).into_response()
}

/// The sites whose handle, DID or name holds every word of `filter`. Accounts that have a handle come first.
fn matching_sites<'a>(catalog: &'a Catalog, filter: &str) -> Vec<&'a ServedSite> {
    let filter = filter.to_lowercase();

    let mut matching = Vec::new();
    for site in &catalog.sites {
        let names = format!("{}/{} {}", site.account(), site.name.rkey, site.name).to_lowercase();
        let mut words = filter.split_whitespace().take(MAX_FILTER_WORDS);
        if words.all(|word| names.contains(word.trim_start_matches('@'))) {
            matching.push(site);
        }
    }

    matching.sort_by_key(|site| (site.handle.is_none(), site.account(), &site.name.rkey));
    matching
}

fn index_address(filter: &str, page_number: usize) -> String {
    format!("/?q={}&page={page_number}", utf8_percent_encode(filter, PATH))
}

/// Where a link to the site leads. One of the operator's own domains is preferred to the generated name.
fn address(catalog: &Catalog, site: &ServedSite, port_suffix: &str) -> String {
    let hosts = catalog.naming.hosts_of(&site.name);
    match hosts.last() {
        Some(host) if !catalog.settings.serves_paths => format!("//{host}{port_suffix}/"),
        _ => format!("/{}/{}/", site.account(), site.name.rkey),
    }
}

/// What follows the host name in a URL: `:PORT`, or nothing.
pub(super) fn port_suffix(port: Option<u16>) -> String {
    match port {
        Some(port) => format!(":{port}"),
        None => String::new(),
    }
}

/// Renders a site's versions, newest first. `history` has them oldest first, each with what it changed.
pub(super) fn versions(
    catalog: &Catalog,
    site: &ServedSite,
    history: &[(Version, Option<Changes>)],
    port: Option<u16>,
) -> Response {
    let port = port_suffix(port);
    let content = html! {
        p { a href=(address(catalog, site, &port)) { "The site as it is now" } }
        table.versions {
            tr {
                th { "Version" }
                th { "Published" }
                th { "Changes" }
                th.figure.wide { "Size" }
            }
            @for (version, changes) in history.iter().rev() {
                @let host = catalog.naming.version_host(&site.name, version.number);
                @let published = clock::rfc3339(version.published_at).replace('T', " ").replace('Z', " UTC");
                @let lists = changes.iter().flat_map(Changes::lists);
                tr {
                    td { a href={ "//" (host) (port) "/" } rel="nofollow" { "Version " (version.number) } }
                    td { (published) }
                    td {
                        @for (word, paths) in lists.filter(|(_, paths)| !paths.is_empty()) {
                            details {
                                summary { (paths.len()) " " (word) }
                                @for path in paths.iter().take(PATHS_PER_CHANGE) {
                                    div { (printable(path.as_str())) }
                                }
                                @if paths.len() > PATHS_PER_CHANGE { div { "…" } }
                            }
                        }
                    }
                    td.figure.wide { (ByteSize(version.size)) }
                }
            }
        }
    };

    let title = format!("{}/{}", site.account(), site.name.rkey);
    let page = page(StatusCode::OK, &title, content);
    ([("cache-control", "no-cache"), ("x-robots-tag", "noindex")], page).into_response()
}
