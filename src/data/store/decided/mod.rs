//! How a decision is made: in its file first, and then in the index.
//!
//! A *subject* is what a file of decisions is about: the mirror, a site or an account. The table `decisions` has a
//! copy of each file, and other tables have columns that *index* what it says, so that queries can use it.
//!
//! [`Write::decide`] changes what the file says, not what the index says, so that damage to the database cannot
//! spread into the ledger. The file is written when the transaction commits, just before SQLite's own commit. A crash
//! between the two leaves the database behind, which `catch_up` mends. SQLite's write lock also keeps two
//! processes from changing one file at once.
//!
//! | File | Job |
//! |---|---|
//! | this one | reads and changes any subject's decisions, and keeps a site's row in step with them |
//! | `copies` | tells whether a file or the database's copy of it counts |
//! | `accounts` | writes an account's status, labels and handles from the tables to its files |
//! | `setup` | writes the options of the last run from the tables to the mirror's file |

mod accounts;
mod copies;
mod setup;

pub(super) use accounts::Handles;
use copies::read_latest;
pub(super) use copies::{Copies, Latest, SUBJECTS_PER_BATCH, subjects};

use super::sql::{query, query_as, sql};
use super::{Database, Result, SiteId, Snapshot, StoreError, Write, site_state};
use crate::clock;
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{Decisions, Newest, Revised, SiteDecisions};
use crate::wisp::SiteName;

impl Database {
    /// What has been decided about a subject. If nothing has, that is the default value.
    pub async fn decided<T: Decisions>(&self, key: Key) -> Result<T> {
        let mut connection = self.readers.acquire().await?;
        let latest = read_latest(&mut connection, &self.ledger, key).await?;
        Ok(latest.decided)
    }
}

impl Snapshot {
    /// Like [`Database::decided`].
    pub async fn decided<T: Decisions>(&mut self, key: Key) -> Result<T> {
        let latest = read_latest(&mut self.transaction, &self.ledger, key).await?;
        Ok(latest.decided)
    }
}

impl Write<'_> {
    /// Like [`Database::decided`], and includes what this transaction has decided so far.
    pub(super) async fn decided<T: Decisions>(&mut self, key: Key) -> Result<T> {
        let latest = read_latest(&mut self.transaction, &self.database.ledger, key).await?;
        Ok(latest.decided)
    }

    /// Changes a subject's decisions, and returns them. The caller updates the columns that index them.
    ///
    /// Nothing is written if `change` leaves them as they were.
    pub(super) async fn decide<T: Decisions>(&mut self, key: Key, change: impl FnOnce(&mut T)) -> Result<T> {
        let revised = self.revise(key, change).await?;
        Ok(revised.decided)
    }

    /// Like [`Self::decide`], and returns the revision too.
    pub(super) async fn revise<T: Decisions>(&mut self, key: Key, change: impl FnOnce(&mut T)) -> Result<Revised<T>> {
        let before: Revised<T> = read_latest(&mut self.transaction, &self.database.ledger, key).await?;
        let mut decided = before.decided.clone();
        change(&mut decided);
        if decided == before.decided {
            return Ok(before);
        }

        // The revision comes from the clock. A plain count would go back when a backup is restored, and then give
        // out the same numbers again.
        let revision = clock::now().max(before.revision.saturating_add(1));
        let after = Revised { revision, decided };
        self.save(key, &after).await?;
        Ok(after)
    }

    /// Stores the copy in the database, and has the commit write the file.
    pub(super) async fn save<T: Decisions>(&mut self, key: Key, decisions: &Revised<T>) -> Result<()> {
        let bytes = self.save_copy(key, decisions).await?;
        self.unsaved.insert(T::name(key), bytes);
        Ok(())
    }

    /// Stores the copy in the database, and leaves the file alone. Returns the bytes that it stored.
    pub(super) async fn save_copy<T: Decisions>(&mut self, key: Key, decisions: &Revised<T>) -> Result<Vec<u8>> {
        let bytes = decisions.to_bytes().map_err(StoreError::damaged)?;
        let save = sql!(
            "INSERT INTO decisions (name, content) VALUES (?1, ?2)
             ON CONFLICT DO UPDATE SET content = ?2"
        );
        let save = query(save).bind(T::name(key)).bind(bytes.as_slice());
        self.run(save).await?;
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

    /// Makes the site's row say what its decisions say, apart from its retention.
    pub(super) async fn index_site(&mut self, site: SiteId, decided: &SiteDecisions) -> Result<()> {
        let newest = self.newest(site).await?;
        site_state::copy_decisions(self, site, decided, newest).await
    }

    /// The key that names the site's files in the ledger.
    pub(super) async fn key_of(&mut self, site: SiteId) -> Result<Key> {
        let select = query_as(sql!("SELECT did, rkey FROM sites WHERE id = ?")).bind(site);
        let name: SiteName = select.fetch_one(&mut **self).await?;
        Ok(Key::of_site(&name))
    }

    /// The site's newest version. A partial copy does not count as one.
    pub(super) async fn newest(&mut self, site: SiteId) -> Result<Option<Newest>> {
        let select = sql!(
            "SELECT number, is_withdrawn
             FROM versions
             WHERE site_id = ? AND number > 0
             ORDER BY number DESC
             LIMIT 1"
        );
        let select = query_as(select).bind(site);
        Ok(select.fetch_optional(&mut **self).await?)
    }

    /// The number of the site's newest version, or 0 if it has none.
    pub(super) async fn newest_number(&mut self, site: SiteId) -> Result<u64> {
        let newest = self.newest(site).await?;
        Ok(newest.map_or(0, |newest| newest.number))
    }
}
