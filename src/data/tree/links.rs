//! `handles/` and `hosts/`, which hold relative symlinks into `sites/`, and `rules/`, which holds
//! marker files for the sites that have rules.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::names::{GZIP, account_path, site_path};
use super::{Fault, Tree};
use crate::atproto::Handle;
use crate::disk::{self, At, DiskError, PUBLIC_DIRECTORY, PUBLIC_FILE};
use crate::wisp::SiteName;
use crate::wisp::hostname::{self, Naming};

pub const HANDLES: &str = "handles";
pub const HOSTS: &str = "hosts";
/// Like `hosts/`, for the sites that have gzip copies.
pub const GZIP_HOSTS: &str = "gzip/hosts";
/// The directory with an empty marker file for each host name that a web server must proxy to the daemon.
pub const RULES: &str = "rules";

/// The same for each host name that answers 451, so that a web server can say so without the daemon.
pub const LABELLED: &str = "labelled";

/// A site that is in `sites/`.
pub struct Linked<'a> {
    pub name: &'a SiteName,
    pub handle: Option<&'a Handle>,
    pub has_rules: bool,
    pub has_gzip: bool,
}

/// What `handles/`, `hosts/` and `rules/` should hold.
pub struct Links {
    handles: BTreeMap<String, PathBuf>,
    hosts: BTreeMap<String, PathBuf>,
    gzip_hosts: BTreeMap<String, PathBuf>,
    /// The host names that get a marker file in `rules/`.
    with_rules: BTreeSet<String>,
    labelled: BTreeSet<String>,
    /// Every handle and own domain that the database knows, whether or not it is linked now.
    known_names: BTreeSet<String>,
}

impl Links {
    pub fn to<'a>(sites: impl Iterator<Item = Linked<'a>>, naming: &Naming, known_names: BTreeSet<String>) -> Self {
        let (mut handles, mut hosts, mut with_rules) = (BTreeMap::new(), BTreeMap::new(), BTreeSet::new());
        let mut gzip_hosts = BTreeMap::new();
        for site in sites {
            handles.extend(
                site.handle
                    .map(|handle| (handle.to_string(), account_path(&site.name.did))),
            );
            for host in naming.hosts_of(site.name) {
                with_rules.extend(site.has_rules.then(|| host.to_string()));
                gzip_hosts.extend(site.has_gzip.then(|| (host.to_string(), site_path(site.name))));
                hosts.insert(host.to_string(), site_path(site.name));
            }
        }
        // The base domain gets a marker too, since the daemon serves the list of sites there.
        with_rules.extend(Some(naming.base_domain.to_string()).filter(|base| !hosts.contains_key(base)));
        Self {
            handles,
            hosts,
            gzip_hosts,
            with_rules,
            labelled: BTreeSet::new(),
            known_names,
        }
    }

    pub fn with_labelled(mut self, sites: &[(SiteName, Option<Handle>)], naming: &Naming) -> Self {
        self.labelled.extend(
            sites
                .iter()
                .flat_map(|(site, _)| naming.hosts_of(site))
                .map(|host| host.to_string()),
        );
        self.with_rules.extend(self.labelled.clone());
        self
    }

    /// Whether an entry of `handles/` or `hosts/` is ours to remove. A copy that follows links, such as
    /// `cp -rL`, turns ours into directories. One under any other name may be the operator's own.
    fn is_ours(&self, entry: &Path) -> bool {
        let name = entry.file_name().unwrap_or_default().to_string_lossy();
        entry.is_symlink() || self.known_names.contains(&*name) || hostname::is_generated(&name)
    }
}

impl Tree {
    pub fn link(&self, links: Links) -> Result<(), DiskError> {
        // The marker files are written first, so that a new site is never served without its rules.
        let results = [
            self.write_markers(LABELLED, links.labelled.clone()),
            self.write_markers(RULES, links.with_rules.clone()),
            disk::ensure_directory(&self.root.join(GZIP), PUBLIC_DIRECTORY)
                .and_then(|_| self.relink(GZIP_HOSTS, &links.gzip_hosts, &links)),
            self.relink(HOSTS, &links.hosts, &links),
            self.relink(HANDLES, &links.handles, &links),
        ];
        results.into_iter().collect()
    }

