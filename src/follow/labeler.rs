//! Follows a labeler, and stores those of its labels that hide an account or a site.
//!
//! The stream replays the labeler's history and then stays open. It does not say when the replay has ended, and a
//! replay can take hours. So a resync also asks the labeler about its account, before it stores any record.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_tungstenite::tungstenite::Message;

use super::FollowConfig;
use crate::atproto::Did;
use crate::atproto::frame::{self, Kind, Notice};
use crate::atproto::http::{HttpError, Trust, root_cause};
use crate::atproto::identity::{DidError, Resolver};
use crate::atproto::label::{self, Labeler, UncheckedLabel};
use crate::atproto::socket::{self, ConnectError, Socket};
use crate::atproto::xrpc::{self, Service};
use crate::clock::{self, network};
use crate::data::store::{Account, LabelerState, Store, StoreError, Target, Topic};
use crate::wisp::Collection;
use crate::work::{Backoff, Chore, LoopError};

const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(30),
};
/// A replay is taken to have ended after this long without a label, or at a label that is newer than the connection.
const END_OF_REPLAY: Duration = Duration::from_secs(1);
const SAVE_CURSOR_EVERY: Duration = Duration::from_secs(120);
/// A bad signature makes us resolve the labeler again, unless we did so within this time.
const RESOLVE_AT_MOST_EVERY: Duration = Duration::from_secs(1);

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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Replaying,
    Live,
    Failing,
}

pub struct LabelFollower {
    pub did: Did,
    store: Arc<Store>,
    resolver: Arc<Resolver>,
    settings: Arc<FollowConfig>,
    identity: Mutex<Option<(Labeler, Instant)>>,
    progress: watch::Sender<Progress>,
}

impl LabelFollower {
    pub(super) fn new(did: &Did, store: &Arc<Store>, resolver: &Arc<Resolver>, settings: &Arc<FollowConfig>) -> Self {
        Self {
            did: did.clone(),
            store: store.clone(),
            resolver: resolver.clone(),
            settings: settings.clone(),
            identity: Mutex::default(),
            progress: watch::Sender::new(Progress::Replaying),
        }
    }

    pub async fn run(self: Arc<Self>) -> Result<(), LoopError> {
        let mut state = self.state().await?;
        let mut failures = 0;
        loop {
            let (started, Err(error)) = (Instant::now(), self.read_stream(&mut state).await);
            if state.error.replace(error.to_string()).is_none() {
                tracing::warn!(
                    "cannot follow the labeler {}, so its stored labels stand: {error}",
                    self.did
                );
            }
            self.store
                .labels
                .update_labeler(&state)
                .await
                .unwrap_or_else(|error| tracing::debug!("{error}"));
            let was_live = self.progress.send_replace(Progress::Failing) == Progress::Live;
            failures = if was_live { 0 } else { failures + 1 };
            sleep(BACKOFF.wait(failures).saturating_sub(started.elapsed())).await;
        }
    }

    /// Waits until the replay has ended or failed, for at most `--request-timeout`. Returns whether it has ended.
    pub async fn replayed(&self) -> bool {
        let mut progress = self.progress.subscribe();
        let ended = timeout(
            self.resolver.client().timeout(),
            progress.wait_for(|now| *now != Progress::Replaying),
        )
        .await;
        ended.is_ok_and(|progress| progress.is_ok_and(|progress| *progress == Progress::Live))
    }

    /// Makes sure that the account's labels are stored. It fails only if the account is new and nothing is known
    /// of them, since its sites would then be served unchecked.
    pub(super) async fn check(&self, account: &Account) -> Result<(), LabelerError> {
        let progress = *self.progress.borrow();
        let has_stored_labels = self.state().await?.has_caught_up;
        if account.rev.is_some() && progress != Progress::Replaying && has_stored_labels {
            return Ok(());
        }
        let asked = if progress == Progress::Failing && has_stored_labels {
            Ok(())
        } else {
            self.ask_about(&account.did).await
        };
        match asked {
            Err(error @ LabelerError::Store(_)) => Err(error),
            // A labeler may refuse queries and only stream.
            Err(error) if account.rev.is_none() && !self.replayed().await && !has_stored_labels => Err(error),
            _ => Ok(()),
        }
    }

