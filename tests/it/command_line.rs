//! Options, the config file, messages and `status`.

use std::fs;

use ipld_core::ipld;
use serde_json::json;

use crate::harness::*;
use crate::network::Network;
use crate::network::records::*;

#[test]
fn status_reports_each_site_and_the_stream() {
    let (network, author, mirror, _) = mirrored(&[]);
    author.put_site("broken", [author.splice("nowhere")]);
    mirror.awaits_state(&author, "broken", "failed");
    mirror.awaits_stream(&network);

    let site = mirror.site(&author, "blog");
    let expected = json!({
        "did": author.did, "rkey": "blog", "handle": "wren.test", "state": "live",
        "path": mirror.path(&author, "blog"), "files": 1, "bytes": 5, "error": null,
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(site.get(field), Some(value), "{field}");
    }
    assert!(site["hosts"].is_array());

    let table = mirror.run(&["status"]).succeeds();
    assert_says(&table, &format!("at cursor {}", network.world.lock().stream.seq));
    assert_says(&table, "wren.test/blog    live        1   5 B");
    assert_says(&table, "nowhere is missing");
    assert!(!mirror.run(&["status", "WREN.test/blog"]).succeeds().contains("broken"));
    mirror.run(&["status", "wern.test"]).fails(1, "wern.test");
    mirror
        .run(&["status", "wren.test/blgo"])
        .fails(1, "wren.test/blgo is not in this mirror");
}

#[test]
fn status_of_no_mirror_says_so_and_creates_nothing() {
    let mirror = Mirror::new(&Network::start());
    mirror.run(&["status"]).fails(1, "holds no mirror");
    assert!(!mirror.data.exists());
}

#[test]
fn a_publishers_text_cannot_drive_the_terminal_or_forge_a_log_line() {
    let (_network, author, mirror, _) = mirrored(&[]);
    let name = "\x1b[2J\u{9b}\nFORGED";
    author.put_site("warned", [entry(name, ipld!({ "type": name }))]);
    author.put_site("failed", [author.file(name, "1"), author.file(name, "2")]);
    mirror.awaits_state(&author, "warned", "live");
    mirror.awaits_state(&author, "failed", "failed");

    for text in [
        mirror.log(),
        mirror.run(&["status"]).succeeds(),
        mirror.run(&["status", "--json"]).succeeds(),
    ] {
        assert_says(&text, "\\nFORGED");
        assert!(
            !text.contains(['\x1b', '\u{9b}']) && !text.contains("\nFORGED"),
            "{text}"
        );
    }
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file_which_beats_systemd() {
    let mirror = Mirror::new(&Network::start());
    fs::create_dir(mirror.scratch.path().join("etc")).unwrap();
    fs::write(mirror.scratch.path().join("etc/config.toml"), "data-dir = 'file'").unwrap();
    let chosen = |arguments: &[&str], variable: &str, systemd: &str| {
        let mut command = mirror.command(&[&["status"], arguments].concat());
        Finished::of(
            command
                .env("WISP_MIRROR_DATA_DIR", variable)
                .env("STATE_DIRECTORY", systemd),
        )
        .stderr
    };
    assert_says(
        &chosen(&["--config=etc/config.toml", "--data-dir=flag"], "variable", "systemd"),
        "/flag holds",
    );
    assert_says(
        &chosen(&["--config=etc/config.toml"], "variable", "systemd"),
        "/variable holds",
    );
    assert_says(&chosen(&["--config=etc/config.toml"], "", "systemd"), "/etc/file holds");
    assert_says(&chosen(&[], "", "systemd:second"), "/systemd holds");
    assert_says(&chosen(&[], "", ""), "/wisp-data holds");
}

#[test]
fn a_config_file_works_however_it_was_saved() {
    let network = Network::start();
    let author = network.author("wren");
    let blog = author.page("blog", "hello");
    author.page("notes", "not a target");
    let text =
        "# café\nTargets = ['wren.test/blog']\nallow_private_hosts = true\nmax-file-size = 4096\nsettle = '1s'\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1 = text.chars().map(|c| c as u8).collect();

    for bytes in [text.as_bytes().to_vec(), windows.into_bytes(), utf16, latin1] {
        let mut mirror = Mirror::new(&network);
        mirror.variables.retain(|(name, _)| !name.contains("PRIVATE"));
        fs::write(mirror.scratch.path().join("config.toml"), bytes).unwrap();
        assert_says(&mirror.run(&["sync", "--config", "config.toml"]).succeeds(), "1 site ");
        assert_eq!(mirror.files(&author, "blog").as_ref(), Some(&blog));
    }
}

#[test]
fn a_mistake_in_the_config_file_is_named() {
    let mirror = Mirror::new(&Network::start());
    for (text, complaint) in [
        ("relays = []", "unknown key `relays`; did you mean `relay`?"),
        ("[network]\nplc = 'x'", "unknown key `network`"),
        ("settle = 5", "`settle`: invalid value \"5\": expected a duration"),
        ("log-level = 'loud'", "expected one of error, warn, info, debug"),
        ("plc = ['a', 'b']", "`plc`: expected one value"),
        ("targets = ['wren']", "\"wren\" is not a valid handle"),
        ("targets = 'a.test'\nTARGETS = 'b.test'", "set the same option"),
        ("\nsettle = 5s", "line 2"),
    ] {
        fs::write(mirror.scratch.path().join("config.toml"), text).unwrap();
        assert_says(
            &mirror
                .run(&["status", "--config", "config.toml"])
                .fails(2, complaint)
                .stderr,
            "config.toml",
        );
    }
    mirror
        .run(&["status", "--config", "absent.toml"])
        .fails(2, "absent.toml: cannot read");
}

#[test]
fn wrong_usage_exits_with_2_and_a_mistyped_handle_with_1() {
    let network = Network::start();
    let mirror = Mirror::new(&network);
    mirror.run(&[]).fails(2, "Usage");
    mirror.run(&["sync", "not a handle"]).fails(2, "not a handle");
    mirror
        .run(&["run", "--max-file-size", "big"])
        .fails(2, "--max-file-size");
    for command in ["run", "sync"] {
        mirror
            .run(&[command, "wern.test"])
            .fails(1, "no account has the handle wern.test");
        assert_says(&mirror.run(&[command, "--help"]).succeeds(), "Examples:");
    }
}

#[test]
fn a_handle_that_resolved_before_survives_an_outage_of_its_resolver() {
    let network = Network::start();
    let author = network.author("wren");
    author.page("blog", "one");
    let mirror = Mirror::new(&network);
    mirror.run(&["sync", "wren.test"]).succeeds();

    network.plc.intercept(|_, _| crate::network::Reply::new(503, "down"));
    let second = author.page("blog", "two");
    mirror.run(&["sync", "wren.test"]).succeeds();
    assert_eq!(read_tree(&mirror.data.join("handles/wren.test/blog")), Some(second));
}

#[test]
fn each_commands_help_has_its_own_options_and_an_example_on_one_screen() {
    let mirror = Mirror::new(&Network::start());
    let overview = mirror.run(&["--help"]).succeeds();
    assert_says(&overview, "--max-frame-size");
    let commands = overview.lines().skip_while(|line| *line != "Commands:").skip(1);
    for command in commands
        .map_while(|line| line.split_whitespace().next())
        .filter(|command| *command != "help")
    {
        let help = mirror.run(&[command, "--help"]).succeeds();
        assert_says(&help, &format!("  wisp-mirror {command}"));
        assert!(
            help.lines().count() <= 40 && help.contains("--data-dir") && !help.contains("--plc"),
            "{help}"
        );
    }
    assert_says(&mirror.run(&["serve", "--help"]).succeeds(), "--listen");
}
