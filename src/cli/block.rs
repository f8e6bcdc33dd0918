//! `block` and `unblock`. Both return only once the served tree reflects the change, whether or not a daemon runs.

use std::process::ExitCode;

use clap::Args;

use super::options::Options;
use super::target::NamedTarget;
use super::{output, start};
use crate::data::DataDir;
use crate::data::store::{Block, Database, StoreError, Target};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror block spam.example.com/casino  one site
  wisp-mirror block did:plc:ewvi7nxzyoun6zhxrhs64oiz
  wisp-mirror unblock spam.example.com/casino

A blocked account's content also leaves other accounts' sites. `status` lists the blocks.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// ACCOUNT or ACCOUNT/SITE
    #[arg(value_name = "TARGET", required = true)]
    targets: Vec<NamedTarget>,
}

pub async fn run(options: &Options, arguments: &Arguments, is_blocked: bool) -> anyhow::Result<ExitCode> {
    let directory = options.data_dir()?;
    // A block may create the mirror, so that it can precede the first sync, but only in a data
    // directory that the operator named. Otherwise this fails unless a mirror already exists.
    if !options.names_data_dir() {
        Database::check_exists(&directory)?;
    }
    let data = super::open_for_change(options).await?;
    let mut targets = Vec::new();
    for named in &arguments.targets {
        targets.push(start::resolve_anywhere(options, &data.store, named).await?);
    }
    let mut lines = Vec::new();
    for (named, target) in arguments.targets.iter().zip(&targets) {
        let changed = data
            .store
            .controls
            .set_block(target, if is_blocked { Block::Blocked } else { Block::Lifted })
            .await?;
        lines.push(
            match (is_blocked, changed, data.store.targets.has_heard_of(target).await?) {
                (true, true, true) => format!("{named} is blocked"),
                (true, true, false) => format!("{named} is blocked; it is not in {} now", directory.display()),
                (true, false, _) => format!("{named} was blocked already"),
                (false, true, _) => format!("{named} is unblocked"),
                (false, false, _) => format!("{named} was not blocked"),
            },
        );
    }

    let is_done = async |data: &DataDir| Ok(what_remains(data, &targets).await?.is_none());
    let (data, is_applied) = start::apply(options, data, is_done).await?;
    if !is_applied && let Some(remaining) = what_remains(&data, &targets).await? {
        anyhow::bail!("the change is stored but not applied; {remaining}");
    }

    let remaining = data.store.controls.blocked().await?;
    super::close(&data.store).await;
    let overlaps = |block: &&Target| {
        targets
            .iter()
            .any(|it| it.did == block.did && (it.rkey.is_none() || block.rkey.is_none()))
    };
    lines.extend(
        remaining
            .iter()
            .filter(|_| !is_blocked)
            .filter(overlaps)
            .map(|block| format!("{block} is still blocked")),
    );
    output::print(&lines.join("\n"))?;
    Ok(ExitCode::SUCCESS)
}

/// Why the served tree does not agree with the blocks yet, if it does not.
pub async fn what_remains(data: &DataDir, targets: &[Target]) -> Result<Option<String>, StoreError> {
    for target in targets {
        if !data.store.controls.is_visibility_applied(&target.did).await? {
            return Ok(Some("see `status`".into()));
        }
        if let Some(path) = data.find_hidden_content(target).await? {
            return Ok(Some(format!("{} can still be read", path.display())));
        }
        for id in data.store.controls.served_sites_drawing_on(&target.did).await? {
            let site = data.store.builds.site(id).await?;
            if site.contributors.has_any_returned && site.error.is_none() {
                return Ok(Some(format!("{} still lacks its files", site.name)));
            }
        }
    }
    Ok(None)
}
