//! Which names lead to which sites, as of one moment.

use std::collections::{BTreeMap, HashMap};

use crate::atproto::Handle;
use crate::data::store::ServedSite;
use crate::wisp::SiteName;
use crate::wisp::hostname::{self, Hostname, Naming};

/// The options of a server. They can change while it runs.
#[derive(Clone, Debug)]
pub struct ServeConfig {
    pub overrides: Overrides,
    /// Whether the base domain lists the sites.
    pub shows_index: bool,
    pub serves_paths: bool,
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
        naming.base_domain = self.base_domain.clone().unwrap_or(naming.base_domain);
        naming.custom.extend(self.custom.clone());
        naming
    }
}

/// What a name leads to.
#[derive(Clone, Copy)]
pub enum Found<'a> {
    Site(&'a ServedSite),
    /// A site that a label hides.
    Labelled,
}

pub struct Catalog {
    pub settings: ServeConfig,
    pub naming: Naming,
    pub sites: Vec<ServedSite>,
    /// These two give an index into `sites`, or `None` for a labelled site.
    by_hash: HashMap<String, Option<usize>>,
    by_handle: HashMap<String, Option<usize>>,
}

impl Catalog {
    pub fn new(
        settings: ServeConfig,
        naming: Naming,
        sites: Vec<ServedSite>,
        labelled: &[(SiteName, Option<Handle>)],
    ) -> Self {
        let served = sites
            .iter()
            .enumerate()
            .map(|(index, site)| (&site.name, &site.handle, Some(index)));
        let (mut by_hash, mut by_handle) = (HashMap::new(), HashMap::new());
        for (name, handle, index) in served.chain(labelled.iter().map(|(name, handle)| (name, handle, None))) {
            by_hash.insert(hostname::site_hash(name), index);
            by_handle.extend(handle.as_ref().map(|handle| (format!("{handle}/{}", name.rkey), index)));
        }
        Self {
            naming: settings.overrides.apply_to(naming),
            settings,
            sites,
            by_hash,
            by_handle,
        }
    }

    pub fn at_host(&self, host: &Hostname) -> Option<Found<'_>> {
        if let Some(site) = self.naming.custom.get(host) {
            return self.with_hash(&hostname::site_hash(site));
        }
        let (label, domain) = host.as_str().split_once('.')?;
        let found = self
            .with_hash(label.rsplit_once('-')?.1)
            .filter(|_| domain == self.naming.base_domain.as_str())?;
        match found {
            Found::Site(site) if self.naming.own_host(&site.name) != *host => None,
            found => Some(found),
        }
    }

    /// The site and the number that a version's host name stands for. The version may not exist.
    pub fn version_at(&self, host: &Hostname) -> Option<(&SiteName, u64)> {
        let (number, hash) = hostname::split_version_host(host).filter(|_| self.settings.serves_history)?;
        let Found::Site(site) = self.with_hash(hash)? else {
            return None;
        };
        (self.naming.version_host(&site.name, number) == *host).then_some((&site.name, number))
    }

    /// `account` is a DID or a handle.
    pub fn named(&self, account: &str, rkey: &str) -> Option<Found<'_>> {
        match account.parse() {
            Ok(did) => self.with_hash(&hostname::site_hash(&SiteName {
                did,
                rkey: rkey.parse().ok()?,
            })),
            Err(_) => self.found(self.by_handle.get(&format!(
                "{}/{rkey}",
                account.strip_prefix('@').unwrap_or(account).to_lowercase()
            ))),
        }
    }

    fn with_hash(&self, hash: &str) -> Option<Found<'_>> {
        self.found(self.by_hash.get(hash))
    }

    fn found(&self, entry: Option<&Option<usize>>) -> Option<Found<'_>> {
        entry?.map_or(Some(Found::Labelled), |index| self.sites.get(index).map(Found::Site))
    }
}
