//! The labelers that are followed, and those of their labels that hide an account or a site.

use sqlx::FromRow;

use super::accounts::apply_visibility;
use super::columns::json_list;
use super::facts::{select_sites, visibility};
use super::site_state::{Reason, Sites};
use super::sql::{query, query_as, query_scalar, sql};
use super::{Labels, Result, Serving, Target, Topic, Write};
use crate::atproto::label::Label;
use crate::atproto::{Did, Handle, Rkey};
use crate::clock::{Timestamp, network};
use crate::data::desired::SiteFacts;
use crate::wisp::SiteName;

/// A row of `labelers`.
#[derive(Clone, Debug, FromRow, serde::Serialize)]
pub struct LabelerState {
    pub did: Did,
    pub cursor: i64,
    pub has_caught_up: bool,
    pub error: Option<String>,
}

impl LabelerState {
    pub fn describe(&self) -> String {
        match &self.error {
            Some(error) => format!("cannot be followed, so its stored labels stand: {error}"),
            None => {
                format!(
                    "{} at cursor {}",
                    if self.has_caught_up { "followed" } else { "catching up" },
                    self.cursor
                )
            }
        }
    }
}

impl Labels {
    pub async fn labelers(&self) -> Result<Vec<LabelerState>> {
        Ok(query_as(sql!("SELECT * FROM labelers"))
            .fetch_all(&self.database.readers)
            .await?)
    }

    pub async fn update_labeler(&self, state: &LabelerState) -> Result<()> {
        let update = query(sql!(
            "UPDATE labelers SET cursor = ?, has_caught_up = ?, error = ? WHERE did = ?"
        ));
        self.database
            .execute(
                update
                    .bind(state.cursor)
                    .bind(state.has_caught_up)
                    .bind(&state.error)
                    .bind(&state.did),
            )
            .await
            .map(drop)
    }

