//! The host names under which sites are served.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use super::SiteName;
use crate::text::excerpt;

const MAX_LENGTH: usize = 253;
const MAX_LABEL_LENGTH: usize = 63;
/// 20 base32 characters hold 100 bits, too many to brute-force a DID and rkey that get another site's host name.
const HASH_LENGTH: usize = 20;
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

    fn from_str(text: &str) -> Result<Self, InvalidHostname> {
        let is_label = |label: &str| {
            (1..=MAX_LABEL_LENGTH).contains(&label.len())
                && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
        };
        let trimmed = text.trim();
        let name = url::Host::parse(trimmed.strip_suffix('.').unwrap_or(trimmed))
            .map(|host| host.to_string())
            .ok();
        let name = name.filter(|name| name.len() <= MAX_LENGTH && name.split('.').all(is_label));
        name.map(Self).ok_or_else(|| InvalidHostname(excerpt(text)))
    }
}

impl Hostname {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn has_room_for_a_label(&self) -> bool {
        self.0.len() + 1 + MAX_LABEL_LENGTH <= MAX_LENGTH && self.0.parse::<std::net::Ipv4Addr>().is_err()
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
        let own = Some(self.own_host(site)).filter(|own| !self.custom.contains_key(own));
        own.into_iter()
            .chain(
                self.custom
                    .iter()
                    .filter(|(_, named)| *named == site)
                    .map(|(name, _)| name.clone()),
            )
            .collect()
    }

    /// The site's generated name under the base domain.
    pub fn own_host(&self, site: &SiteName) -> Hostname {
        Hostname(format!("{}.{}", label(site, ""), self.base_domain))
    }

    /// The host name of one version of a site.
    pub fn version_host(&self, site: &SiteName, number: u64) -> Hostname {
        Hostname(format!("{}.{}", label(site, &format!("-v{number}")), self.base_domain))
    }
}

/// Splits what looks like a version's host name into its number and the hash of its site.
pub fn split_version_host(host: &Hostname) -> Option<(u64, &str)> {
    let (start, hash) = host.0.split_once('.')?.0.rsplit_once('-')?;
    Some((start.rsplit_once("-v")?.1.parse().ok()?, hash)).filter(|_| hash.len() == HASH_LENGTH)
}

/// The end of each of a site's labels, which is what tells it from all others.
pub fn site_hash(site: &SiteName) -> String {
    let mut hash = data_encoding::BASE32_NOPAD.encode(&Sha256::digest(site.to_string()));
    hash.truncate(HASH_LENGTH);
    hash.to_ascii_lowercase()
}

/// Returns the site's subdomain label. It depends only on the DID and the rkey, so it survives a change of handle.
fn label(site: &SiteName, suffix: &str) -> String {
    let words = Vec::from_iter(
        site.rkey
            .as_str()
            .split(|c: char| !c.is_ascii_alphanumeric())
            .filter(|word| !word.is_empty()),
    );
    let mut slug = if words.is_empty() {
        "site".to_owned()
    } else {
        words.join("-")
    };
    slug.truncate(MAX_SLUG_LENGTH - suffix.len());
    format!("{}{suffix}-{}", slug.trim_end_matches('-'), site_hash(site)).to_ascii_lowercase()
}

/// Whether a host name has the form of a site's own, under any base domain.
pub fn is_generated(name: &str) -> bool {
    let hash = name
        .split_once('.')
        .and_then(|(label, _)| label.rsplit_once('-'))
        .map_or("", |(_, hash)| hash);
    hash.len() == HASH_LENGTH && hash.bytes().all(|b| matches!(b, b'a'..=b'z' | b'2'..=b'7'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn label_of(did: &str, rkey: &str) -> String {
        label(
            &SiteName {
                did: did.parse().unwrap(),
                rkey: rkey.parse().unwrap(),
            },
            "",
        )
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
        let labels = ["did:plc:a", "did:plc:b"]
            .map(|did| rkeys.map(|rkey| label_of(did, rkey)))
            .concat();
        assert_eq!(std::collections::BTreeSet::from_iter(&labels).len(), labels.len());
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
