//! Stops URLs from untrusted sources from reaching the operator's private network.
//!
//! Anybody can publish a DID document that names an address on that network as its PDS, and we would then send
//! requests there on their behalf. This is called server-side request forgery (SSRF).
//!
//! The guard has two halves, and a request needs both. [`Reach::check`] looks at the URL before anything is sent.
//! [`resolve`] looks at a domain name's addresses at the moment of connecting.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

/// IANA's special-purpose ranges that are not globally reachable, and multicast. Each is a network and the length
/// of its prefix.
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

/// Which addresses a request may go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Anywhere,
    /// Only public addresses, and only over TLS.
    PublicOnly,
}

impl Reach {
    /// Checks a URL's scheme, and its host if that is an IP address. A domain name is checked later, by
    /// [`resolve`], when connecting.
    pub fn check(self, url: &Url) -> Result<(), Refusal> {
        if self == Self::Anywhere {
            return Ok(());
        }
        if let Some(address) = literal_address(url)
            && !is_public(address)
        {
            return Err(Refusal::Private(address));
        }
        if !matches!(url.scheme(), "https" | "wss") {
            return Err(Refusal::NotHttps);
        }
        Ok(())
    }
}

/// The URL's host, if that is an IP address. The URL parser has already decoded odd spellings such as `0x7f.1`.
fn literal_address(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => None,
    }
}

fn is_public(address: IpAddr) -> bool {
    // The canonical form of an address such as `::ffff:10.0.0.1` is the IPv4 address inside it.
    match address.to_canonical() {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    for (network, prefix_length) in PRIVATE_V4 {
        let differing_bits = address.to_bits() ^ network.to_bits();
        if differing_bits.leading_zeros() >= prefix_length {
            return false;
        }
    }
    true
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    match address.segments() {
        // An IPv6-only machine reaches most hosts through NAT64, so check the embedded IPv4 address.
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] => {
            let embedded = (u32::from(high) << 16) | u32::from(low);
            is_public_v4(Ipv4Addr::from_bits(embedded))
        }
        // Teredo and other protocol assignments, documentation, and 6to4.
        [0x2001, 0..0x200 | 0xdb8, ..] | [0x3fff, 0..0x1000, ..] | [0x2002, ..] => false,
        // Global unicast addresses are all in 2000::/3.
        [first, ..] => (0x2000..0x4000).contains(&first),
    }
}

/// Returns the public addresses of a name. The caller connects to exactly these, without a second lookup,
/// which prevents DNS rebinding.
pub async fn resolve(name: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let addresses = tokio::net::lookup_host((name, port)).await?;
    let (public, private): (Vec<_>, Vec<_>) = addresses.partition(|address| is_public(address.ip()));

    if public.is_empty()
        && let Some(address) = private.first()
    {
        return Err(io::Error::other(Refusal::Private(address.ip())));
    }
    Ok(public)
}

/// A DNS resolver for reqwest that returns only public addresses.
pub struct PublicResolver;

impl Resolve for PublicResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            // reqwest replaces port 0 with the URL's own.
            let public = resolve(name.as_str(), 0).await?;
            let addresses: Addrs = Box::new(public.into_iter());
            Ok(addresses)
        })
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

        for address in private.split_whitespace() {
            assert!(!is_public(address.parse().unwrap()), "{address}");
        }
        for address in public.split_whitespace() {
            assert!(is_public(address.parse().unwrap()), "{address}");
        }
    }

    #[test]
    fn no_spelling_of_a_private_address_passes() {
        let check = |url: &str| Reach::PublicOnly.check(&url.parse().unwrap());
        for host in [
            "127.1",
            "2130706433",
            "0x7f.1",
            "017700000001",
            "[::ffff:7f00:1]",
            "a.example@10.0.0.1",
        ] {
            let checked = check(&format!("https://{host}/"));
            assert!(matches!(checked, Err(Refusal::Private(_))), "{host}");
        }
        assert!(matches!(check("http://pds.example/"), Err(Refusal::NotHttps)));
        assert!(check("https://pds.example:8443/").is_ok());
    }

    #[tokio::test]
    async fn a_name_for_loopback_resolves_to_nothing() {
        let error = resolve("localhost", 443).await.unwrap_err();
        assert!(error.to_string().contains("not a public address"));
    }
}
