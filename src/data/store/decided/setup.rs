//! Writes the options of the last `run` or `sync` to the mirror's file.
//!
//! Later commands go by those options, so they must outlast the database. `catch_up/mirror.rs` goes the other way,
//! from the file to the tables.

use std::collections::BTreeMap;

use sqlx::FromRow;

use crate::data::ledger::Key;
use crate::data::ledger::decisions::{MirrorDecisions, Setup};
use crate::data::store::sql::{query_as, query_scalar, sql};
use crate::data::store::{Result, StoreError, Write};

#[derive(FromRow)]
struct LabelerValuesRow {
    did: String,
    /// A JSON list of the label values that hide.
    hidden_values: String,
}

impl Write<'_> {
    /// Writes the targets, exclusions, labelers, host names and bucket to the mirror's file.
    pub async fn save_setup(&mut self) -> Result<()> {
        let setup = self.setup().await?;
        let change = |mirror: &mut MirrorDecisions| mirror.setup = setup;
        self.decide(Key::MIRROR, change).await?;
        Ok(())
    }

    /// Reads the setup from the tables. Its lists are sorted, so that the same setup always makes the same file.
    pub async fn setup(&mut self) -> Result<Setup> {
        let labelers = self.hidden_values_by_labeler().await?;

        let select = sql!("SELECT did || '/' || rkey FROM targets ORDER BY did, rkey");
        let targets = query_scalar(select).fetch_all(&mut **self).await?;

        let select = sql!("SELECT handle, did FROM target_handles");
        let target_handles: Vec<(String, String)> = query_as(select).fetch_all(&mut **self).await?;

        let select = sql!("SELECT pattern FROM exclusions ORDER BY pattern");
        let exclusions = query_scalar(select).fetch_all(&mut **self).await?;

        let select = sql!("SELECT name, did || '/' || rkey FROM hostnames ORDER BY 1, 2");
        let hosts = query_as(select).fetch_all(&mut **self).await?;

        let select = sql!("SELECT url, endpoint, writer, generation, is_active FROM bucket");
        let bucket = query_as(select).fetch_optional(&mut **self).await?;

        Ok(Setup {
            targets,
            target_handles: target_handles.into_iter().collect(),
            exclusions,
            labelers,
            hosts,
            bucket,
        })
    }

    async fn hidden_values_by_labeler(&mut self) -> Result<BTreeMap<String, Vec<String>>> {
        let select = sql!("SELECT did, hidden_values FROM labelers");
        let rows: Vec<LabelerValuesRow> = query_as(select).fetch_all(&mut **self).await?;

        let mut by_labeler = BTreeMap::new();
        for row in rows {
            let values = serde_json::from_str(&row.hidden_values).map_err(StoreError::damaged)?;
            by_labeler.insert(row.did, values);
        }
        Ok(by_labeler)
    }
}
