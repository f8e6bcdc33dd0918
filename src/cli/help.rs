//! Keeps each command's `--help` to one screen. Every option is accepted by every command, so that one
//! config file and one set of flags serve them all, but a command's help lists only those that matter to it.

use clap::{Arg, Command};

const SHOWN_EVERYWHERE: [&str; 2] = ["data-dir", "config"];
const FOOTER: &str = "Other options are accepted too; `wisp-mirror --help` lists them all.";

/// The global options that a command's help shows.
fn shown_for(command: &str) -> &'static [&'static str] {
    match command {
        "run" => &[
            "source",
            "relay",
            "listen",
            "base-domain",
            "host",
            "metrics-listen",
            "labeler",
            "publish",
            "backup",
        ],
        "sync" => &[
            "fail-on",
            "labeler",
            "exclude",
            "max-total-size",
            "on-change",
            "publish",
            "backup",
            "keep-versions",
            "keep-within",
            "keep-deleted",
        ],
        "serve" => &[
            "listen",
            "base-domain",
            "host",
            "no-index",
            "serve-paths",
            "serve-history",
            "from",
            "s3-endpoint",
            "cache-size",
        ],
        "verify" => &["publish", "s3-endpoint", "backup-endpoint"],
        "backup" | "restore" => &["backup-endpoint", "backup-region"],
        "config" | "nginx" | "caddy" => &["listen", "base-domain", "host"],
        "import" => &["exclude", "keep-versions", "keep-daily", "keep-within", "keep-deleted"],
        "gc" => &["keep-versions", "keep-daily", "keep-within", "keep-deleted"],
        _ => &[],
    }
}

/// Returns the command-line definition with the irrelevant options hidden. It is only used to print help.
pub fn shortened(command: Command) -> Command {
    // All environment variables are named by one rule, which the help states once instead of under each option.
    let mut command = command.mut_args(|option| option.hide_env(true));
    // This copies the global options into each command, where they can then be hidden.
    command.build();
    command.mut_subcommands(shorten)
}

/// Shortens the help of one command, and of those under it, such as `config nginx`.
fn shorten(command: Command) -> Command {
    let shown = shown_for(command.get_name());
    let after_help = match command.get_after_help() {
        Some(examples) => format!("{examples}\n\n{FOOTER}"),
        None => FOOTER.to_owned(),
    };

    command
        .mut_args(|option| hide_unless_shown(option, shown))
        .after_help(after_help)
        .mut_subcommands(shorten)
}

/// Hides a global option that is not among `shown`. A command's own arguments are always shown.
fn hide_unless_shown(option: Arg, shown: &[&str]) -> Arg {
    let is_shown = match option.get_long() {
        Some(name) => SHOWN_EVERYWHERE.contains(&name) || shown.contains(&name),
        None => false,
    };
    let is_hidden = option.is_global_set() && !is_shown;

    // The few options that remain go in one list, without the headings of their groups.
    option.hide(is_hidden).hide_env(true).help_heading(None)
}
