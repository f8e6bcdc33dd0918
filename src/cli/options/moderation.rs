//! The options that keep accounts and sites out of the served tree.

use clap::Args;

use crate::cli::target::NamedTarget;
use crate::cli::values;
use crate::data::store::Exclusion;

#[derive(Debug, Args)]
#[command(next_help_heading = "Moderation")]
pub struct ModerationOptions {
    /// Hide what this labeler labels; repeatable
    #[arg(long, global = true, env = "WISP_MIRROR_LABELER", value_name = "ACCOUNT")]
    #[arg(value_delimiter = ',', value_parser = values::account)]
    pub labeler: Vec<NamedTarget>,
    /// A label that hides an account or a site; repeatable
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_HIDE_LABEL",
        value_name = "VALUE",
        default_value = "!takedown"
    )]
    #[arg(value_delimiter = ',', value_parser = values::label)]
    pub(super) hide_label: Vec<String>,
    /// Leave out the sites that match this glob on ACCOUNT/SITE, such as '*/pr-*'; repeatable
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_EXCLUDE",
        value_name = "PATTERN",
        value_delimiter = ','
    )]
    pub exclude: Vec<Exclusion>,
}
