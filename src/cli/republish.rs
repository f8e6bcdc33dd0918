//! `republish`: puts a kept version back on a PDS.
//!
//! 1. It chooses the version, and reads its records.
//! 2. It works out the account and the name to publish under.
//! 3. It asks that account's PDS what it has, and plans the uploads and writes that are left. `--dry-run` stops here.
//! 4. It gets the app password, and carries out the plan.

use std::io::IsTerminal;
use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;

use super::kept::{self, KeptHistory};
use super::options::Options;
use super::target::{AccountName, NamedSite, NamedTarget};
use super::{open, output};
use crate::atproto::Did;
use crate::atproto::http::host_of;
use crate::atproto::identity::Resolver;
use crate::backup::BackupError;
use crate::backup::republish::Republish;
use crate::text::counted;
use crate::wisp::SiteName;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror republish alice.example.com/blog --version 3 --force
  wisp-mirror republish alice.example.com/blog --to alice.example.org --dry-run

It asks for an app password, unless WISP_MIRROR_PASSWORD has one. If it is interrupted, run it again.";

const PASSWORD_VARIABLE: &str = "WISP_MIRROR_PASSWORD";

#[derive(Debug, Args)]
pub struct Arguments {
    /// The site, such as alice.example.com/blog
    #[arg(value_name = "ACCOUNT/SITE")]
    site: NamedSite,
    /// A number from `history` [default: the pinned version, or else the last]
    #[arg(long, value_name = "N")]
    version: Option<u64>,
    /// Publish it in this account, or under this name
    #[arg(long, value_name = "ACCOUNT[/SITE]")]
    to: Option<NamedTarget>,
    /// Say what would be written, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Replace a different site that is live there
    #[arg(long)]
    force: bool,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let named = &arguments.site;
    let data = open::read_only(options).await?;
    let _blobs_held = data.hold_blobs().await?;
    let KeptHistory {
        mut snapshot,
        site,
        versions,
        ..
    } = kept::whole_versions(&data.store.targets, &data.store.database, named).await?;

    let pinned = versions.iter().find(|version| site.is_pinned_at(version));
    let pinned_number = pinned.map(|version| version.number);
    let version = kept::choose(named, &versions, arguments.version.or(pinned_number))?;
    let proofs = data.store.ledger.proofs(version.name())?;
    let account = snapshot.account(&site.name.did).await?;
    let is_handle_in_doubt = account.is_some_and(|account| account.handle.doubted_at.is_some());
    drop(snapshot);

    let resolver = options.resolver()?;
    let to = match &arguments.to {
        Some(target) => other_destination(&resolver, target, &site.name).await?,
        None => {
            if is_handle_in_doubt {
                confirm_handle(&resolver, named, &site.name.did).await?;
            }
            site.name.clone()
        }
    };

    let republish = Republish::prepare(&resolver, &data.blobs, (&site.name, &proofs), to.clone()).await?;
    for subject in &republish.plan.dropped {
        output::warn(&format!("the version lacks {subject}, so that is left out"));
    }

    let host = host_of(&republish.pds);
    let what = format!("version {} of {named} as {to} on {host}", version.number);
    if republish.is_done() {
        output::print(&format!("nothing to do: the PDS has {what}"))?;
        return Ok(ExitCode::SUCCESS);
    }

    let needs_force = republish.replaces_a_site() && !arguments.force;
    let amounts = describe_amounts(&republish);
    if arguments.dry_run {
        let mut lines = vec![format!("would republish {what}: {amounts}")];
        lines.extend(describe_writes(&republish));
        if needs_force {
            lines.push("that replaces a different live site, so it needs --force".into());
        }
        output::print_lines(&lines)?;
        return Ok(ExitCode::SUCCESS);
    }
    if needs_force {
        anyhow::bail!("{to} is live with other content; --force replaces it");
    }

    let password = app_password(&to.did, host)?;
    carry_out(republish, &password).await?;
    output::print(&format!("republished {what}: {amounts}"))?;
    Ok(ExitCode::SUCCESS)
}

/// Resolves `--to`. If that names only an account, the site keeps the name that it had.
async fn other_destination(resolver: &Resolver, to: &NamedTarget, original: &SiteName) -> anyhow::Result<SiteName> {
    let did = match &to.account {
        AccountName::Did(did) => did.clone(),
        // The database is not asked, because after a move the handle may lead to a new account.
        AccountName::Handle(handle) => resolver.handle(handle).await?,
    };
    let rkey = to.rkey.as_ref().unwrap_or(&original.rkey).clone();
    Ok(SiteName { did, rkey })
}

/// If the site was named by a handle, fails unless that handle leads to `did` on the network.
///
/// An archive can claim any handle for its DID, and would then choose the server that gets the password.
async fn confirm_handle(resolver: &Resolver, named: &NamedSite, did: &Did) -> anyhow::Result<()> {
    let AccountName::Handle(handle) = &named.account else {
        return Ok(());
    };
    match resolver.handle(handle).await {
        Ok(live) if live == *did => Ok(()),
        _ => anyhow::bail!("cannot confirm that {handle} is {did}; if that DID is yours, name the site by it"),
    }
}

/// Says how much there is to upload and to write.
fn describe_amounts(republish: &Republish<'_>) -> String {
    let blobs = counted(republish.missing.len() as u64, "blob");
    let size = ByteSize(republish.upload_size());
    let writes = republish.plan.preparation.len() + republish.plan.switch.len();
    let records = counted(writes as u64, "record");
    format!("{blobs}, {size}, and {records}")
}

/// One line for each record that would be written or deleted.
fn describe_writes(republish: &Republish<'_>) -> Vec<String> {
    let plan = &republish.plan;
    let mut lines = Vec::new();
    for write in plan.preparation.iter().chain(&plan.switch) {
        let collection = write.collection.nsid();
        lines.push(format!("would {} {collection}/{}", write.verb(), write.rkey));
    }
    for rkey in &plan.leftovers {
        lines.push(format!("would delete place.wisp.subfs/{rkey}"));
    }
    lines
}

/// Takes the password from the environment, or else asks for it. The prompt names the server that will get it.
fn app_password(did: &Did, host: &str) -> anyhow::Result<String> {
    if let Ok(password) = std::env::var(PASSWORD_VARIABLE)
        && !password.is_empty()
    {
        return Ok(password);
    }
    if !std::io::stdin().is_terminal() {
        anyhow::bail!("there is no terminal to ask for the app password; set {PASSWORD_VARIABLE}");
    }

    let password = rpassword::prompt_password(format!("App password of {did} at {host}: "))?;
    Ok(password)
}

/// Uploads the blobs and writes the records, unless a signal interrupts that.
async fn carry_out(republish: Republish<'_>, password: &str) -> anyhow::Result<()> {
    output::with_progress(async |progress| {
        let publishing = republish.run(password, &progress);
        let Some(result) = progress.stop.run_until_cancelled(publishing).await else {
            return Err(BackupError::Interrupted.into());
        };
        result?;
        Ok(())
    })
    .await
}
