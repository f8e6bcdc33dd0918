//! Uploads blobs so that a later run can tell that they are there.
//!
//! A PDS neither lists nor promises to keep a blob that no record refers to. A site can have more blobs than a
//! PDS takes in a day, and all of them may belong to one commit. So each batch gets an *anchor*: a subfs record
//! that no site uses, and that is deleted at the end.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::StreamExt;
use serde_json::{Value, json};

use super::RepublishError;
use super::plan::{RecordWrite, anchor_prefix};
use super::records::{BlobDescription, describe_blobs};
use crate::atproto::repo::Session;
use crate::atproto::{Cid, Rkey};
use crate::backup::Progress;
use crate::clock;
use crate::data::blobs::Blobs;
use crate::disk::unblock;
use crate::wisp::Collection;

const BLOBS_PER_ANCHOR: usize = 50;
const CONCURRENT_UPLOADS: usize = 4;

/// A blob that the PDS has taken.
struct SentBlob {
    cid: Cid,
    /// The type that the PDS has given it, which need not be the one that it was sent with.
    mime_type: String,
}

/// How far one batch got.
struct SentBatch {
    sent: Vec<SentBlob>,
    /// What ended it early.
    failure: Option<RepublishError>,
}

pub struct BlobUploader<'a> {
    session: &'a Session<'a>,
    blobs: &'a Blobs,
    site: &'a Rkey,
    progress: &'a Progress,
    /// The types that the PDS has given the blobs of this run.
    mime_types: BTreeMap<Cid, String>,
    /// The keys of the anchors that this run has written.
    pub anchors: BTreeSet<String>,
}

impl<'a> BlobUploader<'a> {
    pub fn new(session: &'a Session<'a>, blobs: &'a Blobs, site: &'a Rkey, progress: &'a Progress) -> Self {
        Self {
            session,
            blobs,
            site,
            progress,
            mime_types: BTreeMap::new(),
            anchors: BTreeSet::new(),
        }
    }

    /// `missing` has each blob with the type to send it as.
    pub async fn upload(&mut self, missing: &BTreeMap<Cid, String>) -> Result<(), RepublishError> {
        let has_several_batches = missing.len() > BLOBS_PER_ANCHOR;
        let missing = Vec::from_iter(missing);
        for batch in missing.chunks(BLOBS_PER_ANCHOR) {
            let SentBatch { sent, failure } = self.upload_batch(batch).await;
            for blob in &sent {
                self.mime_types.insert(blob.cid, blob.mime_type.clone());
            }

            if let Some(error) = failure {
                // An anchor saves the next run some work. If it fails too, the first error is the one to report.
                if !sent.is_empty() {
                    self.anchor(&sent).await.ok();
                }
                return Err(error);
            }
            // A site with few blobs is quick to upload again, and needs no anchor.
            if has_several_batches {
                self.anchor(&sent).await?;
            }
        }
        Ok(())
    }

    /// Stops at the first failure.
    async fn upload_batch(&self, batch: &[(&Cid, &String)]) -> SentBatch {
        let mut uploads = futures_util::stream::iter(batch)
            .map(|(cid, mime_type)| self.upload_one(**cid, mime_type))
            .buffer_unordered(CONCURRENT_UPLOADS);

        let mut sent = Vec::new();
        while let Some(result) = uploads.next().await {
            match result {
                Ok(blob) => sent.push(blob),
                Err(error) => {
                    return SentBatch {
                        sent,
                        failure: Some(error),
                    };
                }
            }
        }
        SentBatch { sent, failure: None }
    }

    async fn upload_one(&self, cid: Cid, mime_type: &str) -> Result<SentBlob, RepublishError> {
        // The hash is checked first, so that a damaged blob is never sent.
        let blobs = self.blobs.clone();
        unblock(move || blobs.open(cid)?.finish()).await?;

        let size = self.blobs.size(cid).unwrap_or(0);
        let mime_type = self.session.upload(cid, &self.blobs.path(cid), size, mime_type).await?;
        self.progress.advance(size);
        Ok(SentBlob { cid, mime_type })
    }

    async fn anchor(&mut self, blobs: &[SentBlob]) -> Result<(), RepublishError> {
        let mut entries = Vec::new();
        for blob in blobs {
            let cid = blob.cid.to_string();
            // `to_json` makes a whole reference of this.
            let node = json!({ "type": "file", "blob": { "cid": cid } });
            entries.push(json!({ "name": cid, "node": node }));
        }
        let record = json!({
            "$type": Collection::Subfs.nsid(),
            "root": { "type": "directory", "entries": entries },
            "createdAt": clock::rfc3339(clock::now()),
        });

        let rkey = format!("{}{:016x}", anchor_prefix(self.site), fastrand::u64(..));
        let write = RecordWrite {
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
    pub fn to_json(&self, mut write: RecordWrite) -> Value {
        if let Some(record) = &mut write.value {
            describe_blobs(record, |cid, reference| self.describe(cid, reference));
        }
        write.to_json()
    }

    fn describe(&self, cid: Cid, reference: &Value) -> Option<BlobDescription> {
        let mime_type = match self.mime_types.get(&cid) {
            Some(given_by_pds) => given_by_pds.clone(),
            None => reference["mimeType"].as_str()?.to_owned(),
        };
        let size = self.blobs.size(cid)?;
        Some(BlobDescription { mime_type, size })
    }
}
