//! Opens event-stream WebSockets, with the same private-address check and TLS roots as the HTTP client.
//!
//! tungstenite could open the TCP connection itself, but it knows neither our guard nor the operator's proxy. So this
//! module connects, and hands tungstenite the stream for TLS and the WebSocket handshake.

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

use super::http::guard::{self, Reach};
use super::http::{self, Client, Fault, Rejection, Trust, root_cause};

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
    /// The pause that the server asked for when it refused the handshake.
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
/// cursor does not. A status of success does, since the server has then answered as if to a plain GET.
pub fn lacks_route(refusal: &Rejection) -> bool {
    matches!(refusal.status, 200..=299 | 404 | 405 | 501) || refusal.name == "MethodNotImplemented"
}

fn unreachable(error: impl std::error::Error) -> Fault {
    Fault::Unreachable(root_cause(&error))
}

/// Opens a WebSocket. Reading from it fails on a message of more than `max_frame_size` bytes.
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

    let patience = client.timeout().min(MAX_HANDSHAKE_TIME);
    let handshake = shake_hands(client, url, trust, subprotocol, config);
    match tokio::time::timeout(patience, handshake).await {
        Ok(result) => result,
        Err(_elapsed) => Err(Fault::TimedOut.into()),
    }
}

async fn shake_hands(
    client: &Client,
    url: &Url,
    trust: Trust,
    subprotocol: Option<&str>,
    config: WebSocketConfig,
) -> Result<Socket, ConnectError> {
    let uri: Uri = url.as_str().parse().map_err(unreachable)?;
    let mut request = ClientRequestBuilder::new(uri).with_header("User-Agent", http::USER_AGENT);
    if let Some(subprotocol) = subprotocol {
        request = request.with_sub_protocol(subprotocol);
    }

    let tcp = open_tcp(client, url, client.reach(trust)).await?;
    let buffered = BufReader::with_capacity(TCP_READ_SIZE, tcp);
    let tls = Connector::Rustls(client.transport.tls.clone());

    match tokio_tungstenite::client_async_tls_with_config(request, buffered, Some(config), Some(tls)).await {
        Ok((socket, _response)) => Ok(socket),
        Err(tungstenite::Error::Http(response)) => {
            let body = response.body().as_deref().unwrap_or_default();
            let rejection = Rejection::new(response.status().as_u16(), body);
            Err(ConnectError {
                fault: Fault::Status(rejection),
                retry_after: http::retry_after(response.headers()),
            })
        }
        Err(error) => Err(unreachable(error).into()),
    }
}

/// How many bytes the kernel is prepared to hold for the socket, or zero if that is unknown.
pub fn receive_buffer_size(socket: &Socket) -> usize {
    let maybe_tls = socket.get_ref();
    let buffered = maybe_tls.get_ref();
    let tcp = buffered.get_ref();
    rustix::net::sockopt::socket_recv_buffer_size(tcp).unwrap_or(0)
}

async fn open_tcp(client: &Client, url: &Url, reach: Reach) -> Result<TcpStream, Fault> {
    reach.check(url)?;
    if let Some(proxy) = &client.transport.proxy {
        return proxy.connect(url, reach).await.map_err(unreachable);
    }

    let addresses = addresses_of(url, reach).await.map_err(unreachable)?;
    connect_to_any(alternate_families(addresses)).await.map_err(unreachable)
}

async fn addresses_of(url: &Url, reach: Reach) -> io::Result<Vec<SocketAddr>> {
    let (Some(host), Some(port)) = (url.host(), url.port_or_known_default()) else {
        return Err(io::Error::other("no host"));
    };
    match host {
        Host::Domain(name) if reach == Reach::PublicOnly => guard::resolve(name, port).await,
        Host::Domain(name) => {
            let addresses = tokio::net::lookup_host((name, port)).await?;
            Ok(addresses.collect())
        }
        Host::Ipv4(address) => Ok(vec![SocketAddr::new(address.into(), port)]),
        Host::Ipv6(address) => Ok(vec![SocketAddr::new(address.into(), port)]),
    }
}

/// Interleaves IPv6 and IPv4 addresses, so that broken IPv6 costs only one `ATTEMPT_DELAY`. The resolver's
/// order is kept within each family.
fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut ipv4_count = 0_usize;
    let mut ipv6_count = 0_usize;
    let mut ranked = Vec::new();
    for address in addresses {
        let rank_in_family = if address.is_ipv6() {
            &mut ipv6_count
        } else {
            &mut ipv4_count
        };
        *rank_in_family += 1;
        ranked.push((*rank_in_family, address));
    }

    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

/// "Happy eyeballs": if an address does not answer in time, the attempt stays open and the next address is
/// tried in parallel.
async fn connect_to_any(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let mut untried = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut last_error = io::Error::other("the name has no address");
    loop {
        if let Some(address) = untried.next() {
            attempts.push(TcpStream::connect(address));
        }
        let Ok(finished) = tokio::time::timeout(ATTEMPT_DELAY, attempts.next()).await else {
            continue;
        };
        match finished {
            Some(Ok(stream)) => return Ok(stream),
            Some(Err(error)) => last_error = error,
            // Every address has been tried, and every attempt has failed.
            None => return Err(last_error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Vec<SocketAddr> {
        list.split(' ').map(|address| address.parse().unwrap()).collect()
    }

    #[test]
    fn the_families_take_turns() {
        let sorted = alternate_families(parse("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4 127.0.0.1:5"));
        assert_eq!(sorted, parse("[::1]:1 127.0.0.1:4 [::1]:2 127.0.0.1:5 [::1]:3"));
    }
}
