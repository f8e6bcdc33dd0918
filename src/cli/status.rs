//! `status`: the stream's position and each site's state.

use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;
use serde_json::{Value, json};

use super::options::Options;
use super::output;
use super::target::NamedTarget;
use crate::clock;
use crate::store::{AccountProblem, Cursor, SiteState, SiteStatus, Store};
use crate::text::{counted, printable};
use crate::tree::Tree;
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
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let directory = options.data_dir()?;
    let store = Store::open_read_only(&directory).await?;
    let (cursors, mut sites, mut problems) =
        (store.cursors().await?, store.site_statuses().await?, store.account_problems().await?);
    if !arguments.targets.is_empty() {
        let mut targets = Vec::new();
        for named in &arguments.targets {
            let target = named.look_up(&store).await?;
            anyhow::ensure!(store.has_heard_of(&target).await?, "{named} is not in this mirror");
            targets.push(target);
        }
        problems.retain(|problem| targets.iter().any(|target| target.did == problem.did));
        sites.retain(|site| targets.iter().any(|target| target.includes(&site.name())));
    }
    let (naming, blocked) = (store.naming().await?, store.blocked().await?);
    super::close(&store).await;

    let blocked = Vec::from_iter(blocked.iter().map(ToString::to_string));
    if arguments.json {
        let tree = Tree::new(&directory);
        let streams = cursors
            .iter()
            .map(|it| json!({ "url": it.url, "cursor": it.seq, "updated_at": clock::rfc3339(it.saved_at) }));
        let sites = Value::from_iter(sites.iter().map(|site| site_json(site, &tree, &naming)));
        output::print_json(
            &json!({ "streams": Value::from_iter(streams), "sites": sites, "failing_accounts": problems, "blocked": blocked }),
        )?;
    } else {
        output::print(&report(&cursors, &sites, &problems, &naming, &blocked).join("\n"))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn site_json(site: &SiteStatus, tree: &Tree, naming: &Naming) -> Value {
    json!({
        "did": site.did,
        "rkey": site.rkey,
        "handle": site.handle,
        "state": site.state.as_str(),
        "path": tree.site(&site.name()).to_string_lossy(),
        "hosts": naming.hosts_of(&site.name()),
        "files": site.files,
        "bytes": site.bytes,
        "error": site.error,
        "warnings": site.warnings(),
        "followed": site.followed,
        "version": site.version,
        "published_at": site.published_at.map(clock::rfc3339),
    })
}

fn report(
    cursors: &[Cursor],
    sites: &[SiteStatus],
    problems: &[AccountProblem],
    naming: &Naming,
    blocked: &[String],
) -> Vec<String> {
    let position =
        |it: &Cursor| format!("{} at cursor {}, {}", it.url.trim_end_matches('/'), it.seq, output::ago(it.saved_at));
    let mut lines = Vec::from_iter(cursors.iter().map(position));
    if cursors.is_empty() {
        lines.push("No stream position is stored yet.".into());
    }
    lines.push(tally(sites));
    if !sites.is_empty() {
        let mut rows = vec![["SITE", "STATE", "FILES", "SIZE", "UPDATED", "HOST"].map(String::from).to_vec()];
        rows.extend(sites.iter().map(|site| {
            let updated = site.published_at.map_or("never".into(), output::ago)
                + if site.followed { "" } else { ", not followed" };
            vec![
                site.label(),
                site.state.as_str().into(),
                site.files.to_string(),
                ByteSize(site.bytes).to_string(),
                updated,
                Vec::from_iter(naming.hosts_of(&site.name()).iter().map(Hostname::as_str)).join(", "),
            ]
        }));
        let mut table = output::table(&rows, &[2, 3]).into_iter();
        lines.extend([String::new()].into_iter().chain(table.next()));
        for (site, row) in sites.iter().zip(table) {
            lines.push(row);
            lines.extend(site.error.iter().map(|error| format!("    {}", printable(error))));
            lines.extend(site.warnings().iter().map(|warning| format!("    warning: {}", printable(warning))));
        }
    }
    if !problems.is_empty() {
        lines.push("\nAccounts that cannot be checked:".into());
        lines.extend(problems.iter().map(|problem| format!("{}: {}", problem.label(), printable(&problem.error))));
    }
    if !blocked.is_empty() {
        lines.push(format!("\nBlocked:\n{}", blocked.join("\n")));
    }
    lines
}

/// "3 sites (2 live, 1 failed), 1.2 MiB"
pub fn tally(sites: &[SiteStatus]) -> String {
    let states =
        SiteState::ALL.iter().map(|state| (sites.iter().filter(|site| site.state == *state).count(), state.as_str()));
    let states =
        Vec::from_iter(states.filter(|(count, _)| *count > 0).map(|(count, state)| format!("{count} {state}")));
    if sites.is_empty() {
        return "0 sites".into();
    }
    let size = ByteSize(sites.iter().map(|site| site.bytes).sum());
    format!("{} ({}), {size}", counted(sites.len() as u64, "site"), states.join(", "))
}
