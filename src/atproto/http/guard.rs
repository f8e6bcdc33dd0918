//! SSRF protection: stops URLs from untrusted sources from reaching the operator's private network.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

/// IANA's special-purpose ranges that are not globally reachable, and multicast.
const PRIVATE_V4: [(Ipv4Addr, u32); 14] = [
    (Ipv4Addr::new(0, 0, 0, 0), 8),
    (Ipv4Addr::new(10, 0, 0, 0), 8),
    (Ipv4Addr::new(100, 64, 0, 0), 10),
    (Ipv4Addr::new(127, 0, 0, 0), 8),
    (Ipv4Addr::new(169, 254, 0, 0), 16),
    (Ipv4Addr::new(172, 16, 0, 0), 12),
    (Ipv4Addr::new(192, 0, 0, 0), 24),
    (Ipv4Addr::new(192, 0, 2, 0), 24),
    (Ipv4Addr::new(192, 88, 99, 0), 24),
    (Ipv4Addr::new(192, 168, 0, 0), 16),
    (Ipv4Addr::new(198, 18, 0, 0), 15),
    (Ipv4Addr::new(198, 51, 100, 0), 24),
    (Ipv4Addr::new(203, 0, 113, 0), 24),
    (Ipv4Addr::new(224, 0, 0, 0), 3),
];

/// Why a URL may not be requested.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("it is not HTTPS (--allow-private-hosts permits that)")]
    NotHttps,
    #[error("{0} is not a public address (--allow-private-hosts permits that)")]
    Private(IpAddr),
}

pub fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => !PRIVATE_V4
            .iter()
            .any(|(network, prefix)| (v4.to_bits() ^ network.to_bits()).leading_zeros() >= *prefix),
        IpAddr::V6(v6) => is_public_v6(v6),
    }
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    match address.segments() {
        // An IPv6-only machine reaches most hosts through NAT64, so check the embedded IPv4 address.
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] => {
            is_public(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)).into())
        }
        // Teredo and other protocol assignments, documentation, and 6to4.
        [0x2001, 0..0x200 | 0xdb8, ..] | [0x3fff, 0..0x1000, ..] | [0x2002, ..] => false,
        [first, ..] => (0x2000..0x4000).contains(&first),
    }
}

/// Checks a URL's scheme, and its host if that is an IP address. A domain name is checked later, by
/// [`resolve`], when connecting.
pub fn check_url(url: &Url) -> Result<(), Refusal> {
    match url.host() {
        Some(Host::Ipv4(address)) if !is_public(address.into()) => Err(Refusal::Private(address.into())),
        Some(Host::Ipv6(address)) if !is_public(address.into()) => Err(Refusal::Private(address.into())),
        _ if !matches!(url.scheme(), "https" | "wss") => Err(Refusal::NotHttps),
        _ => Ok(()),
    }
}

/// Returns the public addresses of a name. The caller connects to exactly these, without a second lookup,
/// which prevents DNS rebinding.
pub async fn resolve(name: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let (public, private): (Vec<SocketAddr>, Vec<SocketAddr>) = tokio::net::lookup_host((name, port))
        .await?
        .partition(|address| is_public(address.ip()));
    match private.first() {
        Some(address) if public.is_empty() => Err(io::Error::other(Refusal::Private(address.ip()))),
        _ => Ok(public),
    }
}

/// A DNS resolver for reqwest that returns only public addresses.
pub struct PublicResolver;

impl Resolve for PublicResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move { Ok(Box::new(resolve(name.as_str(), 0).await?.into_iter()) as Addrs) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_classified() {
        let private = "0.0.0.0 10.255.255.255 100.64.0.1 100.127.255.255 127.0.0.1 169.254.169.254 172.16.0.0 \
            172.31.255.255 192.0.0.8 192.0.2.1 192.168.1.1 198.19.0.1 203.0.113.9 224.0.0.1 240.0.0.1 255.255.255.255 \
            :: ::1 ::7f00:1 ::ffff:10.0.0.1 64:ff9b::7f00:1 64:ff9b:1::1 100::1 2001::1 2001:db8::1 2002:7f00:1:: \
            3fff::1 fc00::1 fd00:ec2::254 fe80::1 fec0::1 ff02::1";
        let public = "1.1.1.1 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 198.20.0.0 \
            223.255.255.255 ::ffff:1.1.1.1 64:ff9b::101:101 2001:200::1 2606:4700::1";
        for (addresses, expected) in [(private, false), (public, true)] {
            for address in addresses.split_whitespace() {
                assert_eq!(is_public(address.parse().unwrap()), expected, "{address}");
            }
        }
    }

    #[test]
    fn no_spelling_of_a_private_address_passes() {
        let check = |url: &str| check_url(&url.parse().unwrap());
        for host in [
            "127.1",
            "2130706433",
            "0x7f.1",
            "017700000001",
            "[::ffff:7f00:1]",
            "a.example@10.0.0.1",
        ] {
            assert!(
                matches!(check(&format!("https://{host}/")), Err(Refusal::Private(_))),
                "{host}"
            );
        }
        assert!(matches!(check("http://pds.example/"), Err(Refusal::NotHttps)));
        assert!(check("https://pds.example:8443/").is_ok());
    }

    #[tokio::test]
    async fn a_name_for_loopback_resolves_to_nothing() {
        assert!(
            resolve("localhost", 443)
                .await
                .unwrap_err()
                .to_string()
                .contains("not a public address")
        );
    }
}
