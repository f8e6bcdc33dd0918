//! Reading kept versions, from one snapshot of the database.

use sqlx::{FromRow, query_as, query_scalar};

use super::facts::{account_facts, select_sites};
use super::{Result, Snapshot, StoreError};
use crate::atproto::{Cid, Did, Rev};
use crate::clock::Timestamp;
use crate::data::desired::{AccountFacts, SiteFacts};
use crate::wisp::SiteName;
use crate::wisp::inventory::{Changes, Inventory};
use crate::wisp::proof::Proof;

/// A site that the mirror holds. It may be served, hidden, or deleted and kept for its history.
#[derive(Clone, Debug, FromRow)]
pub struct KeptSite {
    pub id: i64,
    #[sqlx(flatten)]
    pub name: SiteName,
    pub deleted_at: Option<Timestamp>,
    /// The number of its last version from before it was last deleted, or 0.
    pub retracted_up_to: u64,
    #[sqlx(flatten)]
    pub facts: SiteFacts,
    /// The mtime that its directory should have.
    pub mtime: i64,
    /// Whether a build of the site is running or about to start.
    pub is_busy: bool,
}

impl KeptSite {
    /// Whether the site should be in `sites/`.
    pub fn is_servable(&self) -> bool {
        self.facts.desired().version().is_some()
    }
}

/// One version in a site's history.
#[derive(Clone, Debug, FromRow)]
pub struct Version {
    pub id: i64,
    pub number: u64,
    pub published_at: Timestamp,
    pub files: u64,
    pub size: u64,
    pub imported: bool,
    changes: Option<String>,
}

/// The signed commit, MST nodes and records of one account that a version was built from.
#[derive(Debug, FromRow)]
pub struct StoredProof {
    pub did: Did,
    pub rev: Rev,
    /// Whether the version leaves out this account's content.
    pub withheld: bool,
    #[sqlx(flatten)]
    account: AccountFacts,
    is_pinned: bool,
    document: Vec<u8>,
    car: Vec<u8>,
}

impl StoredProof {
    /// Whether the account is hidden now.
    pub fn is_hidden(&self) -> bool {
        self.account.is_withheld(self.is_pinned)
    }

    /// Parses the proof, and checks its signature again.
    pub fn open(&self) -> Result<Proof> {
        Proof::open(&self.did, self.document.clone().into(), &self.car).map_err(StoreError::damaged)
    }
}

macro_rules! kept_sites {
    ($rest:literal) => {
        select_sites!(
            "s.id, s.did, s.rkey, s.deleted_at, s.retracted_up_to, s.mtime,
             s.running OR s.due_at IS 0 AS is_busy",
            $rest
        )
    };
}

impl Snapshot {
    pub async fn kept_sites(&mut self) -> Result<Vec<KeptSite>> {
        Ok(query_as(kept_sites!("ORDER BY s.did, s.rkey")).fetch_all(&mut *self.0).await?)
    }

    pub async fn kept_site(&mut self, site: &SiteName) -> Result<Option<KeptSite>> {
        let select = query_as(kept_sites!("WHERE s.did = ? AND s.rkey = ?")).bind(&site.did).bind(&site.rkey);
        Ok(select.fetch_optional(&mut *self.0).await?)
    }

    /// Returns a site's versions, oldest first.
    pub async fn versions(&mut self, site_id: i64) -> Result<Vec<Version>> {
        let select = "SELECT id, number, published_at, files, size, imported, changes FROM versions WHERE site_id = ? ORDER BY number";
        Ok(query_as(select).bind(site_id).fetch_all(&mut *self.0).await?)
    }

    /// Returns the versions with what each changed, oldest first.
    pub async fn history(&mut self, versions: Vec<Version>) -> Result<Vec<(Version, Option<Changes>)>> {
        let mut history: Vec<(Version, _)> = Vec::new();
        for version in versions {
            let changes = self.changes(&version, history.last().map(|(earlier, _)| earlier)).await?;
            history.push((version, changes));
        }
        Ok(history)
    }

    /// Returns the files and directories that are served for a version, without the content of hidden accounts.
    pub async fn inventory(&mut self, version_id: i64) -> Result<Inventory> {
        self.read_inventory("SELECT inventory FROM versions WHERE id = ?", version_id).await
    }

