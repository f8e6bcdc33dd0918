//! Mirrors wisp.place sites from the AT Protocol network to a local directory.
//!
//! The command line is the interface; the library exports only [`main`].
//! Imports point down this table, never up.
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | arguments, configuration, one file per command, output |
//! | `serve`, `backup` | HTTP serving and web-server configurations; export, archives, verification |
//! | `mirror` | the loops: ingest, resync, builder, collection of garbage |
//! | `store`, `tree` | SQLite and the blob store; staging and swapping of directories and links |
//! | `wisp` | records, subfs expansion, file decoding, `_redirects` and settings. No network, no database |
//! | `atproto` | frames, CAR, proofs, identity, the guarded HTTP client. Knows nothing of wisp |
//! | `clock`, `disk`, `limit`, `text` | time and pacing, file-system errors, limits, untrusted text |

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod atproto;
mod backup;
mod cli;
mod clock;
mod disk;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod limit;
mod mirror;
mod serve;
mod store;
mod text;
mod tree;
mod wisp;

pub use cli::main;

#[cfg(test)]
mod tests {
    #[test]
    fn imports_point_down_the_table() {
        let rows = Vec::from_iter(
            include_str!("lib.rs").lines().filter_map(|line| line.strip_prefix("//! | `")?.split(" |").next()),
        );
        let row_of = |module: &str| rows.iter().position(|row| row.split(['`', ',', ' ']).any(|name| name == module));
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/src/");
        for file in walkdir::WalkDir::new(source)
            .min_depth(2)
            .into_iter()
            .map(Result::unwrap)
            .filter(|it| it.file_type().is_file())
        {
            let module = file.path().strip_prefix(source).unwrap().iter().next().unwrap().to_str().unwrap();
            for path in std::fs::read_to_string(file.path()).unwrap().split("crate::").skip(1) {
                let imported = path.split(|c: char| !c.is_ascii_lowercase()).next().unwrap();
                let points_down = imported == module || row_of(imported).unwrap() > row_of(module).unwrap();
                assert!(points_down, "{} imports {imported}", file.path().display());
            }
        }
    }
}
