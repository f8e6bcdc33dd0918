//! The options, defined once for flags, variables, the config file and `--help`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args, ValueEnum, value_parser};
use url::Url;

use super::bucket_options::BucketOptions;
use super::target::{CustomHost, NamedTarget};
use super::values;
use crate::atproto::identity::Resolver;
use crate::atproto::{Did, xrpc};
use crate::data::ledger::expiry::Retention;
use crate::data::store::{Exclusion, Scope};
use crate::disk::MinFreeSpace;
use crate::follow::{self, EventSource};
use crate::limit::{Limit, Limits};
use crate::serve::{self, Overrides};
use crate::wisp::hostname::Hostname;
use crate::work::Mode;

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
    jetstream: Vec<Url>,
    /// The relay whose firehose to follow; repeat for failover
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_RELAY",
        value_name = "URL",
        default_value = "wss://bsky.network"
    )]
    #[arg(value_parser = values::socket_url, value_delimiter = ',')]
    relay: Vec<Url>,
    /// Who lists the network's accounts, with listReposByCollection [default: the first relay]
    #[arg(long, global = true, env = "WISP_MIRROR_DIRECTORY", value_name = "URL", value_parser = values::http_url)]
    directory: Option<Url>,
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
    #[arg(long, global = true, env = "WISP_MIRROR_HANDLE_RESOLVER", value_name = "URL", value_parser = values::http_url)]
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
    settle: Duration,
    /// Reconnect after this long without an event, or with --source pds without a pong
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_STALL_TIMEOUT",
        value_name = "DURATION",
        default_value = "60s"
    )]
    #[arg(value_parser = values::period)]
    stall_timeout: Duration,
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
    reconcile_every: Duration,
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

#[derive(Debug, Args)]
#[command(next_help_heading = "Serving")]
pub struct ServingOptions {
    /// Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]
    #[arg(long, global = true, env = "WISP_MIRROR_LISTEN", value_name = "ADDR", value_parser = values::address)]
    pub listen: Option<SocketAddr>,
    /// Each site gets a host name one label under this [default: localhost]
    #[arg(long, global = true, env = "WISP_MIRROR_BASE_DOMAIN", value_name = "DOMAIN", value_parser = values::base_domain)]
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
    no_index: bool,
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
    serve_paths: bool,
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
    serve_history: bool,

    /// A shell command to run after the served tree changes, with the changes as JSON Lines on stdin
    #[arg(long, global = true, env = "WISP_MIRROR_ON_CHANGE", value_name = "COMMAND")]
    on_change: Option<String>,
    /// Where the daemon serves the operator's page, /healthz and /metrics
    #[arg(long, global = true, env = "WISP_MIRROR_METRICS_LISTEN", value_name = "ADDR", value_parser = values::address)]
    pub metrics_listen: Option<SocketAddr>,
}

impl ServingOptions {
    pub fn settings(&self, overrides: Overrides) -> serve::ServeConfig {
        serve::ServeConfig {
            overrides,
            shows_index: !self.no_index,
            serves_paths: self.serve_paths,
            serves_history: self.serve_history,
        }
    }

    pub fn listen_or_default(&self) -> SocketAddr {
        self.listen.unwrap_or((Ipv4Addr::LOCALHOST, 8080).into())
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Moderation")]
pub struct ModerationOptions {
    /// Hide what this labeler labels; repeatable
    #[arg(long, global = true, env = "WISP_MIRROR_LABELER", value_name = "ACCOUNT", value_delimiter = ',', value_parser = values::account)]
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
    hide_label: Vec<String>,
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

#[derive(Debug, Args)]
#[command(next_help_heading = "History")]
struct HistoryOptions {
    /// Versions to keep of each site [default: 10 for named targets, 2 for the whole network]
    #[arg(long, global = true, env = "WISP_MIRROR_KEEP_VERSIONS", value_name = "N", value_parser = value_parser!(u32).range(1..))]
    keep_versions: Option<u32>,
    /// Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]
    #[arg(long, global = true, env = "WISP_MIRROR_KEEP_DAILY", value_name = "N")]
    keep_daily: Option<u32>,
    /// Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]
    #[arg(long, global = true, env = "WISP_MIRROR_KEEP_WITHIN", value_name = "DURATION", value_parser = values::lifetime)]
    keep_within: Option<Duration>,
    /// How long a deleted site or account stays restorable [default: forever for named targets, else 24h]
    #[arg(long, global = true, env = "WISP_MIRROR_KEEP_DELETED", value_name = "DURATION", value_parser = values::lifetime)]
    keep_deleted: Option<Duration>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Limits")]
struct LimitOptions {
    /// Stop writing sites and blobs when less than this is free
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MIN_FREE_SPACE",
        value_name = "SIZE",
        default_value = "256MiB"
    )]
    #[arg(value_parser = values::size)]
    min_free_space: u64,
    /// The most that all blobs and files may take, history included [default: no bound]
    #[arg(long, global = true, env = "WISP_MIRROR_MAX_TOTAL_SIZE", value_name = "SIZE", value_parser = values::size)]
    max_total_size: Option<u64>,
    /// The largest file, as stored and as decoded
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_FILE_SIZE",
        value_name = "SIZE",
        default_value = "1GiB"
    )]
    #[arg(value_parser = values::size)]
    max_file_size: u64,
    /// The largest site, as stored and as decoded
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_SITE_SIZE",
        value_name = "SIZE",
        default_value = "10GiB"
    )]
    #[arg(value_parser = values::size)]
    max_site_size: u64,
    /// The most files, directories and subfs nodes in one site
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_ENTRIES",
        value_name = "N",
        default_value = "50000"
    )]
    max_entries: u64,
    /// The most subfs records inside one another
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_SUBFS_DEPTH",
        value_name = "N",
        default_value = "32"
    )]
    #[arg(value_parser = value_parser!(u64).range(..=256))]
    max_subfs_depth: u64,
    /// The most subfs records in one site
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_SUBFS_RECORDS",
        value_name = "N",
        default_value = "2000"
    )]
    max_subfs_records: u64,
    /// The most that one account's sites may take together
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_ACCOUNT_SIZE",
        value_name = "SIZE",
        default_value = "50GiB"
    )]
    #[arg(value_parser = values::size)]
    max_account_size: u64,
    /// The most sites of one account
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_ACCOUNT_SITES",
        value_name = "N",
        default_value = "10000"
    )]
    max_account_sites: u64,
    /// The most wisp records of one account
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_ACCOUNT_RECORDS",
        value_name = "N",
        default_value = "50000"
    )]
    max_account_records: u64,
    /// The most that the wisp records of one account, or of one site, may take
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_RECORD_BYTES",
        value_name = "SIZE",
        default_value = "128MiB"
    )]
    #[arg(value_parser = values::size)]
    max_record_bytes: u64,
    /// The largest whole repository, from a host that cannot send part of one
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_REPO_SIZE",
        value_name = "SIZE",
        default_value = "1GiB"
    )]
    #[arg(value_parser = values::size)]
    max_repo_size: u64,
    /// The largest firehose frame
    #[arg(
        long,
        global = true,
        env = "WISP_MIRROR_MAX_FRAME_SIZE",
        value_name = "SIZE",
        default_value = "5MiB"
    )]
    #[arg(value_parser = values::size)]
    max_frame_size: u64,
}

