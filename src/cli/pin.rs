//! `pin` and `unpin`. Both return only once the served tree agrees, whether or not a daemon runs.

use std::process::ExitCode;
use std::sync::Arc;

use clap::Args;

use super::options::Options;
use super::target::NamedSite;
use super::{output, start};
use crate::clock;
use crate::data::DataDir;
use crate::data::desired::Desired;
use crate::data::store::{Database, Fate, PinChange, SiteId, StoreError};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror pin alice.example.com/blog --version 3
  wisp-mirror unpin alice.example.com/blog

Newer versions are still recorded. A pin outlasts the site's deletion and the account's deactivation,
but not a block, a label or a takedown.";

#[derive(Debug, Args)]
pub struct Arguments {
    #[command(flatten)]
    site: Site,
    /// A number from `history` [default: the version that is served, or else the last]
    #[arg(long, value_name = "N")]
    version: Option<u64>,
}

#[derive(Debug, Args)]
pub struct Site {
    /// The site, such as alice.example.com/blog
    #[arg(value_name = "ACCOUNT/SITE")]
    name: NamedSite,
}

pub async fn pin(
    options: &Options,
    Arguments {
        site: Site { name },
        version,
    }: &Arguments,
) -> anyhow::Result<ExitCode> {
    let data = open(options).await?;
    let (_, site, versions) = name.kept_versions(&data.store).await?;
    let served = versions
        .iter()
        .find(|kept| site.facts.last_good == Some(kept.id))
        .map(|served| served.number);
    let version = name.choose(&versions, version.or(served))?;
    let change = data.store.controls.set_pin(site.id, Some(version.number)).await?;
    anyhow::ensure!(
        !matches!(change, PinChange::VersionIsGone),
        "version {} has just expired",
        version.number
    );
    warn_of_expiry(change);
    finish(
        options,
        data,
        site.id,
        format!("{} is pinned at version {}", name.target(), version.number),
    )
    .await
}

pub async fn unpin(options: &Options, Site { name }: &Site) -> anyhow::Result<ExitCode> {
    let data = open(options).await?;
    let (_, site, _) = name.kept_versions(&data.store).await?;
    let change = data.store.controls.set_pin(site.id, None).await?;
    warn_of_expiry(change);
    let outcome = if matches!(change, PinChange::From(_)) {
        "is unpinned"
    } else {
        "was not pinned"
    };
    finish(options, data, site.id, format!("{} {outcome}", name.target())).await
}

/// Says so if the pin was all that kept the version which it has left.
fn warn_of_expiry(change: PinChange) {
    let PinChange::From(left) = change else { return };
    let when = match left.fate {
        Fate::Kept => return,
        Fate::KeptFor(time) => format!("in {} (--keep-within)", clock::roughly(time)),
        Fate::Expires => "now".into(),
        Fate::ExpiresWithSite => "now, with all of the deleted site's history (--keep-deleted)".into(),
    };
    output::warn(&format!(
        "only the pin kept version {}, so it expires {when}",
        left.number
    ));
}

async fn open(options: &Options) -> anyhow::Result<Arc<DataDir>> {
    Database::check_exists(&options.data_dir()?)?;
    super::open_for_change(options).await
}

async fn finish(options: &Options, data: Arc<DataDir>, site_id: SiteId, report: String) -> anyhow::Result<ExitCode> {
    let is_done = async |data: &DataDir| {
        Ok(agrees(data, site_id).await? || data.store.builds.site(site_id).await?.error.is_some())
    };
    let (data, has_ended) = start::apply(options, data, is_done).await?;
    let site = data.store.builds.site(site_id).await?;
    let cause = site.error.as_deref().unwrap_or("see `status`");
    let is_applied = (has_ended && site.error.is_none()) || agrees(&data, site_id).await?;
    anyhow::ensure!(is_applied, "the change is stored but not applied; {cause}");
    super::close(&data.store).await;
    output::print(&match site.facts.desired() {
        Desired::Nothing(reason) => format!("{report}; it is not served, since {reason}"),
        _ => report,
    })?;
    Ok(ExitCode::SUCCESS)
}

async fn agrees(data: &DataDir, site_id: SiteId) -> Result<bool, StoreError> {
    let site = data.store.builds.site(site_id).await?;
    let (directory, is_wanted) = (&site.directory, site.facts.desired().version().is_some());
    Ok(directory.is_served == is_wanted
        && data.tree.holds(&site.name, is_wanted.then_some(directory.marks))
        && (!is_wanted || (directory.is_of_last_good && !data.may_serve_hidden_files(&site))))
}
