//! `status`: shows the stream's position and each site's state.
//!
//! It reads everything from the database, so it works whether or not a daemon runs. With `--publish` and its keys, it
//! also reads the bucket's head. It then keeps what concerns the targets, and prints that as text or as JSON.

use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;
use serde_json::{Value, json};

use super::options::Options;
use super::output::{self, TableColumn};
use super::target::NamedTarget;
use super::{bucket, open, resolve};
use crate::clock;
use crate::data::store::{
    AccountNote, BackupState, BucketState, Cursor, DeletedSite, LabelerState, SiteState, SiteStatus, Store, StoreError,
    Target, Uploads,
};
use crate::data::tree::Tree;
use crate::text::{counted, printable};
use crate::wisp::SiteName;
use crate::wisp::hostname::{Hostname, Naming};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror status
  wisp-mirror status alice.example.com/blog --json";

const COLUMNS: [TableColumn; 6] = [
    TableColumn::text("SITE"),
    TableColumn::text("STATE"),
    TableColumn::number("FILES"),
    TableColumn::number("SIZE"),
    TableColumn::text("UPDATED"),
    TableColumn::text("HOST"),
];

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

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let data = open::read_only(options).await?;
    let targets = resolve::all_known(&data.store.targets, &arguments.targets).await?;
    let mut report = StatusReport::read(&data.store).await?;
    if let Some(published) = &mut report.bucket {
        bucket::check_head(options, &data.store.uploads, &mut published.state).await;
    }
    open::close(&data.store.database).await;

    if !targets.is_empty() {
        report.narrow_to(&targets);
    }
    if !arguments.deleted {
        // A deleted site that is asked for by name is shown all the same.
        report.deleted.retain(|site| is_named_as_site(&targets, &site.name));
    }

    if arguments.json {
        output::print_json(&report.json(&data.tree))?;
    } else {
        output::print_lines(&report.lines())?;
    }
    Ok(ExitCode::SUCCESS)
}

fn is_covered(targets: &[Target], site: &SiteName) -> bool {
    targets.iter().any(|target| target.includes(site))
}

fn is_named_as_site(targets: &[Target], site: &SiteName) -> bool {
    targets
        .iter()
        .any(|target| target.rkey.is_some() && target.includes(site))
}

/// Everything that `status` prints.
struct StatusReport {
    cursors: Vec<Cursor>,
    labelers: Vec<LabelerState>,
    bucket: Option<PublishedBucket>,
    backups: Vec<BackupState>,
    sites: Vec<SiteStatus>,
    failing_accounts: Vec<AccountNote>,
    polled_accounts: Vec<AccountNote>,
    unconfirmed_handles: Vec<AccountNote>,
    deleted: Vec<DeletedSite>,
    blocked: Vec<String>,
    naming: Naming,
}

/// The bucket that the mirror publishes to, or once did.
struct PublishedBucket {
    state: BucketState,
    sites_behind: u64,
}

impl PublishedBucket {
    async fn read(uploads: &Uploads) -> Result<Option<Self>, StoreError> {
        let Some(state) = uploads.bucket().await? else {
            return Ok(None);
        };
        let sites_behind = uploads.bucket_backlog().await?;
        Ok(Some(Self { state, sites_behind }))
    }
}

impl StatusReport {
    async fn read(store: &Store) -> Result<Self, StoreError> {
        let cursors = store.cursors.cursors().await?;
        let labelers = store.labels.labelers().await?;
        let bucket = PublishedBucket::read(&store.uploads).await?;
        let backups = store.backups.states().await?;
        let sites = store.reports.site_statuses().await?;
        let failing_accounts = store.reports.failing_accounts().await?;
        let polled_accounts = store.reports.polled_accounts().await?;
        let unconfirmed_handles = store.reports.unconfirmed_handles().await?;
        let deleted = store.reports.deleted_sites().await?;
        let blocked = store.controls.blocked().await?;
        let naming = store.serving.naming().await?;

        Ok(Self {
            cursors,
            labelers,
            bucket,
            backups,
            sites,
            failing_accounts,
            polled_accounts,
            unconfirmed_handles,
            deleted,
            blocked: blocked.iter().map(Target::to_string).collect(),
            naming,
        })
    }

