//! The command line: arguments, configuration, one file per command, output.

mod block;
mod config_file;
mod logging;
#[cfg(test)]
mod manual;
mod options;
mod output;
mod owner;
mod run;
mod serve;
mod start;
mod status;
mod sync;
mod systemd;
mod target;
mod values;
mod web_server;

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use self::options::Options;
use self::target::NamedTarget;
use crate::mirror::DataDir;
use crate::store::{Store, StoreError};

/// How long blocking work may hold up the exit. It is safe to cut off at any point.
const EXIT_PATIENCE: Duration = Duration::from_secs(1);

const EXAMPLES: &str = "\
Examples:
  wisp-mirror sync alice.example.com         copy one account's sites, once
  wisp-mirror run alice.example.com/blog     keep one site up to date
  wisp-mirror run                            mirror the whole network (about 165 GB of traffic a day)
  wisp-mirror serve                          browse the mirror at http://localhost:8080
  wisp-mirror status --json                  see what is mirrored

Each option is also a WISP_MIRROR_* variable and a key in the --config file.
A flag beats a variable, which beats the file.
Exit status: 0 on success, 1 when something could not be done, 2 for wrong usage.";

/// Mirrors wisp.place sites from the AT Protocol network to a local directory
#[derive(Debug, Parser)]
#[command(name = "wisp-mirror", version, after_help = EXAMPLES, args_override_self = true, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Backfill, then follow the firehose until stopped
    #[command(after_help = run::EXAMPLES)]
    Run(Followed),
    /// Bring the mirror up to date once, and exit
    #[command(after_help = sync::EXAMPLES)]
    Sync(Followed),
    /// Show the stream's position and each site's state
    #[command(after_help = status::EXAMPLES)]
    Status(status::Arguments),
    /// Serve the data directory over HTTP, with no network use
    #[command(after_help = serve::EXAMPLES)]
    Serve,
    /// Print a web-server configuration
    #[command(subcommand, after_help = web_server::EXAMPLES)]
    Config(web_server::WebServer),
    /// Take an account or a site out of the served tree
    #[command(after_help = block::EXAMPLES)]
    Block(block::Arguments),
    /// Put a blocked account or site back
    #[command(after_help = block::EXAMPLES)]
    Unblock(block::Arguments),
}

#[derive(Debug, Args)]
struct Followed {
    /// ACCOUNT or ACCOUNT/SITE, as a handle, a DID or a pasted URL; none means the whole network
    #[arg(value_name = "TARGET", env = "WISP_MIRROR_TARGETS", value_delimiter = ',')]
    targets: Vec<NamedTarget>,
}

/// Runs the command line of this process, and gives its exit status.
pub fn main() -> ExitCode {
    let cli = match config_file::parse(std::env::args_os().collect()) {
        Ok(cli) => cli,
        Err(usage) => usage.exit(),
    };
    logging::init(&cli.options);
    execute(cli).unwrap_or_else(|error| {
        output::complain(&format!("{error:#}"));
        ExitCode::FAILURE
    })
}

fn execute(Cli { command, options }: Cli) -> anyhow::Result<ExitCode> {
    if matches!(command, Command::Run(_) | Command::Sync(_) | Command::Block(_) | Command::Unblock(_)) {
        owner::become_owner_of(&options.data_dir()?)?;
    }
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(worker_threads()).enable_all().build()?;
    let result = runtime.block_on(async {
        match command {
            Command::Run(Followed { targets }) => run::run(&options, &targets).await,
            Command::Sync(Followed { targets }) => sync::run(&options, &targets).await,
            Command::Status(arguments) => status::run(&options, &arguments).await,
            Command::Serve => serve::run(&options).await,
            Command::Config(server) => web_server::run(&options, &server).await,
            Command::Block(arguments) => block::run(&options, &arguments, true).await,
            Command::Unblock(arguments) => block::run(&options, &arguments, false).await,
        }
    });
    runtime.shutdown_timeout(EXIT_PATIENCE);
    result
}

async fn open_read_only(options: &Options) -> anyhow::Result<Arc<DataDir>> {
    let directory = options.data_dir()?;
    Ok(DataDir::around(Store::open_read_only(&directory).await?, &directory, options.floor()))
}

/// As the only writer if no other runs, and otherwise beside it.
async fn open_for_change(options: &Options) -> anyhow::Result<Arc<DataDir>> {
    let directory = options.data_dir()?;
    Ok(match DataDir::open_exclusive(&directory, options.floor()).await {
        Err(StoreError::Locked(_)) => {
            DataDir::around(Store::open_beside_writer(&directory).await?, &directory, options.floor())
        }
        opened => opened?,
    })
}

/// Closing folds SQLite's log into the database. It is safe to skip, so it may not delay an exit.
async fn close(store: &Store) {
    tokio::time::timeout(EXIT_PATIENCE, store.close()).await.ok();
}

/// More would only add idle memory on a large machine.
fn worker_threads() -> usize {
    std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 8))
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_option_has_the_variable_that_its_name_implies() {
        let command = Cli::command();
        command.clone().debug_assert();
        for option in command.get_arguments() {
            let implied = format!("WISP_MIRROR_{}", option.get_long().unwrap().to_uppercase().replace('-', "_"));
            assert_eq!(option.get_env().unwrap().to_str().unwrap(), implied);
            assert!(option.is_global_set(), "{implied}");
        }
    }
}
