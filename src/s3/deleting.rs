//! Deletes objects so that their bytes are gone, or says why they are not.
//!
//! Three things can leave the bytes in place while the store seems to agree. The store may lack the bulk delete. A bulk
//! delete may reach other keys than reads and writes do. And a versioned bucket only hides an object behind a marker.

use std::collections::HashSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Method, StatusCode};
use md5::Md5;
use quick_xml::escape::escape;
use serde::Deserialize;

use super::error::Failure;
use super::listing::ListedVersion;
use super::patience::Patience;
use super::request::{Request, header_text};
use super::{Bucket, Result, S3Error};

/// The most that one bulk delete may name.
const BATCH_SIZE: usize = 1000;
const REQUESTS_AT_ONCE: usize = 16;
/// Each round deletes up to 1,000 versions of a key. This bounds the work if a store lists them for ever.
const MAX_VERSION_ROUNDS: usize = 1000;

/// An object, or one version of it.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Doomed {
    whole_key: String,
    version_id: Option<String>,
}

impl From<ListedVersion> for Doomed {
    fn from(listed: ListedVersion) -> Self {
        Self {
            whole_key: listed.key,
            version_id: Some(listed.version_id),
        }
    }
}

/// What the store did for a deletion.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Effect {
    Removed,
    /// It added a delete marker, so the bucket is versioned.
    Hidden,
}

