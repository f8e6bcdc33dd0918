//! Lets a build decode each blob as it arrives, instead of after the last download.
//!
//! The downloads run on the async threads, and the tree is written on a blocking one. An [`Announcer`] is the first
//! side's end of the channel between them, and [`Arrivals`] is the other's.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, mpsc};

use super::error::BuildError;
use crate::atproto::Cid;
use crate::data::quota::Claim;
use crate::wisp::SitePath;
use crate::wisp::record::File;

/// A file that has to be written, because the served directory does not have it.
pub struct ChangedFile {
    pub path: SitePath,
    pub file: File,
}

/// Tells those who need to know of each blob that has reached the blob store.
pub struct Announcer {
    claim: Option<Arc<Claim>>,
    /// `None` if staging only starts after the last blob.
    tree_writer: Option<mpsc::Sender<Cid>>,
}

impl Announcer {
    pub(super) fn to_claim(claim: Option<Arc<Claim>>) -> Self {
        Self {
            claim,
            tree_writer: None,
        }
    }

    pub fn announce(&self, cid: Cid) {
        if let Some(claim) = &self.claim {
            claim.downloaded(cid);
        }
        if let Some(tree_writer) = &self.tree_writer {
            // Sending fails only if the tree writer has failed, and the writer reports its own error.
            tree_writer.send(cid).ok();
        }
    }
}

/// Blobs that are still downloading while the tree is written.
pub struct Arrivals {
    /// Each blob that has yet to arrive, with the files that wait for it.
    ///
    /// A lost blob whose file has not changed has no such file. It is awaited all the same, because a version must have
    /// all of its blobs in the store.
    awaited: BTreeMap<Cid, Vec<ChangedFile>>,
    /// The channel closes if the downloads are abandoned.
    arrived: mpsc::Receiver<Cid>,
}

impl Arrivals {
    pub fn of(awaited: BTreeSet<Cid>, claim: Option<Arc<Claim>>) -> (Announcer, Self) {
        let (sender, arrived) = mpsc::channel();
        let announcer = Announcer {
            claim,
            tree_writer: Some(sender),
        };
        let awaited = awaited.into_iter().map(|cid| (cid, Vec::new())).collect();
        (announcer, Self { awaited, arrived })
    }

    /// Holds back the files whose blobs are awaited. Returns the others, which can be written at once.
    pub fn hold_back(&mut self, files: Vec<ChangedFile>) -> Vec<ChangedFile> {
        let mut ready = Vec::new();
        for changed in files {
            match self.awaited.get_mut(&changed.file.content.blob) {
                Some(waiting) => waiting.push(changed),
                None => ready.push(changed),
            }
        }
        ready
    }

    /// Blocks until the next blob arrives, and returns the files that were held back for it. Returns `None` once every
    /// blob is there.
    pub fn wait_for_next(&mut self) -> Result<Option<Vec<ChangedFile>>, BuildError> {
        if self.awaited.is_empty() {
            return Ok(None);
        }
        let cid = self.arrived.recv().map_err(|_| BuildError::Superseded)?;
        let released = self.awaited.remove(&cid).unwrap_or_default();
        Ok(Some(released))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::builder::fixtures::{blob, file, path};

    fn changed(name: &str, text: &str) -> ChangedFile {
        ChangedFile {
            path: path(name),
            file: file(text),
        }
    }

    fn names(files: &[ChangedFile]) -> Vec<&str> {
        files.iter().map(|changed| changed.path.as_str()).collect()
    }

    #[test]
    fn a_file_waits_for_its_blob_and_the_tree_for_every_blob() {
        let awaited = BTreeSet::from([blob("new"), blob("lost")]);
        let (announcer, mut arrivals) = Arrivals::of(awaited, None);

        let ready = arrivals.hold_back(vec![changed("a", "new"), changed("b", "stored"), changed("c", "new")]);
        assert_eq!(names(&ready), ["b"]);

        announcer.announce(blob("new"));
        announcer.announce(blob("lost"));
        assert_eq!(names(&arrivals.wait_for_next().unwrap().unwrap()), ["a", "c"]);
        assert!(arrivals.wait_for_next().unwrap().unwrap().is_empty());
        assert!(arrivals.wait_for_next().unwrap().is_none());
    }

    #[test]
    fn the_wait_ends_when_the_downloads_are_abandoned() {
        let (announcer, mut arrivals) = Arrivals::of(BTreeSet::from([blob("new")]), None);
        drop(announcer);
        assert!(matches!(arrivals.wait_for_next(), Err(BuildError::Superseded)));
    }
}
