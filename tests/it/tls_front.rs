//! TLS in front of a server of the test network, with a certificate of its own.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;

use crate::harness::Mirror;
use crate::network::{Network, Server};

pub struct Certificate {
    pub acceptor: TlsAcceptor,
    pub pem: String,
}

impl Certificate {
    pub fn for_name(name: &str) -> Self {
        let issued = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
        #[allow(deprecated, reason = "ring is the provider that the mirror is built with")]
        let config = ServerConfig::builder().with_no_client_auth();
        let config = config
            .with_single_cert(vec![issued.cert.der().clone()], issued.signing_key.into())
            .unwrap();
        Self {
            acceptor: TlsAcceptor::from(Arc::new(config)),
            pem: issued.cert.pem(),
        }
    }

    pub fn be_trusted_by(&self, mirror: &mut Mirror) {
        let trusted = mirror.scratch.path().join("trusted.pem");
        std::fs::write(&trusted, &self.pem).unwrap();
        mirror.variables.push(("SSL_CERT_FILE", trusted.display().to_string()));
    }

    /// Listens on `port`, or on any port for 0, and returns the port.
    pub fn front(&self, network: &Network, behind: &Server, port: u16) -> u16 {
        self.front_at(network, behind, ([127, 0, 0, 1], port).into())
    }

    pub fn front_at(&self, network: &Network, behind: &Server, address: SocketAddr) -> u16 {
        let listener = network.runtime.block_on(TcpListener::bind(address)).unwrap();
        let (port, acceptor, behind) = (
            listener.local_addr().unwrap().port(),
            self.acceptor.clone(),
            behind.port,
        );
        network.runtime.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let handshake = acceptor.accept(client);
                tokio::spawn(async move {
                    let mut server = TcpStream::connect(("127.0.0.1", behind)).await?;
                    tokio::io::copy_bidirectional(&mut handshake.await?, &mut server).await
                });
            }
        });
        port
    }
}
