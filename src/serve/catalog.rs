//! Which names lead to which sites, as of one moment.
//!
//! Every request starts with this look-up, so it is done in memory. A catalog never changes. Its source makes a new
//! one to replace it.

use std::collections::{BTreeMap, HashMap};

use crate::atproto::Handle;
use crate::data::store::ServedSite;
use crate::wisp::SiteName;
use crate::wisp::hostname::{self, Hostname, Naming, VersionHost};

/// The options of a server. They can change while it runs.
#[derive(Clone, Debug)]
pub struct ServeConfig {
    pub overrides: Overrides,
    /// Whether the base domain lists the sites.
    pub shows_index: bool,
    /// Whether `/ACCOUNT/SITE/` on the base domain is served in place, and not redirected to the site's own host.
    pub serves_paths: bool,
    /// Whether each kept version is served under a host name of its own.
    pub serves_history: bool,
}

/// Host-name options that take precedence over those stored by the last `run` or `sync`.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    pub base_domain: Option<Hostname>,
    pub custom: BTreeMap<Hostname, SiteName>,
}

impl Overrides {
    pub fn apply_to(&self, mut naming: Naming) -> Naming {
        if let Some(base_domain) = &self.base_domain {
            naming.base_domain = base_domain.clone();
        }
        naming.custom.extend(self.custom.clone());
        naming
    }
}

/// What a name leads to.
#[derive(Clone, Copy)]
pub enum CatalogEntry<'a> {
    Site(&'a ServedSite),
    /// A site that a label hides. It gets status 451, where any other hidden site gets 404.
    Labelled,
}

/// A [`CatalogEntry`] as the catalog stores it.
#[derive(Clone, Copy)]
enum StoredEntry {
    /// A position in [`Catalog::sites`].
    Site(usize),
    Labelled,
}

/// The sites that a server has, and the names that they go by.
pub struct Catalog {
    pub settings: ServeConfig,
    /// The stored names, with the server's overrides applied.
    pub naming: Naming,
    pub sites: Vec<ServedSite>,
    /// Keyed by [`hostname::site_hash`], which a generated host name holds and a DID and an rkey give.
    by_hash: HashMap<String, StoredEntry>,
    /// Keyed by `HANDLE/RKEY`.
    by_handle: HashMap<String, StoredEntry>,
}

impl Catalog {
    /// `labelled` has the sites that a label hides, each with its account's handle.
    pub fn new(
        settings: ServeConfig,
        naming: Naming,
        sites: Vec<ServedSite>,
        labelled: &[(SiteName, Option<Handle>)],
    ) -> Self {
        let mut by_hash = HashMap::new();
        let mut by_handle = HashMap::new();
        let mut add = |name: &SiteName, handle: Option<&Handle>, entry: StoredEntry| {
            by_hash.insert(hostname::site_hash(name), entry);
            if let Some(handle) = handle {
                by_handle.insert(format!("{handle}/{}", name.rkey), entry);
            }
        };

        for (position, site) in sites.iter().enumerate() {
            add(&site.name, site.handle.as_ref(), StoredEntry::Site(position));
        }
        // These come last, so that a site that is in both lists counts as labelled.
        for (name, handle) in labelled {
            add(name, handle.as_ref(), StoredEntry::Labelled);
        }

        let naming = settings.overrides.apply_to(naming);
        Self {
            settings,
            naming,
            sites,
            by_hash,
            by_handle,
        }
    }

    /// Looks a site up by one of the operator's own domains, or by its generated host name.
    pub fn at_host(&self, host: &Hostname) -> Option<CatalogEntry<'_>> {
        if let Some(site) = self.naming.custom.get(host) {
            return self.with_hash(&hostname::site_hash(site));
        }

        let (label, domain) = host.as_str().split_once('.')?;
        if domain != self.naming.base_domain.as_str() {
            return None;
        }
        let (_slug, hash) = label.rsplit_once('-')?;
        let entry = self.with_hash(hash)?;

        // The hash is not enough, since the host name of each of the site's versions ends in it too.
        if let CatalogEntry::Site(site) = entry
            && self.naming.own_host(&site.name) != *host
        {
            return None;
        }
        Some(entry)
    }

    /// The site and the number that a version's host name stands for. The version may not exist.
    pub fn version_at(&self, host: &Hostname) -> Option<(&SiteName, u64)> {
        if !self.settings.serves_history {
            return None;
        }

        let VersionHost { number, site_hash } = hostname::split_version_host(host)?;
        let CatalogEntry::Site(site) = self.with_hash(site_hash)? else {
            return None;
        };
        if self.naming.version_host(&site.name, number) != *host {
            return None;
        }
        Some((&site.name, number))
    }

    /// Looks a site up by its account and its rkey. `account` is a DID, or a handle with or without an `@`.
    pub fn named(&self, account: &str, rkey: &str) -> Option<CatalogEntry<'_>> {
        if let Ok(did) = account.parse() {
            let rkey = rkey.parse().ok()?;
            let site = SiteName { did, rkey };
            return self.with_hash(&hostname::site_hash(&site));
        }

        let handle = account.strip_prefix('@').unwrap_or(account).to_lowercase();
        let stored = self.by_handle.get(&format!("{handle}/{rkey}"))?;
        self.entry(*stored)
    }

    fn with_hash(&self, hash: &str) -> Option<CatalogEntry<'_>> {
        let stored = self.by_hash.get(hash)?;
        self.entry(*stored)
    }

    fn entry(&self, stored: StoredEntry) -> Option<CatalogEntry<'_>> {
        match stored {
            StoredEntry::Site(position) => self.sites.get(position).map(CatalogEntry::Site),
            StoredEntry::Labelled => Some(CatalogEntry::Labelled),
        }
    }
}
