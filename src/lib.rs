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
