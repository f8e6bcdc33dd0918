//! The options that bound how much disk and memory the mirror, an account or a site may take.

use clap::{Args, value_parser};

use crate::cli::values;

#[derive(Debug, Args)]
#[command(next_help_heading = "Limits")]
pub struct LimitOptions {
    /// Stop writing sites and blobs when less than this is free
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MIN_FREE_SPACE",
        value_name = "SIZE",
        default_value = "256MiB"
    )]
    #[arg(value_parser = values::size)]
    pub(super) min_free_space: u64,
    /// The most that all blobs and files may take, history included [default: no bound]
    #[arg(long, global = true, env = "WISP_MIRROR_MAX_TOTAL_SIZE", value_name = "SIZE", value_parser = values::size)]
    pub(super) max_total_size: Option<u64>,
    /// The largest file, as stored and as decoded
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_FILE_SIZE",
        value_name = "SIZE",
        default_value = "1GiB"
    )]
    #[arg(value_parser = values::size)]
    pub(super) max_file_size: u64,
    /// The largest site, as stored and as decoded
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_SITE_SIZE",
        value_name = "SIZE",
        default_value = "10GiB"
    )]
    #[arg(value_parser = values::size)]
    pub(super) max_site_size: u64,
    /// The most files, directories and subfs nodes in one site
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_ENTRIES",
        value_name = "N",
        default_value = "50000"
    )]
    pub(super) max_entries: u64,
    /// The most subfs records inside one another
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_SUBFS_DEPTH",
        value_name = "N",
        default_value = "32"
    )]
    #[arg(value_parser = value_parser!(u64).range(..=256))]
    pub(super) max_subfs_depth: u64,
    /// The most subfs records in one site
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_SUBFS_RECORDS",
        value_name = "N",
        default_value = "2000"
    )]
    pub(super) max_subfs_records: u64,
    /// The most that one account's sites may take together
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_ACCOUNT_SIZE",
        value_name = "SIZE",
        default_value = "50GiB"
    )]
    #[arg(value_parser = values::size)]
    pub(super) max_account_size: u64,
    /// The most sites of one account
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_ACCOUNT_SITES",
        value_name = "N",
        default_value = "10000"
    )]
    pub(super) max_account_sites: u64,
    /// The most wisp records of one account
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_ACCOUNT_RECORDS",
        value_name = "N",
        default_value = "50000"
    )]
    pub(super) max_account_records: u64,
    /// The most that the wisp records of one account, or of one site, may take
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_RECORD_BYTES",
        value_name = "SIZE",
        default_value = "128MiB"
    )]
    #[arg(value_parser = values::size)]
    pub(super) max_record_bytes: u64,
    /// The largest whole repository, from a host that cannot send part of one
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_REPO_SIZE",
        value_name = "SIZE",
        default_value = "1GiB"
    )]
    #[arg(value_parser = values::size)]
    pub(super) max_repo_size: u64,
    /// The largest firehose frame
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_FRAME_SIZE",
        value_name = "SIZE",
        default_value = "5MiB"
    )]
    #[arg(value_parser = values::size)]
    pub(super) max_frame_size: u64,
}
