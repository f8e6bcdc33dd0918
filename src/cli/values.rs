//! Parsers for option values. They accept every usual way to write a value that has only one meaning, and their error
//! messages show what a valid value looks like.

use std::net::SocketAddr;
use std::time::Duration;

use bytesize::ByteSize;
use url::Url;

use super::target::NamedTarget;
use crate::atproto::xrpc;
use crate::wisp::hostname::Hostname;
use crate::wisp::{PathError, SitePath};

/// The cap on durations, about 100 years, so that adding one to a timestamp cannot overflow.
const LONGEST_DURATION: Duration = Duration::from_secs(100 * 366 * 24 * 60 * 60);
/// The most bytes that the protocol allows in a label's value.
const LONGEST_LABEL: usize = 128;

/// Parses a duration with its unit. Units are accepted in either case, except a lone `M`: humantime reads it as months,
/// but the user may mean minutes.
pub fn duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    let mut units = text.split(|character: char| !character.is_alphabetic());
    let is_ambiguous = units.any(|unit| unit == "M");

    let parsed = humantime::parse_duration(text).or_else(|_| humantime::parse_duration(&text.to_lowercase()));
    match parsed {
        Ok(duration) if duration <= LONGEST_DURATION && !is_ambiguous => Ok(duration),
        _ => Err("expected a duration with its unit, such as 500ms, 30s, 15m, 6h or 7d".into()),
    }
}

/// Parses how long something is kept: a duration, or "forever".
pub fn lifetime(text: &str) -> Result<Duration, String> {
    let is_forever = text.replace(' ', "").eq_ignore_ascii_case("forever");
    if is_forever {
        return Ok(Duration::MAX);
    }
    duration(text).map_err(|expected| format!("{expected}, or forever"))
}

/// Parses a timeout or an interval, which cannot be zero.
pub fn period(text: &str) -> Result<Duration, String> {
    let period = duration(text)?;
    if period < Duration::from_millis(1) {
        return Err("must be at least 1ms".into());
    }
    Ok(period)
}

/// Parses a number of bytes, with or without a unit.
pub fn size(text: &str) -> Result<u64, String> {
    match text.trim().parse::<ByteSize>() {
        Ok(size) => Ok(size.as_u64()),
        Err(_) => Err("expected a size, such as 4096, 500KB, 64MiB or 2GiB".into()),
    }
}

/// A path inside a site, as people type it: perhaps with a leading `./` or `/`, or a trailing `/`.
pub fn site_path(text: &str) -> Result<SitePath, PathError> {
    let path = text.strip_prefix("./").unwrap_or(text).trim_matches('/');
    SitePath::try_from(path.to_owned())
}

/// Parses a listen address. A bare port means loopback only, and `:PORT` means every interface.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let full = match text.rsplit_once(':') {
        None => format!("127.0.0.1:{text}"),
        Some(("", port)) => format!("0.0.0.0:{port}"),
        Some((host, port)) if host.eq_ignore_ascii_case("localhost") => format!("127.0.0.1:{port}"),
        Some(_) => text.to_owned(),
    };
    full.parse()
        .map_err(|_| "expected an address and a port, such as 127.0.0.1:8080 or [::1]:8080".into())
}

/// Parses a target that is a whole account.
pub fn account(text: &str) -> Result<NamedTarget, String> {
    let named = text.parse::<NamedTarget>().map_err(|error| error.to_string())?;
    if named.rkey.is_some() {
        return Err("expected an account, not a site".into());
    }
    Ok(named)
}

pub fn label(text: &str) -> Result<String, String> {
    let value = text.trim();
    if value.is_empty() || value.len() > LONGEST_LABEL {
        return Err("expected a label's value of up to 128 bytes, such as !takedown or spam".into());
    }
    Ok(value.to_owned())
}

