//! `status`: the stream's position and each site's state.

use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;
use serde_json::{Value, json};

use super::options::Options;
use super::output;
use super::target::NamedTarget;
use crate::clock;
use crate::data::store::{AccountNote, BucketState, Cursor, DeletedSite, LabelerState, SiteState, SiteStatus, Store};
use crate::data::tree::Tree;
use crate::text::{counted, printable};
use crate::wisp::hostname::{Hostname, Naming};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror status
  wisp-mirror status alice.example.com/blog --json";

#[derive(Debug, Args)]
pub struct Arguments {
    /// Show only these accounts or sites
    #[arg(value_name = "TARGET")]
    targets: Vec<NamedTarget>,
    /// Also list the deleted sites that can still be exported
    #[arg(long)]
    deleted: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// Everything that `status` prints.
struct Report {
    cursors: Vec<Cursor>,
    labelers: Vec<LabelerState>,
    /// With the number of sites that it is behind.
    bucket: Option<(BucketState, u64)>,
    sites: Vec<SiteStatus>,
    failing: Vec<AccountNote>,
    polled: Vec<AccountNote>,
    unconfirmed_handles: Vec<AccountNote>,
    deleted: Vec<DeletedSite>,
    blocked: Vec<String>,
    naming: Naming,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let data = super::open_read_only(options).await?;
    let report = Report::read(&data.store, arguments).await?;
    super::close(&data.store).await;
    if arguments.json {
        output::print_json(&report.json(&data.tree))?;
    } else {
        output::print(&report.lines().join("\n"))?;
    }
    Ok(ExitCode::SUCCESS)
}

impl Report {
    async fn read(store: &Store, arguments: &Arguments) -> anyhow::Result<Self> {
        let mut targets = Vec::new();
        for named in &arguments.targets {
            targets.push(named.look_up_known(store).await?);
        }
        let mut report = Self {
            cursors: store.cursors.cursors().await?,
            labelers: store.labels.labelers().await?,
            bucket: match store.uploads.bucket().await?.filter(|bucket| bucket.is_active) {
                Some(bucket) => Some((bucket, store.uploads.bucket_backlog().await?)),
                None => None,
            },
            sites: store.reports.site_statuses().await?,
            failing: store.reports.failing_accounts().await?,
            polled: store.reports.polled_accounts().await?,
            unconfirmed_handles: store.reports.unconfirmed_handles().await?,
            deleted: store.reports.deleted_sites().await?,
            blocked: store
                .controls
                .blocked()
                .await?
                .iter()
                .map(ToString::to_string)
                .collect(),
            naming: store.serving.naming().await?,
        };
        if !targets.is_empty() {
            for notes in [&mut report.failing, &mut report.polled, &mut report.unconfirmed_handles] {
                notes.retain(|note| targets.iter().any(|target| target.did == note.did));
            }
            report
                .sites
                .retain(|site| targets.iter().any(|target| target.includes(&site.name())));
            report
                .deleted
                .retain(|site| targets.iter().any(|target| target.includes(&site.name)));
        }
        report
            .deleted
            .retain(|site| arguments.deleted || targets.iter().any(|it| it.rkey.is_some() && it.includes(&site.name)));
        Ok(report)
    }

    fn json(&self, tree: &Tree) -> Value {
        let stream =
            |it: &Cursor| json!({ "url": it.url, "cursor": it.seq, "updated_at": clock::rfc3339(it.reached_at) });
        let deleted = |it: &DeletedSite| json!({ "did": it.name.did, "rkey": it.name.rkey, "handle": it.handle, "deleted_at": clock::rfc3339(it.deleted_at) });
        let site = |site: &SiteStatus| {
            json!({
                "did": site.did,
                "rkey": site.rkey,
                "handle": site.handle,
                "state": site.state().as_str(),
                "path": tree.site(&site.name()).to_string_lossy(),
                "hosts": self.naming.hosts_of(&site.name()),
                "files": site.files,
                "bytes": site.bytes,
                "error": site.error(),
                "label": site.facts.any_label(),
                "pin": site.facts.is_pinned.then(|| json!({ "version": site.version, "behind": site.newer_versions })),
                "warnings": site.warnings(),
                "followed": site.facts.is_followed,
                "version": site.version,
                "published_at": site.published_at.map(clock::rfc3339),
            })
        };
        let notes = |notes: &[AccountNote], field: &str| {
            Value::from_iter(
                notes
                    .iter()
                    .map(|note| json!({ "did": note.did, "handle": note.handle, field: note.text })),
            )
        };
        json!({
            "streams": Value::from_iter(self.cursors.iter().map(stream)),
            "sites": Value::from_iter(self.sites.iter().map(site)),
            "failing_accounts": notes(&self.failing, "error"),
            "polled_accounts": notes(&self.polled, "reason"),
            "unconfirmed_handles": notes(&self.unconfirmed_handles, "error"),
            "deleted": Value::from_iter(self.deleted.iter().map(deleted)),
            "blocked": self.blocked,
            "labelers": self.labelers,
            "bucket": self.bucket.as_ref().map(|(it, behind)| json!({ "url": it.url, "behind": behind, "error": it.error })),
        })
    }

