//! A real S3 server as a user would meet it: behind TLS, and a round trip away.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tokio_rustls::TlsAcceptor;

use crate::harness::Mirror;
use crate::network::Network;
use crate::object_store::Bucket;
use crate::s3_server::{SECRET, WRITER};
use crate::tls_front::Certificate;

const ONE_WAY: Duration = Duration::from_millis(10);
const PIECE_SIZE: usize = 64 << 10;
/// How many pieces may be on their way in one direction of one connection, as a TCP window allows.
const PIECES_IN_FLIGHT: usize = 256;

pub struct DistantStore {
    pub endpoint: String,
    certificate: Certificate,
    _bucket: Bucket,
}

impl DistantStore {
    pub fn start(network: &Network) -> Option<Self> {
        let bucket = Bucket::start()?;
        let certificate = Certificate::for_name("localhost");
        let listener = network.runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let endpoint = format!("https://localhost:{}", listener.local_addr().unwrap().port());

        let acceptor = certificate.acceptor.clone();
        let store_port = bucket.store_port();
        network.runtime.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(connect(client, acceptor.clone(), store_port));
            }
        });
        Some(Self {
            endpoint,
            certificate,
            _bucket: bucket,
        })
    }

    /// A new mirror with the store's endpoint, keys and certificate.
    pub fn mirror(&self, network: &Network) -> Mirror {
        let mut mirror = Mirror::new(network);
        self.certificate.be_trusted_by(&mut mirror);
        mirror.variables.extend([
            ("AWS_ACCESS_KEY_ID", WRITER.to_owned()),
            ("AWS_SECRET_ACCESS_KEY", SECRET.to_owned()),
            ("WISP_MIRROR_BACKUP_ENDPOINT", self.endpoint.clone()),
        ]);
        mirror
    }
}

async fn connect(client: TcpStream, acceptor: TlsAcceptor, store_port: u16) -> io::Result<()> {
    client.set_nodelay(true)?;
    // TCP's handshake and that of TLS each take a round trip.
    tokio::time::sleep(ONE_WAY * 4).await;
    let (from_client, to_client) = tokio::io::split(acceptor.accept(client).await?);

    let store = TcpStream::connect(("127.0.0.1", store_port)).await?;
    store.set_nodelay(true)?;
    let (from_store, to_store) = store.into_split();
    tokio::try_join!(delay(from_client, to_store), delay(from_store, to_client))?;
    Ok(())
}

async fn delay(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    let (sender, mut receiver) = mpsc::channel::<(Instant, Bytes)>(PIECES_IN_FLIGHT);
    let receive = async move {
        loop {
            let mut piece = Vec::with_capacity(PIECE_SIZE);
            let has_ended = from.read_buf(&mut piece).await? == 0;
            if has_ended || sender.send((Instant::now() + ONE_WAY, piece.into())).await.is_err() {
                return io::Result::Ok(());
            }
        }
    };
    let pass_on = async move {
        while let Some((due, piece)) = receiver.recv().await {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            to.write_all(&piece).await?;
            to.flush().await?;
        }
        to.shutdown().await
    };
    tokio::try_join!(receive, pass_on)?;
    Ok(())
}
