//! The options that say how long old versions are kept.
//!
//! None has a default here, because the default depends on whether the mirror follows named targets or the whole
//! network.

use std::time::Duration;

use clap::{Args, value_parser};

use crate::cli::values;

#[derive(Debug, Args)]
#[command(next_help_heading = "History")]
pub struct HistoryOptions {
    /// Versions to keep of each site [default: 10 for named targets, 2 for the whole network]
    #[arg(long, global = true, env = "WISP_MIRROR_KEEP_VERSIONS", value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub(super) keep_versions: Option<u32>,
    /// Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]
    #[arg(long, global = true, env = "WISP_MIRROR_KEEP_DAILY", value_name = "N")]
    pub(super) keep_daily: Option<u32>,
    /// Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]
    #[arg(long, global = true, env = "WISP_MIRROR_KEEP_WITHIN", value_name = "DURATION")]
    #[arg(value_parser = values::lifetime)]
    pub(super) keep_within: Option<Duration>,
    /// How long a deleted site or account stays restorable [default: forever for named targets, else 24h]
    #[arg(long, global = true, env = "WISP_MIRROR_KEEP_DELETED", value_name = "DURATION")]
    #[arg(value_parser = values::lifetime)]
    pub(super) keep_deleted: Option<Duration>,
}
