//! What an import does with a site, and with each of its versions. Nothing here does any I/O.

use std::cmp::Ordering;

use super::report::Imported;
use crate::builder::Gain;
use crate::data::desired::SiteFacts;
use crate::data::store::BuildOutcome;

/// A site as the archive has it, beside what the mirror had of it before the import.
#[derive(Clone, Copy, Debug)]
pub struct ImportFacts {
    pub archived: ArchivedState,
    pub age: ArchiveAge,
    pub newest: NewestKept,
    /// Whether the mirror has a version that it could serve.
    pub has_last_good: bool,
    /// The mirror knows that the site was deleted after the archive's last version.
    pub is_deleted_since: bool,
}

/// What the archive says of the site in the mirror that wrote it. Nobody has signed this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ArchivedState {
    Served,
    /// It was hidden, or pinned at an earlier version.
    NotServed,
    Deleted,
}

/// How the archive's last version compares with the mirror's newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ArchiveAge {
    /// The mirror has no sound version to compare it with.
    Unrivalled,
    /// At least one of its commits is older.
    Older,
    Same,
    Newer,
}

impl ArchiveAge {
    /// `orders` has an entry for each account that both versions draw on.
    pub fn of(orders: &[Ordering]) -> Self {
        if orders.contains(&Ordering::Less) {
            Self::Older
        } else if orders.contains(&Ordering::Greater) {
            Self::Newer
        } else {
            Self::Same
        }
    }
}

/// Where the mirror's newest version of the site came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NewestKept {
    #[default]
    None,
    /// From an archive, and no PDS has confirmed it.
    Imported,
    FromPds,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ImportAction {
    AddVersions,
    /// Add no version, but take any blob that the mirror has lost.
    MendBlobs,
}

/// Which numbers the archive's versions get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Numbering {
    /// They keep their own. Those below `lowest_free` are left out, since their numbers have been used.
    Archived { lowest_free: u64 },
    /// The last version takes the site's next number, and the earlier ones are left out.
    Next,
}

/// How one version is to be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placing {
    /// `None` for the site's next number.
    pub number: Option<u64>,
    pub standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It is served, unless something in this mirror forbids that.
    Current,
    /// It is only added to the history.
    Earlier,
    /// It is not served until something confirms it.
    Withdrawn,
}

/// How the import of a site ends, for the database and for the operator.
pub struct Ending {
    pub outcome: BuildOutcome,
    pub imported: Imported,
}

impl ImportFacts {
    /// The archive's word that a site is withdrawn is not signed. It must therefore neither take down a site that has a
    /// good version, nor keep a site down when a later archive serves the same version.
    pub fn action(self) -> ImportAction {
        let is_served_in_archive = self.archived == ArchivedState::Served;
        if self.has_last_good && !is_served_in_archive {
            return ImportAction::MendBlobs;
        }

        let is_down_by_import = self.newest == NewestKept::Imported && !self.has_last_good;
        let revives = is_down_by_import && is_served_in_archive && !self.is_deleted_since;
        match self.age {
            ArchiveAge::Unrivalled | ArchiveAge::Newer => ImportAction::AddVersions,
            ArchiveAge::Same if revives => ImportAction::AddVersions,
            ArchiveAge::Same | ArchiveAge::Older => ImportAction::MendBlobs,
        }
    }

    /// `last_number` is that of the archive's last version, and `lowest_free` is the site's next number here.
    pub fn numbering(self, last_number: Option<u64>, lowest_free: u64) -> Numbering {
        // The archive's numbers mean nothing beside versions that this mirror has numbered itself.
        if self.newest == NewestKept::FromPds {
            return Numbering::Next;
        }
        match last_number {
            Some(number) if number >= lowest_free => Numbering::Archived { lowest_free },
            _ => Numbering::Next,
        }
    }

