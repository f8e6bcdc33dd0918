//! The mirror's backups, and how far behind each one is.
//!
//! [`BackupDecisions`] says which backups there are, and each has a row in `backups`. Triggers count every new version
//! and every changed decision in those rows, so nothing that writes either has to know of backups.

use std::fmt;

use sqlx::FromRow;

use super::sql::{query, query_as, sql};
use super::{BackupId, Backups, Result, Write};
use crate::clock::{self, Timestamp};
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{BackupAddress, BackupDecisions, KnownBackup, Revised};
use crate::text::counted;

/// How one backup stands. schema.sql explains the fields that are columns of `backups`.
#[derive(Clone, Debug, FromRow)]
pub struct BackupState {
    pub id: BackupId,
    #[sqlx(flatten)]
    pub address: BackupAddress,
    pub changes: u64,
    pub behind_since: Option<Timestamp>,
    pub current_at: Option<Timestamp>,
    pub erasures: u64,
    pub error: Option<String>,
    pub removal_error: Option<String>,
    /// Whether it has been given as `--backup`.
    #[sqlx(skip)]
    pub is_kept_current: bool,
    /// Whether anything may have been copied there.
    #[sqlx(skip)]
    pub is_claimed: bool,
}

impl BackupState {
    /// Whether it may still hold something that has been erased.
    pub fn holds_erased(&self) -> bool {
        self.is_claimed && self.erasures > 0
    }
}

impl fmt::Display for BackupState {
    /// Says how far behind it is, and why.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.behind_since, self.current_at) {
            (Some(since), _) if self.changes > 0 => {
                let changes = counted(self.changes, "change");
                write!(f, "{changes} behind, since {}", clock::ago(since))?;
            }
            (Some(since), _) => write!(f, "behind since {}", clock::ago(since))?,
            (None, Some(checked)) if self.error.is_some() => write!(f, "last up to date {}", clock::ago(checked))?,
            (None, Some(checked)) => write!(f, "up to date, checked {}", clock::ago(checked))?,
            (None, None) => f.write_str("not checked yet")?,
        }

        if self.behind_since.is_some() && !self.is_kept_current {
            f.write_str("; only `backup` writes to it")?;
        }
        for error in [&self.error, &self.removal_error].into_iter().flatten() {
            write!(f, "; {error}")?;
        }
        if self.holds_erased() {
            f.write_str("; it still holds what was erased")?;
        }
        Ok(())
    }
}

/// What one round of copying has achieved.
pub struct BackupRound {
    /// How the backup stood when the round listed the mirror's files.
    pub before: BackupState,
    pub started_at: Timestamp,
    /// Whether the round dealt with every file that it listed.
    pub is_finished: bool,
    /// What it could not copy.
    pub error: Option<String>,
    pub removal_error: Option<String>,
    /// Whether the backup holds nothing of what had been erased.
    pub has_erased: bool,
}

impl Backups {
    pub async fn decided(&self) -> Result<BackupDecisions> {
        self.database.decided(Key::MIRROR).await
    }

    /// Changes what is known of the backups. Returns the file's new content, which is on the disk by then.
    pub async fn decide(&self, change: impl FnOnce(&mut BackupDecisions)) -> Result<Revised<BackupDecisions>> {
        let mut write = self.database.write().await?;
        let revised = write.revise(Key::MIRROR, change).await?;
        index_backups(&mut write, &revised.decided).await?;
        write.commit().await?;
        Ok(revised)
    }

    /// Stores the `--backup` of a run, if it has one. Returns the other backups that earlier runs kept current.
    pub async fn keep_current(&self, address: Option<&BackupAddress>) -> Result<Vec<BackupAddress>> {
        let change = |decided: &mut BackupDecisions| {
            // One that was never written to, such as a typo, needs no retiring.
            let is_wanted = |backup: &KnownBackup| backup.is_claimed() || Some(&backup.address) == address;
            decided.backups.retain(is_wanted);
            if let Some(address) = address {
                decided.entry(address).is_kept_current = true;
            }
        };
        let revised = self.decide(change).await?;

        let mut left_behind = Vec::new();
        for backup in revised.decided.backups {
            if backup.is_kept_current && Some(&backup.address) != address {
                left_behind.push(backup.address);
            }
        }
        Ok(left_behind)
    }

