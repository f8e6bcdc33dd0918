//! Reads the command line together with the config file. The file's values become the options' defaults in clap. Flags
//! and environment variables therefore override the file, and values from all three pass the same checks.
//!
//! The arguments are parsed twice: once to find `--config`, and again with the defaults from that file.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Command, CommandFactory, FromArgMatches};
use toml::{Table, Value};

use super::{Cli, help};
use crate::backup::offsite::LocationName;
use crate::text::{decode_file, printable};

const MAX_FILE_SIZE: u64 = 4 << 20;
/// The one key that is not a global option. It is also the id of the argument that it sets.
const TARGETS: &str = "targets";
/// The commands to which `targets` applies.
const COMMANDS_WITH_TARGETS: [&str; 2] = ["run", "sync"];
/// An unknown key is taken for a misspelling of a known one if this many edits or fewer lead from one to the other.
const MAX_TYPOS: usize = 3;

/// Parses and checks a whole command line, which starts with the program's name.
pub fn parse(arguments: Vec<OsString>) -> Result<Cli, clap::Error> {
    let cli = parse_with_file(&arguments).map_err(|error| shorten_if_help(error, &arguments))?;
    if let Err(conflict) = cli.check() {
        return Err(clap::Error::raw(ErrorKind::ArgumentConflict, conflict + "\n"));
    }
    Ok(cli)
}

/// Clap returns the help as an error. This parses again to get the shortened help in its place.
fn shorten_if_help(error: clap::Error, arguments: &[OsString]) -> clap::Error {
    let is_help = matches!(
        error.kind(),
        ErrorKind::DisplayHelp | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
    );
    if !is_help {
        return error;
    }

    let shortened = help::shortened(Cli::command());
    match shortened.try_get_matches_from(arguments) {
        Err(short_help) => short_help,
        Ok(_) => error,
    }
}

fn parse_with_file(arguments: &[OsString]) -> Result<Cli, clap::Error> {
    let mut command = Cli::command().mut_args(ignore_empty_variable);
    for name in COMMANDS_WITH_TARGETS {
        command = command.mut_subcommand(name, |subcommand| subcommand.mut_args(ignore_empty_variable));
    }

    let without_file = parse_as(command.clone(), arguments)?;
    let Some(path) = &without_file.options.config else {
        return Ok(without_file);
    };
    let command = with_defaults_from(command, path).map_err(|cause| file_error(path, &cause))?;
    parse_as(command, arguments)
}

fn parse_as(command: Command, arguments: &[OsString]) -> Result<Cli, clap::Error> {
    let matches = command.try_get_matches_from(arguments)?;
    Cli::from_arg_matches(&matches)
}

/// A TOML error quotes the file over several lines. Each is escaped by itself, so that the line breaks stay.
fn file_error(path: &Path, cause: &str) -> clap::Error {
    let lines: Vec<String> = cause.lines().map(printable).collect();
    let message = format!("{}: {}\n", path.display(), lines.join("\n"));
    clap::Error::raw(ErrorKind::InvalidValue, message)
}

/// Treats an empty environment variable as unset, since unit files and containers often set one to the empty string.
fn ignore_empty_variable(option: Arg) -> Arg {
    let value = option.get_env().and_then(std::env::var_os);
    match value {
        Some(value) if value.is_empty() => option.env(None),
        _ => option,
    }
}

/// Makes each value in the file at `path` the default of its option.
fn with_defaults_from(mut command: Command, path: &Path) -> Result<Command, String> {
    let options = options_by_name(&command);
    // Keys may differ in case, and use `_` for `-`, so TOML itself does not notice that two name the same option.
    let mut keys_by_name = BTreeMap::new();

    for (key, value) in read(path)? {
        let name = key.to_lowercase().replace('_', "-");
        let Some(option) = options.get(&name) else {
            return Err(unknown_key(&key, &name, &options));
        };
        if let Some(other) = keys_by_name.get(&name) {
            return Err(format!("`{other}` and `{key}` set the same option"));
        }

        let mut values = checked_values(option, value).map_err(|cause| format!("`{key}`: {cause}"))?;
        for value in &mut values {
            if names_a_directory(&name, value) {
                // The path is relative to the config file, so that it means the same from any working directory.
                *value = path.with_file_name("").join(&value).into();
            }
        }
        command = with_default(command, option, &values);
        keys_by_name.insert(name, key);
    }
    Ok(command)
}

fn names_a_directory(option: &str, value: &OsStr) -> bool {
    match option {
        "data-dir" => true,
        "backup" => matches!(value.to_string_lossy().parse(), Ok(LocationName::Directory(_))),
        _ => false,
    }
}

/// All that the file may set: `targets`, and each global option but `--config`.
fn options_by_name(command: &Command) -> BTreeMap<String, Arg> {
    let mut options = BTreeMap::new();
    for option in command.get_arguments() {
        if let Some(name) = option.get_long() {
            options.insert(name.to_owned(), option.clone());
        }
    }
    options.remove("config");

    // Both commands declare their targets alike, so either one will do.
    if let Some(subcommand) = command.find_subcommand(COMMANDS_WITH_TARGETS[0])
        && let Some(targets) = subcommand.get_positionals().next()
    {
        options.insert(TARGETS.to_owned(), targets.clone());
    }
    options
}

