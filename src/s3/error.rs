//! Sorts a store's answers by what the caller should do about them.

use http::StatusCode;

use crate::atproto::http::root_cause;
use crate::text::excerpt;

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

/// Why one request failed, before it is known what that means for the call that it is part of.
#[derive(Clone, Debug)]
pub(super) struct Failure {
    /// `None` if no whole answer came.
    pub status: Option<StatusCode>,
    /// The store's own name for the error. A gateway's page has none.
    code: Option<String>,
    pub cause: String,
}

impl Failure {
    pub fn unanswered(cause: impl Into<String>) -> Self {
        Self {
            status: None,
            code: None,
            cause: cause.into(),
        }
    }

    pub fn of_transport(error: &dyn std::error::Error) -> Self {
        let cause = root_cause(error);
        // This is what the TLS library makes of an answer in plain HTTP.
        if cause.contains("InvalidContentType") {
            return Self::unanswered("it does not speak TLS; if that is right, start its endpoint with http://");
        }
        Self::unanswered(cause)
    }

    /// An answer that claims success, but is not what a store sends. `expected` names what it should have been.
    pub fn unlike(expected: &str) -> Self {
        Self {
            status: Some(StatusCode::OK),
            code: None,
            cause: format!("its answer is not {expected}; check the endpoint"),
        }
    }

    pub fn of_answer(status: StatusCode, body: &str) -> Self {
        let Some(code) = xml_element(body, "Code") else {
            return Self {
                status: Some(status),
                code: None,
                cause: format!("it answered {status}"),
            };
        };
        Self::with_code(status, &code, xml_element(body, "Message").as_deref())
    }

    pub fn with_code(status: StatusCode, code: &str, message: Option<&str>) -> Self {
        let code = excerpt(code);
        let cause = match message {
            Some(message) => format!("it answered {code}: {}", excerpt(message)),
            None => format!("it answered {code}"),
        };
        Self {
            status: Some(status),
            code: Some(code),
            cause,
        }
    }

    /// `object_store` gives the status and the store's answer only as part of a long message of its own.
    pub fn of_upload(error: &object_store::Error) -> Self {
        let whole = error.to_string();
        let after_label = whole.split_once("status code: ").map(|(_, rest)| rest);
        let status = after_label.and_then(|rest| rest.get(..3)?.parse().ok());
        match status {
            Some(status) => Self::of_answer(status, &whole),
            // The last request of a multipart upload can fail with the status 200.
            None if whole.contains("<Code>") => Self::of_answer(StatusCode::OK, &whole),
            None => Self::of_transport(error),
        }
    }

    pub fn has_code(&self, code: &str) -> bool {
        self.code.as_deref() == Some(code)
    }

    pub fn is_absence(&self) -> bool {
        self.has_code("NoSuchKey")
    }

    pub fn is_denial(&self) -> bool {
        self.has_code("AccessDenied")
    }

    /// Whether the same request may work in a moment. That goes for whatever the store has not said itself.
    pub fn may_pass(&self) -> bool {
        let Some(status) = self.status else { return true };
        match status.as_u16() {
            304 | 405 | 412 | 413 | 501 => false,
            408 | 409 | 429 | 500.. => true,
            _ => self.code.is_none() || self.has_code("RequestTimeout"),
        }
    }

    /// For a request that reads the object `key`. No other request can prove that an object is absent.
    pub fn into_error_of_read(mut self, key: &str) -> S3Error {
        if self.is_absence() {
            return S3Error::Absent(key.to_owned());
        }
        self.cause = format!("for {key}, {}", self.cause);
        if self.is_denial() {
            self.cause += " (Amazon S3 also answers so for an absent object, if the key lacks s3:ListBucket)";
        }
        self.into_error()
    }

    pub fn into_error(self) -> S3Error {
        if self.is_denial() {
            return S3Error::Denied(self.cause);
        }
        let has_too_large_status = self.status == Some(StatusCode::PAYLOAD_TOO_LARGE);
        if has_too_large_status || self.has_code("EntityTooLarge") || self.has_code("KeyTooLongError") {
            return S3Error::Refused(self.cause);
        }
        S3Error::Remote(self.cause)
    }
}

/// The content of the first element with this name. An error's document may be cut short, so it is not parsed.
fn xml_element(text: &str, name: &str) -> Option<String> {
    let (_, after_start_tag) = text.split_once(&format!("<{name}>"))?;
    let (content, _) = after_start_tag.split_once(&format!("</{name}>"))?;
    Some(content.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_stores_own_code_says_what_an_answer_means() {
        for (status, body, expected, may_pass) in [
            (404, "<Error><Code>NoSuchKey</Code></Error>", "Absent", false),
            (404, "<Error><Code>NoSuchBucket</Code></Error>", "Remote", false),
            (404, "<html>NoSuchKey</html>", "Remote", true),
            (404, "", "Remote", true),
            (403, "<Error><Code>AccessDenied</Code></Error>", "Denied", false),
            (403, "<html>Forbidden</html>", "Remote", true),
            (400, "<Error><Code>EntityTooLarge</Code></Error>", "Refused", false),
            (413, "<html>Too large</html>", "Refused", false),
            (429, "", "Remote", true),
            (501, "<Error><Code>NotImplemented</Code></Error>", "Remote", false),
            (503, "<Error><Code>SlowDown</Code></Error>", "Remote", true),
        ] {
            let failure = Failure::of_answer(StatusCode::from_u16(status).unwrap(), body);
            assert_eq!(failure.may_pass(), may_pass, "{status} {body}");

            let error = format!("{:?}", failure.into_error_of_read("key"));
            assert!(error.starts_with(expected), "{status} {body}: {error}");
        }
    }
}
