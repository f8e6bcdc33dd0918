//! Tells which of a subject's two copies counts: its file in the ledger, or its row in `decisions`.
//!
//! Either can be old, damaged or missing, and the other then stands in for it. Of two sound ones, the higher revision
//! counts. If the revisions are equal, the file does.

use std::collections::{BTreeMap, BTreeSet};

use sqlx::SqliteConnection;

use crate::data::ledger::decisions::{Decisions, Revised};
use crate::data::ledger::{Key, Ledger, LedgerError, if_sound};
use crate::data::store::Result;
use crate::data::store::columns::json_list;
use crate::data::store::sql::{query_as, query_scalar, sql};
use crate::disk::unblock;

/// How many subjects to pass to [`Copies::read_all`] at once. It holds all of their files in memory.
pub const SUBJECTS_PER_BATCH: usize = 256;

/// A subject's decisions, as its file and the database's copy have them.
pub struct Copies<T> {
    pub key: Key,
    /// What reading the file gave. `Ok(None)` means that there is no file.
    file: Result<Option<Revised<T>>, LedgerError>,
    copy: DatabaseCopy<T>,
}

/// What the table `decisions` has for a subject.
enum DatabaseCopy<T> {
    Absent,
    Damaged,
    Sound(Revised<T>),
}

/// Which of two [`Copies`] counts.
pub enum Latest<T> {
    /// There is neither a file nor a copy.
    NothingDecided,
    Agreed(Revised<T>),
    /// The database's copy is different and no later, or is damaged or missing.
    InFile(Revised<T>),
    /// The file is older, damaged or missing.
    InDatabase(Revised<T>),
    /// Something was decided, and no sound copy of it is left.
    Lost,
}

impl<T: Decisions> DatabaseCopy<T> {
    fn parse(content: Option<&[u8]>) -> Self {
        let Some(content) = content else {
            return Self::Absent;
        };
        match Revised::from_bytes(content) {
            Some(decisions) => Self::Sound(decisions),
            None => Self::Damaged,
        }
    }
}

impl<T: Decisions> Copies<T> {
    /// Reads the copies of many subjects, with one query and one hand-off to another thread.
    pub async fn read_all(connection: &mut SqliteConnection, ledger: &Ledger, keys: &[Key]) -> Result<Vec<Self>> {
        let names = json_list(keys.iter().map(|key| T::name(*key)));
        let select = sql!("SELECT name, content FROM decisions WHERE name IN (SELECT value FROM json_each(?))");
        let select = query_as(select).bind(names);
        let rows = select.fetch_all(connection).await?;
        let content_by_name: BTreeMap<String, Vec<u8>> = rows.into_iter().collect();

        let keys = keys.to_vec();
        let ledger = ledger.clone();
        let read_files = move || {
            let mut all_copies = Vec::with_capacity(keys.len());
            for key in keys {
                let content = content_by_name.get(&T::name(key)).map(Vec::as_slice);
                all_copies.push(Self::read(&ledger, key, content));
            }
            all_copies
        };
        Ok(unblock(read_files).await)
    }

    /// Reads the subject's file, which blocks. `stored_content` is what its row holds, if it has one.
    fn read(ledger: &Ledger, key: Key, stored_content: Option<&[u8]>) -> Self {
        Self {
            key,
            file: ledger.decisions(key),
            copy: DatabaseCopy::parse(stored_content),
        }
    }

    /// Fails if the disk could not read the file. That says nothing of its content, so the copy does not stand in.
    pub fn latest(self) -> Result<Latest<T>> {
        let is_file_absent = matches!(self.file, Ok(None));
        let sound_file = if_sound(self.file)?.flatten();

        let latest = match (sound_file, self.copy) {
            (Some(file), DatabaseCopy::Sound(copy)) if file == copy => Latest::Agreed(file),
            (Some(file), DatabaseCopy::Sound(copy)) if copy.revision > file.revision => Latest::InDatabase(copy),
            (Some(file), _) => Latest::InFile(file),
            (None, DatabaseCopy::Sound(copy)) => Latest::InDatabase(copy),
            (None, DatabaseCopy::Absent) if is_file_absent => Latest::NothingDecided,
            (None, DatabaseCopy::Absent | DatabaseCopy::Damaged) => Latest::Lost,
        };
        Ok(latest)
    }
}

/// The subjects that have a file in this directory of decisions, or a copy of one.
pub async fn subjects(
    connection: &mut SqliteConnection,
    ledger: &Ledger,
    directory: &'static str,
) -> Result<BTreeSet<Key>> {
    let ledger = ledger.clone();
    let mut keys = unblock(move || ledger.subjects(directory)).await?;

    // A name is `DIRECTORY/KEY`, and this selects the `KEY`. '0' is the character after '/', so the range holds
    // the names in that directory.
    let select = sql!(
        "SELECT substr(name, length(?1) + 2)
         FROM decisions
         WHERE name > ?1 || '/' AND name < ?1 || '0'"
    );
    let select = query_scalar(select).bind(directory);
    let copied_keys: Vec<String> = select.fetch_all(connection).await?;
    keys.extend(copied_keys.iter().filter_map(|key| key.parse::<Key>().ok()));
    Ok(keys)
}

/// Reads the decisions that count for one subject. Fails if they are lost, since only `catch_up` may guess at them.
pub(super) async fn read_latest<T: Decisions>(
    connection: &mut SqliteConnection,
    ledger: &Ledger,
    key: Key,
) -> Result<Revised<T>> {
    let select = query_scalar(sql!("SELECT content FROM decisions WHERE name = ?")).bind(T::name(key));
    let stored_content: Option<Vec<u8>> = select.fetch_optional(connection).await?;

    // The file is small and mostly absent. Handing the read to another thread would cost more than the read does,
    // and every other writer may be waiting for this transaction.
    let copies = Copies::read(ledger, key, stored_content.as_deref());

    match copies.latest()? {
        Latest::NothingDecided => Ok(Revised::default()),
        Latest::Agreed(decisions) | Latest::InFile(decisions) | Latest::InDatabase(decisions) => Ok(decisions),
        Latest::Lost => {
            let damage = LedgerError::Damaged {
                path: ledger.decisions_path(&T::name(key)),
                cause: "the database has no sound copy of it; run `verify --repair`".into(),
            };
            Err(damage.into())
        }
    }
}
