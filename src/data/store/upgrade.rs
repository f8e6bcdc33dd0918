//! Moves the versions and decisions of a database from before the ledger into files.
//!
//! Migration 13 sets them aside in three `unfiled_` tables, and from then on an older release refuses the database.
//! The tables are dropped only when every file is flushed, so after a kill this simply runs again. A file that
//! exists is left alone: it is either from the run that was killed, or newer than this database.

use std::collections::BTreeSet;

use sqlx::FromRow;

use super::columns::signed;
use super::sql::{query, query_as, query_scalar, sql};
use super::trees::TreeContent;
use super::{Database, Result, SiteId, StoreError, VersionId, Write};
use crate::atproto::{Cid, Did, Handle};
use crate::clock::Timestamp;
use crate::data::ledger::decisions::{AccountDecisions, Decisions, Identity, MirrorDecisions, Revised, SiteDecisions};
use crate::data::ledger::expiry::Promise;
use crate::data::ledger::version::{Draft, NewVersion, StoredProof, Summary, encode_inventory};
use crate::data::ledger::{Key, Ledger, if_sound};
use crate::disk::{self, DiskError, unblock};
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::expand::expand;
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::{self, Proof};

/// How many version files share one flush.
const BATCH: usize = 1000;

#[derive(FromRow)]
struct OldSite {
    id: SiteId,
    #[sqlx(flatten)]
    name: SiteName,
    #[sqlx(flatten)]
    promise: Promise,
    version_id: Option<VersionId>,
    current: Option<u64>,
    newest: Option<u64>,
    pinned: bool,
    needs_hashing: bool,
    deleted_at: Option<Timestamp>,
    retracted_up_to: u64,
}

#[derive(FromRow)]
struct OldVersion {
    id: VersionId,
    number: u64,
    published_at: Timestamp,
    files: u64,
    size: u64,
    imported: bool,
    warnings: String,
    /// What was served.
    inventory: Vec<u8>,
    /// What was published, if a hidden account's files had been taken out since.
    whole_inventory: Option<Vec<u8>>,
    changes: Option<String>,
}

#[derive(FromRow)]
struct OldProof {
    #[sqlx(flatten)]
    proof: StoredProof,
    /// Whether the served inventory left the account out.
    withheld: bool,
}

impl Database {
    pub(super) async fn has_unfiled_tables(&self) -> Result<bool> {
        let select = sql!("SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = 'unfiled_versions')");
        Ok(query_scalar(select).fetch_one(&self.writer).await?)
    }

    pub(super) async fn move_into_ledger(&self) -> Result<()> {
        let mut write = self.write().await?;
        // A new database has gone through the same migrations, and must not pass its emptiness off as decisions.
        let is_used = sql!(
            "SELECT EXISTS (SELECT 1 FROM accounts) OR EXISTS (SELECT 1 FROM blocked)
            OR EXISTS (SELECT 1 FROM targets) OR EXISTS (SELECT 1 FROM hostnames)"
        );
        if query_scalar(is_used).fetch_one(&mut *write).await? {
            let select = sql!("SELECT keep_versions, keep_daily, keep_within, keep_deleted, was_named FROM retention");
            let retention = query_as(select).fetch_one(&mut *write).await?;
            file_sites(&mut write, retention).await?;
            file_accounts(&mut write).await?;
            let setup = write.setup().await?;
            file(
                &mut write,
                Key::MIRROR,
                MirrorDecisions {
                    setup,
                    retention,
                    ..MirrorDecisions::default()
                },
            )
            .await?;
        }
        let drop_tables = sql!("DROP TABLE unfiled_proofs; DROP TABLE unfiled_versions; DROP TABLE unfiled_logs");
        write.run(query(drop_tables)).await?;
        write.commit().await
    }
}

/// Gives the decisions the lowest revision, so that any file which exists overrules them.
async fn file<T: Decisions>(write: &mut Write<'_>, key: Key, decided: T) -> Result<()> {
    let ledger = write.database.ledger.clone();
    let existing = unblock(move || if_sound(ledger.decisions::<T>(key))).await?.flatten();
    let old = Revised { revision: 1, decided };
    match existing {
        Some(_) => write.save_copy(key, &old).await.map(drop),
        None if old.decided == T::default() => Ok(()),
        None => write.save(key, &old).await,
    }
}

