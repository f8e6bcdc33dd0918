//! Whether this mirror may write under a prefix, and whether the bucket is as it left it.
//!
//! Two writers under one prefix would overwrite each other's head and delete each other's objects. So a head names
//! its writer. A copy of the data directory has the same name, so a head also has a generation. The database records
//! each generation before its head is written, which means that a later one can only come from such a copy.

use std::time::Duration;

use super::format::{HEAD, Head, StoredHead};
use super::{BucketError, Result};
use crate::data::store::{BucketState, StoreError, Uploads};
use crate::s3::{Bucket, Expected};

/// A store that does not answer within this time is no reason not to start.
const PATIENCE_AT_START: Duration = Duration::from_secs(1);

/// What is at the head's key, with the store's tag for it.
#[derive(Debug)]
pub enum FoundHead {
    Absent,
    Damaged { tag: String },
    Sound { head: Head, tag: String },
}

impl FoundHead {
    pub async fn read(bucket: &Bucket) -> Result<Self> {
        Ok(match bucket.head().await? {
            None => Self::Absent,
            Some(StoredHead { tag, head: None }) => Self::Damaged { tag },
            Some(StoredHead { tag, head: Some(head) }) => Self::Sound { head, tag },
        })
    }

    pub fn sound(&self) -> Option<&Head> {
        match self {
            Self::Sound { head, .. } => Some(head),
            Self::Absent | Self::Damaged { .. } => None,
        }
    }

    /// The condition for writing the next head in this one's place.
    pub fn as_expected(&self) -> Expected<'_> {
        match self {
            Self::Absent => Expected::Nothing,
            Self::Damaged { tag } | Self::Sound { tag, .. } => Expected::Tag(tag),
        }
    }
}

/// Whose the prefix is, going by a sound head.
#[derive(Debug, PartialEq, Eq)]
pub enum Ownership {
    /// This mirror may write the next head.
    Ours,
    OtherWriter,
    /// A copy of this mirror has written a later head.
    Overtaken,
}

impl Ownership {
    /// `state` must have been read after `head`. Otherwise a head of our own could look like a later one.
    pub fn of(head: &Head, state: Option<&BucketState>) -> Self {
        match state {
            Some(state) if head.writer == state.writer && head.generation <= state.generation => Self::Ours,
            Some(state) if head.writer == state.writer => Self::Overtaken,
            _ => Self::OtherWriter,
        }
    }

    fn require(self, bucket: &Bucket) -> Result<()> {
        match self {
            Self::Ours => Ok(()),
            Self::OtherWriter => Err(BucketError::OtherWriter(bucket.url.to_string())),
            Self::Overtaken => Err(BucketError::Overtaken(bucket.url.to_string())),
        }
    }
}

/// Whether the database describes the objects under a prefix that is ours.
#[derive(Debug, PartialEq, Eq)]
pub enum Recognition<'a> {
    AsLeft,
    /// The objects are as they were left, but the head is not. An earlier one may have landed late.
    WrongHead,
    /// The head is gone, so somebody may have emptied the bucket.
    LostHead,
    /// The database may be about another bucket, and this one has a head that is not the last that this mirror wrote.
    OtherHead(&'a Head),
    /// The database may be about another bucket, and this one has no head.
    NewBucket,
}

impl<'a> Recognition<'a> {
    /// A changed address may lead to the same bucket, and then nothing needs uploading again. The head's generation
    /// tells which it is. `uploaded_sites` is how many sites the database takes to be in the bucket.
    pub fn of(head: Option<&'a Head>, state: &BucketState, uploaded_sites: usize) -> Self {
        match head {
            Some(head) if head.generation == state.generation => Self::AsLeft,
            Some(head) if state.has_moved => Self::OtherHead(head),
            None if state.has_moved => Self::NewBucket,
            // A repair knows already which objects are lost, and before the first upload there are none to lose.
            None if !state.is_repairing && uploaded_sites > 0 => Self::LostHead,
            // The last head is not known to have arrived, and is written again in any case.
            _ if state.listing_hash.is_none() => Self::AsLeft,
            _ => Self::WrongHead,
        }
    }
}

/// Reads what the database knows of the bucket. `--publish` has recorded one before any loop starts.
pub async fn bucket_state(uploads: &Uploads) -> Result<BucketState, StoreError> {
    let state = uploads.bucket().await?;
    state.ok_or_else(|| StoreError::Damaged("it names no bucket".into()))
}

