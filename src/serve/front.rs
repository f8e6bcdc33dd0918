//! The inputs to the generated nginx and Caddy configurations. None of them comes from a publisher.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use crate::wisp::hostname::Hostname;

#[derive(Debug, thiserror::Error)]
#[error("the path {0:?} cannot be written into a web-server configuration; it must not hold any of {SPECIAL}")]
pub struct UnwritablePath(String);

/// Characters that nginx or Caddy interprets even between quotes, including Caddy's glob characters.
const SPECIAL: &str = r#""\${}*?[]`"#;

/// What a web server in front of the daemon needs to know.
pub struct Front {
    pub data_dir: String,
    pub base_domain: Hostname,
    pub own_domains: BTreeSet<Hostname>,
    pub daemon: SocketAddr,
    /// Where to serve plain HTTP, instead of on the usual ports.
    pub http: Option<SocketAddr>,
}

/// Returns the path as text that is safe between double quotes, or an error if it holds a special character.
pub fn quotable(path: &Path) -> Result<String, UnwritablePath> {
    let text = path
        .to_str()
        .filter(|text| !text.contains(|c: char| c.is_control() || SPECIAL.contains(c)));
    text.map(|text| text.trim_end_matches('/').to_owned())
        .ok_or_else(|| UnwritablePath(path.to_string_lossy().into_owned()))
}

/// Where to connect to a server that listens on `address`.
pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}
