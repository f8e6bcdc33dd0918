//! `export`: one version of a site as plain files, or its versions as a web archive.

use std::path::PathBuf;
use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;
use url::Url;

use super::options::Options;
use super::target::NamedSite;
use super::{output, values};
use crate::backup::export::export;
use crate::backup::wacz::{Wacz, is_wacz};
use crate::disk::unblock;
use crate::text::counted;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror export alice.example.com/blog --to restored
  wisp-mirror export alice.example.com/blog --version 3 --to blog.zip
  wisp-mirror export alice.example.com/blog --history --to blog.wacz

An exported directory can be given to `wispctl deploy --path`.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// The site, such as alice.example.com/blog
    #[arg(value_name = "ACCOUNT/SITE")]
    site: NamedSite,
    /// A new directory, or a file whose name ends in .tar.gz, .zip or .wacz
    #[arg(long, value_name = "PATH")]
    to: PathBuf,
    /// A number from `history` [default: the last version, even of a deleted site]
    #[arg(long, value_name = "N")]
    version: Option<u64>,
    /// For .wacz: make each kept version a capture at its own date
    #[arg(long, conflicts_with = "version")]
    history: bool,
    /// For .wacz: the address to file the site under [default: its first own domain, or else its host name]
    #[arg(long, value_name = "URL", value_parser = values::site_url)]
    url: Option<Url>,
    /// Replace what is at PATH; of a directory, all that it holds
    #[arg(long)]
    force: bool,
}

pub async fn run(options: &Options, arguments: Arguments) -> anyhow::Result<ExitCode> {
    let data = super::open_read_only(options).await?;
    let _lock = data.hold_blobs().await?;
    let (mut snapshot, site, versions) = arguments.site.kept_versions(&data.store).await?;
    let version = arguments.site.choose(&versions, arguments.version)?.clone();
    let (inventory, naming) = (snapshot.whole_inventory(version.id).await?, data.store.naming().await?);
    drop(snapshot);

    let Arguments { site: named, to, history, url, force, .. } = arguments;
    anyhow::ensure!(
        is_wacz(&to) || (!history && url.is_none()),
        "--history and --url are for a file whose name ends in .wacz"
    );
    let own_domain = naming.custom.iter().find(|(_, named)| **named == site.name).map(|(host, _)| host.clone());
    let base =
        url.map_or_else(|| Url::parse(&format!("https://{}/", own_domain.unwrap_or(naming.own_host(&site.name)))), Ok)?;
    let versions = if history { versions } else { vec![version.clone()] };
    let what = if history { counted(versions.len() as u64, "version") } else { format!("version {}", version.number) };
    let address = if is_wacz(&to) { format!(", as {base}") } else { String::new() };
    let (files, size) = (counted(version.files, "file"), ByteSize(version.size));
    let report = format!("exported {what} of {} to {}: {files}, {size}{address}", named.target(), to.display());
    output::with_progress(async |progress| {
        let write = move || match is_wacz(&to) {
            true => {
                Wacz { data: &data, site: &site.name, base: &base, progress: &progress }.export(&versions, &to, force)
            }
            false => export(&data, &inventory, &to, force, &progress),
        };
        Ok(unblock(write).await?)
    })
    .await?;
    output::print(&report)?;
    Ok(ExitCode::SUCCESS)
}
