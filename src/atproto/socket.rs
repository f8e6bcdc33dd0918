//! Opens event-stream WebSockets, with the same private-address check and TLS roots as the HTTP client.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::client::ClientRequestBuilder;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, http::Uri};
use tokio_tungstenite::{Connector, MaybeTlsStream, WebSocketStream};
use url::{Host, Url};

use super::http::{self, Client, Fault, Rejection, Trust, guard, root_cause};

pub type Socket = WebSocketStream<MaybeTlsStream<BufReader<TcpStream>>>;

/// rustls asks for 4 KiB at a time, so without a buffer under it each frame would cost a system call or two.
const TCP_READ_SIZE: usize = 64 << 10;
/// tungstenite clears this much before each read, and a read through TLS often yields only one frame.
const MESSAGE_READ_SIZE: usize = 16 << 10;

/// A handshake is small, and waiting longer only delays the failover.
pub const MAX_HANDSHAKE_TIME: Duration = Duration::from_secs(15);
/// How long to wait for one address before also trying the next, as RFC 8305 recommends.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
#[error("{fault}")]
pub struct ConnectError {
    pub fault: Fault,
    pub retry_after: Option<Duration>,
}

impl From<Fault> for ConnectError {
    fn from(fault: Fault) -> Self {
        Self {
            fault,
            retry_after: None,
        }
    }
}

/// Whether a refused handshake shows that the server has no such stream. An outage or a refused
/// cursor does not.
pub fn lacks_route(refusal: &Rejection) -> bool {
    matches!(refusal.status, 200..=299 | 404 | 405 | 501) || refusal.name == "MethodNotImplemented"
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
    let config = WebSocketConfig::default()
        .max_message_size(limit)
        .max_frame_size(limit)
        .read_buffer_size(MESSAGE_READ_SIZE);
    let handshake = async {
        let uri: Uri = url.as_str().parse().map_err(unreachable)?;
        let request = ClientRequestBuilder::new(uri).with_header("User-Agent", http::USER_AGENT);
        let request = subprotocol
            .into_iter()
            .fold(request, ClientRequestBuilder::with_sub_protocol);
        let stream = BufReader::with_capacity(TCP_READ_SIZE, open(client, url, client.is_guarded(trust)).await?);
        let tls = Connector::Rustls(client.transport.tls.clone());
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
    tokio::time::timeout(client.timeout().min(MAX_HANDSHAKE_TIME), handshake)
        .await
        .map_err(|_| Fault::TimedOut)?
}

/// How many bytes the kernel is prepared to hold for the socket, or zero if that is unknown.
pub fn receive_buffer_size(socket: &Socket) -> usize {
    rustix::net::sockopt::socket_recv_buffer_size(socket.get_ref().get_ref().get_ref()).unwrap_or(0)
}

async fn open(client: &Client, url: &Url, guarded: bool) -> Result<TcpStream, Fault> {
    if guarded {
        guard::check_url(url)?;
    }
    if let Some(proxy) = &client.transport.proxy {
        return proxy.connect(url, guarded).await.map_err(unreachable);
    }
    let (host, port) = url
        .host()
        .zip(url.port_or_known_default())
        .ok_or(Fault::Unreachable("no host".into()))?;
    let addresses = match host {
        Host::Domain(name) if guarded => guard::resolve(name, port).await.map_err(unreachable)?,
        Host::Domain(name) => tokio::net::lookup_host((name, port))
            .await
            .map_err(unreachable)?
            .collect(),
        Host::Ipv4(address) => vec![(address, port).into()],
        Host::Ipv6(address) => vec![(address, port).into()],
    };
    connect_to_any(alternate_families(addresses)).await.map_err(unreachable)
}

/// Interleaves IPv6 and IPv4 addresses, so that broken IPv6 costs only one `ATTEMPT_DELAY`. The resolver's
/// order is kept within each family.
fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut seen = [0_usize; 2];
    let mut ranked = Vec::from_iter(addresses.into_iter().map(|address| {
        let rank = &mut seen[usize::from(address.is_ipv6())];
        *rank += 1;
        (*rank, address)
    }));
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

/// "Happy eyeballs": if an address does not answer in time, the attempt stays open and the next address is
/// tried in parallel.
async fn connect_to_any(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (mut untried, mut attempts) = (addresses.into_iter(), FuturesUnordered::new());
    let mut last_error = io::Error::other("the name has no address");
    loop {
        attempts.extend(untried.next().map(TcpStream::connect));
        match tokio::time::timeout(ATTEMPT_DELAY, attempts.next()).await {
            Ok(Some(Ok(stream))) => return Ok(stream),
            Ok(Some(Err(error))) => last_error = error,
            Ok(None) => return Err(last_error),
            Err(_still_silent) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_families_take_turns() {
        let parse = |list: &str| Vec::from_iter(list.split(' ').map(|address| address.parse().unwrap()));
        let sorted = alternate_families(parse("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4 127.0.0.1:5"));
        assert_eq!(sorted, parse("[::1]:1 127.0.0.1:4 [::1]:2 127.0.0.1:5 [::1]:3"));
    }
}
