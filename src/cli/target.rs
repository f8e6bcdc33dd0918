//! Parses targets (accounts or sites) in every form that people paste: handles, DIDs, `at://` URIs and web URLs.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use crate::atproto::{Did, Handle, InvalidId, Rkey};
use crate::data::store::{KeptSite, Snapshot, Store, Target, Version};
use crate::wisp::hostname::{Hostname, InvalidHostname};
use crate::wisp::{Collection, SiteName};

const SITE_HOST: &str = "sites.wisp.place";

/// An account as the user named it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AccountName {
    Did(Did),
    Handle(Handle),
}

/// A target whose handle, if it has one, has not been resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedTarget {
    pub account: AccountName,
    pub rkey: Option<Rkey>,
}

/// Why a target or a `--host` value cannot be parsed.
#[derive(Debug, thiserror::Error)]
pub enum TargetError {
    #[error("{0}; an account is a handle such as alice.example.com, or a DID")]
    Account(InvalidId),
    #[error("{0}; a site's name holds only letters, digits and . - _ : ~")]
    Site(InvalidId),
    #[error(
        "expected ACCOUNT, ACCOUNT/SITE, an at:// URI of a place.wisp.fs record, a sites.wisp.place URL or a profile URL"
    )]
    Form,
    #[error("expected one site, as ACCOUNT/SITE")]
    NoSite,
    #[error("expected NAME=ACCOUNT/SITE, such as blog.example.com=alice.example.com/blog")]
    NoHost,
    #[error(transparent)]
    Hostname(#[from] InvalidHostname),
}

/// A target that is one site.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedSite {
    account: AccountName,
    pub rkey: Rkey,
}

/// What the mirror keeps of a site, as read from one snapshot of the database.
pub struct KeptHistory {
    pub snapshot: Snapshot,
    pub site: KeptSite,
    /// Oldest first.
    pub versions: Vec<Version>,
    pub partial: Option<Version>,
}

impl NamedSite {
    /// Fails if the site has neither a version nor a partial copy.
    pub async fn kept_history(&self, store: &Store) -> anyhow::Result<KeptHistory> {
        let named = self.target();
        let name = SiteName {
            did: named.look_up(store).await?.did,
            rkey: self.rkey.clone(),
        };
        if store.database.is_behind(Some(&name)).await? {
            super::output::warn(super::BEHIND);
        }
        let mut snapshot = store.snapshot().await?;
        let site = snapshot
            .kept_site(&name)
            .await?
            .ok_or_else(|| anyhow::anyhow!("{named} is not in this mirror"))?;
        let versions = snapshot.versions(site.id).await?;
        let partial = snapshot.partial_copy(site.id).await?;
        anyhow::ensure!(
            !versions.is_empty() || partial.is_some(),
            "no version of {named} is kept"
        );
        Ok(KeptHistory {
            snapshot,
            site,
            versions,
            partial,
        })
    }

    /// Like [`Self::kept_history`], but fails if the site has no whole version.
    pub async fn kept_versions(&self, store: &Store) -> anyhow::Result<(Snapshot, KeptSite, Vec<Version>)> {
        let KeptHistory {
            snapshot,
            site,
            versions,
            ..
        } = self.kept_history(store).await?;
        anyhow::ensure!(!versions.is_empty(), self.only_partial());
        Ok((snapshot, site, versions))
    }

    pub fn only_partial(&self) -> String {
        format!(
            "no version of {} is kept, since it could not be built whole; `export --partial` writes what there is",
            self.target()
        )
    }

    /// The version with this number, or else the last.
    pub fn choose<'a>(&self, versions: &'a [Version], number: Option<u64>) -> anyhow::Result<&'a Version> {
        versions
            .iter()
            .rfind(|version| number.is_none_or(|number| number == version.number))
            .ok_or_else(|| {
                let kept = Vec::from_iter(versions.iter().map(|version| version.number.to_string())).join(", ");
                anyhow::anyhow!(
                    "{} has no version {}; it has {kept}",
                    self.target(),
                    number.unwrap_or_default()
                )
            })
    }

    pub fn target(&self) -> NamedTarget {
        NamedTarget {
            account: self.account.clone(),
            rkey: Some(self.rkey.clone()),
        }
    }
}

impl FromStr for NamedSite {
    type Err = TargetError;

    fn from_str(text: &str) -> Result<Self, TargetError> {
        let NamedTarget { account, rkey } = text.parse()?;
        Ok(Self {
            account,
            rkey: rkey.ok_or(TargetError::NoSite)?,
        })
    }
}

/// A `--host` value: one of the operator's own domains, and the site to serve there.
#[derive(Clone, Debug)]
pub struct CustomHost {
    pub name: Hostname,
    pub site: NamedSite,
}

impl FromStr for CustomHost {
    type Err = TargetError;

    fn from_str(text: &str) -> Result<Self, TargetError> {
        let (name, site) = text.split_once('=').ok_or(TargetError::NoHost)?;
        Ok(Self {
            name: name.parse()?,
            site: site.parse()?,
        })
    }
}

