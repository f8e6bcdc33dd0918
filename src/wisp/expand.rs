//! Expands a manifest and its subfs records into one flat list of files.
//!
//! Several records can put entries into the same directory, so paths can meet. Two directories of one name are
//! merged, and a file that is listed twice with the same content counts once. Anything else is a conflict.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::gather::{SiteRecords, Subfs};
use super::record::{File, RecordEntry, RecordNode};
use super::{SiteError, SitePath, Subject};
use crate::atproto::{Cid, Did};
use crate::text::excerpt;

/// Further warnings about one site are dropped.
const MAX_WARNINGS: usize = 20;

/// The directories and files of an expanded site. A directory sorts before its contents.
#[derive(Debug, Default)]
pub struct Layout {
    pub directories: BTreeSet<SitePath>,
    pub files: BTreeMap<SitePath, OwnedFile>,
    /// The sum of the blob sizes that the records claim.
    pub claimed_size: u64,
    pub warnings: BTreeSet<String>,
    /// The accounts whose subfs records it draws on, apart from the site's own.
    pub contributors: BTreeSet<Did>,
    /// Where the content of hidden accounts would be.
    pub gaps: BTreeSet<Gap>,
    /// The entries that [`expand_what_it_can`] left out. [`expand`] leaves this empty.
    pub lacks: Vec<Lack>,
}

/// A subfs node that was not expanded, because its account is hidden.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Gap {
    /// The directory that holds the node, or `None` for the site's root.
    parent: Option<SitePath>,
    /// The directory that the node would have become. A flat node has none.
    mount: Option<String>,
    subject: Subject,
}

/// Something that a partial copy of a site does not have.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lack {
    /// The path as the publisher wrote it, which need not be a valid one.
    pub path: String,
    pub cause: String,
}

impl Layout {
    /// The accounts that its gaps belong to.
    pub fn missing_accounts(&self) -> BTreeSet<Did> {
        self.gaps.iter().map(|gap| gap.subject.did.clone()).collect()
    }

    /// Whether the two would be served and restored alike, whichever account is hidden.
    ///
    /// A file's owner is compared too, because hiding that account takes the file out of the site.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.directories == other.directories
            && self.contributors == other.contributors
            && self.gaps == other.gaps
            && self.has_same_files_as(other)
    }

    fn has_same_files_as(&self, other: &Self) -> bool {
        if self.files.len() != other.files.len() {
            return false;
        }
        let mut pairs = self.files.iter().zip(&other.files);
        pairs.all(|((our_path, ours), (their_path, theirs))| our_path == their_path && ours.is_same_as(theirs))
    }

    pub fn blobs(&self) -> BTreeSet<Cid> {
        self.files.values().map(|owned| owned.file.content.blob).collect()
    }
}

/// A file, and the account to download it from.
#[derive(Clone, Debug)]
pub struct OwnedFile {
    /// The account whose record names the file, and whose PDS has the blob.
    pub owner: Did,
    pub file: File,
}

impl OwnedFile {
    /// The size that the record claims is not compared, since it has no effect on the file's bytes.
    fn is_same_as(&self, other: &Self) -> bool {
        self.owner == other.owner
            && self.file.content == other.file.content
            && self.file.mime_type == other.file.mime_type
    }
}

/// Lists a site's directories and files. Fails at the first entry that is at fault.
pub fn expand(records: &SiteRecords) -> Result<Layout, SiteError> {
    Expansion::run(records, OnFaultyEntry::Fail)
}

/// Like [`expand`], but an entry that is at fault is left out and listed in [`Layout::lacks`]. It still fails if
/// the site as a whole is over a limit.
pub fn expand_what_it_can(records: &SiteRecords) -> Result<Layout, SiteError> {
    Expansion::run(records, OnFaultyEntry::LeaveOut)
}

/// What to do about an entry that cannot be added to the layout.
#[derive(Clone, Copy)]
enum OnFaultyEntry {
    Fail,
    LeaveOut,
}

/// The state of one call to [`expand`].
struct Expansion<'a> {
    records: &'a SiteRecords,
    layout: Layout,
    /// The number of entries visited. An entry counts each time it is reached, so subfs records that include
    /// each other many times over hit the entry limit even if they add no files.
    visited: u64,
    /// The subfs records that are being expanded, outermost first. To meet one of them again is a cycle.
    enclosing: Vec<&'a Subject>,
    on_faulty_entry: OnFaultyEntry,
}

// In these methods, `parent` is the directory that is being filled, or `None` for the site's root. `owner` is the
// account whose record holds the entry.
impl<'a> Expansion<'a> {
    fn run(records: &'a SiteRecords, on_faulty_entry: OnFaultyEntry) -> Result<Layout, SiteError> {
        let mut expansion = Self {
            records,
            layout: Layout::default(),
            visited: 0,
            enclosing: Vec::new(),
            on_faulty_entry,
        };
        expansion.add_entries(None, &records.manifest.root, &records.site.did)?;
        Ok(expansion.layout)
    }

