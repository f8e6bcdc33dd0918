//! The labelers that are followed, and those of their labels that hide an account or a site.
//!
//! Labels can arrive out of order and more than once. So the table keeps the latest label for each subject, labeler
//! and value, even if it is a negation or has expired. An older label then cannot come back into force.
//!
//! Every change to the table goes through [`change_labels`], which also tells the ledger and queues the sites.

use sqlx::FromRow;

use super::accounts::apply_visibility;
use super::columns::json_list;
use super::facts::{Visibility, select_sites, visibility};
use super::site_state::{Reason, Sites};
use super::sql::{Query, query, query_as, query_scalar, sql};
use super::{Labels, Result, Serving, Target, Topic, Write};
use crate::atproto::label::Label;
use crate::atproto::{Did, Handle};
use crate::clock::{Timestamp, network};
use crate::data::desired::SiteFacts;
use crate::wisp::SiteName;

/// A row of `labelers`.
#[derive(Clone, Debug, FromRow, serde::Serialize)]
pub struct LabelerState {
    pub did: Did,
    /// The position that we have reached in its stream.
    pub cursor: i64,
    /// Whether its history has been read to the end.
    pub has_caught_up: bool,
    /// Why it cannot be followed at present.
    pub error: Option<String>,
}

impl LabelerState {
    pub fn describe(&self) -> String {
        if let Some(error) = &self.error {
            return format!("cannot be followed, so its stored labels stand: {error}");
        }
        let progress = if self.has_caught_up { "followed" } else { "catching up" };
        format!("{progress} at cursor {}", self.cursor)
    }
}

