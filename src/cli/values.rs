//! Parsers for option values. Their error messages show what a valid value looks like.

use std::net::SocketAddr;
use std::time::Duration;

use url::Url;

use crate::wisp::{PathError, SitePath};

use super::target::NamedTarget;
use crate::atproto::xrpc;
use crate::wisp::hostname::Hostname;

/// The cap on durations, about 100 years, so that adding one to a timestamp cannot overflow.
const LONGEST_DURATION: Duration = Duration::from_secs(100 * 366 * 24 * 60 * 60);

pub fn duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    // Units are accepted in either case, except a trailing `M`: humantime reads it as months, but the
    // user may mean minutes.
    let parsed = humantime::parse_duration(text).or_else(|_| humantime::parse_duration(&text.to_lowercase()));
    let is_ambiguous = text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M");
    let parsed = parsed
        .ok()
        .filter(|duration| *duration <= LONGEST_DURATION && !is_ambiguous);
    parsed.ok_or_else(|| "expected a duration with its unit, such as 500ms, 30s, 15m, 6h or 7d".into())
}

pub fn lifetime(text: &str) -> Result<Duration, String> {
    let is_forever = text.replace(' ', "").eq_ignore_ascii_case("forever");
    if is_forever {
        Ok(Duration::MAX)
    } else {
        duration(text).map_err(|expected| format!("{expected}, or forever"))
    }
}

/// A path inside a site, as people type it: perhaps with a leading `./` or `/`, or a trailing `/`.
pub fn site_path(text: &str) -> Result<SitePath, PathError> {
    let path = text.strip_prefix("./").unwrap_or(text).trim_matches('/');
    SitePath::try_from(path.to_owned())
}

pub fn period(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|period| period.as_millis() > 0)
        .ok_or_else(|| "must be at least 1ms".into())
}

pub fn size(text: &str) -> Result<u64, String> {
    let parsed = text.trim().parse::<bytesize::ByteSize>();
    parsed
        .map(|size| size.as_u64())
        .map_err(|_| "expected a size, such as 4096, 500KB, 64MiB or 2GiB".into())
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

pub fn account(text: &str) -> Result<NamedTarget, String> {
    let named = text.parse::<NamedTarget>().map_err(|error| error.to_string())?;
    Some(named)
        .filter(|named| named.rkey.is_none())
        .ok_or_else(|| "expected an account, not a site".into())
}

pub fn label(text: &str) -> Result<String, String> {
    let value = Some(text.trim().to_owned()).filter(|value| (1..=128).contains(&value.len()));
    value.ok_or_else(|| "expected a label's value of up to 128 bytes, such as !takedown or spam".into())
}

pub fn region(text: &str) -> Result<String, String> {
    let is_region =
        |text: &&str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
    Some(text.trim())
        .filter(is_region)
        .map(str::to_owned)
        .ok_or_else(|| "expected a region, such as us-east-1 or auto".into())
}

pub fn base_domain(text: &str) -> Result<Hostname, String> {
    let domain = text.parse::<Hostname>().map_err(|error| error.to_string())?;
    Some(domain)
        .filter(Hostname::has_room_for_a_label)
        .ok_or_else(|| "expected a domain of at most 189 characters".into())
}

pub fn http_url(text: &str) -> Result<Url, String> {
    server(text).map(|url| xrpc::http_url(&url))
}

/// Unlike a server's URL, this one may hold a user name and a password.
pub fn proxy_url(text: &str) -> Result<Url, String> {
    let text = text.trim();
    let url = Url::parse(&if text.contains("://") {
        text.to_owned()
    } else {
        format!("http://{text}")
    });
    url.ok()
        .filter(|url| url.scheme() == "http")
        .ok_or_else(|| "expected an HTTP proxy, such as http://proxy.example.com:3128".into())
}

/// The address of a site's root, which always ends in a slash.
pub fn site_url(text: &str) -> Result<Url, String> {
    let mut url = http_url(text)?;
    url.set_path(&format!("{}/", url.path().trim_end_matches('/')));
    Ok(url)
}

pub fn socket_url(text: &str) -> Result<Url, String> {
    server(text).map(|url| xrpc::socket_url(&url))
}

/// Parses a server's base URL from a bare host name, an HTTP or WebSocket URL, or a pasted XRPC endpoint.
fn server(text: &str) -> Result<Url, String> {
    let text = text.trim();
    let full = if text.contains("://") {
        text.to_owned()
    } else {
        format!("https://{text}")
    };
    let mut url = Url::parse(&full).map_err(|error| format!("not a URL: {error}"))?;
    if !matches!(url.scheme(), "http" | "https" | "ws" | "wss") {
        return Err("expected a URL that starts with https://, http://, wss:// or ws://".into());
    }
    if !url.username().is_empty() || url.password().is_some() {
        return Err("a user name or password in the URL is not supported".into());
    }
    let base = url.path().split("/xrpc/").next().unwrap_or_default().to_owned();
    url.set_path(&base);
    url.set_query(None);
    url.set_fragment(None);
    Ok(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_relay_may_be_written_in_any_usual_way() {
        let pasted = "wss://relay.example/xrpc/com.atproto.sync.subscribeRepos?cursor=0";
        for text in [
            "relay.example",
            "https://Relay.Example/",
            " wss://relay.example ",
            pasted,
        ] {
            assert_eq!(socket_url(text).unwrap().as_str(), "wss://relay.example/");
        }
        assert_eq!(
            http_url("ws://localhost:80/base").unwrap().as_str(),
            "http://localhost/base"
        );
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
        assert_eq!(
            [size("1GiB"), size("1 gb"), size("12")],
            [Ok(1 << 30), Ok(1_000_000_000), Ok(12)]
        );
        assert!(size("big").is_err());
    }
}
