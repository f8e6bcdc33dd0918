//! Where a version comes from, and whether it is to be served.
//!
//! Builds, restores and imports all stage and publish with the same code. This is all that the code knows of
//! its caller.

use crate::clock::Timestamp;
use crate::data::store::Addition;

/// How a version is to be staged and published.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub origin: Origin,
    pub purpose: Purpose,
}

/// What a version is built from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The account's stored records.
    Records,
    /// The kept version with this number. Only its directory is made again.
    Kept(u64),
    /// An imported archive.
    Archive {
        published_at: Timestamp,
        /// The version is not served until something confirms it.
        is_withdrawn: bool,
        /// The number that the version is to take. It must be higher than any that the site has had.
        number: Option<u64>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The version is kept, and its directory goes into the served tree.
    Serve,
    /// The version is only added to the history. That is so behind a pin, and for much that is imported.
    KeepOnly,
}

impl Origin {
    pub(super) fn is_kept(self) -> bool {
        matches!(self, Self::Kept(_))
    }

    /// What the index learns when a build from this origin turns out to be the version with this number.
    pub(super) fn confirmation(self, number: u64) -> Addition<'static> {
        match self {
            Self::Records => Addition::Confirmation {
                number,
                by_its_pds: true,
            },
            Self::Archive { is_withdrawn, .. } if !is_withdrawn => Addition::Confirmation {
                number,
                by_its_pds: false,
            },
            Self::Archive { .. } | Self::Kept(_) => Addition::Nothing,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_records_or_an_archive_that_served_it_confirm_a_version() {
        let archive = |is_withdrawn| Origin::Archive {
            published_at: 0,
            is_withdrawn,
            number: None,
        };
        for (origin, expected) in [
            (Origin::Records, "7 by its PDS"),
            (archive(false), "7 by an archive"),
            (archive(true), "nothing"),
            (Origin::Kept(7), "nothing"),
        ] {
            let confirmed = match origin.confirmation(7) {
                Addition::Confirmation { number, by_its_pds } if by_its_pds => format!("{number} by its PDS"),
                Addition::Confirmation { number, .. } => format!("{number} by an archive"),
                Addition::Nothing => "nothing".to_owned(),
                Addition::Version { .. } => panic!("{origin:?} adds a version"),
            };
            assert_eq!(confirmed, expected, "{origin:?}");
        }
    }
}