impl Labels {
    pub async fn labelers(&self) -> Result<Vec<LabelerState>> {
        let select = query_as(sql!("SELECT * FROM labelers"));
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    pub async fn update_labeler(&self, state: &LabelerState) -> Result<()> {
        let update = sql!("UPDATE labelers SET cursor = ?, has_caught_up = ?, error = ? WHERE did = ?");
        let update = query(update)
            .bind(state.cursor)
            .bind(state.has_caught_up)
            .bind(&state.error)
            .bind(&state.did);
        self.database.execute(update).await?;
        Ok(())
    }

    /// Stores which labelers this run follows, and which values hide. Lifts the labels of any other labeler or value.
    pub async fn set_labelers(&self, labelers: &[Did], values: &[String]) -> Result<()> {
        let labelers = json_list(labelers.iter().map(Did::as_str));
        let values = json_list(values.iter().map(String::as_str));

        let mut write = self.database.write().await?;
        lift_other_labels(&mut write, &labelers, &values).await?;
        replace_labelers(&mut write, &labelers, &values).await?;
        write.save_setup().await?;
        write.commit_and_announce(Topic::Links).await
    }

    /// Stores a label unless a later one is stored.
    ///
    /// With `wins_ties`, it also replaces a label of the same date. That is for labels from the stream, which come in
    /// the labeler's own order.
    pub async fn store_label(&self, labeler: &Did, subject: &Target, label: &Label, wins_ties: bool) -> Result<()> {
        let is_active = !label.is_negation && label.expires_at.is_none_or(|time| time > network::date());
        // The last line makes a repeated label change no row, so that it queues no site.
        let upsert = sql!(
            "INSERT INTO labels (did, rkey, labeler, value, created_at, expires_at, is_active)
             VALUES (?1, coalesce(?2, '*'), ?3, ?4, ?5, ?6, ?7)
             ON CONFLICT DO UPDATE
             SET created_at = ?5, expires_at = ?6, is_active = ?7
             WHERE (created_at < ?5 OR (created_at = ?5 AND ?8))
               AND (created_at, expires_at, is_active) IS NOT (?5, ?6, ?7)"
        );
        let upsert = query(upsert)
            .bind(&subject.did)
            .bind(&subject.rkey)
            .bind(labeler)
            .bind(&label.value)
            .bind(label.created_at)
            .bind(label.expires_at)
            .bind(is_active)
            .bind(wins_ties);

        let mut write = self.database.write().await?;
        let affects_mirror = change_labels(&mut write, vec![subject.clone()], upsert).await?;
        let topic = if affects_mirror { Topic::Links } else { Topic::Queues };
        write.commit_and_announce(topic).await?;

        if label.expires_at.is_some() {
            self.database.announce(Topic::Labels);
        }
        Ok(())
    }

    /// Lifts the labels that have expired. Returns when the next one expires.
    pub async fn expire_labels(&self) -> Result<Option<Timestamp>> {
        let now = network::date();
        let next_expiry = self.next_expiry().await?;
        if next_expiry.is_some_and(|time| time <= now) {
            let mut write = self.database.write().await?;
            lift_expired_labels(&mut write, now).await?;
            write.commit_and_announce(Topic::Links).await?;
        }
        self.next_expiry().await
    }

    async fn next_expiry(&self) -> Result<Option<Timestamp>> {
        let select = sql!("SELECT min(expires_at) FROM labels WHERE is_active AND expires_at IS NOT NULL");
        Ok(query_scalar(select).fetch_one(&self.database.readers).await?)
    }
}

impl Serving {
    /// The sites that a label hides, each with its account's handle. Their host names answer with status 451.
    pub async fn labelled_sites(&self) -> Result<Vec<(SiteName, Option<Handle>)>> {
        /// A site whose account has an active label, which may be on another of its sites.
        #[derive(FromRow)]
        struct MaybeLabelledSite {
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
        let sites: Vec<MaybeLabelledSite> = query_as(select).fetch_all(&self.database.readers).await?;

        let labelled = sites
            .into_iter()
            .filter(|site| site.facts.any_label().is_some())
            .map(|site| (site.name, site.handle))
            .collect();
        Ok(labelled)
    }
}

/// Deletes the labels whose labeler or value is not in these JSON lists.
async fn lift_other_labels(write: &mut Write<'_>, labelers: &str, values: &str) -> Result<()> {
    let select = sql!(
        "SELECT DISTINCT did, nullif(rkey, '*') AS rkey
         FROM labels
         WHERE is_active
           AND did IN (SELECT did FROM accounts)
           AND (
               labeler NOT IN (SELECT value FROM json_each(?1))
               OR value NOT IN (SELECT j.value FROM json_each(?2) j)
           )"
    );
    let select = query_as(select).bind(labelers).bind(values);
    let subjects = select.fetch_all(&mut **write).await?;

    let delete = sql!(
        "DELETE FROM labels
         WHERE labeler NOT IN (SELECT value FROM json_each(?1))
            OR value NOT IN (SELECT j.value FROM json_each(?2) j)"
    );
    let delete = query(delete).bind(labelers).bind(values);
    change_labels(write, subjects, delete).await?;
    Ok(())
}

/// Makes the table `labelers` agree with these JSON lists.
async fn replace_labelers(write: &mut Write<'_>, labelers: &str, values: &str) -> Result<()> {
    // If a value is new, a labeler's history is read again, since its labels with that value were not stored.
    let replace = sql!(
        "DELETE FROM labelers
         WHERE did NOT IN (SELECT value FROM json_each(?1));

         UPDATE labelers
         SET cursor = 0, has_caught_up = 0
         WHERE EXISTS (SELECT value FROM json_each(?2) EXCEPT SELECT value FROM json_each(hidden_values));

         INSERT INTO labelers (did, hidden_values)
         SELECT value, ?2 FROM json_each(?1) WHERE true
         ON CONFLICT DO UPDATE SET hidden_values = ?2"
    );
    let replace = query(replace).bind(labelers).bind(values);
    write.run(replace).await?;
    Ok(())
}

async fn lift_expired_labels(write: &mut Write<'_>, now: Timestamp) -> Result<()> {
    let select = sql!("SELECT did, nullif(rkey, '*') AS rkey FROM labels WHERE is_active AND expires_at <= ?");
    let select = query_as(select).bind(now);
    let subjects = select.fetch_all(&mut **write).await?;

    let expire = sql!("UPDATE labels SET is_active = 0 WHERE is_active AND expires_at <= ?");
    let expire = query(expire).bind(now);
    change_labels(write, subjects, expire).await?;
    Ok(())
}

/// The subject of a label, whose account has a row.
struct KnownSubject {
    subject: Target,
    /// The account's visibility before the labels changed.
    before: Visibility,
}

/// Runs a statement that changes the labels on these subjects, and queues the sites that this hides or shows.
/// Returns whether a label has changed and the mirror knows any of the accounts.
async fn change_labels(write: &mut Write<'_>, subjects: Vec<Target>, change: Query<'_>) -> Result<bool> {
    let mut known = Vec::new();
    for subject in subjects {
        let find = query_scalar(sql!("SELECT EXISTS (SELECT 1 FROM accounts WHERE did = ?)")).bind(&subject.did);
        let is_known: bool = find.fetch_one(&mut **write).await?;
        if is_known {
            let before = visibility(write, &subject.did).await?;
            known.push(KnownSubject { subject, before });
        }
    }

    let changed_rows = write.run(change).await?;
    if changed_rows == 0 {
        return Ok(false);
    }

    for KnownSubject { subject, before } in &known {
        write.save_what_hides(&subject.did).await?;
        match &subject.rkey {
            Some(rkey) => {
                let site = Sites::Named(&subject.did, rkey);
                write.requeue(site, Reason::VisibilityChanged).await?;
            }
            None => apply_visibility(write, &subject.did, *before).await?,
        }
    }
    Ok(!known.is_empty())
}
