//! Accepts HTTP connections, within limits, so that idle clients cannot use up the mirror's file descriptors.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};

use crate::work::ConcurrencyLimit;

/// Further clients wait to be accepted until a connection ends.
const MAX_CONNECTIONS: usize = 4096;
/// How long to wait for a request's headers, which also limits how long a connection may be idle. It is
/// longer than the keep-alive timeout of the reverse proxies.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
/// How long a client may stop reading its response before the connection is closed.
const SEND_TIMEOUT_MS: u32 = 60_000;
/// The limit on a request's first line and headers together.
const MAX_HEAD_SIZE: usize = 64 << 10;
/// The wait after a failure to accept. Without it, a lasting cause such as a lack of file descriptors would make
/// the loop spin.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(50);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct ListenError {
    address: SocketAddr,
    cause: io::Error,
}

/// A bound TCP socket. `address` has the actual port, even if port 0 was requested.
pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
}

impl Listener {
    pub async fn bind(address: SocketAddr) -> Result<Self, ListenError> {
        let listen_error = |cause| ListenError { address, cause };
        let socket = TcpListener::bind(address).await.map_err(listen_error)?;
        let address = socket.local_addr().map_err(listen_error)?;
        Ok(Self { socket, address })
    }

    /// Serves `routes` on every connection. Never returns.
    pub async fn serve(self, routes: Router) {
        let connections = ConcurrencyLimit::new(MAX_CONNECTIONS);
        let mut protocol = http1::Builder::new();
        protocol
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_HEAD_SIZE);

        loop {
            let permit = connections.acquire().await;
            let stream = match self.accept().await {
                Ok(stream) => stream,
                Err(error) => {
                    tracing::debug!("cannot accept a connection: {error}");
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                    continue;
                }
            };

            let service = TowerToHyperService::new(routes.clone());
            let connection = protocol.serve_connection(TokioIo::new(stream), service);
            tokio::spawn(async move {
                if let Err(error) = connection.await {
                    tracing::debug!("a connection ended: {error}");
                }
                drop(permit);
            });
        }
    }

    async fn accept(&self) -> io::Result<TcpStream> {
        let (stream, _peer) = self.socket.accept().await?;
        #[cfg(target_os = "linux")]
        rustix::net::sockopt::set_tcp_user_timeout(&stream, SEND_TIMEOUT_MS)?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }
}
