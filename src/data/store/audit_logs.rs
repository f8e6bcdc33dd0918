//! The audit logs of did:plc accounts.

use sqlx::{query, query_as, query_scalar};

use super::{Result, Snapshot, Store};
use crate::atproto::Did;
use crate::clock::network;

impl Store {
    /// Each account whose document has changed since its log was fetched, with that document.
    pub async fn accounts_lacking_a_log(&self, after: &str, limit: u32) -> Result<Vec<(Did, Vec<u8>)>> {
        let select = "SELECT did, document FROM accounts INDEXED BY accounts_lacking_a_log
            WHERE NOT has_current_log AND document IS NOT NULL AND did GLOB 'did:plc:*' AND did > ? ORDER BY did LIMIT ?";
        Ok(query_as(select).bind(after).bind(limit).fetch_all(&self.readers).await?)
    }

    /// `document` is the one that the log goes with. If it has been replaced meanwhile, the log is fetched again.
    pub async fn set_audit_log(&self, did: &Did, log: &[u8], document: &[u8]) -> Result<()> {
        let set = "REPLACE INTO audit_logs SELECT did, ?2, ?3 FROM accounts WHERE did = ?1;
            UPDATE accounts SET has_current_log = 1 WHERE did = ?1 AND document = ?4";
        let mut write = self.write().await?;
        write.run(query(set).bind(did).bind(log).bind(network::date()).bind(document)).await?;
        write.commit().await
    }

    /// Keeps a log from an archive until the PLC directory has given one.
    pub async fn add_imported_log(&self, did: &Did, log: &[u8]) -> Result<()> {
        let add = "INSERT INTO audit_logs VALUES (?1, ?2, 0) ON CONFLICT DO UPDATE SET log = ?2 WHERE fetched_at = 0 AND length(?2) > length(log)";
        self.execute(query(add).bind(did).bind(log)).await.map(drop)
    }
}

impl Snapshot {
    pub async fn audit_log(&mut self, did: &Did) -> Result<Option<Vec<u8>>> {
        Ok(query_scalar("SELECT log FROM audit_logs WHERE did = ?").bind(did).fetch_optional(&mut *self.0).await?)
    }
}
