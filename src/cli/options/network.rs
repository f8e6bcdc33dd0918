//! The options that say which servers the mirror talks to, and how long it waits for them.

use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args, ValueEnum};
use url::Url;

use crate::cli::values;

#[derive(Debug, Args)]
#[command(next_help_heading = "Network")]
pub struct NetworkOptions {
    /// Where to hear of changes: the relay's firehose, the targets' own hosts, or Jetstream
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_SOURCE",
        value_name = "SOURCE",
        default_value = "relay",
        ignore_case = true
    )]
    pub source: SourceName,
    /// The server for --source jetstream; repeat for failover
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_JETSTREAM",
        value_name = "URL",
        default_values = ["wss://jetstream.us-east.bsky.network", "wss://jetstream.us-west.bsky.network"]
    )]
    #[arg(value_parser = values::socket_url, value_delimiter = ',')]
    pub(super) jetstream: Vec<Url>,
    /// The relay whose firehose to follow; repeat for failover
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_RELAY",
        value_name = "URL",
        default_value = "wss://bsky.network"
    )]
    #[arg(value_parser = values::socket_url, value_delimiter = ',')]
    pub(super) relay: Vec<Url>,
    /// Who lists the network's accounts, with listReposByCollection [default: the first relay]
    #[arg(long, global = true, env = "WISP_MIRROR_DIRECTORY", value_name = "URL", value_parser = values::http_url)]
    pub(super) directory: Option<Url>,
    /// The directory of did:plc documents
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_PLC",
        value_name = "URL",
        default_value = "https://plc.directory"
    )]
    #[arg(value_parser = values::http_url)]
    pub plc: Url,
    /// An XRPC resolveHandle service [default: DNS TXT, then HTTPS]
    #[arg(long, global = true, env = "WISP_MIRROR_HANDLE_RESOLVER", value_name = "URL")]
    #[arg(value_parser = values::http_url)]
    pub handle_resolver: Option<Url>,
    /// An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored
    #[arg(long, global = true, env = "WISP_MIRROR_PROXY", value_name = "URL", value_parser = values::proxy_url)]
    pub proxy: Option<Url>,
    /// Let DID documents, handles and redirects lead to private addresses and plain HTTP
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_ALLOW_PRIVATE_HOSTS",
        value_name = "BOOL",
        default_value = "false"
    )]
    #[arg(action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub allow_private_hosts: bool,
    /// How long an author must be quiet before a change to subfs records alone is built
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_SETTLE",
        value_name = "DURATION",
        default_value = "5s"
    )]
    #[arg(value_parser = values::duration)]
    pub(super) settle: Duration,
    /// Reconnect after this long without an event, or with --source pds without a pong
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_STALL_TIMEOUT",
        value_name = "DURATION",
        default_value = "60s"
    )]
    #[arg(value_parser = values::period)]
    pub(super) stall_timeout: Duration,
    /// Give up on a request after this long without a byte
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_REQUEST_TIMEOUT",
        value_name = "DURATION",
        default_value = "30s"
    )]
    #[arg(value_parser = values::period)]
    pub request_timeout: Duration,
    /// Check every account against its PDS once in this time
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_RECONCILE_EVERY",
        value_name = "DURATION",
        default_value = "6h"
    )]
    #[arg(value_parser = values::period)]
    pub(super) reconcile_every: Duration,
    /// Which faults make `sync` exit with 1: any, or only those at our end
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_FAIL_ON",
        value_name = "FAULTS",
        default_value = "any"
    )]
    #[arg(ignore_case = true)]
    pub fail_on: FailOn,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum SourceName {
    Relay,
    Pds,
    Jetstream,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum FailOn {
    Any,
    Local,
}
