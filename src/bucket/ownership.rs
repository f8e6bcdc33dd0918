//! Whether this mirror may write under a prefix, and whether the bucket is as it left it.
//!
//! Two writers under one prefix would overwrite each other's head and delete each other's objects. So a head names
//! its writer. A copy of the data directory has the same name, so a head also has a generation. The database records
//! each generation before its head is written, which means that a later one can only come from such a copy.

use std::time::Duration;

use super::format::{HEAD, Head};
use super::{BucketError, Result};
use crate::data::store::{BucketState, Store, StoreError, Uploads};
use crate::s3::Bucket;

/// A store that does not answer within this time is no reason not to start.
const PATIENCE_AT_START: Duration = Duration::from_secs(1);

/// What is at the head's key.
#[derive(Debug)]
enum FoundHead {
    Absent,
    Damaged,
    Sound(Head),
}

/// Whose the prefix is, as far as its head shows.
#[derive(Debug, PartialEq, Eq)]
enum Ownership {
    /// This mirror may write the next head.
    Ours,
    OtherWriter,
    /// A copy of this mirror has written a later head.
    Overtaken,
    /// The head is damaged, so it could be anyone's.
    Unknown,
}

impl Ownership {
    /// `verify --repair` is how an operator overrules a copy or a damaged head. Nothing overrules another writer.
    fn of(found: &FoundHead, state: &BucketState) -> Self {
        match found {
            FoundHead::Sound(head) if head.writer != state.writer => Self::OtherWriter,
            _ if state.is_repairing => Self::Ours,
            FoundHead::Sound(head) if head.generation > state.generation => Self::Overtaken,
            FoundHead::Damaged => Self::Unknown,
            FoundHead::Sound(_) | FoundHead::Absent => Self::Ours,
        }
    }
}

/// Whether the database describes the objects under a prefix that is ours.
#[derive(Debug, PartialEq, Eq)]
pub enum Recognition<'a> {
    AsLeft,
    /// The address has changed, and leads to this head, which is not the last one that this mirror wrote.
    OtherHead(&'a Head),
    /// There is no head. The address is new, or somebody has emptied the bucket.
    NoHead,
}

impl<'a> Recognition<'a> {
    /// A changed address may lead to the same bucket, and then nothing needs uploading again. The head's generation
    /// tells which it is. `uploaded_sites` is how many sites the database takes to be in the bucket.
    pub fn of(head: Option<&'a Head>, state: &BucketState, uploaded_sites: usize) -> Self {
        match head {
            Some(head) if state.has_moved && head.generation != state.generation => Self::OtherHead(head),
            Some(_) => Self::AsLeft,
            None if state.has_moved => Self::NoHead,
            // A repair knows already which objects are lost, and before the first upload there are none to lose.
            None if state.is_repairing || uploaded_sites == 0 => Self::AsLeft,
            None => Self::NoHead,
        }
    }
}

/// Reads what the database knows of the bucket. `--publish` has recorded one before any loop starts.
pub async fn bucket_state(uploads: &Uploads) -> Result<BucketState, StoreError> {
    let state = uploads.bucket().await?;
    state.ok_or_else(|| StoreError::Damaged("it names no bucket".into()))
}

/// Fails if another mirror writes to the prefix. It changes nothing, so that a mistyped option does no harm.
pub async fn refuse_other_writer(store: &Store, bucket: &Bucket) -> Result<()> {
    let state = store.uploads.bucket().await?;
    let our_name = state.map(|state| state.writer);

    let Ok(answer) = tokio::time::timeout(PATIENCE_AT_START, bucket.head()).await else {
        return Ok(());
    };
    match answer {
        Ok(Some(head)) if our_name.as_ref() != Some(&head.writer) => {
            Err(BucketError::OtherWriter(bucket.url.to_string()))
        }
        Err(error @ BucketError::Newer(_)) => Err(error),
        // The publisher looks again before it writes, and reports any other failure then.
        _ => Ok(()),
    }
}