    /// Drops the accounts and sites that no target covers. What concerns the whole mirror stays.
    fn narrow_to(&mut self, targets: &[Target]) {
        let is_about_a_target = |note: &AccountNote| targets.iter().any(|target| target.did == note.did);
        self.failing_accounts.retain(is_about_a_target);
        self.polled_accounts.retain(is_about_a_target);
        self.unconfirmed_handles.retain(is_about_a_target);

        self.sites.retain(|site| is_covered(targets, &site.name()));
        self.deleted.retain(|site| is_covered(targets, &site.name));
    }

    /// The report for `--json`. Scripts read it, so fields may be added but never changed.
    fn json(&self, tree: &Tree) -> Value {
        let streams: Vec<Value> = self.cursors.iter().map(stream_json).collect();
        let sites: Vec<Value> = self.sites.iter().map(|site| self.site_json(site, tree)).collect();
        let deleted: Vec<Value> = self.deleted.iter().map(deleted_site_json).collect();
        let backups: Vec<Value> = self.backups.iter().map(backup_json).collect();
        json!({
            "streams": streams,
            "sites": sites,
            "failing_accounts": notes_json(&self.failing_accounts, "error"),
            "polled_accounts": notes_json(&self.polled_accounts, "reason"),
            "unconfirmed_handles": notes_json(&self.unconfirmed_handles, "error"),
            "deleted": deleted,
            "blocked": self.blocked,
            "labelers": self.labelers,
            "bucket": self.bucket.as_ref().map(bucket_json),
            "backups": backups,
        })
    }

    fn site_json(&self, site: &SiteStatus, tree: &Tree) -> Value {
        let name = site.name();
        let pin = if site.facts.is_pinned {
            json!({ "version": site.version, "behind": site.newer_versions })
        } else {
            Value::Null
        };
        json!({
            "did": site.did,
            "rkey": site.rkey,
            "handle": site.handle,
            "state": site.state().as_str(),
            "path": tree.site(&name).to_string_lossy(),
            "hosts": self.naming.hosts_of(&name),
            "files": site.files,
            "bytes": site.bytes,
            "error": site.error(),
            "label": site.facts.any_label(),
            "pin": pin,
            "warnings": site.warnings(),
            "followed": site.facts.is_followed,
            "version": site.version,
            "published_at": site.published_at.map(clock::rfc3339),
        })
    }

    /// The report as text: an overview, the table of sites, and then each list that is not empty.
    fn lines(&self) -> Vec<String> {
        let mut lines = self.overview();
        if !self.sites.is_empty() {
            lines.push(String::new());
            lines.extend(self.site_table());
        }

        let failing = note_lines(&self.failing_accounts);
        let polled = note_lines(&self.polled_accounts);
        let unconfirmed = note_lines(&self.unconfirmed_handles);
        let deleted = self.deleted.iter().map(deleted_site_line).collect();
        let lists = [
            ("Accounts that cannot be checked:", failing),
            ("Accounts whose PDS is polled:", polled),
            ("Handles that cannot be confirmed:", unconfirmed),
            ("Deleted, and kept for `history` and `export`:", deleted),
            ("Blocked:", self.blocked.clone()),
        ];
        for (heading, list) in lists {
            if !list.is_empty() {
                lines.push(String::new());
                lines.push(heading.to_owned());
                lines.extend(list);
            }
        }
        lines
    }

    /// A line for each stream, each labeler, the bucket and each backup, and one that counts the sites.
    fn overview(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for cursor in &self.cursors {
            let url = cursor.url.trim_end_matches('/');
            let age = clock::ago(cursor.reached_at);
            lines.push(format!("{url} at cursor {}, {age}", cursor.seq));
        }
        if self.cursors.is_empty() {
            lines.push("No stream has delivered an event yet.".into());
        }

        for labeler in &self.labelers {
            let line = format!("Labeler {}: {}", labeler.did, labeler.describe());
            lines.push(printable(&line));
        }
        if let Some(PublishedBucket { state, sites_behind }) = &self.bucket {
            let line = format!("{}: {}", state.url, state.describe(*sites_behind));
            lines.push(printable(&line));
        }
        for backup in &self.backups {
            lines.push(printable(&format!("Backup {}: {backup}", backup.address.location)));
        }

        lines.push(tally(&self.sites));
        lines
    }

