//! Sends one request: directly or through a proxy, and to any address or only to a public one.
//!
//! Guarded and unguarded requests use separate clients. Each client has its own pool of connections, so an untrusted
//! URL can never reuse a connection that was opened without the guard.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Method, header};
use url::Url;

use super::error::{Fault, root_cause};
use super::guard::{PublicResolver, Reach};
use super::proxy::{GuardedClient, Proxy};

pub const USER_AGENT: &str = concat!("wisp-mirror/", env!("CARGO_PKG_VERSION"));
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

/// The connections of a client, and what is needed to open more.
pub struct Transport {
    pub unguarded: reqwest::Client,
    guarded: Guarded,
    /// This and `proxy` are also used for WebSockets.
    pub tls: Arc<rustls::ClientConfig>,
    pub proxy: Option<Proxy>,
}

impl Transport {
    pub fn new(timeout: Duration, proxy_url: Option<&Url>) -> Result<Self, SetupError> {
        let tls = tls_config().map_err(SetupError::of)?;

        let mut proxy = None;
        let mut unguarded = client_builder(&tls, timeout);
        if let Some(url) = proxy_url {
            proxy = Some(Proxy::new(url).map_err(SetupError::of)?);
            let for_all_requests = reqwest::Proxy::all(url.as_str()).map_err(SetupError::of)?;
            unguarded = unguarded.proxy(for_all_requests);
        }

        let guarded = match &proxy {
            Some(proxy) => {
                let client = proxy.guarded_client(tls.clone(), IDLE_TIMEOUT);
                Guarded::Proxied(Box::new(client))
            }
            None => {
                let builder = client_builder(&tls, timeout).dns_resolver(PublicResolver);
                Guarded::Direct(builder.build().map_err(SetupError::of)?)
            }
        };

        Ok(Self {
            unguarded: unguarded.build().map_err(SetupError::of)?,
            guarded,
            tls: Arc::new(tls),
            proxy,
        })
    }

    /// The caller must have passed the URL through [`Reach::check`].
    pub async fn get(&self, url: &Url, reach: Reach) -> Result<reqwest::Response, Fault> {
        let request = reqwest::Request::new(Method::GET, url.clone());
        self.send(request, reach).await
    }

    /// The caller must have passed the request's URL through [`Reach::check`].
    pub async fn send(&self, mut request: reqwest::Request, reach: Reach) -> Result<reqwest::Response, Fault> {
        let headers = request.headers_mut();
        // Hashes are over the bytes as stored, so nothing may be compressed on the way.
        headers.append(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        headers.append(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));

        match (reach, &self.guarded) {
            (Reach::Anywhere, _) => self.send_with_reqwest(&self.unguarded, request).await,
            (Reach::PublicOnly, Guarded::Direct(client)) => self.send_with_reqwest(client, request).await,
            (Reach::PublicOnly, Guarded::Proxied(client)) => send_with_hyper(client, request).await,
        }
    }

    async fn send_with_reqwest(
        &self,
        client: &reqwest::Client,
        request: reqwest::Request,
    ) -> Result<reqwest::Response, Fault> {
        let is_anonymous = request.method() == Method::GET && !request.headers().contains_key(header::AUTHORIZATION);
        let response = client.execute(request).await.map_err(|error| self.fault_of(&error))?;

        // For a plain-HTTP URL there is no tunnel, so the proxy's refusal looks like the server's answer. A 401 to
        // an anonymous GET is put down to the proxy too, since what we fetch that way is public.
        let status = response.status();
        let is_refusal = status == 407 || (status == 401 && is_anonymous);
        if is_refusal && let Some(proxy) = &self.proxy {
            let refusal = std::io::Error::other(format!("HTTP {status}"));
            return Err(Fault::Unreachable(proxy.blame(&refusal)));
        }
        Ok(response)
    }

    fn fault_of(&self, error: &reqwest::Error) -> Fault {
        if error.is_timeout() {
            return Fault::TimedOut;
        }
        match &self.proxy {
            Some(proxy) => Fault::Unreachable(proxy.blame(error)),
            None => Fault::Unreachable(root_cause(error)),
        }
    }
}

/// Converts the request and the response, so that callers see only reqwest's types.
async fn send_with_hyper(client: &GuardedClient, request: reqwest::Request) -> Result<reqwest::Response, Fault> {
    let request = request.try_into().map_err(|_| Fault::Unexpected("a bad URL"))?;
    match client.request(request).await {
        Ok(response) => Ok(response.map(reqwest::Body::wrap).into()),
        Err(error) => Err(Fault::Unreachable(root_cause(&error))),
    }
}

/// The settings that the guarded and the unguarded reqwest clients share.
fn client_builder(tls: &rustls::ClientConfig, timeout: Duration) -> reqwest::ClientBuilder {
    let mut tls = tls.clone();
    tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    reqwest::Client::builder()
        .tls_backend_preconfigured(tls)
        .redirect(reqwest::redirect::Policy::none())
        // Variables such as HTTPS_PROXY are ignored. Only `--proxy` names a proxy.
        .no_proxy()
        .pool_idle_timeout(IDLE_TIMEOUT)
        // IPv4 and IPv6 are tried in parallel, but within one family this timeout is divided among the addresses.
        // Without it, an unresponsive first address would use up the whole request timeout.
        .connect_timeout(timeout / 2)
        .http2_keep_alive_interval(timeout)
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

    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(config)
}
