//! Makes a backup agree with the mirror, in rounds.
//!
//! Three rules keep the backup safe from its own mirror:
//!
//! - Only the mirror that a backup's marker names may write to it.
//! - A file there is replaced only if it is damaged or older.
//! - A version there is removed only if the mirror has recorded its end.
//!
//! | File | Job |
//! |---|---|
//! | this one | starts each round, and records how it went |
//! | `keeping_current` | the daemon's loop |
//! | `lock`, `marker`, `ownership` | who may write |
//! | `holdings` | what the backup holds |
//! | `round` | the order of a round's steps, which are `planning`, `copying` and `removal` |
//! | `comparison`, `site_plan` | what to do about one file, and about one site |

mod comparison;
mod copying;
mod holdings;
mod keeping_current;
mod lock;
mod marker;
mod ownership;
mod planning;
mod removal;
mod round;
mod site_plan;

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

use self::holdings::Holdings;
use self::lock::BackupLock;
use self::marker::Marker;
pub use self::ownership::Refusal;
pub use self::round::Copied;
use self::round::{CopyContext, Round};
use super::location::LocationError;
use super::{Location, OffsiteError, Result};
use crate::backup::Progress;
use crate::data::DataDir;
use crate::data::ledger::VersionName;
use crate::data::store::{BackupRound, BackupState};
use crate::disk::unblock;
use crate::s3::S3Error;

/// A daemon lists its whole backup this often, to notice what has been lost there.
const SURVEY_EVERY: Duration = Duration::from_secs(24 * 60 * 60);
/// A command gives up after this many rounds. Each has less to do than the one before, so few are ever needed.
const MAX_ROUNDS: u32 = 10;

/// Writes one mirror's files to one backup.
pub struct BackupWriter {
    context: CopyContext,
    lock: BackupLock,
    takes_over: bool,
    /// `None` if the next round must start with a survey.
    known: Option<KnownHoldings>,
}

/// What one round hands on to the next.
struct KnownHoldings {
    holdings: Holdings,
    surveyed_at: Instant,
    /// The revision of the marker that the backup had. Another one means another disk, or another writer.
    marker_revision: i64,
    /// Whether a round has failed since the survey, so that the backup may have files that `holdings` lacks.
    may_lack_writes: bool,
}

impl KnownHoldings {
    fn will_do(&self, marker: &Marker, state: &BackupState) -> bool {
        let is_same_backup = self.marker_revision == marker.revision;
        let could_miss_erased_files = self.may_lack_writes && state.erasures > 0;
        is_same_backup && !could_miss_erased_files && self.surveyed_at.elapsed() < SURVEY_EVERY
    }
}

/// How a round has ended.
struct RoundOutcome {
    copied: Copied,
    is_finished: bool,
    /// How many erasures it has left unfinished.
    erasures_left: u64,
}

impl BackupWriter {
    pub fn new(data: &DataDir, location: Location, progress: Progress) -> Self {
        Self {
            lock: BackupLock::new(data.tree.root(), &location.address()),
            context: CopyContext {
                ledger: data.store.ledger.clone(),
                blobs: data.blobs.clone(),
                backups: data.store.backups.clone(),
                location,
                progress,
            },
            takes_over: false,
            known: None,
        }
    }

    /// Has the next round go ahead despite a refusal that [can be overruled](Refusal::can_be_overruled).
    pub fn take_over(&mut self) {
        self.takes_over = true;
    }

    /// Runs rounds until the backup has all that the mirror had when one of them began.
    pub async fn catch_up(mut self) -> Result<Copied> {
        let mut total = Copied::default();
        for rounds_left in (0..MAX_ROUNDS).rev() {
            let time_limit = None;
            let outcome = match self.run_round(time_limit).await {
                Ok(outcome) => outcome,
                // A write that had timed out may have landed after all. The next round looks at what is there.
                Err(error) if is_conflict(&error) && rounds_left > 0 => continue,
                Err(OffsiteError::HasMadeRoom(_)) if rounds_left > 0 => continue,
                Err(error) => return Err(error),
            };

            total = Copied {
                versions: total.versions + outcome.copied.versions,
                decisions: total.decisions + outcome.copied.decisions,
                blobs: total.blobs + outcome.copied.blobs,
                bytes: total.bytes + outcome.copied.bytes,
                removed_files: total.removed_files + outcome.copied.removed_files,
                ..outcome.copied
            };
            if outcome.is_finished {
                return Ok(total);
            }
        }
        total
            .problems
            .push("the mirror kept changing faster than it could be copied".into());
        Ok(total)
    }