    /// A row for each site, with its pin, its error and its warnings under it.
    fn site_table(&self) -> Vec<String> {
        let rows: Vec<_> = self.sites.iter().map(|site| self.cells_of(site)).collect();
        let table = output::table(&COLUMNS, &rows);

        let mut lines = vec![table.heading];
        for (site, row) in self.sites.iter().zip(table.rows) {
            lines.push(row);
            if let Some(pin) = site.describe_pin() {
                lines.push(format!("    {}", printable(&pin)));
            }
            if let Some(error) = site.error() {
                lines.push(format!("    {}", printable(&error)));
            }
            for warning in site.warnings() {
                lines.push(format!("    warning: {}", printable(&warning)));
            }
        }
        lines
    }

    fn cells_of(&self, site: &SiteStatus) -> [String; COLUMNS.len()] {
        let mut updated = match site.published_at {
            Some(time) => clock::ago(time),
            None => "never".into(),
        };
        if !site.facts.is_followed {
            updated += ", not followed";
        }
        let hosts = self.naming.hosts_of(&site.name());
        let hosts: Vec<&str> = hosts.iter().map(Hostname::as_str).collect();

        [
            site.label(),
            site.state().as_str().into(),
            site.files.to_string(),
            ByteSize(site.bytes).to_string(),
            updated,
            hosts.join(", "),
        ]
    }
}

fn stream_json(cursor: &Cursor) -> Value {
    json!({
        "url": cursor.url,
        "cursor": cursor.seq,
        "updated_at": clock::rfc3339(cursor.reached_at),
    })
}

fn bucket_json(bucket: &PublishedBucket) -> Value {
    json!({
        "url": bucket.state.url,
        "behind": bucket.sites_behind,
        "error": bucket.state.problem(),
    })
}

fn backup_json(backup: &BackupState) -> Value {
    let endpoint = match backup.address.endpoint.as_str() {
        "" => None,
        endpoint => Some(endpoint),
    };
    json!({
        "location": backup.address.location,
        "endpoint": endpoint,
        "kept_current": backup.is_kept_current,
        "behind": backup.changes,
        "behind_since": backup.behind_since.map(clock::rfc3339),
        "current_at": backup.current_at.map(clock::rfc3339),
        "error": backup.error,
        "removal_error": backup.removal_error,
        "holds_erased": backup.holds_erased(),
    })
}

fn deleted_site_json(site: &DeletedSite) -> Value {
    json!({
        "did": site.name.did,
        "rkey": site.name.rkey,
        "handle": site.handle,
        "deleted_at": clock::rfc3339(site.deleted_at),
    })
}

/// Each note's text goes in the field that `text_field` names.
fn notes_json(notes: &[AccountNote], text_field: &str) -> Vec<Value> {
    notes
        .iter()
        .map(|note| json!({ "did": note.did, "handle": note.handle, text_field: note.text }))
        .collect()
}

fn note_lines(notes: &[AccountNote]) -> Vec<String> {
    notes
        .iter()
        .map(|note| format!("{}: {}", note.label(), printable(&note.text)))
        .collect()
}

fn deleted_site_line(site: &DeletedSite) -> String {
    format!("{}, {}", site.label(), clock::ago(site.deleted_at))
}

/// Returns a one-line summary, such as "3 sites (2 live, 1 failed), 1.2 MiB".
pub fn tally(sites: &[SiteStatus]) -> String {
    if sites.is_empty() {
        return "0 sites".into();
    }

    let mut by_state = Vec::new();
    for state in SiteState::ALL {
        let count = sites.iter().filter(|site| site.state() == state).count();
        if count > 0 {
            by_state.push(format!("{count} {}", state.as_str()));
        }
    }

    let total = counted(sites.len() as u64, "site");
    let size = ByteSize(sites.iter().map(|site| site.bytes).sum());
    format!("{total} ({}), {size}", by_state.join(", "))
}
