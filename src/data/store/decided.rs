//! How a decision is made: in its file first, and then in the index.
//!
//! [`Write::decide`] changes what the file says, not what the index says, so that damage to the database cannot
//! spread into the ledger. The file is written when the transaction commits, just before SQLite's own commit. A crash
//! between the two leaves the database behind, which `catch_up` mends. SQLite's write lock also keeps two
//! processes from changing one file at once.

use std::collections::{BTreeMap, BTreeSet};

use sqlx::{FromRow, SqliteConnection};

use super::columns::json_list;
use super::site_state;
use super::sql::{query, query_as, query_scalar, sql};
use super::{Database, Imports, Result, SiteId, Snapshot, StoreError, Write};
use crate::atproto::{Did, Handle, Rkey};
use crate::clock;
use crate::data::ledger::decisions::{
    AccountDecisions, Decisions, HidingStatus, Identity, MirrorDecisions, Newest, Revised, Setup, SiteDecisions,
    StoredLabel,
};
use crate::data::ledger::{Key, Ledger, LedgerError, if_sound};
use crate::disk::{self, unblock};
use crate::wisp::SiteName;

impl Database {
    pub async fn decided<T: Decisions>(&self, key: Key) -> Result<T> {
        let mut connection = self.readers.acquire().await?;
        Ok(latest(&mut connection, &self.ledger, key).await?.decided)
    }
}

impl Imports {
    /// Whether the site, or with `None` the whole account, was purged and has not been unblocked since.
    pub async fn is_purged(&self, did: &Did, rkey: Option<&Rkey>) -> Result<bool> {
        let account: AccountDecisions = self.database.decided(Key::of_account(did)).await?;
        Ok(account.has_purged(rkey))
    }
}

impl Snapshot {
    pub async fn decided<T: Decisions>(&mut self, key: Key) -> Result<T> {
        Ok(latest(&mut self.transaction, &self.ledger, key).await?.decided)
    }
}

