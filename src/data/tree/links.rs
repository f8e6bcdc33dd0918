//! `handles/` and `hosts/`, which hold relative symlinks into `sites/`, and `rules/`, which holds
//! marker files for the sites that have rules.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::names::{account_path, site_path};
use super::{Fault, Tree};
use crate::atproto::Handle;
use crate::disk::{self, At, DiskError, PUBLIC_DIRECTORY, PUBLIC_FILE};
use crate::wisp::SiteName;
use crate::wisp::hostname::Naming;

pub const HANDLES: &str = "handles";
pub const HOSTS: &str = "hosts";
/// The directory with an empty marker file for each host name that a web server must proxy to the daemon.
pub const RULES: &str = "rules";

/// A site that is in `sites/`.
pub struct Linked<'a> {
    pub name: &'a SiteName,
    pub handle: Option<&'a Handle>,
    pub has_rules: bool,
}

/// What `handles/`, `hosts/` and `rules/` should hold.
pub struct Links {
    handles: BTreeMap<String, PathBuf>,
    hosts: BTreeMap<String, PathBuf>,
    /// The host names that get a marker file in `rules/`.
    with_rules: BTreeSet<String>,
}

impl Links {
    pub fn to<'a>(sites: impl Iterator<Item = Linked<'a>>, naming: &Naming) -> Self {
        let (mut handles, mut hosts, mut with_rules) = (BTreeMap::new(), BTreeMap::new(), BTreeSet::new());
        for site in sites {
            handles.extend(site.handle.map(|handle| (handle.to_string(), account_path(&site.name.did))));
            for host in naming.hosts_of(site.name) {
                with_rules.extend(site.has_rules.then(|| host.to_string()));
                hosts.insert(host.to_string(), site_path(site.name));
            }
        }
        // The base domain gets a marker too, since the daemon serves the list of sites there.
        with_rules.extend(Some(naming.base_domain.to_string()).filter(|base| !hosts.contains_key(base)));
        Self { handles, hosts, with_rules }
    }
}

impl Tree {
    pub fn link(&self, links: Links) -> Result<(), DiskError> {
        // The marker files are written first, so that a new site is never served without its rules.
        let results = [
            self.write_markers(links.with_rules),
            self.relink(HOSTS, links.hosts),
            self.relink(HANDLES, links.handles),
        ];
        results.into_iter().collect()
    }

    /// Returns how the disk differs from `links`, with paths relative to the data directory.
    pub fn link_faults(&self, links: Links) -> Result<Vec<(Fault, PathBuf)>, DiskError> {
        let as_links = |wanted: BTreeMap<String, PathBuf>| {
            wanted.into_iter().map(|(name, path)| (name, Some(Path::new("..").join(path)))).collect()
        };
        let marks = links.with_rules.into_iter().map(|name| (name, None)).collect();
        let mut faults = Vec::new();
        for (directory, wanted) in [(HANDLES, as_links(links.handles)), (HOSTS, as_links(links.hosts)), (RULES, marks)]
        {
            let mut wanted: BTreeMap<String, Option<PathBuf>> = wanted;
            for entry in disk::children(&self.root.join(directory))? {
                let (name, target) = (entry.file_name().unwrap_or_default(), fs::read_link(&entry).ok());
                let fault = match wanted.remove(&*name.to_string_lossy()) {
                    Some(expected) => (expected != target).then_some(Fault::Changed),
                    None => (target.is_some() || directory == RULES).then_some(Fault::Stray),
                };
                faults.extend(fault.map(|fault| (fault, Path::new(directory).join(name))));
            }
            faults.extend(wanted.into_keys().map(|name| (Fault::Missing, Path::new(directory).join(name))));
        }
        Ok(faults)
    }

    fn write_markers(&self, mut wanted: BTreeSet<String>) -> Result<(), DiskError> {
        let directory = self.root.join(RULES);
        disk::ensure_directory(&directory, PUBLIC_DIRECTORY)?;
        for mark in disk::children(&directory)? {
            if !wanted.remove(&*mark.file_name().unwrap_or_default().to_string_lossy()) {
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
    fn relink(&self, directory: &str, mut wanted: BTreeMap<String, PathBuf>) -> Result<(), DiskError> {
        let directory = self.root.join(directory);
        disk::ensure_directory(&directory, PUBLIC_DIRECTORY)?;
        for link in disk::children(&directory)? {
            // We only create symlinks here, so anything else is left alone.
            let Ok(target) = fs::read_link(&link) else { continue };
            let name = link.file_name().unwrap_or_default().to_string_lossy();
            match wanted.get(&*name) {
                Some(path) if target == Path::new("..").join(path) => drop(wanted.remove(&*name)),
                Some(_) => {}
                None => disk::remove(&link)?,
            }
        }
        let create = |(name, path): (&String, &PathBuf)| {
            // The link is created elsewhere and renamed into place, so that it is never absent while it changes.
            let (draft, link) = (self.scratch_path()?, directory.join(name));
            std::os::unix::fs::symlink(Path::new("..").join(path), &draft).at("create", &link)?;
            fs::rename(&draft, &link).at("create", &link).or_else(|error| disk::remove(&draft).and(Err(error)))
        };
        // Every link is attempted before an error is returned, so that one failure does not block the others.
        Vec::from_iter(wanted.iter().map(create).filter_map(Result::err)).pop().map_or(Ok(()), Err)
    }
}
