//! `--proxy`, against the real tinyproxy.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command};

use crate::client::{free_port, is_listening};
use crate::dns::{self, Answer};
use crate::harness::*;
use crate::namespaces::{Namespaces, is_isolated, shell};
use crate::network::{Network, Reply};
use crate::tls_front::Certificate;

struct Proxy {
    port: u16,
    log: PathBuf,
    process: Child,
}

impl Proxy {
    fn start(mirror: &Mirror) -> Option<Self> {
        can_run("tinyproxy", &["-v"]).then_some(())?;
        let (port, [config, log]) = (
            free_port(),
            ["proxy.conf", "proxy.log"].map(|name| mirror.scratch.path().join(name)),
        );
        fs::write(
            &config,
            format!("Listen 127.0.0.1\nPort {port}\nLogLevel Connect\nBasicAuth user s3cret\n"),
        )
        .unwrap();
        let process = Command::new("tinyproxy")
            .arg("-dc")
            .arg(config)
            .stdout(File::create(&log).unwrap())
            .spawn()
            .unwrap();
        let proxy = Self { port, log, process };
        until(|| is_listening(port));
        Some(proxy)
    }

    fn option(&self, password: &str) -> String {
        format!("--proxy=http://user:{password}@127.0.0.1:{}", self.port)
    }

    fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

#[test]
fn every_request_and_the_stream_go_through_the_proxy_and_variables_name_none() {
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    let Some(proxy) = Proxy::start(&mirror) else { return };
    let first = author.page("blog", "first");
    mirror
        .variables
        .extend(["HTTP_PROXY", "http_proxy", "ALL_PROXY"].map(|name| (name, "http://127.0.0.1:1".into())));
    mirror.variables.push(("NO_PROXY", "*".into()));
    mirror.start(&[&proxy.option("s3cre%74")]);
    mirror.awaits(&author, "blog", &first);
    mirror.awaits(&author, "blog", &author.page("blog", "second"));
    mirror.stop();

    let calls = [&network.plc, &network.pds, &network.relay].map(|server| server.calls().len());
    assert!(
        proxy.log().matches("Request (").count() >= calls.iter().sum(),
        "{calls:?} {}",
        proxy.log()
    );
    assert_says(&proxy.log(), &format!("CONNECT 127.0.0.1:{}", network.relay.port));
    assert!(!mirror.log().contains("s3cre"));
    mirror.run(&["sync"]).succeeds();

    let option = proxy.option("s3cret");
    drop(proxy);
    let refused = mirror.run(&["sync", &option]).fails(1, "through the proxy 127.0.0.1:");
    assert!(!refused.stderr.contains("s3cre"));
    mirror
        .run(&["sync", "--proxy=socks5://127.0.0.1:1"])
        .fails(2, "expected an HTTP proxy");
}

#[test]
fn the_proxy_is_given_the_address_that_the_guard_has_checked_and_never_a_private_one() {
    if !is_isolated(Namespaces::MountsAndNetwork) {
        return;
    }
    // A public address, which in this namespace is just another of the loopback interface's.
    const PUBLIC: &str = "198.20.0.1";
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    shell(&format!("ip address add {PUBLIC}/32 dev lo"), mirror.scratch.path());
    dns::serve(
        mirror.scratch.path(),
        &format!("{PUBLIC} pds.example.com\n127.0.0.1 inside.example.com"),
        |_, _| Answer::Empty,
    );
    let Some(proxy) = Proxy::start(&mirror) else { return };
    let certificate = Certificate::for_name("pds.example.com");
    certificate.front_at(&network, &network.pds, format!("{PUBLIC}:443").parse().unwrap());
    certificate.be_trusted_by(&mut mirror);
    author.with(|account| account.endpoint = Some("https://pds.example.com".into()));

    mirror.start(&[
        "wren.test",
        "--source=pds",
        "--allow-private-hosts=false",
        &proxy.option("s3cret"),
    ]);
    mirror.awaits(&author, "blog", &author.page("blog", "first"));
    until(|| network.pds.count("subscribeRepos") == 1);
    assert_says(&proxy.log(), &format!("CONNECT {PUBLIC}:443"));

    network.pds.on("getBlob", |_| {
        Reply::new(302, "").header("location", "https://inside.example.com:444/")
    });
    author.page("blog", "second");
    mirror.awaits_error(&author, "blog", "not a public address");
    assert!(
        !proxy.log().contains("example.com") && !proxy.log().contains(":444 "),
        "{}",
        proxy.log()
    );
}
