//! `config nginx` and `config caddy`: print a configuration with which a web server serves the mirror.
//!
//! They take the host names from the options, and from the database if it can be read. They then check that the web
//! server and the daemon do not share an address, and print the configuration.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Subcommand};

use super::options::Options;
use super::{output, values};
use crate::data::store::{Database, Store, StoreError};
use crate::serve::front::{Front, quotable, reachable};
use crate::serve::{caddy, nginx};
use crate::wisp::hostname::Naming;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror config nginx --config /etc/wisp-mirror/config.toml > wisp-mirror.conf
  wisp-mirror config caddy --data-dir /srv/wisp --base-domain sites.example.com

Give it the daemon's --data-dir, --base-domain, --host and --listen.";

#[derive(Debug, Subcommand)]
pub enum WebServer {
    /// Print blocks to include in nginx's http {}
    #[command(after_help = EXAMPLES)]
    Nginx {
        #[command(flatten)]
        plain: PlainHttp,
        /// Also serve HTTPS on port 443, with this certificate chain
        #[arg(long, value_name = "FILE", requires = "tls_key")]
        tls_cert: Option<PathBuf>,
        /// The certificate's private key
        #[arg(long, value_name = "FILE", requires = "tls_cert")]
        tls_key: Option<PathBuf>,
    },
    /// Print blocks to import in a Caddyfile
    #[command(after_help = EXAMPLES)]
    Caddy(PlainHttp),
}

#[derive(Debug, Args)]
pub struct PlainHttp {
    /// Serve plain HTTP at this address [default: port 80 for nginx, HTTPS for Caddy]
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    http: Option<SocketAddr>,
}

impl WebServer {
    fn http_address(&self) -> Option<SocketAddr> {
        match self {
            Self::Nginx { plain, .. } | Self::Caddy(plain) => plain.http,
        }
    }
}

pub async fn run(options: &Options, server: &WebServer) -> anyhow::Result<ExitCode> {
    let directory = options.data_dir()?;
    let stored = stored_naming(options, &directory).await;

    let given_domains = options.serving.host.iter().map(|host| host.name.clone());
    let front = Front {
        data_dir: quotable(&directory)?,
        base_domain: options.serving.base_domain.clone().unwrap_or(stored.base_domain),
        own_domains: stored.custom.into_keys().chain(given_domains).collect(),
        daemon: reachable(options.listen_or_default()),
        http: server.http_address(),
    };
    if front.http.map(reachable) == Some(front.daemon) {
        let address = front.daemon;
        anyhow::bail!("--http and --listen are both {address}; the web server and the daemon each need an address");
    }

    let config = match server {
        WebServer::Caddy(_) => caddy::config(&front),
        WebServer::Nginx {
            tls_cert: Some(certificate),
            tls_key: Some(key),
            ..
        } => {
            let certificate = path_for_config(certificate)?;
            let key = path_for_config(key)?;
            nginx::config(&front, Some([certificate, key]))
        }
        WebServer::Nginx { .. } => nginx::config(&front, None),
    };
    output::print(&config)?;
    Ok(ExitCode::SUCCESS)
}

/// The host names in the database.
///
/// The mirror may not exist yet, or we may lack permission to read it. This then returns the default, so that the host
/// names come from the options alone.
async fn stored_naming(options: &Options, directory: &Path) -> Naming {
    let given_domain = &options.serving.base_domain;
    match read_naming(directory).await {
        Ok(stored) => {
            if let Some(given) = given_domain
                && *given != stored.base_domain
            {
                let current = &stored.base_domain;
                tracing::warn!("the mirror's sites are under {current} until it runs with --base-domain {given}");
            }
            stored
        }
        Err(StoreError::NoMirror(_)) => Naming::default(),
        Err(error) => {
            if given_domain.is_none() {
                tracing::warn!("{error}; give --base-domain and --host as the daemon has them");
            }
            Naming::default()
        }
    }
}

async fn read_naming(directory: &Path) -> Result<Naming, StoreError> {
    let database = Database::open_read_only(directory).await?;
    let store = Store::new(database);
    store.serving.naming().await
}

/// The path is made absolute, since the web server does not run in our working directory.
fn path_for_config(path: &Path) -> anyhow::Result<String> {
    let absolute = std::path::absolute(path)?;
    let text = quotable(&absolute)?;
    Ok(text)
}