    fn lines(&self) -> Vec<String> {
        let position = |it: &Cursor| {
            format!(
                "{} at cursor {}, {}",
                it.url.trim_end_matches('/'),
                it.seq,
                clock::ago(it.reached_at)
            )
        };
        let mut lines = Vec::from_iter(self.cursors.iter().map(position));
        if self.cursors.is_empty() {
            lines.push("No stream has delivered an event yet.".into());
        }
        lines.extend(
            self.labelers
                .iter()
                .map(|it| printable(&format!("Labeler {}: {}", it.did, it.describe()))),
        );
        lines.extend(
            self.bucket
                .iter()
                .map(|(it, behind)| printable(&format!("{}: {}", it.url, it.describe(*behind)))),
        );
        lines.push(tally(&self.sites));
        let notes = |notes: &[AccountNote]| {
            Vec::from_iter(
                notes
                    .iter()
                    .map(|note| format!("{}: {}", note.label(), printable(&note.text))),
            )
        };
        let deleted = self
            .deleted
            .iter()
            .map(|site| format!("{}, {}", site.label(), clock::ago(site.deleted_at)));
        for (heading, section) in [
            ("", self.site_table()),
            ("\nAccounts that cannot be checked:", notes(&self.failing)),
            ("\nAccounts whose PDS is polled:", notes(&self.polled)),
            ("\nHandles that cannot be confirmed:", notes(&self.unconfirmed_handles)),
            ("\nDeleted, and kept for `history` and `export`:", deleted.collect()),
            ("\nBlocked:", self.blocked.clone()),
        ] {
            lines.extend(
                (!section.is_empty())
                    .then(|| heading.to_owned())
                    .into_iter()
                    .chain(section),
            );
        }
        lines
    }

    fn site_table(&self) -> Vec<String> {
        let mut rows = vec![
            ["SITE", "STATE", "FILES", "SIZE", "UPDATED", "HOST"]
                .map(String::from)
                .to_vec(),
        ];
        rows.extend(self.sites.iter().map(|site| {
            let updated = site.published_at.map_or("never".into(), clock::ago)
                + if site.facts.is_followed { "" } else { ", not followed" };
            let hosts = Vec::from_iter(self.naming.hosts_of(&site.name()).iter().map(Hostname::as_str)).join(", ");
            vec![
                site.label(),
                site.state().as_str().into(),
                site.files.to_string(),
                ByteSize(site.bytes).to_string(),
                updated,
                hosts,
            ]
        }));
        let mut table = output::table(&rows, &[2, 3]).into_iter();
        let mut lines = Vec::from_iter(table.next().filter(|_| !self.sites.is_empty()));
        for (site, row) in self.sites.iter().zip(table) {
            lines.push(row);
            lines.extend(site.describe_pin().iter().map(|pin| format!("    {}", printable(pin))));
            lines.extend(site.error().iter().map(|error| format!("    {}", printable(error))));
            lines.extend(
                site.warnings()
                    .iter()
                    .map(|warning| format!("    warning: {}", printable(warning))),
            );
        }
        lines
    }
}

/// Returns a one-line summary, such as "3 sites (2 live, 1 failed), 1.2 MiB".
pub fn tally(sites: &[SiteStatus]) -> String {
    let states = SiteState::ALL.iter().map(|state| {
        (
            sites.iter().filter(|site| site.state() == *state).count(),
            state.as_str(),
        )
    });
    let states = Vec::from_iter(
        states
            .filter(|(count, _)| *count > 0)
            .map(|(count, state)| format!("{count} {state}")),
    );
    if sites.is_empty() {
        return "0 sites".into();
    }
    let size = ByteSize(sites.iter().map(|site| site.bytes).sum());
    format!(
        "{} ({}), {size}",
        counted(sites.len() as u64, "site"),
        states.join(", ")
    )
}
