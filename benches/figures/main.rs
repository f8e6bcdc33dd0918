//! `cargo bench` measures the release binary over loopback and prints the figures of
//! docs/performance.md. `cargo bench -- NAME...` runs only some groups. Linux only; the peers need npm.

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/harness.rs"]
mod harness;
#[path = "../../tests/network/mod.rs"]
mod network;

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/client.rs"]
mod client;
#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/dns.rs"]
mod dns;
#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/door.rs"]
mod door;
#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/namespaces.rs"]
mod namespaces;
#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/object_store.rs"]
mod object_store;
#[path = "../../tests/it/s3_server.rs"]
mod s3_server;
#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/tls_front.rs"]
mod tls_front;
#[path = "../../tests/it/web_server.rs"]
mod web_server;

mod backups;
mod baseline;
mod basics;
mod bucket;
mod copying;
mod dead_hosts;
mod distant_store;
mod frames;
mod measure;
mod off_site;
mod scale;
mod serving;
mod stream;

const GROUPS: [(&str, fn()); 17] = [
    ("baseline", baseline::run),
    ("bucket", bucket::run),
    ("stream", stream::run),
    ("one-account", scale::one_account),
    ("wispctl", copying::beside_wispctl),
    ("cold-copy", copying::cold),
    ("one-change", copying::one_change),
    ("sites", scale::sites),
    ("files", scale::files_in_a_site),
    ("dead-hosts", dead_hosts::run),
    ("basics", basics::run),
    ("serving", serving::run),
    ("redeploys", backups::redeploys),
    ("large-site", backups::large_site),
    ("backup", off_site::beside_peers),
    ("backup-large-site", off_site::large_site),
    ("backup-history", off_site::long_history),
];

fn main() {
    let chosen = Vec::from_iter(std::env::args().skip(1).filter(|argument| !argument.starts_with('-')));
    if chosen == [dead_hosts::INSIDE_NAMESPACE] {
        return dead_hosts::run_inside_namespace();
    }
    for name in &chosen {
        assert!(
            GROUPS.iter().any(|group| group.0 == name),
            "the groups are {:?}",
            GROUPS.map(|group| group.0)
        );
    }
    println!("| Measure | Result | Target | Met |\n|---|---|---|---|");
    for (name, run) in GROUPS {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            run();
        }
    }
}
