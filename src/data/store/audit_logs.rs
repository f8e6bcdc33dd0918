//! The audit logs of did:plc accounts, which go into archives to prove an account's keys.
//!
//! Each log is kept in its account's [`Identity`] file. The account's row only says whether that log is current.

use super::sql::{query, query_as, sql};
use super::{Accounts, Imports, Result, Snapshot};
use crate::atproto::Did;
use crate::data::ledger::Key;
use crate::data::ledger::decisions::Identity;

impl Accounts {
    /// Returns accounts whose DID document has changed since their log was fetched, each with that document. They
    /// come in the order of their DIDs, starting with the first that is later than `after`.
    pub async fn accounts_lacking_a_log(&self, after: &str, limit: u32) -> Result<Vec<(Did, Vec<u8>)>> {
        // The named index holds only the accounts that lack a log, so the others are never read.
        let select = sql!(
            "SELECT did, document
             FROM accounts INDEXED BY accounts_lacking_a_log
             WHERE NOT has_current_log AND document IS NOT NULL AND did GLOB 'did:plc:*' AND did > ?
             ORDER BY did
             LIMIT ?"
        );
        let select = query_as(select).bind(after).bind(limit);
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    /// Stores a log from the PLC directory. `document` is the DID document that the log goes with. If that has been
    /// replaced meanwhile, the log does not count as current, and so is fetched again.
    pub async fn set_audit_log(&self, did: &Did, log: &[u8], document: &[u8]) -> Result<()> {
        let update = sql!("UPDATE accounts SET has_current_log = document IS ? WHERE did = ?");
        let update = query(update).bind(document).bind(did);

        let mut write = self.database.write().await?;
        let changed_rows = write.run(update).await?;
        let is_known = changed_rows > 0;
        if is_known {
            let replace = |identity: &mut Identity| {
                identity.audit_log = Some(String::from_utf8_lossy(log).into_owned());
                identity.is_log_imported = false;
            };
            write.decide(Key::of_account(did), replace).await?;
        }
        write.commit().await
    }
}

impl Imports {
    /// Keeps a log from an archive until the PLC directory has given one.
    pub async fn add_imported_log(&self, did: &Did, log: &[u8]) -> Result<()> {
        let add = |identity: &mut Identity| {
            let is_better = match &identity.audit_log {
                None => true,
                // A log only grows, so of two imported logs the longer is the later.
                Some(known) => identity.is_log_imported && log.len() > known.len(),
            };
            if is_better {
                identity.audit_log = Some(String::from_utf8_lossy(log).into_owned());
                identity.is_log_imported = true;
            }
        };

        let mut write = self.database.write().await?;
        write.decide(Key::of_account(did), add).await?;
        write.commit().await
    }
}

impl Snapshot {
    pub async fn audit_log(&mut self, did: &Did) -> Result<Option<Vec<u8>>> {
        let identity: Identity = self.decided(Key::of_account(did)).await?;
        Ok(identity.audit_log.map(String::into_bytes))
    }
}
