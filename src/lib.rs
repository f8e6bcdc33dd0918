//! Mirrors wisp.place sites from the AT Protocol network to a local directory.
//!
//! The command line is the interface; the library exports only [`main`].
//! docs/architecture.md explains how the modules fit together, and has a glossary.
//!
//! Imports point down this table, and modules in one row do not import each other.
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | arguments, configuration, one file per command, output |
//! | `daemon` | starts and stops the loops; health and metrics. The only module that knows them all |
//! | `backup`, `bucket` | export, archives, import, republishing, verification; the copy in an object store |
//! | `follow`, `builder`, `serve` | from the network to SQLite; from SQLite to the disk; from the disk to visitors |
//! | `work` | the queue runner, limits on concurrency, pacing and backoff |
//! | `data` | the data directory: the blob store, the ledger, all SQL, the served tree, and what that tree should hold |
//! | `wisp`, `s3` | records, subfs expansion, file decoding, `_redirects` and settings, with no I/O; the client for an object store |
//! | `atproto` | frames, CAR, proofs, identity, the guarded HTTP client. Knows nothing of wisp |
//! | `clock`, `disk`, `limit`, `text` | time, file-system errors, limits, untrusted text |

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod atproto;
mod backup;
mod bucket;
mod builder;
mod cli;
mod clock;
mod daemon;
mod data;
mod disk;
mod follow;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod limit;
mod s3;
mod serve;
mod text;
mod wisp;
mod work;

pub use cli::main;

#[cfg(test)]
mod tests {
    use std::path::{Path, PathBuf};

    const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src/");

    fn files_in_modules() -> impl Iterator<Item = PathBuf> {
        let entries = walkdir::WalkDir::new(SOURCE).min_depth(2).into_iter();
        entries
            .map(|entry| entry.unwrap().into_path())
            .filter(|path| path.is_file())
    }

    /// The modules that a file names after `prefix`.
    fn imports(file: &Path, prefix: &str) -> Vec<String> {
        let text = std::fs::read_to_string(file).unwrap_or_default();
        let name = |path: &str| {
            path.split(|c: char| !c.is_ascii_lowercase() && !c.is_ascii_digit() && c != '_')
                .next()
                .unwrap()
                .to_owned()
        };
        let without_tests = text.split("#[cfg(test)]\nmod tests").next().unwrap();
        without_tests.split(prefix).skip(1).map(name).collect()
    }

    #[test]
    fn imports_point_down_the_table() {
        let rows = Vec::from_iter(
            include_str!("lib.rs")
                .lines()
                .filter_map(|line| line.strip_prefix("//! | `")?.split(" |").next()),
        );
        let row_of = |module: &str| {
            rows.iter()
                .position(|row| row.split(['`', ',', ' ']).any(|name| name == module))
        };
        for file in files_in_modules() {
            let module = file
                .strip_prefix(SOURCE)
                .unwrap()
                .iter()
                .next()
                .unwrap()
                .to_str()
                .unwrap();
            for imported in imports(&file, "crate::") {
                let points_down = imported == module || row_of(&imported).unwrap() > row_of(module).unwrap();
                assert!(points_down, "{} imports {imported}", file.display());
            }
        }
    }

    #[test]
    fn no_two_files_import_each_other() {
        for file in files_in_modules() {
            let name = file.file_stem().unwrap().to_str().unwrap().to_owned();
            for sibling in imports(&file, "super::").into_iter().filter(|sibling| *sibling != name) {
                let sibling = file.with_file_name(sibling).with_extension("rs");
                assert!(
                    !imports(&sibling, "super::").contains(&name),
                    "{} and {}",
                    file.display(),
                    sibling.display()
                );
            }
        }
    }
}