/// Fails unless this mirror may write under the prefix. Returns the head, if there is one that can be read.
pub async fn check_owner(bucket: &Bucket, state: &BucketState) -> Result<Option<Head>> {
    let found = match bucket.head().await {
        Ok(Some(head)) => FoundHead::Sound(head),
        Ok(None) => FoundHead::Absent,
        Err(BucketError::Damaged(_)) => FoundHead::Damaged,
        Err(error) => return Err(error),
    };
    match Ownership::of(&found, state) {
        Ownership::OtherWriter => Err(BucketError::OtherWriter(state.url.clone())),
        Ownership::Overtaken => Err(BucketError::Overtaken(state.url.clone())),
        Ownership::Unknown => Err(BucketError::Damaged(HEAD.into())),
        Ownership::Ours => match found {
            FoundHead::Sound(head) => Ok(Some(head)),
            FoundHead::Absent | FoundHead::Damaged => Ok(None),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::super::format::fixtures::head;
    use super::*;

    /// The mirror "us", whose last head had generation 10.
    fn settled() -> BucketState {
        BucketState {
            url: "s3://sites/mirror".into(),
            endpoint: String::new(),
            writer: "us".into(),
            is_active: true,
            generation: 10,
            listing_hash: None,
            error: None,
            is_repairing: false,
            purges: 0,
            has_moved: false,
        }
    }

    fn repairing() -> BucketState {
        BucketState {
            is_repairing: true,
            ..settled()
        }
    }

    fn moved(state: BucketState) -> BucketState {
        BucketState {
            has_moved: true,
            ..state
        }
    }

    #[test]
    fn a_repair_overrules_a_copy_and_damage_but_not_another_writer() {
        use Ownership::{OtherWriter, Ours, Overtaken, Unknown};

        for (found, usually, in_a_repair) in [
            (FoundHead::Absent, Ours, Ours),
            (FoundHead::Sound(head("us", 10)), Ours, Ours),
            // A crash came between recording a generation and writing its head.
            (FoundHead::Sound(head("us", 9)), Ours, Ours),
            (FoundHead::Sound(head("us", 11)), Overtaken, Ours),
            (FoundHead::Damaged, Unknown, Ours),
            (FoundHead::Sound(head("them", 9)), OtherWriter, OtherWriter),
            (FoundHead::Sound(head("them", 11)), OtherWriter, OtherWriter),
        ] {
            assert_eq!(Ownership::of(&found, &settled()), usually, "{found:?}");
            assert_eq!(Ownership::of(&found, &repairing()), in_a_repair, "{found:?}");
        }
    }

    #[test]
    fn everything_is_uploaded_again_only_if_the_bucket_is_not_as_it_was_left() {
        use Recognition::{AsLeft, NoHead, OtherHead};

        let last = head("us", 10);
        let earlier = head("us", 9);
        for (case, found, state, uploaded_sites, expected) in [
            ("nothing has changed", Some(&last), settled(), 3, AsLeft),
            ("the last head never arrived", Some(&earlier), settled(), 3, AsLeft),
            (
                "a new address of the same bucket",
                Some(&last),
                moved(settled()),
                3,
                AsLeft,
            ),
            (
                "back to an old bucket",
                Some(&earlier),
                moved(settled()),
                3,
                OtherHead(&earlier),
            ),
            ("a new bucket", None, moved(settled()), 0, NoHead),
            ("a new bucket during a repair", None, moved(repairing()), 3, NoHead),
            ("the first run", None, settled(), 0, AsLeft),
            ("an emptied bucket", None, settled(), 3, NoHead),
            ("a lost head that is being repaired", None, repairing(), 3, AsLeft),
        ] {
            assert_eq!(Recognition::of(found, &state, uploaded_sites), expected, "{case}");
        }
    }
}
