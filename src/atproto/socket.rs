//! Opens event-stream WebSockets, under the same guard and TLS roots as the HTTP client.

use std::time::Duration;

use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::client::ClientRequestBuilder;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, http::Uri};
use tokio_tungstenite::{Connector, MaybeTlsStream, WebSocketStream};
use url::{Host, Url};

use super::http::{self, Client, Fault, Rejection, Trust, guard, root_cause};

pub type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

/// A handshake is small, and waiting longer only delays the failover.
pub const MAX_HANDSHAKE_TIME: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
#[error("{fault}")]
pub struct ConnectError {
    pub fault: Fault,
    pub retry_after: Option<Duration>,
}

impl From<Fault> for ConnectError {
    fn from(fault: Fault) -> Self {
        Self { fault, retry_after: None }
    }
}

fn unreachable(error: impl std::error::Error) -> Fault {
    Fault::Unreachable(root_cause(&error))
}

pub async fn connect(
    client: &Client,
    url: &Url,
    trust: Trust,
    subprotocol: Option<&str>,
    max_frame_size: u64,
) -> Result<Socket, ConnectError> {
    let limit = Some(usize::try_from(max_frame_size).unwrap_or(usize::MAX));
    let config = WebSocketConfig::default().max_message_size(limit).max_frame_size(limit);
    let handshake = async {
        let uri: Uri = url.as_str().parse().map_err(unreachable)?;
        let request = ClientRequestBuilder::new(uri).with_header("User-Agent", http::USER_AGENT);
        let request = subprotocol.into_iter().fold(request, ClientRequestBuilder::with_sub_protocol);
        let stream = open(url, client.is_guarded(trust)).await?;
        let tls = Connector::Rustls(client.tls.clone());
        match tokio_tungstenite::client_async_tls_with_config(request, stream, Some(config), Some(tls)).await {
            Ok((socket, _)) => Ok(socket),
            Err(tungstenite::Error::Http(reply)) => Err(ConnectError {
                fault: Fault::Status(Rejection::new(
                    reply.status().as_u16(),
                    reply.body().as_deref().unwrap_or_default(),
                )),
                retry_after: http::retry_after(reply.headers()),
            }),
            Err(error) => Err(unreachable(error).into()),
        }
    };
    tokio::time::timeout(client.timeout.min(MAX_HANDSHAKE_TIME), handshake).await.map_err(|_| Fault::TimedOut)?
}

async fn open(url: &Url, guarded: bool) -> Result<TcpStream, Fault> {
    if guarded {
        guard::check_url(url)?;
    }
    let (host, port) = url.host().zip(url.port_or_known_default()).ok_or(Fault::Unreachable("no host".into()))?;
    let stream = match host {
        Host::Domain(name) if guarded => {
            TcpStream::connect(&*guard::resolve(name, port).await.map_err(unreachable)?).await
        }
        Host::Domain(name) => TcpStream::connect((name, port)).await,
        Host::Ipv4(address) => TcpStream::connect((address, port)).await,
        Host::Ipv6(address) => TcpStream::connect((address, port)).await,
    };
    stream.map_err(unreachable)
}
