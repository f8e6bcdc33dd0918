//! Decides what to do about a file that both the mirror and the backup have. There is no I/O here.
//!
//! The backup may have the better one. The mirror's may be damaged, or be a guess in the place of a lost file, or the
//! mirror may be an old copy that has been told to take the backup over.

use crate::data::ledger::decisions::{FIRST_REVISION, revision_of};
use crate::data::ledger::version::VersionOutline;
use crate::data::ledger::{FileName, VersionName};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    /// The backup's file will do.
    Good,
    /// It is older or damaged, and is to be replaced.
    Outdated,
    /// It holds something that the mirror does not know of, which replacing it would lose.
    Disputed,
}

pub fn compare(name: FileName, ours: &[u8], theirs: &[u8]) -> Comparison {
    if ours == theirs {
        return Comparison::Good;
    }
    match name.version() {
        Some(version) => compare_versions(version, ours, theirs),
        None => compare_revisions(name, revision_of(ours), revision_of(theirs)),
    }
}

fn compare_versions(name: VersionName, ours: &[u8], theirs: &[u8]) -> Comparison {
    let Some(theirs) = VersionOutline::of_sound_file(name, theirs) else {
        return Comparison::Outdated;
    };
    if name.is_partial() {
        return Comparison::Outdated;
    }

    // `verify --repair` writes a damaged file again with newer proofs, and that is still the same version.
    match VersionOutline::of_sound_file(name, ours) {
        Some(ours) if ours != theirs => Comparison::Disputed,
        Some(_) | None => Comparison::Good,
    }
}

/// A revision is `None` if its file is damaged. A damaged file of ours is refused later, when it is to be written.
fn compare_revisions(name: FileName, ours: Option<i64>, theirs: Option<i64>) -> Comparison {
    let (Some(ours), Some(theirs)) = (ours, theirs) else {
        return Comparison::Outdated;
    };
    if theirs <= ours {
        return Comparison::Outdated;
    }

    match name {
        // Each run states the options anew, so those of the mirror that writes are the right ones, unless it has had
        // to guess them.
        FileName::Mirror if ours > FIRST_REVISION => Comparison::Outdated,
        FileName::Mirror | FileName::Identity(_) => Comparison::Good,
        _ => Comparison::Disputed,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::ledger::Key;

    #[test]
    fn later_decisions_in_the_backup_are_never_overwritten_if_they_could_hide_something() {
        let site = FileName::Site(Key::MIRROR);
        let account = FileName::Account(Key::MIRROR);
        let identity = FileName::Identity(Key::MIRROR);
        for (name, ours, theirs, expected) in [
            (site, Some(20), Some(10), Comparison::Outdated),
            (site, Some(10), None, Comparison::Outdated),
            (site, Some(10), Some(20), Comparison::Disputed),
            (account, Some(FIRST_REVISION), Some(20), Comparison::Disputed),
            (identity, Some(10), Some(20), Comparison::Good),
            (FileName::Mirror, Some(10), Some(20), Comparison::Outdated),
            (FileName::Mirror, Some(FIRST_REVISION), Some(20), Comparison::Good),
        ] {
            assert_eq!(
                compare_revisions(name, ours, theirs),
                expected,
                "{name} {ours:?} {theirs:?}"
            );
        }
    }
}
