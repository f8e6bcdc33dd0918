//! The words and the HTML of the operator's page. Nothing here does I/O.
//!
//! A row may hold a name or an error message that a stranger has chosen. [`section`] escapes every row, so the
//! functions that make rows need not.

use std::cmp::Reverse;
use std::collections::HashMap;

use bytesize::ByteSize;
use maud::{Markup, html};

use crate::data::store::SiteState;
use crate::text::{counted, printable};

/// Each list is cut here, so that the page stays small on a large mirror.
pub(super) const LONGEST_LIST: usize = 25;
/// How many of the largest accounts are listed.
const LARGEST_SHOWN: usize = 10;

/// One line of a section's table.
pub(super) struct OverviewRow {
    subject: String,
    fact: String,
}

impl OverviewRow {
    pub fn new(subject: impl Into<String>, fact: impl Into<String>) -> Self {
        Self {
            subject: subject.into(),
            fact: fact.into(),
        }
    }
}

/// The space that the whole mirror takes.
pub(super) struct SpaceFacts {
    pub blob_bytes: u64,
    pub file_bytes: u64,
    /// `--max-total-size`, if it is set.
    pub quota: Option<u64>,
}

/// The space that one site takes.
pub(super) struct SiteSize<'a> {
    /// The handle of the site's account, or else its DID.
    pub account: &'a str,
    pub rkey: &'a str,
    pub bytes: u64,
}

/// The line at the top of the page.
pub(super) fn verdict(problem: Option<&str>) -> Markup {
    match problem {
        Some(problem) => html! { p.bad { "Not keeping up: " (printable(problem)) } },
        None => html! { p.good { "Keeping up." } },
    }
}

pub(super) fn section(title: &str, rows: &[OverviewRow]) -> Markup {
    let left_out = rows.len().saturating_sub(LONGEST_LIST);
    html! {
        h2 { (title) }
        table.facts {
            @for row in rows.iter().take(LONGEST_LIST) {
                tr {
                    td { (printable(&row.subject)) }
                    td { (printable(&row.fact)) }
                }
            }
        }
        @if rows.is_empty() {
            p { "Nothing." }
        }
        @if left_out > 0 {
            p { "And " (left_out) " more, which " code { "wisp-mirror status" } " lists." }
        }
    }
}

pub(super) fn sites_row(counts: &[(SiteState, u64)]) -> OverviewRow {
    let parts: Vec<String> = counts
        .iter()
        .map(|(state, count)| format!("{count} {}", state.as_str()))
        .collect();
    OverviewRow::new("Sites", parts.join(", "))
}

pub(super) fn queued_row(accounts: u64, sites: u64) -> OverviewRow {
    let accounts = counted(accounts, "account");
    let sites = counted(sites, "site");
    OverviewRow::new("Queued", format!("{accounts} and {sites}"))
}

pub(super) fn stream_row(frames: u64, lag_seconds: f64) -> OverviewRow {
    let frames = counted(frames, "frame");
    OverviewRow::new("Stream", format!("{frames} read, {lag_seconds:.1} s behind"))
}

pub(super) fn hook_row(backlog: u64) -> OverviewRow {
    let changes = counted(backlog, "change");
    OverviewRow::new("Hook", format!("{changes} to deliver"))
}

pub(super) fn describe_change(version: Option<u64>, event: &str, when: &str) -> String {
    match version {
        Some(number) => format!("version {number} {event} {when}"),
        None => format!("{event} {when}"),
    }
}

pub(super) fn total_space_row(space: &SpaceFacts) -> OverviewRow {
    let total = ByteSize(space.blob_bytes + space.file_bytes);
    let used = match space.quota {
        Some(quota) => format!("{total} of {}", ByteSize(quota)),
        None => total.to_string(),
    };

    let blobs = ByteSize(space.blob_bytes);
    let files = ByteSize(space.file_bytes);
    OverviewRow::new("All", format!("{used}: {blobs} of blobs, {files} of files"))
}

/// The accounts whose sites take the most space, largest first. Accounts of one size are in the order of their names.
pub(super) fn largest_account_rows<'a>(sites: impl IntoIterator<Item = SiteSize<'a>>) -> Vec<OverviewRow> {
    let mut by_account: HashMap<&str, Vec<SiteSize<'_>>> = HashMap::new();
    for site in sites {
        by_account.entry(site.account).or_default().push(site);
    }

    let mut accounts: Vec<_> = by_account.into_iter().collect();
    accounts.sort_by_cached_key(|(account, sites)| (Reverse(total_bytes(sites)), *account));
    accounts
        .iter()
        .take(LARGEST_SHOWN)
        .map(|(account, sites)| OverviewRow::new(*account, describe_account_space(sites)))
        .collect()
}

