//! Works out the sites' host names from `--base-domain` and `--host`.
//!
//! `run` and `sync` store the host names in the database, where every other command finds them. `serve` cannot write,
//! so it lays the names from its own options over the stored ones.

use std::sync::Arc;

use super::options::Options;
use super::resolve;
use crate::data::DataDir;
use crate::data::store::Targets;
use crate::serve::Overrides;
use crate::wisp::hostname::Naming;

/// Whether an option sets any host name.
pub fn are_given(options: &Options) -> bool {
    options.serving.base_domain.is_some() || !options.serving.host.is_empty()
}

/// Returns the host names that the options set. This does not use the network, so a handle in `--host` must be one
/// that the mirror has seen.
pub async fn overrides(options: &Options, stored: &Targets) -> anyhow::Result<Overrides> {
    let mut overrides = Overrides {
        base_domain: options.serving.base_domain.clone(),
        ..Overrides::default()
    };
    for host in &options.serving.host {
        let target = resolve::locally(stored, &host.site.target()).await?;
        let site = host.site.with_did(target.did);
        overrides.custom.insert(host.name.clone(), site);
    }
    Ok(overrides)
}

/// Stores `naming` in place of all the stored host names, and warns of each name that is lost by that.
pub async fn replace(data: &Arc<DataDir>, naming: &Naming) -> anyhow::Result<()> {
    let before = data.store.serving.naming().await?;
    warn_of_dropped_names(&before, naming);

    // A copy that stands in for a link is only known to be ours while its name is stored. So the links are brought up
    // to date before the old names are forgotten.
    if *naming != before {
        let relinked = data.relink().await;
        if let Err(error) = relinked {
            tracing::warn!("{error}");
        }
    }
    data.store.serving.set_naming(naming).await?;
    Ok(())
}

fn warn_of_dropped_names(before: &Naming, after: &Naming) {
    let mut dropped: Vec<_> = before
        .custom
        .keys()
        .filter(|name| !after.custom.contains_key(name))
        .collect();

    let had_only_defaults = *before == Naming::default();
    if before.base_domain != after.base_domain && !had_only_defaults {
        dropped.push(&before.base_domain);
    }

    for name in dropped {
        tracing::warn!("{name} is no longer served, since no option names it");
    }
}