async fn file_sites(write: &mut Write<'_>, default: Promise) -> Result<()> {
    let select = sql!(
        "SELECT s.id, did, rkey, keep_versions, keep_daily, keep_within, keep_deleted, was_named,
            version_id, pinned, needs_hashing, deleted_at, retracted_up_to,
            (SELECT number FROM versions WHERE id = s.version_id) AS current,
            (SELECT max(number) FROM versions WHERE site_id = s.id) AS newest
        FROM sites s"
    );
    let mut drafts = Vec::new();
    for site in query_as::<OldSite>(select).fetch_all(&mut **write).await? {
        let select = query_scalar(sql!("SELECT id FROM versions WHERE site_id = ? ORDER BY number")).bind(site.id);
        for version in select.fetch_all(&mut **write).await? {
            drafts.extend(file_version(write, &site, version).await?);
            if drafts.len() >= BATCH {
                keep_all(&write.database.ledger, std::mem::take(&mut drafts)).await?;
            }
        }
        let is_retracted = |number: &u64| *number <= site.retracted_up_to && !site.pinned;
        let decided = SiteDecisions {
            retention: Some(site.promise).filter(|promise| *promise != default),
            pinned: if site.pinned { site.current } else { None },
            deleted_at: site.deleted_at,
            retracted_up_to: site.retracted_up_to,
            confirmed: site.current.filter(is_retracted),
            ..SiteDecisions::default()
        };
        file(write, Key::of_site(&site.name), decided).await?;
    }
    Ok(keep_all(&write.database.ledger, drafts).await?)
}

async fn keep_all(ledger: &Ledger, drafts: Vec<Draft>) -> Result<(), DiskError> {
    let ledger = ledger.clone();
    unblock(move || {
        let paths = Vec::from_iter(drafts.iter().map(|draft| draft.path().to_owned()));
        disk::flush_all(ledger.root(), &paths)?;
        let mut directories = BTreeSet::new();
        for draft in drafts {
            directories.extend(ledger.keep(draft)?);
        }
        disk::flush_all(ledger.root(), &Vec::from_iter(directories))
    })
    .await
}

/// Indexes one version in the new tables. Returns the draft of its file, unless that exists.
async fn file_version(write: &mut Write<'_>, site: &OldSite, id: VersionId) -> Result<Option<Draft>> {
    let select = sql!(
        "SELECT id, number, published_at, files, size, imported, warnings, inventory, whole_inventory, changes
        FROM versions JOIN unfiled_versions USING (id) WHERE id = ?"
    );
    let old: OldVersion = query_as(select).bind(id).fetch_one(&mut **write).await?;
    let select = sql!("SELECT did, rev, document, car, withheld FROM unfiled_proofs WHERE version_id = ? ORDER BY did");
    let proofs: Vec<OldProof> = query_as(select).bind(id).fetch_all(&mut **write).await?;
    // Just after a pin, the directory may still hold another version. The builder then finds out for itself.
    if site.version_id == Some(id) && !(site.pinned && site.needs_hashing) {
        record_tree(write, site, &old, &proofs).await?;
    }

    let published = old.whole_inventory.as_ref().unwrap_or(&old.inventory);
    let inventory = serde_ipld_dagcbor::from_slice::<Inventory>(published).ok();
    let blobs = match &inventory {
        Some(inventory) => inventory.blobs(),
        None => indexed_blobs(write, site.id, old.number).await?,
    };
    let reencoded = inventory
        .as_ref()
        .and_then(|inventory| encode_inventory(inventory).ok());
    let (proofs, gaps) = proofs_of_published(&site.name, proofs, inventory.as_ref());
    let summary = Summary {
        did: site.name.did.clone(),
        rkey: site.name.rkey.clone(),
        epoch: 0,
        number: old.number,
        published_at: old.published_at,
        files: old.files,
        size: old.size,
        accounts: proofs.iter().map(StoredProof::contributor).collect(),
        gaps,
        imported: old.imported,
        withdrawn: site.current.is_none() && site.newest == Some(old.number) && old.number > site.retracted_up_to,
    };
    let mark = query(sql!("UPDATE versions SET is_withdrawn = ? WHERE id = ?"))
        .bind(summary.withdrawn)
        .bind(old.id);
    write.run(mark).await?;
    for account in &summary.accounts {
        let index = query(sql!(
            "INSERT OR IGNORE INTO version_accounts (version_id, did) VALUES (?, ?)"
        ));
        write.run(index.bind(old.id).bind(&account.did)).await?;
    }

    let version = NewVersion {
        summary,
        blobs,
        // A damaged inventory is carried over as it is, for `verify` to report.
        inventory: reencoded.unwrap_or_else(|| published.clone()),
        proofs,
        changes: old.changes.and_then(|json| serde_json::from_str(&json).ok()),
        lacks: Vec::new(),
    };
    let ledger = write.database.ledger.clone();
    let draft = move || {
        let name = version.summary.name();
        let decided = if_sound(ledger.decisions::<SiteDecisions>(name.site))?.flatten();
        if decided.is_some_and(|site| site.decided.is_gone(name)) {
            return Ok(None);
        }
        match if_sound(ledger.summary(name))? {
            None => Ok(Some(ledger.draft(&version)?)),
            Some(filed) if filed.published_at == version.summary.published_at => Ok(None),
            Some(filed) => Err(StoreError::TwoHistories {
                site: filed.site(),
                number: filed.number,
            }),
        }
    };
    unblock(draft).await
}

