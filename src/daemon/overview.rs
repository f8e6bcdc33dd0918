//! The operator's page, at `/` on `--metrics-listen`.

use std::cmp::Reverse;
use std::collections::HashMap;

use axum::response::{IntoResponse, Response};
use bytesize::ByteSize;
use http::StatusCode;
use http::header::CACHE_CONTROL;
use maud::{Markup, html};

use super::Monitor;
use crate::clock::ago;
use crate::data::store::{SiteState, SiteStatus};
use crate::serve::pages::page;
use crate::text::{counted, printable};
use crate::work::LoopError;

/// Each list is cut here, so that the page stays small on a large mirror.
const LONGEST_LIST: usize = 25;
const LARGEST_SHOWN: usize = 10;

type Row = (String, String);

impl Monitor {
    pub(super) async fn overview(&self) -> Result<Response, LoopError> {
        let store = &self.data.store;
        let sites = store.reports.site_statuses().await?;
        let with_cause = |wanted: fn(&SiteStatus) -> bool| {
            sites
                .iter()
                .filter(move |site| wanted(site))
                .filter_map(|site| Some((site.label(), site.error()?)))
        };
        let accounts = store
            .reports
            .failing_accounts()
            .await?
            .into_iter()
            .map(|account| (account.label().to_owned(), account.text));
        let failing = accounts.chain(with_cause(|site| site.state() == SiteState::Failed));
        let changes = store
            .changes
            .latest_changes(LONGEST_LIST as u32)
            .await?
            .into_iter()
            .map(|change| {
                let version = change
                    .version
                    .map(|number| format!("version {number} "))
                    .unwrap_or_default();
                (
                    change.label(),
                    format!("{version}{} {}", change.event(), ago(change.happened_at)),
                )
            });
        let content = html! {
            @match self.problem() {
                Some(problem) => p.bad { "Not keeping up: " (printable(&problem)) },
                None => p.good { "Keeping up." },
            }
            (section("Now", self.progress(&sites).await?))
            (section("Failing", failing.collect()))
            (section("Hidden", with_cause(|site| site.state() == SiteState::Hidden).collect()))
            (section("Space", self.space(&sites).await?))
            (section("Latest changes", changes.collect()))
            nav { a href="/metrics" { "Metrics" } a href="/healthz" { "Health" } }
        };
        Ok((
            [(CACHE_CONTROL, "no-store")],
            page(StatusCode::OK, "wisp-mirror", content),
        )
            .into_response())
    }

    async fn progress(&self, sites: &[SiteStatus]) -> Result<Vec<Row>, LoopError> {
        let store = &self.data.store;
        let count = |state: SiteState| {
            format!(
                "{} {}",
                sites.iter().filter(|site| site.state() == state).count(),
                state.as_str()
            )
        };
        let (accounts, builds) = store.queues.backlog(1).await?;
        let mut rows = vec![
            ("Sites".into(), SiteState::ALL.map(count).join(", ")),
            (
                "Queued".into(),
                format!("{} and {}", counted(accounts, "account"), counted(builds, "site")),
            ),
            (
                "Stream".into(),
                format!(
                    "{} read, {:.1} s behind",
                    counted(self.follow.frames.get(), "frame"),
                    self.follow.lag_seconds.get()
                ),
            ),
        ];
        rows.extend(
            store
                .cursors
                .cursors()
                .await?
                .into_iter()
                .take(3)
                .map(|cursor| (cursor.url, format!("last event {}", ago(cursor.reached_at)))),
        );
        rows.extend(
            store
                .labels
                .labelers()
                .await?
                .iter()
                .map(|labeler| (format!("Labeler {}", labeler.did), labeler.describe())),
        );
        if let Some(bucket) = store.uploads.bucket().await?.filter(|bucket| bucket.is_active) {
            rows.push((
                bucket.url.clone(),
                bucket.describe(store.uploads.bucket_backlog().await?),
            ));
        }
        let has_hook = self.expected.borrow().has_hook;
        if has_hook {
            rows.push((
                "Hook".into(),
                format!("{} to deliver", counted(store.changes.hook_backlog().await?, "change")),
            ));
        }
        Ok(rows)
    }

    async fn space(&self, sites: &[SiteStatus]) -> Result<Vec<Row>, LoopError> {
        let (blobs, files) = self.data.used_space().await?;
        let bound = self
            .expected
            .borrow()
            .total_size
            .map(|max| format!(" of {}", ByteSize(max)))
            .unwrap_or_default();
        let total = format!(
            "{}{bound}: {} of blobs, {} of files",
            ByteSize(blobs + files),
            ByteSize(blobs),
            ByteSize(files)
        );
        let mut by_account = HashMap::<&str, Vec<&SiteStatus>>::new();
        sites
            .iter()
            .for_each(|site| by_account.entry(site.account()).or_default().push(site));
        let size = |sites: &[&SiteStatus]| sites.iter().map(|site| site.bytes).sum::<u64>();
        let mut largest = Vec::from_iter(by_account);
        largest.sort_by_cached_key(|(account, sites)| (Reverse(size(sites)), *account));
        let describe = |(account, sites): (&str, Vec<&SiteStatus>)| {
            let most = sites.iter().max_by_key(|site| site.bytes).filter(|_| sites.len() > 1);
            let most = most
                .map(|site| format!("; {} has {}", site.rkey, ByteSize(site.bytes)))
                .unwrap_or_default();
            (
                account.to_owned(),
                format!(
                    "{} in {}{most}",
                    ByteSize(size(&sites)),
                    counted(sites.len() as u64, "site")
                ),
            )
        };
        Ok([("All".into(), total)]
            .into_iter()
            .chain(largest.into_iter().take(LARGEST_SHOWN).map(describe))
            .collect())
    }
}

fn section(title: &str, rows: Vec<Row>) -> Markup {
    html! {
        h2 { (title) }
        table.facts {
            @for (subject, fact) in rows.iter().take(LONGEST_LIST) {
                tr { td { (printable(subject)) } td { (printable(fact)) } }
            }
        }
        @if rows.is_empty() { p { "Nothing." } }
        @if rows.len() > LONGEST_LIST { p { "And " (rows.len() - LONGEST_LIST) " more, which " code { "wisp-mirror status" } " lists." } }
    }
}
