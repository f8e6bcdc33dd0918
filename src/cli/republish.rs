//! `republish`: puts a kept version back on a PDS.

use std::io::IsTerminal;
use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;

use super::options::Options;
use super::target::{AccountName, NamedSite, NamedTarget};
use super::{output, start};
use crate::atproto::http::host_of;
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
    let data = super::open_read_only(options).await?;
    let _lock = data.hold_blobs().await?;
    let (mut snapshot, site, versions) = arguments.site.kept_versions(&data.store).await?;
    let pinned = versions
        .iter()
        .find(|kept| site.facts.is_pinned && site.facts.last_good == Some(kept.id));
    let version = arguments
        .site
        .choose(&versions, arguments.version.or(pinned.map(|pinned| pinned.number)))?;
    let proofs = data.store.ledger.proofs(version.name())?;
    let is_handle_in_doubt = snapshot
        .account(&site.name.did)
        .await?
        .is_some_and(|it| it.handle.doubted_at.is_some());
    drop(snapshot);

    let resolver = start::resolver(options)?;
    let did = match arguments.to.as_ref().map(|to| &to.account) {
        None => {
            // An archive can claim any handle, and would then choose the server that gets the password.
            if is_handle_in_doubt && let AccountName::Handle(handle) = arguments.site.target().account {
                let did = &site.name.did;
                anyhow::ensure!(
                    resolver.handle(&handle).await.is_ok_and(|live| live == *did),
                    "cannot confirm that {handle} is {did}; if that DID is yours, name the site by it"
                );
            }
            site.name.did.clone()
        }
        Some(AccountName::Did(did)) => did.clone(),
        // Not from the database: after a move, the handle may lead to a new account.
        Some(AccountName::Handle(handle)) => resolver.handle(handle).await?,
    };
    let to = SiteName {
        did,
        rkey: arguments
            .to
            .as_ref()
            .and_then(|to| to.rkey.clone())
            .unwrap_or(site.name.rkey.clone()),
    };
    let republish = Republish::prepare(&resolver, &data.blobs, (&site.name, &proofs), to.clone()).await?;
    let what = format!(
        "version {} of {} as {to} on {}",
        version.number,
        arguments.site.target(),
        host_of(&republish.pds)
    );
    republish
        .plan
        .dropped
        .iter()
        .for_each(|subject| output::warn(&format!("the version lacks {subject}, so that is left out")));
    if republish.is_done() {
        output::print(&format!("nothing to do: the PDS has {what}"))?;
        return Ok(ExitCode::SUCCESS);
    }
    let (plan, needs_force) = (&republish.plan, republish.replaces_a_site() && !arguments.force);
    let (blobs, size) = (
        counted(republish.missing.len() as u64, "blob"),
        ByteSize(republish.upload_size()),
    );
    let amounts = format!(
        "{blobs}, {size}, and {}",
        counted((plan.preparation.len() + plan.switch.len()) as u64, "record")
    );
    if arguments.dry_run {
        let mut lines = vec![format!("would republish {what}: {amounts}")];
        let writes = plan.preparation.iter().chain(&plan.switch);
        lines.extend(writes.map(|write| format!("would {} {}/{}", write.verb(), write.collection.nsid(), write.rkey)));
        lines.extend(
            plan.leftovers
                .iter()
                .map(|rkey| format!("would delete place.wisp.subfs/{rkey}")),
        );
        lines.extend(needs_force.then(|| "that replaces a different live site, so it needs --force".into()));
        output::print(&lines.join("\n"))?;
        return Ok(ExitCode::SUCCESS);
    }
    anyhow::ensure!(!needs_force, "{to} is live with other content; --force replaces it");
    let password = password(&to, host_of(&republish.pds))?;
    output::with_progress(async |progress| {
        let finished = progress
            .stop
            .run_until_cancelled(republish.run(&password, &progress))
            .await;
        Ok(finished.ok_or(BackupError::Interrupted)??)
    })
    .await?;
    output::print(&format!("republished {what}: {amounts}"))?;
    Ok(ExitCode::SUCCESS)
}

fn password(site: &SiteName, host: &str) -> anyhow::Result<String> {
    if let Some(password) = std::env::var(PASSWORD_VARIABLE)
        .ok()
        .filter(|password| !password.is_empty())
    {
        return Ok(password);
    }
    anyhow::ensure!(
        std::io::stdin().is_terminal(),
        "there is no terminal to ask for the app password; set {PASSWORD_VARIABLE}"
    );
    Ok(rpassword::prompt_password(format!(
        "App password of {} at {host}: ",
        site.did
    ))?)
}