    async fn ask_about(&self, did: &Did) -> Result<(), LabelerError> {
        let (url, sites) = (
            self.identity(Duration::MAX).await?.url,
            format!("at://{did}/{}/*", Collection::Fs.nsid()),
        );
        let labeler = Service {
            client: self.resolver.client(),
            base: &url,
            trust: Trust::Network,
        };
        for label in labeler.query_labels(&[did.as_str(), &sites]).await? {
            self.take(&label, false).await?;
        }
        Ok(())
    }

    async fn read_stream(&self, state: &mut LabelerState) -> Result<std::convert::Infallible, LabelerError> {
        let (mut socket, connected_at) = (self.connect(state.cursor).await?, network::date());
        self.progress.send_replace(Progress::Replaying);
        let (mut saved_at, mut is_pinged) = (Instant::now(), false);
        loop {
            let was_live = *self.progress.borrow() == Progress::Live;
            let patience = if was_live || is_pinged {
                self.settings.stall_timeout / 2
            } else {
                END_OF_REPLAY
            };
            let (mut is_live, mut has_stored) = (was_live, false);
            match timeout(patience, socket.next()).await {
                Err(_) if is_pinged => return Err(LabelerError::Ended("it does not answer pings".into())),
                Err(_) => {
                    socket
                        .send(Message::Ping(Default::default()))
                        .await
                        .map_err(|error| LabelerError::Ended(root_cause(&error)))?;
                    is_pinged = true;
                }
                Ok(None | Some(Ok(Message::Close(_)))) => return Err(LabelerError::Ended("it was closed".into())),
                Ok(Some(Err(error))) => return Err(LabelerError::Ended(root_cause(&error))),
                Ok(Some(Ok(Message::Binary(frame)))) => {
                    let newest = self.take_frame(&frame, state).await?;
                    (is_pinged, has_stored) = (false, newest.is_stored);
                    is_live |= newest.created_at > connected_at;
                }
                Ok(Some(Ok(_))) => is_live |= std::mem::take(&mut is_pinged),
            }
            if is_live != was_live || (is_live && has_stored) || saved_at.elapsed() > SAVE_CURSOR_EVERY {
                (state.has_caught_up, state.error, saved_at) = (state.has_caught_up || is_live, None, Instant::now());
                self.store.labels.update_labeler(state).await?;
                self.progress
                    .send_replace(if is_live { Progress::Live } else { Progress::Replaying });
            }
        }
    }

    async fn connect(&self, cursor: i64) -> Result<Socket, LabelerError> {
        let mut url = xrpc::endpoint(
            &xrpc::socket_url(&self.identity(RESOLVE_AT_MOST_EVERY).await?.url),
            label::SUBSCRIBE,
        );
        url.query_pairs_mut().append_pair("cursor", &cursor.to_string());
        Ok(socket::connect(
            self.resolver.client(),
            &url,
            Trust::Network,
            None,
            self.settings.limits.frame_size.max,
        )
        .await?)
    }

