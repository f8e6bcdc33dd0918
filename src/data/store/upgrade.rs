//! Moves the versions and decisions of a database from before the ledger into files. This is called *filing* them.
//!
//! Migration 13 sets them aside in three `unfiled_` tables, and from then on an older release refuses the database.
//! The tables are dropped only when every file is flushed, so after a kill this simply runs again. A file that
//! exists is left alone: it is either from the run that was killed, or newer than this database.
//!
//! `sites` files each site's decisions, and has `versions` make its version files. `accounts` files identities and
//! whatever hides an account. The mirror's own file comes last, because it marks the ledger as complete.

mod accounts;
mod old_site;
mod sites;
mod versions;

use accounts::file_accounts;
use sites::file_sites;

use super::retention::indexed_default_promise;
use super::sql::{query, query_as, query_scalar, sql};
use super::{Database, Result, Write};
use crate::data::ledger::decisions::{Decisions, MirrorDecisions, Revised};
use crate::data::ledger::expiry::Promise;
use crate::data::ledger::{Key, if_sound};
use crate::disk::unblock;

impl Database {
    /// Whether [`Self::move_into_ledger`] has yet to finish.
    pub(super) async fn has_unfiled_tables(&self) -> Result<bool> {
        let select = sql!("SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = 'unfiled_versions')");
        Ok(query_scalar(select).fetch_one(&self.writer).await?)
    }

    pub(super) async fn move_into_ledger(&self) -> Result<()> {
        let mut write = self.write().await?;

        // A new database has gone through the same migrations, and must not pass its emptiness off as decisions.
        let select = sql!(
            "SELECT EXISTS (SELECT 1 FROM accounts)
                 OR EXISTS (SELECT 1 FROM blocked)
                 OR EXISTS (SELECT 1 FROM targets)
                 OR EXISTS (SELECT 1 FROM hostnames)"
        );
        let has_been_used: bool = query_scalar(select).fetch_one(&mut *write).await?;
        if has_been_used {
            file_everything(&mut write).await?;
        }

        let drop_tables = sql!(
            "DROP TABLE unfiled_proofs;
             DROP TABLE unfiled_versions;
             DROP TABLE unfiled_logs"
        );
        write.run(query(drop_tables)).await?;
        write.commit().await
    }
}

async fn file_everything(write: &mut Write<'_>) -> Result<()> {
    let select = query_as(indexed_default_promise());
    let default_promise: Promise = select.fetch_one(&mut **write).await?;

    file_sites(write, default_promise).await?;
    file_accounts(write).await?;

    let setup = write.setup().await?;
    let mirror = MirrorDecisions {
        setup,
        retention: default_promise,
        ..MirrorDecisions::default()
    };
    file_decisions(write, Key::MIRROR, mirror).await
}

/// Saves one subject's decisions. They get the lowest revision, so that any file which exists overrules them.
async fn file_decisions<T: Decisions>(write: &mut Write<'_>, key: Key, decided: T) -> Result<()> {
    let ledger = write.database.ledger.clone();
    let read = unblock(move || ledger.decisions::<T>(key)).await;
    let sound_file = if_sound(read)?.flatten();

    let old = Revised { revision: 1, decided };
    if sound_file.is_some() {
        write.save_copy(key, &old).await?;
    } else if old.decided != T::default() {
        write.save(key, &old).await?;
    }
    Ok(())
}
