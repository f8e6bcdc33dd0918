//! The daemon's configuration, and the part of it that is written to the store.
//!
//! Commands such as `status` and `block` are not given the options of `run`. They go by what the last `run` or `sync`
//! has stored here.

use std::sync::Arc;

use super::monitor::MonitorConfig;
use crate::atproto::Did;
use crate::atproto::identity::Resolver;
use crate::backup::offsite::Location;
use crate::builder::BuilderConfig;
use crate::data::ledger::expiry::Retention;
use crate::data::store::{LabelerState, Store, StoreError};
use crate::follow::FollowConfig;
use crate::s3::Bucket;
use crate::work::Mode;

pub struct DaemonConfig {
    pub resolver: Arc<Resolver>,
    pub follow: FollowConfig,
    pub build: BuilderConfig,
    /// The shell command of `--on-change`.
    pub on_change: Option<String>,
    /// Where `--publish` uploads to.
    pub bucket: Option<Bucket>,
    /// The location of `--backup`.
    pub backup: Option<Location>,
    pub retention: Retention,
}

impl DaemonConfig {
    /// Stores what is followed and hidden, and where it is published and backed up.
    pub(super) async fn save(&self, store: &Store) -> Result<(), StoreError> {
        let follow = &self.follow;
        if self.on_change.is_some() {
            store.changes.keep_changes_for_hook().await?;
        }
        // An offline command only makes the disk agree with what is stored, and must not change what is followed.
        if follow.mode == Mode::Offline {
            return Ok(());
        }

        let stored_labelers = store.labels.labelers().await?;
        for did in dropped_labelers(&stored_labelers, &follow.labelers) {
            tracing::warn!("the labels of {did} are lifted, since no option names it");
        }

        if let Some(bucket) = &self.bucket {
            let url = bucket.url.to_string();
            store.uploads.set_bucket(&url, bucket.endpoint()).await?;
        } else {
            store.uploads.pause_bucket().await?;
        }
        let backup = self.backup.as_ref().map(Location::address);
        for left_behind in store.backups.keep_current(backup.as_ref()).await? {
            let location = left_behind.location;
            tracing::warn!(
                "the backup at {location} is falling behind, since --backup does not name it; \
                 if it is gone for good, run `retire {location}`"
            );
        }
        store
            .targets
            .follow(&follow.scope, &follow.exclusions, self.retention)
            .await?;
        store.labels.set_labelers(&follow.labelers, &follow.hide_labels).await
    }

    pub(super) fn for_monitor(&self) -> MonitorConfig {
        MonitorConfig {
            stall_timeout: self.follow.stall_timeout,
            total_size: self.build.limits.total_size,
            has_hook: self.on_change.is_some(),
        }
    }
}

/// The labelers that were followed until this start or reload, and that the options do not name.
fn dropped_labelers<'a>(stored: &'a [LabelerState], named: &[Did]) -> Vec<&'a Did> {
    stored
        .iter()
        .map(|labeler| &labeler.did)
        .filter(|did| !named.contains(did))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dids(names: &[&str]) -> Vec<Did> {
        let did_of = |name| format!("did:web:{name}.example").parse().unwrap();
        names.iter().map(did_of).collect()
    }

    fn stored_labeler(did: Did) -> LabelerState {
        LabelerState {
            did,
            cursor: 0,
            has_caught_up: true,
            error: None,
        }
    }

    #[test]
    fn a_labeler_is_dropped_if_it_is_stored_and_not_named() {
        for (stored, named, expected) in [
            (vec![], vec!["new"], vec![]),
            (vec!["kept"], vec!["kept", "new"], vec![]),
            (vec!["kept", "old"], vec!["kept"], vec!["old"]),
            (vec!["old", "older"], vec![], vec!["old", "older"]),
        ] {
            let stored: Vec<_> = dids(&stored).into_iter().map(stored_labeler).collect();
            let dropped: Vec<_> = dropped_labelers(&stored, &dids(&named)).into_iter().cloned().collect();
            assert_eq!(dropped, dids(&expected), "with {named:?} named");
        }
    }
}
