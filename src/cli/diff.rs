//! `diff`: what changed between two versions of a site.

use std::collections::BTreeSet;
use std::process::ExitCode;

use clap::Args;

use super::options::Options;
use super::output;
use super::target::NamedSite;
use crate::backup::diff::file_diff;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror diff alice.example.com/blog       the last deploy
  wisp-mirror diff alice.example.com/blog 3 7";

#[derive(Debug, Args)]
pub struct Arguments {
    /// The site, such as alice.example.com/blog
    #[arg(value_name = "ACCOUNT/SITE")]
    site: NamedSite,
    /// A number from `history` [default: the last version but one]
    #[arg(id = "from_version", value_name = "FROM")]
    from: Option<u64>,
    /// Another [default: the last version]
    to: Option<u64>,
}

pub async fn run(options: &Options, Arguments { site, from, to }: &Arguments) -> anyhow::Result<ExitCode> {
    let data = super::open_read_only(options).await?;
    let _lock = data.hold_blobs().await?;
    let (_, _, versions) = site.kept_versions(&data.store).await?;
    let from = from.or(versions.iter().nth_back(1).map(|version| version.number));
    anyhow::ensure!(from.is_some(), "only one version of {} is kept", site.target());
    let old = data.store.ledger.inventory(site.choose(&versions, from)?.name())?;
    let new = data.store.ledger.inventory(site.choose(&versions, *to)?.name())?;
    let changes = new.changes_since(&old);
    for path in BTreeSet::from_iter(changes.lists().into_iter().flat_map(|(_, paths)| paths)) {
        output::print(&file_diff(
            &data.blobs,
            path,
            [&old, &new].map(|version| version.files.get(path)),
        )?)?;
    }
    Ok(ExitCode::SUCCESS)
}
