//! `cargo bench` measures the release binary over loopback and prints the figures of
//! docs/performance.md. `cargo bench -- NAME...` runs only some groups. Linux only.

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/harness.rs"]
mod harness;
#[path = "../../tests/network/mod.rs"]
mod network;

mod basics;
mod measure;

const GROUPS: [(&str, fn()); 1] = [("basics", basics::run)];

fn main() {
    let chosen = Vec::from_iter(std::env::args().skip(1).filter(|argument| !argument.starts_with('-')));
    for name in &chosen {
        assert!(GROUPS.iter().any(|group| group.0 == name), "the groups are {:?}", GROUPS.map(|group| group.0));
    }
    println!("| Measure | Result | Target | Met |\n|---|---|---|---|");
    for (name, run) in GROUPS {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            run();
        }
    }
}