    /// Runs one round, and leaves a failure where `status` shows it.
    async fn run_round(&mut self, time_limit: Option<Duration>) -> Result<RoundOutcome> {
        let result = self.lock_and_copy(time_limit).await;
        let Err(error) = &result else {
            return result;
        };

        // While a store is down, each attempt would otherwise begin with a listing of all of it.
        let is_outage = matches!(error, OffsiteError::Location(LocationError::S3(_))) && !is_conflict(error);
        match &mut self.known {
            Some(known) if is_outage => known.may_lack_writes = true,
            _ => self.known = None,
        }
        let address = self.context.location.address();
        self.context.backups.set_error(&address, &error.to_string()).await?;
        result
    }

    async fn lock_and_copy(&mut self, time_limit: Option<Duration>) -> Result<RoundOutcome> {
        let lock = self.lock.wait().await?;
        if lock.has_changed_hands {
            self.known = None;
        }

        let context = &self.context;
        let marker = Marker::claim(&context.location, &context.backups, self.takes_over).await?;
        self.takes_over = false;
        if marker.is_first {
            context.location.warn_if_doubtful(context.ledger.root());
        }

        // The counts are read before the files are listed, so that every change that they count is in the listing.
        let state = context.backups.state(&context.location.address()).await?;
        let before = state.ok_or(OffsiteError::Retired)?;

        self.known.take_if(|known| !known.will_do(&marker, &before));
        let is_survey = self.known.is_none();
        let known = match &mut self.known {
            Some(known) => known,
            unknown => unknown.insert(survey(context, &before, &marker).await?),
        };
        // Some work is worth doing only now and then, unless an erasure is waiting for it.
        let is_thorough = is_survey || before.erasures > 0;

        let mut round = Round::start(context, before.id, &mut known.holdings).await?;
        let plan = round.plan().await?;
        let copied = round.copy(plan.steps, time_limit).await;
        let mut gone = round.ended_in_backup(plan.gone);
        if let Err(error) = copied {
            // The backup may be full, and then only a removal can help.
            if !gone.is_empty() {
                round.remove(&marker, &gone).await.ok();
            }
            if round.copied.removed_files > 0 {
                return Err(OffsiteError::HasMadeRoom(error.into()));
            }
            return Err(error);
        }

        if is_thorough {
            gone.extend(round.purged_foreign_versions(&gone).await?);
        }
        let marker = round.mark(marker, &gone).await?;
        known.marker_revision = marker.revision;

        if before.removal_error.is_none() || is_thorough {
            remove_if_allowed(&mut round, &marker, &gone).await?;
        } else {
            round.copied.removal_error = before.removal_error.clone();
        }
        record(round, before).await
    }
}

async fn survey(context: &CopyContext, state: &BackupState, marker: &Marker) -> Result<KnownHoldings> {
    let holdings = Holdings::survey(&context.location, &context.blobs, &context.backups, state.id).await?;
    if context.progress.is_shown {
        let blobs = context.blobs.clone();
        let our_bytes = unblock(move || blobs.total_size()).await?;
        context
            .progress
            .expect(our_bytes.saturating_sub(holdings.surveyed_bytes));
    }
    Ok(KnownHoldings {
        holdings,
        surveyed_at: Instant::now(),
        marker_revision: marker.revision,
        may_lack_writes: false,
    })
}

/// An operator may withhold the right to delete on purpose, so that is noted and is no failure.
async fn remove_if_allowed(round: &mut Round<'_>, marker: &Marker, gone: &BTreeSet<VersionName>) -> Result<()> {
    match round.remove(marker, gone).await {
        Err(OffsiteError::Location(error)) if error.is_denial() => {
            round.copied.removal_error = Some(format!("what has expired or been erased cannot be removed: {error}"));
            Ok(())
        }
        result => result,
    }
}

async fn record(round: Round<'_>, before: BackupState) -> Result<RoundOutcome> {
    let has_erased = round.copied.has_removed_everything() && round.has_all_erasures();
    let erasures_left = if has_erased { 0 } else { before.erasures };
    let recorded = BackupRound {
        before,
        started_at: round.listed_at,
        is_finished: round.is_finished(),
        error: summarise(&round.copied.problems),
        removal_error: round.copied.removal_error.clone(),
        has_erased,
    };
    round.context.backups.record_round(&recorded).await?;

    Ok(RoundOutcome {
        is_finished: recorded.is_finished,
        copied: round.copied,
        erasures_left,
    })
}

/// The first of the problems, and how many more there are.
fn summarise(problems: &[String]) -> Option<String> {
    match problems {
        [] => None,
        [only] => Some(only.clone()),
        [first, others @ ..] => Some(format!("{first}; and {} more, which `backup` lists", others.len())),
    }
}

fn is_conflict(error: &OffsiteError) -> bool {
    matches!(error, OffsiteError::Location(LocationError::S3(S3Error::Conflict(_))))
}
