//! Writes logs to stderr. Every value is escaped here, so that no caller can forget to escape untrusted text.
//!
//! A job says which site or account it is about once, in a `tracing` span. Each line that is logged inside the span
//! then gets the span's fields, as if the call had named them. Make such a span with `error_span!`: one of a lower
//! level would be switched off by `--log-level`, and the warnings inside it would lose their subject.

use std::fmt::{self, Debug};
use std::io::{self, Write};

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use super::options::{LogFormat, LogLevel, Options};
use super::output;
use crate::text::printable;

pub fn init(options: &Options) {
    let level = match options.log_level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let format = match options.log_format {
        LogFormat::Auto if is_journal() => LogFormat::Journal,
        chosen => chosen,
    };
    tracing_subscriber::registry()
        .with(Lines(format))
        .with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), level))
        .init();
}

/// Returns whether stderr goes to the systemd journal. `JOURNAL_STREAM` holds the device and inode of the journal's
/// stream. They are compared with stderr's, since a child process may inherit the variable but not the stream.
fn is_journal() -> bool {
    let stderr = rustix::fs::fstat(io::stderr()).map(|found| format!("{}:{}", found.st_dev, found.st_ino));
    stderr.is_ok_and(|stderr| std::env::var("JOURNAL_STREAM") == Ok(stderr))
}

/// The `tracing` layer that writes one line for each event.
struct Lines(LogFormat);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Lines {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let Some(span) = context.span(id) else { return };
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        span.extensions_mut().insert(fields);
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        // The scope lists the innermost span first.
        for span in context.event_scope(event).into_iter().flatten() {
            if let Some(of_span) = span.extensions().get::<Fields>() {
                fields.inherit(of_span);
            }
        }

        let (level, time) = (
            *event.metadata().level(),
            humantime::format_rfc3339_millis(std::time::SystemTime::now()),
        );
        let line = match self.0 {
            LogFormat::Auto | LogFormat::Text => format!("{time} {level:>5} {fields}\n"),
            // The journal adds the time, and reads the priority from this prefix.
            LogFormat::Journal => format!("<{}>{fields}\n", syslog_priority(level)),
            LogFormat::Json => {
                let fixed = [
                    ("timestamp", time.to_string()),
                    ("level", level.to_string()),
                    ("message", fields.message),
                ];
                let object = Map::from_iter(
                    fixed
                        .into_iter()
                        .chain(fields.others)
                        .map(|(name, value)| (name.into(), value.into())),
                );
                output::escape_unprintable_json(&Value::Object(object).to_string()) + "\n"
            }
        };
        // If stderr cannot be written, there is nowhere to report that.
        output::BARS.suspend(|| io::stderr().write_all(line.as_bytes())).ok();
    }
}

fn syslog_priority(level: Level) -> u8 {
    match level {
        Level::ERROR => 3,
        Level::WARN => 4,
        Level::INFO => 6,
        _ => 7,
    }
}

/// The message and the other fields of one log event, or the fields of one span.
#[derive(Default)]
struct Fields {
    message: String,
    others: Vec<(&'static str, String)>,
}

impl Fields {
    /// Adds the fields of an enclosing span. Where a name is taken, the value that is nearer to the event stays.
    fn inherit(&mut self, span: &Self) {
        for (name, value) in &span.others {
            let is_taken = self.others.iter().any(|(taken, _)| taken == name);
            if !is_taken {
                self.others.push((name, value.clone()));
            }
        }
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        let value = format!("{value:?}");
        match field.name() {
            "message" => self.message = value,
            name => self.others.push((name, value)),
        }
    }
}

impl fmt::Display for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.message))?;
        self.others
            .iter()
            .try_for_each(|(name, value)| write!(f, " {name}={}", printable(value)))
    }
}
