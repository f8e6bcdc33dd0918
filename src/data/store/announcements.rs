//! How the loops of one process wake each other.
//!
//! An announcement carries no data. It only tells a loop to look at the database again, so several can merge into
//! one. The work itself is in the database, so nothing is lost if the process is killed.

use std::sync::Arc;

use tokio::sync::watch;

/// A kind of change that a write can announce. The daemon's loops wake each other only through these.
#[derive(Clone, Copy)]
pub enum Topic {
    /// Work may have been queued. Writes announce this by default.
    Queues,
    /// The set of served sites, or their names, may have changed.
    Links,
    /// A site has been published or withdrawn.
    Changes,
    /// A followed account may have moved to another PDS.
    Hosts,
    /// A build has ended, so a version may have expired or a blob may have become unused.
    Garbage,
    /// A label has been stored, which may expire.
    Labels,
}

/// One channel for each [`Topic`]. Clones share their channels.
#[derive(Clone, Default)]
pub struct Announcements(Arc<TopicChannels>);

#[derive(Default)]
struct TopicChannels {
    queues: watch::Sender<()>,
    links: watch::Sender<()>,
    changes: watch::Sender<()>,
    hosts: watch::Sender<()>,
    garbage: watch::Sender<()>,
    labels: watch::Sender<()>,
}

impl Announcements {
    /// Returns a receiver that fires when this process announces `topic`. A write by another process may not
    /// fire it, so the queues are also polled.
    pub fn watch(&self, topic: Topic) -> watch::Receiver<()> {
        self.channel(topic).subscribe()
    }

    pub(super) fn announce(&self, topic: Topic) {
        self.channel(topic).send_replace(());
    }

    fn channel(&self, topic: Topic) -> &watch::Sender<()> {
        let channels = &self.0;
        match topic {
            Topic::Queues => &channels.queues,
            Topic::Links => &channels.links,
            Topic::Changes => &channels.changes,
            Topic::Hosts => &channels.hosts,
            Topic::Garbage => &channels.garbage,
            Topic::Labels => &channels.labels,
        }
    }
}
