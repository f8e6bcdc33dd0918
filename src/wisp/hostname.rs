//! The host names under which sites are served.
//!
//! Each site has a host name of its own, so that one site's scripts cannot read another's data. It is one DNS label
//! under the base domain, so one wildcard record and one wildcard certificate cover every site:
//!
//! | For | Label |
//! |---|---|
//! | A site | `SLUG-HASH` |
//! | Version 3 of that site | `SLUG-v3-HASH` |
//!
//! The slug is the site's record key, made fit for DNS. It is only there for people to read. The hash is what tells
//! one site from all others.

use std::collections::BTreeMap;
use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use super::SiteName;
use crate::text::excerpt;

/// The limits that DNS sets on a whole name, and on each of its labels.
const MAX_LENGTH: usize = 253;
const MAX_LABEL_LENGTH: usize = 63;
/// 20 base32 characters hold 100 bits, too many to brute-force a DID and rkey that get another site's host name.
const HASH_LENGTH: usize = 20;
/// What is left of a label after the hash and the hyphen before it.
const MAX_SLUG_LENGTH: usize = MAX_LABEL_LENGTH - 1 - HASH_LENGTH;

/// A regular expression for nginx and Caddy that matches the host names of versions.
pub const VERSION_HOSTS: &str = r"^[^.]*-v[0-9]+-[a-z2-7]{20}\.";

/// A host name of lower-case ASCII labels, safe as a file name and in a web-server configuration.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub struct Hostname(String);

#[derive(Debug, thiserror::Error)]
#[error("\"{0}\" is not a host name such as blog.example.com, without scheme, port or wildcard")]
pub struct InvalidHostname(String);

impl FromStr for Hostname {
    type Err = InvalidHostname;

    /// Accepts upper case, international names and a final dot, and gives them their plain ASCII form.
    fn from_str(text: &str) -> Result<Self, InvalidHostname> {
        let trimmed = text.trim();
        let without_final_dot = trimmed.strip_suffix('.').unwrap_or(trimmed);
        let Ok(host) = url::Host::parse(without_final_dot) else {
            return Err(InvalidHostname(excerpt(text)));
        };

        // A URL's host may hold characters such as `$` and `;`, which a web server's configuration would interpret.
        let name = host.to_string();
        if name.len() > MAX_LENGTH || !name.split('.').all(is_valid_label) {
            return Err(InvalidHostname(excerpt(text)));
        }
        Ok(Self(name))
    }
}

fn is_valid_label(label: &str) -> bool {
    let has_valid_length = (1..=MAX_LABEL_LENGTH).contains(&label.len());
    has_valid_length && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

impl Hostname {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether any site's label can be put in front of this name, as a base domain requires.
    pub fn has_room_for_a_label(&self) -> bool {
        let longest_with_label = MAX_LABEL_LENGTH + 1 + self.0.len();
        let is_address = self.0.parse::<Ipv4Addr>().is_ok();
        longest_with_label <= MAX_LENGTH && !is_address
    }
}

impl fmt::Display for Hostname {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Which names lead to which sites.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Naming {
    /// The domain under which each site gets a generated name.
    pub base_domain: Hostname,
    /// The operator's own domains.
    pub custom: BTreeMap<Hostname, SiteName>,
}

impl Default for Naming {
    fn default() -> Self {
        Self {
            base_domain: Hostname("localhost".into()),
            custom: BTreeMap::new(),
        }
    }
}

impl Naming {
    /// Returns the site's host names: its generated name under the base domain first, then its custom domains.
    pub fn hosts_of(&self, site: &SiteName) -> Vec<Hostname> {
        let mut hosts = Vec::new();

        // A custom domain takes precedence, even where it is some site's generated name.
        let own_host = self.own_host(site);
        if !self.custom.contains_key(&own_host) {
            hosts.push(own_host);
        }

        for (host, named_site) in &self.custom {
            if named_site == site {
                hosts.push(host.clone());
            }
        }
        hosts
    }

    /// The site's generated name under the base domain.
    pub fn own_host(&self, site: &SiteName) -> Hostname {
        let label = label(site, "");
        Hostname(format!("{label}.{}", self.base_domain))
    }

    /// The host name of one version of a site.
    pub fn version_host(&self, site: &SiteName, number: u64) -> Hostname {
        let label = label(site, &format!("-v{number}"));
        Hostname(format!("{label}.{}", self.base_domain))
    }
}

/// What the host name of a version says.
pub struct VersionHost<'a> {
    pub number: u64,
    /// The [`site_hash`] of the version's site.
    pub site_hash: &'a str,
}

/// Takes apart a name that has the form of a version's. Its slug and its base domain are not checked.
pub fn split_version_host(host: &Hostname) -> Option<VersionHost<'_>> {
    let (label, _domain) = host.0.split_once('.')?;
    let (slug_and_number, site_hash) = label.rsplit_once('-')?;
    if site_hash.len() != HASH_LENGTH {
        return None;
    }

    let (_slug, number) = slug_and_number.rsplit_once("-v")?;
    let number = number.parse().ok()?;
    Some(VersionHost { number, site_hash })
}

