//! What the head should say, and what must be written so that it does.
//!
//! Only [`DesiredHead::read`] does any I/O. `head` carries out what the rest decides.

use std::collections::BTreeMap;

use super::format::{self, BucketCatalog, BucketDecisions, BucketEntry, CatalogChanges};
use crate::clock::Timestamp;
use crate::data::store::{Serving, StoreError, UploadedSite, Uploads};

/// With more changes than this, they are folded into a new catalog, so that the head stays small.
const MAX_CHANGES: usize = 64;

/// What the head should say, going by the database.
pub struct DesiredHead {
    pub base_domain: String,
    /// The operator's own domains, each with `DID/RKEY`.
    pub hosts: BTreeMap<String, String>,
    /// An entry for each of `uploaded`, and for each site that a label hides.
    pub sites: BucketCatalog,
    pub decisions: BucketDecisions,
    /// The served sites that have a version in the bucket which may be shown.
    pub uploaded: Vec<UploadedSite>,
    /// The sites that are left out, since their version in the bucket has files of a hidden account.
    pub withheld: Vec<UploadedSite>,
}

impl DesiredHead {
    pub async fn read(uploads: &Uploads, serving: &Serving) -> Result<Self, StoreError> {
        let naming = serving.naming().await?;
        let (uploaded, withheld) = uploads.uploaded_sites().await?;

        let mut sites = BucketCatalog::new();
        for site in &uploaded {
            let entry = BucketEntry {
                handle: site.handle.clone(),
                version: Some(site.version.clone()),
                size: site.size,
                published_at: site.published_at,
            };
            sites.insert(site.name.to_string(), entry);
        }
        // A labelled site is listed without a version, so that a reader can answer 451 instead of 404.
        for (name, handle) in serving.labelled_sites().await? {
            let entry = BucketEntry {
                handle,
                version: None,
                size: 0,
                published_at: 0,
            };
            sites.insert(name.to_string(), entry);
        }

        let mut hosts = BTreeMap::new();
        for (host, site) in &naming.custom {
            hosts.insert(host.to_string(), site.to_string());
        }
        let decisions = BucketDecisions {
            blocks: uploads.blocks_to_publish().await?,
            pins: uploads.pins_to_publish().await?,
        };
        Ok(Self {
            decisions,
            base_domain: naming.base_domain.to_string(),
            hosts,
            sites,
            uploaded,
            withheld,
        })
    }

    /// The database keeps this for the last head, so that no request is needed to see that nothing has changed.
    pub fn hash(&self) -> String {
        let json = format::to_json(&(&self.base_domain, &self.hosts, &self.sites, &self.decisions));
        format::hash(&json)
    }
}

/// What must be asked of the object store to make the head current.
#[derive(Debug, PartialEq, Eq)]
pub enum HeadWork {
    Nothing,
    /// The head should be right, but anything may have happened to the bucket since it was last read.
    Check,
    /// Check that the prefix is still ours, and write a head.
    CheckAndWrite,
}

impl HeadWork {
    /// `written_hash` is the [`DesiredHead::hash`] of the last head. It is `None` if that head is in doubt.
    pub fn needed(written_hash: Option<&str>, desired_hash: &str, was_checked_lately: bool) -> Self {
        if written_hash != Some(desired_hash) {
            Self::CheckAndWrite
        } else if was_checked_lately {
            Self::Nothing
        } else {
            Self::Check
        }
    }
}

/// A catalog that this process has put in the bucket.
pub struct WrittenCatalog {
    pub hash: String,
    pub sites: BucketCatalog,
}

/// How the next head lists the sites.
#[derive(Debug, PartialEq, Eq)]
pub enum HeadForm {
    /// It names the last catalog again, with what has changed since. Readers then fetch nothing but the head.
    Changes {
        catalog: String,
        changes: CatalogChanges,
    },
    NewCatalog,
}

impl HeadForm {
    pub fn choose(last: Option<&WrittenCatalog>, sites: &BucketCatalog, is_repairing: bool) -> Self {
        let Some(last) = last else {
            return Self::NewCatalog;
        };
        // The last catalog may be one of the objects that are lost.
        if is_repairing {
            return Self::NewCatalog;
        }

        let changes = changes_between(&last.sites, sites);
        if changes.len() > MAX_CHANGES {
            return Self::NewCatalog;
        }
        Self::Changes {
            catalog: last.hash.clone(),
            changes,
        }
    }
}

fn changes_between(old: &BucketCatalog, new: &BucketCatalog) -> CatalogChanges {
    let mut changes = CatalogChanges::new();
    for site in old.keys() {
        if !new.contains_key(site) {
            changes.insert(site.clone(), None);
        }
    }
    for (site, entry) in new {
        if old.get(site) != Some(entry) {
            changes.insert(site.clone(), Some(entry.clone()));
        }
    }
    changes
}

/// Readers ignore a head whose generation has not risen. It follows the clock, so that it rises even after the
/// database has been restored from a backup.
pub fn next_generation(last: i64, now: Timestamp) -> i64 {
    now.max(last.saturating_add(1))
}

#[cfg(test)]
mod tests {
    use super::super::format::fixtures::{catalog, entry};
    use super::*;

    fn written(sites: BucketCatalog) -> WrittenCatalog {
        WrittenCatalog {
            hash: "last".into(),
            sites,
        }
    }

    #[test]
    fn a_head_is_written_only_if_it_would_differ_or_is_in_doubt() {
        for (written_hash, was_checked_lately, expected) in [
            (Some("desired"), true, HeadWork::Nothing),
            (Some("desired"), false, HeadWork::Check),
            (Some("other"), true, HeadWork::CheckAndWrite),
            (Some("other"), false, HeadWork::CheckAndWrite),
            (None, true, HeadWork::CheckAndWrite),
        ] {
            let work = HeadWork::needed(written_hash, "desired", was_checked_lately);
            assert_eq!(work, expected, "{written_hash:?} {was_checked_lately}");
        }
    }

    #[test]
    fn a_head_lists_only_what_has_changed_since_the_catalog() {
        let last = written(catalog(&[("same", "1"), ("updated", "1"), ("removed", "1")]));
        let sites = catalog(&[("same", "1"), ("updated", "2"), ("added", "1")]);

        let expected = HeadForm::Changes {
            catalog: "last".into(),
            changes: CatalogChanges::from([
                ("updated".into(), Some(entry("2"))),
                ("added".into(), Some(entry("1"))),
                ("removed".into(), None),
            ]),
        };
        assert_eq!(HeadForm::choose(Some(&last), &sites, false), expected);
    }

    #[test]
    fn a_new_catalog_is_written_at_the_start_in_a_repair_and_past_64_changes() {
        let empty = written(BucketCatalog::new());
        for (case, last, new_sites, is_repairing, is_new) in [
            ("the first head of a process", None, 1, false, true),
            ("a repair", Some(&empty), 1, true, true),
            ("one change", Some(&empty), 1, false, false),
            ("64 changes", Some(&empty), 64, false, false),
            ("65 changes", Some(&empty), 65, false, true),
        ] {
            let sites = (0..new_sites)
                .map(|site| (format!("site-{site}"), entry("1")))
                .collect();
            let form = HeadForm::choose(last, &sites, is_repairing);
            assert_eq!(form == HeadForm::NewCatalog, is_new, "{case}");
        }
    }

    #[test]
    fn the_generation_rises_whatever_the_clock_does() {
        for (last, now, expected) in [(100, 500, 500), (500, 500, 501), (500, 100, 501)] {
            assert_eq!(next_generation(last, now), expected, "{last} {now}");
        }
    }
}