impl Options {
    /// Returns the data directory as an absolute path, since `status` and web-server configurations print paths in it.
    pub fn data_dir(&self) -> std::io::Result<PathBuf> {
        let from_systemd = std::env::var_os("STATE_DIRECTORY").and_then(|list| std::env::split_paths(&list).next());
        let chosen = self
            .data_dir
            .clone()
            .or(from_systemd.filter(|path| !path.as_os_str().is_empty()));
        std::path::absolute(chosen.unwrap_or_else(|| "wisp-data".into()))
    }

    pub fn names_data_dir(&self) -> bool {
        self.data_dir.is_some()
    }

    pub fn check(&self) -> Result<(), String> {
        let hosts = &self.serving.host;
        match hosts.iter().find(|host| {
            hosts
                .iter()
                .any(|other| other.name == host.name && other.site != host.site)
        }) {
            Some(host) => Err(format!("--host gives {} to two different sites", host.name)),
            None => Ok(()),
        }
    }

    pub fn retention(&self) -> Retention {
        Retention {
            versions: self.history.keep_versions,
            daily: self.history.keep_daily,
            within: self.history.keep_within,
            deleted: self.history.keep_deleted,
        }
    }

    pub fn min_free_space(&self) -> MinFreeSpace {
        MinFreeSpace(self.limits.min_free_space)
    }

    pub fn limits(&self) -> Limits {
        let given = &self.limits;
        Limits {
            file_size: Limit::size("max-file-size", given.max_file_size),
            site_size: Limit::size("max-site-size", given.max_site_size),
            entries: Limit::count("max-entries", given.max_entries),
            subfs_depth: Limit::count("max-subfs-depth", given.max_subfs_depth),
            subfs_records: Limit::count("max-subfs-records", given.max_subfs_records),
            account_size: Limit::size("max-account-size", given.max_account_size),
            account_sites: Limit::count("max-account-sites", given.max_account_sites),
            account_records: Limit::count("max-account-records", given.max_account_records),
            record_bytes: Limit::size("max-record-bytes", given.max_record_bytes),
            repo_size: Limit::size("max-repo-size", given.max_repo_size),
            frame_size: Limit::size("max-frame-size", given.max_frame_size),
            total_size: given.max_total_size,
        }
    }

    pub fn settings(
        &self,
        resolver: Resolver,
        scope: Scope,
        labelers: Vec<Did>,
        mode: Mode,
    ) -> anyhow::Result<crate::daemon::DaemonConfig> {
        let (network, limits) = (&self.network, self.limits());
        let first_relay = network
            .relay
            .first()
            .ok_or_else(|| anyhow::anyhow!("--relay needs at least one URL"))?;
        let follow = follow::FollowConfig {
            mode,
            scope,
            labelers,
            exclusions: self.moderation.exclude.clone(),
            hide_labels: self.moderation.hide_label.clone(),
            source: match network.source {
                SourceName::Relay => EventSource::Relay,
                SourceName::Pds => EventSource::Pds,
                SourceName::Jetstream => EventSource::Jetstream(network.jetstream.clone()),
            },
            relays: network.relay.clone(),
            directory: network.directory.clone().unwrap_or_else(|| xrpc::http_url(first_relay)),
            stall_timeout: network.stall_timeout,
            reconcile_every: network.reconcile_every,
            limits,
        };
        let build = crate::builder::BuilderConfig {
            mode,
            limits,
            settle: network.settle,
        };
        Ok(crate::daemon::DaemonConfig {
            resolver: Arc::new(resolver),
            follow,
            build,
            bucket: None,
            on_change: self
                .serving
                .on_change
                .clone()
                .filter(|command| !command.trim().is_empty()),
            retention: self.retention(),
        })
    }
}
