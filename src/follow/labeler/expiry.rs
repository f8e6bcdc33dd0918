//! Lifts labels when their time is up. A labeler sends no event for that, so we must watch the clock ourselves.

use std::time::Duration;

use tokio::time::timeout;

use crate::clock::{self, network};
use crate::data::store::{Announcements, Labels, Topic};
use crate::work::{Chore, LoopError};

/// The wait for the next expiry is bounded, since the clock may be corrected meanwhile.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub async fn expire_labels(labels: Labels, announcements: Announcements) -> Result<(), LoopError> {
    let mut chore = Chore::default();
    let mut new_labels = announcements.watch(Topic::Labels);
    loop {
        let next_expiry = chore.run(labels.expire_labels()).await.flatten();
        let wait = match next_expiry {
            Some(time) => clock::between(network::date(), time).min(LONGEST_WAIT),
            None => LONGEST_WAIT,
        };

        // A new label ends the wait early, since it may expire before the others.
        timeout(wait, new_labels.changed()).await.ok();
    }
}