/// The hash that ends each of a site's labels.
pub fn site_hash(site: &SiteName) -> String {
    let digest = Sha256::digest(site.to_string());
    let mut hash = data_encoding::BASE32_NOPAD.encode(&digest);
    hash.truncate(HASH_LENGTH);
    hash.to_ascii_lowercase()
}

/// Returns the site's label, with `suffix` between the slug and the hash. It depends only on the DID and the rkey,
/// so it survives a change of handle.
fn label(site: &SiteName, suffix: &str) -> String {
    let words: Vec<&str> = site
        .rkey
        .as_str()
        .split(|character: char| !character.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    let mut slug = if words.is_empty() {
        "site".to_owned()
    } else {
        words.join("-")
    };

    slug.truncate(MAX_SLUG_LENGTH - suffix.len());
    // The cut may have fallen just after a hyphen.
    let slug = slug.trim_end_matches('-');

    let hash = site_hash(site);
    format!("{slug}{suffix}-{hash}").to_ascii_lowercase()
}

/// Whether a host name has the form of a site's own, under any base domain.
pub fn is_generated(name: &str) -> bool {
    let Some((label, _domain)) = name.split_once('.') else {
        return false;
    };
    let Some((_slug, hash)) = label.rsplit_once('-') else {
        return false;
    };
    let is_base32 = |byte| matches!(byte, b'a'..=b'z' | b'2'..=b'7');
    hash.len() == HASH_LENGTH && hash.bytes().all(is_base32)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn label_of(did: &str, rkey: &str) -> String {
        let site = SiteName {
            did: did.parse().unwrap(),
            rkey: rkey.parse().unwrap(),
        };
        label(&site, "")
    }

    #[test]
    fn a_label_never_changes() {
        // printf did:plc:wren/My_Blog | sha256sum, in base32
        assert_eq!(label_of("did:plc:wren", "My_Blog"), "my-blog-d6go6sypgmdroo7ykrd5");
    }

    #[test]
    fn any_rkey_gives_one_valid_and_distinct_label() {
        let long = "a-".repeat(250);
        let rkeys = ["blog", "Blog", "b.log", "b-log", "~", "xn--a", "-a-", &long, &long[2..]];
        let mut labels = Vec::new();
        for did in ["did:plc:a", "did:plc:b"] {
            for rkey in rkeys {
                labels.push(label_of(did, rkey));
            }
        }

        let distinct: BTreeSet<&String> = labels.iter().collect();
        assert_eq!(distinct.len(), labels.len());
        for label in labels {
            assert_eq!(label.parse::<Hostname>().unwrap().as_str(), label);
            assert!(!label.contains('.') && !label.starts_with('-') && !label.contains("--"));
        }
    }

    #[test]
    fn a_hostname_is_normalised_or_refused() {
        assert_eq!(
            "Bücher.Example.".parse::<Hostname>().unwrap().as_str(),
            "xn--bcher-kva.example"
        );
        for text in ["", "..", "a..b", "a/b", "a:80", "*.a", "a;b", "a b", "https://a", "a$b"] {
            assert!(text.parse::<Hostname>().is_err(), "{text}");
        }
    }
}
