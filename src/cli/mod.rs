//! The command line: arguments, configuration, one file per command, output.
//!
//! [`main`] parses the arguments, starts logging, and hands over to the file of the chosen command. A command returns
//! its exit status. If it returns an error instead, `main` prints that and exits with 1.
//!
//! The files that are not commands hold what the commands share:
//!
//! | Job | Files |
//! |---|---|
//! | Reading the command line | `options/`, `values`, `target`, `config_file`, `help` |
//! | Finding what the user named | `resolve`, `kept`, `host_names` |
//! | Opening the mirror, and starting its loops | `open`, `start`, `bucket`, `location` |
//! | Making the served tree and the bucket agree with a change | `apply`, `readers`, `take_over` |
//! | Making the backups agree with an erasure | `erase_backups` |
//! | Talking to the user | `output`, `logging` |
//! | Being a process or a service | `signals`, `reload`, `systemd`, `owner`, `open_files` |
//!
//! A doc comment on a clap item is help text. After changing one, renew the man page and the completions, as
//! `manual.rs` describes.

mod apply;
mod archive;
mod backup;
mod block;
mod bucket;
mod config_file;
mod diff;
mod erase;
mod erase_backups;
mod export;
mod gc;
mod help;
mod history;
mod host_names;
mod import;
mod kept;
mod location;
mod logging;
#[cfg(test)]
mod manual;
mod open;
mod open_files;
mod options;
mod output;
mod owner;
mod pin;
mod readers;
mod reload;
mod republish;
mod resolve;
mod restore;
mod retire;
mod run;
mod serve;
mod serve_bucket;
mod signals;
mod start;
mod status;
mod sync;
mod systemd;
mod take_over;
mod target;
mod values;
mod verify;
mod verify_archive;
mod verify_backup;
mod web_server;

use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use self::block::BlockCommand;
use self::erase::EraseCommand;
use self::open::EXIT_TIMEOUT;
use self::options::{Options, SourceName};
use self::target::NamedTarget;
use crate::backup::offsite::LocationName;

const MIN_WORKER_THREADS: usize = 2;
/// More threads than this would only add idle memory on a large machine.
const MAX_WORKER_THREADS: usize = 8;

const EXAMPLES: &str = "\
Examples:
  wisp-mirror sync alice.example.com         copy one account's sites, once
  wisp-mirror run alice.example.com/blog     keep one site up to date
  wisp-mirror run                            mirror the whole network (165 GB of traffic a day)
  wisp-mirror serve                          browse the mirror at http://localhost:8080
  wisp-mirror export alice.example.com/blog --to restored
  wisp-mirror backup /mnt/usb/wisp           copy all of the mirror to another disk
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
    Run(FollowedTargets),
    /// Bring the mirror up to date once, and exit
    #[command(after_help = sync::EXAMPLES)]
    Sync(FollowedTargets),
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
    Unpin(pin::SiteArgument),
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
    /// Copy the whole mirror to a directory or a bucket
    #[command(after_help = backup::EXAMPLES)]
    Backup(backup::Arguments),
    /// Fill an empty data directory from a backup
    #[command(after_help = restore::EXAMPLES)]
    Restore(restore::Arguments),
    /// Forget a backup or a bucket that is gone for good
    #[command(after_help = retire::EXAMPLES)]
    Retire(retire::Arguments),
    /// Check the database, the proofs, the blobs and every served file; or an archive, or a backup
    #[command(after_help = verify::EXAMPLES)]
    Verify(verify::Arguments),
    /// Remove expired versions and unused blobs
    #[command(after_help = gc::EXAMPLES)]
    Gc(gc::Arguments),
}

#[derive(Debug, Args)]
struct FollowedTargets {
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
        let follows_whole_network = matches!(self.command, Command::Run(_)) && self.targets().is_empty();
        if follows_whole_network && self.options.network.source == SourceName::Pds {
            return Err("--source pds needs named targets; for the whole network use relay or jetstream".into());
        }
        if let Command::Backup(arguments) = &self.command
            && arguments.location(&self.options).is_none()
        {
            return Err("backup needs a LOCATION, or --backup".into());
        }
        self.options.check()
    }
}

