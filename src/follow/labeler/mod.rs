//! Follows a labeler, and stores those of its labels that hide an account or a site.
//!
//! Labels arrive in two ways. `subscription` reads the labeler's stream, which replays its history and then stays
//! open. The stream does not say when the replay has ended, and a replay can take hours. So a resync also asks the
//! labeler about its own account, with [`LabelFollower::check`], before it stores any record.
//!
//! Either way, each label goes through [`LabelFollower::take`], which checks its signature. `expiry` lifts the stored
//! labels whose time is up.

mod expiry;
mod subscription;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, timeout};

pub use self::expiry::expire_labels;
use super::FollowConfig;
use crate::atproto::Did;
use crate::atproto::http::{HttpError, Trust};
use crate::atproto::identity::{DidError, Resolver};
use crate::atproto::label::{Labeler, UncheckedLabel};
use crate::atproto::socket::ConnectError;
use crate::atproto::xrpc::Service;
use crate::data::store::{Account, Accounts, LabelerState, Labels, Store, StoreError, Target};
use crate::wisp::Collection;

/// A bad signature or a new connection makes us resolve the labeler again, unless we did so within this time.
const RESOLVE_AT_MOST_EVERY: Duration = Duration::from_secs(1);
/// As the greatest age of an identity, this accepts whichever is known.
const ANY_AGE: Duration = Duration::MAX;

