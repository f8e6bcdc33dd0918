//! What a job does, given what is desired for its site and what is on the disk. Nothing here does any I/O.
//!
//! A job has two halves. It first puts the site's directory in order, by withdrawing it or by restoring the version
//! that belongs there. It then takes one [`NextStep`].

use crate::atproto::Rev;
use crate::data::desired::{Absence, Desired, Frozen, SiteFacts};
use crate::data::store::Site;
use crate::work::Mode;

/// What the database knows of a directory that should hold the site's last good version.
#[derive(Clone, Copy, Debug)]
pub struct DirectoryFacts {
    is_served: bool,
    is_announced: bool,
    is_of_last_good: bool,
    needs_hashing: bool,
    /// It holds files of an account that has been hidden since.
    holds_hidden_account: bool,
    /// It leaves out an account that has stopped being hidden.
    lacks_returned_account: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirectoryStanding {
    /// The directory must be derived from its version again.
    OutOfDate,
    /// The directory is right, provided that the one on the disk is the one that was recorded.
    CurrentIfOnDisk,
}

impl DirectoryFacts {
    pub fn of(site: &Site) -> Self {
        Self {
            is_served: site.directory.is_served,
            is_announced: site.directory.is_announced,
            is_of_last_good: site.directory.is_of_last_good,
            needs_hashing: site.directory.needs_hashing,
            holds_hidden_account: site.contributors.is_any_served_hidden,
            lacks_returned_account: site.contributors.has_any_returned,
        }
    }

    pub fn standing(self) -> DirectoryStanding {
        let is_in_place = self.is_served && self.is_announced && self.is_of_last_good;
        let has_wrong_accounts = self.holds_hidden_account || self.lacks_returned_account;
        if is_in_place && !has_wrong_accounts && !self.needs_hashing {
            DirectoryStanding::CurrentIfOnDisk
        } else {
            DirectoryStanding::OutOfDate
        }
    }
}

/// What a job does if it cannot put the directory in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    Fail,
    /// Take the next step first. Damage to a pinned version must not keep newer ones from being kept.
    FailAfterNextStep,
    /// Forget the error, and build the records. That may still succeed, for example by downloading a lost blob.
    Build,
}

pub fn fallback(desired: &Desired) -> Fallback {
    match desired {
        Desired::Version(_, Frozen::Pinned) => Fallback::FailAfterNextStep,
        Desired::Newest(Some(_)) => Fallback::Build,
        Desired::Nothing(_) | Desired::Version(..) | Desired::Newest(None) => Fallback::Fail,
    }
}

/// The second half of a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextStep {
    /// Build what the records say.
    Build,
    /// Check that the records prove the site to be gone, and record that.
    ProveDeletion,
    /// Record that no build is needed, since what is served is newer than the records.
    MarkCurrent,
    Skip,
    /// Leave the site to the job that has been queued since.
    GiveWay,
}

/// How things stand once the directory has been dealt with. A restore reads the site again, so `site` may be newer
/// than the facts that said what is desired.
pub struct JobFacts<'a> {
    pub site: &'a SiteFacts,
    pub needs_build: bool,
    pub is_cancelled: bool,
}

pub fn next_step(desired: &Desired, facts: &JobFacts<'_>) -> NextStep {
    match desired {
        Desired::Version(_, Frozen::Pinned) if facts.is_cancelled => NextStep::GiveWay,
        // A pin decides only what is served. The history goes on as it would without it.
        Desired::Version(_, Frozen::Pinned) => step_for_history(&facts.site.without_pin(), facts),
        Desired::Version(_, Frozen::ImportIsAhead) => NextStep::MarkCurrent,
        _ => step_for_history(desired, facts),
    }
}

fn step_for_history(desired: &Desired, facts: &JobFacts<'_>) -> NextStep {
    match desired {
        Desired::Newest(_) if facts.needs_build => NextStep::Build,
        Desired::Nothing(Absence::Deleted) => NextStep::ProveDeletion,
        _ => NextStep::Skip,
    }
}

/// One account's commit in an imported version, beside what the mirror has of that account.
pub struct ImportedCommit<'a> {
    pub rev: &'a Rev,
    /// The revision of the account's stored listing, if it has one.
    pub listed_rev: Option<&'a Rev>,
    /// Whether the site belongs to this account.
    pub is_of_site_owner: bool,
}