fn with_default(mut command: Command, option: &Arg, values: &[OsString]) -> Command {
    let set_default = |option: Arg| option.default_values(values.to_vec());
    let id = option.get_id().as_str();
    if id != TARGETS {
        return command.mut_arg(id, set_default);
    }

    for name in COMMANDS_WITH_TARGETS {
        command = command.mut_subcommand(name, |subcommand| subcommand.mut_arg(TARGETS, set_default));
    }
    command
}

fn read(path: &Path) -> Result<Table, String> {
    // One byte more than the limit shows that the file is too large, without reading all of it.
    let bytes =
        read_at_most(path, MAX_FILE_SIZE + 1).map_err(|error| format!("cannot read the config file: {error}"))?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err("the config file is larger than 4 MiB".into());
    }

    let text = decode_file(&bytes);
    text.parse::<Table>().map_err(|error| error.to_string())
}

fn read_at_most(path: &Path, size: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mut bytes = Vec::new();
    file.take(size).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The error for a key that names no option. `key` is as the user wrote it, and `name` is its normal form.
fn unknown_key(key: &str, name: &str, options: &BTreeMap<String, Arg>) -> String {
    let nearest = options
        .keys()
        .map(|known| (strsim::damerau_levenshtein(name, known), known))
        .min();
    match nearest {
        Some((typos, known)) if typos <= MAX_TYPOS => format!("unknown key `{key}`; did you mean `{known}`?"),
        _ => format!("unknown key `{key}`; the keys are the options in --help, plus `{TARGETS}`"),
    }
}

/// Turns the value of one key into the texts that flags would give, and checks each of them.
///
/// Clap would check them too, as defaults. But its error would name neither the file nor the key.
fn checked_values(option: &Arg, value: Value) -> Result<Vec<OsString>, String> {
    let mut texts = Vec::new();
    for single in single_values(option, value)? {
        let text = text_of(single)?;
        check_with_parser_of(option, &text)?;
        texts.push(text.into());
    }
    Ok(texts)
}

/// Takes a list or a table apart, if the option accepts one.
fn single_values(option: &Arg, value: Value) -> Result<Vec<Value>, String> {
    let is_repeatable = matches!(option.get_action(), ArgAction::Append);
    let has_default = !option.get_default_values().is_empty();
    match value {
        Value::Array(_) if !is_repeatable => Err("expected one value, not a list".into()),
        // An empty list would silently select the option's default, which for these options is a public server.
        Value::Array(values) if values.is_empty() && has_default => Err("expected at least one value".into()),
        Value::Array(values) => Ok(values),
        Value::Table(hosts) if option.get_id() == "host" => host_values(hosts),
        single => Ok(vec![single]),
    }
}

/// Writes each line of a `[host]` table as `--host` takes it.
fn host_values(hosts: Table) -> Result<Vec<Value>, String> {
    let mut values = Vec::new();
    for (name, site) in hosts {
        let Value::String(site) = site else {
            return Err("expected lines such as \"blog.example.com\" = \"ACCOUNT/SITE\"".into());
        };
        values.push(Value::String(format!("{name}={site}")));
    }
    Ok(values)
}

fn text_of(value: Value) -> Result<String, String> {
    match value {
        // `decode_file` leaves this character in place of bytes that it cannot decode.
        Value::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err("the value is not readable text; save the file as UTF-8".into())
        }
        Value::String(text) => Ok(text),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Boolean(flag) => Ok(flag.to_string()),
        other => {
            let kind = other.type_str();
            Err(format!("expected a string, a whole number or a boolean, not a {kind}"))
        }
    }
}

/// Clap does not let us call an option's parser. So this makes a command whose only argument has that parser.
fn check_with_parser_of(option: &Arg, text: &str) -> Result<(), String> {
    let only_argument = Arg::new("value")
        .value_parser(option.get_value_parser().clone())
        .ignore_case(true)
        .value_delimiter(option.get_value_delimiter());
    let command = Command::new("").arg(only_argument);

    // After `--`, a value that starts with a hyphen is not taken for a flag.
    match command.try_get_matches_from(["", "--", text]) {
        Ok(_) => Ok(()),
        Err(error) => {
            let reason = reason_for_refusal(option, &error);
            Err(format!("invalid value \"{text}\": {reason}"))
        }
    }
}

/// The parser's own message if it gave one, or else the values that the option allows.
fn reason_for_refusal(option: &Arg, error: &clap::Error) -> String {
    if let Some(cause) = std::error::Error::source(error) {
        return cause.to_string();
    }

    let choices = option.get_possible_values();
    if choices.is_empty() {
        return error.kind().to_string();
    }
    let names: Vec<&str> = choices.iter().map(|choice| choice.get_name()).collect();
    format!("expected one of {}", names.join(", "))
}
