//! Expands a manifest and its subfs records into one flat list of files.

use std::collections::{BTreeMap, BTreeSet, btree_map};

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
}

impl Layout {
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
    let mut expansion = Expansion { records, layout: Layout::default(), visited: 0, trail: Vec::new() };
    expansion.add_entries(None, &records.manifest.root, &records.site.did)?;
    Ok(expansion.layout)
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
}

impl<'a> Expansion<'a> {
    fn add_entries(&mut self, parent: Option<&SitePath>, entries: &'a [Entry], owner: &Did) -> Result<(), SiteError> {
        for Entry { name, node } in entries {
            self.visited += 1;
            self.records.limits.entries.check(self.visited, "the site's number of entries")?;
            match node {
                Node::File(file) => self.add_file(SitePath::join(parent, name)?, file, owner)?,
                Node::Directory(children) => {
                    let path = self.add_directory(parent, name)?;
                    self.add_entries(Some(&path), children, owner)?;
                }
                Node::Subfs { subject, flat } => self.add_subfs(parent, (!flat).then_some(name), subject)?,
                Node::Unknown(kind) => self.warn(format!("skipped \"{}\", of unknown type \"{kind}\"", excerpt(name))),
            }
        }
        Ok(())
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
        self.records.limits.subfs_depth.check(self.trail.len() as u64 + 1, "the depth of subfs nesting")?;
        let tree = match self.records.subfs.get(subject) {
            Some(Subfs::Found(tree)) => tree,
            Some(Subfs::Withheld) => {
                self.warn(format!("left out the content of {}, which may not be served", subject.did));
                return Ok(());
            }
            Some(Subfs::Missing) | None => return Err(SiteError::MissingSubfs(subject.clone())),
        };
        let mount = mount.map(|name| self.add_directory(parent, name)).transpose()?;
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
                self.records.limits.site_size.check(self.layout.claimed_size, "the site")?;
                place.insert(OwnedFile { owner: owner.clone(), file: file.clone() });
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
