//! Writes logs to stderr. Every value is escaped here, so that no caller can forget to escape untrusted text.
//!
//! A job says which site or account it is about once, in a `tracing` span. Each line that is logged inside the span
//! then gets the span's fields, as if the call had named them. Make such a span with `error_span!`: one of a lower
//! level would be switched off by `--log-level`, and the warnings inside it would lose their subject.
//!
//! A line takes three steps. [`LineLayer`] gathers an event into a [`LogLine`], [`LogLine::format`] turns that into
//! text, and [`write_to_stderr`] writes it.

use std::fmt::{self, Debug};
use std::io::{self, Write};
use std::time::SystemTime;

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

/// Starts logging for the whole process. What the libraries log is left out.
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

    let lines = LineLayer {
        write: move |line: LogLine| write_to_stderr(&line.format(format)),
    };
    let only_this_crate = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    tracing_subscriber::registry().with(lines).with(only_this_crate).init();
}

/// Returns whether stderr goes to the systemd journal. `JOURNAL_STREAM` holds the device and inode of the journal's
/// stream. They are compared with stderr's, since a child process may inherit the variable but not the stream.
fn is_journal() -> bool {
    let Ok(stderr) = rustix::fs::fstat(io::stderr()) else {
        return false;
    };
    let Ok(journal) = std::env::var("JOURNAL_STREAM") else {
        return false;
    };
    journal == format!("{}:{}", stderr.st_dev, stderr.st_ino)
}

fn write_to_stderr(line: &str) {
    // If stderr cannot be written, there is nowhere to report that.
    output::BARS.suspend(|| io::stderr().write_all(line.as_bytes())).ok();
}

/// The `tracing` layer that makes one line of each event, and hands it to `write`.
struct LineLayer<W> {
    write: W,
}

impl<S, W> Layer<S> for LineLayer<W>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    W: Fn(LogLine) + 'static,
{
    /// `tracing` shows a span's fields only when the span is made, so they are kept with it for its events.
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let Some(span) = context.span(id) else { return };
        let mut fields = LogFields::default();
        attributes.record(&mut fields);
        span.extensions_mut().insert(fields);
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut fields = LogFields::default();
        event.record(&mut fields);

        if let Some(innermost_first) = context.event_scope(event) {
            for span in innermost_first {
                if let Some(of_span) = span.extensions().get::<LogFields>() {
                    fields.inherit(of_span);
                }
            }
        }

        let line = LogLine {
            time: SystemTime::now(),
            level: *event.metadata().level(),
            fields,
        };
        (self.write)(line);
    }
}

/// All that one line of the log says. Nothing in it has been escaped yet.
struct LogLine {
    time: SystemTime,
    level: Level,
    fields: LogFields,
}

impl LogLine {
    /// Returns the escaped text to write, with its line break.
    fn format(&self, format: LogFormat) -> String {
        let Self { level, fields, .. } = self;
        match format {
            LogFormat::Auto | LogFormat::Text => format!("{} {level:>5} {fields}\n", self.timestamp()),
            // The journal adds the time, and reads the priority from this prefix.
            LogFormat::Journal => format!("<{}>{fields}\n", syslog_priority(*level)),
            LogFormat::Json => {
                let json = self.to_json().to_string();
                output::escape_unprintable_json(&json) + "\n"
            }
        }
    }

    /// One flat object, so that a field has the same place whether it came from the event or from a span.
    fn to_json(&self) -> Value {
        let mut object = Map::new();
        object.insert("timestamp".into(), self.timestamp().into());
        object.insert("level".into(), self.level.to_string().into());
        object.insert("message".into(), self.fields.message.as_str().into());
        for (name, value) in &self.fields.others {
            object.insert(name.to_string(), value.as_str().into());
        }
        Value::Object(object)
    }