    /// Returns a version's inventory as it was published, including the content of accounts that have
    /// been hidden since.
    pub async fn whole_inventory(&mut self, version_id: i64) -> Result<Inventory> {
        self.read_inventory("SELECT coalesce(whole_inventory, inventory) FROM versions WHERE id = ?", version_id).await
    }

    /// Like [`Self::whole_inventory`], but returns `None` if the served inventory leaves nothing out.
    pub async fn unreduced_inventory(&mut self, version_id: i64) -> Result<Option<Inventory>> {
        let is_reduced = query_scalar("SELECT whole_inventory IS NOT NULL FROM versions WHERE id = ?").bind(version_id);
        if is_reduced.fetch_one(&mut *self.0).await? {
            self.whole_inventory(version_id).await.map(Some)
        } else {
            Ok(None)
        }
    }

    async fn read_inventory(&mut self, select: &'static str, version_id: i64) -> Result<Inventory> {
        let stored: Vec<u8> = query_scalar(select).bind(version_id).fetch_one(&mut *self.0).await?;
        serde_ipld_dagcbor::from_slice(&stored).map_err(StoreError::damaged)
    }

    /// Returns what a version added, changed and removed. If its row has no stored changes, they are computed against
    /// `earlier`, the previous version. Returns `None` if that is needed and is no longer kept.
    async fn changes(&mut self, version: &Version, earlier: Option<&Version>) -> Result<Option<Changes>> {
        let before = match (&version.changes, earlier) {
            (Some(stored), _) => return serde_json::from_str(stored).map_err(StoreError::damaged),
            (None, Some(earlier)) => self.whole_inventory(earlier.id).await?,
            (None, None) if version.number == 1 => Inventory::default(),
            (None, None) => return Ok(None),
        };
        Ok(Some(self.whole_inventory(version.id).await?.changes_since(&before)))
    }

    pub async fn proofs(&mut self, version_id: i64) -> Result<Vec<StoredProof>> {
        let select = concat!(
            "SELECT p.*, EXISTS (SELECT 1 FROM sites s WHERE s.version_id = p.version_id AND pinned) AS is_pinned, ",
            account_facts!(),
            " FROM version_proofs p JOIN accounts a USING (did) WHERE version_id = ? ORDER BY did"
        );
        Ok(query_as(select).bind(version_id).fetch_all(&mut *self.0).await?)
    }

    /// The accounts that a version draws on and that are not hidden, each with the revision that it was built from.
    pub async fn visible_contributors(&mut self, version_id: i64, is_pinned: bool) -> Result<Vec<(Did, Rev)>> {
        #[derive(FromRow)]
        struct Row {
            did: Did,
            rev: Rev,
            #[sqlx(flatten)]
            account: AccountFacts,
        }
        let select = concat!(
            "SELECT did, p.rev, ",
            account_facts!(),
            " FROM version_proofs p JOIN accounts a USING (did) WHERE version_id = ? ORDER BY did"
        );
        let rows: Vec<Row> = query_as(select).bind(version_id).fetch_all(&mut *self.0).await?;
        Ok(rows.into_iter().filter(|row| !row.account.is_withheld(is_pinned)).map(|row| (row.did, row.rev)).collect())
    }

    pub async fn published_at(&mut self, version_id: i64) -> Result<Timestamp> {
        Ok(query_scalar("SELECT published_at FROM versions WHERE id = ?")
            .bind(version_id)
            .fetch_one(&mut *self.0)
            .await?)
    }

    /// The id of the site's newest version.
    pub async fn newest_version(&mut self, site_id: i64) -> Result<Option<i64>> {
        let select =
            query_scalar("SELECT id FROM versions WHERE site_id = ? ORDER BY number DESC LIMIT 1").bind(site_id);
        Ok(select.fetch_optional(&mut *self.0).await?)
    }

    pub async fn is_blob_used(&mut self, cid: Cid) -> Result<bool> {
        Ok(query_scalar("SELECT EXISTS (SELECT 1 FROM blob_uses WHERE cid = ?)")
            .bind(cid)
            .fetch_one(&mut *self.0)
            .await?)
    }
}
