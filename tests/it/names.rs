//! Handles and host names, against a name server that hangs or denies, and an address that is silent.

use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use crate::dns::{self, Answer};
use crate::harness::*;
use crate::namespaces::{Namespaces, is_isolated};
use crate::network::{Network, Reply};
use crate::tls_front::Certificate;

/// Resolves handles itself, as a mirror does by default.
fn mirror_without_resolver(network: &Network) -> Mirror {
    let mut mirror = Mirror::new(network);
    mirror
        .variables
        .retain(|(name, _)| *name != "WISP_MIRROR_HANDLE_RESOLVER");
    mirror
}

#[test]
fn a_handle_is_found_over_https_while_its_txt_lookup_hangs() {
    if !is_isolated(Namespaces::MountsAndNetwork) {
        return;
    }
    let network = Network::start();
    let (author, web, mut mirror) = (
        network.author("wren"),
        network.add_pds(),
        mirror_without_resolver(&network),
    );
    author.rename("wren.example.com");
    let (first, did) = (author.page("blog", "first"), author.did.clone());
    dns::serve(mirror.scratch.path(), "127.0.0.1 wren.example.com", |_, _| {
        Answer::Silence
    });
    web.intercept(move |_, _| Reply::new(200, format!("{did}\n")));
    let certificate = Certificate::for_name("wren.example.com");
    certificate.front(&network, &web, 443);
    certificate.be_trusted_by(&mut mirror);

    mirror.run(&["sync", "wren.example.com"]).succeeds();
    assert_eq!(
        read_tree(&mirror.data.join("handles/wren.example.com/blog")),
        Some(first)
    );
}

#[test]
fn a_domain_that_does_not_exist_is_no_handle_but_silence_is_an_outage_and_status_says_which() {
    if !is_isolated(Namespaces::MountsAndNetwork) {
        return;
    }
    let network = Network::start();
    let mirror = mirror_without_resolver(&network);
    let [sound, ..] = ["sound", "lapsed", "silent"].map(|name| {
        let author = network.author(name);
        author.rename(&format!("{name}.example.com"));
        author.page("blog", name);
        author
    });
    dns::serve(mirror.scratch.path(), "", move |name, is_txt| match name {
        "_atproto.sound.example.com" if is_txt => Answer::Text(format!("did={}", sound.did)),
        _ if name.ends_with("silent.example.com") && is_txt => Answer::Silence,
        _ if name.ends_with("lapsed.example.com") => Answer::NoSuchDomain,
        _ => Answer::Empty,
    });

    mirror
        .run(&["sync", "lapsed.example.com"])
        .fails(1, "no account has the handle lapsed.example.com");
    assert_says(&mirror.run(&["sync"]).succeeds(), "3 live");
    assert!(mirror.data.join("handles/sound.example.com/blog").exists());
    let status = mirror.run(&["status"]).succeeds();
    assert_says(
        &status,
        "the handle lapsed.example.com does not resolve to this account",
    );
    assert_says(&status, "cannot resolve the handle silent.example.com");
    assert_eq!(mirror.status()["unconfirmed_handles"].as_array().unwrap().len(), 2);
}

#[test]
fn the_stream_connects_although_the_first_address_is_silent() {
    if !is_isolated(Namespaces::MountsAndNetwork) {
        return;
    }
    let network = Network::start();
    let (author, mut mirror) = (network.author("wren"), Mirror::new(&network));
    // The resolver puts ::1 first. Once a listener's backlog is full, the kernel ignores further attempts.
    let Ok(silent) = TcpListener::bind(("::1", network.relay.port)) else {
        skip("this kernel has no IPv6");
        return;
    };
    rustix::net::listen(&silent, 0).unwrap();
    let connect = || TcpStream::connect_timeout(&silent.local_addr().unwrap(), Duration::from_millis(200)).ok();
    let _backlog = Vec::from_iter(std::iter::from_fn(connect));
    dns::serve(
        mirror.scratch.path(),
        "::1 relay.example.com\n127.0.0.1 relay.example.com",
        |_, _| Answer::Empty,
    );

    mirror.start(&["--relay", &format!("ws://relay.example.com:{}", network.relay.port)]);
    until(|| network.world.lock().stream.subscribers() > 0);
    mirror.awaits(&author, "blog", &author.page("blog", "first"));
    assert!(!mirror.log().contains("reconnecting"));
}