    /// Returns how the disk differs from `links`, with paths relative to the data directory.
    pub fn link_faults(&self, links: Links) -> Result<Vec<(Fault, PathBuf)>, DiskError> {
        let as_links = |wanted: &BTreeMap<String, PathBuf>| {
            wanted
                .iter()
                .map(|(name, path)| (name.clone(), Some(Path::new("..").join(path))))
                .collect()
        };
        let marks = |names: &BTreeSet<String>| names.iter().map(|name| (name.clone(), None)).collect();
        let mut faults = Vec::new();
        for (directory, wanted) in [
            (HANDLES, as_links(&links.handles)),
            (HOSTS, as_links(&links.hosts)),
            (GZIP_HOSTS, as_links(&links.gzip_hosts)),
            (RULES, marks(&links.with_rules)),
            (LABELLED, marks(&links.labelled)),
        ] {
            let mut wanted: BTreeMap<String, Option<PathBuf>> = wanted;
            let holds_markers = [RULES, LABELLED].contains(&directory);
            for entry in disk::children(&self.root.join(directory))? {
                let (name, target) = (entry.file_name().unwrap_or_default(), fs::read_link(&entry).ok());
                let fault = match wanted.remove(&*name.to_string_lossy()) {
                    Some(expected) => {
                        (expected != target || (holds_markers && !entry.is_file())).then_some(Fault::Changed)
                    }
                    None => (links.is_ours(&entry) || holds_markers).then_some(Fault::Stray),
                };
                faults.extend(fault.map(|fault| (fault, Path::new(directory).join(name))));
            }
            faults.extend(
                wanted
                    .into_keys()
                    .map(|name| (Fault::Missing, Path::new(directory).join(name))),
            );
        }
        Ok(faults)
    }

    fn write_markers(&self, directory: &str, mut wanted: BTreeSet<String>) -> Result<(), DiskError> {
        let directory = self.root.join(directory);
        disk::ensure_directory(&directory, PUBLIC_DIRECTORY)?;
        for mark in disk::children(&directory)? {
            if !mark.is_file() || !wanted.remove(&*mark.file_name().unwrap_or_default().to_string_lossy()) {
                disk::remove(&mark)?;
            }
        }
        wanted.iter().map(|name| directory.join(name)).try_for_each(|mark| {
            File::create(&mark)
                .and_then(|file| file.set_permissions(Permissions::from_mode(PUBLIC_FILE)))
                .at("create", &mark)
        })
    }

    /// Makes `directory` hold exactly these links, each to a path in the data directory.
    fn relink(&self, directory: &str, wanted: &BTreeMap<String, PathBuf>, links: &Links) -> Result<(), DiskError> {
        let (directory, mut missing, mut results) = (self.root.join(directory), wanted.clone(), Vec::new());
        disk::ensure_directory(&directory, PUBLIC_DIRECTORY)?;
        for entry in disk::children(&directory)? {
            let name = entry.file_name().unwrap_or_default().to_string_lossy();
            match wanted.get(&*name) {
                Some(path) if fs::read_link(&entry).ok() == Some(Path::new("..").join(path)) => {
                    drop(missing.remove(&*name))
                }
                None if entry.is_symlink() => results.push(disk::remove(&entry)),
                None if links.is_ours(&entry) => results.push(self.move_out(&entry).map(|old| self.retire(old))),
                _ => {}
            }
        }
        results.extend(
            missing
                .iter()
                .map(|(name, path)| self.create_link(&directory.join(name), path)),
        );
        // Every link has been attempted by now, so that one failure does not block the others.
        results.into_iter().collect()
    }

    /// The link is created elsewhere and renamed into place, so that it is never absent while it changes.
    fn create_link(&self, link: &Path, path: &Path) -> Result<(), DiskError> {
        let draft = self.scratch_path(link)?;
        std::os::unix::fs::symlink(Path::new("..").join(path), &draft).at("create", link)?;
        let created = match link.symlink_metadata() {
            Ok(found) if found.is_dir() => self.replace(&draft, link).map(|old| self.retire(old)),
            _ => fs::rename(&draft, link).at("create", link),
        };
        created.or_else(|error| disk::remove(&draft).and(Err(error)))
    }

    fn retire(&self, old: Option<PathBuf>) {
        self.retired().extend(old.map(|old| (std::time::Instant::now(), old)));
    }

    /// A directory that stands where one of our links belongs. It is a copy, and does not change with its site.
    pub fn find_copy(&self, links: Links) -> Result<Option<PathBuf>, DiskError> {
        let faults = self
            .link_faults(links)?
            .into_iter()
            .map(|(_, path)| self.root.join(path));
        Ok(faults
            .into_iter()
            .find(|path| path.symlink_metadata().is_ok_and(|found| found.is_dir())))
    }
}
