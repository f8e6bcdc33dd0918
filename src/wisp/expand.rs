//! Expands a manifest and its subfs records into one flat list of files.

use std::collections::{BTreeMap, BTreeSet, btree_map};

use serde::{Deserialize, Serialize};

use super::gather::{SiteRecords, Subfs};
use super::record::{Entry, File, Node};
use super::{SiteError, SitePath, Subject};
use crate::atproto::{Cid, Did};
use crate::text::excerpt;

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
    /// Empty, unless it comes from [`expand_what_it_can`].
    pub lacks: Vec<Lack>,
}

/// A subfs node that was not expanded, because its account is hidden.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Gap {
    parent: Option<SitePath>,
    /// `None` for a flat node.
    mount: Option<String>,
    subject: Subject,
}

/// Something that a partial copy of a site does not have.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lack {
    /// The publisher's text. It need not be a valid path.
    pub path: String,
    pub cause: String,
}

impl Layout {
    /// The accounts that its gaps belong to.
    pub fn missing_accounts(&self) -> BTreeSet<Did> {
        self.gaps.iter().map(|gap| gap.subject.did.clone()).collect()
    }

    /// Whether no visitor and no restore could tell the two apart, whichever account is hidden.
    pub fn is_same_as(&self, other: &Self) -> bool {
        fn essence(layout: &Layout) -> impl Iterator<Item = impl PartialEq> {
            layout
                .files
                .iter()
                .map(|(path, it)| (path, &it.owner, it.file.content, &it.file.mime_type))
        }
        self.directories == other.directories
            && self.contributors == other.contributors
            && self.gaps == other.gaps
            && essence(self).eq(essence(other))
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

pub fn expand(records: &SiteRecords) -> Result<Layout, SiteError> {
    Expansion::run(records, false)
}

/// Like [`expand`], but an entry that is at fault is listed and left out. It still fails if the site as a whole
/// is over a limit.
pub fn expand_what_it_can(records: &SiteRecords) -> Result<Layout, SiteError> {
    Expansion::run(records, true)
}

/// The state of one call to [`expand`].
struct Expansion<'a> {
    records: &'a SiteRecords,
    layout: Layout,
    /// The number of entries visited. An entry counts each time it is reached, so subfs records that include
    /// each other many times over hit the entry limit even if they add no files.
    visited: u64,
    /// The subfs records that are being expanded, outermost first.
    trail: Vec<&'a Subject>,
    skips_faults: bool,
}

impl<'a> Expansion<'a> {
    fn run(records: &'a SiteRecords, skips_faults: bool) -> Result<Layout, SiteError> {
        let mut expansion = Self {
            records,
            layout: Layout::default(),
            visited: 0,
            trail: Vec::new(),
            skips_faults,
        };
        expansion.add_entries(None, &records.manifest.root, &records.site.did)?;
        Ok(expansion.layout)
    }

    fn add_entries(&mut self, parent: Option<&SitePath>, entries: &'a [Entry], owner: &Did) -> Result<(), SiteError> {
        for entry in entries {
            self.visited += 1;
            self.check_totals()?;
            let added = self.add_entry(parent, entry, owner);
            self.check_totals()?;
            match added {
                Err(fault) if self.skips_faults => {
                    let name = excerpt(&entry.name);
                    let path = parent.map_or(name.clone(), |parent| format!("{parent}/{name}"));
                    self.layout.lacks.push(Lack {
                        path,
                        cause: fault.to_string(),
                    });
                }
                added => added?,
            }
        }
        Ok(())
    }

    fn check_totals(&self) -> Result<(), SiteError> {
        let limits = &self.records.limits;
        limits.entries.check(self.visited, "the site's number of entries")?;
        Ok(limits.site_size.check(self.layout.claimed_size, "the site")?)
    }

    fn add_entry(&mut self, parent: Option<&SitePath>, entry: &'a Entry, owner: &Did) -> Result<(), SiteError> {
        let Entry { name, node } = entry;
        match node {
            Node::File(file) => self.add_file(SitePath::join(parent, name)?, file, owner),
            Node::Directory(children) => {
                let path = self.add_directory(parent, name)?;
                self.add_entries(Some(&path), children, owner)
            }
            Node::Subfs { subject, flat } => self.add_subfs(parent, (!flat).then_some(name), subject),
            Node::Unknown(kind) => {
                self.warn(format!("skipped \"{}\", of unknown type \"{kind}\"", excerpt(name)));
                Ok(())
            }
        }
    }

    fn add_subfs(
        &mut self,
        parent: Option<&SitePath>,
        mount: Option<&String>,
        subject: &'a Subject,
    ) -> Result<(), SiteError> {
        if self.trail.contains(&subject) {
            return Err(SiteError::Cycle(subject.clone()));
        }
        self.records
            .limits
            .subfs_depth
            .check(self.trail.len() as u64 + 1, "the depth of subfs nesting")?;
        let tree = match self.records.subfs.get(subject) {
            Some(Subfs::Found(tree)) => tree,
            Some(Subfs::Withheld) => {
                self.warn(format!(
                    "left out the content of {}, which may not be served",
                    subject.did
                ));
                self.layout.gaps.insert(Gap {
                    parent: parent.cloned(),
                    mount: mount.cloned(),
                    subject: subject.clone(),
                });
                return Ok(());
            }
            Some(Subfs::Missing) | None => return Err(SiteError::MissingSubfs(subject.clone())),
        };
        let mount = mount.map(|name| self.add_directory(parent, name)).transpose()?;
        if subject.did != self.records.site.did {
            self.layout.contributors.insert(subject.did.clone());
        }
        self.trail.push(subject);
        self.add_entries(mount.as_ref().or(parent), &tree.root, &subject.did)?;
        self.trail.pop();
        Ok(())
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
        match self.layout.files.entry(path) {
            btree_map::Entry::Occupied(first) if first.get().file.content == file.content => {}
            btree_map::Entry::Occupied(first) => return Err(SiteError::Conflict(first.key().clone())),
            btree_map::Entry::Vacant(place) => {
                let size = file.blob_size.unwrap_or(0);
                self.records.limits.file_size.check(size, place.key().as_str())?;
                self.layout.claimed_size = self.layout.claimed_size.saturating_add(size);
                place.insert(OwnedFile {
                    owner: owner.clone(),
                    file: file.clone(),
                });
            }
        }
        Ok(())
    }

    fn warn(&mut self, warning: String) {
        if self.layout.warnings.len() < MAX_WARNINGS {
            self.layout.warnings.insert(warning);
        }
    }
}
