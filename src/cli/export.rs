//! `export`: one version of a site as plain files.

use std::path::PathBuf;
use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;

use super::options::Options;
use super::output;
use super::target::NamedSite;
use crate::backup::export::export;
use crate::disk::unblock;
use crate::text::counted;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror export alice.example.com/blog --to restored
  wisp-mirror export alice.example.com/blog --version 3 --to blog.zip

An exported directory can be given to `wispctl deploy --path`.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// The site, such as alice.example.com/blog
    #[arg(value_name = "ACCOUNT/SITE")]
    site: NamedSite,
    /// A new directory, or a file whose name ends in .tar.gz or .zip
    #[arg(long, value_name = "PATH")]
    to: PathBuf,
    /// A number from `history` [default: the last version, even of a deleted site]
    #[arg(long, value_name = "N")]
    version: Option<u64>,
    /// Replace what is at PATH; of a directory, all that it holds
    #[arg(long)]
    force: bool,
}

pub async fn run(options: &Options, arguments: Arguments) -> anyhow::Result<ExitCode> {
    let data = super::open_read_only(options).await?;
    let _lock = data.hold_blobs().await?;
    let (mut snapshot, _, versions) = arguments.site.kept_versions(&data.store).await?;
    let named = arguments.site.target();
    let version = arguments.site.choose(&versions, arguments.version)?;
    let inventory = snapshot.whole_inventory(version.id).await?;
    drop(snapshot);

    let to = arguments.to.clone();
    output::with_progress(async |progress| {
        Ok(unblock(move || export(&data, &inventory, &to, arguments.force, &progress)).await?)
    })
    .await?;
    let (number, files, size) = (version.number, counted(version.files, "file"), ByteSize(version.size));
    output::print(&format!("exported version {number} of {named} to {}: {files}, {size}", arguments.to.display()))?;
    Ok(ExitCode::SUCCESS)
}
