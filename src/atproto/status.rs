//! Account statuses, as reported by events, by `getRepoStatus` and by the errors of other calls.
//!
//! All three are read into one type, [`Inactive`], so that the rest of the program need not know how each server
//! words them. An active account is `None` in an `Option<Inactive>`.

use std::fmt;

use super::http::HttpError;

/// The longest unknown status that is kept.
const MAX_WORD_LENGTH: usize = 32;

/// Why a server calls an account inactive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Inactive {
    Takendown,
    Suspended,
    Deactivated,
    Deleted,
    /// The account's PDS is past its quota at the relay. This says nothing against the account.
    Throttled,
    /// A server has lost track of the repository. This says nothing against the account either.
    Desynchronized,
    /// A status that we do not know, or "inactive" if none was given.
    Other(String),
}

impl Inactive {
    /// Inactive, with no reason given.
    pub fn unexplained() -> Self {
        Self::Other("inactive".into())
    }

    /// Parses a status. `word` is untrusted, so an unknown status is kept only if it is a short run of letters.
    pub fn from_word(word: &str) -> Self {
        match word {
            // "takedown" is how the rsky PDS spells it.
            "takendown" | "takedown" => Self::Takendown,
            "suspended" => Self::Suspended,
            "deactivated" => Self::Deactivated,
            "deleted" => Self::Deleted,
            "throttled" => Self::Throttled,
            "desynchronized" => Self::Desynchronized,
            _ if is_plain_word(word) => Self::Other(word.into()),
            _ => Self::unexplained(),
        }
    }

    /// Reads the two fields of an `#account` event or of `getRepoStatus`. Returns `None` if `active` is true,
    /// whatever `status` says.
    pub fn unless_active(active: bool, status: Option<&str>) -> Option<Self> {
        if active {
            return None;
        }
        Some(Self::from_word(status.unwrap_or_default()))
    }

    /// Returns the account status that an error reports, if it names one. A proxy's 404 page, for example,
    /// says nothing about the account.
    pub fn from_error(error: &HttpError) -> Option<Self> {
        let rejection = error.rejection()?;
        match rejection.name.as_str() {
            "RepoNotFound" => Some(Self::Deleted),
            "RepoTakendown" => Some(Self::Takendown),
            "RepoSuspended" => Some(Self::Suspended),
            "RepoDeactivated" => Some(Self::Deactivated),
            // The millipds PDS answers in plain text, so its errors have no name.
            "" if rejection.status == 404 => match rejection.message.as_str() {
                "did not found" | "repo not found" => Some(Self::Deleted),
                _ => None,
            },
            _ => None,
        }
    }

    /// Whether this describes a problem between servers, and not the account itself.
    pub fn is_about_syncing(&self) -> bool {
        matches!(self, Self::Throttled | Self::Desynchronized)
    }

    /// Whether only the account's PDS can set this status, so that a relay reporting it is just passing it on.
    pub fn comes_from_pds(&self) -> bool {
        matches!(self, Self::Suspended | Self::Deactivated | Self::Deleted)
    }
}

fn is_plain_word(word: &str) -> bool {
    (1..=MAX_WORD_LENGTH).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_alphabetic())
}

impl fmt::Display for Inactive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let word = match self {
            Self::Takendown => "takendown",
            Self::Suspended => "suspended",
            Self::Deactivated => "deactivated",
            Self::Deleted => "deleted",
            Self::Throttled => "throttled",
            Self::Desynchronized => "desynchronized",
            Self::Other(word) => word,
        };
        f.write_str(word)
    }
}

#[cfg(test)]
mod tests {
    use super::super::http::{Fault, Rejection};
    use super::*;

    #[test]
    fn a_status_is_one_known_or_harmless_word() {
        assert_eq!(Inactive::unless_active(true, Some("takendown")), None);

        let overlong = "a".repeat(33);
        for (said, meant) in [
            (Some("takedown"), "takendown"),
            (Some("hibernating"), "hibernating"),
            (None, "inactive"),
            (Some(""), "inactive"),
            (Some("<b>\n"), "inactive"),
            (Some(overlong.as_str()), "inactive"),
        ] {
            let status = Inactive::unless_active(false, said).unwrap();
            assert_eq!(status.to_string(), meant);
        }
    }

    #[test]
    fn only_an_error_about_the_account_is_a_status() {
        for (status, body, expected) in [
            (400, r#"{"error":"RepoDeactivated"}"#, Some(Inactive::Deactivated)),
            (404, r#"{"error":"RepoNotFound"}"#, Some(Inactive::Deleted)),
            (404, "did not found", Some(Inactive::Deleted)),
            (404, "404 page not found", None),
            (404, "<html>did not found</html>", None),
            (500, r#"{"message":"Internal Server Error"}"#, None),
        ] {
            let error = HttpError {
                host: String::new(),
                fault: Fault::Status(Rejection::new(status, body.as_bytes())),
            };
            assert_eq!(Inactive::from_error(&error), expected, "{body}");
        }
    }
}
