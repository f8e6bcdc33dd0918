//! `wss://` and `https://`, through a TLS front with a certificate of its own.

use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;

use crate::harness::*;
use crate::network::{Network, Server};

/// Gives the port of the front.
fn front(network: &Network, acceptor: &TlsAcceptor, behind: &Server) -> u16 {
    let listener = network.runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let (port, acceptor, behind) = (listener.local_addr().unwrap().port(), acceptor.clone(), behind.port);
    network.runtime.spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let handshake = acceptor.accept(client);
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(
                    &mut handshake.await?,
                    &mut TcpStream::connect(("127.0.0.1", behind)).await?,
                )
                .await
            });
        }
    });
    port
}

#[test]
fn the_stream_and_the_host_work_over_tls_with_a_trusted_certificate_only() {
    let network = Network::start();
    let issued = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    #[allow(deprecated, reason = "ring is the provider that the mirror is built with")]
    let config = ServerConfig::builder().with_no_client_auth();
    let config = config.with_single_cert(vec![issued.cert.der().clone()], issued.signing_key.into()).unwrap();
    let acceptor = TlsAcceptor::from(Arc::new(config));
    let author = network.author("wren");
    let endpoint = format!("https://localhost:{}", front(&network, &acceptor, &network.pds));
    author.with(|account| account.endpoint = Some(endpoint));
    let first = author.page("blog", "first");

    let mut mirror = Mirror::new(&network);
    mirror.run(&["sync", "wren.test"]).fails(1, "certificate");

    let trusted = mirror.scratch.path().join("trusted.pem");
    std::fs::write(&trusted, issued.cert.pem()).unwrap();
    mirror.variables.push(("SSL_CERT_FILE", trusted.display().to_string()));
    mirror.start(&["--relay", &format!("wss://localhost:{}", front(&network, &acceptor, &network.relay))]);
    mirror.awaits(&author, "blog", &first);
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    mirror.awaits_stream(&network);
}
