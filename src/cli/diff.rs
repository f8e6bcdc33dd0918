//! `diff`: shows what changed between two versions of a site.
//!
//! It picks the two versions, compares their lists of files, and prints a diff of each file that differs, in the order
//! of their paths.

use std::collections::BTreeSet;
use std::process::ExitCode;

use clap::Args;

use super::kept::{self, KeptHistory};
use super::options::Options;
use super::target::NamedSite;
use super::{open, output};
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

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let named = &arguments.site;
    let data = open::read_only(options).await?;
    let _blobs_held = data.hold_blobs().await?;
    let KeptHistory { versions, .. } = kept::whole_versions(&data.store.targets, &data.store.database, named).await?;

    let old_version = match (arguments.from, versions.as_slice()) {
        (Some(number), _) => kept::choose(named, &versions, Some(number))?,
        (None, [.., last_but_one, _]) => last_but_one,
        (None, _) => anyhow::bail!("only one version of {named} is kept"),
    };
    let old = data.store.ledger.inventory(old_version.name())?;
    let new_version = kept::choose(named, &versions, arguments.to)?;
    let new = data.store.ledger.inventory(new_version.name())?;

    let changes = new.changes_since(&old);
    let mut paths = BTreeSet::new();
    paths.extend(&changes.added);
    paths.extend(&changes.changed);
    paths.extend(&changes.removed);

    for path in paths {
        let old_file = old.files.get(path);
        let new_file = new.files.get(path);
        let diff = file_diff(&data.blobs, path, [old_file, new_file])?;
        output::print(&diff)?;
    }
    Ok(ExitCode::SUCCESS)
}