    /// Places a version from before the archive's last. Returns `None` if it is left out.
    pub fn place_earlier(self, numbering: Numbering, number: Option<u64>) -> Option<Placing> {
        let Numbering::Archived { lowest_free } = numbering else {
            return None;
        };
        if number? < lowest_free {
            return None;
        }
        // If the import is killed after this version, a site that had nothing to serve must not start with an old one.
        let standing = if self.has_last_good {
            Standing::Earlier
        } else {
            Standing::Withdrawn
        };
        Some(Placing { number, standing })
    }

    pub fn place_last(self, numbering: Numbering, number: Option<u64>) -> Placing {
        let number = match numbering {
            Numbering::Archived { .. } => number,
            Numbering::Next => None,
        };
        let standing = if self.is_deleted_since || self.archived != ArchivedState::Served {
            Standing::Withdrawn
        } else {
            Standing::Current
        };
        Placing { number, standing }
    }

    /// How it ends once every version is in. `gain` is what the last one added to the history.
    pub fn ending(self, gain: Gain, site: &SiteFacts) -> Ending {
        if self.is_deleted_since {
            return Ending {
                outcome: BuildOutcome::Deleted,
                imported: Imported::Kept("it has been deleted since".into()),
            };
        }

        // Only a deletion starts the clock of `--keep-deleted`. A site that was hidden or pinned is kept.
        let outcome = match self.archived {
            ArchivedState::Deleted => BuildOutcome::Deleted,
            ArchivedState::Served | ArchivedState::NotServed => BuildOutcome::Current,
        };
        let imported = if self.archived != ArchivedState::Served {
            Imported::Kept("it was not being served when archived".into())
        } else if gain == Gain::Nothing && self.has_last_good {
            Imported::NotNewer(0)
        } else if let Some(reason) = reason_not_to_serve(site) {
            Imported::Kept(reason)
        } else {
            Imported::Served
        };
        Ending { outcome, imported }
    }
}