/// Fails if another mirror writes to the prefix, or if this one is restored and has not taken the prefix over. It
/// changes nothing, so that a mistyped option does no harm.
pub async fn refuse_other_writer(uploads: &Uploads, bucket: &Bucket) -> Result<()> {
    let Ok(checked) = tokio::time::timeout(PATIENCE_AT_START, refuse_unless_ours(uploads, bucket)).await else {
        return Ok(());
    };
    match checked {
        Err(error @ (BucketError::OtherWriter(_) | BucketError::Newer(_))) => Err(error),
        // A writer that a copy has overtaken still starts, since its own disk may be serving visitors.
        Err(error @ BucketError::Overtaken(_)) if bucket_state(uploads).await?.is_new() => Err(error),
        // The publisher looks again before it writes, and reports any other failure then.
        _ => Ok(()),
    }
}

/// Fails if the head shows that the prefix is not this mirror's.
pub async fn refuse_unless_ours(uploads: &Uploads, bucket: &Bucket) -> Result<FoundHead> {
    let found = FoundHead::read(bucket).await?;
    if let Some(head) = found.sound() {
        let state = uploads.bucket().await?;
        Ownership::of(head, state.as_ref()).require(bucket)?;
    }
    Ok(found)
}

/// Fails unless this mirror may write under the prefix. A damaged head could be anyone's, so only a repair replaces it.
pub async fn check_owner(bucket: &Bucket, uploads: &Uploads) -> Result<FoundHead> {
    let found = refuse_unless_ours(uploads, bucket).await?;
    if matches!(found, FoundHead::Damaged { .. }) && !bucket_state(uploads).await?.is_repairing {
        return Err(BucketError::Damaged(HEAD.into()));
    }
    Ok(found)
}

/// Fails unless the bucket has the head that the database takes it to have. It works beside a publisher.
pub async fn check_last_head(uploads: &Uploads, bucket: &Bucket) -> Result<()> {
    let before = bucket_state(uploads).await?;
    let found = check_owner(bucket, uploads).await?;
    let after = bucket_state(uploads).await?;

    let was_settled = before.listing_hash.is_some() && before.generation == after.generation;
    let is_last = found.sound().is_some_and(|head| head.generation == after.generation);
    if was_settled && !is_last {
        return Err(BucketError::WrongHead);
    }
    Ok(())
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
            listing_hash: Some("listed".into()),
            error: None,
            is_repairing: false,
            purges: 0,
            has_moved: false,
        }
    }

    /// Its last head is not known to have arrived.
    fn in_doubt() -> BucketState {
        BucketState {
            listing_hash: None,
            ..settled()
        }
    }

    fn repairing() -> BucketState {
        BucketState {
            is_repairing: true,
            ..in_doubt()
        }
    }

    fn moved(state: BucketState) -> BucketState {
        BucketState {
            has_moved: true,
            ..state
        }
    }

    #[test]
    fn a_prefix_is_ours_if_its_head_has_our_name_and_no_later_generation() {
        use Ownership::{OtherWriter, Ours, Overtaken};

        for (found, expected) in [
            (head("us", 10), Ours),
            // A crash came between recording a generation and writing its head.
            (head("us", 9), Ours),
            (head("us", 11), Overtaken),
            (head("them", 9), OtherWriter),
            (head("them", 11), OtherWriter),
        ] {
            assert_eq!(Ownership::of(&found, Some(&settled())), expected, "{found:?}");
            assert_eq!(Ownership::of(&found, Some(&repairing())), expected, "{found:?}");
            assert_eq!(Ownership::of(&found, None), OtherWriter, "{found:?}");
        }
    }

    #[test]
    fn everything_is_uploaded_again_only_if_the_bucket_is_not_as_it_was_left() {
        use Recognition::{AsLeft, LostHead, NewBucket, OtherHead, WrongHead};

        let last = head("us", 10);
        let earlier = head("us", 9);
        for (case, found, state, uploaded_sites, expected) in [
            ("nothing has changed", Some(&last), settled(), 3, AsLeft),
            ("the last head never arrived", Some(&earlier), in_doubt(), 3, AsLeft),
            ("an earlier head landed late", Some(&earlier), settled(), 3, WrongHead),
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
            ("a new bucket", None, moved(settled()), 0, NewBucket),
            ("a new bucket during a repair", None, moved(repairing()), 3, NewBucket),
            ("the first run", None, in_doubt(), 0, AsLeft),
            ("a lost head that listed nothing", None, settled(), 0, WrongHead),
            ("an emptied bucket", None, settled(), 3, LostHead),
            ("a lost head that is being repaired", None, repairing(), 3, AsLeft),
        ] {
            assert_eq!(Recognition::of(found, &state, uploaded_sites), expected, "{case}");
        }
    }
}
