//! Finds the kept versions of a site that the user named, for the commands that work on one of them.

use super::target::NamedSite;
use super::{open, output, resolve};
use crate::data::store::{Database, KeptSite, Snapshot, Targets, Version};

/// What the mirror keeps of a site, as read from one snapshot of the database.
pub struct KeptHistory {
    /// It holds a read transaction open, so drop it before any long work.
    pub snapshot: Snapshot,
    pub site: KeptSite,
    /// The whole versions, oldest first.
    pub versions: Vec<Version>,
    /// What there is of a deploy that could not be built whole.
    pub partial: Option<Version>,
}

/// Reads what is kept of a site. Fails if it has neither a version nor a partial copy.
pub async fn history(stored: &Targets, database: &Database, named: &NamedSite) -> anyhow::Result<KeptHistory> {
    let target = resolve::locally(stored, &named.target()).await?;
    let name = named.with_did(target.did);
    if database.is_behind(Some(&name)).await? {
        output::warn(open::DATABASE_IS_BEHIND);
    }

    let mut snapshot = database.snapshot().await?;
    let Some(site) = snapshot.kept_site(&name).await? else {
        anyhow::bail!("{named} is not in this mirror");
    };
    let versions = snapshot.versions(site.id).await?;
    let partial = snapshot.partial_copy(site.id).await?;
    if versions.is_empty() && partial.is_none() {
        anyhow::bail!("no version of {named} is kept");
    }

    Ok(KeptHistory {
        snapshot,
        site,
        versions,
        partial,
    })
}

/// Like [`history`], but also fails if all that is kept is a partial copy.
pub async fn whole_versions(stored: &Targets, database: &Database, named: &NamedSite) -> anyhow::Result<KeptHistory> {
    let history = history(stored, database, named).await?;
    if history.versions.is_empty() {
        return Err(only_partial(named));
    }
    Ok(history)
}

/// The error for a site of which only a partial copy is kept.
pub fn only_partial(named: &NamedSite) -> anyhow::Error {
    anyhow::anyhow!(
        "no version of {named} is kept, since it could not be built whole; `export --partial` writes what there is"
    )
}

/// Returns the version with this number, or the last one if no number is given.
pub fn choose<'a>(named: &NamedSite, versions: &'a [Version], number: Option<u64>) -> anyhow::Result<&'a Version> {
    let chosen = match number {
        Some(number) => versions.iter().rfind(|version| version.number == number),
        None => versions.last(),
    };
    if let Some(version) = chosen {
        return Ok(version);
    }

    let wanted = number.unwrap_or_default();
    let kept: Vec<String> = versions.iter().map(|version| version.number.to_string()).collect();
    anyhow::bail!("{named} has no version {wanted}; it has {}", kept.join(", "))
}