impl ImportedCommit<'_> {
    /// Whether the imported version must stay until this account's listing has caught up.
    pub fn is_ahead(&self, mode: Mode) -> bool {
        match self.listed_rev {
            Some(listed_rev) => listed_rev < self.rev,
            // Another account is only listed once a build asks for it, so waiting for that would never end.
            None => self.is_of_site_owner || mode == Mode::Offline,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::store::VersionId;

    /// The facts of a followed site with a last good version, changed by each keyword in `words`.
    fn site(words: &str) -> SiteFacts {
        let mut site = SiteFacts {
            is_followed: true,
            last_good: Some(VersionId::for_test(7)),
            ..SiteFacts::default()
        };
        for word in words.split_whitespace() {
            match word {
                "new" => site.last_good = None,
                "unfollowed" => site.is_followed = false,
                "deleted" => site.is_deleted = true,
                "imported" => site.is_import_ahead = true,
                "blocked" => site.is_blocked = true,
                "erasing" => site.is_erasing = true,
                "pinned" => site.is_pinned = true,
                // These two are facts of the job.
                "changed" | "cancelled" => {}
                _ => panic!("{word}"),
            }
        }
        site
    }

    #[test]
    fn what_a_job_does_once_the_directory_is_in_order() {
        for (words, expected) in [
            ("", NextStep::Skip),
            ("changed", NextStep::Build),
            ("new changed", NextStep::Build),
            ("deleted changed", NextStep::ProveDeletion),
            ("blocked changed", NextStep::Skip),
            ("erasing deleted", NextStep::Skip),
            ("unfollowed changed", NextStep::Skip),
            ("imported changed", NextStep::MarkCurrent),
            ("imported deleted", NextStep::MarkCurrent),
            ("pinned", NextStep::Skip),
            ("pinned changed", NextStep::Build),
            ("pinned imported changed", NextStep::Build),
            ("pinned deleted", NextStep::ProveDeletion),
            ("pinned unfollowed changed", NextStep::Skip),
            ("pinned changed cancelled", NextStep::GiveWay),
        ] {
            let site = site(words);
            let facts = JobFacts {
                site: &site,
                needs_build: words.contains("changed"),
                is_cancelled: words.contains("cancelled"),
            };
            assert_eq!(next_step(&site.desired(), &facts), expected, "{words}");
        }
    }

    #[test]
    fn what_a_job_does_if_the_directory_cannot_be_put_in_order() {
        for (words, expected) in [
            ("", Fallback::Build),
            ("pinned", Fallback::FailAfterNextStep),
            ("new", Fallback::Fail),
            ("deleted", Fallback::Fail),
            ("pinned blocked", Fallback::Fail),
            ("unfollowed", Fallback::Fail),
            ("imported", Fallback::Fail),
        ] {
            assert_eq!(fallback(&site(words).desired()), expected, "{words}");
        }
    }

    #[test]
    fn any_one_doubt_makes_a_directory_out_of_date() {
        for (doubt, expected) in [
            ("none", DirectoryStanding::CurrentIfOnDisk),
            ("withdrawn", DirectoryStanding::OutOfDate),
            ("unannounced", DirectoryStanding::OutOfDate),
            ("other version", DirectoryStanding::OutOfDate),
            ("needs hashing", DirectoryStanding::OutOfDate),
            ("account hidden", DirectoryStanding::OutOfDate),
            ("account returned", DirectoryStanding::OutOfDate),
        ] {
            let facts = DirectoryFacts {
                is_served: doubt != "withdrawn",
                is_announced: doubt != "unannounced",
                is_of_last_good: doubt != "other version",
                needs_hashing: doubt == "needs hashing",
                holds_hidden_account: doubt == "account hidden",
                lacks_returned_account: doubt == "account returned",
            };
            assert_eq!(facts.standing(), expected, "{doubt}");
        }
    }

    #[test]
    fn when_an_imported_commit_is_ahead_of_the_listing() {
        let older: Rev = "3aaaaaaaaaaaa".parse().unwrap();
        let imported: Rev = "3bbbbbbbbbbbb".parse().unwrap();
        let newer: Rev = "3cccccccccccc".parse().unwrap();
        for (account, listed_rev, mode, expected) in [
            ("owner", Some(&older), Mode::Daemon, true),
            ("owner", Some(&imported), Mode::Daemon, false),
            ("owner", Some(&newer), Mode::Offline, false),
            ("owner", None, Mode::Daemon, true),
            ("other", Some(&older), Mode::Daemon, true),
            ("other", None, Mode::Daemon, false),
            ("other", None, Mode::Once, false),
            ("other", None, Mode::Offline, true),
        ] {
            let commit = ImportedCommit {
                rev: &imported,
                listed_rev,
                is_of_site_owner: account == "owner",
            };
            assert_eq!(commit.is_ahead(mode), expected, "{account} {listed_rev:?} {mode:?}");
        }
    }
}
