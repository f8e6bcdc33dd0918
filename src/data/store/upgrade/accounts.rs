//! Files the accounts of a database from before the ledger: each one's identity, and whatever hides it.

use sqlx::FromRow;

use super::file_decisions;
use crate::atproto::{Did, Handle};
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{AccountDecisions, Identity};
use crate::data::store::sql::{query_as, query_scalar, sql};
use crate::data::store::{Result, Write};

#[derive(FromRow)]
struct OldIdentity {
    handle: Option<Handle>,
    claimed_handle: Option<Handle>,
    /// Its audit log.
    log: Option<Vec<u8>>,
    is_log_imported: bool,
}

#[derive(FromRow)]
struct OldBlock {
    /// `*` for the whole account.
    rkey: String,
    is_purged: bool,
}

/// Files each account that is blocked, or of which the mirror could hold content.
pub(super) async fn file_accounts(write: &mut Write<'_>) -> Result<()> {
    let select = sql!(
        "SELECT did FROM accounts WHERE rev IS NOT NULL
         UNION SELECT did FROM sites
         UNION SELECT did FROM version_accounts
         UNION SELECT did FROM blocked"
    );
    let dids: Vec<Did> = query_scalar(select).fetch_all(&mut **write).await?;

    for did in dids {
        file_identity(write, &did).await?;
        file_what_hides(write, did).await?;
    }
    Ok(())
}

async fn file_identity(write: &mut Write<'_>, did: &Did) -> Result<()> {
    // A log that came from an archive was never fetched, and has 0 as its time.
    let select = sql!(
        "SELECT handle, claimed_handle, log, fetched_at IS 0 AS is_log_imported
         FROM accounts
         LEFT JOIN unfiled_logs USING (did)
         WHERE did = ?"
    );
    let select = query_as::<OldIdentity>(select).bind(did);
    let Some(old) = select.fetch_optional(&mut **write).await? else {
        return Ok(());
    };

    let identity = Identity {
        handle: old.handle,
        claimed_handle: old.claimed_handle,
        audit_log: old.log.map(|log| String::from_utf8_lossy(&log).into_owned()),
        is_log_imported: old.is_log_imported,
    };
    file_decisions(write, Key::of_account(did), identity).await
}

async fn file_what_hides(write: &mut Write<'_>, did: Did) -> Result<()> {
    let key = Key::of_account(&did);

    // These databases do not say which blocks came from `purge`. One that has left no version counts as such.
    let select = sql!(
        "SELECT rkey,
             NOT EXISTS (
                 SELECT 1
                 FROM sites s
                 JOIN versions v ON v.site_id = s.id
                 WHERE s.did = b.did AND b.rkey IN ('*', s.rkey)) AS is_purged
         FROM blocked b
         WHERE did = ?"
    );
    let select = query_as(select).bind(&did);
    let blocks: Vec<OldBlock> = select.fetch_all(&mut **write).await?;

    let mut decided = AccountDecisions::default();
    for block in blocks {
        if block.is_purged {
            decided.purged.insert(block.rkey.clone());
        }
        decided.blocked.insert(block.rkey);
    }
    decided.labels = write.labels_of(&did).await?;
    decided.status = write.hiding_status(&did).await?;

    // An account that nothing hides gets no file, and setting its DID would give it one.
    if decided != AccountDecisions::default() {
        decided.did = Some(did);
    }
    let blocked = decided.blocked.clone();
    file_decisions(write, key, decided).await?;

    // A file that exists has overruled all of that. But if the operator went back to an older release for a while,
    // it is the database that has the later blocks. So those are added to the file in any case.
    if !blocked.is_empty() {
        let add_blocks = |account: &mut AccountDecisions| account.blocked.extend(blocked);
        write.decide(key, add_blocks).await?;
    }
    Ok(())
}