    async fn take_frame(&self, frame: &[u8], state: &mut LabelerState) -> Result<Taken, LabelerError> {
        let mut taken = Taken::default();
        let Some(frame) = frame::peek(frame, |_| false) else {
            return Ok(taken);
        };
        if frame.kind == Kind::Error {
            let notice: Notice = frame::decode(frame.body).unwrap_or_default();
            // The labeler has lost its log, and numbers its labels anew.
            state.cursor = if notice.name == "FutureCursor" { 0 } else { state.cursor };
            return Err(LabelerError::Ended(notice.to_string()));
        }
        for label in UncheckedLabel::in_frame(frame.body) {
            taken.created_at = label.claimed_time().unwrap_or(0);
            match self.take(&label, true).await? {
                Verdict::Ignored => {}
                Verdict::Stored => taken.is_stored = true,
                // After a change of key, some labelers sign their old labels anew, but only when they are asked.
                Verdict::BadSignature(did) if self.store.accounts.account(&did).await?.is_some() => {
                    self.ask_about(&did).await.unwrap_or(())
                }
                Verdict::BadSignature(_) => {}
            }
        }
        state.cursor = frame.seq.unwrap_or(state.cursor);
        Ok(taken)
    }

    /// Nearly all labels are about something else, and those cost neither a signature check nor a row.
    async fn take(&self, label: &UncheckedLabel, is_in_order: bool) -> Result<Verdict, LabelerError> {
        let hides = label.is_from(&self.did) && self.settings.hide_labels.iter().any(|value| value == label.value());
        let Some(subject) = hides.then(|| subject(label.subject())).flatten() else {
            return Ok(Verdict::Ignored);
        };
        for max_age in [Duration::MAX, RESOLVE_AT_MOST_EVERY] {
            if let Some(label) = label.check(&self.identity(max_age).await?) {
                self.store
                    .labels
                    .store_label(&self.did, &subject, &label, is_in_order)
                    .await?;
                return Ok(Verdict::Stored);
            }
        }
        tracing::debug!("ignoring a label on {subject} that {} has not signed", self.did);
        Ok(Verdict::BadSignature(subject.did))
    }

    async fn identity(&self, max_age: Duration) -> Result<Labeler, DidError> {
        let mut known = self.identity.lock().await;
        match &*known {
            Some((labeler, resolved_at)) if resolved_at.elapsed() < max_age => Ok(labeler.clone()),
            _ => match (self.resolver.labeler(&self.did).await, known.take()) {
                (Ok(labeler), _) | (Err(DidError::Unavailable(_)), Some((labeler, _))) => {
                    Ok(known.insert((labeler, Instant::now())).0.clone())
                }
                (Err(error), _) => Err(error),
            },
        }
    }

    async fn state(&self) -> Result<LabelerState, StoreError> {
        let stored = self
            .store
            .labels
            .labelers()
            .await?
            .into_iter()
            .find(|state| state.did == self.did);
        Ok(stored.unwrap_or(LabelerState {
            did: self.did.clone(),
            cursor: 0,
            has_caught_up: false,
            error: None,
        }))
    }
}

enum Verdict {
    Ignored,
    Stored,
    BadSignature(Did),
}

/// What came of one frame.
#[derive(Default)]
struct Taken {
    is_stored: bool,
    /// Of its last label.
    created_at: clock::Timestamp,
}

/// `None` for anything but an account or a site.
fn subject(uri: &str) -> Option<Target> {
    let Some(rest) = uri.strip_prefix("at://") else {
        return Some(Target {
            did: uri.parse().ok()?,
            rkey: None,
        });
    };
    let (did, key) = rest.split_once('/')?;
    let (Collection::Fs, rkey) = Collection::split_key(key)? else {
        return None;
    };
    Some(Target {
        did: did.parse().ok()?,
        rkey: Some(rkey),
    })
}

/// No event marks the end of a label.
pub async fn expire_labels(store: Arc<Store>) -> Result<(), LoopError> {
    let (mut chore, mut changes) = (Chore::default(), store.announcements.watch(Topic::Labels));
    loop {
        let next = chore.run(store.labels.expire_labels()).await.flatten();
        // The wait is bounded, since the clock may be corrected meanwhile.
        let wait = next
            .map_or(Duration::MAX, |time| clock::between(network::date(), time))
            .min(Duration::from_secs(60));
        timeout(wait, changes.changed()).await.ok();
    }
}
