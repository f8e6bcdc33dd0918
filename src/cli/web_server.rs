//! `config nginx` and `config caddy`.

use std::net::SocketAddr;
use std::path::PathBuf;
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
        plain: Plain,
        /// Also serve HTTPS on port 443, with this certificate chain
        #[arg(long, value_name = "FILE", requires = "tls_key")]
        tls_cert: Option<PathBuf>,
        /// The certificate's private key
        #[arg(long, value_name = "FILE", requires = "tls_cert")]
        tls_key: Option<PathBuf>,
    },
    /// Print blocks to import in a Caddyfile
    #[command(after_help = EXAMPLES)]
    Caddy(Plain),
}

#[derive(Debug, Args)]
pub struct Plain {
    /// Serve plain HTTP at this address [default: port 80 for nginx, HTTPS for Caddy]
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    http: Option<SocketAddr>,
}

pub async fn run(options: &Options, server: &WebServer) -> anyhow::Result<ExitCode> {
    let directory = options.data_dir()?;
    // The mirror may not exist yet, or we may lack permission to read it. The host names then come from
    // the options alone.
    let stored = async {
        let store = Store::new(Database::open_read_only(&directory).await?);
        store.serving.naming().await
    };
    let stored = stored.await;
    match (&stored, &options.serving.base_domain) {
        (Ok(stored), Some(given)) if stored.base_domain != *given => {
            tracing::warn!(
                "the mirror's sites are under {} until it runs with --base-domain {given}",
                stored.base_domain
            );
        }
        (Err(StoreError::NoMirror(_)), _) | (Ok(_), _) | (_, Some(_)) => {}
        (Err(error), None) => tracing::warn!("{error}; give --base-domain and --host as the daemon has them"),
    }
    let Naming { base_domain, custom } = stored.unwrap_or_default();
    let (WebServer::Nginx { plain, .. } | WebServer::Caddy(plain)) = server;
    let front = Front {
        data_dir: quotable(&directory)?,
        base_domain: options.serving.base_domain.clone().unwrap_or(base_domain),
        own_domains: custom
            .into_keys()
            .chain(options.serving.host.iter().map(|host| host.name.clone()))
            .collect(),
        daemon: reachable(options.serving.listen_or_default()),
        http: plain.http,
    };
    anyhow::ensure!(
        front.http.map(reachable) != Some(front.daemon),
        "--http and --listen are both {}; the web server and the daemon each need an address",
        front.daemon
    );
    output::print(&match server {
        WebServer::Caddy(_) => caddy::config(&front),
        WebServer::Nginx {
            tls_cert: Some(certificate),
            tls_key: Some(key),
            ..
        } => {
            let [certificate, key] = [certificate, key].map(|path| anyhow::Ok(quotable(&std::path::absolute(path)?)?));
            nginx::config(&front, Some([certificate?, key?]))
        }
        WebServer::Nginx { .. } => nginx::config(&front, None),
    })?;
    Ok(ExitCode::SUCCESS)
}
