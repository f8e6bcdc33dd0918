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
        ],
        "sync" => &[
            "fail-on",
            "labeler",
            "exclude",
            "max-total-size",
            "on-change",
            "publish",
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
        "verify" => &["publish", "s3-endpoint"],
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

fn shorten(command: Command) -> Command {
    let shown = shown_for(command.get_name());
    let hide_unless_shown = |option: Arg| {
        let is_shown = option
            .get_long()
            .is_some_and(|name| SHOWN_EVERYWHERE.contains(&name) || shown.contains(&name));
        let is_hidden = option.is_global_set() && !is_shown;
        option.hide(is_hidden).hide_env(true).help_heading(None)
    };
    let examples = command
        .get_after_help()
        .map(|examples| format!("{examples}\n\n"))
        .unwrap_or_default();
    command
        .mut_args(hide_unless_shown)
        .after_help(examples + FOOTER)
        .mut_subcommands(shorten)
}
