//! Sorts a store's answers by what the caller should do about them.

use crate::atproto::http::root_cause;

/// Why a call to the object store failed.
#[derive(Debug, thiserror::Error)]
pub enum S3Error {
    /// The store itself has said that there is no such object.
    #[error("the bucket lacks {0}")]
    Absent(String),
    /// The object is larger than it can be, or its key is not one that we write.
    #[error("{0} in the bucket is damaged")]
    Damaged(String),
    /// The object is not the one that a conditional write expected to replace.
    #[error("{0} in the bucket was changed meanwhile")]
    Conflict(String),
    /// Our keys may not do this.
    #[error("the object store failed: {0}")]
    Denied(String),
    /// The store works, but does not take this one request. Others may succeed.
    #[error("the object store failed: {0}")]
    Refused(String),
    /// Anything else. It proves nothing about the object, and a write may still land.
    #[error("the object store failed: {0}")]
    Remote(String),
}

impl S3Error {
    pub(super) fn timed_out() -> Self {
        Self::Remote("it timed out".into())
    }

    /// Picks out what the store said about `key`. `object_store` gives its XML answer only as part of a long message of
    /// its own.
    pub(super) fn of(key: &str, error: object_store::Error) -> Self {
        let whole = error.to_string();
        let Some(code) = xml_element(&whole, "Code") else {
            return Self::Remote(root_cause(&error));
        };
        let answer = match xml_element(&whole, "Message") {
            Some(message) => format!("it answered {code}: {message}"),
            None => format!("it answered {code}"),
        };

        match code.as_str() {
            "NoSuchKey" => Self::Absent(key.to_owned()),
            "PreconditionFailed" => Self::Conflict(key.to_owned()),
            "AccessDenied" => Self::Denied(answer),
            "EntityTooLarge" => Self::Refused(answer),
            _ => Self::Remote(answer),
        }
    }
}

/// An excerpt of the content of the first element with this name.
fn xml_element(text: &str, name: &str) -> Option<String> {
    let (_, after_start_tag) = text.split_once(&format!("<{name}>"))?;
    let (content, _) = after_start_tag.split_once(&format!("</{name}>"))?;
    Some(crate::text::excerpt(content))
}