async fn record_tree(write: &mut Write<'_>, site: &OldSite, old: &OldVersion, proofs: &[OldProof]) -> Result<()> {
    let own = proofs
        .iter()
        .find(|old| old.proof.did == site.name.did)
        .and_then(|own| own.proof.open().ok());
    let settings = own.and_then(|own| proof::settings(&site.name, &[own]).ok());
    let inventory = serde_ipld_dagcbor::from_slice(&old.inventory).ok();
    let (Some(settings), Some(inventory)) = (settings, inventory) else {
        return Ok(());
    };
    let accounts = proofs
        .iter()
        .filter(|old| !old.withheld)
        .map(|old| old.proof.did.clone())
        .collect();
    TreeContent {
        number: old.number,
        accounts,
        inventory,
        settings,
    }
    .record(write, site.id, old.warnings.clone())
    .await
}

/// Returns the proofs that go with the published inventory, and the accounts whose files it lacks.
///
/// The proof of a withheld account belongs to it if the account was hidden afterwards. If the account was hidden
/// when the version was imported, its files were never there.
fn proofs_of_published(
    site: &SiteName,
    proofs: Vec<OldProof>,
    inventory: Option<&Inventory>,
) -> (Vec<StoredProof>, BTreeSet<Did>) {
    let layout_of = |proofs: &[OldProof]| {
        let opened: Vec<Proof> = proofs.iter().filter_map(|old| old.proof.open().ok()).collect();
        expand(&proof::gather(site, &opened, Limits::NONE).ok()?).ok()
    };
    let mut proofs = proofs;
    let mut layout = layout_of(&proofs);
    if let (Some(whole), Some(inventory)) = (&layout, inventory) {
        let lacking = whole
            .files
            .iter()
            .filter(|(path, _)| !inventory.files.contains_key(*path));
        let never_there = BTreeSet::from_iter(lacking.map(|(_, owned)| owned.owner.clone()));
        if !never_there.is_empty() {
            proofs.retain(|old| !(old.withheld && never_there.contains(&old.proof.did)));
            layout = layout_of(&proofs);
        }
    }
    let gaps = layout.map(|layout| layout.missing_accounts()).unwrap_or_default();
    (proofs.into_iter().map(|old| old.proof).collect(), gaps)
}

async fn indexed_blobs(write: &mut Write<'_>, site: SiteId, number: u64) -> Result<BTreeSet<Cid>> {
    let select = sql!("SELECT cid FROM blob_uses WHERE site_id = ?1 AND ?2 BETWEEN first AND coalesce(last, ?2)");
    Ok(query_scalar(select)
        .bind(site)
        .bind(signed(number))
        .fetch_all(&mut **write)
        .await?
        .into_iter()
        .collect())
}

async fn file_accounts(write: &mut Write<'_>) -> Result<()> {
    #[derive(FromRow)]
    struct OldIdentity {
        handle: Option<Handle>,
        claimed_handle: Option<Handle>,
        log: Option<Vec<u8>>,
        is_log_imported: bool,
    }
    let select = sql!(
        "SELECT did FROM accounts WHERE rev IS NOT NULL
        UNION SELECT did FROM sites UNION SELECT did FROM version_accounts UNION SELECT did FROM blocked"
    );
    for did in query_scalar::<Did>(select).fetch_all(&mut **write).await? {
        let key = Key::of_account(&did);
        let select = sql!(
            "SELECT handle, claimed_handle, log, fetched_at IS 0 AS is_log_imported
            FROM accounts LEFT JOIN unfiled_logs USING (did) WHERE did = ?"
        );
        if let Some(old) = query_as::<OldIdentity>(select)
            .bind(&did)
            .fetch_optional(&mut **write)
            .await?
        {
            let OldIdentity {
                handle,
                claimed_handle,
                log,
                is_log_imported,
            } = old;
            let audit_log = log.map(|log| String::from_utf8_lossy(&log).into_owned());
            file(
                write,
                key,
                Identity {
                    handle,
                    claimed_handle,
                    audit_log,
                    is_log_imported,
                },
            )
            .await?;
        }

        // These databases do not say which blocks came from `purge`. One that has left no version counts as such.
        let select = sql!(
            "SELECT rkey, NOT EXISTS (SELECT 1 FROM sites s JOIN versions v ON v.site_id = s.id
            WHERE s.did = b.did AND b.rkey IN ('*', s.rkey)) FROM blocked b WHERE did = ?"
        );
        let blocks: Vec<(String, bool)> = query_as(select).bind(&did).fetch_all(&mut **write).await?;
        let mut decided = AccountDecisions {
            did: None,
            blocked: blocks.iter().map(|(rkey, _)| rkey.clone()).collect(),
            purged: blocks
                .into_iter()
                .filter(|(_, is_purged)| *is_purged)
                .map(|(rkey, _)| rkey)
                .collect(),
            labels: write.labels_of(&did).await?,
            status: write.hiding_status(&did).await?,
        };
        if decided != AccountDecisions::default() {
            decided.did = Some(did);
        }
        let blocked = decided.blocked.clone();
        file(write, key, decided).await?;
        // After a return to an older release, it is the database that has the later blocks.
        if !blocked.is_empty() {
            write
                .decide(key, |account: &mut AccountDecisions| account.blocked.extend(blocked))
                .await?;
        }
    }
    Ok(())
}
