//! `history`: the kept versions of a site.

use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;
use serde_json::{Value, json};

use super::options::Options;
use super::output;
use super::target::{KeptHistory, NamedSite};
use crate::clock;
use crate::text::{counted, printable};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror history alice.example.com/blog
  wisp-mirror history alice.example.com/blog --files";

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

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let data = super::open_read_only(options).await?;
    let KeptHistory {
        snapshot,
        site,
        versions,
        partial,
    } = arguments.site.kept_history(&data.store).await?;
    let history = snapshot.history(versions).await?;
    let naming = data.store.serving.naming().await?;
    if arguments.json {
        let versions = Value::from_iter(history.iter().map(|(version, changes)| {
            json!({
                "version": version.number,
                "published_at": clock::rfc3339(version.published_at),
                "files": version.files,
                "bytes": version.size,
                "added": changes.as_ref().map(|changes| &changes.added),
                "changed": changes.as_ref().map(|changes| &changes.changed),
                "removed": changes.as_ref().map(|changes| &changes.removed),
                "served": site.facts.desired().version() == Some(version.id),
                "pinned": site.is_pinned_at(version),
                "host": naming.version_host(&site.name, version.number),
            })
        }));
        let deleted_at = site.deleted_at.map(clock::rfc3339);
        let partial = partial.map(|partial| {
            json!({ "kept_at": clock::rfc3339(partial.published_at), "files": partial.files, "bytes": partial.size })
        });
        output::print_json(&json!({
            "did": site.name.did,
            "rkey": site.name.rkey,
            "deleted_at": deleted_at,
            "versions": versions,
            "partial": partial,
        }))?;
        return Ok(ExitCode::SUCCESS);
    }

    let mut rows = vec![
        ["VERSION", "PUBLISHED", "FILES", "SIZE", "ADDED", "CHANGED", "REMOVED"]
            .map(String::from)
            .to_vec(),
    ];
    rows.extend(history.iter().map(|(version, changes)| {
        let counts = changes.as_ref().map_or([(); 3].map(|()| "?".to_owned()), |changes| {
            changes.lists().map(|(_, paths)| paths.len().to_string())
        });
        let facts = [
            version.number.to_string(),
            clock::rfc3339(version.published_at),
            version.files.to_string(),
            ByteSize(version.size).to_string(),
        ];
        [&facts[..], &counts].concat()
    }));
    let mut table = output::table(&rows, &[0, 2, 3, 4, 5, 6]).into_iter();
    let mut lines = Vec::from_iter(table.next());
    for ((_, changes), row) in history.iter().zip(table) {
        lines.push(row);
        for (word, paths) in changes
            .iter()
            .filter(|_| arguments.files)
            .flat_map(|changes| changes.lists())
        {
            lines.extend(
                paths
                    .iter()
                    .map(|path| format!("{:9}{word:<8}{}", "", printable(path.as_str()))),
            );
        }
    }
    if let Some(partial) = partial {
        let files = counted(partial.files, "file");
        let date = clock::rfc3339(partial.published_at);
        lines.push(format!(
            "A deploy of {date} could not be built whole; `export --partial --version 0` writes {files} of it."
        ));
    }
    lines.extend(
        site.deleted_at
            .map(|time| format!("Deleted at {}.", clock::rfc3339(time))),
    );
    let pinned = history.iter().find(|(version, _)| site.is_pinned_at(version));
    lines.extend(pinned.map(|(version, _)| format!("Pinned at version {}.", version.number)));
    lines.extend(site.facts.hidden().map(|reason| format!("Not served: {reason}.")));
    output::print(&lines.join("\n"))?;
    Ok(ExitCode::SUCCESS)
}