    fn timestamp(&self) -> String {
        humantime::format_rfc3339_millis(self.time).to_string()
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
struct LogFields {
    message: String,
    /// Each name with its value, in the order in which a line shows them.
    others: Vec<(&'static str, String)>,
}

impl LogFields {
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

impl Visit for LogFields {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        let value = format!("{value:?}");
        match field.name() {
            "message" => self.message = value,
            name => self.others.push((name, value)),
        }
    }
}

impl fmt::Display for LogFields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.message))?;
        for (name, value) in &self.others {
            write!(f, " {name}={}", printable(value))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use serde_json::json;
    use tracing::{error_span, warn};

    use super::*;
    use crate::text::is_unprintable;

    const EPOCH: &str = "1970-01-01T00:00:00.000Z";

    /// A line break, two ways to start a terminal's escape sequence, and a mark that reverses the text after it.
    const CONTROL_CHARACTERS: &str = "a\nb\u{1b}[2J\u{9b}2J\u{202e}c";

    struct LoggingCase {
        promise: &'static str,
        /// Logs one warning, whose message is "failed".
        log: fn(),
        /// What follows the time and the level in the text formats.
        text: &'static str,
        /// The JSON object, without the time, the level and the message.
        json: Value,
    }

    fn cases() -> Vec<LoggingCase> {
        vec![
            LoggingCase {
                promise: "a line outside any span has only its own fields",
                log: || warn!(attempts = 2, "failed"),
                text: "failed attempts=2",
                json: json!({ "attempts": "2" }),
            },
            LoggingCase {
                promise: "a line inside nested spans has the fields of each, the innermost first",
                log: || {
                    let _account = error_span!("resync", did = %"did:plc:wren").entered();
                    let _site = error_span!("build", site = %"blog").entered();
                    warn!(attempts = 2, "failed");
                },
                text: "failed attempts=2 site=blog did=did:plc:wren",
                json: json!({ "attempts": "2", "site": "blog", "did": "did:plc:wren" }),
            },
            LoggingCase {
                promise: "the event's own field wins over a span's",
                log: || {
                    let _site = error_span!("build", site = %"blog").entered();
                    warn!(site = %"docs", "failed");
                },
                text: "failed site=docs",
                json: json!({ "site": "docs" }),
            },
            LoggingCase {
                promise: "an inner span's field wins over an outer one's",
                log: || {
                    let _outer = error_span!("build", site = %"blog").entered();
                    let _inner = error_span!("build", site = %"docs").entered();
                    warn!("failed");
                },
                text: "failed site=docs",
                json: json!({ "site": "docs" }),
            },
            LoggingCase {
                promise: "a span that has been left adds nothing",
                log: || {
                    let site = error_span!("build", site = %"blog");
                    site.in_scope(|| {});
                    warn!("failed");
                },
                text: "failed",
                json: json!({}),
            },
            LoggingCase {
                promise: "a publisher's control characters in a span's field are escaped",
                log: || {
                    let _file = error_span!("stage", path = %CONTROL_CHARACTERS).entered();
                    warn!("failed");
                },
                text: r"failed path=a\nb\u{1b}[2J\u{9b}2J\u{202e}c",
                json: json!({ "path": CONTROL_CHARACTERS }),
            },
        ]
    }

    /// Returns the one line that `log` logs, dated at the epoch.
    fn logged_by(log: fn()) -> LogLine {
        let (sender, receiver) = mpsc::channel();
        let layer = LineLayer {
            write: move |line: LogLine| sender.send(line).unwrap(),
        };
        let subscriber = tracing_subscriber::registry().with(layer);
        tracing::subscriber::with_default(subscriber, log);

        let mut lines: Vec<LogLine> = receiver.try_iter().collect();
        assert_eq!(lines.len(), 1);
        LogLine {
            time: SystemTime::UNIX_EPOCH,
            ..lines.remove(0)
        }
    }

    #[test]
    fn a_line_has_the_fields_of_its_spans_in_every_format() {
        for case in cases() {
            let LoggingCase { promise, text, .. } = case;
            let line = logged_by(case.log);

            let as_text = line.format(LogFormat::Text);
            assert_eq!(as_text, format!("{EPOCH}  WARN {text}\n"), "{promise}");

            let for_journal = line.format(LogFormat::Journal);
            assert_eq!(for_journal, format!("<4>{text}\n"), "{promise}");

            let as_json = line.format(LogFormat::Json);
            let object = as_json.strip_suffix('\n').unwrap();
            assert!(!object.contains(is_unprintable), "{promise}: {object:?}");

            // Every field is at the top level, beside these three.
            let mut expected = case.json;
            expected["timestamp"] = EPOCH.into();
            expected["level"] = "WARN".into();
            expected["message"] = "failed".into();
            let parsed: Value = serde_json::from_str(object).unwrap();
            assert_eq!(parsed, expected, "{promise}");
        }
    }
}
