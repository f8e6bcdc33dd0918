//! Identifiers that have passed atrium's syntax checks, and are cheap to clone.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use atrium_api::types::string as syntax;
use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::text::excerpt;

#[derive(Clone, Debug, thiserror::Error)]
#[error("\"{text}\" is not a valid {kind}")]
pub struct InvalidId {
    kind: &'static str,
    text: String,
}

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident, $kind:literal, $check:path, $normalise:path) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(Arc<str>);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = InvalidId;

            fn from_str(text: &str) -> Result<Self, InvalidId> {
                match $check($normalise(text)) {
                    Ok(checked) => Ok(Self(checked.as_str().into())),
                    Err(_) => Err(InvalidId { kind: $kind, text: excerpt(text) }),
                }
            }
        }

        impl TryFrom<String> for $name {
            type Error = InvalidId;

            fn try_from(text: String) -> Result<Self, InvalidId> {
                text.parse()
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

identifier!(
    /// An account's permanent name.
    Did, "DID", syntax::Did::new, str::to_owned
);
identifier!(
    /// An account's domain name, in lower case.
    Handle, "handle", syntax::Handle::new, str::to_ascii_lowercase
);
identifier!(
    /// A record key: never empty, `.` or `..`, and without `/`.
    Rkey, "record key", syntax::RecordKey::new, str::to_owned
);
identifier!(
    /// A repository revision. Later ones compare greater.
    Rev, "revision", syntax::Tid::new, str::to_owned
);

impl Rev {
    /// When the commit was made, by its host's clock.
    pub fn time(&self) -> Timestamp {
        const CLOCK_ID_BITS: u32 = 10;
        let value = self.0.bytes().fold(0_u64, |value, digit| {
            let digit = if digit.is_ascii_digit() {
                digit - b'2'
            } else {
                digit - b'a' + 6
            };
            value << 5 | u64::from(digit)
        });
        Timestamp::try_from((value >> CLOCK_ID_BITS) / 1000).unwrap_or(Timestamp::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_revision_tells_its_time() {
        let time = chrono::DateTime::from_timestamp_millis(1_790_000_000_123).unwrap();
        let tid = syntax::Tid::from_datetime(1023.try_into().unwrap(), time);
        assert_eq!(tid.as_str().parse::<Rev>().unwrap().time(), 1_790_000_000_123);
    }

    #[test]
    fn no_identifier_can_leave_a_directory() {
        for text in ["", ".", "..", "a/b", "did:plc:a/b", "did:plc:a\n", "a.test\n", "a\0"] {
            assert!(text.parse::<Did>().is_err(), "{text:?}");
            assert!(text.parse::<Handle>().is_err(), "{text:?}");
            assert!(text.parse::<Rkey>().is_err(), "{text:?}");
        }
    }
}
