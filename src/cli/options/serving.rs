//! The options that say where the sites are served, and under which host names.

use std::net::SocketAddr;

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args};

use crate::cli::target::CustomHost;
use crate::cli::values;
use crate::wisp::hostname::Hostname;

#[derive(Debug, Args)]
#[command(next_help_heading = "Serving")]
pub struct ServingOptions {
    /// Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]
    #[arg(long, global = true, env = "WISP_MIRROR_LISTEN", value_name = "ADDR", value_parser = values::address)]
    pub listen: Option<SocketAddr>,
    /// Each site gets a host name one label under this [default: localhost]
    #[arg(long, global = true, env = "WISP_MIRROR_BASE_DOMAIN", value_name = "DOMAIN")]
    #[arg(value_parser = values::base_domain)]
    pub base_domain: Option<Hostname>,
    /// Serve a site under a domain of your own; repeatable
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_HOST",
        value_name = "NAME=ACCOUNT/SITE",
        value_delimiter = ','
    )]
    pub host: Vec<CustomHost>,
    /// Do not list the mirrored sites at the base domain
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_NO_INDEX",
        value_name = "BOOL",
        default_value = "false"
    )]
    #[arg(action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub(super) no_index: bool,
    /// Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_SERVE_PATHS",
        value_name = "BOOL",
        default_value = "false"
    )]
    #[arg(action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub(super) serve_paths: bool,
    /// Serve each kept version under a host name of its own
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_SERVE_HISTORY",
        value_name = "BOOL",
        default_value = "false"
    )]
    #[arg(action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub(super) serve_history: bool,

    /// A shell command to run after the served tree changes, with the changes as JSON Lines on stdin
    #[arg(long, global = true, env = "WISP_MIRROR_ON_CHANGE", value_name = "COMMAND")]
    pub(super) on_change: Option<String>,
    /// Where the daemon serves the operator's page, /healthz and /metrics
    #[arg(long, global = true, env = "WISP_MIRROR_METRICS_LISTEN", value_name = "ADDR", value_parser = values::address)]
    pub metrics_listen: Option<SocketAddr>,
}
