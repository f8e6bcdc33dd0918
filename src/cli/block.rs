//! `block` and `unblock`: take accounts or sites out of the served tree, and put them back.
//!
//! 1. They resolve every target, so that a mistyped one changes nothing.
//! 2. They store each block, or lift it.
//! 3. They return only once the served tree reflects the change, whether or not a daemon runs. `block` also waits for
//!    the bucket, if there is one.

use std::path::Path;
use std::process::ExitCode;

use clap::Args;

use super::apply::{self, ApplyOutcome};
use super::options::Options;
use super::target::NamedTarget;
use super::{open, output, readers, resolve};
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BlockCommand {
    Block,
    Unblock,
}

/// What storing the command's decision did for one target.
struct BlockEffect {
    has_changed: bool,
    is_in_mirror: bool,
}

pub async fn run(options: &Options, arguments: &Arguments, command: BlockCommand) -> anyhow::Result<ExitCode> {
    let directory = options.data_dir()?;
    // A block may create the mirror, so that it can precede the first sync, but only in a data
    // directory that the operator named. Otherwise this fails unless a mirror already exists.
    if !options.names_data_dir() {
        Database::check_exists(&directory)?;
    }
    let data = open::for_change(options).await?;

    let mut targets = Vec::new();
    for named in &arguments.targets {
        targets.push(resolve::anywhere(options, &data.store.targets, named).await?);
    }

    let block = match command {
        BlockCommand::Block => Block::Blocked,
        BlockCommand::Unblock => Block::Lifted,
    };
    let mut lines = Vec::new();
    for (named, target) in arguments.targets.iter().zip(&targets) {
        let has_changed = data.store.controls.set_block(target, block).await?;
        let is_in_mirror = data.store.targets.has_heard_of(target).await?;
        let effect = BlockEffect {
            has_changed,
            is_in_mirror,
        };
        lines.push(describe(command, named, effect, &directory));
    }

    let is_applied = async |data: &DataDir| is_tree_current(data, &targets).await;
    let ApplyOutcome { data, is_done } = apply::until(options, data, is_applied).await?;
    if !is_done && let Some(remaining) = what_remains(&data, &targets).await? {
        anyhow::bail!("the change is stored but not applied; {remaining}");
    }

    let data = match command {
        BlockCommand::Block => readers::await_withdrawal(options, data, &targets).await?,
        BlockCommand::Unblock => data,
    };

    let all_blocks = data.store.controls.blocked().await?;
    open::close(&data.store.database).await;
    if command == BlockCommand::Unblock {
        for blocked in &all_blocks {
            if targets.iter().any(|target| overlaps(target, blocked)) {
                lines.push(format!("{blocked} is still blocked"));
            }
        }
    }
    output::print_lines(&lines)?;
    Ok(ExitCode::SUCCESS)
}

fn describe(command: BlockCommand, named: &NamedTarget, effect: BlockEffect, directory: &Path) -> String {
    match command {
        BlockCommand::Block if !effect.has_changed => format!("{named} was blocked already"),
        BlockCommand::Block if effect.is_in_mirror => format!("{named} is blocked"),
        BlockCommand::Block => format!("{named} is blocked; it is not in {} now", directory.display()),
        BlockCommand::Unblock if effect.has_changed => format!("{named} is unblocked"),
        BlockCommand::Unblock => format!("{named} was not blocked"),
    }
}

/// Whether one target is a whole account that holds the other. Lifting the block of either leaves that of the other.
fn overlaps(one: &Target, other: &Target) -> bool {
    let either_is_whole_account = one.rkey.is_none() || other.rkey.is_none();
    one.did == other.did && either_is_whole_account
}

/// Whether the served tree agrees with the blocks on `targets`.
pub async fn is_tree_current(data: &DataDir, targets: &[Target]) -> Result<bool, StoreError> {
    let remaining = what_remains(data, targets).await?;
    Ok(remaining.is_none())
}

/// Why the served tree does not agree with the blocks yet, if it does not.
async fn what_remains(data: &DataDir, targets: &[Target]) -> Result<Option<String>, StoreError> {
    let controls = &data.store.controls;
    for target in targets {
        if !controls.is_visibility_applied(&target.did).await? {
            return Ok(Some("see `status`".into()));
        }
        if let Some(path) = data.find_hidden_content(target).await? {
            return Ok(Some(format!("{} can still be read", path.display())));
        }

        // After an unblock, other accounts' sites get this account's files back. One whose build has failed is not
        // waited for.
        for site_id in controls.served_sites_drawing_on(&target.did).await? {
            let site = data.store.builds.site(site_id).await?;
            if site.contributors.has_any_returned && site.error.is_none() {
                return Ok(Some(format!("{} still lacks its files", site.name)));
            }
        }
    }
    Ok(None)
}
