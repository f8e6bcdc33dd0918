//! Sends one request: directly or through a proxy, and to any address or only to a public one.

use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, USER_AGENT};
use url::Url;

use super::error::{Fault, root_cause};
use super::guard;
use super::proxy::{GuardedClient, Proxy};

pub const AGENT: &str = concat!("wisp-mirror/", env!("CARGO_PKG_VERSION"));
/// Node servers close idle connections after five seconds. Staying below that means we never reuse a
/// connection just as it closes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Debug, thiserror::Error)]
#[error("cannot set up the HTTP client: {0}")]
pub struct SetupError(String);

impl SetupError {
    fn of(error: impl std::error::Error) -> Self {
        Self(root_cause(&error))
    }
}

/// How requests to untrusted URLs are kept to public addresses.
enum Guarded {
    Direct(reqwest::Client),
    Proxied(Box<GuardedClient>),
}

pub struct Transport {
    pub unguarded: reqwest::Client,
    guarded: Guarded,
    /// These two are also used for WebSockets.
    pub tls: Arc<rustls::ClientConfig>,
    pub proxy: Option<Proxy>,
}

impl Transport {
    pub fn new(timeout: Duration, proxy_url: Option<&Url>) -> Result<Self, SetupError> {
        let tls = tls_config().map_err(SetupError::of)?;
        let builder = || {
            let mut tls = tls.clone();
            tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
            reqwest::Client::builder()
                .tls_backend_preconfigured(tls)
                .redirect(reqwest::redirect::Policy::none())
                // Variables such as HTTPS_PROXY are ignored. Only `--proxy` names a proxy.
                .no_proxy()
                .pool_idle_timeout(IDLE_TIMEOUT)
                // IPv4 and IPv6 are tried in parallel, but within one family this timeout is divided among
                // the addresses. Without it, an unresponsive first address would use up the whole request
                // timeout.
                .connect_timeout(timeout / 2)
                .http2_keep_alive_interval(timeout)
        };
        let proxy = proxy_url.map(Proxy::new).transpose().map_err(SetupError::of)?;
        let unguarded = match proxy_url {
            Some(url) => builder().proxy(reqwest::Proxy::all(url.as_str()).map_err(SetupError::of)?),
            None => builder(),
        };
        let guarded = match &proxy {
            Some(proxy) => Guarded::Proxied(proxy.guarded_client(tls.clone(), IDLE_TIMEOUT).into()),
            None => Guarded::Direct(
                builder()
                    .dns_resolver(guard::PublicResolver)
                    .build()
                    .map_err(SetupError::of)?,
            ),
        };
        Ok(Self {
            unguarded: unguarded.build().map_err(SetupError::of)?,
            guarded,
            tls: Arc::new(tls),
            proxy,
        })
    }

    /// If `guarded`, the caller has passed the URL through `guard::check_url`.
    pub async fn get(&self, url: &Url, guarded: bool) -> Result<reqwest::Response, Fault> {
        self.send(reqwest::Request::new(http::Method::GET, url.clone()), guarded)
            .await
    }

    pub async fn send(&self, mut request: reqwest::Request, guarded: bool) -> Result<reqwest::Response, Fault> {
        // Hashes are over the bytes as stored, so nothing may be compressed on the way.
        let headers = [(ACCEPT_ENCODING, "identity"), (USER_AGENT, AGENT)];
        request
            .headers_mut()
            .extend(headers.map(|(name, value)| (name, http::HeaderValue::from_static(value))));
        let is_anonymous =
            !request.headers().contains_key(http::header::AUTHORIZATION) && request.method() == http::Method::GET;
        let client = match (&self.guarded, guarded) {
            (_, false) => &self.unguarded,
            (Guarded::Direct(client), true) => client,
            (Guarded::Proxied(client), true) => {
                let request = request.try_into().map_err(|_| Fault::Unexpected("a bad URL"))?;
                let response = client
                    .request(request)
                    .await
                    .map_err(|error| Fault::Unreachable(root_cause(&error)))?;
                return Ok(response.map(reqwest::Body::wrap).into());
            }
        };
        let response = client.execute(request).await.map_err(|error| match &self.proxy {
            _ if error.is_timeout() => Fault::TimedOut,
            Some(proxy) => Fault::Unreachable(proxy.blame(&error)),
            None => Fault::Unreachable(root_cause(&error)),
        })?;
        // For a plain-HTTP URL there is no tunnel, so the proxy's refusal looks like the server's answer.
        match &self.proxy {
            Some(proxy) if response.status() == 407 || (response.status() == 401 && is_anonymous) => Err(
                Fault::Unreachable(proxy.blame(&std::io::Error::other(format!("HTTP {}", response.status())))),
            ),
            _ => Ok(response),
        }
    }
}

/// Trusts the system's certificates, or Mozilla's on a system that has none.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but all that we fetch is public"
)]
fn tls_config() -> Result<rustls::ClientConfig, rustls::Error> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    }
    let builder = rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    Ok(builder
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
}
