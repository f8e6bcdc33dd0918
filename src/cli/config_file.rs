//! Reads the command line together with the config file. The file's values become the options' defaults in clap. Flags
//! and environment variables therefore override the file, and values from all three pass the same checks.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Read;
use std::path::Path;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Command, CommandFactory, FromArgMatches};
use toml::Value;

use super::{Cli, help};
use crate::text::{decode_file, printable};

const MAX_FILE_SIZE: u64 = 4 << 20;
const TARGETS: &str = "targets";
/// The commands to which `targets` applies.
const FOLLOWING: [&str; 2] = ["run", "sync"];

pub fn parse(arguments: Vec<OsString>) -> Result<Cli, clap::Error> {
    let cli = parse_with_file(&arguments).map_err(|error| match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => help::shortened(Cli::command())
            .try_get_matches_from(&arguments)
            .err()
            .unwrap_or(error),
        _ => error,
    })?;
    cli.check()
        .map_err(|fault| clap::Error::raw(ErrorKind::ArgumentConflict, fault + "\n"))?;
    Ok(cli)
}

fn parse_with_file(arguments: &[OsString]) -> Result<Cli, clap::Error> {
    let command = FOLLOWING
        .into_iter()
        .fold(Cli::command().mut_args(ignore_empty_variable), |command, name| {
            command.mut_subcommand(name, |following| following.mut_args(ignore_empty_variable))
        });
    let cli = Cli::from_arg_matches(&command.clone().try_get_matches_from(arguments)?)?;
    let Some(path) = &cli.options.config else {
        return Ok(cli);
    };
    let command = with_defaults_from(command, path).map_err(|fault| {
        let lines = Vec::from_iter(fault.lines().map(printable));
        clap::Error::raw(
            ErrorKind::InvalidValue,
            format!("{}: {}\n", path.display(), lines.join("\n")),
        )
    })?;
    Cli::from_arg_matches(&command.try_get_matches_from(arguments)?)
}

/// Treats an empty environment variable as unset, since unit files and containers often set one to the empty string.
fn ignore_empty_variable(option: Arg) -> Arg {
    let is_empty = option
        .get_env()
        .and_then(std::env::var_os)
        .is_some_and(|value| value.is_empty());
    if is_empty { option.env(None) } else { option }
}

fn with_defaults_from(mut command: Command, path: &Path) -> Result<Command, String> {
    let mut known: BTreeMap<String, Arg> = command
        .get_arguments()
        .filter_map(|option| Some((option.get_long()?.to_owned(), option.clone())))
        .collect();
    known.remove("config");
    let targets = command
        .find_subcommand(FOLLOWING[0])
        .and_then(|run| run.get_positionals().next());
    known.extend(targets.map(|targets| (TARGETS.to_owned(), targets.clone())));

    let mut seen = BTreeMap::new();
    for (key, value) in read(path)? {
        let name = key.to_lowercase().replace('_', "-");
        let option = known.get(&name).ok_or_else(|| unknown_key(&key, &name, known.keys()))?;
        if let Some(other) = seen.insert(name.clone(), key.clone()) {
            return Err(format!("`{other}` and `{key}` set the same option"));
        }
        let mut values = checked_values(option, value).map_err(|fault| format!("`{key}`: {fault}"))?;
        if name == "data-dir" {
            // The path is relative to the config file, so that it means the same from any working directory.
            values = values
                .iter()
                .map(|value| path.with_file_name("").join(value).into())
                .collect();
        }
        let set = |option: Arg| option.default_values(values.clone());
        command = match name.as_str() {
            TARGETS => FOLLOWING.into_iter().fold(command, |command, name| {
                command.mut_subcommand(name, |it| it.mut_arg(TARGETS, set))
            }),
            _ => command.mut_arg(option.get_id().as_str(), set),
        };
    }
    Ok(command)
}

fn read(path: &Path) -> Result<toml::Table, String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot read the config file: {error}"))? as u64 > MAX_FILE_SIZE {
        return Err("the config file is larger than 4 MiB".into());
    }
    decode_file(&bytes)
        .parse()
        .map_err(|error: toml::de::Error| error.to_string())
}

fn unknown_key<'a>(key: &str, name: &str, known: impl Iterator<Item = &'a String>) -> String {
    let nearest = known
        .map(|known| (strsim::damerau_levenshtein(name, known), known))
        .min();
    match nearest.filter(|(distance, _)| *distance <= 3) {
        Some((_, nearest)) => format!("unknown key `{key}`; did you mean `{nearest}`?"),
        None => format!("unknown key `{key}`; the keys are the options in --help, plus `{TARGETS}`"),
    }
}

fn checked_values(option: &Arg, value: Value) -> Result<Vec<OsString>, String> {
    let values = match value {
        Value::Array(_) if !matches!(option.get_action(), ArgAction::Append) => {
            return Err("expected one value, not a list".into());
        }
        // An empty list would silently select the option's default, which for these options is a public server.
        Value::Array(values) if values.is_empty() && !option.get_default_values().is_empty() => {
            return Err("expected at least one value".into());
        }
        Value::Array(values) => values,
        Value::Table(hosts) if option.get_id() == "host" => {
            let pair = |(name, site): (String, Value)| Some(Value::String(format!("{name}={}", site.as_str()?)));
            hosts
                .into_iter()
                .map(pair)
                .collect::<Option<_>>()
                .ok_or("expected lines such as \"blog.example.com\" = \"ACCOUNT/SITE\"")?
        }
        value => vec![value],
    };
    let check = |value: Value| {
        let text = match value {
            Value::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                return Err("the value is not readable text; save the file as UTF-8".to_owned());
            }
            Value::String(text) => text,
            Value::Integer(number) => number.to_string(),
            Value::Boolean(flag) => flag.to_string(),
            other => {
                return Err(format!(
                    "expected a string, a whole number or a boolean, not a {}",
                    other.type_str()
                ));
            }
        };
        let alone = Arg::new("value")
            .value_parser(option.get_value_parser().clone())
            .ignore_case(true);
        let alone = alone.value_delimiter(option.get_value_delimiter());
        match Command::new("").arg(alone).try_get_matches_from(["", "--", &text]) {
            Ok(_) => Ok(text.into()),
            Err(error) => {
                let choices = Vec::from_iter(
                    option
                        .get_possible_values()
                        .iter()
                        .map(|choice| choice.get_name().to_owned()),
                );
                let why = std::error::Error::source(&error).map(ToString::to_string);
                let why = why.or((!choices.is_empty()).then(|| format!("expected one of {}", choices.join(", "))));
                Err(format!(
                    "invalid value \"{text}\": {}",
                    why.unwrap_or_else(|| error.kind().to_string())
                ))
            }
        }
    };
    values.into_iter().map(check).collect()
}