impl FromStr for NamedTarget {
    type Err = TargetError;

    fn from_str(text: &str) -> Result<Self, TargetError> {
        // Bluesky's apps wrap a copied handle in invisible direction marks.
        let is_padding = |c: char| {
            c.is_whitespace()
                || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{200b}' | '\u{feff}')
        };
        let text = text.trim_matches(is_padding);
        let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
        let rest = rest.split(['?', '#']).next().unwrap_or_default().trim_end_matches('/');
        let segments: Vec<&str> = rest.split('/').collect();
        let (account, rkey, is_url) = match (scheme.to_ascii_lowercase().as_str(), &segments[..]) {
            ("" | "at", [account]) => (account, None, false),
            ("at", [account, collection]) if *collection == Collection::Fs.nsid() => (account, None, false),
            ("" | "at", [account, collection, rkey]) if *collection == Collection::Fs.nsid() => {
                (account, Some(rkey), false)
            }
            ("" | "http" | "https", [host, account, rest @ ..]) if host.eq_ignore_ascii_case(SITE_HOST) => {
                (account, rest.first(), true)
            }
            ("" | "http" | "https", [_, "profile", account, ..]) => (account, None, true),
            ("", [account, rkey]) => (account, Some(rkey), false),
            _ => return Err(TargetError::Form),
        };
        // A did:web may contain a percent escape of its own, before a port. A DID from a URL is
        // therefore decoded only if its `did:` prefix is escaped too.
        let decode = |part: &str| match is_url && !part.starts_with("did:") {
            true => percent_decode_str(part).decode_utf8_lossy().into_owned(),
            false => part.to_owned(),
        };
        let account = decode(account);
        let account = account.strip_prefix('@').unwrap_or(&account);
        let account = match account.starts_with("did:") {
            true => account.parse().map(AccountName::Did),
            false => account.parse().map(AccountName::Handle),
        };
        let rkey = rkey
            .map(|rkey| decode(rkey).parse())
            .transpose()
            .map_err(TargetError::Site)?;
        Ok(Self {
            account: account.map_err(TargetError::Account)?,
            rkey,
        })
    }
}

impl fmt::Display for NamedTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.account {
            AccountName::Did(did) => did.fmt(f)?,
            AccountName::Handle(handle) => handle.fmt(f)?,
        }
        self.rkey.iter().try_for_each(|rkey| write!(f, "/{rkey}"))
    }
}

impl NamedTarget {
    /// Like [`Self::look_up`], but also fails if the mirror does not know the account or site.
    pub async fn look_up_known(&self, store: &Store) -> anyhow::Result<Target> {
        let target = self.look_up(store).await?;
        anyhow::ensure!(
            store.targets.has_heard_of(&target).await?,
            "{self} is not in this mirror"
        );
        Ok(target)
    }

    /// Resolves the target from the handles that the mirror has seen, without using the network.
    pub async fn look_up(&self, store: &Store) -> anyhow::Result<Target> {
        let did = match &self.account {
            AccountName::Did(did) => did.clone(),
            AccountName::Handle(handle) => store.targets.did_of(handle).await?.ok_or_else(|| {
                anyhow::anyhow!("no mirrored account has the handle {handle}; check its spelling, or give the DID")
            })?,
        };
        Ok(Target {
            did,
            rkey: self.rkey.clone(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_people_paste_names_the_same_thing() {
        for (pasted, meant) in [
            ("@Wren.Example.COM", "wren.example.com"),
            (" \u{202a}@wren.test\u{202c}\n", "wren.test"),
            ("wren.test/My-Blog/", "wren.test/My-Blog"),
            ("wren.test/profile", "wren.test/profile"),
            ("did:web:localhost%3A80/blog", "did:web:localhost%3A80/blog"),
            ("at://did:plc:abc", "did:plc:abc"),
            ("at://wren.test/place.wisp.fs/blog", "wren.test/blog"),
            (
                "https://sites.wisp.place/wren.test/blog/posts/1.html?a=b#c",
                "wren.test/blog",
            ),
            ("sites.wisp.place/did%3Aplc%3Aabc/blog", "did:plc:abc/blog"),
            ("https://bsky.app/profile/Wren.test/post/3k", "wren.test"),
            ("bsky.app/profile/did:plc:abc", "did:plc:abc"),
        ] {
            assert_eq!(pasted.parse::<NamedTarget>().unwrap().to_string(), meant);
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (typed, said) in [
            ("wren", "\"wren\" is not a valid handle"),
            ("did:plc:", "is not a valid DID"),
            ("wren.test/my blog", "\"my blog\" is not a valid record key"),
            ("wren.test/..", "record key"),
            ("https://wren.wisp.place/", "expected ACCOUNT"),
            ("at://wren.test/app.bsky.feed.post/1", "expected ACCOUNT"),
        ] {
            assert!(
                typed.parse::<NamedTarget>().unwrap_err().to_string().contains(said),
                "{typed}"
            );
        }
    }
}