impl Write<'_> {
    pub(super) async fn decided<T: Decisions>(&mut self, key: Key) -> Result<T> {
        Ok(latest(&mut self.transaction, &self.database.ledger, key).await?.decided)
    }

    /// Changes a subject's decisions, and returns them. The caller updates the columns that index them.
    pub(super) async fn decide<T: Decisions>(&mut self, key: Key, change: impl FnOnce(&mut T)) -> Result<T> {
        let before: Revised<T> = latest(&mut self.transaction, &self.database.ledger, key).await?;
        let mut decided = before.decided.clone();
        change(&mut decided);
        if decided == before.decided {
            return Ok(decided);
        }
        // By the clock, so that it also rises after a restore from a backup.
        let revision = clock::now().max(before.revision.saturating_add(1));
        let after = Revised { revision, decided };
        self.save(key, &after).await?;
        Ok(after.decided)
    }

    /// Stores the copy in the database, and has the commit write the file.
    pub(super) async fn save<T: Decisions>(&mut self, key: Key, decisions: &Revised<T>) -> Result<()> {
        let bytes = self.save_copy(key, decisions).await?;
        self.unsaved.insert(T::name(key), bytes);
        Ok(())
    }

    /// Returns the bytes that it stored.
    pub(super) async fn save_copy<T: Decisions>(&mut self, key: Key, decisions: &Revised<T>) -> Result<Vec<u8>> {
        let bytes = decisions.to_bytes().map_err(StoreError::damaged)?;
        let save = sql!("INSERT INTO decisions (name, content) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET content = ?2");
        self.run(query(save).bind(T::name(key)).bind(&bytes[..])).await?;
        Ok(bytes)
    }

    /// Changes a site's decisions, and makes its row agree.
    pub(super) async fn decide_site(
        &mut self,
        site: SiteId,
        change: impl FnOnce(&mut SiteDecisions),
    ) -> Result<SiteDecisions> {
        let key = self.key_of(site).await?;
        let decided = self.decide(key, change).await?;
        self.index_site(site, &decided).await?;
        Ok(decided)
    }

    pub(super) async fn key_of(&mut self, site: SiteId) -> Result<Key> {
        let select = query_as(sql!("SELECT did, rkey FROM sites WHERE id = ?")).bind(site);
        let name: SiteName = select.fetch_one(&mut **self).await?;
        Ok(Key::of_site(&name))
    }

    /// The site's newest version. A partial copy is none.
    pub(super) async fn newest(&mut self, site: SiteId) -> Result<Option<Newest>> {
        let select = sql!(
            "SELECT number, is_withdrawn FROM versions WHERE site_id = ? AND number > 0 ORDER BY number DESC LIMIT 1"
        );
        Ok(query_as(select).bind(site).fetch_optional(&mut **self).await?)
    }

    /// Makes the site's row say what its decisions say, apart from its retention.
    pub(super) async fn index_site(&mut self, site: SiteId, decided: &SiteDecisions) -> Result<()> {
        let newest = self.newest(site).await?;
        site_state::copy_decisions(self, site, decided, newest).await
    }

    /// Writes to the account's file what its labels and its status now hide.
    ///
    /// A labeler may have labelled millions of accounts, and a stranger can make us look up any number of DIDs.
    /// So an account gets a file only once the mirror could hold content of it.
    pub(super) async fn save_what_hides(&mut self, did: &Did) -> Result<()> {
        let key = Key::of_account(did);
        let matters = sql!(
            "SELECT EXISTS (SELECT 1 FROM accounts WHERE did = ?1 AND rev IS NOT NULL)
            OR EXISTS (SELECT 1 FROM version_accounts WHERE did = ?1) OR EXISTS (SELECT 1 FROM sites WHERE did = ?1)
            OR EXISTS (SELECT 1 FROM decisions WHERE name = ?2)"
        );
        let matters = query_scalar(matters).bind(did).bind(AccountDecisions::name(key));
        if matters.fetch_one(&mut **self).await? {
            self.save_what_hides_anyway(did).await?;
        }
        Ok(())
    }

    /// Like [`Self::save_what_hides`], for an account whose content is about to arrive.
    pub(super) async fn save_what_hides_anyway(&mut self, did: &Did) -> Result<()> {
        let status = self.hiding_status(did).await?;
        let labels = self.labels_of(did).await?;
        let change = |account: &mut AccountDecisions| {
            account.status = status;
            account.labels = labels;
            if *account != AccountDecisions::default() {
                account.did = Some(did.clone());
            }
        };
        self.decide(Key::of_account(did), change).await.map(drop)
    }

    pub(super) async fn hiding_status(&mut self, did: &Did) -> Result<HidingStatus> {
        let select = sql!(
            "SELECT pds_status AS pds, takedown, iif(is_hidden_by_event, event_status, NULL) AS event, deleted_at
            FROM accounts WHERE did = ?"
        );
        Ok(query_as(select)
            .bind(did)
            .fetch_optional(&mut **self)
            .await?
            .unwrap_or_default())
    }

    pub(super) async fn labels_of(&mut self, did: &Did) -> Result<Vec<StoredLabel>> {
        let select = sql!(
            "SELECT rkey, labeler, value, created_at, expires_at, is_active FROM labels WHERE did = ?
            ORDER BY rkey, labeler, value"
        );
        Ok(query_as(select).bind(did).fetch_all(&mut **self).await?)
    }

    /// Writes the account's handle, and the one that it claims, to its file.
    pub(super) async fn save_handles(&mut self, handles: Handles) -> Result<()> {
        let change = |identity: &mut Identity| {
            identity.handle = handles.handle;
            identity.claimed_handle = handles.claimed_handle;
        };
        self.decide(Key::of_account(&handles.did), change).await.map(drop)
    }

    /// Removes the file of an account that has turned out not to exist, since a stranger can make up any number.
    pub(super) async fn forget_identity(&mut self, did: &Did) -> Result<()> {
        let name = Identity::name(Key::of_account(did));
        let path = self.database.ledger.decisions_path(&name);
        self.run(query(sql!("DELETE FROM decisions WHERE name = ?")).bind(name))
            .await?;
        Ok(unblock(move || disk::remove(&path)).await?)
    }

    /// Writes the targets, exclusions, labelers, host names and bucket to the mirror's file.
    pub(super) async fn save_setup(&mut self) -> Result<()> {
        let setup = self.setup().await?;
        self.decide(Key::MIRROR, |mirror: &mut MirrorDecisions| mirror.setup = setup)
            .await
            .map(drop)
    }

    /// Reads what the tables say.
    pub(super) async fn setup(&mut self) -> Result<Setup> {
        #[derive(FromRow)]
        struct Labeler {
            did: String,
            hidden_values: String,
        }
        let connection = &mut **self;
        let mut labelers = BTreeMap::new();
        let select = query_as::<Labeler>(sql!("SELECT did, hidden_values FROM labelers"));
        for labeler in select.fetch_all(&mut *connection).await? {
            let values = serde_json::from_str(&labeler.hidden_values).map_err(StoreError::damaged)?;
            labelers.insert(labeler.did, values);
        }
        let targets = query_scalar(sql!("SELECT did || '/' || rkey FROM targets ORDER BY did, rkey"));
        let handles = query_as::<(String, String)>(sql!("SELECT handle, did FROM target_handles"));
        let exclusions = query_scalar(sql!("SELECT pattern FROM exclusions ORDER BY pattern"));
        let hosts = query_as(sql!("SELECT name, did || '/' || rkey FROM hostnames ORDER BY 1, 2"));
        let bucket = query_as(sql!("SELECT url, endpoint, writer, generation, is_active FROM bucket"));
        Ok(Setup {
            targets: targets.fetch_all(&mut *connection).await?,
            target_handles: handles.fetch_all(&mut *connection).await?.into_iter().collect(),
            exclusions: exclusions.fetch_all(&mut *connection).await?,
            labelers,
            hosts: hosts.fetch_all(&mut *connection).await?,
            bucket: bucket.fetch_optional(&mut *connection).await?,
        })
    }
}

