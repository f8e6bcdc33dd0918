//! Connections through the operator's HTTP proxy.
//!
//! A proxy that is given a name resolves it out of our sight, and might find a private address. So for an
//! untrusted URL we resolve the name ourselves, check it, and ask the proxy for a tunnel to that address.
//! reqwest cannot do that, so those requests use hyper directly.

use std::io;
use std::sync::Arc;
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
use super::guard;

/// How long the proxy has to reach one of a host's addresses, if there is another to try.
const NEXT_ADDRESS_AFTER: Duration = Duration::from_secs(5);

/// A hyper client whose every connection is a guarded tunnel.
pub type GuardedClient = hyper_util::client::legacy::Client<HttpsConnector<GuardedConnector>, reqwest::Body>;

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
        let mut tunnel = Tunnel::new(format!("http://{}", host_of(url)).parse()?, connector);
        if !url.username().is_empty() || url.password().is_some() {
            let credentials = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let encoded =
                base64::engine::general_purpose::STANDARD.encode(Vec::from_iter(percent_decode_str(&credentials)));
            tunnel = tunnel.with_auth(HeaderValue::try_from(format!("Basic {encoded}"))?);
        }
        Ok(Self {
            name: host_of(url).into(),
            tunnel,
        })
    }

    pub fn guarded_client(&self, tls: rustls::ClientConfig, idle_timeout: Duration) -> GuardedClient {
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_only()
            .enable_all_versions();
        hyper_util::client::legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(idle_timeout)
            .build(connector.wrap_connector(GuardedConnector(self.clone())))
    }

    /// Opens a tunnel to the URL's host. If `guarded`, the caller has passed the URL through `guard::check_url`.
    pub async fn connect(&self, url: &Url, guarded: bool) -> io::Result<TcpStream> {
        let (host, port) = url
            .host()
            .zip(url.port_or_known_default())
            .ok_or_else(|| io::Error::other("no host"))?;
        let name = match host {
            Host::Domain(name) if guarded => name,
            host => return self.tunnel_to(&format!("{host}:{port}")).await,
        };
        let mut addresses = guard::resolve(name, port).await?;
        // Our own routes say nothing about the proxy's, and most proxies have IPv4.
        addresses.sort_by_key(|address| address.is_ipv6());
        let last = addresses
            .pop()
            .ok_or_else(|| io::Error::other("the name has no address"))?;
        for address in addresses {
            if let Ok(Ok(stream)) = tokio::time::timeout(NEXT_ADDRESS_AFTER, self.tunnel_to(&address.to_string())).await
            {
                return Ok(stream);
            }
        }
        self.tunnel_to(&last.to_string()).await
    }

    async fn tunnel_to(&self, authority: &str) -> io::Result<TcpStream> {
        let destination: Uri = format!("https://{authority}").parse().map_err(io::Error::other)?;
        let opened = self.tunnel.clone().oneshot(destination).await;
        opened
            .map(TokioIo::into_inner)
            .map_err(|error| io::Error::other(self.blame(&error)))
    }

    /// Names the proxy in an error, since the fault may well be there.
    pub fn blame(&self, error: &dyn std::error::Error) -> String {
        format!("{}, through the proxy {}", root_cause(error), self.name)
    }
}

#[derive(Clone)]
pub struct GuardedConnector(Proxy);

impl tower::Service<Uri> for GuardedConnector {
    type Response = TokioIo<TcpStream>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut std::task::Context<'_>) -> std::task::Poll<io::Result<()>> {
        Ok(()).into()
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let proxy = self.0.clone();
        Box::pin(async move {
            let url = Url::parse(&uri.to_string()).map_err(io::Error::other)?;
            proxy.connect(&url, true).await.map(TokioIo::new)
        })
    }
}
