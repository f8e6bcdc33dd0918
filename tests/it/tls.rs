//! `wss://` and `https://`, through a TLS front with a certificate of its own.

use crate::harness::*;
use crate::network::Network;
use crate::tls_front::Certificate;

#[test]
fn the_stream_and_the_host_work_over_tls_with_a_trusted_certificate_only() {
    let network = Network::start();
    let certificate = Certificate::for_name("localhost");
    let author = network.author("wren");
    let endpoint = format!("https://localhost:{}", certificate.front(&network, &network.pds, 0));
    author.with(|account| account.endpoint = Some(endpoint));
    let first = author.page("blog", "first");

    let mut mirror = Mirror::new(&network);
    mirror.run(&["sync", "wren.test"]).fails(1, "certificate");

    certificate.be_trusted_by(&mut mirror);
    mirror.start(&[
        "--relay",
        &format!("wss://localhost:{}", certificate.front(&network, &network.relay, 0)),
    ]);
    mirror.awaits(&author, "blog", &first);
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    mirror.awaits_stream(&network);
}
