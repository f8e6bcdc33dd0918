//! Writes an object only in the place of an expected one.
//!
//! A write that has failed may land all the same, and even after a later one. A condition makes the store turn such a
//! write away. But stores differ: some enforce conditions, some refuse a request that has one, and Garage ignores them.
//! So the object is also read first, until the store has shown that it enforces them. That notices a conflict on any
//! store. It cannot stop a late write, which only reading the object again later can find.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use http::{Method, StatusCode};
use sha2::{Digest, Sha256};

use super::error::Failure;
use super::request::{Request, tag_in};
use super::{Bucket, Result, S3Error};

/// How many writes with an unknown outcome are remembered.
const MAX_DOUBTFUL_WRITES: usize = 1024;

/// What [`Bucket::put_over`] expects to find at its key.
#[derive(Clone, Copy)]
pub enum Expected<'a> {
    Nothing,
    Tag(&'a str),
}

/// What a store has shown of how it treats a condition.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Conditions {
    #[default]
    Unknown,
    Enforced,
    Refused,
}

/// A write that may have landed, or may still.
#[derive(Clone, PartialEq, Eq)]
struct DoubtfulWrite {
    key: String,
    size: u64,
    sha256: [u8; 32],
}

/// What the clones of a [`Bucket`] have learnt from their conditional writes.
#[derive(Default)]
pub(super) struct Replacements(Mutex<Learnt>);

#[derive(Default)]
struct Learnt {
    conditions: Conditions,
    /// The oldest is first.
    doubtful: VecDeque<DoubtfulWrite>,
}

impl Replacements {
    fn lock(&self) -> MutexGuard<'_, Learnt> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn doubt(&self, write: &DoubtfulWrite) {
        let doubtful = &mut self.lock().doubtful;
        if doubtful.contains(write) {
            return;
        }
        if doubtful.len() == MAX_DOUBTFUL_WRITES {
            doubtful.pop_front();
        }
        doubtful.push_back(write.clone());
    }
}

/// What is at a key, compared with what a write expects there.
enum Occupant {
    AsExpected,
    /// The very bytes that are to be written, with this tag.
    ThisWrite(String),
    /// An earlier write of ours that seemed to fail, with this tag.
    EarlierWrite(String),
    Other,
}

impl Bucket {
    /// Writes an object in the place of the `expected` one, so that a write which lands late cannot undo a later one.
    /// Returns the new object's tag, as [`Object::tag`](super::Object::tag) will show it.
    ///
    /// A failed write is not sent again, since some stores take only one write a second to a key. Call this again with
    /// the same `expected`: if the failed write has landed after all, that is no conflict.
    pub async fn put_over(&self, key: &str, bytes: Bytes, expected: Expected<'_>) -> Result<String> {
        let write = DoubtfulWrite {
            key: key.to_owned(),
            size: bytes.len() as u64,
            sha256: Sha256::digest(&bytes).into(),
        };

        let conditions = self.replacements.lock().conditions;
        let mut occupant = Occupant::AsExpected;
        if conditions != Conditions::Enforced {
            occupant = match self.occupant(&write, expected).await {
                // Amazon S3 denies reading an absent object to some keys, and it does enforce conditions.
                Err(S3Error::Denied(_)) if conditions == Conditions::Unknown => Occupant::AsExpected,
                found => found?,
            };
        }

        if matches!(occupant, Occupant::AsExpected) {
            match self.put_if(&write, &bytes, expected).await {
                Err(S3Error::Conflict(_)) => occupant = self.occupant(&write, expected).await?,
                written => return written,
            }
        }
        match occupant {
            Occupant::ThisWrite(tag) => Ok(tag),
            Occupant::EarlierWrite(tag) => self.put_if(&write, &bytes, Expected::Tag(&tag)).await,
            Occupant::AsExpected | Occupant::Other => Err(S3Error::Conflict(key.to_owned())),
        }
    }

    async fn occupant(&self, write: &DoubtfulWrite, expected: Expected<'_>) -> Result<Occupant> {
        let mut ours = Vec::from(self.replacements.lock().doubtful.clone());
        ours.retain(|earlier| earlier.key == write.key);
        let largest = ours.iter().map(|earlier| earlier.size).fold(write.size, u64::max);

        let expected_tag = match expected {
            Expected::Nothing => None,
            Expected::Tag(tag) => Some(tag),
        };
        let read = self.get_if_changed(&write.key, expected_tag.unwrap_or_default(), largest);
        let found = match read.await {
            Ok(Some(found)) => found,
            Ok(None) => return Ok(Occupant::AsExpected),
            Err(S3Error::Absent(_)) if expected_tag.is_none() => return Ok(Occupant::AsExpected),
            Err(S3Error::Absent(_)) => return Ok(Occupant::Other),
            // It is larger than anything of ours, but a store that ignores If-None-Match also sends an expected object.
            Err(S3Error::Damaged(_)) => return self.occupant_by_tag(&write.key, expected_tag).await,
            Err(error) => return Err(error),
        };

        let sha256: [u8; 32] = Sha256::digest(&found.bytes).into();
        if expected_tag == Some(&found.tag) {
            Ok(Occupant::AsExpected)
        } else if sha256 == write.sha256 {
            Ok(Occupant::ThisWrite(found.tag))
        } else if ours.iter().any(|earlier| earlier.sha256 == sha256) {
            Ok(Occupant::EarlierWrite(found.tag))
        } else {
            Ok(Occupant::Other)
        }
    }

    async fn occupant_by_tag(&self, key: &str, expected_tag: Option<&str>) -> Result<Occupant> {
        let download = self.download(key).await?;
        if expected_tag == Some(&download.tag) {
            Ok(Occupant::AsExpected)
        } else {
            Ok(Occupant::Other)
        }
    }