/// Why a version that an archive serves would not be served here.
pub fn reason_not_to_serve(site: &SiteFacts) -> Option<String> {
    // The version that is being imported is the confirmation.
    let confirmed = SiteFacts {
        is_unconfirmed: false,
        ..site.clone()
    };
    if let Some(reason) = confirmed.hidden() {
        return Some(reason.to_string());
    }
    if site.is_pinned {
        return Some("the site is pinned at another version".into());
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The facts of a served site that is new to the mirror, changed by each keyword in `words`.
    fn facts(words: &str) -> ImportFacts {
        let mut facts = ImportFacts {
            archived: ArchivedState::Served,
            age: ArchiveAge::Unrivalled,
            newest: NewestKept::None,
            has_last_good: false,
            is_deleted_since: false,
        };
        for word in words.split_whitespace() {
            match word {
                "archived-hidden" => facts.archived = ArchivedState::NotServed,
                "archived-deleted" => facts.archived = ArchivedState::Deleted,
                "older" => facts.age = ArchiveAge::Older,
                "same" => facts.age = ArchiveAge::Same,
                "newer" => facts.age = ArchiveAge::Newer,
                "imported" => facts.newest = NewestKept::Imported,
                "built" => facts.newest = NewestKept::FromPds,
                "good" => facts.has_last_good = true,
                "deleted-since" => facts.is_deleted_since = true,
                _ => panic!("{word}"),
            }
        }
        facts
    }

    #[test]
    fn one_older_commit_makes_an_archive_older() {
        use Ordering::{Equal, Greater, Less};
        for (orders, expected) in [
            (&[Equal, Equal], ArchiveAge::Same),
            (&[Equal, Greater], ArchiveAge::Newer),
            (&[Greater, Less], ArchiveAge::Older),
        ] {
            assert_eq!(ArchiveAge::of(orders), expected, "{orders:?}");
        }
    }

    #[test]
    fn whether_the_versions_of_a_site_are_added() {
        for (words, expected) in [
            ("", ImportAction::AddVersions),
            ("archived-deleted", ImportAction::AddVersions),
            ("built good newer", ImportAction::AddVersions),
            ("built good same", ImportAction::MendBlobs),
            ("built good older", ImportAction::MendBlobs),
            ("built good newer archived-hidden", ImportAction::MendBlobs),
            ("built good newer archived-deleted", ImportAction::MendBlobs),
            ("built same", ImportAction::MendBlobs),
            ("imported same", ImportAction::AddVersions),
            ("imported older", ImportAction::MendBlobs),
            ("imported same good", ImportAction::MendBlobs),
            ("imported same archived-hidden", ImportAction::MendBlobs),
            ("imported same deleted-since", ImportAction::MendBlobs),
        ] {
            assert_eq!(facts(words).action(), expected, "{words}");
        }
    }

    #[test]
    fn which_numbers_are_kept_when_the_next_free_one_is_5() {
        let archived = Numbering::Archived { lowest_free: 5 };
        for (words, last_number, expected) in [
            ("", Some(5), archived),
            ("imported", Some(9), archived),
            ("imported", Some(4), Numbering::Next),
            ("built", Some(9), Numbering::Next),
            ("", None, Numbering::Next),
        ] {
            assert_eq!(
                facts(words).numbering(last_number, 5),
                expected,
                "{words} {last_number:?}"
            );
        }
    }

    #[test]
    fn what_becomes_of_an_earlier_version() {
        let archived = Numbering::Archived { lowest_free: 5 };
        for (words, numbering, number, expected) in [
            ("", archived, Some(5), Some(Standing::Withdrawn)),
            ("good", archived, Some(6), Some(Standing::Earlier)),
            ("good", archived, Some(4), None),
            ("good", archived, None, None),
            ("good", Numbering::Next, Some(6), None),
        ] {
            let expected = expected.map(|standing| Placing { number, standing });
            assert_eq!(
                facts(words).place_earlier(numbering, number),
                expected,
                "{words} {number:?}"
            );
        }
    }

    #[test]
    fn what_becomes_of_the_last_version() {
        let archived = Numbering::Archived { lowest_free: 5 };
        for (words, numbering, number, standing) in [
            ("", archived, Some(9), Standing::Current),
            ("", Numbering::Next, None, Standing::Current),
            ("archived-hidden", archived, Some(9), Standing::Withdrawn),
            ("archived-deleted", archived, Some(9), Standing::Withdrawn),
            ("deleted-since", archived, Some(9), Standing::Withdrawn),
        ] {
            let expected = Placing { number, standing };
            assert_eq!(facts(words).place_last(numbering, Some(9)), expected, "{words}");
        }
    }

    #[test]
    fn how_the_import_of_a_site_ends() {
        let kept = |reason: &str| Imported::Kept(reason.into());
        let not_served = "it was not being served when archived";
        let blocked = "the site is blocked by the operator";
        let pinned = "the site is pinned at another version";
        for (words, gain, here, outcome, imported) in [
            ("", Gain::NewVersion, "", "Current", Imported::Served),
            ("good", Gain::NewVersion, "", "Current", Imported::Served),
            ("good", Gain::Nothing, "", "Current", Imported::NotNewer(0)),
            ("", Gain::Nothing, "unconfirmed", "Current", Imported::Served),
            ("", Gain::NewVersion, "blocked", "Current", kept(blocked)),
            ("good", Gain::NewVersion, "pinned", "Current", kept(pinned)),
            ("archived-hidden", Gain::NewVersion, "", "Current", kept(not_served)),
            ("archived-deleted", Gain::NewVersion, "", "Deleted", kept(not_served)),
            (
                "deleted-since",
                Gain::NewVersion,
                "",
                "Deleted",
                kept("it has been deleted since"),
            ),
        ] {
            let site = SiteFacts {
                is_unconfirmed: here == "unconfirmed",
                is_blocked: here == "blocked",
                is_pinned: here == "pinned",
                ..SiteFacts::default()
            };
            let ending = facts(words).ending(gain, &site);
            assert_eq!(format!("{:?}", ending.outcome), outcome, "{words} {here}");
            assert_eq!(ending.imported, imported, "{words} {here}");
        }
    }
}
