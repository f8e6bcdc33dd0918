//! `pin` and `unpin`: serve one version of a site whatever is published later, and go back to the newest.
//!
//! 1. They find the site, and `pin` chooses the version.
//! 2. They store the pin, or remove it, and warn if only the old pin kept its version from expiring.
//! 3. They return only once the served tree agrees, whether or not a daemon runs, and the bucket shows nothing that
//!    the change has withdrawn.

use std::process::ExitCode;
use std::sync::Arc;

use clap::Args;

use super::apply::{self, ApplyOutcome};
use super::kept::{self, KeptHistory};
use super::options::Options;
use super::target::NamedSite;
use super::{open, output, readers};
use crate::clock;
use crate::data::DataDir;
use crate::data::desired::Desired;
use crate::data::store::{Fate, PinChange, SiteId, StoreError, Target};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror pin alice.example.com/blog --version 3
  wisp-mirror unpin alice.example.com/blog

Newer versions are still recorded. A pin outlasts the site's deletion and the account's deactivation,
but not a block, a label or a takedown.";

#[derive(Debug, Args)]
pub struct Arguments {
    #[command(flatten)]
    site: SiteArgument,
    /// A number from `history` [default: the version that is served, or else the last]
    #[arg(long, value_name = "N")]
    version: Option<u64>,
}

#[derive(Debug, Args)]
pub struct SiteArgument {
    /// The site, such as alice.example.com/blog
    #[arg(value_name = "ACCOUNT/SITE")]
    name: NamedSite,
}

pub async fn pin(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let named = &arguments.site.name;
    let data = open::existing_for_change(options).await?;
    let KeptHistory { site, versions, .. } =
        kept::whole_versions(&data.store.targets, &data.store.database, named).await?;

    let served = versions.iter().find(|version| site.facts.last_good == Some(version.id));
    let served_number = served.map(|version| version.number);
    let number = kept::choose(named, &versions, arguments.version.or(served_number))?.number;

    let change = data.store.controls.set_pin(site.id, Some(number)).await?;
    if matches!(change, PinChange::VersionIsGone) {
        anyhow::bail!("version {number} has just expired");
    }
    warn_of_expiry(change);

    let report = format!("{named} is pinned at version {number}");
    apply_and_report(options, data, site.id, report).await
}

pub async fn unpin(options: &Options, argument: &SiteArgument) -> anyhow::Result<ExitCode> {
    let named = &argument.name;
    let data = open::existing_for_change(options).await?;
    let KeptHistory { site, .. } = kept::whole_versions(&data.store.targets, &data.store.database, named).await?;

    let change = data.store.controls.set_pin(site.id, None).await?;
    warn_of_expiry(change);

    let report = match change {
        PinChange::From(_) => format!("{named} is unpinned"),
        PinChange::WasNotPinned | PinChange::VersionIsGone => format!("{named} was not pinned"),
    };
    apply_and_report(options, data, site.id, report).await
}

/// Warns if the version that was pinned before is going to expire, because only the pin kept it.
fn warn_of_expiry(change: PinChange) {
    let PinChange::From(left) = change else { return };
    let when = match left.fate {
        Fate::Kept => return,
        Fate::KeptFor(time) => format!("in {} (--keep-within)", clock::roughly(time)),
        Fate::Expires => "now".into(),
        Fate::ExpiresWithSite => "now, with all of the deleted site's history (--keep-deleted)".into(),
    };

    let number = left.number;
    output::warn(&format!("only the pin kept version {number}, so it expires {when}"));
}

/// Gets the site built as its pin says, and prints `report` if that worked.
async fn apply_and_report(
    options: &Options,
    data: Arc<DataDir>,
    site_id: SiteId,
    mut report: String,
) -> anyhow::Result<ExitCode> {
    // A build that has failed also ends the wait, so that its error is shown at once.
    let has_build_ended = async |data: &DataDir| {
        if is_tree_current(data, site_id).await? {
            return Ok(true);
        }
        let site = data.store.builds.site(site_id).await?;
        Ok(site.error.is_some())
    };
    let ApplyOutcome { data, is_done } = apply::until(options, data, has_build_ended).await?;

    let site = data.store.builds.site(site_id).await?;
    let has_ended_well = is_done && site.error.is_none();
    // A newer version may have failed to build while the tree is as it should be, so the tree has the last word.
    if !has_ended_well && !is_tree_current(&data, site_id).await? {
        let cause = site.error.as_deref().unwrap_or("see `status`");
        anyhow::bail!("the change is stored but not applied; {cause}");
    }

    let target = Target {
        did: site.name.did.clone(),
        rkey: Some(site.name.rkey.clone()),
    };
    let data = readers::await_withdrawal(options, data, &[target]).await?;
    open::close(&data.store.database).await;

    if let Desired::Nothing(reason) = site.facts.desired() {
        report += &format!("; it is not served, since {reason}");
    }
    output::print(&report)?;
    Ok(ExitCode::SUCCESS)
}

/// Whether both the database and the disk show the site as it should be served, or as absent if it should not be.
pub async fn is_tree_current(data: &DataDir, site_id: SiteId) -> Result<bool, StoreError> {
    let site = data.store.builds.site(site_id).await?;
    let directory = &site.directory;

    let should_be_served = site.facts.desired().version().is_some();
    if !should_be_served {
        return Ok(!directory.is_served && data.tree.holds(&site.name, None));
    }

    let is_on_disk = directory.is_served && data.tree.holds(&site.name, Some(directory.marks));
    Ok(is_on_disk && directory.is_of_last_good && !data.may_serve_hidden_files(&site))
}
