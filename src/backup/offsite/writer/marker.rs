//! Reads and writes a backup's marker: its copy of `0-decisions/backups`.

use super::ownership::{self, Found};
use crate::backup::offsite::{Location, OffsiteError, Result};
use crate::clock::{self, Timestamp};
use crate::data::ledger::FileName;
use crate::data::ledger::decisions::{BackupDecisions, BackupWrite, Revised, Tally};
use crate::data::store::{Backups, StoreError};

/// The marker of a backup that this mirror may write to.
pub struct Marker {
    /// Tells this marker from every other.
    pub revision: i64,
    pub tally: Tally,
    /// Whether it has just made the location this mirror's.
    pub is_first: bool,
    /// What the location calls this content.
    tag: String,
}

/// What a location has under the marker's name.
#[derive(Default)]
struct MarkerFile {
    /// `None` if there is no such file.
    tag: Option<String>,
    /// `None` also if the file is damaged.
    content: Option<Revised<BackupDecisions>>,
}

impl MarkerFile {
    async fn read(location: &Location) -> Result<Self> {
        let Some(fetched) = location.read(FileName::Backups).await? else {
            return Ok(Self::default());
        };
        Ok(Self {
            content: Revised::from_bytes(&fetched.bytes),
            tag: Some(fetched.listed.tag),
        })
    }

    fn as_marker(&self) -> Option<Marker> {
        Some(Marker {
            revision: self.content.as_ref()?.revision,
            tally: self.last_write()?.tally,
            is_first: false,
            tag: self.tag.clone()?,
        })
    }

    fn last_write(&self) -> Option<&BackupWrite> {
        self.content.as_ref()?.decided.last_write.as_ref()
    }
}

impl Marker {
    /// Fails unless the location is this mirror's. One that is free, or is to be taken over, gets our marker.
    pub async fn claim(location: &Location, backups: &Backups, takes_over: bool) -> Result<Self> {
        let address = location.address();
        let file = MarkerFile::read(location).await?;
        let found = match &file.content {
            Some(marker) => Found::Marker(marker),
            None if file.tag.is_some() || has_ledger_files(location).await? => Found::Unmarked,
            None => Found::Nothing,
        };

        let ours = backups.decided().await?;
        let is_taken_over = match ownership::check(&ours, &address, found) {
            Ok(()) => false,
            Err(refusal) if takes_over && refusal.can_be_overruled() => true,
            Err(refusal) => return Err(refusal.into()),
        };

        let known_generation = ours.find(&address).map_or(0, |backup| backup.generation);
        let found_generation = file.last_write().map_or(0, |write| write.generation);
        let generation = known_generation.max(found_generation);
        let marker = match file.as_marker() {
            Some(marker) if !is_taken_over => marker,
            _ => Self::replace(location, backups, &file, generation).await?,
        };

        // From here on the location may hold something, so an erasure has to reach it. A backup that has been moved
        // also goes on from the generation that it had.
        let generation = generation.max(1);
        if known_generation < generation {
            let raise = |decided: &mut BackupDecisions| {
                let entry = decided.entry(&address);
                entry.generation = entry.generation.max(generation);
            };
            backups.decide(raise).await?;
        }
        Ok(marker)
    }

    /// Puts our first marker in the place of `file`, and keeps what that said of the backup's content.
    async fn replace(location: &Location, backups: &Backups, file: &MarkerFile, last_generation: u64) -> Result<Self> {
        location.create().await?;
        // The very first write must leave the generation at 0 if it fails, as with a wrong key. The location would
        // otherwise pass for one that has been emptied.
        let generation = match last_generation {
            0 => 0,
            last => last.saturating_add(1),
        };
        let write = BackupWrite {
            address: location.address(),
            generation,
            as_of: file.last_write().map_or_else(clock::now, |write| write.as_of),
            tally: file.last_write().map_or_else(Tally::default, |write| write.tally),
        };
        let written = Self::write(location, backups, write, file.tag.as_deref()).await?;
        Ok(Self {
            is_first: true,
            ..written
        })
    }

    /// Fails if the location has another marker by now. A round can take hours, so it asks again before it ends.
    pub async fn confirm(&self, location: &Location) -> Result<()> {
        let file = MarkerFile::read(location).await?;
        match file.content {
            Some(content) if content.revision == self.revision => Ok(()),
            _ => Err(OffsiteError::MarkerChanged),
        }
    }

    /// Replaces this marker with the next, which says what the backup holds.
    pub async fn advance(
        &self,
        location: &Location,
        backups: &Backups,
        tally: Tally,
        as_of: Timestamp,
    ) -> Result<Self> {
        let address = location.address();
        let ours = backups.decided().await?;
        let known = ours.find(&address).ok_or(OffsiteError::Retired)?;
        let write = BackupWrite {
            generation: known.generation.saturating_add(1),
            address,
            as_of,
            tally,
        };
        Self::write(location, backups, write, Some(&self.tag)).await
    }

    /// The mirror's own file is written first. After a kill between the two, a marker that was ahead of it would make
    /// the mirror look stale.
    async fn write(
        location: &Location,
        backups: &Backups,
        write: BackupWrite,
        replaced_tag: Option<&str>,
    ) -> Result<Self> {
        let tally = write.tally;
        let record = |decided: &mut BackupDecisions| {
            decided.entry(&write.address).generation = write.generation;
            decided.last_write = Some(write);
        };
        let revised = backups.decide(record).await?;
        let bytes = revised
            .to_bytes()
            .map_err(|error| StoreError::Damaged(error.to_string()))?;

        let listed = location.write(FileName::Backups, bytes.into(), replaced_tag).await?;
        location.commit().await?;
        Ok(Self {
            revision: revised.revision,
            tally,
            is_first: false,
            tag: listed.tag,
        })
    }
}

async fn has_ledger_files(location: &Location) -> Result<bool> {
    for folder in [FileName::DECISIONS, FileName::VERSIONS] {
        let has_any = location.list(folder, false, |has_any, _| *has_any = true).await?;
        if has_any {
            return Ok(true);
        }
    }
    Ok(false)
}
