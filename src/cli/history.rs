//! `history`: lists the kept versions of a site.
//!
//! It reads the versions, compares each with the one before, and prints the result as a table or as JSON. Under the
//! table it says whether the site is deleted, pinned or hidden.

use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;
use serde_json::{Value, json};

use super::kept::{self, KeptHistory};
use super::open;
use super::options::Options;
use super::output::{self, TableColumn};
use super::target::NamedSite;
use crate::clock;
use crate::data::store::{KeptSite, Version};
use crate::text::{counted, printable};
use crate::wisp::hostname::Naming;
use crate::wisp::inventory::Changes;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror history alice.example.com/blog
  wisp-mirror history alice.example.com/blog --files";

const COLUMNS: [TableColumn; 7] = [
    TableColumn::number("VERSION"),
    TableColumn::text("PUBLISHED"),
    TableColumn::number("FILES"),
    TableColumn::number("SIZE"),
    TableColumn::number("ADDED"),
    TableColumn::number("CHANGED"),
    TableColumn::number("REMOVED"),
];

/// With `--files`, this sets each file's line under the second column.
const FILE_INDENT: &str = "         ";

#[derive(Debug, Args)]
pub struct Arguments {
    /// The site, such as alice.example.com/blog
    #[arg(value_name = "ACCOUNT/SITE")]
    site: NamedSite,
    /// Name the files that each version added, changed and removed
    #[arg(long)]
    files: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// Everything that `history` prints.
struct HistoryReport {
    site: KeptSite,
    /// Each version, oldest first, with its changes where those are known.
    versions: Vec<(Version, Option<Changes>)>,
    partial: Option<Version>,
    naming: Naming,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let data = open::read_only(options).await?;
    let KeptHistory {
        snapshot,
        site,
        versions,
        partial,
    } = kept::history(&data.store.targets, &data.store.database, &arguments.site).await?;
    let versions = snapshot.history(versions).await?;
    let naming = data.store.serving.naming().await?;

    let report = HistoryReport {
        site,
        versions,
        partial,
        naming,
    };
    if arguments.json {
        output::print_json(&report.json())?;
    } else {
        let mut lines = report.table(arguments);
        lines.extend(report.notes());
        output::print_lines(&lines)?;
    }
    Ok(ExitCode::SUCCESS)
}

impl HistoryReport {
    fn json(&self) -> Value {
        let versions: Vec<Value> = self
            .versions
            .iter()
            .map(|(version, changes)| self.version_json(version, changes.as_ref()))
            .collect();
        json!({
            "did": self.site.name.did,
            "rkey": self.site.name.rkey,
            "deleted_at": self.site.deleted_at.map(clock::rfc3339),
            "versions": versions,
            "partial": self.partial.as_ref().map(partial_json),
        })
    }

    fn version_json(&self, version: &Version, changes: Option<&Changes>) -> Value {
        let site = &self.site;
        let is_served = site.facts.desired().version() == Some(version.id);
        json!({
            "version": version.number,
            "published_at": clock::rfc3339(version.published_at),
            "files": version.files,
            "bytes": version.size,
            "added": changes.map(|changes| &changes.added),
            "changed": changes.map(|changes| &changes.changed),
            "removed": changes.map(|changes| &changes.removed),
            "served": is_served,
            "pinned": site.is_pinned_at(version),
            "host": self.naming.version_host(&site.name, version.number),
        })
    }

    /// A row for each version. With `--files`, the files that it changed come under each row.
    fn table(&self, arguments: &Arguments) -> Vec<String> {
        let rows: Vec<_> = self
            .versions
            .iter()
            .map(|(version, changes)| cells_of(version, changes.as_ref()))
            .collect();
        let table = output::table(&COLUMNS, &rows);

        let mut lines = vec![table.heading];
        for ((_, changes), row) in self.versions.iter().zip(table.rows) {
            lines.push(row);
            if arguments.files
                && let Some(changes) = changes
            {
                lines.extend(changed_files(changes));
            }
        }
        lines
    }

    /// The sentences under the table.
    fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if let Some(partial) = &self.partial {
            let files = counted(partial.files, "file");
            let date = clock::rfc3339(partial.published_at);
            notes.push(format!(
                "A deploy of {date} could not be built whole; `export --partial --version 0` writes {files} of it."
            ));
        }
        if let Some(time) = self.site.deleted_at {
            notes.push(format!("Deleted at {}.", clock::rfc3339(time)));
        }

        let mut versions = self.versions.iter().map(|(version, _)| version);
        if let Some(pinned) = versions.find(|version| self.site.is_pinned_at(version)) {
            notes.push(format!("Pinned at version {}.", pinned.number));
        }
        if let Some(reason) = self.site.facts.hidden() {
            notes.push(format!("Not served: {reason}."));
        }
        notes
    }
}

fn partial_json(partial: &Version) -> Value {
    json!({
        "kept_at": clock::rfc3339(partial.published_at),
        "files": partial.files,
        "bytes": partial.size,
    })
}

fn cells_of(version: &Version, changes: Option<&Changes>) -> [String; COLUMNS.len()] {
    let added = changes.map(|changes| changes.added.len());
    let changed = changes.map(|changes| changes.changed.len());
    let removed = changes.map(|changes| changes.removed.len());
    [
        version.number.to_string(),
        clock::rfc3339(version.published_at),
        version.files.to_string(),
        ByteSize(version.size).to_string(),
        count_if_known(added),
        count_if_known(changed),
        count_if_known(removed),
    ]
}

fn count_if_known(count: Option<usize>) -> String {
    match count {
        Some(count) => count.to_string(),
        None => "?".into(),
    }
}

fn changed_files(changes: &Changes) -> Vec<String> {
    let mut lines = Vec::new();
    for (verb, paths) in changes.lists() {
        for path in paths {
            let path = printable(path.as_str());
            lines.push(format!("{FILE_INDENT}{verb:<8}{path}"));
        }
    }
    lines
}