    /// Forgets the backups at this location, whatever their endpoint. Returns whether there were any.
    pub async fn retire(&self, location: &str) -> Result<bool> {
        let mut was_known = false;
        let change = |decided: &mut BackupDecisions| {
            let before = decided.clone();
            decided.backups.retain(|backup| backup.address.location != location);
            decided.inherited.retain(|address| address.location != location);
            was_known = *decided != before;
        };
        self.decide(change).await?;
        Ok(was_known)
    }

    pub async fn states(&self) -> Result<Vec<BackupState>> {
        let select = query_as(sql!("SELECT * FROM backups ORDER BY id"));
        let mut states: Vec<BackupState> = select.fetch_all(&self.database.readers).await?;
        if states.is_empty() {
            return Ok(states);
        }

        let decided = self.decided().await?;
        for state in &mut states {
            if let Some(known) = decided.find(&state.address) {
                state.is_kept_current = known.is_kept_current;
                state.is_claimed = known.is_claimed();
            }
        }
        Ok(states)
    }

    pub async fn state(&self, address: &BackupAddress) -> Result<Option<BackupState>> {
        let states = self.states().await?;
        Ok(states.into_iter().find(|state| state.address == *address))
    }

    /// Records why a round has failed as a whole.
    pub async fn set_error(&self, address: &BackupAddress, error: &str) -> Result<()> {
        let update = sql!("UPDATE backups SET error = ?3 WHERE location = ?1 AND endpoint = ?2 AND error IS NOT ?3");
        let update = query(update)
            .bind(&address.location)
            .bind(&address.endpoint)
            .bind(error);
        self.database.execute(update).await?;
        Ok(())
    }

    /// Takes what a round has dealt with off the counts. Whatever was counted during the round stays.
    pub async fn record_round(&self, round: &BackupRound) -> Result<()> {
        let before = &round.before;
        let done_changes = if round.is_finished { before.changes } else { 0 };
        let done_erasures = if round.has_erased { before.erasures } else { 0 };
        let is_current = round.is_finished && round.error.is_none();

        let update = sql!(
            "UPDATE backups
             SET changes = max(changes - ?2, 0),
                 erasures = max(erasures - ?3, 0),
                 behind_since = CASE
                     WHEN NOT ?4 THEN coalesce(behind_since, ?5)
                     WHEN changes > ?2 THEN ?5
                 END,
                 current_at = iif(?4, ?5, current_at),
                 error = ?6,
                 removal_error = ?7
             WHERE id = ?1"
        );
        let update = query(update)
            .bind(before.id)
            .bind(done_changes as i64)
            .bind(done_erasures as i64)
            .bind(is_current)
            .bind(round.started_at)
            .bind(&round.error)
            .bind(&round.removal_error);
        self.database.execute(update).await?;
        Ok(())
    }
}

/// Gives each backup a row, and deletes the rows of retired ones. A new row counts as behind until a round has run.
pub(super) async fn index_backups(write: &mut Write<'_>, decided: &BackupDecisions) -> Result<()> {
    let index = sql!(
        "DELETE FROM backups
         WHERE (location, endpoint) NOT IN (SELECT value ->> 'location', value ->> 'endpoint' FROM json_each(?1));

         INSERT INTO backups (location, endpoint, behind_since)
         SELECT value ->> 'location', value ->> 'endpoint', ?2
         FROM json_each(?1)
         WHERE (value ->> 'location', value ->> 'endpoint') NOT IN (SELECT location, endpoint FROM backups)"
    );
    let backups_json = serde_json::json!(decided.backups).to_string();
    let index = query(index).bind(backups_json).bind(clock::now());
    write.run(index).await?;
    Ok(())
}
