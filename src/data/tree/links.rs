//! What leads a web server from a handle or a host name to a site, without asking the database.
//!
//! `handles/`, `hosts/` and `gzip/hosts/` hold relative symlinks to directories of accounts and sites. `rules/` and
//! `labelled/` hold *markers*: empty files, whose names are the host names that need more than a plain file.
//!
//! [`Links`] says what all five directories should hold. [`Tree::link`] makes the disk agree with that, and
//! [`Tree::link_faults`] only compares.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use super::names::{GZIP, account_path, site_path};
use super::{Tree, TreeFault, is_real_directory};
use crate::atproto::Handle;
use crate::disk::{self, At, DiskError, PUBLIC_DIRECTORY, PUBLIC_FILE};
use crate::wisp::SiteName;
use crate::wisp::hostname::{self, Naming};

/// The directory with a link from each handle to its account.
pub const HANDLES: &str = "handles";
/// The directory with a link from each host name to its site.
pub const HOSTS: &str = "hosts";
/// Like `hosts/`, for the sites that have gzip copies.
pub const GZIP_HOSTS: &str = "gzip/hosts";
/// The directory with a marker for each host name that a web server must proxy to the daemon.
pub const RULES: &str = "rules";
/// The directory with a marker for each host name that answers 451, so that a web server can say so without the daemon.
pub const LABELLED: &str = "labelled";

/// A site that is in `sites/`.
pub struct LinkedSite<'a> {
    pub name: &'a SiteName,
    pub handle: Option<&'a Handle>,
    pub has_rules: bool,
    pub has_gzip: bool,
}

/// The links of one directory: by each link's name, the path in `sites/` that it leads to.
type LinkTargets = BTreeMap<String, PathBuf>;

/// What the directories of links and of markers should hold.
#[derive(Default)]
pub struct Links {
    handles: LinkTargets,
    hosts: LinkTargets,
    gzip_hosts: LinkTargets,
    /// The host names that get a marker in `rules/`.
    with_rules: BTreeSet<String>,
    /// The host names that get a marker in `labelled/`.
    labelled: BTreeSet<String>,
    /// Every handle and own domain that the database knows, whether or not it is linked.
    known_names: BTreeSet<String>,
}

impl Links {
    /// Starts with no links and no markers.
    pub fn new(known_names: BTreeSet<String>) -> Self {
        Self {
            known_names,
            ..Self::default()
        }
    }

    pub fn add_site(&mut self, site: LinkedSite<'_>, naming: &Naming) {
        if let Some(handle) = site.handle {
            self.handles.insert(handle.to_string(), account_path(&site.name.did));
        }

        for host in naming.hosts_of(site.name) {
            self.hosts.insert(host.to_string(), site_path(site.name));
            if site.has_gzip {
                self.gzip_hosts.insert(host.to_string(), site_path(site.name));
            }
            if site.has_rules {
                self.with_rules.insert(host.to_string());
            }
        }
    }

    /// Sends the base domain to the daemon, which serves the list of sites there. A site that has that domain as its
    /// own keeps it, so call this after the last [`Self::add_site`].
    pub fn add_site_list(&mut self, naming: &Naming) {
        let base_domain = naming.base_domain.to_string();
        if !self.hosts.contains_key(&base_domain) {
            self.with_rules.insert(base_domain);
        }
    }

    /// Marks the host names of a site that a label hides.
    pub fn add_labelled(&mut self, site: &SiteName, naming: &Naming) {
        for host in naming.hosts_of(site) {
            self.labelled.insert(host.to_string());
            self.with_rules.insert(host.to_string());
        }
    }

    /// Whether an entry of a directory of links is ours to remove.
    ///
    /// A copy that follows links, such as `cp -rL`, turns our links into directories. So a directory is ours too, if
    /// it has a name that we give to links. One under any other name may be the operator's own.
    fn is_ours(&self, entry: &Path) -> bool {
        let name = name_of(entry);
        entry.is_symlink() || self.known_names.contains(&*name) || hostname::is_generated(&name)
    }
}

/// Writing.
impl Tree {
    /// Makes the links and the markers agree with `links`. A failure in one directory does not keep the others from
    /// being written, and the first failure is returned at the end.
    pub fn link(&self, links: Links) -> Result<(), DiskError> {
        // The markers are written first, so that a new site is never served without its rules.
        let results = [
            self.write_markers(LABELLED, &links.labelled),
            self.write_markers(RULES, &links.with_rules),
            self.write_gzip_links(&links),
            self.write_links(HOSTS, &links.hosts, &links),
            self.write_links(HANDLES, &links.handles, &links),
        ];
        results.into_iter().collect()
    }

    /// Makes `directory` hold exactly these markers.
    fn write_markers(&self, directory: &str, wanted: &BTreeSet<String>) -> Result<(), DiskError> {
        let directory = self.root.join(directory);
        disk::ensure_directory(&directory, PUBLIC_DIRECTORY)?;

        let mut missing = wanted.clone();
        for entry in disk::children(&directory)? {
            let name = name_of(&entry);
            if entry.is_file() && missing.contains(&*name) {
                missing.remove(&*name);
            } else {
                disk::remove(&entry)?;
            }
        }

        for name in missing {
            let marker = directory.join(name);
            let file = File::create(&marker).at("create", &marker)?;
            let readable = Permissions::from_mode(PUBLIC_FILE);
            file.set_permissions(readable).at("create", &marker)?;
        }
        Ok(())
    }

    fn write_gzip_links(&self, links: &Links) -> Result<(), DiskError> {
        disk::ensure_directory(&self.root.join(GZIP), PUBLIC_DIRECTORY)?;
        self.write_links(GZIP_HOSTS, &links.gzip_hosts, links)
    }

