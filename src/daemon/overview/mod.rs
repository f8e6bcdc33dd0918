//! The operator's page, at `/` on `--metrics-listen`.
//!
//! It is a verdict on the daemon's health, followed by sections that are each a table of two columns. This file reads
//! the facts for them, and `wording` turns those into words and HTML without any I/O.

mod wording;

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CACHE_CONTROL;
use maud::html;

use self::wording::{LONGEST_LIST, OverviewRow, SiteSize, SpaceFacts, section};
use super::Monitor;
use super::monitor::count_in_state;
use crate::clock::ago;
use crate::data::store::{SiteState, SiteStatus, StoreError};
use crate::serve::pages::page;
use crate::work::LoopError;

/// `--source pds` has a cursor for each host, and only those that moved last are shown.
const CURSORS_SHOWN: usize = 3;

impl Monitor {
    pub(super) async fn overview(&self) -> Result<Response, LoopError> {
        let sites = self.data.store.reports.site_statuses().await?;
        let failing = self.failing_rows(&sites).await?;
        let changes = self.change_rows().await?;
        let problem = self.problem();
        let progress = self.progress_rows(&sites).await?;
        let hidden = rows_with_reasons(&sites, SiteState::Hidden);
        let space = self.space_rows(&sites).await?;

        let content = html! {
            (wording::verdict(problem.as_deref()))
            (section("Now", &progress))
            (section("Failing", &failing))
            (section("Hidden", &hidden))
            (section("Space", &space))
            (section("Latest changes", &changes))
            nav {
                a href="/metrics" { "Metrics" }
                a href="/healthz" { "Health" }
            }
        };
        let page = page(StatusCode::OK, "wisp-mirror", content);
        Ok(([(CACHE_CONTROL, "no-store")], page).into_response())
    }

    /// The failing accounts, and then the failing sites.
    async fn failing_rows(&self, sites: &[SiteStatus]) -> Result<Vec<OverviewRow>, StoreError> {
        let accounts = self.data.store.reports.failing_accounts().await?;
        let mut rows: Vec<OverviewRow> = accounts
            .iter()
            .map(|account| OverviewRow::new(account.label(), &account.text))
            .collect();
        rows.extend(rows_with_reasons(sites, SiteState::Failed));
        Ok(rows)
    }

    async fn change_rows(&self) -> Result<Vec<OverviewRow>, StoreError> {
        let changes = self.data.store.changes.latest_changes(LONGEST_LIST as u32).await?;
        let mut rows = Vec::new();
        for change in changes {
            let when = ago(change.happened_at);
            let fact = wording::describe_change(change.version, change.event(), &when);
            rows.push(OverviewRow::new(change.label(), fact));
        }
        Ok(rows)
    }

    /// How far the sites, the queues, the stream, the labelers, the bucket, the backups and the hook are.
    async fn progress_rows(&self, sites: &[SiteStatus]) -> Result<Vec<OverviewRow>, StoreError> {
        let store = &self.data.store;
        let site_counts = SiteState::ALL.map(|state| (state, count_in_state(sites, state)));
        // With a limit of one attempt, the jobs that wait for a retry are left out.
        let (queued_accounts, queued_sites) = store.queues.backlog(1).await?;
        let mut rows = vec![
            wording::sites_row(&site_counts),
            wording::queued_row(queued_accounts, queued_sites),
            wording::stream_row(self.follow.frames.get(), self.follow.lag_seconds.get()),
        ];

        let cursors = store.cursors.cursors().await?;
        for cursor in cursors.into_iter().take(CURSORS_SHOWN) {
            let fact = format!("last event {}", ago(cursor.reached_at));
            rows.push(OverviewRow::new(cursor.url, fact));
        }
        for labeler in store.labels.labelers().await? {
            let subject = format!("Labeler {}", labeler.did);
            rows.push(OverviewRow::new(subject, labeler.describe()));
        }
        if let Some(bucket) = store.uploads.bucket().await? {
            let backlog = store.uploads.bucket_backlog().await?;
            rows.push(OverviewRow::new(&bucket.url, bucket.describe(backlog)));
        }
        for backup in store.backups.states().await? {
            let subject = format!("Backup {}", backup.address.location);
            rows.push(OverviewRow::new(subject, backup.to_string()));
        }
        if self.config().has_hook {
            let backlog = store.changes.hook_backlog().await?;
            rows.push(wording::hook_row(backlog));
        }
        Ok(rows)
    }

    async fn space_rows(&self, sites: &[SiteStatus]) -> Result<Vec<OverviewRow>, StoreError> {
        let (blob_bytes, file_bytes) = self.data.used_space().await?;
        let total = SpaceFacts {
            blob_bytes,
            file_bytes,
            quota: self.config().total_size,
        };
        let sizes = sites.iter().map(|site| SiteSize {
            account: site.account(),
            rkey: site.rkey.as_str(),
            bytes: site.bytes,
        });

        let mut rows = vec![wording::total_space_row(&total)];
        rows.extend(wording::largest_account_rows(sizes));
        Ok(rows)
    }
}

/// The sites in this state, each with the reason why it is.
fn rows_with_reasons(sites: &[SiteStatus], state: SiteState) -> Vec<OverviewRow> {
    let mut rows = Vec::new();
    for site in sites {
        if site.state() == state
            && let Some(reason) = site.error()
        {
            rows.push(OverviewRow::new(site.label(), reason));
        }
    }
    rows
}
