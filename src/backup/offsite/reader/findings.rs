//! What reading a backup has found, and the report that is made of it. There is no I/O here.

use std::collections::{BTreeMap, BTreeSet};

use crate::backup::problem::Problem;
use crate::clock::Timestamp;
use crate::data::ledger::decisions::BackupWrite;
use crate::data::ledger::{FileName, Key, VersionName};
use crate::text::counted;
use crate::wisp::SiteName;

/// What a backup holds, and what is wrong with it.
#[derive(Debug, Default)]
pub struct BackupReport {
    pub sites: u64,
    pub versions: u64,
    pub blobs: u64,
    pub problems: Vec<Problem>,
    /// What the reader should know although nothing is damaged.
    pub notices: Vec<String>,
    /// When the mirror last wrote to it, if its marker says so.
    pub as_of: Option<Timestamp>,
}

#[derive(Default)]
pub struct Findings {
    /// The sites with a sound version.
    pub sites: BTreeMap<Key, SiteName>,
    /// The sites that no target covers.
    pub unwanted_sites: BTreeSet<Key>,
    pub versions: u64,
    pub blobs: u64,
    pub faults: BTreeMap<FileName, Fault>,
    /// How many files the last listing had: of versions that are not gone, and of sites' and accounts' decisions.
    pub listed_versions: u64,
    pub listed_decisions: u64,
    /// The highest revision among the sites' decisions.
    pub latest_site_decision: Timestamp,
}

/// What is wrong with one file.
pub struct Fault {
    pub is_missing: bool,
    pub detail: String,
    /// For a version or a blob: the version that suffers.
    pub version: Option<VersionName>,
}

impl Findings {
    /// `last_write` is from the backup's marker.
    pub fn report(&self, last_write: Option<&BackupWrite>) -> BackupReport {
        let mut report = BackupReport {
            sites: self.sites.len() as u64,
            versions: self.versions,
            blobs: self.blobs,
            as_of: last_write.map(|write| write.as_of),
            ..BackupReport::default()
        };

        for (name, fault) in &self.faults {
            if fault
                .version
                .is_some_and(|version| self.unwanted_sites.contains(&version.site))
            {
                continue;
            }
            let kind = if fault.is_missing { "missing" } else { "damaged" };
            let problem = Problem::in_backup(kind, name.to_string(), fault.detail.clone());
            report.problems.push(problem);
        }

        if let Some(write) = last_write {
            report.problems.extend(self.lost_files(write));
            if !write.tally.is_complete {
                let notice = "its first copy has not been finished, so it may lack sites and versions";
                report.notices.push(notice.into());
            }
        }
        report
    }

    /// Nothing refers to a version or to a file of decisions, so only the marker's counts show that one is lost.
    fn lost_files(&self, write: &BackupWrite) -> Vec<Problem> {
        let mut problems = Vec::new();

        let lost_decisions = write.tally.decisions.saturating_sub(self.listed_decisions);
        if lost_decisions > 0 {
            let files = counted(lost_decisions, "file");
            let detail = format!("{files} of it, so a site that was blocked or deleted may be served again");
            problems.push(Problem::in_backup("missing", FileName::DECISIONS.into(), detail));
        }

        // Decisions that are later than the marker may have ended versions that it counts.
        let is_count_current = self.latest_site_decision < write.as_of;
        let lost_versions = write.tally.versions.saturating_sub(self.listed_versions);
        if lost_versions > 0 && is_count_current {
            let detail = format!("{} that the mirror has copied there", counted(lost_versions, "version"));
            problems.push(Problem::in_backup("missing", FileName::VERSIONS.into(), detail));
        }
        problems
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::ledger::decisions::{BackupAddress, Tally};

    #[test]
    fn fewer_files_than_the_marker_counts_are_a_loss() {
        let write = BackupWrite {
            address: BackupAddress {
                location: "/usb".into(),
                endpoint: String::new(),
            },
            generation: 1,
            as_of: 100,
            tally: Tally {
                versions: 5,
                decisions: 2,
                is_complete: true,
            },
        };
        for (listed_versions, listed_decisions, latest_site_decision, expected) in [
            (5, 2, 99, vec![]),
            (6, 3, 99, vec![]),
            (4, 2, 99, vec!["0-versions"]),
            (4, 2, 101, vec![]),
            (5, 1, 101, vec!["0-decisions"]),
        ] {
            let findings = Findings {
                listed_versions,
                listed_decisions,
                latest_site_decision,
                ..Findings::default()
            };
            let problems = findings.report(Some(&write)).problems;
            let paths: Vec<_> = problems.iter().map(|problem| problem.path.to_str().unwrap()).collect();
            assert_eq!(
                paths, expected,
                "{listed_versions} {listed_decisions} {latest_site_decision}"
            );
        }
    }
}
