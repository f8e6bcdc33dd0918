//! What a backup is known to hold, and which of its blobs may be removed.
//!
//! Losing `backup_files` only makes the next round read the backup's versions and decisions again. Losing
//! `backup_loose_blobs` can leave a blob in the backup that nothing needs, but never removes one.

use futures_util::TryStreamExt;
use serde_json::json;

use super::columns::{cid_list, json_list};
use super::sql::{query, query_as, query_scalar, sql};
use super::{BackupId, Backups, Result};
use crate::atproto::Cid;
use crate::data::ledger::{FileName, Stamp};

/// A row of `backup_files`. schema.sql explains the fields.
#[derive(Clone, Copy, Debug)]
pub struct BackupFile {
    pub name: FileName,
    pub tag: i64,
    pub stamp: Option<Stamp>,
}

impl Backups {
    /// Shows `visit` each recorded file. There can be too many to hold twice.
    pub async fn visit_files(&self, backup: BackupId, mut visit: impl FnMut(BackupFile)) -> Result<()> {
        let select = sql!("SELECT name, tag, stamp FROM backup_files WHERE backup_id = ?");
        let select = query_as::<(String, i64, Option<Stamp>)>(select).bind(backup);

        let mut rows = select.fetch(&self.database.readers);
        while let Some((path, tag, stamp)) = rows.try_next().await? {
            if let Ok(name) = path.parse() {
                visit(BackupFile { name, tag, stamp });
            }
        }
        Ok(())
    }

    pub async fn record_files(&self, backup: BackupId, files: &[BackupFile]) -> Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let as_json = |file: &BackupFile| json!([file.name.to_string(), file.tag, file.stamp.map(|stamp| stamp.0)]);
        let record = sql!(
            "REPLACE INTO backup_files (backup_id, name, tag, stamp)
             SELECT ?, value ->> 0, value ->> 1, value ->> 2 FROM json_each(?)"
        );
        let record = query(record).bind(backup).bind(json_list(files.iter().map(as_json)));
        self.database.execute(record).await?;
        Ok(())
    }

    pub async fn forget_files(&self, backup: BackupId, names: &[FileName]) -> Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        let forget = sql!("DELETE FROM backup_files WHERE backup_id = ? AND name IN (SELECT value FROM json_each(?))");
        let paths = json_list(names.iter().map(FileName::to_string));
        let forget = query(forget).bind(backup).bind(paths);
        self.database.execute(forget).await?;
        Ok(())
    }

    pub async fn loose_blobs(&self, backup: BackupId) -> Result<Vec<Cid>> {
        let select = query_scalar(sql!("SELECT cid FROM backup_loose_blobs WHERE backup_id = ?")).bind(backup);
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    pub async fn add_loose_blobs(&self, backup: BackupId, blobs: &[Cid]) -> Result<()> {
        if blobs.is_empty() {
            return Ok(());
        }
        let add =
            sql!("INSERT OR IGNORE INTO backup_loose_blobs (backup_id, cid) SELECT ?, unhex(value) FROM json_each(?)");
        let add = query(add).bind(backup).bind(cid_list(blobs));
        self.database.execute(add).await?;
        Ok(())
    }

    /// For blobs that a version in the backup lists, or that have been removed.
    pub async fn clear_loose_blobs(&self, backup: BackupId, blobs: &[Cid]) -> Result<()> {
        if blobs.is_empty() {
            return Ok(());
        }
        let clear = sql!(
            "DELETE FROM backup_loose_blobs
             WHERE backup_id = ? AND cid IN (SELECT unhex(value) FROM json_each(?))"
        );
        let clear = query(clear).bind(backup).bind(cid_list(blobs));
        self.database.execute(clear).await?;
        Ok(())
    }
}