    /// Sends the write with its condition, or without it if the store refuses that.
    async fn put_if(&self, write: &DoubtfulWrite, bytes: &Bytes, expected: Expected<'_>) -> Result<String> {
        let plain = Request::for_object(Method::PUT, self.path(&write.key)?.as_ref()).body(bytes.clone());
        let conditions = self.replacements.lock().conditions;
        let request = match expected {
            _ if conditions == Conditions::Refused => plain.clone(),
            Expected::Tag("") => plain.clone(),
            Expected::Tag(tag) => plain.clone().header("if-match", tag),
            Expected::Nothing => plain.clone().header("if-none-match", "*"),
        };

        // This comes first, because the caller may be dropped while the request is on its way.
        self.replacements.doubt(write);
        let mut sent = self.send_put(&request).await;
        if conditions == Conditions::Unknown && sent.as_ref().is_err_and(may_be_refusal_of_condition) {
            sent = self.send_put(&plain).await;
            if sent.is_ok() {
                self.replacements.lock().conditions = Conditions::Refused;
            }
        }

        let mut learnt = self.replacements.lock();
        match sent {
            Ok(tag) => {
                learnt.doubtful.retain(|earlier| earlier != write);
                Ok(tag)
            }
            Err(failure) if is_unmet_condition(&failure) => {
                learnt.conditions = Conditions::Enforced;
                Err(S3Error::Conflict(write.key.clone()))
            }
            Err(failure) => Err(failure.into_error()),
        }
    }

    async fn send_put(&self, request: &Request) -> Result<String, Failure> {
        let answer = self.sender.send(request).await?;
        let tag = tag_in(&answer.headers);
        if tag.is_empty() {
            return Err(Failure::unlike("the receipt for an object"));
        }
        Ok(tag)
    }
}

/// Amazon S3 answers `NoSuchKey` if the object that `If-Match` names is gone.
fn is_unmet_condition(failure: &Failure) -> bool {
    failure.status == Some(StatusCode::PRECONDITION_FAILED) || failure.is_absence()
}

fn may_be_refusal_of_condition(failure: &Failure) -> bool {
    let codes = [
        "NotImplemented",
        "InvalidArgument",
        "InvalidRequest",
        "UnsupportedHeader",
    ];
    failure.status == Some(StatusCode::NOT_IMPLEMENTED) || codes.iter().any(|code| failure.has_code(code))
}

#[cfg(test)]
mod tests {
    use super::super::scripted_store::{ScriptedStore, answer, error, object};
    use super::*;

    const OLD: Expected = Expected::Tag("\"old\"");

    fn unchanged() -> String {
        answer(304, "", "")
    }

    fn receipt(tag: &str) -> String {
        object(tag, "")
    }

    #[tokio::test]
    async fn a_conflict_is_found_even_if_the_store_would_ignore_the_condition() {
        for (expected, found) in [
            (OLD, object("theirs", "x")),
            (OLD, error(404, "NoSuchKey")),
            (Expected::Nothing, object("theirs", "x")),
        ] {
            let store = ScriptedStore::start([found]).await;
            let written = store.bucket.put_over("key", "ours".into(), expected).await;
            assert!(matches!(written, Err(S3Error::Conflict(_))), "{written:?}");
            assert_eq!(store.methods(), ["GET"]);
        }
    }

    #[tokio::test]
    async fn a_store_that_refuses_conditions_is_sent_one_only_once() {
        let refusal = error(501, "NotImplemented");
        let script = [unchanged(), refusal, receipt("1"), unchanged(), receipt("2")];
        let store = ScriptedStore::start(script).await;

        let tag = store.bucket.put_over("key", "one".into(), OLD).await.unwrap();
        let written = store.bucket.put_over("key", "two".into(), Expected::Tag(&tag)).await;
        assert_eq!(written.unwrap(), "\"2\"");

        let mut conditional = store.requests();
        conditional.retain(|request| request.contains("if-match"));
        assert_eq!(conditional.len(), 1);
    }

    #[tokio::test]
    async fn a_write_that_landed_although_it_failed_is_not_sent_again() {
        let store = ScriptedStore::start([unchanged(), answer(502, "", ""), object("1", "one")]).await;
        store.bucket.put_over("key", "one".into(), OLD).await.unwrap_err();

        let written = store.bucket.put_over("key", "one".into(), OLD).await;
        assert_eq!(written.unwrap(), "\"1\"");
        assert_eq!(store.methods(), ["GET", "PUT", "GET"]);
    }

    #[tokio::test]
    async fn a_write_of_ours_that_lands_late_is_replaced_by_the_next() {
        let store = ScriptedStore::start([
            unchanged(),
            answer(504, "", ""),
            unchanged(),
            error(412, "PreconditionFailed"),
            object("1", "the first"),
            receipt("2"),
        ])
        .await;
        store.bucket.put_over("key", "the first".into(), OLD).await.unwrap_err();

        let written = store.bucket.put_over("key", "two".into(), OLD).await;
        assert_eq!(written.unwrap(), "\"2\"");
        assert!(store.requests().last().unwrap().contains("if-match: \"1\""));
    }

    #[tokio::test]
    async fn a_key_that_may_not_see_an_absence_can_still_create() {
        let store = ScriptedStore::start([error(403, "AccessDenied"), receipt("1")]).await;
        let written = store.bucket.put_over("key", "one".into(), Expected::Nothing).await;
        assert_eq!(written.unwrap(), "\"1\"");
        assert!(store.requests()[1].contains("if-none-match: *"));
    }
}