/// What a statement that changes an account's handles returns, for [`Write::save_handles`].
#[derive(FromRow)]
pub(super) struct Handles {
    did: Did,
    handle: Option<Handle>,
    claimed_handle: Option<Handle>,
}

/// A subject's decisions, as its file and the database's copy have them.
pub(super) struct Copies<T> {
    pub file: Result<Option<Revised<T>>, LedgerError>,
    /// The inner `None` means that the copy is damaged.
    pub copy: Option<Option<Revised<T>>>,
}

/// Which of two [`Copies`] counts.
pub(super) enum Latest<T> {
    NothingDecided,
    Agreed(Revised<T>),
    InFile(Revised<T>),
    InDatabase(Revised<T>),
    /// Something was decided, and no sound copy of it is left.
    Lost,
}

impl<T: Decisions> Copies<T> {
    pub(super) async fn read_all(
        connection: &mut SqliteConnection,
        ledger: &Ledger,
        keys: &[Key],
    ) -> Result<Vec<(Key, Self)>> {
        let select = sql!("SELECT name, content FROM decisions WHERE name IN (SELECT value FROM json_each(?))");
        let select = query_as::<(String, Vec<u8>)>(select).bind(json_list(keys.iter().map(|key| T::name(*key))));
        let copies = BTreeMap::from_iter(select.fetch_all(connection).await?);
        let keys = keys.to_vec();
        let ledger = ledger.clone();
        let read = move |key: Key| {
            (
                key,
                Self::read(&ledger, key, copies.get(&T::name(key)).map(Vec::as_slice)),
            )
        };
        Ok(unblock(move || keys.into_iter().map(read).collect()).await)
    }

    /// This blocks.
    fn read(ledger: &Ledger, key: Key, copy: Option<&[u8]>) -> Self {
        Self {
            file: ledger.decisions(key),
            copy: copy.map(Revised::from_bytes),
        }
    }

    pub(super) fn latest(self) -> Result<Latest<T>> {
        let has_any = self.copy.is_some() || !matches!(self.file, Ok(None));
        let file = if_sound(self.file)?.flatten();
        Ok(match (file, self.copy.flatten()) {
            (Some(file), Some(copy)) if file == copy => Latest::Agreed(file),
            (Some(file), Some(copy)) if copy.revision > file.revision => Latest::InDatabase(copy),
            (Some(file), _) => Latest::InFile(file),
            (None, Some(copy)) => Latest::InDatabase(copy),
            (None, None) if has_any => Latest::Lost,
            (None, None) => Latest::NothingDecided,
        })
    }
}

/// The subjects that have a file in this directory of decisions, or a copy of one.
pub(super) async fn subjects(
    connection: &mut SqliteConnection,
    ledger: &Ledger,
    directory: &'static str,
) -> Result<BTreeSet<Key>> {
    let ledger = ledger.clone();
    let mut keys = unblock(move || ledger.subjects(directory)).await?;
    // '0' is the character after '/'.
    let select = sql!("SELECT substr(name, length(?1) + 2) FROM decisions WHERE name > ?1 || '/' AND name < ?1 || '0'");
    let copies: Vec<String> = query_scalar(select).bind(directory).fetch_all(connection).await?;
    keys.extend(copies.iter().filter_map(|key| key.parse::<Key>().ok()));
    Ok(keys)
}

async fn latest<T: Decisions>(connection: &mut SqliteConnection, ledger: &Ledger, key: Key) -> Result<Revised<T>> {
    let select = query_scalar(sql!("SELECT content FROM decisions WHERE name = ?")).bind(T::name(key));
    let copy: Option<Vec<u8>> = select.fetch_optional(connection).await?;
    // The file is small and mostly absent. Handing the read to another thread would cost more than the read does,
    // and every other writer may be waiting for this transaction.
    match Copies::read(ledger, key, copy.as_deref()).latest()? {
        Latest::NothingDecided => Ok(Revised::default()),
        Latest::Agreed(decisions) | Latest::InFile(decisions) | Latest::InDatabase(decisions) => Ok(decisions),
        Latest::Lost => {
            let cause = "the database has no sound copy of it; run `verify --repair`".into();
            Err(LedgerError::Damaged {
                path: ledger.decisions_path(&T::name(key)),
                cause,
            }
            .into())
        }
    }
}
