//! Tests that the man page, the shell completions and the config file in `packaging/` match the command line's
//! definition.
//!
//! The first two are generated here. `REGENERATE=1 cargo test --lib manual` writes them again.

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::{Cli, EXAMPLES, config_file};

/// Renders a single man page, which lists the global options once and each command with only its own options.
fn man_page() -> Vec<u8> {
    let man = Man::new(Cli::command());
    let mut page = Vec::new();

    man.render_title(&mut page).unwrap();
    man.render_name_section(&mut page).unwrap();
    page.extend(b".SH SYNOPSIS\n\\fBwisp\\-mirror\\fR \\fICOMMAND\\fR [\\fIOPTIONS\\fR]\n");

    page.extend(b".SH COMMANDS\n");
    describe_command(&Cli::command(), "wisp-mirror", &mut page);
    man.render_options_section(&mut page).unwrap();

    let examples = EXAMPLES.trim_start_matches("Examples:\n").replace('-', "\\-");
    page.extend(format!(".SH EXAMPLES\n.nf\n{examples}\n.fi\n").bytes());
    page
}

/// Adds a subsection for `command`, or one for each command under it.
fn describe_command(command: &Command, name: &str, page: &mut Vec<u8>) {
    if command.has_subcommands() {
        for subcommand in command.get_subcommands() {
            let full_name = format!("{name} {}", subcommand.get_name());
            describe_command(subcommand, &full_name, page);
        }
        return;
    }

    let alone = command.clone().bin_name(name.to_owned()).disable_help_flag(true);
    let man = Man::new(alone);
    let mut sections = Vec::new();
    man.render_synopsis_section(&mut sections).unwrap();
    man.render_description_section(&mut sections).unwrap();
    man.render_options_section(&mut sections).unwrap();

    // Those are sections of a page of their own. Here their headings become breaks between paragraphs, and the preamble
    // that each of them repeats is left out.
    page.extend(format!(".SS {name}\n").bytes());
    for line in str::from_utf8(&sections).unwrap().lines() {
        let is_preamble = line.starts_with(".ie ") || line.starts_with(".el ");
        if line.starts_with(".SH") {
            page.extend(b".PP\n");
        } else if !is_preamble {
            page.extend(line.bytes());
            page.push(b'\n');
        }
    }
}

fn completions(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "wisp-mirror", &mut script);
    script
}

#[test]
fn the_generated_files_are_current() {
    let generated = [
        ("wisp-mirror.1", man_page()),
        ("wisp-mirror.bash", completions(Shell::Bash)),
        ("wisp-mirror.fish", completions(Shell::Fish)),
        ("_wisp-mirror", completions(Shell::Zsh)),
    ];
    for (name, content) in generated {
        let path = format!("{}/packaging/generated/{name}", env!("CARGO_MANIFEST_DIR"));
        if std::env::var_os("REGENERATE").is_some() {
            std::fs::write(&path, &content).unwrap();
        }

        let packaged = std::fs::read(&path).unwrap();
        assert!(
            packaged == content,
            "run `REGENERATE=1 cargo test --lib manual` to renew {name}"
        );
    }
}

#[test]
fn the_packaged_config_shows_every_option_with_a_value_that_works() {
    // In that file, a line of prose starts with `# `, and an option is commented out with a bare `#`.
    let uncommented: Vec<&str> = include_str!("../../packaging/config.toml")
        .lines()
        .filter(|line| !line.starts_with("# "))
        .map(|line| line.trim_start_matches('#'))
        .collect();

    let command = Cli::command();
    let names = command.get_arguments().filter_map(|option| option.get_long());
    for name in names.filter(|name| *name != "config") {
        let assignment = format!("{name} = ");
        let is_shown = uncommented.iter().any(|line| line.starts_with(&assignment));
        assert!(is_shown, "{name} is missing");
    }

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, uncommented.join("\n")).unwrap();
    let arguments = vec![
        "wisp-mirror".into(),
        "run".into(),
        "--config".into(),
        file.path().into(),
    ];
    config_file::parse(arguments).unwrap();
}

#[test]
fn no_commands_own_argument_has_the_id_of_a_global_option() {
    // Clap would take the one for the other, and panic when it is given.
    let cli = Cli::command();
    for argument in cli.get_subcommands().flat_map(Command::get_arguments) {
        let id = argument.get_id();
        let is_taken = cli.get_arguments().any(|global| global.get_id() == id);
        assert!(!is_taken, "{id}");
    }
}