/// Runs the command line of this process, and returns its exit status.
pub fn main() -> ExitCode {
    let arguments = std::env::args_os().collect();
    let cli = match config_file::parse(arguments) {
        Ok(cli) => cli,
        // To clap, `--help` and `--version` are errors too. It exits with 0 for those, and with 2 for wrong usage.
        Err(usage) => usage.exit(),
    };
    logging::init(&cli.options);

    match execute(cli.command, &cli.options) {
        Ok(status) => status,
        Err(error) => {
            output::error(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command, options: &Options) -> anyhow::Result<ExitCode> {
    match command {
        Command::Run(followed) => writing(options, run::run(options, &followed.targets)),
        Command::Sync(followed) => writing(options, sync::run(options, &followed.targets)),
        Command::Status(arguments) => reading(status::run(options, &arguments)),
        Command::Serve => match &options.bucket.from {
            Some(url) => reading(serve_bucket::run(options, url)),
            None => reading(serve::run(options)),
        },
        Command::Config(server) => reading(web_server::run(options, &server)),
        Command::Block(arguments) => writing(options, block::run(options, &arguments, BlockCommand::Block)),
        Command::Unblock(arguments) => writing(options, block::run(options, &arguments, BlockCommand::Unblock)),
        Command::Purge(arguments) => writing(options, erase::run(options, &arguments, EraseCommand::Purge)),
        Command::Forget(arguments) => writing(options, erase::run(options, &arguments, EraseCommand::Forget)),
        Command::History(arguments) => reading(history::run(options, &arguments)),
        Command::Diff(arguments) => reading(diff::run(options, &arguments)),
        Command::Pin(arguments) => writing(options, pin::pin(options, &arguments)),
        Command::Unpin(site) => writing(options, pin::unpin(options, &site)),
        Command::Republish(arguments) => reading(republish::run(options, &arguments)),
        Command::Export(arguments) => reading(export::run(options, arguments)),
        Command::Archive(arguments) => reading(archive::run(options, &arguments)),
        Command::Import(arguments) => {
            // `writing` switches to the data directory's owner, who may be unable to open the archive.
            let file = arguments.open()?;
            writing(options, import::run(options, &arguments, file))
        }
        Command::Backup(arguments) => {
            if let Some(LocationName::Directory(directory)) = arguments.location(options) {
                owner::create_for_owner_of(&options.data_dir()?, directory)?;
            }
            writing(options, backup::run(options, &arguments))
        }
        Command::Restore(arguments) => writing(options, restore::run(options, &arguments)),
        Command::Retire(arguments) => writing(options, retire::run(options, &arguments)),
        Command::Verify(arguments) => match &arguments.file {
            Some(location) if verify_backup::is_location(location) => reading(verify_backup::run(options, location)),
            Some(file) => reading(verify_archive::run(options, file)),
            None if arguments.repair => writing(options, verify::run(options, &arguments)),
            None => reading(verify::run(options, &arguments)),
        },
        Command::Gc(arguments) => writing(options, gc::run(options, &arguments)),
    }
}

/// Runs a command that changes the data directory. If we are root, it runs as the directory's owner.
///
/// The command is a future that has not started yet, so none of it runs as root.
fn writing(options: &Options, command: impl Future<Output = anyhow::Result<ExitCode>>) -> anyhow::Result<ExitCode> {
    let directory = options.data_dir()?;
    owner::become_owner_of(&directory)?;
    run_to_end(command)
}

/// Runs a command that leaves the data directory as it is, and so can stay the user who started it.
fn reading(command: impl Future<Output = anyhow::Result<ExitCode>>) -> anyhow::Result<ExitCode> {
    run_to_end(command)
}

/// Starts the runtime's threads, runs the command, and stops them again.
fn run_to_end(command: impl Future<Output = anyhow::Result<ExitCode>>) -> anyhow::Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(worker_threads())
        .enable_all()
        .build()?;
    let result = runtime.block_on(command);
    runtime.shutdown_timeout(EXIT_TIMEOUT);
    result
}

/// Returns one thread for each core, within the bounds.
fn worker_threads() -> usize {
    match std::thread::available_parallelism() {
        Ok(cores) => cores.get().clamp(MIN_WORKER_THREADS, MAX_WORKER_THREADS),
        Err(_) => MIN_WORKER_THREADS,
    }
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
            let name = option.get_long().unwrap();
            let implied = format!("WISP_MIRROR_{}", name.to_uppercase().replace('-', "_"));
            let variable = option.get_env().unwrap().to_str().unwrap();

            assert_eq!(variable, implied);
            assert!(option.is_global_set(), "{implied}");
        }
    }
}
