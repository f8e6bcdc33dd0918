//! Connections through the operator's HTTP proxy.
//!
//! A proxy that is given a name resolves it out of our sight, and might find a private address. So for an
//! untrusted URL we resolve the name ourselves, check it, and ask the proxy for a tunnel to that address.
//! reqwest cannot do that, so those requests use hyper directly.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use base64::Engine;
use futures_util::future::BoxFuture;
use http::{HeaderValue, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use percent_encoding::percent_decode_str;
use tokio::net::TcpStream;
use tower::ServiceExt;
use url::{Host, Url};

use super::error::{host_of, root_cause};
use super::guard::{self, Reach};

/// How long the proxy has to reach one of a host's addresses, if there is another to try.
const NEXT_ADDRESS_AFTER: Duration = Duration::from_secs(5);

/// A hyper client whose every connection is a guarded tunnel.
pub type GuardedClient = hyper_util::client::legacy::Client<HttpsConnector<GuardedConnector>, reqwest::Body>;

/// The proxy that `--proxy` names. It is asked for tunnels with `CONNECT`.
#[derive(Clone)]
pub struct Proxy {
    /// Host and port, without any password.
    name: Arc<str>,
    tunnel: Tunnel<HttpConnector>,
}

impl Proxy {
    /// A user name and password in the URL are sent as Basic authentication.
    pub fn new(url: &Url) -> Result<Self, http::Error> {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let address: Uri = format!("http://{}", host_of(url)).parse()?;

        let mut tunnel = Tunnel::new(address, connector);
        if !url.username().is_empty() || url.password().is_some() {
            tunnel = tunnel.with_auth(basic_authentication(url)?);
        }
        Ok(Self {
            name: host_of(url).into(),
            tunnel,
        })
    }

    /// Returns the client for untrusted URLs.
    pub fn guarded_client(&self, tls: rustls::ClientConfig, idle_timeout: Duration) -> GuardedClient {
        let tunnels = GuardedConnector(self.clone());
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_only()
            .enable_all_versions()
            .wrap_connector(tunnels);
        hyper_util::client::legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(idle_timeout)
            .build(connector)
    }

    /// Opens a tunnel to the URL's host. The caller must have passed the URL through [`Reach::check`].
    pub async fn connect(&self, url: &Url, reach: Reach) -> io::Result<TcpStream> {
        let (Some(host), Some(port)) = (url.host(), url.port_or_known_default()) else {
            return Err(io::Error::other("no host"));
        };
        match host {
            Host::Domain(name) if reach == Reach::PublicOnly => self.tunnel_to_public_address(name, port).await,
            _ => self.tunnel_to(&format!("{host}:{port}")).await,
        }
    }

    /// Tries the name's public addresses in turn. If none works, the error is that of the last.
    async fn tunnel_to_public_address(&self, name: &str, port: u16) -> io::Result<TcpStream> {
        let mut addresses = guard::resolve(name, port).await?;
        // IPv4 goes first. Our own routes say nothing about the proxy's, and most proxies have IPv4.
        addresses.sort_by_key(|address| address.is_ipv6());
        let Some(last) = addresses.pop() else {
            return Err(io::Error::other("the name has no address"));
        };

        for address in addresses {
            let authority = address.to_string();
            let attempt = tokio::time::timeout(NEXT_ADDRESS_AFTER, self.tunnel_to(&authority)).await;
            if let Ok(Ok(stream)) = attempt {
                return Ok(stream);
            }
        }
        self.tunnel_to(&last.to_string()).await
    }

    /// `authority` is a host and a port.
    async fn tunnel_to(&self, authority: &str) -> io::Result<TcpStream> {
        let destination: Uri = format!("https://{authority}").parse().map_err(io::Error::other)?;
        match self.tunnel.clone().oneshot(destination).await {
            Ok(stream) => Ok(stream.into_inner()),
            Err(error) => Err(io::Error::other(self.blame(&error))),
        }
    }

    /// Names the proxy in an error, since the fault may well be there.
    pub fn blame(&self, error: &dyn std::error::Error) -> String {
        format!("{}, through the proxy {}", root_cause(error), self.name)
    }
}

fn basic_authentication(url: &Url) -> Result<HeaderValue, http::header::InvalidHeaderValue> {
    let escaped = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let credentials: Vec<u8> = percent_decode_str(&escaped).collect();
    let encoded = base64::engine::general_purpose::STANDARD.encode(credentials);
    HeaderValue::try_from(format!("Basic {encoded}"))
}

/// What hyper calls when it needs a new connection. It opens a tunnel to a public address.
#[derive(Clone)]
pub struct GuardedConnector(Proxy);

impl tower::Service<Uri> for GuardedConnector {
    type Response = TokioIo<TcpStream>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let proxy = self.0.clone();
        Box::pin(async move {
            let url = Url::parse(&uri.to_string()).map_err(io::Error::other)?;
            let stream = proxy.connect(&url, Reach::PublicOnly).await?;
            Ok(TokioIo::new(stream))
        })
    }
}