    /// Lifts the labels of any other labeler or value. A labeler's history is read again if a value is new,
    /// since labels with that value were not stored.
    pub async fn set_labelers(&self, labelers: &[Did], values: &[String]) -> Result<()> {
        let (labelers, values) = (
            json_list(labelers.iter().map(Did::as_str)),
            json_list(values.iter().cloned()),
        );
        let mut write = self.database.write().await?;
        let lift = sql!("DELETE FROM labels
            WHERE labeler NOT IN (SELECT value FROM json_each(?1)) OR value NOT IN (SELECT j.value FROM json_each(?2) j)");
        let lifted = sql!("SELECT DISTINCT did, nullif(rkey, '*') FROM labels WHERE is_active AND did IN (SELECT did FROM accounts)
            AND (labeler NOT IN (SELECT value FROM json_each(?1)) OR value NOT IN (SELECT j.value FROM json_each(?2) j))");
        let subjects = query_as(lifted)
            .bind(&labelers)
            .bind(&values)
            .fetch_all(&mut *write)
            .await?;
        change_labels(&mut write, subjects, query(lift).bind(&labelers).bind(&values)).await?;
        let follow = sql!(
            "DELETE FROM labelers WHERE did NOT IN (SELECT value FROM json_each(?1));
            UPDATE labelers SET cursor = 0, has_caught_up = 0
            WHERE EXISTS (SELECT value FROM json_each(?2) EXCEPT SELECT value FROM json_each(hidden_values));
            INSERT INTO labelers (did, hidden_values) SELECT value, ?2 FROM json_each(?1) WHERE true
            ON CONFLICT DO UPDATE SET hidden_values = ?2"
        );
        write.run(query(follow).bind(&labelers).bind(&values)).await?;
        write.save_setup().await?;
        write.commit_and_announce(Topic::Links).await
    }

    /// Stores a label unless a later one is stored. `wins_ties` is for the stream, whose order is the labeler's own.
    pub async fn store_label(&self, labeler: &Did, subject: &Target, label: &Label, wins_ties: bool) -> Result<()> {
        let is_active = !label.is_negation && label.expires_at.is_none_or(|time| time > network::date());
        let store = sql!("INSERT INTO labels (did, rkey, labeler, value, created_at, expires_at, is_active)
                 VALUES (?1, coalesce(?2, '*'), ?3, ?4, ?5, ?6, ?7)
            ON CONFLICT DO UPDATE SET created_at = ?5, expires_at = ?6, is_active = ?7
            WHERE (created_at < ?5 OR (created_at = ?5 AND ?8)) AND (created_at, expires_at, is_active) IS NOT (?5, ?6, ?7)");
        let store = query(store)
            .bind(&subject.did)
            .bind(&subject.rkey)
            .bind(labeler)
            .bind(&label.value);
        let store = store
            .bind(label.created_at)
            .bind(label.expires_at)
            .bind(is_active)
            .bind(wins_ties);
        let mut write = self.database.write().await?;
        let has_sites = change_labels(&mut write, vec![(subject.did.clone(), subject.rkey.clone())], store).await?;
        write
            .commit_and_announce(if has_sites { Topic::Links } else { Topic::Queues })
            .await?;
        if label.expires_at.is_some() {
            self.database.announce(Topic::Labels);
        }
        Ok(())
    }

    /// Lifts the labels whose time is up. Returns when the next one's is.
    pub async fn expire_labels(&self) -> Result<Option<Timestamp>> {
        let next = async || -> Result<Option<Timestamp>> {
            let select = sql!("SELECT min(expires_at) FROM labels WHERE is_active AND expires_at IS NOT NULL");
            Ok(query_scalar(select).fetch_one(&self.database.readers).await?)
        };
        let now = network::date();
        if next().await?.is_some_and(|time| time <= now) {
            let mut write = self.database.write().await?;
            let expired = sql!("SELECT did, nullif(rkey, '*') FROM labels WHERE is_active AND expires_at <= ?");
            let subjects = query_as(expired).bind(now).fetch_all(&mut *write).await?;
            let expire = query(sql!(
                "UPDATE labels SET is_active = 0 WHERE is_active AND expires_at <= ?"
            ))
            .bind(now);
            change_labels(&mut write, subjects, expire).await?;
            write.commit_and_announce(Topic::Links).await?;
        }
        next().await
    }
}

impl Serving {
    /// The sites whose host names answer 451, each with its handle.
    pub async fn labelled_sites(&self) -> Result<Vec<(SiteName, Option<Handle>)>> {
        #[derive(FromRow)]
        struct Row {
            #[sqlx(flatten)]
            name: SiteName,
            #[sqlx(flatten)]
            facts: SiteFacts,
            handle: Option<Handle>,
        }
        let select = select_sites!(
            "s.did, s.rkey, a.handle",
            "WHERE EXISTS (SELECT 1 FROM labels l WHERE l.did = s.did AND is_active)"
        );
        let sites: Vec<Row> = query_as(select).fetch_all(&self.database.readers).await?;
        Ok(sites
            .into_iter()
            .filter(|site| site.facts.any_label().is_some())
            .map(|site| (site.name, site.handle))
            .collect())
    }
}

/// Runs a statement that changes the labels on these subjects, and queues the sites that this hides or shows.
/// Returns whether the mirror knows any of the accounts.
async fn change_labels(
    write: &mut Write<'_>,
    subjects: Vec<(Did, Option<Rkey>)>,
    change: super::sql::Query<'_>,
) -> Result<bool> {
    let mut known = Vec::new();
    for (did, rkey) in subjects {
        let is_known = query_scalar(sql!("SELECT EXISTS (SELECT 1 FROM accounts WHERE did = ?)")).bind(&did);
        if is_known.fetch_one(&mut **write).await? {
            known.push((visibility(write, &did).await?, did, rkey));
        }
    }
    if write.run(change).await? == 0 {
        return Ok(false);
    }
    for (before, did, rkey) in &known {
        write.save_what_hides(did).await?;
        match rkey {
            Some(rkey) => {
                write
                    .requeue(Sites::Named(did, rkey), Reason::VisibilityChanged)
                    .await?
            }
            None => apply_visibility(write, did, *before).await?,
        }
    }
    Ok(!known.is_empty())
}
