//! Tests that the man page and the shell completions in `packaging/` match the command line's definition.

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::Cli;

/// Renders a single man page, which lists the global options once and each command with only its own options.
fn man_page() -> Vec<u8> {
    fn describe(command: &Command, name: &str, page: &mut Vec<u8>) {
        if command.has_subcommands() {
            return command
                .get_subcommands()
                .for_each(|sub| describe(sub, &format!("{name} {}", sub.get_name()), page));
        }
        let own = Man::new(command.clone().bin_name(name.to_owned()).disable_help_flag(true));
        let mut section = Vec::new();
        own.render_synopsis_section(&mut section).unwrap();
        own.render_description_section(&mut section).unwrap();
        own.render_options_section(&mut section).unwrap();
        page.extend(format!(".SS {name}\n").bytes());
        let is_preamble = |line: &str| line.starts_with(".ie ") || line.starts_with(".el ");
        for line in str::from_utf8(&section)
            .unwrap()
            .lines()
            .filter(|line| !is_preamble(line))
        {
            page.extend(format!("{}\n", if line.starts_with(".SH") { ".PP" } else { line }).bytes());
        }
    }
    let (man, mut page) = (Man::new(Cli::command()), Vec::new());
    for section in [Man::render_title, Man::render_name_section] {
        section(&man, &mut page).unwrap();
    }
    page.extend(b".SH SYNOPSIS\n\\fBwisp\\-mirror\\fR \\fICOMMAND\\fR [\\fIOPTIONS\\fR]\n.SH COMMANDS\n");
    describe(&Cli::command(), "wisp-mirror", &mut page);
    man.render_options_section(&mut page).unwrap();
    page.extend(
        format!(
            ".SH EXAMPLES\n.nf\n{}\n.fi\n",
            super::EXAMPLES.trim_start_matches("Examples:\n").replace('-', "\\-")
        )
        .bytes(),
    );
    page
}

fn completions(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "wisp-mirror", &mut script);
    script
}

#[test]
fn the_generated_files_are_current() {
    for (name, content) in [
        ("wisp-mirror.1", man_page()),
        ("wisp-mirror.bash", completions(Shell::Bash)),
        ("wisp-mirror.fish", completions(Shell::Fish)),
        ("_wisp-mirror", completions(Shell::Zsh)),
    ] {
        let path = format!("{}/packaging/generated/{name}", env!("CARGO_MANIFEST_DIR"));
        if std::env::var_os("REGENERATE").is_some() {
            std::fs::write(&path, &content).unwrap();
        }
        assert!(
            std::fs::read(&path).unwrap() == content,
            "run `REGENERATE=1 cargo test --lib manual` to renew {name}"
        );
    }
}

#[test]
fn the_packaged_config_shows_every_option_with_a_value_that_works() {
    let packaged = include_str!("../../packaging/config.toml");
    let settings = Vec::from_iter(
        packaged
            .lines()
            .filter(|line| !line.starts_with("# "))
            .map(|line| line.trim_start_matches('#')),
    );
    for option in Cli::command()
        .get_arguments()
        .filter_map(|option| option.get_long())
        .filter(|name| *name != "config")
    {
        assert!(
            settings.iter().any(|line| line.starts_with(&format!("{option} = "))),
            "{option} is missing"
        );
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, settings.join("\n")).unwrap();
    super::config_file::parse(vec![
        "wisp-mirror".into(),
        "run".into(),
        "--config".into(),
        file.path().into(),
    ])
    .unwrap();
}

#[test]
fn no_commands_own_argument_has_the_id_of_a_global_option() {
    // Clap would take the one for the other, and panic when it is given.
    let cli = Cli::command();
    for argument in cli.get_subcommands().flat_map(clap::Command::get_arguments) {
        assert!(
            cli.get_arguments().all(|global| global.get_id() != argument.get_id()),
            "{}",
            argument.get_id()
        );
    }
}
