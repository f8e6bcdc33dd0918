//! The command line: arguments, configuration, one file per command, output.

mod archive;
mod block;
mod bucket;
mod bucket_options;
mod config_file;
mod diff;
mod erase;
mod export;
mod gc;
mod help;
mod history;
mod import;
mod logging;
#[cfg(test)]
mod manual;
mod options;
mod output;
mod owner;
mod pin;
mod reload;
mod republish;
mod run;
mod serve;
mod signals;
mod start;
mod status;
mod sync;
mod systemd;
mod target;
mod values;
mod verify;
mod verify_archive;
mod web_server;

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use self::options::Options;
use self::target::NamedTarget;
use crate::data::DataDir;
use crate::data::store::{Database, Store, StoreError};

/// How long blocking work may delay the exit. All such work is safe to interrupt at any point.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// What a command that only reads says of a database that it cannot bring up to date.
const BEHIND: &str =
    "mirror.db is older than blobs/, and lacks later versions or decisions; `verify --repair` catches up";

const EXAMPLES: &str = "\
Examples:
  wisp-mirror sync alice.example.com         copy one account's sites, once
  wisp-mirror run alice.example.com/blog     keep one site up to date
  wisp-mirror run                            mirror the whole network (165 GB of traffic a day)
  wisp-mirror serve                          browse the mirror at http://localhost:8080
  wisp-mirror export alice.example.com/blog --to restored
  wisp-mirror status --json                  see what is mirrored

Each option is also a key in the --config file, and a variable such as WISP_MIRROR_DATA_DIR.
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
    /// Block an account or a site, and erase its files, blobs and history
    #[command(after_help = erase::EXAMPLES)]
    Purge(erase::Arguments),
    /// Erase an account's or a site's files, blobs and history, without blocking it
    #[command(after_help = erase::EXAMPLES)]
    Forget(erase::Arguments),
    /// List the kept versions of a site
    #[command(after_help = history::EXAMPLES)]
    History(history::Arguments),
    /// Show what changed between two versions of a site
    #[command(after_help = diff::EXAMPLES)]
    Diff(diff::Arguments),
    /// Serve one version of a site, whatever is published later
    #[command(after_help = pin::EXAMPLES)]
    Pin(pin::Arguments),
    /// Serve a pinned site's newest version again
    #[command(after_help = pin::EXAMPLES)]
    Unpin(pin::Site),
    /// Put a kept version of a site back on a PDS
    #[command(after_help = republish::EXAMPLES)]
    Republish(republish::Arguments),
    /// Write one version of a site as plain files, or as a web archive
    #[command(after_help = export::EXAMPLES)]
    Export(export::Arguments),
    /// Write sites and their proofs into one CAR file
    #[command(after_help = archive::EXAMPLES)]
    Archive(archive::Arguments),
    /// Check an archive, and rebuild its sites
    #[command(after_help = import::EXAMPLES)]
    Import(import::Arguments),
    /// Check the database, the proofs, the blobs and every served file; or an archive
    #[command(after_help = verify::EXAMPLES)]
    Verify(verify::Arguments),
    /// Remove expired versions and unused blobs
    #[command(after_help = gc::EXAMPLES)]
    Gc(gc::Arguments),
}

#[derive(Debug, Args)]
struct Followed {
    /// ACCOUNT or ACCOUNT/SITE, as a handle, a DID or a pasted URL; none means the whole network
    #[arg(value_name = "TARGET", env = "WISP_MIRROR_TARGETS", value_delimiter = ',')]
    targets: Vec<NamedTarget>,
}

impl Cli {
    /// The targets of `run` or `sync`.
    fn targets(&self) -> &[NamedTarget] {
        match &self.command {
            Command::Run(followed) | Command::Sync(followed) => &followed.targets,
            _ => &[],
        }
    }

    /// Checks the constraints that involve several options, which no single option's parser can check.
    fn check(&self) -> Result<(), String> {
        let has_no_targets = matches!(&self.command, Command::Run(Followed { targets }) if targets.is_empty());
        if has_no_targets && self.options.network.source == options::SourceName::Pds {
            return Err("--source pds needs named targets; for the whole network use relay or jetstream".into());
        }
        self.options.check()
    }
}

