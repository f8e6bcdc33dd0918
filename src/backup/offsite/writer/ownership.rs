//! Decides from a backup's marker whether this mirror may write there. There is no I/O here.
//!
//! Two mirrors that shared a backup would give one version number to different versions, and each would remove what it
//! has expired of the other's. A restored mirror and a stale copy of this one are as dangerous as a stranger.

use crate::data::ledger::decisions::{BackupAddress, BackupDecisions, Revised};

/// What a location has in the place of a marker.
#[derive(Clone, Copy)]
pub enum Found<'a> {
    Marker(&'a Revised<BackupDecisions>),
    /// It has versions or decisions, and no sound marker.
    Unmarked,
    Nothing,
}

/// Why a mirror may not write to a location.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("it is another mirror's backup; `restore` it into an empty data directory, or choose another location")]
    OtherMirror,
    #[error(
        "it belongs to the mirror that this one was restored from; \
         once that one has stopped for good, `backup --take-over` makes it this one's"
    )]
    NotTakenOver,
    #[error(
        "it may hold what this mirror does not know of: another copy of the mirror has written to it, or this one is \
         an old copy, was restored in part, or has retired it; `restore` it into an empty data directory, or choose \
         another location"
    )]
    Stale,
    #[error(
        "it holds a mirror's files, and 0-decisions/backups there is missing or damaged; \
         if they are this mirror's, `backup --take-over` goes on with them"
    )]
    Unmarked,
    #[error(
        "it held this mirror's backup, and is empty now; if it is a disk, mount it, \
         and if the backup is lost, `backup --take-over` makes it again"
    )]
    Emptied,
}

impl Refusal {
    /// Whether `--take-over` overrules it. A stale mirror would in time replace blocks that it has never heard of, since
    /// a file's revision tells only which one was written later.
    pub fn can_be_overruled(self) -> bool {
        matches!(self, Self::NotTakenOver | Self::Unmarked | Self::Emptied)
    }
}

/// Fails unless the location is this mirror's, or is free to become so.
pub fn check(ours: &BackupDecisions, address: &BackupAddress, found: Found<'_>) -> Result<(), Refusal> {
    let Revised {
        revision,
        decided: marker,
    } = match found {
        Found::Marker(marker) => marker,
        Found::Unmarked => return Err(Refusal::Unmarked),
        Found::Nothing if generation_at(ours, address) > 0 => return Err(Refusal::Emptied),
        Found::Nothing => return Ok(()),
    };

    if marker.mirror != ours.mirror {
        return Err(Refusal::OtherMirror);
    }
    if marker.writer != ours.writer {
        let has_all_of_it = ours.restored_revision.is_some_and(|restored| restored >= *revision);
        return Err(if has_all_of_it {
            Refusal::NotTakenOver
        } else {
            Refusal::Stale
        });
    }
    // The marker's own address counts, so that a backup may be moved, or a disk mounted elsewhere.
    match &marker.last_write {
        Some(write) if write.generation <= generation_at(ours, &write.address) => Ok(()),
        Some(_) => Err(Refusal::Stale),
        None => Err(Refusal::Unmarked),
    }
}

fn generation_at(decided: &BackupDecisions, address: &BackupAddress) -> u64 {
    decided.find(address).map_or(0, |backup| backup.generation)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::ledger::decisions::{BackupWrite, Tally};

    fn address(location: &str) -> BackupAddress {
        BackupAddress {
            location: location.into(),
            endpoint: String::new(),
        }
    }

    /// A mirror's file just after it has written this generation to `/usb`.
    fn after_writing(before: &Revised<BackupDecisions>, generation: u64) -> Revised<BackupDecisions> {
        let mut after = before.clone();
        after.revision += 1;
        after.decided.entry(&address("/usb")).generation = generation;
        after.decided.last_write = Some(BackupWrite {
            address: address("/usb"),
            generation,
            as_of: 0,
            tally: Tally::default(),
        });
        after
    }

    fn restored_from(marker: &Revised<BackupDecisions>, is_whole: bool) -> Revised<BackupDecisions> {
        Revised {
            revision: marker.revision + 1,
            decided: BackupDecisions::restored_from(marker, is_whole),
        }
    }

    #[test]
    fn who_may_write_to_a_location() {
        let new = Revised::default();
        let claiming = after_writing(&new, 0);
        let older = after_writing(&claiming, 4);
        let ours = after_writing(&older, 5);
        let restored = restored_from(&ours, true);
        let restored_earlier = restored_from(&older, true);
        let restored_in_part = restored_from(&ours, false);
        let successor = after_writing(&restored, 6);
        let stranger = after_writing(&new, 5);

        for (mirror, location, found, expected) in [
            (&new, "/usb", Found::Nothing, Ok(())),
            (&claiming, "/usb", Found::Nothing, Ok(())),
            (&claiming, "/usb", Found::Marker(&claiming), Ok(())),
            (&ours, "/usb", Found::Marker(&ours), Ok(())),
            (&ours, "/usb", Found::Marker(&older), Ok(())),
            (&ours, "/moved", Found::Marker(&ours), Ok(())),
            (&ours, "/second", Found::Nothing, Ok(())),
            (&ours, "/usb", Found::Nothing, Err(Refusal::Emptied)),
            (&ours, "/usb", Found::Unmarked, Err(Refusal::Unmarked)),
            (&ours, "/usb", Found::Marker(&stranger), Err(Refusal::OtherMirror)),
            (&ours, "/usb", Found::Marker(&successor), Err(Refusal::Stale)),
            (&older, "/usb", Found::Marker(&ours), Err(Refusal::Stale)),
            (&older, "/moved", Found::Marker(&ours), Err(Refusal::Stale)),
            (&restored, "/usb", Found::Marker(&ours), Err(Refusal::NotTakenOver)),
            (&restored, "/second", Found::Marker(&older), Err(Refusal::NotTakenOver)),
            (&restored_earlier, "/usb", Found::Marker(&ours), Err(Refusal::Stale)),
            (&restored_in_part, "/usb", Found::Marker(&ours), Err(Refusal::Stale)),
            (&new, "/usb", Found::Marker(&ours), Err(Refusal::OtherMirror)),
        ] {
            let verdict = check(&mirror.decided, &address(location), found);
            assert_eq!(verdict, expected, "{mirror:?} at {location}");
        }
    }
}
