//! The global options, defined once for flags, variables, the config file and `--help`.
//!
//! [`Options`] is made of groups. Each group is one heading of the help, and has a file of its own. Those files only
//! declare options. `configs.rs` turns them into the checked values that the rest of the program takes.
//!
//! Clap reads more of these declarations than it seems. A field's doc comment is its help text, and the order of the
//! fields is the order of the help and the man page. A doc comment on a group would describe the whole command, so
//! the groups have none.

mod backup;
mod bucket;
mod configs;
mod history;
mod limits;
mod moderation;
mod network;
mod serving;

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use self::backup::BackupOptions;
use self::bucket::BucketOptions;
use self::history::HistoryOptions;
use self::limits::LimitOptions;
use self::moderation::ModerationOptions;
use self::network::NetworkOptions;
pub use self::network::{FailOn, SourceName};
use self::serving::ServingOptions;

#[derive(Debug, Args)]
pub struct Options {
    /// Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]
    #[arg(long, global = true, env = "WISP_MIRROR_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A TOML file whose keys are the options' names, plus `targets`
    #[arg(long, global = true, env = "WISP_MIRROR_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The least important messages to log
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info",
        ignore_case = true
    )]
    pub log_level: LogLevel,
    /// How to write logs; auto is journal under systemd, and text elsewhere
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "auto",
        ignore_case = true
    )]
    pub log_format: LogFormat,
    #[command(flatten)]
    pub network: NetworkOptions,
    #[command(flatten)]
    pub serving: ServingOptions,
    #[command(flatten)]
    pub moderation: ModerationOptions,
    #[command(flatten)]
    pub bucket: BucketOptions,
    #[command(flatten)]
    pub backup: BackupOptions,
    #[command(flatten)]
    history: HistoryOptions,
    #[command(flatten)]
    limits: LimitOptions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Auto,
    Text,
    Journal,
    Json,
}
