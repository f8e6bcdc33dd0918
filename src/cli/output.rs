//! Prints results to stdout, and errors, warnings and progress to stderr.

use std::io::{self, ErrorKind, Write};
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use tokio_util::task::AbortOnDropHandle;

use crate::backup::{BackupError, Progress};
use crate::text::printable;

/// All progress bars. They are drawn only if stderr is a terminal.
pub static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Prints a line to stdout. A broken pipe is not an error, since a reader such as `head` may stop early.
pub fn print(text: &str) -> io::Result<()> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    Ok(print(&escape_unprintable_json(&serde_json::to_string_pretty(value)?))?)
}

/// Escapes the unprintable characters that remain in serialized JSON. JSON itself escapes only the
/// first 32 control characters, and a terminal interprets more than those.
pub fn escape_unprintable_json(json: &str) -> String {
    let mut inert = String::with_capacity(json.len());
    for c in json.chars() {
        if c > '~' && crate::text::is_unprintable(c) {
            inert.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            inert.push(c);
        }
    }
    inert
}

pub fn error(text: &str) {
    tell("error", text);
}

pub fn warn(text: &str) {
    tell("warning", text);
}

fn tell(level: &str, text: &str) {
    // If stderr cannot be written, there is nowhere to report that.
    BARS.suspend(|| writeln!(io::stderr(), "{level}: {}", printable(text)))
        .ok();
}

/// Returns a new progress bar, which is erased from the terminal when it is dropped.
pub fn progress_bar(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = BARS.add(
        ProgressBar::new(0)
            .with_style(style.progress_chars("=> "))
            .with_finish(ProgressFinish::AndClear),
    );
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}

/// Runs `work` with a progress bar. SIGINT and SIGTERM cancel the work instead of killing the process,
/// so that it can remove its partial output.
pub async fn with_progress<T>(work: impl AsyncFnOnce(Progress) -> anyhow::Result<T>) -> anyhow::Result<T> {
    let progress = Progress {
        stop: super::signals::stop()?,
        ..Progress::default()
    };
    let (bar, shown) = (
        progress_bar("[{bar:30}] {bytes} of {total_bytes}, {bytes_per_sec}"),
        progress.clone(),
    );
    let _drawing = AbortOnDropHandle::new(tokio::spawn({
        let bar = bar.clone();
        async move {
            while !bar.is_hidden() {
                bar.set_length(shown.total.load(Relaxed));
                bar.set_position(shown.done.load(Relaxed));
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }));
    let result = work(progress.clone()).await;
    bar.finish_and_clear();
    result.map_err(|error| {
        if progress.stop.is_cancelled() {
            BackupError::Interrupted.into()
        } else {
            error
        }
    })
}

/// Aligns cells in columns. The columns whose indexes are in `numeric` are right-aligned.
pub fn table(rows: &[Vec<String>], numeric: &[usize]) -> Vec<String> {
    /// A cell longer than this does not widen its column, so one long name cannot push every other row off the screen.
    const WIDEST: usize = 60;
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| Some(row.get(column)?.chars().count()))
            .filter(|n| *n <= WIDEST)
            .max()
    };
    let widths = Vec::from_iter((0..rows.first().map_or(0, Vec::len)).map(|column| width(column).unwrap_or(0)));
    let line = |row: &Vec<String>| {
        let cells =
            row.iter()
                .zip(&widths)
                .enumerate()
                .map(|(column, (cell, width))| match numeric.contains(&column) {
                    true => format!("{:>width$}", printable(cell)),
                    false => format!("{:width$}", printable(cell)),
                });
        Vec::from_iter(cells).join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}