/// Gives the size of an account's sites, and names the largest if there are several.
fn describe_account_space(sites: &[SiteSize<'_>]) -> String {
    let size = ByteSize(total_bytes(sites));
    let count = counted(sites.len() as u64, "site");

    match sites.iter().max_by_key(|site| site.bytes) {
        Some(largest) if sites.len() > 1 => {
            format!("{size} in {count}; {} has {}", largest.rkey, ByteSize(largest.bytes))
        }
        Some(_) | None => format!("{size} in {count}"),
    }
}

fn total_bytes(sites: &[SiteSize<'_>]) -> u64 {
    sites.iter().map(|site| site.bytes).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(row: &OverviewRow) -> String {
        format!("{} | {}", row.subject, row.fact)
    }

    fn site<'a>(account: &'a str, rkey: &'a str, bytes: u64) -> SiteSize<'a> {
        SiteSize { account, rkey, bytes }
    }

    fn space_with_quota(quota: Option<u64>) -> OverviewRow {
        total_space_row(&SpaceFacts {
            blob_bytes: 100,
            file_bytes: 20,
            quota,
        })
    }

    #[test]
    fn the_verdict_names_the_problem_if_there_is_one() {
        for (problem, expected) in [
            (None, r#"<p class="good">Keeping up.</p>"#),
            (
                Some("a <b> fault"),
                r#"<p class="bad">Not keeping up: a &lt;b&gt; fault</p>"#,
            ),
        ] {
            assert_eq!(verdict(problem).into_string(), expected);
        }
    }

    #[test]
    fn each_row_puts_its_figures_into_words() {
        let site_counts = [(SiteState::Live, 3), (SiteState::Failed, 0)];
        for (row, expected) in [
            (sites_row(&site_counts), "Sites | 3 live, 0 failed"),
            (queued_row(1, 2), "Queued | 1 account and 2 sites"),
            (stream_row(7, 0.26), "Stream | 7 frames read, 0.3 s behind"),
            (hook_row(1), "Hook | 1 change to deliver"),
            (space_with_quota(None), "All | 120 B: 100 B of blobs, 20 B of files"),
            (
                space_with_quota(Some(500)),
                "All | 120 B of 500 B: 100 B of blobs, 20 B of files",
            ),
        ] {
            assert_eq!(text(&row), expected);
        }
    }

    #[test]
    fn a_change_names_its_version_if_it_has_one() {
        for (version, event, expected) in [
            (Some(4), "published", "version 4 published 3s ago"),
            (None, "withdrawn", "withdrawn 3s ago"),
        ] {
            assert_eq!(describe_change(version, event, "3s ago"), expected);
        }
    }

    #[test]
    fn accounts_are_listed_by_their_total_size_and_then_by_name() {
        let rows = largest_account_rows([
            site("tied-b.example", "blog", 50),
            site("largest.example", "docs", 40),
            site("tied-a.example", "blog", 50),
            site("largest.example", "blog", 30),
        ]);

        let lines: Vec<String> = rows.iter().map(text).collect();
        let expected = [
            "largest.example | 70 B in 2 sites; docs has 40 B",
            "tied-a.example | 50 B in 1 site",
            "tied-b.example | 50 B in 1 site",
        ];
        assert_eq!(lines, expected);
    }

    #[test]
    fn only_the_largest_accounts_are_listed() {
        let names: Vec<String> = (0..=LARGEST_SHOWN).map(|number| number.to_string()).collect();
        let sites = names.iter().zip(0..).map(|(name, bytes)| site(name, "blog", bytes));

        let rows = largest_account_rows(sites);
        assert_eq!(rows.len(), LARGEST_SHOWN);
        assert!(rows.iter().all(|row| row.subject != "0"));
    }

    #[test]
    fn a_section_says_when_it_is_empty_or_cut() {
        for (count, expected_rows, expected_end) in [
            (0, 0, "<p>Nothing.</p>"),
            (LONGEST_LIST, LONGEST_LIST, "</table>"),
            (
                LONGEST_LIST + 2,
                LONGEST_LIST,
                "<p>And 2 more, which <code>wisp-mirror status</code> lists.</p>",
            ),
        ] {
            let rows: Vec<_> = (0..count).map(|_| OverviewRow::new("subject", "fact")).collect();
            let html = section("Failing", &rows).into_string();

            assert_eq!(html.matches("<tr>").count(), expected_rows);
            assert!(html.ends_with(expected_end), "{html}");
        }
    }

    #[test]
    fn a_section_escapes_markup_and_control_characters() {
        let rows = [OverviewRow::new("<b>\u{1b}", "<i>\u{7}")];
        let html = section("Failing", &rows).into_string();

        for unescaped in ["<b>", "<i>", "\u{1b}", "\u{7}"] {
            assert!(!html.contains(unescaped), "{html:?}");
        }
        assert!(html.contains("&lt;b&gt;"), "{html:?}");
    }
}
