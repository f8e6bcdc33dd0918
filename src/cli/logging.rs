//! Logs on stderr. Every value is escaped here, so no caller can forget that it may be a stranger's.

use std::io::{self, Write};

use tracing::Level;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format;
use tracing_subscriber::prelude::*;

use super::options::{LogLevel, Options};
use super::output;
use crate::text::printable;

pub fn init(options: &Options) {
    let level = match options.log_level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let fields = format::debug_fn(|writer, field, value| {
        let value = printable(&format!("{value:?}"));
        if field.name() == "message" { writer.write_str(&value) } else { write!(writer, "{field}={value}") }
    });
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_ansi(false).fmt_fields(fields.delimited(" "));
    let lines = lines.with_writer(|| AboveProgress).log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), level)).init();
}

/// Stderr, with any progress bar lifted out of the way.
struct AboveProgress;

impl Write for AboveProgress {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        output::BARS.suspend(|| io::stderr().write_all(line)).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}