    /// Makes `directory` hold the `wanted` links, and nothing else that is ours.
    ///
    /// Every entry is dealt with before the first failure is returned, so that one bad name does not block the others.
    fn write_links(&self, directory: &str, wanted: &LinkTargets, links: &Links) -> Result<(), DiskError> {
        let directory = self.root.join(directory);
        disk::ensure_directory(&directory, PUBLIC_DIRECTORY)?;

        let mut missing = wanted.clone();
        let mut results = Vec::new();
        for entry in disk::children(&directory)? {
            let name = name_of(&entry);
            if let Some(target) = wanted.get(&*name) {
                // Anything else under a wanted name counts as missing, and is replaced below.
                if is_link_to(&entry, target) {
                    missing.remove(&*name);
                }
            } else if entry.is_symlink() {
                results.push(disk::remove(&entry));
            } else if links.is_ours(&entry) {
                results.push(self.retire_copy(&entry));
            }
        }

        for (name, target) in &missing {
            results.push(self.create_link(&directory.join(name), target));
        }
        results.into_iter().collect()
    }

    /// The link is created elsewhere and renamed into place, so that it is never absent while it changes.
    fn create_link(&self, link: &Path, target: &Path) -> Result<(), DiskError> {
        let draft = self.scratch_path(link)?;
        symlink(link_content(target), &draft).at("create", link)?;

        if let Err(error) = self.move_link_into_place(&draft, link) {
            disk::remove(&draft)?;
            return Err(error);
        }
        Ok(())
    }

    fn move_link_into_place(&self, draft: &Path, link: &Path) -> Result<(), DiskError> {
        if !is_real_directory(link) {
            return fs::rename(draft, link).at("create", link);
        }

        // A plain rename cannot put a link in the place of a directory.
        if let Some(copy) = self.replace(draft, link)? {
            self.retired().add(copy);
        }
        Ok(())
    }

    /// Takes out what a copy of the tree has made of a link that is not wanted any more.
    fn retire_copy(&self, entry: &Path) -> Result<(), DiskError> {
        if let Some(copy) = self.move_out(entry)? {
            self.retired().add(copy);
        }
        Ok(())
    }
}

/// Comparing.
impl Tree {
    /// Returns how the disk differs from `links`, with paths relative to the data directory.
    pub fn link_faults(&self, links: Links) -> Result<Vec<(TreeFault, PathBuf)>, DiskError> {
        let mut faults = Vec::new();
        faults.extend(self.compare_links(HANDLES, &links.handles, &links)?);
        faults.extend(self.compare_links(HOSTS, &links.hosts, &links)?);
        faults.extend(self.compare_links(GZIP_HOSTS, &links.gzip_hosts, &links)?);
        faults.extend(self.compare_markers(RULES, &links.with_rules)?);
        faults.extend(self.compare_markers(LABELLED, &links.labelled)?);
        Ok(faults)
    }

    fn compare_links(
        &self,
        directory: &str,
        wanted: &LinkTargets,
        links: &Links,
    ) -> Result<Vec<(TreeFault, PathBuf)>, DiskError> {
        let directory = Path::new(directory);
        let mut unseen = wanted.clone();
        let mut faults = Vec::new();

        for entry in disk::children(&self.root.join(directory))? {
            let path = directory.join(entry.file_name().unwrap_or_default());
            match unseen.remove(&*name_of(&entry)) {
                Some(target) if is_link_to(&entry, &target) => {}
                Some(_) => faults.push((TreeFault::Changed, path)),
                None if links.is_ours(&entry) => faults.push((TreeFault::Stray, path)),
                None => {}
            }
        }

        for name in unseen.into_keys() {
            faults.push((TreeFault::Missing, directory.join(name)));
        }
        Ok(faults)
    }

    fn compare_markers(
        &self,
        directory: &str,
        wanted: &BTreeSet<String>,
    ) -> Result<Vec<(TreeFault, PathBuf)>, DiskError> {
        let directory = Path::new(directory);
        let mut unseen = wanted.clone();
        let mut faults = Vec::new();

        for entry in disk::children(&self.root.join(directory))? {
            let path = directory.join(entry.file_name().unwrap_or_default());
            let is_wanted = unseen.remove(&*name_of(&entry));
            if !is_wanted {
                faults.push((TreeFault::Stray, path));
            } else if entry.is_symlink() || !entry.is_file() {
                faults.push((TreeFault::Changed, path));
            }
        }

        for name in unseen {
            faults.push((TreeFault::Missing, directory.join(name)));
        }
        Ok(faults)
    }

    /// A directory that stands where one of our links belongs. It is a copy, and does not change with its site.
    pub fn find_copy(&self, links: Links) -> Result<Option<PathBuf>, DiskError> {
        for (_fault, relative_path) in self.link_faults(links)? {
            let path = self.root.join(relative_path);
            if is_real_directory(&path) {
                return Ok(Some(path));
            }
        }
        Ok(None)
    }
}

/// What a link to `target` says. It starts from the parent of the link's directory, so the same text leads from
/// `hosts/` into `sites/`, and from `gzip/hosts/` into `gzip/sites/`.
fn link_content(target: &Path) -> PathBuf {
    Path::new("..").join(target)
}

fn is_link_to(entry: &Path, target: &Path) -> bool {
    fs::read_link(entry).is_ok_and(|content| content == link_content(target))
}

fn name_of(entry: &Path) -> Cow<'_, str> {
    entry.file_name().unwrap_or_default().to_string_lossy()
}