pub fn region(text: &str) -> Result<String, String> {
    let region = text.trim();
    let is_one_word = region
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_');
    if region.is_empty() || !is_one_word {
        return Err("expected a region, such as us-east-1 or auto".into());
    }
    Ok(region.to_owned())
}

/// Parses a domain that is short enough to have each site's name put in front of it.
pub fn base_domain(text: &str) -> Result<Hostname, String> {
    let domain = text.parse::<Hostname>().map_err(|error| error.to_string())?;
    if !domain.has_room_for_a_label() {
        return Err("expected a domain of at most 189 characters".into());
    }
    Ok(domain)
}

/// Parses a server's address into an `http` or `https` URL.
pub fn http_url(text: &str) -> Result<Url, String> {
    let url = server_url(text)?;
    Ok(xrpc::http_url(&url))
}

/// Parses a server's address into a `ws` or `wss` URL.
pub fn socket_url(text: &str) -> Result<Url, String> {
    let url = server_url(text)?;
    Ok(xrpc::socket_url(&url))
}

/// Parses the address of a site's root, which always ends in a slash.
pub fn site_url(text: &str) -> Result<Url, String> {
    let mut url = http_url(text)?;
    let path = format!("{}/", url.path().trim_end_matches('/'));
    url.set_path(&path);
    Ok(url)
}

/// Parses a proxy's address. Unlike a server's URL, this one may hold a user name and a password.
pub fn proxy_url(text: &str) -> Result<Url, String> {
    match parse_url(text, "http") {
        Ok(url) if url.scheme() == "http" => Ok(url),
        _ => Err("expected an HTTP proxy, such as http://proxy.example.com:3128".into()),
    }
}

/// Parses a server's base URL from a bare host name, an HTTP or WebSocket URL, or a pasted XRPC endpoint.
fn server_url(text: &str) -> Result<Url, String> {
    let mut url = parse_url(text, "https").map_err(|error| format!("not a URL: {error}"))?;
    if !matches!(url.scheme(), "http" | "https" | "ws" | "wss") {
        return Err("expected a URL that starts with https://, http://, wss:// or ws://".into());
    }
    if !url.username().is_empty() || url.password().is_some() {
        return Err("a user name or password in the URL is not supported".into());
    }

    let base_path = url.path().split("/xrpc/").next().unwrap_or_default().to_owned();
    url.set_path(&base_path);
    url.set_query(None);
    url.set_fragment(None);
    Ok(url)
}

fn parse_url(text: &str, default_scheme: &str) -> Result<Url, url::ParseError> {
    let text = text.trim();
    if text.contains("://") {
        Url::parse(text)
    } else {
        Url::parse(&format!("{default_scheme}://{text}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_relay_may_be_written_in_any_usual_way() {
        let spellings = [
            "relay.example",
            "https://Relay.Example/",
            " wss://relay.example ",
            "wss://relay.example/xrpc/com.atproto.sync.subscribeRepos?cursor=0",
        ];
        for text in spellings {
            assert_eq!(socket_url(text).unwrap().as_str(), "wss://relay.example/");
        }

        let with_path = http_url("ws://localhost:80/base").unwrap();
        assert_eq!(with_path.as_str(), "http://localhost/base");
        assert!(socket_url("ftp://relay.example").is_err());
    }

    #[test]
    fn durations_and_sizes_need_no_guessing() {
        assert_eq!(duration("6H"), Ok(Duration::from_secs(21_600)));
        assert_eq!(duration("0"), Ok(Duration::ZERO));
        for ambiguous in ["5", "5M", "5M 30s", "-1s", "9999y"] {
            assert!(duration(ambiguous).is_err(), "{ambiguous}");
        }
        assert!(period("0s").is_err());

        assert_eq!(size("1GiB"), Ok(1 << 30));
        assert_eq!(size("1 gb"), Ok(1_000_000_000));
        assert_eq!(size("12"), Ok(12));
        assert!(size("big").is_err());
    }
}