#[derive(Deserialize)]
struct BulkReport {
    #[serde(default, rename = "Deleted")]
    deleted: Vec<ReportedKey>,
    #[serde(default, rename = "Error")]
    errors: Vec<ReportedKey>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ReportedKey {
    key: String,
    version_id: Option<String>,
    #[serde(default)]
    delete_marker: bool,
    code: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Versioning {
    /// A bucket that has never been versioned has none. A suspended one still has its old versions.
    status: Option<String>,
}

impl Bucket {
    /// Deletes objects with all of their versions. An object that is gone already is no failure.
    pub async fn delete(&self, keys: &[String]) -> Result<()> {
        for batch in keys.chunks(BATCH_SIZE) {
            self.delete_batch(batch).await?;
        }
        Ok(())
    }

    async fn delete_batch(&self, keys: &[String]) -> Result<()> {
        let mut objects = Vec::new();
        for key in keys {
            objects.push(Doomed {
                whole_key: self.path(key)?.into(),
                version_id: None,
            });
        }

        let mut effect = self.remove(&objects).await.map_err(Failure::into_error)?;
        if self.find_survivor(keys).await?.is_some() {
            effect = self.remove_singly(&objects).await.map_err(Failure::into_error)?;
            if let Some(key) = self.find_survivor(keys).await? {
                return Err(S3Error::Remote(format!("it still has {key} after deleting it")));
            }
        }

        if effect == Effect::Hidden || self.is_versioned().await? {
            self.remove_versions(objects).await.map_err(explain_kept_versions)?;
        }
        Ok(())
    }

    /// Reads the first and the last of the objects. If a deletion has gone astray, it has done so for all of them.
    async fn find_survivor<'a>(&self, keys: &'a [String]) -> Result<Option<&'a String>> {
        let mut samples = Vec::from_iter(keys.first().into_iter().chain(keys.last()));
        samples.dedup();
        for key in samples {
            match self.get(key, None, 0).await {
                Ok(_) | Err(S3Error::Damaged(_)) => return Ok(Some(key)),
                // A key that may not see an absence has to take the store's word.
                Err(S3Error::Absent(_) | S3Error::Denied(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// If the store or our key cannot tell, this says no, and only a delete marker shows that it is versioned.
    async fn is_versioned(&self) -> Result<bool> {
        let request = Request::for_bucket(Method::GET).query("versioning", "");
        let answer = self.document::<Versioning>(&request, "VersioningConfiguration", Patience::BRIEF);
        match answer.await {
            Ok(versioning) => Ok(versioning.status.is_some_and(|status| !status.is_empty())),
            Err(failure) if is_outage(&failure) => Err(failure.into_error()),
            Err(_) => Ok(false),
        }
    }

    async fn remove_versions(&self, mut objects: Vec<Doomed>) -> Result<(), Failure> {
        for _ in 0..MAX_VERSION_ROUNDS {
            let listings = objects.into_iter().map(|object| async move {
                let page = self.version_page(&object.whole_key).await?;
                Ok((object, page))
            });
            let mut listings = stream::iter(listings).buffer_unordered(REQUESTS_AT_ONCE);

            let mut versions = Vec::new();
            let mut markers = Vec::new();
            let mut unfinished = Vec::new();
            while let Some((object, mut page)) = listings.try_next().await? {
                let listed_count = page.versions.len() + page.markers.len();
                page.versions.retain(|listed| listed.key == object.whole_key);
                page.markers.retain(|listed| listed.key == object.whole_key);
                let has_reached_next_key = page.versions.len() + page.markers.len() < listed_count;

                if page.is_truncated && !has_reached_next_key {
                    unfinished.push(object);
                    // While older versions remain, the last marker must go on hiding them.
                    page.markers.drain(..page.markers.len().min(1));
                }
                versions.extend(page.versions.into_iter().map(Doomed::from));
                markers.extend(page.markers.into_iter().map(Doomed::from));
            }

            // Without its marker, an object that could not be removed would be readable again.
            for batch in versions.chunks(BATCH_SIZE).chain(markers.chunks(BATCH_SIZE)) {
                self.remove(batch).await?;
            }
            if unfinished.is_empty() {
                return Ok(());
            }
            objects = unfinished;
        }
        Err(Failure::unlike("a list of versions that ends"))
    }

    /// Tries one bulk delete, and then a single one for each object that the store has not reported as gone.
    async fn remove(&self, objects: &[Doomed]) -> Result<Effect, Failure> {
        let request = bulk_request(objects);
        let report: BulkReport = match self.document(&request, "DeleteResult", Patience::BRIEF).await {
            Ok(report) => report,
            Err(failure) if is_outage(&failure) => return Err(failure),
            Err(_) => return self.remove_singly(objects).await,
        };

        let effect_of_rest = self.remove_singly(&report.unconfirmed(objects)).await?;
        Ok(report.effect().max(effect_of_rest))
    }

    async fn remove_singly(&self, objects: &[Doomed]) -> Result<Effect, Failure> {
        let removals: Vec<_> = objects.iter().map(|object| self.remove_one(object)).collect();
        let mut removals = stream::iter(removals).buffer_unordered(REQUESTS_AT_ONCE);

        let mut overall = Effect::Removed;
        while let Some(effect) = removals.try_next().await? {
            overall = overall.max(effect);
        }
        Ok(overall)
    }

    async fn remove_one(&self, object: &Doomed) -> Result<Effect, Failure> {
        let mut request = Request::for_object(Method::DELETE, &object.whole_key);
        if let Some(version_id) = &object.version_id {
            request = request.query("versionId", version_id);
        }

        let answer = match Patience::BRIEF.retry(|| self.sender.send(&request)).await {
            Ok(answer) => answer,
            Err(failure) if failure.is_absence() || failure.has_code("NoSuchVersion") => return Ok(Effect::Removed),
            Err(failure) => return Err(failure),
        };
        if !answer.body.trim_ascii().is_empty() {
            return Err(Failure::unlike("the receipt for a deletion"));
        }
        match header_text(&answer.headers, "x-amz-delete-marker") {
            Some("true") => Ok(Effect::Hidden),
            _ => Ok(Effect::Removed),
        }
    }
}

impl BulkReport {
    fn effect(&self) -> Effect {
        if self.deleted.iter().any(|reported| reported.delete_marker) {
            Effect::Hidden
        } else {
            Effect::Removed
        }
    }

    /// Those of `asked` that are not said to be gone. Garage reports a key that it never had as an error.
    fn unconfirmed(&self, asked: &[Doomed]) -> Vec<Doomed> {
        let absent = self
            .errors
            .iter()
            .filter(|reported| matches!(reported.code.as_deref(), Some("NoSuchKey" | "NoSuchVersion")));

        let mut gone = HashSet::new();
        for reported in self.deleted.iter().chain(absent) {
            // Some stores name a version although none was asked for.
            gone.insert((reported.key.as_str(), None));
            gone.insert((reported.key.as_str(), reported.version_id.as_deref()));
        }

        let mut unconfirmed = asked.to_vec();
        unconfirmed.retain(|object| !gone.contains(&(object.whole_key.as_str(), object.version_id.as_deref())));
        unconfirmed
    }
}

fn bulk_request(objects: &[Doomed]) -> Request {
    let mut body = String::from(r#"<Delete xmlns="http://s3.amazonaws.com/doc/2006-03-01/">"#);
    for object in objects {
        body += &format!("<Object><Key>{}</Key>", escape(&object.whole_key));
        if let Some(version_id) = &object.version_id {
            body += &format!("<VersionId>{}</VersionId>", escape(version_id));
        }
        body += "</Object>";
    }
    body += "</Delete>";

    Request::for_bucket(Method::POST)
        .query("delete", "")
        .header("content-type", "application/xml")
        .header("content-md5", STANDARD.encode(<Md5 as md5::Digest>::digest(&body)))
        .body(body.into())
}

/// Whether the store is in trouble, as opposed to lacking a call or denying it to us.
fn is_outage(failure: &Failure) -> bool {
    let Some(status) = failure.status else { return true };
    let is_overloaded = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
    is_overloaded && failure.may_pass()
}

fn explain_kept_versions(mut failure: Failure) -> S3Error {
    if !is_outage(&failure) {
        failure.cause = format!(
            "the bucket is versioned and keeps the deleted bytes; allow the key s3:ListBucketVersions and \
             s3:DeleteObjectVersion, and lift any object lock ({})",
            failure.cause
        );
    }
    failure.into_error()
}

#[cfg(test)]
mod tests {
    use super::super::scripted_store::{ScriptedStore, answer, error, object};

    const DELETED: &str = "<Deleted><Key>mirror/a</Key></Deleted>";
    const HIDDEN: &str = "<Deleted><Key>mirror/a</Key><DeleteMarker>true</DeleteMarker></Deleted>";

    fn report(content: &str) -> String {
        answer(200, "", &format!("<DeleteResult>{content}</DeleteResult>"))
    }

    fn report_of_error(code: &str) -> String {
        report(&format!("<Error><Key>mirror/a</Key><Code>{code}</Code></Error>"))
    }

    fn removed() -> String {
        answer(204, "", "")
    }

    fn absent() -> String {
        error(404, "NoSuchKey")
    }

    fn unversioned() -> String {
        answer(200, "", "<VersioningConfiguration/>")
    }

    #[tokio::test]
    async fn a_single_delete_follows_whatever_does_not_prove_the_bulk_delete() {
        let about_another_key = report("<Error><Key>other</Key><Code>NoSuchKey</Code></Error>");
        for (start, expected) in [
            (vec![report(DELETED)], "POST"),
            (vec![report_of_error("NoSuchKey")], "POST"),
            (vec![error(501, "NotImplemented"), removed()], "POST DELETE"),
            (vec![error(404, "NoSuchKey"), removed()], "POST DELETE"),
            (vec![report_of_error("InternalError"), removed()], "POST DELETE"),
            (vec![about_another_key, removed()], "POST DELETE"),
            (
                vec![report(DELETED), object("a", "bytes"), removed()],
                "POST GET DELETE",
            ),
        ] {
            let store = ScriptedStore::start(start.into_iter().chain([absent(), unversioned()])).await;
            store.bucket.delete(&["a".into()]).await.unwrap();
            assert_eq!(store.methods().join(" "), format!("{expected} GET GET"));
        }
    }

    #[tokio::test]
    async fn bytes_that_stay_are_an_error() {
        let denied = || error(403, "AccessDenied");
        let present = || object("a", "bytes");
        let versioned = answer(
            200,
            "",
            "<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>",
        );
        for (script, expected) in [
            (vec![denied(), denied()], "Denied"),
            (vec![report_of_error("AccessDenied"), denied()], "Denied"),
            (vec![report(DELETED), present(), removed(), present()], "still has a"),
            (vec![report(HIDDEN), absent(), denied()], "s3:ListBucketVersions"),
            (
                vec![report(DELETED), absent(), versioned, denied()],
                "s3:ListBucketVersions",
            ),
            (vec![answer(404, "", ""); 20], "404 Not Found"),
        ] {
            let store = ScriptedStore::start(script).await;
            let error = store.bucket.delete(&["a".into()]).await.unwrap_err();
            assert!(format!("{error:?}").contains(expected), "{error:?}");
        }
    }
}
