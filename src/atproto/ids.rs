//! Identifiers that have passed atrium's syntax checks, and are cheap to clone.
//!
//! The only way to make one is to parse it, and serde goes the same way. None can be empty, be `.` or `..`, or hold a
//! slash, which matters because they become the names of files.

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

/// Defines an identifier type. `$kind` names it in errors. Text goes through `$normalise` first, and then through
/// `$check`, which is the constructor of atrium's type.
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
                let normalised = $normalise(text);
                match $check(normalised) {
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
    ///
    /// A revision is a number in base 32. Its low ten bits identify a clock, and the rest count microseconds since
    /// the Unix epoch.
    pub fn time(&self) -> Timestamp {
        const BITS_PER_DIGIT: u32 = 5;
        const CLOCK_ID_BITS: u32 = 10;

        let mut number: u64 = 0;
        for digit in self.0.bytes() {
            number = (number << BITS_PER_DIGIT) | u64::from(digit_value(digit));
        }
        let microseconds = number >> CLOCK_ID_BITS;
        Timestamp::try_from(microseconds / 1000).unwrap_or(Timestamp::MAX)
    }
}

/// The digits of a revision are `2` to `7` and then `a` to `z`. The syntax check has ruled out any other.
fn digit_value(digit: u8) -> u8 {
    if digit.is_ascii_digit() {
        digit - b'2'
    } else {
        digit - b'a' + 6
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_revision_tells_its_time() {
        let time = chrono::DateTime::from_timestamp_millis(1_790_000_000_123).unwrap();
        let highest_clock_id = 1023.try_into().unwrap();
        let tid = syntax::Tid::from_datetime(highest_clock_id, time);

        let rev: Rev = tid.as_str().parse().unwrap();
        assert_eq!(rev.time(), 1_790_000_000_123);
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