    fn add_entries(
        &mut self,
        parent: Option<&SitePath>,
        entries: &'a [RecordEntry],
        owner: &Did,
    ) -> Result<(), SiteError> {
        for entry in entries {
            self.visited += 1;
            self.check_totals()?;

            let added = self.add_entry(parent, entry, owner);
            // The totals come before the entry's own result. Otherwise a limit on the whole site that was passed
            // inside a directory would count as that directory's fault, and could be left out with it.
            self.check_totals()?;

            if let Err(fault) = added {
                match self.on_faulty_entry {
                    OnFaultyEntry::Fail => return Err(fault),
                    OnFaultyEntry::LeaveOut => self.add_lack(parent, &entry.name, &fault),
                }
            }
        }
        Ok(())
    }

    /// Checks the limits that apply to the site as a whole.
    fn check_totals(&self) -> Result<(), SiteError> {
        let limits = &self.records.limits;
        limits.entries.check(self.visited, "the site's number of entries")?;
        limits.site_size.check(self.layout.claimed_size, "the site")?;
        Ok(())
    }

    fn add_lack(&mut self, parent: Option<&SitePath>, name: &str, fault: &SiteError) {
        let name = excerpt(name);
        let path = match parent {
            Some(parent) => format!("{parent}/{name}"),
            None => name,
        };
        self.layout.lacks.push(Lack {
            path,
            cause: fault.to_string(),
        });
    }

    fn add_entry(&mut self, parent: Option<&SitePath>, entry: &'a RecordEntry, owner: &Did) -> Result<(), SiteError> {
        let RecordEntry { name, node } = entry;
        match node {
            RecordNode::File(file) => {
                let path = SitePath::join(parent, name)?;
                self.add_file(path, file, owner)
            }
            RecordNode::Directory(children) => {
                let path = self.add_directory(parent, name)?;
                self.add_entries(Some(&path), children, owner)
            }
            RecordNode::Subfs { subject, flat } => {
                let mount = if *flat { None } else { Some(name.as_str()) };
                self.add_subfs(parent, mount, subject)
            }
            RecordNode::Unknown(kind) => {
                self.warn(format!("skipped \"{}\", of unknown type \"{kind}\"", excerpt(name)));
                Ok(())
            }
        }
    }

    /// Adds the entries of a subfs record. They go into a directory named `mount`, or without one into `parent`.
    fn add_subfs(
        &mut self,
        parent: Option<&SitePath>,
        mount: Option<&str>,
        subject: &'a Subject,
    ) -> Result<(), SiteError> {
        if self.enclosing.contains(&subject) {
            return Err(SiteError::Cycle(subject.clone()));
        }
        let limits = &self.records.limits;
        let depth = self.enclosing.len() as u64 + 1;
        limits.subfs_depth.check(depth, "the depth of subfs nesting")?;

        let tree = match self.records.subfs.get(subject) {
            Some(Subfs::Found(tree)) => tree,
            Some(Subfs::Withheld) => {
                self.add_gap(parent, mount, subject);
                return Ok(());
            }
            Some(Subfs::Missing) | None => return Err(SiteError::MissingSubfs(subject.clone())),
        };

        let own_directory = match mount {
            Some(name) => Some(self.add_directory(parent, name)?),
            None => None,
        };
        let directory = own_directory.as_ref().or(parent);
        if subject.did != self.records.site.did {
            self.layout.contributors.insert(subject.did.clone());
        }

        self.enclosing.push(subject);
        self.add_entries(directory, &tree.root, &subject.did)?;
        self.enclosing.pop();
        Ok(())
    }

    fn add_gap(&mut self, parent: Option<&SitePath>, mount: Option<&str>, subject: &Subject) {
        self.warn(format!(
            "left out the content of {}, which may not be served",
            subject.did
        ));
        self.layout.gaps.insert(Gap {
            parent: parent.cloned(),
            mount: mount.map(str::to_owned),
            subject: subject.clone(),
        });
    }

    fn add_directory(&mut self, parent: Option<&SitePath>, name: &str) -> Result<SitePath, SiteError> {
        let path = SitePath::join(parent, name)?;
        if self.layout.files.contains_key(&path) {
            return Err(SiteError::Conflict(path));
        }
        self.layout.directories.insert(path.clone());
        Ok(path)
    }

    fn add_file(&mut self, path: SitePath, file: &File, owner: &Did) -> Result<(), SiteError> {
        if self.layout.directories.contains(&path) {
            return Err(SiteError::Conflict(path));
        }

        if let Some(earlier) = self.layout.files.get(&path) {
            if earlier.file.content == file.content {
                return Ok(());
            }
            return Err(SiteError::Conflict(path));
        }

        let size = file.blob_size.unwrap_or(0);
        self.records.limits.file_size.check(size, path.as_str())?;
        self.layout.claimed_size = self.layout.claimed_size.saturating_add(size);

        let owned = OwnedFile {
            owner: owner.clone(),
            file: file.clone(),
        };
        self.layout.files.insert(path, owned);
        Ok(())
    }

    fn warn(&mut self, warning: String) {
        if self.layout.warnings.len() < MAX_WARNINGS {
            self.layout.warnings.insert(warning);
        }
    }
}
