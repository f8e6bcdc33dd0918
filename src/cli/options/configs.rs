//! Turns the options into the checked values that the other modules take, so that none of them knows about clap.
//!
//! A default that clap cannot state, because it depends on another option or on the environment, is applied here.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use super::{Options, SourceName};
use crate::atproto::http::Client;
use crate::atproto::identity::Resolver;
use crate::atproto::{Did, xrpc};
use crate::builder::BuilderConfig;
use crate::daemon::DaemonConfig;
use crate::data::ledger::expiry::Retention;
use crate::data::store::Scope;
use crate::disk::MinFreeSpace;
use crate::follow::{EventSource, FollowConfig};
use crate::limit::{Limit, Limits};
use crate::serve::{Overrides, ServeConfig};
use crate::work::Mode;

const DEFAULT_DATA_DIR: &str = "wisp-data";
const DEFAULT_PORT: u16 = 8080;

impl Options {
    /// Checks the constraints between several values, which no single option's parser can see.
    pub fn check(&self) -> Result<(), String> {
        let hosts = &self.serving.host;
        for host in hosts {
            let is_ambiguous = hosts
                .iter()
                .any(|other| other.name == host.name && other.site != host.site);
            if is_ambiguous {
                return Err(format!("--host gives {} to two different sites", host.name));
            }
        }
        Ok(())
    }

    /// Returns the data directory as an absolute path, since `status` and web-server configurations print paths in it.
    pub fn data_dir(&self) -> io::Result<PathBuf> {
        let chosen = match &self.data_dir {
            Some(given) => given.clone(),
            None => systemd_state_directory().unwrap_or_else(|| DEFAULT_DATA_DIR.into()),
        };
        std::path::absolute(chosen)
    }

    /// Whether a flag, a variable or the config file gives `--data-dir`.
    pub fn names_data_dir(&self) -> bool {
        self.data_dir.is_some()
    }

    /// The address at which `serve` listens, and at which a web server expects the daemon.
    pub fn listen_or_default(&self) -> SocketAddr {
        let default = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT));
        self.serving.listen.unwrap_or(default)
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

    /// Each limit carries the name of its option, so that an error can say which one to raise.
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

    /// Makes a new resolver of DIDs and handles, with an HTTP client of its own.
    pub fn resolver(&self) -> anyhow::Result<Resolver> {
        let network = &self.network;
        let client = Client::new(
            network.allow_private_hosts,
            network.request_timeout,
            network.proxy.as_ref(),
        )?;
        Ok(Resolver::new(
            client,
            network.plc.clone(),
            network.handle_resolver.clone(),
        ))
    }

    pub fn serve_config(&self, overrides: Overrides) -> ServeConfig {
        ServeConfig {
            overrides,
            shows_index: !self.serving.no_index,
            serves_paths: self.serving.serve_paths,
            serves_history: self.serving.serve_history,
        }
    }

    /// The config of the daemon's loops. It has no bucket and no backup, since the caller decides whether to write to those.
    pub fn daemon_config(
        &self,
        resolver: Resolver,
        scope: Scope,
        labelers: Vec<Did>,
        mode: Mode,
    ) -> anyhow::Result<DaemonConfig> {
        let follow = self.follow_config(scope, labelers, mode)?;
        let build = BuilderConfig {
            mode,
            limits: self.limits(),
            settle: self.network.settle,
        };
        Ok(DaemonConfig {
            resolver: Arc::new(resolver),
            follow,
            build,
            bucket: None,
            backup: None,
            on_change: self.on_change_command(),
            retention: self.retention(),
        })
    }

    fn follow_config(&self, scope: Scope, labelers: Vec<Did>, mode: Mode) -> anyhow::Result<FollowConfig> {
        let network = &self.network;
        let Some(first_relay) = network.relay.first() else {
            anyhow::bail!("--relay needs at least one URL");
        };
        let directory = match &network.directory {
            Some(given) => given.clone(),
            None => xrpc::http_url(first_relay),
        };
        let source = match network.source {
            SourceName::Relay => EventSource::Relay,
            SourceName::Pds => EventSource::Pds,
            SourceName::Jetstream => EventSource::Jetstream(network.jetstream.clone()),
        };

        Ok(FollowConfig {
            mode,
            scope,
            labelers,
            exclusions: self.moderation.exclude.clone(),
            hide_labels: self.moderation.hide_label.clone(),
            source,
            relays: network.relay.clone(),
            directory,
            stall_timeout: network.stall_timeout,
            reconcile_every: network.reconcile_every,
            limits: self.limits(),
        })
    }

    /// The `--on-change` command. A blank one counts as none.
    fn on_change_command(&self) -> Option<String> {
        let command = self.serving.on_change.as_ref()?;
        if command.trim().is_empty() {
            return None;
        }
        Some(command.clone())
    }
}

/// The first directory of a unit's `StateDirectory=`, which systemd passes as a list with colons between.
fn systemd_state_directory() -> Option<PathBuf> {
    let list = std::env::var_os("STATE_DIRECTORY")?;
    let first = std::env::split_paths(&list).next()?;
    if first.as_os_str().is_empty() {
        return None;
    }
    Some(first)
}