#[derive(Debug, thiserror::Error)]
pub enum LabelerError {
    #[error(transparent)]
    Did(#[from] DidError),
    #[error(transparent)]
    Http(#[from] HttpError),
    #[error("it {0}")]
    Unconnected(#[from] ConnectError),
    #[error("its stream ended: {0}")]
    Ended(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// How far we are with a labeler's stream.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SubscriptionPhase {
    /// The stream is sending labels from before we connected, or we have yet to connect.
    Replaying,
    /// The replay has ended, so the stored labels are current.
    Live,
    /// The last connection has ended, and there is no new one yet.
    Failing,
}

/// How a label has reached us.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LabelChannel {
    Stream,
    Query,
}

/// What came of one label.
enum LabelOutcome {
    /// It hides nothing here.
    Ignored,
    Stored,
    /// It would hide this account or one of its sites, but the labeler's current key has not signed it.
    BadSignature(Did),
}

/// A labeler's URL and key, as its DID document last gave them.
struct ResolvedLabeler {
    labeler: Labeler,
    resolved_at: Instant,
}

/// Follows one labeler. Its own loop and all resyncs share it.
pub struct LabelFollower {
    pub did: Did,
    labels: Labels,
    accounts: Accounts,
    resolver: Arc<Resolver>,
    config: Arc<FollowConfig>,
    /// The lock is held during a lookup, so that callers who come together share one.
    identity: Mutex<Option<ResolvedLabeler>>,
    phase: watch::Sender<SubscriptionPhase>,
}

impl LabelFollower {
    pub(super) fn new(did: &Did, store: &Store, resolver: &Arc<Resolver>, config: &Arc<FollowConfig>) -> Self {
        Self {
            did: did.clone(),
            labels: store.labels.clone(),
            accounts: store.accounts.clone(),
            resolver: resolver.clone(),
            config: config.clone(),
            identity: Mutex::default(),
            phase: watch::Sender::new(SubscriptionPhase::Replaying),
        }
    }

    /// Waits until the replay has ended or failed, for at most `--request-timeout`. Returns whether it has ended.
    pub async fn wait_for_replay(&self) -> bool {
        let patience = self.resolver.client().timeout();
        let mut phases = self.phase.subscribe();
        let next_phase = phases.wait_for(|phase| *phase != SubscriptionPhase::Replaying);

        match timeout(patience, next_phase).await {
            Ok(Ok(phase)) => *phase == SubscriptionPhase::Live,
            Ok(Err(_)) | Err(_) => false,
        }
    }

    /// Makes sure that the account's labels are stored.
    ///
    /// An outage of the labeler must not stop the mirror, but a labelled site must not slip through during one. So
    /// the labeler's failure is an error only if the account is new and nothing is known of its labels.
    pub(super) async fn check(&self, account: &Account) -> Result<(), LabelerError> {
        let phase = *self.phase.borrow();
        let has_caught_up = self.stored_state().await?.has_caught_up;
        let is_new_account = account.rev.is_none();

        let stored_labels_suffice = match phase {
            SubscriptionPhase::Replaying => false,
            SubscriptionPhase::Live => has_caught_up && !is_new_account,
            SubscriptionPhase::Failing => has_caught_up,
        };
        if stored_labels_suffice {
            return Ok(());
        }

        let Err(error) = self.ask_about(&account.did).await else {
            return Ok(());
        };
        if matches!(error, LabelerError::Store(_)) {
            return Err(error);
        }
        if !is_new_account {
            return Ok(());
        }

        // A labeler may refuse queries and only stream. The end of its replay is then as good as an answer.
        let has_replayed = self.wait_for_replay().await;
        if has_replayed || has_caught_up {
            Ok(())
        } else {
            Err(error)
        }
    }

    /// Asks for the labels on an account and on its sites, and stores those that hide.
    async fn ask_about(&self, did: &Did) -> Result<(), LabelerError> {
        let url = self.identity(ANY_AGE).await?.url;
        let labeler = Service {
            client: self.resolver.client(),
            base: &url,
            trust: Trust::Network,
        };

        let all_sites = format!("at://{did}/{}/*", Collection::Fs.nsid());
        let labels = labeler.query_labels(&[did.as_str(), &all_sites]).await?;
        for label in labels {
            self.take(&label, LabelChannel::Query).await?;
        }
        Ok(())
    }

    /// Stores a label if it hides something and the labeler has signed it.
    async fn take(&self, label: &UncheckedLabel, channel: LabelChannel) -> Result<LabelOutcome, LabelerError> {
        // Nearly all labels are about something else, and those cost neither a signature check nor a row.
        let Some(subject) = self.subject_hidden_by(label) else {
            return Ok(LabelOutcome::Ignored);
        };

        // The stream has the labeler's own order, which decides between labels of the same date.
        let wins_ties = channel == LabelChannel::Stream;
        // If the known key does not fit, the labeler may have a new one.
        for max_age in [ANY_AGE, RESOLVE_AT_MOST_EVERY] {
            let labeler = self.identity(max_age).await?;
            if let Some(checked) = label.check(&labeler) {
                self.labels
                    .store_label(&self.did, &subject, &checked, wins_ties)
                    .await?;
                return Ok(LabelOutcome::Stored);
            }
        }

        tracing::debug!("ignoring a label on {subject} that {} has not signed", self.did);
        Ok(LabelOutcome::BadSignature(subject.did))
    }

    /// The account or site that the label is on, if the label is this labeler's and has a value that hides.
    fn subject_hidden_by(&self, label: &UncheckedLabel) -> Option<Target> {
        if !label.is_from(&self.did) {
            return None;
        }
        let has_hiding_value = self.config.hide_labels.iter().any(|value| value == label.value());
        if !has_hiding_value {
            return None;
        }
        parse_subject(label.subject())
    }

    /// Returns the labeler's URL and key, and resolves them again if they are older than `max_age`.
    async fn identity(&self, max_age: Duration) -> Result<Labeler, DidError> {
        let mut known = self.identity.lock().await;
        if let Some(resolved) = &*known
            && resolved.resolved_at.elapsed() < max_age
        {
            return Ok(resolved.labeler.clone());
        }

        let lookup = self.resolver.labeler(&self.did).await;
        let previous = known.take();
        let labeler = match (lookup, previous) {
            (Ok(labeler), _) => labeler,
            // An outage does not show that anything has changed, so the last answer stays in use.
            (Err(DidError::Unavailable(_)), Some(previous)) => previous.labeler,
            (Err(error), _) => return Err(error),
        };

        *known = Some(ResolvedLabeler {
            labeler: labeler.clone(),
            resolved_at: Instant::now(),
        });
        Ok(labeler)
    }

    /// The labeler's row, or the state of a labeler that has never been read.
    async fn stored_state(&self) -> Result<LabelerState, StoreError> {
        let labelers = self.labels.labelers().await?;
        let stored = labelers.into_iter().find(|state| state.did == self.did);
        Ok(stored.unwrap_or_else(|| LabelerState {
            did: self.did.clone(),
            cursor: 0,
            has_caught_up: false,
            error: None,
        }))
    }
}

/// Reads a label's subject: a bare DID for an account, or the `at://` URI of a manifest for a site. Returns `None`
/// for anything else.
fn parse_subject(uri: &str) -> Option<Target> {
    let Some(path) = uri.strip_prefix("at://") else {
        let did = uri.parse().ok()?;
        return Some(Target { did, rkey: None });
    };

    let (did, key) = path.split_once('/')?;
    let (Collection::Fs, rkey) = Collection::split_key(key)? else {
        return None;
    };
    let did = did.parse().ok()?;
    Some(Target { did, rkey: Some(rkey) })
}
