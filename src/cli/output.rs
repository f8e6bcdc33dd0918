//! Prints results to stdout, and errors, warnings and progress to stderr.
//!
//! Errors, warnings, tables and JSON are escaped here. [`print`] is not, since its text may have several lines, so its
//! caller must escape whatever came from a publisher.

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use tokio_util::task::AbortOnDropHandle;

use super::signals;
use crate::backup::{BackupError, Progress};
use crate::text::{is_unprintable, printable};

/// How often a progress bar is drawn again, even if nothing has moved.
const TICK_INTERVAL: Duration = Duration::from_millis(200);
/// How often a progress bar is told how far the work has come.
const UPDATE_INTERVAL: Duration = Duration::from_millis(100);

/// A cell longer than this does not widen its column, so one long name cannot push every other row off the screen.
const WIDEST_COLUMN: usize = 60;

/// All progress bars. They are drawn only if stderr is a terminal. Whatever else goes to stderr is written inside
/// `suspend`, so that a bar does not draw over it.
pub static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// The exit status of a command that has run to its end, and has already said what went wrong.
pub fn exit_status(has_succeeded: bool) -> ExitCode {
    if has_succeeded {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// Prints a line to stdout.
pub fn print(text: &str) -> io::Result<()> {
    let written = writeln!(io::stdout().lock(), "{text}");
    ignore_broken_pipe(written)
}

pub fn print_lines(lines: &[String]) -> io::Result<()> {
    print(&lines.join("\n"))
}

/// A broken pipe on stdout is not an error, since a reader such as `head` may stop early.
pub fn ignore_broken_pipe(written: io::Result<()>) -> io::Result<()> {
    match written {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    let json = serde_json::to_string_pretty(value)?;
    print(&escape_unprintable_json(&json))?;
    Ok(())
}

/// Escapes the unprintable characters that remain in serialized JSON. JSON itself escapes only the
/// first 32 control characters, and a terminal interprets more than those.
pub fn escape_unprintable_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        // A control character below `~` that is still here is a line break of the JSON's own layout.
        if character > '~' && is_unprintable(character) {
            let code = u32::from(character);
            escaped.push_str(&format!("\\u{code:04x}"));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

pub fn error(text: &str) {
    print_to_stderr("error", text);
}

pub fn warn(text: &str) {
    print_to_stderr("warning", text);
}

fn print_to_stderr(level: &str, text: &str) {
    let text = printable(text);
    // If stderr cannot be written, there is nowhere to report that.
    BARS.suspend(|| writeln!(io::stderr(), "{level}: {text}")).ok();
}

/// Returns a new progress bar, which is erased from the terminal when it is dropped.
pub fn progress_bar(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(0)
        .with_style(style.progress_chars("=> "))
        .with_finish(ProgressFinish::AndClear);

    let bar = BARS.add(bar);
    if !bar.is_hidden() {
        bar.enable_steady_tick(TICK_INTERVAL);
    }
    bar
}

/// Runs `work` with a progress bar. SIGINT and SIGTERM cancel the work instead of killing the process,
/// so that it can remove its partial output.
pub async fn with_progress<T>(work: impl AsyncFnOnce(Progress) -> anyhow::Result<T>) -> anyhow::Result<T> {
    let bar = progress_bar("[{bar:30}] {bytes} of {total_bytes}, {bytes_per_sec}");
    let progress = Progress {
        stop: signals::stop()?,
        is_shown: !bar.is_hidden(),
        ..Progress::default()
    };
    let updating = tokio::spawn(keep_updated(bar.clone(), progress.clone()));
    let _updating = AbortOnDropHandle::new(updating);

    let result = work(progress.clone()).await;
    bar.finish_and_clear();

    // Cancelled work fails with the error of whatever step it had reached, which is not the real cause.
    if result.is_err() && progress.stop.is_cancelled() {
        return Err(BackupError::Interrupted.into());
    }
    result
}

async fn keep_updated(bar: ProgressBar, progress: Progress) {
    while !bar.is_hidden() {
        bar.set_length(progress.total.load(Relaxed));
        bar.set_position(progress.done.load(Relaxed));
        tokio::time::sleep(UPDATE_INTERVAL).await;
    }
}

/// One column of a table.
pub struct TableColumn {
    heading: &'static str,
    is_right_aligned: bool,
}

impl TableColumn {
    pub const fn text(heading: &'static str) -> Self {
        Self {
            heading,
            is_right_aligned: false,
        }
    }

    pub const fn number(heading: &'static str) -> Self {
        Self {
            heading,
            is_right_aligned: true,
        }
    }
}

/// The lines of a table. They are apart, so that a caller can print more lines under a row.
pub struct AlignedTable {
    pub heading: String,
    pub rows: Vec<String>,
}

/// Escapes the cells, and aligns them under the columns' headings.
pub fn table<const N: usize>(columns: &[TableColumn; N], rows: &[[String; N]]) -> AlignedTable {
    let headings = columns.each_ref().map(|column| column.heading.to_owned());

    let mut widths = [0; N];
    for row in std::iter::once(&headings).chain(rows) {
        for (width, cell) in widths.iter_mut().zip(row) {
            let length = cell.chars().count();
            if length <= WIDEST_COLUMN {
                *width = length.max(*width);
            }
        }
    }

    AlignedTable {
        heading: align(&headings, columns, &widths),
        rows: rows.iter().map(|row| align(row, columns, &widths)).collect(),
    }
}

fn align(row: &[String], columns: &[TableColumn], widths: &[usize]) -> String {
    let mut cells = Vec::new();
    for ((cell, column), width) in row.iter().zip(columns).zip(widths) {
        let cell = printable(cell);
        if column.is_right_aligned {
            cells.push(format!("{cell:>width$}"));
        } else {
            cells.push(format!("{cell:width$}"));
        }
    }
    cells.join("  ").trim_end().to_owned()
}
