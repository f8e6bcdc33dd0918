//! The audit logs of did:plc accounts. Each is kept in its account's [`Identity`].

use super::sql::{query, query_as, sql};
use super::{Accounts, Imports, Result, Snapshot};
use crate::atproto::Did;
use crate::data::ledger::Key;
use crate::data::ledger::decisions::Identity;

impl Accounts {
    /// Each account whose document has changed since its log was fetched, with that document.
    pub async fn accounts_lacking_a_log(&self, after: &str, limit: u32) -> Result<Vec<(Did, Vec<u8>)>> {
        let select = sql!("SELECT did, document FROM accounts INDEXED BY accounts_lacking_a_log
            WHERE NOT has_current_log AND document IS NOT NULL AND did GLOB 'did:plc:*' AND did > ? ORDER BY did LIMIT ?");
        Ok(query_as(select)
            .bind(after)
            .bind(limit)
            .fetch_all(&self.database.readers)
            .await?)
    }

    /// `document` is the one that the log goes with. If it has been replaced meanwhile, the log is fetched again.
    pub async fn set_audit_log(&self, did: &Did, log: &[u8], document: &[u8]) -> Result<()> {
        let mut write = self.database.write().await?;
        let set = sql!("UPDATE accounts SET has_current_log = document IS ? WHERE did = ?");
        let is_known = write.run(query(set).bind(document).bind(did)).await? > 0;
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
            let is_better = |known: &String| identity.is_log_imported && log.len() > known.len();
            if identity.audit_log.as_ref().is_none_or(is_better) {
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
