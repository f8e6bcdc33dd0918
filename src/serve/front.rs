//! The inputs to the generated nginx and Caddy configurations.
//!
//! None of them comes from a publisher. So no site can put text into a configuration, and a new site needs no reload.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use crate::wisp::hostname::Hostname;
use crate::wisp::media;

#[derive(Debug, thiserror::Error)]
#[error("the path {0:?} cannot be written into a web-server configuration; it must not hold any of {SPECIAL}")]
pub struct UnwritablePath(String);

/// Characters that nginx or Caddy interprets even between quotes, including Caddy's glob characters.
const SPECIAL: &str = r#""\${}*?[]`"#;

/// What a web server in front of the daemon needs to know.
pub struct Front {
    /// The data directory, as [`quotable`] gives it.
    pub data_dir: String,
    pub base_domain: Hostname,
    /// The operator's own domains, from `--host`.
    pub own_domains: BTreeSet<Hostname>,
    /// Where the web server reaches the daemon.
    pub daemon: SocketAddr,
    /// Where to serve plain HTTP, instead of on the usual ports.
    pub http: Option<SocketAddr>,
}

/// Returns the path as text that is safe between double quotes, or an error if it holds a special character.
pub fn quotable(path: &Path) -> Result<String, UnwritablePath> {
    let is_special = |character: char| character.is_control() || SPECIAL.contains(character);
    match path.to_str() {
        Some(text) if !text.contains(is_special) => Ok(text.trim_end_matches('/').to_owned()),
        _ => Err(UnwritablePath(path.to_string_lossy().into_owned())),
    }
}

/// Where to connect to a server that listens on `address`. One that listens everywhere is reached over loopback.
pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        let loopback = match address {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        };
        address.set_ip(loopback);
    }
    address
}

/// A regular expression that matches any one of the names in [`media::WELL_KNOWN_TEXT`].
pub(super) fn well_known_text_pattern() -> String {
    media::WELL_KNOWN_TEXT.join("|").replace('.', r"\.")
}
