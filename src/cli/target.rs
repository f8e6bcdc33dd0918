//! Parses targets (accounts or sites) in every form that people paste: handles, DIDs, `at://` URIs and web URLs.
//!
//! A *named* target is as the user gave it, so its account may still be a handle. `resolve.rs` turns it into a
//! [`Target`], which has a DID.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use crate::atproto::{Did, Handle, InvalidId, Rkey};
use crate::data::store::Target;
use crate::wisp::hostname::{Hostname, InvalidHostname};
use crate::wisp::{Collection, SiteName};

/// The host under which wisp.place serves each site as `/ACCOUNT/SITE`.
const SITE_HOST: &str = "sites.wisp.place";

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

/// An account as the user named it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AccountName {
    Did(Did),
    Handle(Handle),
}

impl FromStr for AccountName {
    type Err = InvalidId;

    fn from_str(text: &str) -> Result<Self, InvalidId> {
        let name = text.strip_prefix('@').unwrap_or(text);
        if name.starts_with("did:") {
            name.parse().map(Self::Did)
        } else {
            name.parse().map(Self::Handle)
        }
    }
}

/// A target whose handle, if it has one, has not been resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedTarget {
    pub account: AccountName,
    /// The site's name, or `None` for all of the account's sites.
    pub rkey: Option<Rkey>,
}

impl NamedTarget {
    /// The same target, given the DID that its account has been resolved to.
    pub fn with_did(&self, did: Did) -> Target {
        Target {
            did,
            rkey: self.rkey.clone(),
        }
    }
}

impl FromStr for NamedTarget {
    type Err = TargetError;

    fn from_str(text: &str) -> Result<Self, TargetError> {
        let parts = TargetParts::find_in(text.trim_matches(is_padding))?;

        let rkey = match &parts.rkey {
            Some(rkey) => Some(rkey.parse().map_err(TargetError::Site)?),
            None => None,
        };
        let account = parts.account.parse().map_err(TargetError::Account)?;
        Ok(Self { account, rkey })
    }
}

impl fmt::Display for NamedTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.account {
            AccountName::Did(did) => did.fmt(f)?,
            AccountName::Handle(handle) => handle.fmt(f)?,
        }
        if let Some(rkey) = &self.rkey {
            write!(f, "/{rkey}")?;
        }
        Ok(())
    }
}

/// Whether a character may surround a pasted target without being part of it.
fn is_padding(character: char) -> bool {
    match character {
        // Bluesky's apps wrap a copied handle in invisible direction marks.
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => true,
        // The space of no width, and the byte-order mark.
        '\u{200b}' | '\u{feff}' => true,
        _ => character.is_whitespace(),
    }
}

/// The pieces of a pasted text that name the account and the site. They have not been checked yet.
struct TargetParts {
    account: String,
    rkey: Option<String>,
}

impl TargetParts {
    fn find_in(text: &str) -> Result<Self, TargetError> {
        let (scheme, after_scheme) = text.split_once("://").unwrap_or(("", text));
        let scheme = scheme.to_ascii_lowercase();
        let before_query = after_scheme.split(['?', '#']).next().unwrap_or_default();
        let segments: Vec<&str> = before_query.trim_end_matches('/').split('/').collect();
        let manifests = Collection::Fs.nsid();

        // The scheme is often left out, so the order matters: `sites.wisp.place/ACCOUNT` also reads as ACCOUNT/SITE.
        match (scheme.as_str(), segments.as_slice()) {
            ("" | "at", &[account]) => Ok(Self::plain(account, None)),
            ("at", &[account, collection]) if collection == manifests => Ok(Self::plain(account, None)),
            ("" | "at", &[account, collection, rkey]) if collection == manifests => {
                Ok(Self::plain(account, Some(rkey)))
            }
            ("" | "http" | "https", &[host, account, ref path @ ..]) if host.eq_ignore_ascii_case(SITE_HOST) => {
                Ok(Self::from_url(account, path.first().copied()))
            }
            // A profile in any app, such as `bsky.app/profile/ACCOUNT`.
            ("" | "http" | "https", &[_, "profile", account, ..]) => Ok(Self::from_url(account, None)),
            ("", &[account, rkey]) => Ok(Self::plain(account, Some(rkey))),
            _ => Err(TargetError::Form),
        }
    }

    fn plain(account: &str, rkey: Option<&str>) -> Self {
        Self {
            account: account.to_owned(),
            rkey: rkey.map(str::to_owned),
        }
    }

    fn from_url(account: &str, rkey: Option<&str>) -> Self {
        Self {
            account: decode_segment(account),
            rkey: rkey.map(decode_segment),
        }
    }
}

/// Undoes the percent escapes in one segment of a URL.
///
/// A did:web may contain a percent escape of its own, before a port. A DID is therefore decoded only if its `did:`
/// prefix is escaped too.
fn decode_segment(segment: &str) -> String {
    if segment.starts_with("did:") {
        return segment.to_owned();
    }
    percent_decode_str(segment).decode_utf8_lossy().into_owned()
}

/// A named target that is one site.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedSite {
    pub account: AccountName,
    pub rkey: Rkey,
}

impl NamedSite {
    pub fn target(&self) -> NamedTarget {
        NamedTarget {
            account: self.account.clone(),
            rkey: Some(self.rkey.clone()),
        }
    }

    /// The site's full name, given the DID that its account has been resolved to.
    pub fn with_did(&self, did: Did) -> SiteName {
        SiteName {
            did,
            rkey: self.rkey.clone(),
        }
    }
}

impl FromStr for NamedSite {
    type Err = TargetError;

    fn from_str(text: &str) -> Result<Self, TargetError> {
        let NamedTarget { account, rkey } = text.parse()?;
        let rkey = rkey.ok_or(TargetError::NoSite)?;
        Ok(Self { account, rkey })
    }
}

impl fmt::Display for NamedSite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.target().fmt(f)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_people_paste_names_the_same_thing() {
        let cases = [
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
        ];
        for (pasted, meant) in cases {
            let target: NamedTarget = pasted.parse().unwrap();
            assert_eq!(target.to_string(), meant);
        }
    }

    #[test]
    fn a_mistake_is_named() {
        let cases = [
            ("wren", "\"wren\" is not a valid handle"),
            ("did:plc:", "is not a valid DID"),
            ("wren.test/my blog", "\"my blog\" is not a valid record key"),
            ("wren.test/..", "record key"),
            ("https://wren.wisp.place/", "expected ACCOUNT"),
            ("at://wren.test/app.bsky.feed.post/1", "expected ACCOUNT"),
        ];
        for (typed, said) in cases {
            let error = typed.parse::<NamedTarget>().unwrap_err();
            assert!(error.to_string().contains(said), "{typed}");
        }
    }
}