/// Runs the command line of this process, and returns its exit status.
pub fn main() -> ExitCode {
    let cli = match config_file::parse(std::env::args_os().collect()) {
        Ok(cli) => cli,
        Err(usage) => usage.exit(),
    };
    logging::init(&cli.options);
    execute(cli).unwrap_or_else(|error| {
        output::error(&format!("{error:#}"));
        ExitCode::FAILURE
    })
}

fn execute(Cli { command, options }: Cli) -> anyhow::Result<ExitCode> {
    let options = &options;
    match command {
        Command::Run(Followed { targets }) => writing(options, run::run(options, &targets)),
        Command::Sync(Followed { targets }) => writing(options, sync::run(options, &targets)),
        Command::Status(arguments) => reading(status::run(options, &arguments)),
        Command::Serve => reading(serve::run(options)),
        Command::Config(server) => reading(web_server::run(options, &server)),
        Command::Block(arguments) => writing(options, block::run(options, &arguments, true)),
        Command::Unblock(arguments) => writing(options, block::run(options, &arguments, false)),
        Command::Purge(arguments) => writing(options, erase::run(options, &arguments, true)),
        Command::Forget(arguments) => writing(options, erase::run(options, &arguments, false)),
        Command::History(arguments) => reading(history::run(options, &arguments)),
        Command::Diff(arguments) => reading(diff::run(options, &arguments)),
        Command::Pin(arguments) => writing(options, pin::pin(options, &arguments)),
        Command::Unpin(site) => writing(options, pin::unpin(options, &site)),
        Command::Republish(arguments) => reading(republish::run(options, &arguments)),
        Command::Export(arguments) => reading(export::run(options, arguments)),
        Command::Archive(arguments) => reading(archive::run(options, &arguments)),
        // The archive is opened before `writing` switches to the data directory's owner, who may be unable to read it.
        Command::Import(arguments) => writing(options, import::run(options, &arguments, arguments.open()?)),
        Command::Verify(verify::Arguments { file: Some(file), .. }) => reading(verify_archive::run(options, &file)),
        Command::Verify(arguments) if arguments.repair => writing(options, verify::run(options, &arguments)),
        Command::Verify(arguments) => reading(verify::run(options, &arguments)),
        Command::Gc(arguments) => writing(options, gc::run(options, &arguments)),
    }
}

/// Runs a command that changes the data directory. If we are root, it runs as the directory's owner.
fn writing(options: &Options, command: impl Future<Output = anyhow::Result<ExitCode>>) -> anyhow::Result<ExitCode> {
    owner::become_owner_of(&options.data_dir()?)?;
    reading(command)
}

fn reading(command: impl Future<Output = anyhow::Result<ExitCode>>) -> anyhow::Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(worker_threads())
        .enable_all()
        .build()?;
    let result = runtime.block_on(command);
    runtime.shutdown_timeout(EXIT_TIMEOUT);
    result
}

async fn open_read_only(options: &Options) -> anyhow::Result<Arc<DataDir>> {
    let directory = options.data_dir()?;
    Ok(DataDir::with_database(
        Database::open_read_only(&directory).await?,
        &directory,
        options.min_free_space(),
    ))
}

/// Opens the mirror for writing. Takes the writer's lock if it is free, and otherwise opens the
/// database alongside the process that holds it.
async fn open_for_change(options: &Options) -> anyhow::Result<Arc<DataDir>> {
    let directory = options.data_dir()?;
    Ok(
        match DataDir::open_exclusive(&directory, options.min_free_space()).await {
            Err(StoreError::Locked(_)) => DataDir::with_database(
                Database::open_beside_writer(&directory).await?,
                &directory,
                options.min_free_space(),
            ),
            opened => opened?,
        },
    )
}

/// Closes the database, which checkpoints SQLite's write-ahead log. That is safe to skip, so a timeout
/// keeps it from delaying the exit.
async fn close(store: &Store) {
    tokio::time::timeout(EXIT_TIMEOUT, store.database.close()).await.ok();
}

/// Returns one thread per core, from 2 to 8. More would only add idle memory on a large machine.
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
            let implied = format!(
                "WISP_MIRROR_{}",
                option.get_long().unwrap().to_uppercase().replace('-', "_")
            );
            assert_eq!(option.get_env().unwrap().to_str().unwrap(), implied);
            assert!(option.is_global_set(), "{implied}");
        }
    }
}
