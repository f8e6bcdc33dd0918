//! Backfills beside an earlier release's binary, and what it takes to upgrade its mirror and to rebuild a database.
//!
//! `BENCH_BASELINE` names that binary. The two take turns, so that a busy machine slows both alike.

use std::process::Command;

use crate::harness::{Mirror, assert_says};
use crate::measure::*;
use crate::network::Network;
use crate::scale;

const ROUNDS: usize = 5;
const SITES: usize = 3000;
const FILES: usize = 10_000;

pub fn run() {
    let Ok(baseline) = std::env::var("BENCH_BASELINE") else {
        return note("Beside an earlier release", "skipped, since BENCH_BASELINE is not set");
    };
    let network = Network::start();
    let _hosts = scale::publish_accounts(&network, SITES);
    let old = compare("3,000 sites, one account each", &network, &baseline, SITES);
    let upgrade = Run::of(old.command(&["gc"]));
    note(
        "Upgrading that mirror",
        &format!("{:.1} s; {:.0} MB", upgrade.seconds, upgrade.peak_memory),
    );
    old.remove_database();
    let rebuild = Run::of(old.command(&["verify", "--repair"]));
    note(
        "`verify --repair` with its database gone",
        &format!("{:.1} s; {:.0} MB", rebuild.seconds, rebuild.peak_memory),
    );

    let network = Network::start();
    scale::publish_in_one_account(&network, SITES);
    let _kept = compare("3,000 sites in one account", &network, &baseline, SITES);
    let network = Network::start();
    scale::publish_files(&network, FILES);
    compare("one site of 10,000 files", &network, &baseline, 1);
}

/// Returns a mirror that the baseline has made.
fn compare(what: &str, network: &Network, baseline: &str, sites: usize) -> Mirror {
    // All are kept to the end, since removing one would slow the disk under the next.
    let mut mirrors = Vec::new();
    let mut ours = Vec::new();
    let mut theirs = Vec::new();
    for round in 0..ROUNDS * 2 {
        let mirror = Mirror::new(network);
        let mut command = mirror.command(&["sync"]);
        // Each goes first as often as the other: A B B A A B B A.
        let is_ours = matches!(round % 4, 0 | 3);
        if !is_ours {
            command = with_program(baseline, &command);
        }
        let run = Run::of(command);
        assert_says(&run.stdout, &format!("({sites} live)"));
        if is_ours {
            ours.push(run.seconds);
        } else {
            theirs.push(run.seconds);
        }
        mirrors.push(mirror);
    }
    let our_median = percentile(&mut ours, 50);
    let their_median = percentile(&mut theirs, 50);
    let ratio = our_median / their_median;
    let range = |times: &[f64]| format!("{:.1} to {:.1}", times[0], times[ROUNDS - 1]);
    let result = format!(
        "{our_median:.2} s ({}), {ratio:.2} times {their_median:.2} s ({})",
        range(&ours),
        range(&theirs)
    );
    row(&format!("Backfill of {what}"), &result, "1.1 times", ratio <= 1.1);
    mirrors.swap_remove(1)
}

fn with_program(program: &str, like: &Command) -> Command {
    let mut command = Command::new(program);
    command
        .args(like.get_args())
        .env_clear()
        .envs(like.get_envs().filter_map(|(name, value)| Some((name, value?))));
    command
}
