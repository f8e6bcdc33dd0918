//! Reads and replaces the files in `0-decisions/`.
//!
//! A file is written under a temporary name, flushed, and renamed. So a reader, and a start after a power cut, finds
//! either the old file or the new one.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::{Decisions, Identity, MirrorDecisions, PART, Revised};
use crate::data::ledger::names::parse_file_name;
use crate::data::ledger::sealed::read_part;
use crate::data::ledger::{DECISIONS, Key, Ledger, LedgerError};
use crate::disk::{self, DiskError};

/// A file of decisions that is about to be written.
pub struct Unsaved {
    /// From [`Decisions::name`].
    pub name: String,
    /// From [`Revised::to_bytes`].
    pub bytes: Vec<u8>,
}

impl Unsaved {
    /// Every file does, except an identity's.
    ///
    /// A backfill writes an identity for every account, and would spend its time waiting for the disk. None of them
    /// is needed to withdraw or keep anything, and the database has a copy, so the kernel may write them when it likes.
    pub fn needs_flush(&self) -> bool {
        !self.name.starts_with(Identity::DIRECTORY)
    }
}

impl Ledger {
    /// The path of a file or a directory in `0-decisions/`.
    pub fn decisions_path(&self, name: &str) -> PathBuf {
        self.root.join(DECISIONS).join(name)
    }

    fn mirror_decisions_path(&self) -> PathBuf {
        self.decisions_path(&MirrorDecisions::name(Key::MIRROR))
    }

    /// Whether the ledger holds all that a database could be made from.
    ///
    /// An older data directory has only a database, whose content has to be moved into the ledger. The mirror's own
    /// file is written last in that move, so it shows that the move has ended.
    pub fn is_complete(&self) -> bool {
        self.mirror_decisions_path().exists()
    }

    /// `None` if nothing has been decided.
    pub fn decisions<T: Decisions>(&self, key: Key) -> Result<Option<Revised<T>>, LedgerError> {
        let path = self.decisions_path(&T::name(key));
        let json = match read_part(&path, PART) {
            Ok(json) => json,
            Err(LedgerError::Missing(_)) => return Ok(None),
            Err(error) => return Err(error),
        };

        match serde_json::from_slice(&json) {
            Ok(revised) => Ok(Some(revised)),
            Err(error) => Err(LedgerError::Damaged {
                path,
                cause: error.to_string(),
            }),
        }
    }

    /// The ledger's format, which can be read even if a newer release has changed the rest.
    pub fn format(&self) -> Option<u64> {
        let json = read_part(&self.mirror_decisions_path(), PART).ok()?;
        let fields: serde_json::Value = serde_json::from_slice(&json).ok()?;
        fields.get("format")?.as_u64()
    }

    /// The subjects that have a file in one of the directories of `0-decisions/`.
    pub fn subjects(&self, directory: &str) -> Result<BTreeSet<Key>, DiskError> {
        let files = disk::children(&self.decisions_path(directory))?;
        let keys = files.iter().filter_map(|path| parse_file_name::<Key>(path));
        Ok(keys.collect())
    }

    /// Replaces these files, and returns when they would survive a power cut.
    ///
    /// A kill can come between any two of them. The mirror's own file goes last, because its retention may only get
    /// shorter once each site that relied on it has its own.
    pub fn save(&self, files: Vec<Unsaved>) -> Result<(), DiskError> {
        let mirror_name = MirrorDecisions::name(Key::MIRROR);
        let (of_mirror, of_others): (Vec<_>, Vec<_>) = files.into_iter().partition(|file| file.name == mirror_name);

        self.save_together(of_others)?;
        self.save_together(of_mirror)
    }

    /// All of the files share one flush of their content before any is renamed, and one of their names afterwards.
    fn save_together(&self, files: Vec<Unsaved>) -> Result<(), DiskError> {
        let mut drafts = Vec::new();
        let mut unflushed_drafts = Vec::new();
        for file in &files {
            let draft = self.write_temporary(&file.bytes)?;
            if file.needs_flush() {
                unflushed_drafts.push(draft.to_path_buf());
            }
            drafts.push(draft);
        }
        disk::flush_all(&self.root, &unflushed_drafts)?;

        let mut changed_directories = BTreeSet::new();
        for (file, draft) in files.iter().zip(drafts) {
            let path = self.decisions_path(&file.name);
            let changed = self.put_in_place(draft, &path)?;
            if file.needs_flush() {
                changed_directories.extend(changed);
            }
        }
        let unflushed_directories: Vec<PathBuf> = changed_directories.into_iter().collect();
        disk::flush_all(&self.root, &unflushed_directories)
    }
}
