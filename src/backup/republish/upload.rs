//! Uploads blobs so that a later run can tell that they are there.
//!
//! A PDS neither lists nor promises to keep a blob that no record refers to. A site can have more blobs than a
//! PDS takes in a day, and all of them may belong to one commit. So each batch gets an *anchor*: a subfs record
//! that no site uses, and that is deleted at the end.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use futures_util::StreamExt;
use serde_json::{Value, json};

use super::plan::{Write, anchor_prefix};
use super::{RepublishError, records};
use crate::atproto::repo::Session;
use crate::atproto::{Cid, Rkey};
use crate::backup::Progress;
use crate::clock;
use crate::data::blobs::Blobs;
use crate::disk::unblock;
use crate::wisp::Collection;

const BLOBS_PER_ANCHOR: usize = 50;
const CONCURRENT_UPLOADS: usize = 4;

pub struct Uploader<'a> {
    pub session: &'a Session<'a>,
    pub blobs: &'a Blobs,
    pub site: &'a Rkey,
    pub progress: &'a Progress,
    /// The types that the PDS has given the blobs of this run.
    pub uploaded: BTreeMap<Cid, String>,
    pub anchors: BTreeSet<String>,
}

impl Uploader<'_> {
    /// `missing` has each blob with the type to send it as.
    pub async fn upload(&mut self, missing: &BTreeMap<Cid, String>) -> Result<(), RepublishError> {
        let batches = Vec::from_iter(missing);
        for batch in batches.chunks(BLOBS_PER_ANCHOR) {
            let (mut done, mut failure) = (Vec::new(), None);
            let mut uploads = futures_util::stream::iter(batch)
                .map(|(cid, kind)| self.upload_one(**cid, kind))
                .buffer_unordered(CONCURRENT_UPLOADS);
            while failure.is_none()
                && let Some(result) = uploads.next().await
            {
                match result {
                    Ok(blob) => done.push(blob),
                    Err(error) => failure = Some(error),
                }
            }
            drop(uploads);
            self.uploaded.extend(done.iter().cloned());
            // A site with few blobs is quick to upload again.
            let is_worth_an_anchor = !done.is_empty() && (failure.is_some() || missing.len() > BLOBS_PER_ANCHOR);
            let anchored = if is_worth_an_anchor {
                self.anchor(&done).await
            } else {
                Ok(())
            };
            failure.map_or(anchored, Err)?;
        }
        Ok(())
    }

    async fn upload_one(&self, cid: Cid, mime_type: &str) -> Result<(Cid, String), RepublishError> {
        let blobs = self.blobs.clone();
        unblock(move || blobs.open(cid)?.finish()).await?;
        let size = self.blobs.size(cid).unwrap_or(0);
        let stored = self.session.upload(cid, &self.blobs.path(cid), size, mime_type).await?;
        self.progress.done.fetch_add(size, Relaxed);
        Ok((cid, stored))
    }

    async fn anchor(&mut self, blobs: &[(Cid, String)]) -> Result<(), RepublishError> {
        let entry = |(cid, _): &(Cid, String)| json!({ "name": cid.to_string(), "node": { "type": "file", "blob": { "cid": cid.to_string() } } });
        let root = json!({ "type": "directory", "entries": Value::from_iter(blobs.iter().map(entry)) });
        let record =
            json!({ "$type": Collection::Subfs.nsid(), "root": root, "createdAt": clock::rfc3339(clock::now()) });
        let rkey = format!("{}{:016x}", anchor_prefix(self.site), fastrand::u64(..));
        let write = Write {
            collection: Collection::Subfs,
            rkey: rkey.clone(),
            value: Some(record),
            exists: false,
        };
        self.session.apply_writes(&[self.to_json(write)], None).await?;
        self.anchors.insert(rkey);
        Ok(())
    }

    /// The write as the PDS will take it. It insists on its own type for a new blob, and refuses legacy references.
    pub fn to_json(&self, mut write: Write) -> Value {
        let describe = |cid: Cid, reference: &Value| {
            let claimed = reference["mimeType"].as_str().map(str::to_owned);
            Some((self.uploaded.get(&cid).cloned().or(claimed)?, self.blobs.size(cid)?))
        };
        write
            .value
            .iter_mut()
            .for_each(|record| records::describe_blobs(record, describe));
        write.to_json()
    }
}
