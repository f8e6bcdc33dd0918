//! Lets a build decode each blob as it arrives, instead of after the last download.

use std::collections::BTreeSet;
use std::sync::mpsc;

use crate::atproto::Cid;

/// Blobs that are still downloading while the tree is written.
pub struct Arrivals {
    pub awaited: BTreeSet<Cid>,
    /// Receives the CID of each blob once it is in the blob store. The channel closes if the downloads are abandoned.
    pub arrived: mpsc::Receiver<Cid>,
}

/// Tells [`Arrivals`] of each blob that has reached the blob store.
pub struct Announcer(mpsc::Sender<Cid>);

impl Arrivals {
    pub fn of(awaited: impl Iterator<Item = Cid>) -> (Announcer, Self) {
        let (sender, arrived) = mpsc::channel();
        (
            Announcer(sender),
            Self {
                awaited: awaited.collect(),
                arrived,
            },
        )
    }

    pub fn len(&self) -> usize {
        self.awaited.len()
    }
}

impl Announcer {
    pub fn send(&self, cid: Cid) {
        // Sending fails only if the tree writer has failed, and the writer reports its own error.
        self.0.send(cid).ok();
    }
}
