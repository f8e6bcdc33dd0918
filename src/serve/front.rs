//! What the printed web-server configurations are made from. None of it is a publisher's text.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use crate::wisp::hostname::Hostname;

#[derive(Debug, thiserror::Error)]
#[error("the path {0:?} cannot be written into a web-server configuration; it must not hold any of {SPECIAL}")]
pub struct UnwritablePath(String);

/// Both servers expand these even between quotes, and Caddy globs.
const SPECIAL: &str = r#""\${}*?[]`"#;

pub struct Front {
    pub data_dir: String,
    pub base_domain: Hostname,
    pub own_domains: BTreeSet<Hostname>,
    pub daemon: SocketAddr,
    /// Where to serve plain HTTP, instead of on the usual ports.
    pub http: Option<SocketAddr>,
}

/// A path that means itself between double quotes.
pub fn quotable(path: &Path) -> Result<String, UnwritablePath> {
    let text = path.to_str().filter(|text| !text.contains(|c: char| c.is_control() || SPECIAL.contains(c)));
    text.map(|text| text.trim_end_matches('/').to_owned())
        .ok_or_else(|| UnwritablePath(path.to_string_lossy().into_owned()))
}

/// Where to connect to a server that listens on `address`.
pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    address
}
